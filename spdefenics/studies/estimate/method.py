"""How an estimate is made: its scheme, lumping, ratio of steps and extrapolation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings
from spdefenics.observers.observable import Observable
from spdefenics.planning import orders
from spdefenics.results.record import Record
from spdefenics.schemes.registry import SCHEMES
from spdefenics.studies.setup import Setup

# Levels keep the step's error in step with the mesh's if it falls at least this share as fast.
_NEARLY = 0.75


@dataclass(frozen=True)
class Method:
    """With `auto`, the search may also extrapolate, and leave coarse levels out of the sum."""

    scheme: Any
    lumped: bool | None
    auto: bool
    caution: int = 1  # multiplies the coarsest level's steps


class Decay(NamedTuple):
    """A bias falls by 2^order a level, and what extrapolation leaves of it falls by 2^rest."""

    order: float
    rest: float | None = None
    is_known: bool = False  # whether theory gives the order, however the first levels fall


def candidates(problem: Problem, settings: Settings, stored: Record | None) -> list[Method]:
    """Return the methods to try in turn. A `stored` run of the problem keeps its own."""
    if not (isinstance(settings.scheme, str) and settings.scheme.strip().lower() == "auto"):
        return [Method(settings.scheme, settings.lumped, auto=False)]
    if stored:
        used, auto = stored["settings"], stored["options"]["auto"]
        if used["scheme"] in SCHEMES and settings.lumped in (None, bool(used["lumped"])):
            return [Method(used["scheme"], used["lumped"], auto)]

    lumped = _pays_to_lump(problem, settings) if settings.lumped is None else settings.lumped
    if problem.bounds or problem.is_steady:
        return [Method("euler", settings.lumped, auto=True)]
    if orders.needs_midpoint(problem):
        return [Method("midpoint", lumped, auto=True)]
    # If a path blows up, shorter steps may help. If it leaves where f is defined, damping may.
    best = Method("crank-nicolson", lumped, auto=True)
    return [best, replace(best, caution=4), Method("euler", settings.lumped, auto=True)]


def _pays_to_lump(problem: Problem, settings: Settings) -> bool:
    """Nodal quadrature is cheaper and no less accurate, unless it meets a jump."""
    return settings.degree == 1 and not settings.supg and not problem.switches.x


def step_ratio(setup: Setup, quantity: Observable, beta: float) -> int:
    """Return by how much each level multiplies the steps, while it halves the mesh."""
    if setup.problem.is_steady:
        return 1
    space, time = orders.weak_orders(quantity, setup.problem, setup.settings, setup.scheme, beta)
    return 2 if time >= _NEARLY * space else 4


def decays(
    setup: Setup,
    method: Method,
    observables: Mapping[str, Observable],
    beta: float,
    ratio: int,
    *,
    is_regular: bool,
) -> list[Decay]:
    """Return how each observable's bias falls from level to level."""
    problem, found = setup.problem, []
    # With rough noise, Euler's error changes sign on its way to 0. A jump's falls erratically.
    is_orderly = not (problem.bounds or problem.switches)
    is_orderly &= method.scheme == "crank-nicolson" or beta >= 2 or problem.is_steady
    for each in observables.values():
        space, time = orders.weak_orders(each, problem, setup.settings, setup.scheme, beta)
        time = math.inf if problem.is_steady else time * math.log2(ratio)
        if method.auto and is_orderly and each.expands and time >= _NEARLY * space:
            found.append(Decay(space, time if time < space else space + 1, is_regular))
        else:
            found.append(Decay(min(space, time)))
    return found
