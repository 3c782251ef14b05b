"""The PETSc KSP that solves each step: one sweep for the whole block, or any PETSc solver."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from spdefenics.blocks.block import Array, Operation
from spdefenics.blocks.factor import Factor, is_symmetric, ordered, to_petsc
from spdefenics.runtime.errors import InputError

type Options = Mapping[str, str | None]
type Solve = Callable[[int], None]  # takes the number of samples in use

_prefixes = (f"spdefenics{number}_" for number in itertools.count())
_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}


class SolveFailed(Exception):
    """A sample of the block has no solution. `reason` is None if it is not finite."""

    def __init__(self, lane: int, reason: str | None = None) -> None:
        self.lane, self.reason = lane, reason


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


def bind_solver(
    matrix: sparse.csr_array,
    free: NDArray[np.int32],
    rhs: Array,
    out: Array,
    *,
    dim: int,
    options: Options | None,
) -> Solve:
    """Bind `out[free] = matrix[free, free]⁻¹ rhs[free]`. It uses up `rhs`, and may zero other rows.

    With `options` None the KSP sweeps one factorisation; otherwise it is an ordinary KSP, by
    default CG or GMRES with algebraic multigrid.
    """
    if len(free) == 0:
        return lambda count: out.fill(0)
    if options is None:
        factor = Factor(matrix, ordered(matrix, free, dim))
        return _BlockSolver(factor.sweep(rhs, out), rhs, out).solve
    return _ColumnSolver(sparse.csr_array(matrix[free][:, free]), free, rhs, out, options).solve


class _Sweep:
    """The shell preconditioner. It is bound to the arrays behind the KSP's two vectors."""

    def __init__(self, sweep: Operation) -> None:
        self._sweep = sweep
        self.count = self.first_bad = 0

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, out: PETSc.Vec) -> None:
        self.first_bad = self._sweep()
        if self.first_bad < self.count:
            pc.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR)


class _BlockSolver:
    def __init__(self, sweep: Operation, rhs: Array, out: Array) -> None:
        comm = PETSc.COMM_SELF
        self._rhs = PETSc.Vec().createWithArray(rhs.reshape(-1), comm=comm)
        self._out = PETSc.Vec().createWithArray(out.reshape(-1), comm=comm)
        self._shell = _Sweep(sweep)
        # The sweep is exact, so the KSP needs the operator's size only.
        operator = PETSc.Mat().createConstantDiagonal((rhs.size, rhs.size), 1.0, comm=comm)
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOperators(operator)
        self._ksp.setType("preonly")
        self._ksp.getPC().setType("python")
        self._ksp.getPC().setPythonContext(self._shell)

    def solve(self, count: int) -> None:
        self._shell.count = count
        self._ksp.solve(self._rhs, self._out)
        if self._ksp.getConvergedReason() <= 0:
            self._ksp.getPC().setFailedReason(PETSc.PC.FailedReason.NOERROR)
            raise SolveFailed(self._shell.first_bad)


class _ColumnSolver:
    def __init__(
        self,
        matrix: sparse.csr_array,
        free: NDArray[np.int32],
        rhs: Array,
        out: Array,
        options: Options,
    ) -> None:
        self._free, self._rhs, self._out = free, rhs, out
        operator = to_petsc(matrix)
        self._x, self._b = operator.createVecs()
        self._ksp = ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        ksp.setOperators(operator)
        ksp.setType("cg" if is_symmetric(matrix) else "gmres")
        ksp.getPC().setType("gamg")
        ksp.setTolerances(rtol=1e-12, atol=0.0, max_it=1000)
        self._configure(options)

    def _configure(self, options: Options) -> None:
        """Apply the options and try them on a system with a known solution."""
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
        if ksp.getType() == "preonly" and not (self._x - known).norm() <= 1e-6 * known.norm():
            raise InputError(
                "run.petsc_options: ksp_type = preonly applies the preconditioner once, and this "
                "one is not exact. Use pc_type = lu or cholesky, or an iterative ksp_type."
            )

    def solve(self, count: int) -> None:
        columns = np.ascontiguousarray(self._rhs[self._free, :count].T)
        for lane, column in enumerate(columns):
            # Scaling keeps PETSc's norms clear of overflow and underflow.
            scale = abs(column).max()
            if not np.isfinite(scale):
                raise SolveFailed(lane)
            if scale > 0:
                self._b.array[:] = column / scale
                self._ksp.solve(self._b, self._x)
                if (reason := self._ksp.getConvergedReason()) <= 0:
                    raise SolveFailed(lane, _REASONS[reason])
                column[:] = scale * self._x.array_r
        self._out.fill(0)
        self._out[self._free, :count] = columns.T
