"""Walls with flux = 0 that are open where they look sealed, or sealed where they look open."""

import itertools
from collections.abc import Iterator

import numpy as np

from spdefenics.fem.sites import Sites
from spdefenics.fem.terms.openings import discharges
from spdefenics.model.equation import Equation
from spdefenics.model.expressions.formula import Input
from spdefenics.model.placeholders import is_zero
from spdefenics.model.problem import Problem
from spdefenics.model.transport import carriers
from spdefenics.planning.advice.case import Case

_NOTABLE_SPEED = 0.03  # of the largest
_TIMES = 12


def about_walls(case: Case) -> Iterator[str]:
    """Warn of flux = 0 where b crosses, if nothing else lets the unknown in."""
    mesh = case.mesh
    for name, equation in case.problem.equations.items():
        conditions = equation.conditions
        yield from _about_dams(case.problem, equation)
        if any(wall.dirichlet or wall.inflow for wall in conditions) or equation.letters("flux"):
            continue
        # Beside a robin wall, a plain one through which the flow leaves is an ordinary outlet.
        has_outlets = any(wall.is_total for wall in conditions) or equation.letters("robin")
        for condition in conditions:
            facets = condition.facets(mesh.space.domain)
            is_inner = condition.part.name in mesh.space.domain.interface_names
            is_robin = equation.letter("robin", condition.part)
            if condition.is_total or is_inner or is_robin or not len(facets):
                continue
            outward = _outward_speeds(case, name, Sites(mesh.space, mesh.space.ds(facets)))
            leaks = outward.max() > _NOTABLE_SPEED and not has_outlets
            if leaks or outward.min() < -_NOTABLE_SPEED:
                yield (
                    f"boundary.{condition.part.name or 'default'}: b crosses this wall, and "
                    f"flux = 0 stops only diffusion, so the flow carries {name} through it and the "
                    "total is not kept. To close the wall, write total_flux = 0 in its place."
                )


def _about_dams(problem: Problem, equation: Equation) -> Iterator[str]:
    """Warn of flux = 0 across a stream under a divergence, which an inlet keeps feeding."""
    inlets = [wall for wall in equation.conditions if wall.dirichlet and not wall.dirichlet.is_zero]
    sealed = [
        wall
        for wall in equation.conditions
        if not (wall.dirichlet or wall.inflow or wall.is_total)
        and all(data.is_zero for data in wall.data.values())
    ]
    if not (inlets and sealed and equation.evolves and equation.name in problem.carried):
        return
    if all(is_zero(flow.inside) for flow in carriers(equation.terms, problem.placeholders)):
        return
    entering = discharges(problem, equation, inlets)[1]
    for wall in sealed if entering else ():
        if discharges(problem, equation, [wall])[0] > entering / 2:
            yield (
                f"boundary.{wall.part.name or 'default'}: flux = 0 stops the flow under div too, "
                f"so {equation.name} piles up here. For an outlet write the flow as "
                f"dot(velocity, grad({equation.name})); for a closed wall, write total_flux = 0."
            )


def _outward_speeds(case: Case, unknown: str, walls: Sites) -> np.ndarray:
    """Return b·n over the largest |b|, where it has one sign at all of a facet's vertices.

    A flow along a curved wall crosses each flat facet both ways, and so gives 0.
    """
    mesh, s = case.mesh, case.mesh.symbols
    slopes = {
        Input(s.w[unknown], (axis,), is_gradient=True): along
        for axis, along in enumerate(walls.normals.T)
    }
    flows = [
        term
        for term in mesh.of_role("transport")
        if term.unknown == unknown and not term.formula.inputs.isdisjoint(slopes)
    ]
    times = max((mesh.times(term, _TIMES) for term in flows), key=len, default=[0.0])
    tested = {Input(s.tests[unknown]): 1.0}
    outward = np.zeros((len(times), *walls.vertices.shape[:2]))
    for term, (index, t) in itertools.product(flows, enumerate(times)):
        for vertex, points in enumerate(walls.vertices.transpose(1, 2, 0)):
            at = {Input("x", (axis,)): x for axis, x in enumerate(points)}
            speeds = mesh.value(term, t, given=tested | slopes | at, sites=walls)
            outward[index, :, vertex] += np.nan_to_num(speeds)
    outward /= max(mesh.surveys[unknown].speed.max(), abs(outward).max()) or np.inf
    return np.maximum(outward.min(axis=2), 0) + np.minimum(outward.max(axis=2), 0)
