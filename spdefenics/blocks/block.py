"""Blocks of samples, `array[row, sample]`, and the matrix products that act on them.

An operation is bound to its arrays once and then called with no arguments at every step.
"""

import ctypes
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from spdefenics.blocks.compiler import c_library

type Array = NDArray[np.float64]
type Matrix = Array | sparse.csr_array
type Rows = NDArray[np.int32]
type Operation = Callable[[], Any]
type Argument = NDArray[Any] | list[NDArray[Any]] | int | None

LANES = 8  # block widths are multiples of this
_SOURCE = Path(__file__).with_suffix(".c")


def new_block(rows: int, width: int) -> Array:
    """Return zeros[rows, width], aligned to a cache line."""
    assert width % LANES == 0
    raw = np.zeros(rows * width + LANES)
    offset = -raw.ctypes.data % 64 // 8
    return raw[offset : offset + rows * width].reshape(rows, width)


def bind(function: Callable[..., Any], *arguments: Argument) -> Operation:
    """Fix a C function's arguments. A list of arrays becomes an array of pointers to them.

    The operation keeps its arrays alive.
    """

    def to_c(argument: Argument) -> Any:
        if isinstance(argument, list):
            assert all(array.flags.c_contiguous for array in argument)
            pointers = (ctypes.c_void_p * len(argument))(*(x.ctypes.data for x in argument))
            vars(pointers)["arrays"] = list(argument)
            return pointers
        if isinstance(argument, np.ndarray):
            assert argument.flags.c_contiguous
            return argument.ctypes.data_as(ctypes.c_void_p)
        return None if argument is None else ctypes.c_int64(argument)

    return functools.partial(function, *map(to_c, arguments))


def library() -> ctypes.CDLL:
    """Return the compiled `block.c`."""
    return c_library(_SOURCE)


def clear_rows(rows: NDArray[np.integer], out: Array) -> Operation:
    """Bind `out[rows] = 0`."""
    assert np.all((rows >= 0) & (rows < len(out)))
    return bind(library().clear_rows, out.shape[1], len(rows), rows.astype(np.int64), out)


def product(matrix: Matrix, x: Array, out: Array, *, add: bool = False) -> Operation:
    """Bind `out = matrix @ x`, or `out += matrix @ x` for a sparse matrix."""
    assert matrix.shape == (len(out), len(x))
    if isinstance(matrix, np.ndarray):
        assert not add
        dense = np.ascontiguousarray(matrix)
        used = dense.any(axis=1)  # a basis is zero on a Dirichlet boundary
        rows = len(out), int(used.sum()), np.argsort(~used, kind="stable")
        return bind(library().dense_product, x.shape[1], *rows, len(x), dense, x, out)
    return bind(
        library().sparse_product,
        x.shape[1],
        len(out),
        *compressed(matrix.tocsr()),
        x,
        out,
        int(add),
    )


def difference_product(
    matrix: sparse.csr_array, row_sums: Array, x: Array, out: Array, *, add: bool = False
) -> Operation:
    """Bind `product` for a square matrix whose rows nearly cancel, given their true sums."""
    arrays = (*compressed(matrix.tocsr()), row_sums, x, out)
    return bind(library().difference_product, x.shape[1], len(out), *arrays, int(add))


def combination(terms: Sequence[tuple[float, Array]], out: Array) -> Operation:
    """Bind `out = Σ factor * block`. It may be one of the blocks."""
    factors, blocks = np.array([factor for factor, _ in terms], float), [x for _, x in terms]
    assert all(x.shape == out.shape for x in blocks)
    return bind(library().combine, out.size, len(terms), factors, blocks, out)


def in_turn(operations: Sequence[Operation]) -> Operation:
    """Bind several operations as one."""

    def run() -> None:
        for operation in operations:
            operation()

    return operations[0] if len(operations) == 1 else run


class Watch:
    """Notices when any of some arrays has changed."""

    def __init__(self, arrays: Sequence[Array]) -> None:
        self._bits = [array.view(np.int64) for array in arrays]  # so that a NaN equals itself
        self._seen: list[NDArray[np.int64]] = []

    def changed(self) -> bool:
        """Say whether they have since the last call. At the first, they have."""
        if self._seen and all(map(np.array_equal, self._bits, self._seen)):
            return False
        self._seen = self._seen or [np.empty_like(array) for array in self._bits]
        for seen, bits in zip(self._seen, self._bits, strict=True):
            np.copyto(seen, bits)
        return True


def squared_distance(mass: sparse.csr_array, x: Array, y: Array, out: Array) -> Operation:
    """Bind `out[s] += (x - y)[:, s] @ mass @ (x - y)[:, s]`, for a symmetric `mass`."""
    half = sparse.csr_array(sparse.triu(mass) + sparse.triu(mass, 1))
    return bind(library().squared_distance, x.shape[1], len(x), *compressed(half), x, y, out)


def compressed(
    matrix: sparse.csr_array | sparse.csc_array,
) -> tuple[NDArray[np.int64], Rows, Array]:
    """Return a sparse matrix's starts, indices and values, in the types that the C takes."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data
