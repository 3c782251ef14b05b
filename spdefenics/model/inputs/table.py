"""Measured values on a grid of one or more axes, and the values between them."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from spdefenics.runtime.errors import InputError

type Array = NDArray[np.float64]

INTERPOLATIONS = ("linear", "previous", "nearest")
BRIDGE = 'Fill it in, or interpolate across it with gaps = "skip"'
_SLACK = 1e-6  # of an axis' length, since files often keep coordinates in single precision
_ROUNDING = 2e-15  # a step that starts this share of t before a jump is meant to start at it


class DataWarning(NamedTuple):
    """A warning for the runs that read a table's first axis between `low` and `high`."""

    low: float
    high: float
    topic: str
    text: str


@dataclass(frozen=True, eq=False)
class Table:
    """`values[i, j, ...]` at `ticks[0][i]`, `ticks[1][j]`, ... A tick given twice marks a jump.

    Attributes:
        key: Where it was stated, such as "data.rain".
        axes: What each axis stands for, in the order t, x, y, z.
        values: NaN marks a gap.
        is_raster: Whether the ticks are the centres of cells, which the values cover.
        gaps: By index, where each gap of a series stands in its source, and the remedy.
    """

    key: str
    axes: tuple[str, ...]
    ticks: tuple[Array, ...]
    values: Array
    interpolation: str = "linear"
    is_raster: bool = False
    gaps: Mapping[int, tuple[str, str]] = field(default_factory=dict)
    warnings: tuple[DataWarning, ...] = ()

    def __call__(self, *arguments: Any) -> Array:
        """Interpolate at arrays that broadcast. The cost hardly grows with the table's size."""
        if len(arguments) == 1 and np.ndim(arguments[0]) == 0:
            value = self._inside(float(arguments[0]))
            if math.isfinite(value):
                return np.asarray(value)
        around = [self._around(axis, np.asarray(x, float)) for axis, x in enumerate(arguments)]
        total: Any = 0.0
        missing: Any = 0.0  # the share of gaps
        is_covered: Any = False  # by a raster's cell that has a value
        for corner in itertools.product(*around):
            indices, shares = zip(*corner, strict=True)
            is_gap, share = np.isnan(value := self.values[indices]), math.prod(shares)
            total, missing = total + np.where(is_gap, 0, value) * share, missing + is_gap * share
            if self.is_raster:
                is_in_cell = np.min(np.broadcast_arrays(*shares), axis=0) >= 0.5 - _SLACK
                is_covered = is_covered | (is_in_cell & ~is_gap)
        if np.any(is_needed := (missing > _SLACK) & ~np.asarray(is_covered)):
            first = np.argmax(is_needed)
            self._refuse_gap([np.broadcast_to(x, np.shape(total)).flat[first] for x in arguments])
        return np.asarray(total / (1 - missing))

    def _refuse_gap(self, place: list[float]) -> NoReturn:
        where = ", ".join(f"{axis} = {x:.6g}" for axis, x in zip(self.axes, place, strict=True))
        for row, share in self._around(0, np.asarray(place[0], float)):
            if share and (gap := self.gaps.get(int(row))):
                raise InputError(f"{gap[0]}, and the run needs it at {where}. {gap[1]}.")
        remedy = BRIDGE if len(place) == 1 else "Fill in the missing values"
        raise InputError(f"{self.key}: it has a gap at {where}, where it is needed. {remedy}.")

    def _inside(self, x: float) -> float:
        """Interpolate one number quickly, as each step of a series needs, or give up with NaN."""
        (ticks,), values = self.ticks, self.values
        following = int(ticks.searchsorted(x + _ROUNDING * abs(x), "right"))
        if not 0 < following < len(ticks) or self.interpolation == "nearest":
            return math.nan
        if self.interpolation == "previous":
            return float(values[following - 1])
        low, high = ticks[following - 1 : following + 1].tolist()
        first, second = values[following - 1 : following + 1].tolist()
        share = max((x - low) / (high - low), 0.0)
        return float(first * (1 - share) + second * share)

    def _around(self, axis: int, x: Array) -> list[tuple[Any, Any]]:
        """Return the indices and shares of the ticks that make up the value at `x`."""
        ticks = self.ticks[axis]
        low, high, span = ticks[0], ticks[-1], ticks[-1] - ticks[0]
        if self.is_raster or self.interpolation == "nearest":  # the ticks are cells' centres
            low, high = low - (ticks[1] - low) / 2, high + (high - ticks[-2]) / 2
        if not low - _SLACK * span <= x.min() <= x.max() <= high + _SLACK * span:
            needed = x.max() if x.max() > high + _SLACK * span else x.min()
            raise InputError(
                f"{self.key}: its {self.axes[axis]} runs from {low:.10g} to {high:.10g}, but it is "
                f"needed at {needed:.10g}. {_REMEDIES[self.axes[axis] == 't']}"
            )
        last = np.maximum(ticks.searchsorted(x + _ROUNDING * abs(x), "right") - 1, 0)
        if self.interpolation == "previous":
            return [(last, np.ones(x.shape))]
        following = np.minimum(last + 1, len(ticks) - 1)
        width = ticks[following] - ticks[last]
        share = np.minimum(np.maximum((x - ticks[last]) / np.where(width, width, np.inf), 0), 1)
        if self.interpolation == "nearest":
            return [(np.where(share < 0.5, last, following), np.ones(x.shape))]
        return [(last, 1 - share), (following, share)]


_REMEDIES = (
    "Give data that cover the domain, in its units; for cells' centres, interpolation = "
    '"nearest" reaches half a cell further.',
    "Give data that cover all times from 0 to T, in the same unit. If t = 0 is another time in "
    "the data, give that as start.",
)
