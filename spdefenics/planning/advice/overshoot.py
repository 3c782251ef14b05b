"""A projected u0 whose overshoot an observable would take for the solution."""

from collections.abc import Iterator, Mapping

import numpy as np

from spdefenics.fem.forms import forms_by_unknown
from spdefenics.fem.probes import NodalValues
from spdefenics.model.problem import Problem
from spdefenics.observers.observable import Observable
from spdefenics.stepping.level import Level


def about_start(
    problem: Problem, observables: Mapping[str, Observable], level: Level
) -> Iterator[str]:
    """Yield a warning if an observable would take the projection's overshoot for the solution's."""
    watching = [name for name, observable in observables.items() if observable.latches]
    if not watching:
        return
    space = level.resolution.space
    all_forms = forms_by_unknown(problem, space)
    for name, u in level.u0.items():
        forms = all_forms[name]
        data = [np.delete(u, forms.free)]
        for region, cells in forms.regions():
            dofs = space.layout.with_ghosts(space.dofmap[cells])
            data.append(NodalValues(space, forms.symbols(region.u0), space.dx(cells), dofs)()[:, 0])
        low, least = space.layout.min(np.array([np.nanmin(np.concatenate(data)), u.min()]))
        high, most = space.layout.max(np.array([np.nanmax(np.concatenate(data)), u.max()]))
        margin = 0.05 * (high - low) + 1e-9 * max(abs(low), abs(high))
        if least < low - margin or most > high + margin:
            yield (
                f"observe.{watching[0]}: {name} starts between {least:.3g} and {most:.3g}, "
                f"though its data lie between {low:.3g} and {high:.3g}: the projection overshoots "
                "at a jump, or where the mesh is too coarse. Running extrema and first passages "
                "may see that. Smooth u0, refine, or let Dirichlet data begin at u0's value."
            )
