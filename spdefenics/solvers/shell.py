"""The PETSc KSP round every solver. PETSc makes the call; the arithmetic inside is the solver's."""

from petsc4py import PETSc

from spdefenics.blocks.block import Array
from spdefenics.solvers.solver import Solve, Solver

_DONE = PETSc.KSP.ConvergedReason.CONVERGED_ITS


class ShellKsp:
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
