"""Quantities that have no finite value, since a noise or a point source makes u too rough."""

from typing import Any

import numpy as np

from spdefenics.model.expressions.formula import ARBITRARY, Formula, Input, Translator
from spdefenics.model.problem import Problem
from spdefenics.observers.observable import Observable
from spdefenics.observers.spatial import Extremum, SpatialIntegral
from spdefenics.observers.time_average import MeanOverTime
from spdefenics.planning.plan import noises, smoothing


def why_infinite(problem: Problem, observable: Observable) -> str | None:
    """Say why an observable's mean grows without bound as the mesh is refined, if that is known."""
    if isinstance(observable, MeanOverTime):
        return why_infinite(problem, observable.watched)
    if not isinstance(observable, SpatialIntegral | Extremum):
        return None
    of = observable.integrand if isinstance(observable, SpatialIntegral) else observable.of
    formula = Translator()(of.expression)
    for name in of.reads.unknowns:
        u = problem.placeholders.u[name]
        for cause, regularity, is_gaussian in _roughness(problem, name):
            for is_gradient in (False, True) if regularity <= 0 else (True,):
                if isinstance(observable, SpatialIntegral):
                    is_infinite = _power(formula, u, is_gradient) > (0.1 if is_gaussian else 1.9)
                else:
                    is_infinite = is_gaussian and _peaks(formula, u, is_gradient, observable.sign)
                if is_infinite:
                    part = f"the gradient of {name}" if is_gradient else name
                    return f"it is infinite, since {cause} leaves {part} no finite square"
    return None


def has_point_sources(problem: Problem) -> bool:
    """Say whether u is infinite at some points. Only the levels show if a quantity reads them."""
    has_jumps = not all(driver.noise.gaussian for driver in problem.drivers.values())
    return problem.domain.dim > 1 and (has_jumps or any(t.reads.points for t in problem.terms))


def _roughness(problem: Problem, unknown: str) -> list[tuple[str, float, bool]]:
    """Return what leaves an unknown one derivative at most: its key, that number, and whether it
    is Gaussian. Only in a line of its own that diffuses is the number known."""
    equation, dim, found = problem.equations[unknown], problem.domain.dim, []
    if not equation.is_plain:
        return []
    for name, noise in noises(problem).items():
        is_driven = any(label.partition("[")[0] == name for label in equation.noise_names)
        if is_driven and not isinstance(noise.modes, int):
            gain = smoothing(problem, name)
            regularity = noise.regularity(dim, gain) if noise.gaussian else gain - dim / 2
            if regularity is not None and regularity <= 1:
                found.append((noise.key, regularity, noise.gaussian))
    if dim > 1 and any(t.role == "drift" and t.reads.points for t in equation.terms):
        found.append(("a point source", 2 - dim / 2, False))
    return found


def _at(formula: Formula, u: Any, is_gradient: bool, value: float) -> float:
    def value_of(read: Input) -> float:
        return value if read.source is u and read.is_gradient == is_gradient else ARBITRARY

    return float(formula(value_of))


@np.errstate(all="ignore")
def _power(formula: Formula, u: Any, is_gradient: bool) -> float:
    """Return the power with which a formula's even part grows in u or its gradient."""
    centre = _at(formula, u, is_gradient, 0.0)
    near, far = (
        np.array([_at(formula, u, is_gradient, x) for x in (-size, size)]) for size in (1e20, 1e30)
    )
    if not abs(far.mean() - centre) > 1e-9 * abs(far).max():
        return 0.0
    return float(np.log10(abs(far.mean() / near.mean())) / 10)


def _peaks(formula: Formula, u: Any, is_gradient: bool, sign: int) -> bool:
    """Say whether a formula is unbounded above (sign 1) or below, in u or its gradient."""
    near, far = (
        max(sign * _at(formula, u, is_gradient, x) for x in (-size, size)) for size in (1e20, 1e30)
    )
    return far > 2 * abs(near)
