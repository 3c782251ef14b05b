"""Which solver a run's options, and what its matrix depends on, ask for."""

import functools

from spdefenics.solvers.direct import DirectSolver
from spdefenics.solvers.ksp import KspSolver
from spdefenics.solvers.mean_factor import MeanFactorSolver, is_worthwhile, iterations_for_a_factor
from spdefenics.solvers.one_by_one import OneByOneSolver
from spdefenics.solvers.refactoring import RefactoringSolver, cheapest_panels
from spdefenics.solvers.solver import Equations, Options, Solver, VaryingEquations


def solver_for(equations: Equations | VaryingEquations, options: Options | None) -> Solver:
    """Return a direct solver if `options` is None, and else one made of ordinary KSPs."""
    if isinstance(equations, Equations):
        return DirectSolver(equations) if options is None else KspSolver(equations, options)
    if options is not None:
        return OneByOneSolver(
            equations, functools.partial(KspSolver, options=options, in_blocks=False)
        )
    if is_worthwhile(equations, panels := cheapest_panels(equations)):
        return MeanFactorSolver(equations, panels, iterations_for_a_factor(equations, panels))
    return RefactoringSolver(equations, panels)
