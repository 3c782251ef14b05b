"""How fast errors are expected to fall with the mesh and the step: a mean's bias, and a path's."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings
from spdefenics.model.stratonovich import obstacle
from spdefenics.noise.fields import Field
from spdefenics.observers.observable import Observable
from spdefenics.schemes.registry import SCHEMES
from spdefenics.stepping.scheme import Roughness, Scheme, orders_of

_LEAST = 0.25


class WeakOrders(NamedTuple):
    """The bias falls like h^space + k^time."""

    space: float
    time: float


def regularity(problem: Problem, fields: Iterable[tuple[str, Field]]) -> float:
    """Return the least β* of those among some noises that drive the equation, or else infinity."""
    found = (field.report.regularity for name, field in fields if name in problem.drivers)
    return min((each for each in found if each is not None), default=math.inf)


def roughness(problem: Problem, beta: float) -> Roughness:
    """Return what a scheme's orders depend on."""
    noises = (term.reads for term in problem.terms if term.role == "noise")
    multiplicative = any(reads.unknowns or reads.integrals for reads in noises)
    return Roughness(beta, multiplicative, bool(problem.drivers))


def strong_order(problem: Problem, scheme: Scheme, beta: float) -> float:
    """Return the order of a path's error in the step, for a noise of this regularity."""
    return orders_of(scheme, roughness(problem, beta)).strong


def needs_midpoint(problem: Problem) -> bool:
    """Say whether the equation has no Itô form that the other schemes could take."""
    return problem.calculus == "stratonovich" and obstacle(problem.equations) is not None


def smooth_orders(problem: Problem, settings: Settings, scheme: Scheme, beta: float) -> WeakOrders:
    """Return the orders of a smooth functional, such as the integral of u²."""
    # With white noise on a line, the nodes have the right law, and lumping looks at them alone.
    is_nodal = settings.lumped and problem.domain.dim == 1 and beta == 0.5
    time = orders_of(scheme, roughness(problem, beta)).weak
    if settings.taming or problem.switches.varies:
        time = min(time, 1.0)
    return WeakOrders(2.0 if is_nodal else max(min(2 * beta, 2.0), _LEAST), max(time, _LEAST / 2))


def weak_orders(
    observable: Observable, problem: Problem, settings: Settings, scheme: Scheme, beta: float
) -> WeakOrders:
    """Return an observable's orders. No scheme raises those of one that is not smooth."""
    own = observable.weak_order(min(beta, 2.0), settings.degree)
    if own >= min(2 * beta, 2.0) and not observable.jumps:
        return smooth_orders(problem, settings, scheme, beta)
    return WeakOrders(max(own, _LEAST), max(own, _LEAST) / 2)


def better_methods(
    observable: Observable, problem: Problem, settings: Settings, scheme: Scheme, beta: float
) -> dict[str, str]:
    """Return the setting, if any, that would raise the order for the "steps" and for the "mesh"."""
    own, found = weak_orders(observable, problem, settings, scheme, beta), {}
    centred = weak_orders(observable, problem, settings, SCHEMES["crank-nicolson"], beta)
    if centred.time > own.time and not (
        problem.bounds or problem.is_steady or needs_midpoint(problem)
    ):
        found["steps"] = _gain('scheme = "crank-nicolson"', "k", own.time, centred.time)
    lumped = weak_orders(observable, problem, replace(settings, lumped=True), scheme, beta)
    if lumped.space > own.space:
        found["mesh"] = _gain("lumped = true", "h", own.space, lumped.space)
    return found


def _gain(setting: str, size: str, order: float, better: float) -> str:
    return f"With run.{setting} that error falls like {size}^{better:g}, not {size}^{order:g}."
