"""Data as formulas of x, t and random numbers, with bounds that miss no spike in a table."""

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.fem.intervals import Interval
from spdefenics.model.expressions.formula import Formula, Input, Translator
from spdefenics.model.inputs.table import Table
from spdefenics.model.placeholders import Expression, Symbol
from spdefenics.runtime.errors import InputError


class DataTranslator(Translator):
    """Makes formulas whose inputs are "x", "t" and the random numbers' names."""

    def __init__(self) -> None:
        super().__init__()
        self._lookups: dict[Table, Lookup] = {}

    def leaf(self, node: Expression, at: tuple[int, ...]) -> float | Input:
        return Input(node.name) if isinstance(node, Symbol) else super().leaf(node, at)

    def _translate_new(self, node: Any, at: tuple[int, ...], indices: Mapping[int, int]) -> Formula:
        if not (isinstance(node, Symbol) and node.kind == "call"):
            return super()._translate_new(node, at, indices)
        lookup = self._lookups.setdefault(node.meaning.table, Lookup(node.meaning.table))
        return self._make(lookup, *map(self, node.meaning.arguments))


class Lookup:
    """The operation of a formula that reads a table."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.refusal: InputError | None = None

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self.table(*arguments)
        except InputError as error:  # the run may not need these points
            self.refusal = InputError(*error.args)
            return np.full(np.broadcast(*arguments).shape, np.nan)

    @functools.cached_property
    def breaks(self) -> list[Array]:
        """By axis, where the values bend or jump."""
        is_nearest = self.table.interpolation == "nearest"
        return [(x[1:] + x[:-1]) / 2 if is_nearest else x for x in self.table.ticks]

    def bounds(self, *ranges: Interval) -> Interval:
        """Return bounds over a box of arguments."""
        ends = np.array(np.broadcast_arrays(*itertools.chain(*ranges)))
        ends = ends.reshape(len(ranges), 2, *ends.shape[1:])
        places = [x.searchsorted(end, "right") for x, end in zip(self.breaks, ends, strict=True)]
        first, last = np.swapaxes(places, 0, 1)
        kind, is_within = self.table.interpolation, (first == last).all(axis=0)
        top = np.reshape(self.table.values.shape, (-1,) + (1,) * (first.ndim - 1)) - 1
        first, last = first - (kind != "nearest"), last - (kind == "previous")
        first, last = np.clip(first, 0, top), np.clip(last, 0, top)
        # On this level a range lies in at most two blocks a side.
        levels = np.ceil(np.log2(np.maximum((last - first).max(axis=0), 1))).astype(int)
        low, high = np.full(levels.shape, np.inf), np.full(levels.shape, -np.inf)
        for level in np.unique(levels):
            rows, (least, largest) = levels == level, self._pyramid[level]
            sides = zip(first[:, rows] >> level, last[:, rows] >> level, strict=True)
            for block in itertools.product(*sides):
                low[rows] = np.fmin(low[rows], least[block])
                high[rows] = np.fmax(high[rows], largest[block])
        if kind == "linear" and (is_within := is_within & (not self.has_gaps)).any():
            axes = zip(ends, self.table.ticks, strict=True)
            inside = [np.clip(end[:, is_within], x[0], x[-1]) for end, x in axes]
            corners = np.array([self(*corner) for corner in itertools.product(*inside)])
            low[is_within], high[is_within] = corners.min(axis=0), corners.max(axis=0)
        return low, high

    def bends(self, *ranges: Interval) -> list[Array]:
        """Return, by axis, a bound on how far the values in a box are from a straight line."""
        axes = zip(ranges, self.breaks, self._roughness, strict=True)
        return [
            (x.searchsorted(low, "right") < x.searchsorted(high, "right"))
            * (jump + curvature * np.maximum(high - low, spacing) * (high - low) / 4)
            for (low, high), x, (jump, curvature, spacing) in axes
        ]

    @functools.cached_property
    def has_gaps(self) -> bool:
        """Whether values are missing."""
        return bool(np.isnan(self.table.values).any())

    @functools.cached_property
    def _roughness(self) -> list[tuple[float, float, float]]:
        """By axis: the largest jump, change of slope per spacing, and the least spacing."""
        found = []
        for axis, ticks in enumerate(self.table.ticks):
            rises, runs = np.diff(np.moveaxis(self.table.values, axis, -1)), np.diff(ticks)
            slopes = (runs > 0) & (self.table.interpolation == "linear")
            turns, spacing = np.diff(rises[..., slopes] / runs[slopes]), runs[runs > 0].min()
            jump, turn = (np.nanmax(abs(x), initial=0) for x in (rises[..., ~slopes], turns))
            found.append((float(jump), float(turn / spacing), float(spacing)))
        return found

    @functools.cached_property
    def _pyramid(self) -> list[Interval]:
        """The least and the largest value in blocks of 1, 2, 4, ... ticks a side."""
        pyramid = [(self.table.values, self.table.values)]
        while pyramid[-1][0].size > 1:
            low, high = pyramid[-1]
            for axis, count in enumerate(low.shape):
                starts = np.arange(0, count, 2)
                low = np.fmin.reduceat(low, starts, axis)
                high = np.fmax.reduceat(high, starts, axis)
            pyramid.append((low, high))
        return pyramid


def lookups_in(formula: Formula) -> list[Formula]:
    """Return the parts of a formula that read a table."""
    return [node for node in formula.nodes if isinstance(node.head, Lookup)]


def require_covered(formula: Formula, values: Any) -> None:
    """If a formula's values are not finite because a table has none there, say so."""
    for node in lookups_in(formula):
        if node.head.refusal and not np.isfinite(values).all():
            raise node.head.refusal
