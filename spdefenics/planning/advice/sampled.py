"""Rough data that a run samples, and so may get far wrong.

A plain run samples all its data. Any run samples a Function, and an a for which no mean is right.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.fem.means import Means, Where
from spdefenics.fem.moments import boxes_of
from spdefenics.fem.quadrature import WEIGHTS, Boxes, Quadrature
from spdefenics.fem.separation import Separator
from spdefenics.fem.step_means import spans
from spdefenics.model.expressions.formula import Formula
from spdefenics.planning.advice.case import Case, RunWarning

_FAR = 0.25  # the error that earns a warning
_TWO_POINTS = 0.5 - 12**-0.5, 0.5 + 12**-0.5
_MOST_STEPS = 2**16


def about_data(case: Case) -> Iterator[RunWarning]:
    """Collective. Warn of data whose total, or for a whose resistance, is far off."""
    problem, space, grid = case.problem, case.mesh.space, case.resolution.grid
    means = Means(problem, grid, set(), has_slopes=False)
    products = Separator(lambda datum, _: datum).products
    stated = [(term.factor, term.place, term.label) for term in problem.terms]
    stated += [(r.u0, r.part, None) for line in problem.equations.values() for r in line.regions]
    for factor, place, label in stated:
        if not (factor and (case.settings.plain or label == "a") and factor.reads):
            continue
        over = space.ds if place.kind == "boundary" else space.dx
        where = Where(space, over(place.indices(space.domain)))
        for sort, datum in (pair for p in products(factor.expression) for pair in p.data.items()):
            formula, resists = means.formula(datum), label == "a" and sort == "x"
            has_mean = space.domain.dim == 1 or len(formula.inputs) == 1
            if sort == "mixed" or not (case.settings.plain or (resists and not has_mean)):
                continue
            if not means.is_rough(datum, where) or means.has_pole(datum, where):
                continue
            if sort == "t":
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
                yield _warning(factor.key, sort, is_mended=has_mean or not resists)
    yield from _about_functions(case)


def _warning(key: str, sort: str, is_mended: bool) -> RunWarning:
    remedy = "Leave out run.scheme, and it is integrated." if is_mended else "Refine the mesh."
    return RunWarning(
        f"{key}: it jumps, peaks or oscillates within a {'step' if sort == 't' else 'cell'}, and "
        f"the few points at which this run samples it are far off. {remedy}",
        "steps" if sort == "t" else "mesh",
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


def _about_functions(case: Case) -> Iterator[RunWarning]:
    mesh = case.mesh
    for forms in mesh.forms.values():  # binding them finds their Functions
        for data in filter(lambda data: data.reads.data, forms.equation.coefficients):
            mesh.symbols(data)
    sizes = [_typical_size(function.function_space.mesh) for function in mesh.symbols.data]
    if sizes and min(sizes) < _typical_size(mesh.space.mesh) / mesh.space.degree / 2:
        yield RunWarning(
            "A Function lives on a much finer mesh than the run. It is read at the nodes, not "
            "averaged, so its detail is lost or magnified. Refine, or project it on domain.mesh.",
            "mesh",
        )


def _typical_size(mesh: Any) -> float:
    dim = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    return float(np.median(mesh.h(dim, cells)))
