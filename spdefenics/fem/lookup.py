"""Measured data as a formula of t and x, with bounds that miss no spike between two points."""

import itertools
from typing import Any

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.model.expressions.formula import Formula, Input
from spdefenics.model.inputs.call import Call
from spdefenics.runtime.errors import InputError


class Lookup:
    """An operation that reads a call's table. Its operands are t, and then x by axis."""

    def __init__(self, call: Call) -> None:
        assert call.table is not None
        self._call, self._table = call, call.table
        # The least and the largest value in blocks of 1, 2, 4, ... ticks a side.
        self._pyramid = [(self._table.values, self._table.values)]
        while self._pyramid[-1][0].size > 1:
            low, high = self._pyramid[-1]
            for axis, count in enumerate(low.shape):
                starts = np.arange(0, count, 2)
                low = np.fmin.reduceat(low, starts, axis)
                high = np.fmax.reduceat(high, starts, axis)
            self._pyramid.append((low, high))

    def formula(self, axes: int) -> Formula:
        """Return the formula, in which an input that the call does not use is 0."""
        inputs = [Input("t"), *(Input("x", (axis,)) for axis in range(axes))]
        operands = tuple(
            Formula(read, (), frozenset([read]))
            if getattr(self._call.reads, str(read.source))
            else Formula(0.0)
            for read in inputs
        )
        return Formula(self, operands, frozenset().union(*(operand.inputs for operand in operands)))

    def __call__(self, t: Any, *x: Any) -> Any:
        try:
            return self._call({"t": t, "x": x})
        except InputError:  # the run may not need it here, and says so itself if it does
            return np.nan

    def bounds(self, *ranges: tuple[Any, Any]) -> tuple[Array, Array]:
        """Return bounds over a box, for arguments that have their extremes at its corners."""
        corners = list(itertools.product(*((r[0],) if r[0] is r[1] else r for r in ranges)))
        arguments = [np.broadcast_arrays(*self._call.where({"t": t, "x": x})) for t, *x in corners]
        ends = np.min(arguments, axis=0), np.max(arguments, axis=0)
        first, last = (
            np.array(
                [ticks.searchsorted(x) for ticks, x in zip(self._table.ticks, end, strict=True)]
            )
            for end in ends
        )
        is_between_ticks = (first == last).all(axis=0)
        counts = np.reshape(self._table.values.shape, (-1,) + (1,) * (first.ndim - 1))
        first, last = np.clip(first - 1, 0, counts - 1), np.clip(last, 0, counts - 1)
        # On this level a range lies in at most two blocks a side.
        levels = np.ceil(np.log2(np.maximum((last - first).max(axis=0), 1))).astype(int)
        low, high = np.full(levels.shape, np.inf), np.full(levels.shape, -np.inf)
        for level in np.unique(levels):
            rows, (least, largest) = levels == level, self._pyramid[level]
            sides = zip(first[:, rows] >> level, last[:, rows] >> level, strict=True)
            for block in itertools.product(*sides):
                low[rows] = np.fmin(low[rows], least[block])
                high[rows] = np.fmax(high[rows], largest[block])
        at_corners = np.broadcast_arrays(*(self(*corner) for corner in corners))
        return (
            np.where(is_between_ticks, np.min(at_corners, axis=0), low),
            np.where(is_between_ticks, np.max(at_corners, axis=0), high),
        )
