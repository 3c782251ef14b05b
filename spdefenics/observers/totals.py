"""What an observable keeps of all its samples besides its value, and concludes from that."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.fem.space import Space

GROUPS = 64  # sample i is of group i mod GROUPS


@dataclass(frozen=True)
class Keepsake:
    """What to keep of a finished block.

    Attributes:
        facts: For a number of steps, what `conclude` must know of the binding, fit for JSON.
        summary: Named arrays[..., sample], of which the mean and variance are kept.
        grouped: An array[row, sample], of which the sum over each group of samples is kept.
    """

    facts: Callable[[int], dict[str, Any]]
    summary: Callable[[], dict[str, Array]]
    grouped: Callable[[], Array] | None = None


@dataclass(frozen=True)
class Totals:
    """A keepsake over `count` samples. `groups` is [1 + row, group], and begins with the counts."""

    facts: Mapping[str, Any]
    count: int
    random: bool
    moments: Mapping[str, Array]
    groups: Array | None
    space: Callable[[], Space]

    def mean(self, name: str) -> Array:
        """Return the mean over samples of one of the summary's arrays."""
        return np.asarray(self.moments[name][0])

    def variance(self, name: str) -> Array:
        """Return its variance between samples, which one random sample cannot show."""
        squares = self.moments[name][1]
        if self.count > 1:
            return np.asarray(squares / (self.count - 1))
        return np.full_like(squares, np.nan if self.random else 0)


@dataclass(frozen=True)
class Conclusion:
    """Arrays by row, of which a number has one, and the reasons to doubt them."""

    mean: Array
    stderr: Array
    autocorrelation_time: Array = field(default_factory=lambda: np.full(1, np.nan))
    drift: float | None = None  # how far the series has moved, if it surely has
    too_short: bool = False
