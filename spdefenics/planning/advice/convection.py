"""Convection that is too strong for the mesh, whether it is stated as b, in f or under a div."""

import itertools
from collections.abc import Iterator
from typing import Any

import dolfinx
import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.model.expressions.formula import Input
from spdefenics.planning.advice.case import Case, Integrand, RunWarning
from spdefenics.stepping.scheme import traits_of
from spdefenics.stepping.trial import Findings

_WIGGLE = 0.05  # of the range of values


def about_convection(case: Case) -> Iterator[RunWarning]:
    """Warn of a b that the mesh, or an explicit step, cannot carry."""
    for survey in case.mesh.surveys.values():
        if not case.settings.supg and (peclet := float(survey.peclet.max())) > 1:
            yield coarse_for_flow(case, peclet)
        is_explicit = traits_of(case.resolution.scheme).explicit_transport
        if is_explicit and case.k > (limit := survey.explicit_step_limit):
            yield RunWarning(
                f"imex-euler is known to be stable for steps up to {limit:.3g}, and this step is "
                f'{case.k:.3g}. Take more steps, or use scheme = "euler".'
            )
    for name in case.problem.unknowns:
        if (terms := _convecting(case, name, "stiffness", "transport")) and (
            1 < (peclet := _peclet(case, terms, 0.0, None)) < np.inf
        ):
            yield _too_strong(case, terms[0], peclet)


def about_convection_in_f(case: Case, findings: Findings) -> Iterator[RunWarning]:
    """Warn of a drift that acts as too strong a b somewhere along the trial's paths."""
    for name in case.problem.unknowns:
        if (terms := _convecting(case, name, "drift")) and findings.snapshots:
            peclet = max(_peclet(case, terms, at.t, at.state) for at in findings.snapshots)
            # With no diffusion, as in dispersive waves or ideal flow, only the paths can tell.
            if peclet > 1 and (np.isfinite(peclet) or _wiggles(case, name, findings)):
                yield _too_strong(case, terms[0], peclet)


def coarse_for_flow(case: Case, peclet: float) -> RunWarning:
    """Return the warning about a b with this cell Péclet number."""
    upwind = "" if case.has_bounds else ", or set run.supg = true"
    return RunWarning(
        f"The cell Péclet number |b|h/2a reaches {peclet:.3g}; above 1 the solution may "
        f"oscillate. Refine the mesh{upwind}."
    )


def _too_strong(case: Case, term: Integrand, peclet: float) -> RunWarning:
    upwind = ", or state the flow as b and set run.supg = true, which acts on b alone"
    return RunWarning(
        f"{term.key}: it convects {term.unknown}, with a cell Péclet number of up to "
        f"{peclet:.3g}; above 1 the solution may oscillate. Refine the mesh"
        f"{'' if case.has_bounds else upwind}."
    )


def _convecting(case: Case, unknown: str, *roles: str) -> list[Integrand]:
    """Return the terms, besides b's, that hold an unknown's gradient or it under a divergence."""
    s = case.mesh.symbols
    v = s.tests[unknown]

    def convects(inputs: frozenset[Input]) -> bool:
        slopes = {read.source for read in inputs if read.is_gradient}
        values = {Input(s.u[unknown]), Input(s.w[unknown])}
        if s.w[unknown] in slopes:  # diffusion or b, whatever else their coefficients read
            return v in slopes and Input(s.w[unknown]) in inputs
        return s.u[unknown] in slopes or (v in slopes and not values.isdisjoint(inputs))

    terms = case.mesh.in_cells(*roles, unknown=unknown)
    return [term for term in terms if convects(term.formula.inputs)]


def _wiggles(case: Case, unknown: str, findings: Findings) -> bool:
    """Say whether an unknown comes to vary notably from node to node."""
    space = case.mesh.space
    near, inside = space.neighbours, np.ones(space.dofs, bool)
    # At a wall or a cut between ranks, even a linear u differs from its neighbours' mean.
    walls = dolfinx.mesh.exterior_facet_indices(space.mesh.topology)
    inside[dolfinx.fem.locate_dofs_topological(space.V, space.domain.dim - 1, walls)] = False
    return any(
        abs(u - near @ u / near.sum(axis=1))[inside].max(initial=0) > _WIGGLE * np.ptp(u) > 0
        for u in (snapshot.state[unknown] for snapshot in findings.snapshots)
    )


@np.errstate(all="ignore")
def _peclet(case: Case, terms: list[Integrand], t: float, state: dict[str, Array] | None) -> float:
    mesh, name, s = case.mesh, terms[0].unknown, case.mesh.symbols
    sites = mesh.some_cells
    sizes = mesh.surveys[name].size[sites.cells]
    u, step = (s.w[name], 1.0) if state is None else (s.u[name], 1e-6 * abs(state[name]).max())

    def slope(term: Integrand, test: Input, by: Input, step: Any) -> Array:
        low, high = (
            mesh.value(term, t, state, shift={by: x}, given={test: 1.0}, sites=sites)
            for x in (-step, step)
        )
        return np.nan_to_num((high - low) / (2 * step))

    # Integration by parts turns the sign of a flow that stands under a divergence.
    velocity, v = np.zeros((len(sizes), 3)), s.tests[name]
    for term, axis in itertools.product(terms, range(mesh.space.domain.ambient_dim)):
        velocity[:, axis] += slope(term, Input(v, (axis,), True), Input(u), step or 1e-6)
        velocity[:, axis] -= slope(term, Input(v), Input(u, (axis,), True), (step or 1e-6) / sizes)
    return mesh.peclet(name, velocity, t, state)
