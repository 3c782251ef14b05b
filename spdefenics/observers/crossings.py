"""What an observable reaches between two steps, by Broadie, Glasserman and Kou's correction."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.model.bounds import Range
from spdefenics.observers.volatility import Spread

OVERSHOOT = 0.5826  # −ζ(½)/√(2π): how far a Brownian maximum lies above that of its unit steps


class Motion(NamedTuple):
    """How the noise moves an observable within a step, and the range that it cannot leave."""

    spread: Spread
    range: Range


def peaks(motion: Motion, sign: int, state: Array) -> Callable[[Array, float], Array]:
    """Bind what takes the values after each step, and returns how far up (sign 1) or down they
    have been. The running extremum of that has a bias of order k. `state` is [2, *shape].

    A value counts with the whole overshoot only a step later. At the path's two ends a strong
    drift leaves less: the step's Brownian bridge rises by σ²k/(2|change|) on average.
    """
    before, pending = state
    further, nearer = (np.maximum, np.minimum) if sign > 0 else (np.minimum, np.maximum)
    edge = motion.range.upper if sign > 0 else motion.range.lower

    def reached(now: Array, t: float) -> Array:
        if t == 0:
            state[:] = now
            return now
        spread = motion.spread()
        peak = np.subtract(now, before)
        np.divide(spread / 2, np.abs(peak, out=peak), out=peak)
        np.fmin(peak, OVERSHOOT, out=peak)
        peak *= sign * spread
        peak += further(now, before, out=before)
        further(peak, pending, out=peak)
        np.add(now, sign * OVERSHOOT * spread, out=pending)
        before[:] = now
        return peak if np.isinf(edge) else further(nearer(peak, edge, out=peak), now, out=peak)

    return reached
