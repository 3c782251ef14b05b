"""Which of the convergence theorem's assumptions a problem breaks."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from spdefenics.fem.moments import Cells
from spdefenics.fem.sites import TIME, Sites
from spdefenics.model.expressions.formula import ARBITRARY, Formula, Input
from spdefenics.model.inputs.random import INITIAL
from spdefenics.model.noises.spectral import SpectralNoise
from spdefenics.planning.advice.case import Case, Integrand
from spdefenics.planning.cost import Varying

_SHARP_TURN = math.radians(35)  # a mesh of a smooth hole turns by less from facet to facet


def outside_theorem(case: Case) -> list[str]:
    """Return the reasons, if any, why the theorem does not cover a case."""
    settings = case.settings
    broken = {
        "the elements are not linear": settings.degree > 1,
        "the scheme is not Euler's": settings.scheme not in ("euler", "imex-euler"),
        "the drift is tamed": settings.taming,
        "the test functions are upwinded": bool(case.resolution.tau),
        "the mass is lumped": case.mesh.space.lumped,
    }
    return [reason for reason, holds in broken.items() if holds] + irregularities(case)


def irregularities(case: Case) -> list[str]:
    """Return the reasons that lie in the problem. With none, its solution has the regularity β*."""
    problem, domain = case.problem, case.mesh.space.domain
    equations = problem.equations.values()
    data = [condition.dirichlet for equation in equations for condition in equation.conditions]
    noises = [driver.noise for driver in problem.drivers.values()]
    broken = {
        "there are several unknowns": len(problem.unknowns) > 1,
        "pde has terms that no letter states": not all(equation.is_plain for equation in equations),
        "the calculus is Stratonovich's": problem.calculus != "ito",
        "the operator varies with t, u or the sample": Varying.of(problem).terms > 0,
        "the solution has bounds": bool(problem.bounds),
        "the noise is not spectral": not all(isinstance(noise, SpectralNoise) for noise in noises),
        "the domain is periodic": len(domain.periods) > 0,
        "the domain is a curve or a surface": domain.ambient_dim > domain.dim,
        "u is not held at 0 on the whole boundary": not all(
            e is not None and e.is_zero for e in data
        ),
        "the domain has a re-entrant corner": _is_reentrant(case),
    }
    reasons = [reason for reason, holds in broken.items() if holds]
    return list(dict.fromkeys([*reasons, *_about_terms(case), *_about_start(case)]))


def _about_terms(case: Case) -> Iterator[str]:
    mesh = case.mesh
    for term in mesh.of_role("drift", "noise"):
        if any(i.is_gradient and i.source in mesh.symbols.u.values() for i in term.formula.inputs):
            yield f"{term.key} uses a gradient"
        for name in mesh.unknowns_in(term.formula):
            if not _is_lipschitz(case, term, name):
                yield f"{term.key} is not Lipschitz in {name}"
    for term in mesh.in_cells("stiffness"):
        others = mesh.in_cells("stiffness", unknown=term.unknown)
        jumps = (_has_jump(part, term.sites) for part in term.formula.largest_parts(_is_plain))
        if any(other.formula is not term.formula for other in others) or any(jumps):
            yield "a jumps"


def _about_start(case: Case) -> Iterator[str]:
    """A u0 that jumps, if only to the 0 of the boundary, has a regularity of just under 1/2."""
    fields, mesh = case.resolution.fields, case.mesh
    driving = [field.report.regularity for field in fields.values() if not field.drawn_once]
    beta = min([2.0, *(regularity for regularity in driving if regularity is not None)])
    initial = fields[INITIAL].report.regularity if INITIAL in fields else None
    if initial is not None and initial < beta - 1:
        yield f"u0 is too rough for the rate {beta:g}"
    walls = Sites(mesh.space, mesh.space.ds(mesh.space.domain.exterior_facets))
    for forms in mesh.forms.values() if beta > 1.5 else ():
        for region, cells in forms.regions():
            u0 = mesh.translate(mesh.symbols(region.u0))
            inside = Sites(mesh.space, mesh.space.dx(cells))
            if u0.inputs and not _is_plain(u0):
                continue
            # A facet of a curved wall lies inside it, but has a vertex on it.
            corners = walls.vertices[np.isin(walls.cells, cells)]
            at_walls = abs(_values_at(u0, corners)).min(axis=1).max(initial=0)
            size = abs(_values_at(u0, inside.vertices)).max()
            if at_walls > 0.1 * size or _has_jump(u0, inside):
                yield f"u0 jumps, inside or at the boundary, too roughly for the rate {beta:g}"


def _is_plain(formula: Formula) -> bool:
    return bool(formula.sources) and formula.sources <= {"x", "t"}


def _values_at(formula: Formula, points: np.ndarray) -> np.ndarray:
    values = formula(lambda read: points[..., TIME if read.source == "t" else read.component[0]])
    return np.broadcast_to(values, points.shape[:-1])


def _has_jump(formula: Formula, sites: Sites) -> bool:
    """Say whether its range stays wide in ever smaller boxes, at t = 0."""
    if "x" not in formula.sources:
        return False
    boxes = Cells(sites.space, sites.measure).boxes(formula, {"t": np.zeros(1)})
    first = np.ptp(np.nan_to_num(boxes.values(formula, (0.2, 0.8))[0]))
    for halving in range(24 * boxes.sides):
        low, high, _ = boxes.survey(formula, edge=1)
        if not (high - low).max() > 0.02 * first:
            return False
        boxes = boxes[np.argsort(low - high)[:32]]
        boxes = boxes.halved(np.full(len(boxes), halving % boxes.sides))
    return True


@np.errstate(all="ignore")
def _is_lipschitz(case: Case, term: Integrand, unknown: str) -> bool:
    """Compare the largest slope for moderate u with those for huge u, and at its steepest place."""
    s, centres = case.mesh.symbols, term.sites.thinned(8).vertices.mean(axis=1)
    times = np.linspace(0.1, 0.9, len(centres))[:, None] * case.problem.T

    def slopes(u: np.ndarray) -> np.ndarray:
        def value_of(read: Input) -> np.ndarray | float:
            if isinstance(read.source, str):
                return times if read.source == "t" else centres[:, read.component[0], None]
            return u if read == Input(s.u[unknown]) else ARBITRARY

        values = np.broadcast_to(term.formula(value_of), (len(centres), len(u)))
        rises = abs(np.diff(values)) - 1e-15 * abs(values[:, 1:])  # less their rounding
        return np.maximum(rises, 0).max(axis=0) / np.diff(u)

    grid = np.sinh(np.linspace(-16, 16, 3201)) + 1e-3
    steepness = slopes(grid)
    if not steepness.max() <= 1.2 * steepness[400:-400].max():
        return False
    levels = []
    for _ in range(7):
        steepest = int(np.nan_to_num(steepness, nan=np.inf).argmax())
        grid = np.linspace(grid[max(steepest - 1, 0)], grid[min(steepest + 2, len(steepness))], 31)
        levels.append((steepness := slopes(grid)).max())
    return bool(levels[-1] <= 1.5 * levels[-3])


def _is_reentrant(case: Case) -> bool:
    space = case.mesh.space
    facets = space.domain.exterior_facets
    if space.domain.dim == 1 or not len(facets):
        return False
    walls = Sites(space, space.ds(facets))
    dofs = walls.vertex_dofs
    rows = np.arange(len(dofs)).repeat(dofs.shape[1])
    touching = sparse.csr_array((np.ones(dofs.size), (rows, dofs.ravel())))
    shared = (touching @ touching.T).tocoo()
    one, other = (index[shared.data == space.domain.dim - 1] for index in shared.coords)
    centres, normals = walls.vertices.mean(axis=1), walls.normals
    offset = centres[other] - centres[one]
    inward = np.vecdot(normals[one], offset) > -1e-9 * np.linalg.norm(offset, axis=1)
    return bool(np.any(inward & (np.vecdot(normals[one], normals[other]) < math.cos(_SHARP_TURN))))
