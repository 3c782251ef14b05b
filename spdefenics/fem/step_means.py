"""A formula of t over each step: its mean, and what else a scheme may ask of it."""

import bisect
import functools
from typing import Literal, NamedTuple

import numpy as np
from ufl import classes

from spdefenics.blocks.block import Array
from spdefenics.fem.lookup import lookups_in, require_covered
from spdefenics.fem.moments import boxes_of
from spdefenics.fem.quadrature import TO_LEGENDRE, Boxes, Quadrature
from spdefenics.model.expressions.formula import Formula
from spdefenics.model.time_grid import TimeGrid

# What a time within a step reads. "mean": the step's mean. "line": that, plus a slope. "ends": the
# line, but at the step's ends the values just inside. "instant": there, the very values.
type Reading = Literal["mean", "line", "ends", "instant"]

_AT_ONCE, _MOST_KEPT = 1024, 256  # steps, and such chunks
_MOST_DIVIDED = 4096  # steps whose inner steps are kept
_ROUNDING = 1e-9  # as a share of a step


class Window(NamedTuple):
    """A time's step. `edge` is -1 if the time is its start, 1 if its end, and else 0.

    If the step is being taken in inner steps, `cuts` are their ends, and `piece` the present one.
    """

    number: int
    start: float
    end: float
    edge: int
    cuts: tuple[float, ...] = ()
    piece: int = 0


class Steps:
    """Finds the step of a time. `clock` has the start of the step that is being taken.

    Whoever divides that step sets `cuts` to the times at which its inner steps begin and end.
    """

    def __init__(self, grid: TimeGrid) -> None:
        self.grid, self.clock, self._last = grid, np.zeros(()), Window(0, 0.0, 0.0, 0)
        self.cuts: tuple[float, ...] = ()

    def around(self, t: float) -> Window:
        """Return a time's step. Between two, it is the earlier if the clock is still in that."""
        window, cuts = self._around(t), self.cuts
        if cuts and cuts[0] < (window.start + window.end) / 2 < cuts[-1]:
            piece = bisect.bisect(cuts, float(self.clock), 1, len(cuts) - 1) - 1
            return window._replace(cuts=cuts, piece=piece)
        return window

    def _around(self, t: float) -> Window:
        if self._last.start + (slack := self._slack(self._last)) < t < self._last.end - slack:
            return self._last
        number = min(max(self.grid.first_reaching(t), 1), self.grid.steps)
        window, slack = self._window(number), self._slack(self._last)
        if t >= window.end - slack and t <= self.clock + slack and number < self.grid.steps:
            window = self._window(number + 1)
        edge = (t >= window.end - slack) - (t <= window.start + slack)
        return Window(window.number, window.start, window.end, edge)

    def _window(self, number: int) -> Window:
        if number != self._last.number:
            self._last = Window(number, self.grid.time(number - 1), self.grid.time(number), 0)
        return self._last

    def _slack(self, window: Window) -> float:
        return _ROUNDING * (window.end - window.start) + 2e-14 * self.grid.T


def spans(grid: TimeGrid, first: int, count: int) -> Array:
    """Return the start and the end of some steps from `first` on, as far as there are any."""
    times = [grid.time(n) for n in range(first - 1, min(first + count, grid.steps + 1))]
    return np.column_stack([times[:-1], times[1:]])


class OfStep(NamedTuple):
    """`first` and `last` are the values just inside the ends, as far as smooth data with the step's
    mean and range can reach them. The step `is_missed` if the formula jumps or pulses so
    that the trapezoidal rule errs."""

    mean: float
    slope: float
    first: float
    last: float
    is_missed: bool


