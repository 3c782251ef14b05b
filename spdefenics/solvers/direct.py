"""The default solver: a PETSc KSP whose preconditioner sweeps exact factors for a whole block."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from spdefenics.blocks.block import LANES, Array, Operation, new_block
from spdefenics.blocks.factor import Factor, Singular, ordered
from spdefenics.runtime.once_a_node import once_a_node
from spdefenics.solvers.pivoting import PivotedFactor
from spdefenics.solvers.scaling import equilibrate, sizes_by_unknown
from spdefenics.solvers.solver import (
    Equations,
    Rows,
    Solve,
    SolveFailed,
    lost_to_rounding,
    own_and_cross,
)

# The error of one solve adds up over the steps, so even a small one is worth a second
# factorisation. On a large mesh that one is slow, and takes memory.
_GOOD, _GOOD_IF_LARGE, _BEARABLE = 1e-12, 1e-9, 1e-7
_BEARABLE_DOUBT = 1e-4  # acts like an error in a, and so does not add up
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
        self._equations = equations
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
        shell = _Shell(self._equations, [each.sweep(rhs, out) for each in self._factors])
        b, x = (PETSc.Vec().createWithArray(v.ravel(), comm=PETSc.COMM_SELF) for v in (rhs, out))
        operator = PETSc.Mat().createPython((rhs.size, rhs.size), shell, comm=PETSc.COMM_SELF)
        ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        ksp.setOperators(operator)
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(shell)

        def solve(count: int) -> None:
            ksp.solve(b, x)
            if shell.first_bad < count:
                raise SolveFailed(shell.first_bad, row=self._source(rhs[:, shell.first_bad]))

        vars(solve)["ksp"] = ksp
        return solve

    def _source(self, used: Array) -> int | None:
        """A sweep spreads a NaN to later rows only, so the first one was there before it."""
        rows = np.concatenate(self._orders)
        return next((int(row) for row in rows[~np.isfinite(used[rows])]), None)


class _Shell:
    """The KSP's operator and its preconditioner, which is bound to the arrays behind b and x."""

    def __init__(self, equations: Equations, sweeps: Sequence[Operation]) -> None:
        self._equations, self._sweeps, self.first_bad = equations, sweeps, 0

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        matrix = self._equations.matrix
        block, result = (each.reshape(matrix.shape[0], -1) for each in (x.array_r, out.array))
        result[:] = block
        for rows in self._equations.groups:
            result[rows] = matrix[rows][:, rows] @ block[rows]

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        self.first_bad = min([sweep() for sweep in self._sweeps])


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
    return b"".join(hashlib.sha256(each.tobytes()).digest() for each in arrays)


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
        # These solve for a constant by design, but cannot mend what the assembly has lost.
        shaken = scaled_solution(Factor(_shaken(equations), rows, sums, units), rough)
        careful = Factor(matrix, rows, sums, units)
        doubt = _gap(scaled_solution(careful, rough), shaken, abs(shaken).max())
        tried.append((max(doubt * (doubt > _BEARABLE_DOUBT), backward_error(careful)), careful))
    if min((error for error, _ in tried), default=np.inf) > _GOOD_IF_LARGE:
        with suppress(Singular):
            pivoted = PivotedFactor(matrix, rows, units)
            error = _gap(scaled_solution(pivoted, sums), 1, 1)
            tried.append((max(error, backward_error(pivoted)), pivoted))
    if not tried:
        raise Singular("The matrix of a step is singular. Take more steps, or check c.")
    error, best = min(tried, key=lambda each: each[0])
    if best is None or error > _BEARABLE:
        raise lost_to_rounding(error, "Take more steps, use rounder cells, or lower the largest a.")
    return best


def _scales(equations: Equations, rows: Rows) -> tuple[Array, Array]:
    """Return a factor for each row, and a size for its unknown, that take out the units.

    Factors that exchange no rows are the same in any units, so only their tests need these.
    """
    unknowns = np.unique(rows // equations.dofs, return_inverse=True)[1]
    if not unknowns.any():
        return np.ones(len(rows)), np.ones(len(rows))
    sizes = sizes_by_unknown(equations.matrix[rows][:, rows], unknowns)
    by_row, by_unknown = equilibrate(sizes, np.bincount(unknowns))
    return by_row, by_unknown[unknowns]


def _shaken(equations: Equations) -> sparse.csr_array:
    """Return the matrix with as much rounding again as its assembly may have left."""
    matrix, own = equations.matrix, own_and_cross(equations.matrix, equations.dofs)[0]
    entries, sizes = sparse.coo_array(sparse.triu(own, 1)), abs(matrix.diagonal())
    signs = np.random.default_rng(0).uniform(-1, 1, entries.nnz)
    entries.data = 1e-16 * signs * np.minimum(sizes[entries.row], sizes[entries.col])
    return sparse.csr_array(matrix + entries + entries.T)


@np.errstate(all="ignore")
def _gap(found: Array, expected: Array | float, scale: float) -> float:
    return float(np.nan_to_num(abs(found - expected).max() / scale, nan=np.inf))
