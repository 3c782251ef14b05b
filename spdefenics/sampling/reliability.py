"""Can a mean's standard error be trusted? Not if the samples are too few for their tail.

The limits come from trials on log-normal, χ², Pareto and Bernoulli laws. They lie where a 95%
interval covers about nine times in ten.
"""

import math
from typing import Literal

import numpy as np
import scipy

from spdefenics.blocks.block import Array

type Flaw = Literal["never seen", "rare event", "heavy tail"]

_FEW_EVENTS = 10
_MANY_EFFECTIVE = 50


def effective_count(second: float, third: float) -> float:
    """Return the samples over the squared skewness, from the sums of the deviations' powers.

    For a rare event that is the number of times that it happened.
    """
    with np.errstate(all="ignore"):
        return float(np.float64(second) * (np.float64(second) / third) ** 2)


def chance_of_the_unseen(count: int) -> float:
    """Return the upper end of Clopper and Pearson's 95% interval, for an event never seen."""
    return float(scipy.special.betaincinv(1, count, 0.975))


def flaw(
    samples: Array, *, count: int | None = None, effective: float | None = None
) -> Flaw | None:
    """Say what, if anything, makes the standard error of the samples' mean too small.

    They may be the first of `count`, whose `effective_count` is `effective`.
    """
    count, spread = count or len(samples), np.ptp(samples) if len(samples) else 0
    if len(samples) < 2 or (effective is not None and effective >= _MANY_EFFECTIVE):
        return None
    if spread == 0:
        if effective is None or math.isnan(effective):
            return "never seen"
        return "rare event" if effective < _FEW_EVENTS else None
    if spread <= 1e-9 * abs(samples).max():  # a conserved quantity, with its rounding
        return None
    deviations = (samples - samples.mean()) / spread
    third = np.sum(deviations**3)
    effective = effective_count(np.sum(deviations**2), third) if effective is None else effective
    if effective >= _MANY_EFFECTIVE:
        return None

    # Distances from the end of the shorter tail, without the samples that lie at that end.
    heights = np.sort(deviations * np.copysign(1, third))
    heights = (heights - heights[0])[heights - heights[0] > 1e-14]
    share = len(heights) / len(samples)
    if share < 0.25 and len(heights) < _FEW_EVENTS:
        rare = count == len(samples) or effective < _FEW_EVENTS
        return "rare event" if rare else None
    if len(heights) > _FEW_EVENTS and heights[-1] < 1.5 * heights[-_FEW_EVENTS]:
        return None  # the largest are many and alike, as in a law with two peaks
    # Samples that miss the largest values have a small variance, but their bulk shows the tail.
    heavy = _has_long_tail(heights, share * count) or _is_wide_log_normal(samples, count)
    return "heavy tail" if heavy or (len(samples) >= 128 and effective < 2) else None


def _has_long_tail(heights: Array, count: float) -> bool:
    """Fit a log-normal law to the upper half, and a power law to the top."""
    if (n := len(heights)) < 7:
        return False
    logs = np.log(heights)
    if _sigma_of_top(logs, 2) > max(1.4 + 0.16 * math.log(count / 256), 1.15 + 3.6 / math.sqrt(n)):
        return True
    top = min(round(2 * math.sqrt(n)), n // 8)
    hill = logs[-top:].mean() - logs[-top - 1]  # Hill's index: above 1/2, no variance exists
    return bool(top > 16 and hill > 0.5 / (1 - 2 / math.sqrt(top)))


def _is_wide_log_normal(samples: Array, count: int) -> bool:
    """Multiplicative noise gives this law, and all of its samples tell σ, not only the largest."""
    if len(samples) < 128 or not (samples.min() > 0 or samples.max() < 0):
        return False
    logs = np.sort(np.log(abs(samples)))
    skew = np.mean((logs - logs.mean()) ** 3) / logs.std() ** 3
    is_wide = skew > -0.6 and logs.std() > 1.25 + 0.18 * math.log(count / 256)
    # An energy, which is a sum of squares, is as wide but has a shorter top.
    return bool(is_wide and _sigma_of_top(logs, 4) > 0.8 * logs.std())


def _sigma_of_top(logs: Array, parts: int) -> float:
    """Return the σ of a log-normal law that fits the last of so many parts of sorted logarithms."""
    n = len(logs)
    scores, first = scipy.special.ndtri((np.arange(n) + 0.5) / n), n * (parts - 1) // parts
    return float(np.polyfit(scores[first:], logs[first:], 1)[0])
