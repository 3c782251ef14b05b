"""Which solver a run's options, and what its matrix depends on, ask for."""

import functools

from spdefenics.solvers.direct import DirectSolver
from spdefenics.solvers.ksp import KspSolver, Options
from spdefenics.solvers.one_by_one import OneByOneSolver
from spdefenics.solvers.refactoring import RefactoringSolver
from spdefenics.solvers.solver import Equations, Solver, VaryingEquations


def solver_for(equations: Equations | VaryingEquations, options: Options | None) -> Solver:
    """Return a direct solver if `options` is None, and else one made of ordinary KSPs."""
    if isinstance(equations, Equations):
        return DirectSolver(equations) if options is None else KspSolver(equations, options)
    if options is None:
        return RefactoringSolver(equations)
    return OneByOneSolver(equations, functools.partial(KspSolver, options=options))
