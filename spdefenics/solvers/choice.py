"""The one place that chooses a solver. A new solver is a file, and a case of `_chosen`."""

import functools

from spdefenics.solvers.direct import DirectSolver
from spdefenics.solvers.iterative import IterativeSolver
from spdefenics.solvers.mean_factor import MeanFactorSolver, is_worthwhile
from spdefenics.solvers.one_by_one import OneByOneSolver
from spdefenics.solvers.refactoring import RefactoringSolver, cheapest_panels
from spdefenics.solvers.shell import ShellKsp
from spdefenics.solvers.solver import Equations, Options, Solver, VaryingEquations


def solver_for(equations: Equations | VaryingEquations, options: Options | None) -> Solver:
    """Return a KSP for some equations. It is direct, unless there are PETSc `options` (even empty
    ones), or ranks share the mesh."""
    return ShellKsp(_chosen(equations, options))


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
