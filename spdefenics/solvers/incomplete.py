"""Incomplete LU factors as a preconditioner for whole blocks, on one rank."""

import numpy as np
from scipy import sparse

from spdefenics.blocks.block import Array, Operation, bind, in_turn, new_block
from spdefenics.solvers.solver import Rows
from spdefenics.solvers.spread import Pass, library


class IncompleteFactors:
    """ILU(`levels`) of a matrix whose rows are eliminated in some `order`."""

    @np.errstate(all="ignore")  # factors with a pivot of 0 fail their trial solve
    def __init__(self, matrix: sparse.csr_array, levels: int, order: Rows) -> None:
        self.room = size = matrix.shape[0]
        factors = _with_fill(sparse.csr_array(matrix[order][:, order]), levels)
        arrays = factors.indptr.astype(np.int64), factors.indices.astype(np.int32), factors.data
        bind(library().eliminate_in_place, size, *arrays, np.full(size, -1))()

        self._weights = 1 / factors.diagonal()
        upper = sparse.csr_array(sparse.triu(factors, 1))
        upper.data *= -np.repeat(self._weights, np.diff(upper.indptr))
        self._lower = Pass(sparse.csr_array(-sparse.tril(factors, -1)))
        self._upper = Pass(upper, backward=True)
        pick = sparse.eye_array(size, format="csr")[order]
        self._pick, self._return = Pass(pick), Pass(sparse.csr_array(pick.T))

    def bind(self, b: Array, x: Array) -> Operation:
        y = new_block(self.room, x.shape[1])
        forward = self._lower.bind(y, y, (np.ones(self.room), y))
        backward = self._upper.bind(y, y, (self._weights, y))
        return in_turn([self._pick.bind(b, y), forward, backward, self._return.bind(y, x)])


def _with_fill(matrix: sparse.csr_array, levels: int) -> sparse.csr_array:
    """Return the matrix with a stored 0 at each place of its diagonal and its fill that it lacks.

    Entries of levels i and j, in L and in U, make one of level i + j + 1.
    """
    pattern = (matrix != 0) + sparse.eye_array(matrix.shape[0], dtype=bool)
    lowers, uppers = list[sparse.csr_array](), list[sparse.csr_array]()
    for _ in range(levels):
        lowers.append(sparse.tril(pattern, -1, "csr"))
        uppers.insert(0, sparse.triu(pattern, 1, "csr"))
        for lower, upper in zip(lowers, uppers, strict=True):
            pattern = pattern + lower @ upper
    filled = sparse.csr_array(matrix + 1j * pattern)  # a sum of real matrices would drop its zeros
    filled.sort_indices()
    return sparse.csr_array((filled.data.real.copy(), filled.indices, filled.indptr), filled.shape)
