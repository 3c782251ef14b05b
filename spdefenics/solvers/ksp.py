"""Any PETSc solver, one sample at a time. Each answer is checked by its true residual."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from spdefenics.blocks.block import Array
from spdefenics.blocks.factor import is_symmetric, to_petsc
from spdefenics.runtime.errors import InputError
from spdefenics.solvers.solver import Equations, Rows, Solve, SolveFailed, lost_to_rounding

type Options = Mapping[str, str | None]

_CORRECTIONS = 4  # solves for one right-hand side, at most
_MOST_DRIFT = 1e-8  # of a constant, in one solve
_prefixes = (f"spdefenics{number}_" for number in itertools.count())
_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}


@contextmanager
def configured(solver: Any, options: Options) -> Iterator[str]:
    """Give options to one PETSc or SLEPc solver, under a prefix of its own, which is yielded.

    Set the solver up inside: its parts read their options only then.
    """
    prefix = next(_prefixes)
    database = PETSc.Options(prefix)
    try:
        for name, value in options.items():
            database[name] = value
        solver.setOptionsPrefix(prefix)
        solver.setFromOptions()
        yield prefix
    finally:
        for name in options:
            del database[name]


class KspSolver:
    """An ordinary KSP: CG or GMRES with algebraic multigrid, unless `options` say otherwise.

    Coupled unknowns get incomplete factors instead.
    """

    def __init__(self, equations: Equations, options: Options) -> None:
        self._rows = rows = np.concatenate(equations.groups)
        self._matrix = matrix = sparse.csr_array(equations.matrix[rows][:, rows])
        self._rounding = 1e-14 * abs(matrix).sum(axis=1)
        operator = to_petsc(matrix)
        self._x, self._b = operator.createVecs()
        self._ksp = ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        ksp.setOperators(operator)
        definite = is_symmetric(matrix) and not equations.coupled and matrix.diagonal().min() > 0
        ksp.setType("cg" if definite else "gmres")
        ksp.getPC().setType("ilu" if equations.coupled else "gamg")
        if equations.coupled:  # multigrid would take the unknowns for one
            ksp.setGMRESRestart(200)
            ksp.getPC().setFactorLevels(3)
            ksp.getPC().setFactorOrdering("rcm")
        ksp.setTolerances(rtol=1e-12, atol=0.0, max_it=1000)
        error = self._configure(options)
        self._tolerance = np.clip(100 * ksp.getTolerances()[0], 1e-9, 1e-6)

        lost = equations.sums_within(rows) - matrix.sum(axis=1)
        if lost.any() and (drift := self._size_of_solution(lost)) > _MOST_DRIFT:
            raise lost_to_rounding(
                drift,
                "The direct solver mends that: leave out run.petsc_options, or allow it the "
                "memory. Or take more steps.",
            )
        if ksp.getType() == "preonly" and not error <= 1e-6:
            raise InputError(
                "run.petsc_options: ksp_type = preonly applies the preconditioner once, and this "
                "one is not exact. Use pc_type = lu or cholesky, or an iterative ksp_type."
            )

    def _configure(self, options: Options) -> float:
        """Apply the options, and return their error on a system with a known solution."""
        ksp = self._ksp
        known = self._x.duplicate()
        known.array[:] = np.random.default_rng(0).random(known.size)
        ksp.getOperators()[0].mult(known, self._b)
        try:
            with configured(ksp, options) as prefix:
                ksp.solve(self._b, self._x)
                unused = [name for name in options if not PETSc.Options().used(prefix + name)]
        except PETSc.Error as error:
            detail = str(error).splitlines()[-1].removeprefix("[0] ")
            raise InputError(
                f"run.petsc_options: PETSc refuses {dict(options)}: {detail}"
            ) from None
        if unused:
            raise InputError(
                f"run.petsc_options: this solver does not use {', '.join(unused)}. "
                "Correct the spelling or remove it."
            )
        return float((self._x - known).norm() / known.norm())

    def _size_of_solution(self, rhs: Array) -> float:
        scale = abs(rhs).max()
        self._b.array[:] = rhs / scale
        self._ksp.solve(self._b, self._x)
        return float(scale * np.nan_to_num(abs(self._x.array_r).max()))

    def bind(self, rhs: Array, out: Array) -> Solve:
        def solve(count: int) -> None:
            columns = np.ascontiguousarray(rhs[self._rows, :count].T)
            for lane, column in enumerate(columns):
                if len(bad := self._rows[~np.isfinite(column)]):
                    raise SolveFailed(lane, row=int(bad[0]))
                # Scaling keeps the norms clear of overflow and underflow.
                if (scale := abs(column).max()) > 0:
                    column[:] = scale * self._solution(column / scale, lane)
            out.fill(0)
            out[self._rows, :count] = columns.T

        return solve

    def _solution(self, b: Array, lane: int) -> Array:
        """PETSc reports success where it skipped its test, so solve again for what is left."""
        x, residual, norm = np.zeros_like(b), b, np.linalg.norm
        for _ in range(_CORRECTIONS):
            self._b.array[:] = residual
            self._ksp.solve(self._b, self._x)
            if (reason := self._ksp.getConvergedReason()) <= 0:
                raise SolveFailed(lane, _REASONS[reason])
            x += self._x.array_r
            residual = b - self._matrix @ x
            if norm(residual) <= self._tolerance * norm(b) + norm(self._rounding * x):
                return x
        raise SolveFailed(lane, f"its residual is {norm(residual) / norm(b):.1g} of the load")


def bind_solver(
    matrix: sparse.csr_array, rows: Rows, rhs: Array, out: Array, *, dim: int, options: Options
) -> Solve:
    """Bind `out[rows] = matrix[rows, rows]⁻¹ rhs[rows]`."""
    return KspSolver(Equations(matrix, matrix.sum(axis=1), [rows], dim), options).bind(rhs, out)
