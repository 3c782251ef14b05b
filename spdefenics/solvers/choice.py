"""Which solver a run's options, and what its matrix depends on, ask for."""

import functools
from collections.abc import Callable

from spdefenics.runtime.numbering import Numbering
from spdefenics.solvers.by_unknown import ByUnknown, IterativeSolver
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
    kind: Callable[..., IterativeSolver] | None = None
    if dofs is not None and dofs.team.size > 1:
        varies = isinstance(equations, VaryingEquations)
        kind = functools.partial(SharedSolver, options=options, dofs=dofs, varies=varies)
    elif options is not None:
        kind = functools.partial(KspSolver, options=options)
    if kind:
        in_blocks = isinstance(equations, Equations) or equations.matrices.shared
        of_group = functools.partial(kind, in_blocks=in_blocks)
        ksp = functools.partial(ByUnknown, make=of_group, dofs=dofs)
        return (
            ksp(equations) if isinstance(equations, Equations) else OneByOneSolver(equations, ksp)
        )
    if isinstance(equations, Equations):
        return DirectSolver(equations)
    if is_worthwhile(equations, panels := cheapest_panels(equations)):
        return MeanFactorSolver(equations, panels, iterations_for_a_factor(equations, panels))
    return RefactoringSolver(equations, panels)
