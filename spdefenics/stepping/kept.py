"""Which bounds a run keeps: the stated ones, and those of the equation that steps would cross."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from spdefenics.fem import intervals
from spdefenics.fem.terms.ito import can_expand
from spdefenics.model.bounds import UNBOUNDED, Range
from spdefenics.model.expressions.formula import Input, Translator
from spdefenics.model.natural_bounds import NaturalBound, natural_bounds, roots_in
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings
from spdefenics.runtime.errors import InputError
from spdefenics.stepping.resolution import Resolution
from spdefenics.stepping.scheme import traits_of

_CROSSES = 0.2  # the `_spread` from which a normal increment may pass the bound


class Kept(NamedTuple):
    """How one unknown with dt is kept within its range.

    Attributes:
        is_matched: Whether the increments of its noises are fitted to the range.
        is_certain: Whether every sample surely has these bounds, so that a solver may insist.
        is_doubted: Whether a step that strays far is taken again.
    """

    range: Range
    is_matched: bool
    is_certain: bool
    is_doubted: bool


def kept_bounds(problem: Problem, settings: Settings, resolution: Resolution) -> dict[str, Kept]:
    """Return the bounds that a level's steps keep, by unknown."""
    kept = {
        name: Kept(bounds, bool(problem.equations[name].noise_names), True, not settings.plain)
        for name, bounds in problem.bounds.items()
        if problem.equations[name].evolves
    }
    space, can_be_wrapped = resolution.space, traits_of(resolution.scheme).can_be_bounded
    if settings.plain or not (can_be_wrapped and space.lumped) or space.layout.is_shared:
        return kept
    for name, bound in natural_bounds(problem).items():
        may_cross = (spread := _spread(problem, bound, resolution)) > _CROSSES
        is_matched = may_cross and spread > _most_spread(problem, settings, resolution)
        is_doubted = name in kept or bound.is_singular or bound.has_steep_noise
        if may_cross or bound.is_singular:
            is_certain = bound.is_certain or bound.range == problem.bounds.get(name)
            kept[name] = Kept(bound.range, is_matched, is_certain, is_doubted)
        elif name in kept and not bound.has_steep_noise:
            kept[name] = kept[name]._replace(is_matched=False)
    return kept


def has_bare_root(problem: Problem, kept: Mapping[str, Kept]) -> bool:
    """Say whether a noise has a root that may vanish away from the bounds that it is matched to.

    The noise's terms of second order would be infinite there.
    """
    inside = {}
    for name, unknown in kept.items():
        if unknown.is_matched:
            lower, upper = (min(max(edge, -1e300), 1e300) for edge in unknown.range)
            ends = lower + 1e-9 * abs(lower) + 1e-60, upper - 1e-9 * abs(upper) - 1e-60
            inside[Input(problem.placeholders.u[name])] = ends
    roots = roots_in(*(term.value for term in problem.terms if term.role == "noise"))
    arguments = (Translator()(root.ufl_operands[0]) for root in roots)
    return not all(
        intervals.bounds(x, lambda i: inside.get(i, UNBOUNDED))[0] > 0 for x in arguments
    )


def _spread(problem: Problem, bound: NaturalBound, resolution: Resolution) -> float:
    """Return a step's standard deviation, as a share of the distance to the bound.

    It is 0 if a noise's variance at the nodes is out of reach.
    """
    total = 0.0
    for name, slope in bound.slopes.items():
        field = resolution.fields[name]
        try:
            if slope == math.inf or (slope and field.variance is not None):
                total += slope**2 * variance if (variance := field.nodal_variance.max()) else 0
        except InputError:
            return 0.0
    return math.sqrt(total * resolution.grid.longest)


def _most_spread(problem: Problem, settings: Settings, resolution: Resolution) -> float:
    """Return the spread up to which the step keeps the sign by itself.

    Milstein's term holds an increment back, but fades as the step outlasts the noise's modes.
    """
    has_variances = all(resolution.fields[name].variance is not None for name in problem.drivers)
    if settings.taming or not (can_expand(problem) and has_variances) or has_bare_root(problem, {}):
        return _CROSSES
    z = resolution.grid.longest * resolution.rates.of_noise
    return float(np.interp(z, [0.7, 2], [0.8, _CROSSES]))
