"""PETSc's own solvers, which take one load at a time."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from spdefenics.blocks.block import Array
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.layout import Layout
from spdefenics.solvers.solver import Options, SolveFailed, lost_to_rounding
from spdefenics.solvers.spread import added_up, destroying, from_all

CORRECTIONS = 4  # solves for one right-hand side, at most
COUPLED_LEVELS, COUPLED_RESTART = 3, 200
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


def solve_with_mass(mass: sparse.csr_array, load: Array, layout: Layout) -> Array:
    """Collective. Return mass⁻¹ load, by CG, for a single load that would not repay a block solver.

    The diagonal preconditions a mass matrix on every mesh.
    """
    load = layout.combine(load.copy())[layout.owned]
    if not (scale := layout.max(abs(load).max(initial=0))):
        return np.zeros(layout.size)
    with (
        destroying(added_up(mass, layout)) as (matrix,),
        destroying(PETSc.KSP().create(matrix.comm), *matrix.createVecs()) as (ksp, x, b),
    ):
        ksp.setOperators(matrix)
        ksp.setType("cg")
        ksp.getPC().setType("jacobi")
        ksp.setTolerances(rtol=1e-15, atol=0, max_it=2000)
        b.array[:] = load / scale
        ksp.solve(b, x)
        assert ksp.is_converged
        return layout.spread(scale * x.array)


class PlainKsp:
    """Collective. CG or GMRES with algebraic multigrid, unless `options` say otherwise.

    Coupled unknowns get incomplete factors instead. An answer x to the load b is accepted if its
    residual's norm is at most `tolerance` |b| + |`rounding` x|.
    """

    def __init__(
        self, matrix: PETSc.Mat, options: Options, rounding: Array, *, definite: bool, coupled: bool
    ) -> None:
        self._matrix, self._rounding, self._comm = matrix, rounding, matrix.comm.tompi4py()
        self._x, self._b = matrix.createVecs()
        self.ksp = ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOperators(matrix)
        ksp.setType("cg" if definite else "gmres")
        ksp.getPC().setType("gamg")
        parts: Options = {}
        if coupled:  # multigrid would take the unknowns for one
            ksp.setGMRESRestart(COUPLED_RESTART)
            ksp.getPC().setType("ilu" if self._comm.size == 1 else "asm")
            ksp.getPC().setFactorLevels(COUPLED_LEVELS)
            ksp.getPC().setFactorOrdering("rcm")
            if self._comm.size > 1 and "pc_type" not in options:
                parts = {
                    "sub_pc_factor_levels": str(COUPLED_LEVELS),
                    "sub_pc_factor_mat_ordering_type": "rcm",
                }
        ksp.setTolerances(rtol=1e-12, atol=0.0, max_it=1000)
        self._error = self._configure(options, parts)
        self.tolerance = float(np.clip(100 * ksp.getTolerances()[0], 1e-9, 1e-6))

    def _configure(self, options: Options, defaults: Options) -> float:
        """Apply the options, and return their error on a system with a known solution."""
        known = np.random.default_rng(self._comm.rank).random(len(self._rounding))
        self._b.array[:] = self._times(known)
        try:
            with configured(self.ksp, {**defaults, **options}) as prefix:
                self.ksp.solve(self._b, self._x)
                used = np.array([PETSc.Options().used(prefix + name) for name in options], bool)
        except PETSc.Error as error:
            detail = str(error).splitlines()[-1].split("] ", 1)[-1]
            raise InputError(
                f"run.petsc_options: PETSc refuses {dict(options)}: {detail}"
            ) from None
        if unused := list(itertools.compress(options, ~from_all(self._comm, used).any(axis=0))):
            raise InputError(
                f"run.petsc_options: this solver does not use {', '.join(unused)}. "
                "Correct the spelling or remove it."
            )
        return self._norm(self._x.array_r - known) / self._norm(known)

    def require_accuracy(self, lost: Array) -> None:
        """Refuse a solver that is not exact enough, given what the rows' sums have `lost`."""
        if scale := self._largest(lost):
            self._b.array[:] = lost / scale
            self.ksp.solve(self._b, self._x)
            if (drift := scale * np.nan_to_num(self._largest(self._x.array_r))) > _MOST_DRIFT:
                raise lost_to_rounding(
                    drift,
                    "The direct solver mends that: leave out run.petsc_options, or allow it the "
                    "memory. Or take more steps.",
                )
        if self.ksp.getType() == "preonly" and not self._error <= 1e-6:
            raise InputError(
                "run.petsc_options: ksp_type = preonly applies the preconditioner once, and this "
                "one is not exact. Use pc_type = lu or cholesky, or an iterative ksp_type."
            )

    def solution(self, b: Array, lane: int) -> Array:
        """PETSc reports success where it skipped its test, so solve again for what is left."""
        x, residual, norm = np.zeros_like(b), b, self._norm
        for _ in range(CORRECTIONS):
            self._b.array[:] = residual
            self.ksp.solve(self._b, self._x)
            if (reason := self.ksp.getConvergedReason()) <= 0:
                raise SolveFailed(lane, _REASONS[reason])
            x += self._x.array_r
            residual = b - self._times(x)
            if norm(residual) <= self.tolerance * norm(b) + norm(self._rounding * x):
                return x
        raise SolveFailed(lane, f"its residual is {norm(residual) / norm(b):.1g} of the load")

    def _times(self, x: Array) -> Array:
        self._x.array[:] = x
        self._matrix.mult(self._x, self._b)
        return np.array(self._b.array_r)

    @np.errstate(all="ignore")
    def _norm(self, local: Array) -> float:
        return float(np.sqrt(from_all(self._comm, np.array([local @ local])).sum()))

    def _largest(self, local: Array) -> float:
        return float(from_all(self._comm, np.array([abs(local).max(initial=0)])).max())
