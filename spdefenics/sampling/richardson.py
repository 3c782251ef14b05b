"""A level's error, from the same samples on two or three levels that each halve a size."""

import math
from typing import NamedTuple

import numpy as np

from spdefenics.blocks.block import Array

SLOWEST = 1.2  # differences that fall by less than this factor do not settle
_UNCHECKED_ORDER = 1.5  # the most that is assumed without a third level


class Tail(NamedTuple):
    """The finest level's mean less the limit. If the differences do not settle, it is a guess."""

    error: float
    stderr: float
    settles: bool = True


def mean_and_stderr(gaps: Array, least: float) -> tuple[Array, Array]:
    """Reduce gaps[..., sample]. `least` is the standard error of what no sample has shown."""
    count = gaps.shape[-1]
    spread = gaps.var(axis=-1, ddof=1) / count if count > 1 else np.zeros(gaps.shape[:-1])
    return gaps.mean(axis=-1), np.sqrt(spread + least**2)


def tail(values: Array, order: float, highest: float, least: float = 0.0) -> Tail:
    """Extrapolate values[level, sample], the finest first.

    The differences should fall by 2^`order` a level. A third level may show that they fall more
    slowly, or faster up to the order `highest`.
    """
    (last, *earlier), (noise, *earlier_noise) = mean_and_stderr(np.diff(values, axis=0), least)
    if not earlier:
        share = 1 / (2 ** min(order, _UNCHECKED_ORDER) - 1)
        return Tail(last * share, noise * share)
    ratio, size, before = 2**order, abs(last), earlier[0] * math.copysign(1, last)
    if size > 2 * noise:
        slow, fast = (
            (before + sign * earlier_noise[0]) / (size - sign * noise) for sign in (-1, 1)
        )
        if fast < SLOWEST:
            surely = (abs(before) + 3 * earlier_noise[0]) < SLOWEST * (size - 2 * noise)
            guess = max(size, abs(before) / ratio) * (3 if surely and before > 0 else 1)
            return Tail(math.copysign(guess, last), noise, not surely)
        ratio = min(max(ratio, min(slow, 2**highest)), fast)
    # The last difference may be small by chance, where two errors cancel.
    size = max(size, (abs(before) - 2 * earlier_noise[0]) / 2 ** (max(order, highest) + 1))
    return Tail(math.copysign(size, last) / (ratio - 1), noise / (ratio - 1))
