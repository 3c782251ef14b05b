"""Which solver a run's options, and what its matrix depends on, ask for."""

import functools
from collections.abc import Callable

from spdefenics.runtime.numbering import Numbering
from spdefenics.solvers.direct import DirectSolver
from spdefenics.solvers.ksp import KspSolver
from spdefenics.solvers.mean_factor import MeanFactorSolver, is_worthwhile, iterations_for_a_factor
from spdefenics.solvers.one_by_one import OneByOneSolver
from spdefenics.solvers.refactoring import RefactoringSolver, cheapest_panels
from spdefenics.solvers.shared import SharedSolver
from spdefenics.solvers.solver import Equations, Options, Solver, VaryingEquations


def solver_for(
    equations: Equations | VaryingEquations, options: Options | None, dofs: Numbering | None = None
) -> Solver:
    """Return a direct solver if `options` is None, and else one made of ordinary KSPs.

    `dofs` tells whether a team shares the mesh, and how.
    """
    ksp: Callable[..., Solver] | None = None
    if dofs is not None and dofs.team.size > 1:
        ksp = functools.partial(SharedSolver, options=options, dofs=dofs)
    elif options is not None:
        ksp = functools.partial(KspSolver, options=options)
    if isinstance(equations, Equations):
        return (ksp or DirectSolver)(equations)
    if ksp:
        return OneByOneSolver(
            equations, functools.partial(ksp, in_blocks=equations.matrices.shared)
        )
    if is_worthwhile(equations, panels := cheapest_panels(equations)):
        return MeanFactorSolver(equations, panels, iterations_for_a_factor(equations, panels))
    return RefactoringSolver(equations, panels)
