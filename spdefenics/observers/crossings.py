"""What an observable reaches between two steps, by Broadie, Glasserman and Kou's correction.

A value counts with the whole overshoot only a step later. At a path's two ends a strong drift
leaves less of it, so in the step just taken it is at most the mean rise of a Brownian bridge.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spdefenics.blocks.block import Array
from spdefenics.model.bounds import Range
from spdefenics.observers.volatility import Spread

type Marks = NDArray[np.bool_]

OVERSHOOT = 0.5826  # −ζ(½)/√(2π): how far a Brownian maximum lies above that of its unit steps


class Motion(NamedTuple):
    """How the noise moves an observable within a step, and the range that it cannot leave."""

    spread: Spread
    range: Range


def peaks(motion: Motion, sign: int, state: Array) -> Callable[[Array, float, Any], Array]:
    """Bind what takes a number's values after each step, and returns how far up (sign 1) or down
    they have been. `state` is [3, sample].

    That matters only beyond some marks. So the spread is found only for the samples that are nearer
    to theirs than the last spread found, or than any change since.
    """
    before, pending, reach = state
    edge = sign * motion.range[sign > 0]

    def reached(values: Array, t: float, marks: Any) -> Array:
        now = sign * values
        if t == 0:
            before[:], pending[:], reach[:] = now, now, np.inf
            return values
        change, ends = abs(now - before), np.maximum(now, before)
        np.maximum(reach, change, out=reach)
        peak = np.maximum(now, pending)
        before[:] = pending[:] = now
        if len(near := np.flatnonzero(sign * marks - ends < reach)):
            reach[near] = spread = motion.spread(near)
            rise = np.minimum(ends[near] + _rise(spread, change[near]), edge)
            peak[near] = np.maximum(peak[near], rise)
            pending[near] = np.minimum(now[near] + OVERSHOOT * spread, edge)
        return sign * peak

    return reached


def passings(
    motion: Motion, sign: int, level: float, before: Array, close: Marks
) -> Callable[[Array, bool, Marks], None]:
    """Bind the same for a field. It marks in `ever[node, sample]` where a level has been passed,
    and is told whether the step is the first. `before` and `close` are states of that shape."""
    is_beyond, lanes = np.greater if sign > 0 else np.less, np.arange(close.shape[1])

    def mark(now: Array, is_first: bool, ever: Marks) -> None:
        ever |= close
        spread = motion.spread(lanes)
        bar = level - sign * OVERSHOOT * spread
        is_beyond(now, bar, out=close)
        near = close | is_beyond(before, bar) if is_first else close
        where = np.divmod(np.flatnonzero(near > ever), len(lanes))
        new, old = sign * now[where], sign * before[where]
        rise = _rise(np.broadcast_to(spread, now.shape)[where], abs(new - old))
        ever[where] = np.maximum(new, old) + rise > sign * level
        before[:] = now

    return mark


def _rise(spread: Array, change: Array) -> Array:
    return np.asarray(spread * np.fmin(spread / (2 * change), OVERSHOOT))
