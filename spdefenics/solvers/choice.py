"""The one way to a solver: chosen here, and wrapped in a PETSc KSP that calls it.

A new solver is a file, and a case of `_chosen`.
"""

import functools

from petsc4py import PETSc

from spdefenics.blocks.block import Array
from spdefenics.solvers.direct import DirectSolver
from spdefenics.solvers.iterative import IterativeSolver
from spdefenics.solvers.mean_factor import MeanFactorSolver, is_worthwhile
from spdefenics.solvers.one_by_one import OneByOneSolver
from spdefenics.solvers.refactoring import RefactoringSolver, cheapest_panels
from spdefenics.solvers.solver import Equations, Options, Solve, Solver, VaryingEquations

_DONE = PETSc.KSP.ConvergedReason.CONVERGED_ITS


def solver_for(equations: Equations | VaryingEquations, options: Options | None) -> Solver:
    """Return a KSP for some equations. It is direct, unless there are PETSc `options` (even empty
    ones), or ranks share the mesh."""
    return _ShellKsp(_chosen(equations, options))


def _chosen(equations: Equations | VaryingEquations, options: Options | None) -> Solver:
    is_direct = options is None and not equations.layout.is_shared
    iterative = functools.partial(IterativeSolver, options=options or {})
    if isinstance(equations, Equations):
        return DirectSolver(equations) if is_direct else iterative(equations)
    if not is_direct:
        in_blocks = equations.matrices.shared
        return OneByOneSolver(
            equations, functools.partial(iterative, varies=True, in_blocks=in_blocks)
        )
    if is_worthwhile(equations, panels := cheapest_panels(equations)):
        return MeanFactorSolver(equations, panels)
    return RefactoringSolver(equations, panels)


class _ShellKsp:
    """Makes each solve of a block one `KSPSolve`, whose vectors are the block's arrays."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver

    def bind(self, rhs: Array, out: Array) -> Solve:
        method, comm = _Method(self._solver.bind(rhs, out)), PETSc.COMM_SELF
        b, x = (PETSc.Vec().createWithArray(block.ravel(), comm=comm) for block in (rhs, out))
        ksp = PETSc.KSP().createPython(method, comm)
        ksp.setOperators(PETSc.Mat().createPython((rhs.size, rhs.size), comm=comm))
        ksp.getPC().setType("none")
        ksp.setInitialGuessNonzero(True)  # or PETSc would clear `out`, which may be `rhs`

        def solve(count: int) -> None:
            method.count = count
            ksp.solve(b, x)
            if method.failures:
                raise method.failures.pop()

        return solve


class _Method:
    """The KSP's Python context. It holds an exception back until PETSc has unlocked the vectors."""

    def __init__(self, solve: Solve) -> None:
        self._solve, self.count, self.failures = solve, 0, list[BaseException]()

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        try:
            self._solve(self.count)
        except BaseException as failure:
            self.failures.append(failure)
        ksp.setConvergedReason(_DONE)
