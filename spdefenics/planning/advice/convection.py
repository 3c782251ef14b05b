"""Convection that is too strong for the mesh, whether it is stated as b or in f."""

from collections.abc import Iterator

import numpy as np

from spdefenics.fem.formula import Input
from spdefenics.planning.advice.case import Case, Doubt, Integrand
from spdefenics.stepping.trial import Findings, Snapshot

_WIGGLE = 0.05  # of the range of values


def about_convection(case: Case) -> Iterator[Doubt]:
    """Doubt a b that the mesh, or an explicit step, cannot carry."""
    for survey in case.mesh.surveys.values():
        if not case.settings.supg and (peclet := survey.peclet.max()) > 1:
            yield Doubt(
                f"The cell Péclet number |b|h/2a reaches {peclet:.3g}; above 1 the solution may "
                "oscillate. Refine the mesh, or set run.supg = true."
            )
        if case.settings.scheme == "imex-euler" and case.k > (limit := survey.explicit_step_limit):
            yield Doubt(
                f"imex-euler is known to be stable for steps up to {limit:.3g}, and this step is "
                f'{case.k:.3g}. Take more steps, or use scheme = "euler".'
            )


def about_convection_in_f(case: Case, found: Findings) -> Iterator[Doubt]:
    """Doubt a drift whose derivative by grad u is such a b, somewhere along the trial's paths."""
    for each in case.mesh.of_role("drift"):
        u = case.mesh.symbols.u[each.unknown]
        slopes = [i for i in each.formula.inputs if i.source is u and i.is_gradient]
        if slopes and found.snapshots and not each.sites.on_boundary:
            peclet = max(_peclet(case, each, slopes, at) for at in found.snapshots)
            # With no diffusion, as in dispersive waves or ideal flow, only the paths can tell.
            if peclet > 1 and (np.isfinite(peclet) or _wiggles(case, each.unknown, found)):
                yield Doubt(
                    f"{each.key}: it convects {each.unknown}, with a cell Péclet number of up to "
                    f"{peclet:.3g}; above 1 the solution may oscillate. Refine the mesh, or state "
                    "the flow as b and set run.supg = true, which does not act on f."
                )


def _wiggles(case: Case, unknown: str, found: Findings) -> bool:
    """Say whether an unknown comes to vary notably from node to node."""
    near = case.mesh.space.neighbours
    inside = np.ones(near.shape[0], bool)  # at a wall, a plain slope differs from its mean too
    inside[case.mesh.space.facet_dofs(case.mesh.space.domain.exterior_facets)] = False
    return any(
        abs(u - near @ u / near.sum(axis=1))[inside].max(initial=0) > _WIGGLE * np.ptp(u) > 0
        for u in (each.state[unknown] for each in found.snapshots)
    )


@np.errstate(all="ignore")
def _peclet(case: Case, drift: Integrand, slopes: list[Input], at: Snapshot) -> float:
    mesh, sites = case.mesh, drift.some_sites
    sizes = mesh.surveys[drift.unknown].size[sites.cells]
    step = 1e-6 * (abs(at.state[drift.unknown]).max() or 1) / sizes
    velocity = np.zeros((len(sizes), 3))
    for slope in slopes:
        low, high = (mesh.value(drift, at.t, at.state, shift={slope: x}) for x in (-step, step))
        velocity[:, slope.component[0]] = np.nan_to_num((low - high) / (2 * step))
    speed = np.linalg.norm(velocity, axis=1)
    a = mesh.diffusivity(drift.unknown, sites, np.nan_to_num(velocity / speed[:, None]))
    return float(np.max(speed * sizes / (2 * a), where=(speed > 0) & (a >= 0), initial=0))
