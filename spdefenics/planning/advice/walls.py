"""A flow through the walls of a domain that is otherwise sealed."""

import itertools
from collections.abc import Iterator

import numpy as np

from spdefenics.fem.formula import Input
from spdefenics.fem.sites import Sites
from spdefenics.planning.advice.case import Case, Doubt

_NOTABLE_SPEED = 0.03  # of the largest
_TIMES = 12


def about_walls(case: Case) -> Iterator[Doubt]:
    """Doubt flux = 0 where b crosses, if nothing else lets the unknown in."""
    mesh = case.mesh
    for name, equation in case.problem.equations.items():
        conditions = equation.conditions
        if any(each.dirichlet is not None for each in conditions) or equation.letters("flux"):
            continue
        # Beside a robin wall, a plain one through which the flow leaves is an ordinary outlet.
        has_outlets = any(each.is_total for each in conditions) or equation.letters("robin")
        for condition in conditions:
            facets = condition.facets(mesh.space.domain)
            is_inner = condition.part.name in mesh.space.domain.interface_names
            if (
                condition.is_total
                or is_inner
                or equation.letter("robin", condition.part)
                or not len(facets)
            ):
                continue
            outward = _outward_speeds(case, name, Sites(mesh.space, mesh.space.ds(facets)))
            if outward.min() < -_NOTABLE_SPEED or (
                outward.max() > _NOTABLE_SPEED and not has_outlets
            ):
                yield Doubt(
                    f"boundary.{condition.part.name or 'default'}: b crosses this wall, and "
                    f"flux = 0 stops only diffusion, so the flow carries {name} through it and the "
                    "total is not kept. To close the wall, write total_flux = 0 in its place."
                )


def _outward_speeds(case: Case, unknown: str, walls: Sites) -> np.ndarray:
    """Return b·n over the largest |b|. A flow along a curved wall crosses each flat facet both
    ways, so take what all of a facet's vertices agree on."""
    mesh, s = case.mesh, case.mesh.symbols
    slopes = {
        Input(s.w[unknown], (axis,), is_gradient=True): along
        for axis, along in enumerate(walls.normals.T)
    }
    flows = [
        each
        for each in mesh.of_role("transport")
        if each.unknown == unknown and not each.formula.inputs.isdisjoint(slopes)
    ]
    times = max((mesh.times(each, _TIMES) for each in flows), key=len, default=[0.0])
    outward = np.zeros((len(times), *walls.vertices.shape[:2]))
    for each, (index, t) in itertools.product(flows, enumerate(times)):
        inside = np.isin(walls.cells, each.sites.cells)
        for vertex, points in enumerate(walls.vertices.transpose(1, 2, 0)):
            at = {Input("x", (axis,)): x for axis, x in enumerate(points)}
            speeds = mesh.value(each, t, given={Input(s.v): 1.0} | slopes | at, sites=walls)
            outward[index, :, vertex] += np.where(inside, np.nan_to_num(speeds), 0)
    outward /= max(mesh.surveys[unknown].speed.max(), abs(outward).max()) or np.inf
    return np.maximum(outward.min(axis=2), 0) + np.minimum(outward.max(axis=2), 0)
