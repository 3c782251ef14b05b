"""Measured values on a grid of one or more axes, and the values between them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spdefenics.runtime.errors import InputError

type Array = NDArray[np.float64]

INTERPOLATIONS = ("linear", "previous", "nearest")
_SLACK = 1e-6  # of an axis' length, since files often keep coordinates in single precision
_ROUNDING = 2e-15  # a step that starts this share of t before a jump is meant to start at it


@dataclass(frozen=True, eq=False)
class Table:
    """`values[i, j, ...]` at `ticks[0][i]`, `ticks[1][j]`, ... A tick given twice marks a jump.

    Attributes:
        key: Where it was stated, such as "data.rain".
        axes: What each axis stands for, in the order t, x, y, z.
    """

    key: str
    axes: tuple[str, ...]
    ticks: tuple[Array, ...]
    values: Array
    interpolation: str = "linear"

    def __call__(self, *arguments: Any) -> Array:
        """Interpolate at arrays that broadcast. The cost hardly grows with the table's size."""
        if len(arguments) == 1 and np.ndim(arguments[0]) == 0:
            found = self._inside(float(arguments[0]))
            if math.isfinite(found):
                return np.asarray(found)
        around = [self._around(axis, np.asarray(x, float)) for axis, x in enumerate(arguments)]
        total: Any = 0.0
        for corner in itertools.product(*around):
            indices, shares = zip(*corner, strict=True)
            share = np.prod(np.broadcast_arrays(*shares), axis=0) if shares[1:] else shares[0]
            total = total + np.where(share > 0, self.values[indices], 0) * share
        if not np.isfinite(total).all():
            first = np.isfinite(total).argmin()
            place = [np.broadcast_to(x, np.shape(total)).flat[first] for x in arguments]
            raise InputError(
                f"{self.key}: it has a gap at {self._text(place)}, where it is needed. Fill in the "
                "missing values."
            )
        return np.asarray(total)

    def hole(self) -> tuple[float, float] | None:
        """Return the widest interval without a row, if the times are otherwise evenly spaced."""
        ticks = self.ticks[0]
        steps = np.diff(ticks)
        usual, widest = np.median(steps), int(steps.argmax())
        is_even = np.mean(abs(steps - usual) <= 0.12 * usual) >= 0.9  # as months are
        if self.axes[0] == "t" and usual and is_even and steps[widest] > 1.9 * usual:
            return float(ticks[widest]), float(ticks[widest + 1])
        return None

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
        if self.interpolation == "nearest":  # a raster's ticks are the centres of its cells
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

    def _text(self, place: Sequence[float]) -> str:
        return ", ".join(f"{axis} = {x:.6g}" for axis, x in zip(self.axes, place, strict=True))


_REMEDIES = (
    'Give data that cover the domain, in its units; for a raster, interpolation = "nearest" '
    "reaches half a cell further.",
    "Give data that cover all times from 0 to T, in the same unit. If t = 0 is another time in "
    "the data, give that as start.",
)
