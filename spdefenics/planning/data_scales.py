"""Data that a mesh or its steps do not resolve: they swing within each, or are sampled and rough.

A plain run samples all its data. Any run samples a Function, and an a for which no mean is right.
"""

import math
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.fem.means import Means, Where
from spdefenics.fem.moments import boxes_of
from spdefenics.fem.quadrature import WEIGHTS, Boxes, Quadrature
from spdefenics.fem.roughness import is_polynomial
from spdefenics.fem.separation import Separator
from spdefenics.fem.step_means import spans
from spdefenics.model.expressions.formula import ARBITRARY, Formula, Input
from spdefenics.model.time_grid import TimeGrid
from spdefenics.planning.advice.case import Case, Shortfall
from spdefenics.planning.dispersion import some_cells

_FAR = 0.25  # the error of a sampled total that is too large
_LEAST_LEFT = 0.2  # of data's size, in their means over cells or steps
_TWO_POINTS = 0.5 - 12**-0.5, 0.5 + 12**-0.5
_MOST_STEPS = 2**16
_BOXES, _POINTS = 64, 256


def in_space(case: Case) -> Iterator[Shortfall]:
    """Collective. Yield the data that the cells do not resolve."""
    yield from _sampled(case, case.resolution.grid, "x")
    yield from _swinging(case, case.resolution.grid, "x")
    yield from _functions(case)


def in_time(case: Case, grid: TimeGrid) -> Iterator[Shortfall]:
    """Collective. Yield the data that some steps do not resolve."""
    yield from _sampled(case, grid, "t")
    yield from _swinging(case, grid, "t")


@np.errstate(all="ignore")
def _swinging(case: Case, grid: TimeGrid, along: str) -> Iterator[Shortfall]:
    """Yield the sources and starts that cancel within each cell or step, and so go unseen."""
    problem, space, random = case.problem, case.mesh.space, np.random.default_rng(0)
    lines = problem.equations.values()
    stated = [term.factor for term in problem.terms if term.role == "drift"]
    stated += [region.u0 for line in lines for region in line.regions]
    stated += [wall.dirichlet for line in lines for wall in line.conditions if along == "t"]
    if not (data := [x for x in stated if x and getattr(x.reads, along) and not x.reads.points]):
        return
    corners = space.vertex_weights(space.nodes).shape[1]
    weights = random.dirichlet(np.ones(corners), _POINTS if along == "x" else 1)
    x = weights @ space.domain.cell_points(space.nodes[:corners], some_cells(space, _BOXES))
    x = np.resize(x, (_BOXES, *x.shape[1:]))
    steps = [max(grid.first_reaching(time), 1) for time in random.uniform(0, grid.T, _BOXES)]
    ends, sizes = np.array([[grid.time(n), grid.size(n)] for n in steps]).T[..., None]
    t = ends - sizes * random.uniform(size=_POINTS if along == "t" else 1)

    def value_of(read: Input) -> Any:
        if read.source == "x":
            return x[..., read.component[0]]
        return t if read.source == "t" else ARBITRARY

    for datum in data:
        formula = Means(problem, grid, set(), has_slopes=False).formula(datum.expression)
        if is_polynomial(formula):
            continue
        values = np.nan_to_num(np.broadcast_to(formula(value_of), (_BOXES, _POINTS)))
        sums = abs(values.mean(axis=1)).sum(), abs(values).mean(axis=1).sum()
        left, size = space.layout.sum(np.array(sums))
        if left < _LEAST_LEFT * size:
            within = "step" if along == "t" else "cell"
            yield Shortfall(math.inf, f"{datum.key} swings to and fro within each {within}")


def _sampled(case: Case, grid: TimeGrid, along: Literal["x", "t"]) -> Iterator[Shortfall]:
    """Yield the data whose total, or for a whose resistance, is far off."""
    problem, space = case.problem, case.mesh.space
    means = Means(problem, grid, set(), has_slopes=False)
    products = Separator(lambda datum, _: datum).products
    stated = [(term.factor, term.place, term.label) for term in problem.terms]
    stated += [(r.u0, r.part, None) for line in problem.equations.values() for r in line.regions]
    for factor, place, label in stated:
        if not (factor and (case.settings.plain or label == "a") and factor.reads):
            continue
        over = space.ds if place.kind == "boundary" else space.dx
        where = Where(space, over(place.indices(space.domain)))
        for datum in (p.data[along] for p in products(factor.expression) if along in p.data):
            formula, resists = means.formula(datum), label == "a" and along == "x"
            has_mean = space.domain.dim == 1 or len(formula.inputs) == 1
            if not (case.settings.plain or (resists and not has_mean)):
                continue
            if not means.is_rough(datum, where) or means.has_pole(datum, where):
                continue
            if along == "t":
                times = spans(grid, 1, _MOST_STEPS)
                boxes = boxes_of(formula, {"t": times})
                boxes = Boxes(boxes.inputs, boxes.nodes, np.diff(times)[:, 0], 0 * boxes.group)
                sampled = _mean(boxes, formula, (1e-6,))
            else:
                boxes = where.cells.boxes(formula, {})
                sampled = _mean(boxes, formula, _TWO_POINTS)
            with np.errstate(all="ignore"):
                true = _true_means(boxes, means.formula(1 / datum) if resists else formula)
                error = (1 / sampled if resists else sampled) - true
                error, size = space.layout.sum(np.array([error, abs(true)]) @ boxes.size)
            if abs(error) > _FAR * size:
                yield Shortfall(
                    math.inf,
                    f"{factor.key} jumps, peaks or oscillates within a "
                    f"{'step' if along == 't' else 'cell'}, and is sampled at a few points",
                    "Leave out run.scheme, and it is integrated." * (has_mean or not resists),
                )


def _mean(boxes: Boxes, formula: Formula, places: tuple[float, ...]) -> Array:
    def of(part: Boxes) -> list[Array]:
        values, density = (x.reshape(-1, len(part)) for x in part.values(formula, places))
        return [np.average(values, axis=0, weights=density)]

    return boxes.joined(of)[0] if len(boxes) else np.zeros(0)


def _true_means(boxes: Boxes, formula: Formula) -> Array:
    weights = np.prod(np.meshgrid(*[WEIGHTS] * boxes.sides), axis=0).reshape(1, -1)
    weights *= np.prod([1 + power for power in boxes.powers])
    quadrature = Quadrature(formula, accuracy=1e-3, across=0.1, most=512, lines=0)
    level, (rest,) = quadrature(boxes, lambda values, _: weights @ values)
    return level + rest


def _functions(case: Case) -> Iterator[Shortfall]:
    mesh = case.mesh
    for forms in mesh.forms.values():  # binding them finds their Functions
        for data in filter(lambda data: data.reads.data, forms.equation.coefficients):
            mesh.symbols(data)
    sizes = [_typical_size(function.function_space.mesh) for function in mesh.symbols.data]
    if sizes:
        yield Shortfall(
            _typical_size(mesh.space.mesh) / mesh.space.degree / 2 / min(sizes),
            "a Function lives on a much finer mesh, and is read at the nodes alone",
            "Refine, or project it on domain.mesh.",
        )


def _typical_size(mesh: Any) -> float:
    dim = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    return float(np.median(mesh.h(dim, cells)))