class StepMeans:
    """A step's numbers depend on that step alone."""

    def __init__(self, formula: Formula, grid: TimeGrid) -> None:
        self._formula = formula
        self._chunk = functools.lru_cache(_MOST_KEPT)(
            lambda chunk: _of_steps(formula, spans(grid, 1 + chunk * _AT_ONCE, _AT_ONCE))
        )
        self._pieces = functools.lru_cache(_MOST_DIVIDED)(
            lambda cuts: _of_steps(formula, np.column_stack([cuts[:-1], cuts[1:]]))
        )

    def __getitem__(self, step: int) -> OfStep:
        chunk, row = divmod(step - 1, _AT_ONCE)
        return OfStep(*self._chunk(chunk)[row].tolist())

    def at(self, t: float, window: Window, reading: Reading) -> float:
        """Return what a time reads."""
        mean, slope, first, last, _ = self[window.number]
        if window.cuts and reading in ("line", "ends"):
            mean, slope, first, last, _ = self._pieces(window.cuts)[window.piece].tolist()
            start, end = window.cuts[window.piece : window.piece + 2]
            place = (2 * t - start - end) / (end - start)
            window = Window(window.number, start, end, (place > 0.999) - (place < -0.999))
        if window.edge and reading == "instant":
            value = float(self._formula(lambda _: t))
        elif window.edge and reading == "ends" and abs(first) + abs(last) < np.inf:
            value = first if window.edge < 0 else last
        else:
            value = mean + (reading != "mean") * slope * (t - (window.start + window.end) / 2)
        if value != value:
            require_covered(self._formula, value)
        return value


def is_affine(formula: Formula) -> bool:
    """Say whether it is so by its form."""
    return all(
        node.head is classes.Sum
        or (node.head is classes.Product and not all(x.inputs for x in node.operands))
        or (node.head is classes.Division and not node.operands[1].inputs)
        for node in formula.nodes
        if node.operands
    )


@np.errstate(all="ignore")
def _of_steps(formula: Formula, times: Array) -> Array:
    """Return an `OfStep` for each row of starts and ends."""
    (start, end), count = times.T, len(times)
    steps, k, middle = boxes_of(formula, {"t": times}), end - start, (start + end) / 2

    cuts = np.unique(np.concatenate([start, end[-1:], *_ticks(formula, start[0], end[-1])]))
    owners, lengths = end.searchsorted(cuts[:-1], "right"), np.diff(cuts)
    pieces = Boxes(steps.inputs, np.array([[cuts[:-1], cuts[1:]]]), lengths, owners)
    level, (rest, rise) = Quadrature(formula, count, 1e-8, most=4096)(
        pieces, lambda values, _: TO_LEGENDRE[:2] @ values
    )
    shares, offsets = lengths / k[owners], cuts[:-1] + lengths / 2 - middle[owners]
    mean = np.bincount(owners, shares * (level + rest))
    moment = np.bincount(owners, shares * ((level + rest) * offsets + rise * lengths / 6))

    # The line stays within the step's range, and is flat where the formula is far from any line.
    low, high, (doubt,) = steps.survey(formula)
    reach = 2 * np.maximum(np.minimum(high - mean, mean - low), 0) / k * (doubt <= (high - low) / 4)
    slope = np.nan_to_num(np.clip(12 * moment / k**2, -reach, reach))
    inwards = _ROUNDING * k + 4e-15 * end
    first, last, before, after = (
        np.broadcast_to(formula(lambda _, t=t: t), count)  # type: ignore[misc]
        for t in (start + inwards, end - inwards, start, end)
    )
    # A parabola from rest stays within these limits, and a narrow pulse at an end does not.
    first, last = (np.clip(end, 3 * mean - 2 * high, 3 * mean - 2 * low) for end in (first, last))
    low, high, (doubt,) = steps.survey(formula, edge=1)
    defect, span = abs(mean - (before + after) / 2), np.ptp([before, mean, after], axis=0)
    is_missed = (doubt > (high - low) / 4) & (defect > 0.01 * span + 1e-12 * abs(mean))
    return np.column_stack([mean, slope, first, last, is_missed])


def _ticks(formula: Formula, start: float, end: float) -> list[Array]:
    """Return the times at which series bend or jump, where their arguments tell them at once."""
    found = []
    for node in lookups_in(formula):
        for argument, breaks in zip(node.operands, node.head.breaks, strict=True):
            if argument.inputs and is_affine(argument):
                origin, later = argument(lambda _: np.array([0.0, 1.0]))
                times = (breaks - origin) / (later - origin)
                found.append(times[(start < times) & (times < end)])
    return found
