"""The default solver: one factorisation, and one sweep of it for a whole block."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from spdefenics.blocks.block import LANES, Array, new_block
from spdefenics.blocks.factor import Factor, PivotedFactor, Singular, ordered
from spdefenics.runtime.shared_memory import once_a_node
from spdefenics.solvers.scaling import equilibrate, sizes_by_unknown
from spdefenics.solvers.solver import Equations, Rows, Solve, SolveFailed, lost_to_rounding

# The error of one solve adds up over the steps, so even a small one is worth a second
# factorisation. On a large mesh that one is slow, and takes memory.
_GOOD, _GOOD_IF_LARGE, _BEARABLE = 1e-12, 1e-9, 1e-7
# Rounding in the assembly acts like an error in the coefficients, which does not add up.
_BEARABLE_SENSITIVITY = 1e-4
_LARGE = 3e6  # multiplications in a solve
FEWEST_SHARED = 100_000  # entries of a matrix whose factors a node holds once


type _Factored = tuple[list[Rows], list[Factor]]
_shared: ContextVar[dict[bytes, _Factored] | None] = ContextVar("shared", default=None)


@contextmanager
def sharing_factors() -> Iterator[None]:
    """Keep all factors for a while, so that no matrix is factorised twice."""
    token = _shared.set({})
    try:
        yield
    finally:
        _shared.reset(token)


class DirectSolver:
    """Factorises each group once, and a large one once for all the ranks on a node."""

    def __init__(self, equations: Equations) -> None:
        kept, matrix = _shared.get(), equations.matrix
        if kept is None and matrix.nnz < FEWEST_SHARED:
            self._orders, self._factors = _factored(equations)
            return
        kept = {} if kept is None else kept
        key = _digest(matrix, equations.row_sums, np.array(equations.dim), *equations.groups)
        if key not in kept:
            kept[key] = _once(matrix, key, lambda: _factored(equations))
        self._orders, self._factors = kept[key]

    def bind(self, rhs: Array, out: Array) -> Solve:
        sweeps = [factor.sweep(rhs, out) for factor in self._factors]

        def solve(count: int) -> None:
            if (first_bad := min([sweep() for sweep in sweeps])) < count:
                raise SolveFailed(first_bad, row=self._source(rhs[:, first_bad]))

        return solve

    def _source(self, used: Array) -> int | None:
        """Return the row where a NaN began. A sweep spreads it to later rows only."""
        rows = np.concatenate(self._orders)
        return next((int(row) for row in rows[~np.isfinite(used[rows])]), None)


def _factored(equations: Equations) -> _Factored:
    orders = [ordered(equations.matrix, rows, equations.dim) for rows in equations.groups]
    return orders, [_trusted_factor(equations, rows) for rows in orders]


def node_factor(matrix: sparse.csr_array, rows: Rows) -> Factor:
    """Return `Factor(matrix, rows)`. The ranks on a node hold a large one once between them."""
    return _once(matrix, _digest(matrix, rows), lambda: Factor(matrix, rows))


def _once[T](matrix: sparse.csr_array, key: bytes, factorise: Callable[[], T]) -> T:
    return once_a_node(key, factorise) if matrix.nnz >= FEWEST_SHARED else factorise()


def _digest(matrix: sparse.csr_array, *others: NDArray[Any]) -> bytes:
    arrays = matrix.indptr, matrix.indices, matrix.data, *others
    return b"".join(hashlib.sha256(array.tobytes()).digest() for array in arrays)


def _trusted_factor(equations: Equations, rows: Rows) -> Factor:
    """Return the usual factors if they solve a known case, or else those that keep the row sums."""
    matrix, (by_row, units) = equations.matrix, _scales(equations, rows)
    sums, rough = equations.sums_within(rows, units), np.random.default_rng(0).random(len(rows))
    rough /= by_row
    tried: list[tuple[float, Factor | None]] = []

    def solve(factor: Factor, rhs: Array) -> Array:
        block = new_block(matrix.shape[0], LANES)
        block[rows, 0] = rhs
        factor.sweep(block, block)()
        return block[:, 0].copy()

    def backward_error(factor: Factor) -> float:
        x = solve(factor, rough)
        size = (by_row * (abs(matrix) @ abs(x))[rows]).max()
        return _gap(by_row * (matrix @ x)[rows], by_row * rough, size)

    def scaled_solution(factor: Factor, rhs: Array) -> Array:
        return solve(factor, rhs)[rows] / units

    with suppress(Singular):
        if 0 <= by_row @ sums < 1e-15 * by_row @ (units * matrix.diagonal()[rows]):
            raise Singular  # as CHOLMOD would find, and print
        usual = Factor(matrix, rows)
        error = max(_gap(scaled_solution(usual, sums), 1, 1), backward_error(usual))
        if error <= (_GOOD if usual.multiplications < _LARGE else _GOOD_IF_LARGE):
            return usual
        tried.append((error, usual if error <= _BEARABLE else None))
        del usual  # the next ones need its memory
    with suppress(Singular):
        # Factors that keep the row sums always pass that test, so test the assembly's rounding.
        shaken = scaled_solution(Factor(_shaken(equations), rows, sums, units), rough)
        careful = Factor(matrix, rows, sums, units)
        sensitivity = _gap(scaled_solution(careful, rough), shaken, abs(shaken).max())
        error = sensitivity if sensitivity > _BEARABLE_SENSITIVITY else 0.0
        tried.append((max(error, backward_error(careful)), careful))
    if min((error for error, _ in tried), default=np.inf) > _GOOD_IF_LARGE:
        with suppress(Singular):
            pivoted = PivotedFactor(matrix, rows, units)
            error = _gap(scaled_solution(pivoted, sums), 1, 1)
            tried.append((max(error, backward_error(pivoted)), pivoted))
    if not tried:
        raise Singular
    error, best = min(tried, key=lambda trial: trial[0])
    if best is None or error > _BEARABLE:
        raise lost_to_rounding(error, "Take more steps, use rounder cells, or lower the largest a.")
    return best


def _scales(equations: Equations, rows: Rows) -> tuple[Array, Array]:
    """Return a factor for each row, and a size for its unknown, that take out the units.

    Factors that exchange no rows are the same in any units, so only their tests need these.
    """
    unknowns = np.unique(equations.layout.unknown_of[rows], return_inverse=True)[1]
    if not unknowns.any():
        return np.ones(len(rows)), np.ones(len(rows))
    sizes = sizes_by_unknown(equations.matrix[rows][:, rows], unknowns)
    by_row, by_unknown = equilibrate(sizes, np.bincount(unknowns))
    return by_row, by_unknown[unknowns]


def _shaken(equations: Equations) -> sparse.csr_array:
    """Return the matrix with as much rounding again as its assembly may have left."""
    matrix, within = equations.matrix, equations.layout.within_and_between(equations.matrix)[0]
    entries, sizes = sparse.coo_array(sparse.triu(within, 1)), abs(matrix.diagonal())
    signs = np.random.default_rng(0).uniform(-1, 1, entries.nnz)
    entries.data = 1e-16 * signs * np.minimum(sizes[entries.row], sizes[entries.col])
    return sparse.csr_array(matrix + entries + entries.T)


@np.errstate(all="ignore")
def _gap(computed: Array, expected: Array | float, scale: float) -> float:
    return float(np.nan_to_num(abs(computed - expected).max() / scale, nan=np.inf))
