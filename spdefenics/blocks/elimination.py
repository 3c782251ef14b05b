"""A factorisation that keeps each row's sum, after Grassmann, Taksar and Heyman.

Where k a/h² is large, M is lost in the diagonal of M + kK, and with it the mean of a sealed body.
The row sums still hold it.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from spdefenics.blocks.block import Array, bind
from spdefenics.blocks.compiler import c_library

_SOURCE = Path(__file__).with_suffix(".c")


def factor_pattern(
    matrix: sparse.csr_array,
) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.int32]]:
    """For a symmetric pattern, return the elimination tree, and L's column starts and rows."""
    (parent, counts), size = _tree(matrix), matrix.shape[0]
    start = np.append(0, np.cumsum(counts))
    row, find = np.zeros(start[-1], np.int32), c_library(_SOURCE).find_pattern
    bind(find, *_pattern(matrix), parent, np.full(size, -1), start.copy(), row)()
    return parent, start, row


def postorder(matrix: sparse.csr_array) -> NDArray[np.int32]:
    """For a symmetric pattern, return an order with the same fill in which columns of L that share
    their rows are neighbours: each subtree is one run, which ends with its root."""
    parent, size = _tree(matrix)[0], matrix.shape[0]
    edges = np.where(parent < 0, size, parent), np.arange(size)
    tree = sparse.csr_array((np.ones(size), edges), (size + 1, size + 1))
    return depth_first_order(tree, size, return_predecessors=False)[:0:-1]


def _tree(matrix: sparse.csr_array) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return each column's parent in the elimination tree, and its entries in L."""
    size = matrix.shape[0]
    parent, counts = np.full(size, -1), np.zeros(size, np.int64)
    bind(
        c_library(_SOURCE).find_pattern, *_pattern(matrix), parent, np.full(size, -1), counts, None
    )()
    return parent, counts


def _pattern(matrix: sparse.csr_array) -> tuple[int, NDArray[np.int64], NDArray[np.int32]]:
    return matrix.shape[0], matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32)


def eliminate(matrix: sparse.sparray, row_sums: Array) -> tuple[sparse.csc_array, sparse.csc_array]:
    """Return L and the transpose of U, for the matrix with these off-diagonals and row sums."""
    size, both = matrix.shape[0], sparse.csr_array(matrix + 1j * matrix.T)
    pattern, (parent, start, row) = _pattern(both), factor_pattern(both)
    lower, upper = np.zeros((2, start[-1]))
    tree, factors = (parent, np.full(size, -1)), (start, start.copy(), row, lower, upper)
    work = np.zeros((size, 2))
    bind(
        c_library(_SOURCE).eliminate, *pattern, both.data, row_sums.copy(), *tree, *factors, work
    )()
    return (
        sparse.csc_array((lower, row, start), matrix.shape),
        sparse.csc_array((upper, row, start), matrix.shape),
    )
