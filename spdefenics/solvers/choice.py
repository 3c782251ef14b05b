"""Which solver a run's options ask for."""

from spdefenics.solvers.direct import DirectSolver
from spdefenics.solvers.ksp import KspSolver, Options
from spdefenics.solvers.solver import Equations, Solver


def solver_for(equations: Equations, options: Options | None) -> Solver:
    """Return the direct solver if `options` is None, and else an ordinary KSP."""
    return DirectSolver(equations) if options is None else KspSolver(equations, options)
