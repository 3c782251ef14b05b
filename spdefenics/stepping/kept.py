"""Which bounds a run keeps: the stated ones, and those of the equation that steps would cross."""

import math
from typing import NamedTuple

from spdefenics.model.bounds import Range
from spdefenics.model.natural_bounds import NaturalBound, natural_bounds
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings
from spdefenics.runtime.errors import InputError
from spdefenics.stepping.resolution import Resolution
from spdefenics.stepping.scheme import traits_of

# A step's standard deviation, as a share of the distance to the bound:
_CROSSES = 0.2  # from which a normal increment may pass the bound
_CROSSES_AT_SECOND_ORDER = 0.8  # from which Milstein's term no longer holds it back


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
        rough, smooth = _spreads(problem, bound, resolution)
        is_matched = rough > _CROSSES or smooth > _CROSSES_AT_SECOND_ORDER
        is_doubted = name in kept or bound.is_singular or bound.has_steep_noise
        if is_matched or smooth > _CROSSES or bound.is_singular:
            is_certain = bound.is_certain or bound.range == problem.bounds.get(name)
            kept[name] = Kept(bound.range, is_matched, is_certain, is_doubted)
        elif name in kept and not bound.has_steep_noise:
            kept[name] = kept[name]._replace(is_matched=False)
    return kept


def _spreads(problem: Problem, bound: NaturalBound, resolution: Resolution) -> tuple[float, float]:
    """Return a step's relative standard deviation from the rough noises and from the smooth ones.

    Both are 0 if a noise's variance at the nodes is out of reach.
    """
    variances = [0.0, 0.0]
    for name, slope in bound.slopes.items():
        field, noise = resolution.fields[name], problem.drivers[name].noise
        try:
            if not (slope and (slope == math.inf or field.variance is not None)):
                continue
            variance = float(field.nodal_variance.max())
        except InputError:
            return 0.0, 0.0
        is_smooth = noise.is_trace_class(problem.domain.dim) or isinstance(noise.modes, int)
        variances[is_smooth] += slope**2 * variance * resolution.grid.longest if variance else 0
    return math.sqrt(variances[0]), math.sqrt(variances[1])
