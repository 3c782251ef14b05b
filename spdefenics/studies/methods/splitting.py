"""One run of splitting: a block of weighted paths, in which those that climb are copied.

After each step the paths are ranked by their score. Each is due a share of the block in proportion
to its weight over the weight of all that score as high, so the block spreads evenly over the
logarithm of the chance of getting that far. That needs no levels and no scale. When the shares have
grown too uneven, each path is replaced by a random number of copies whose weights sum to its own on
average. So the weight that reaches the event is unbiased, whatever the score, the ties and the
size of a step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from spdefenics.blocks.block import Array
from spdefenics.observers.events import FirstPassage
from spdefenics.observers.observable import Threshold
from spdefenics.observers.observer import Observer
from spdefenics.planning.setup import Setup
from spdefenics.sampling.tally import Tally
from spdefenics.stepping.paths import Paths

type Lanes = NDArray[np.intp]

_EVEN = 0.5  # the shares' effective number, over the block's width, below which it is resampled
_FLOOR = 0.1  # of the weight that has arrived; lighter paths can add little, and are split less
_LIGHTEST = 1e-250  # the same, before any has arrived
_MOST_POINTS = 128  # of the probability over time
_FOLLOWER = ""  # no observable of the user's has this name


@dataclass(frozen=True)
class Target:
    """The passage `event`, and the `score` to climb: upwards if `sign` is 1, downwards if -1."""

    event: str
    watched: str
    threshold: Threshold
    score: str
    sign: int


def series_steps(steps: int) -> list[int]:
    """Return the steps by which the probability is kept."""
    return sorted({*range(0, steps, -(-steps // _MOST_POINTS)), steps})


def finished_runs(tally: Tally, steps: int) -> tuple[Lanes, Array, Array]:
    """Return the finished runs' numbers, how far each got, and their estimates [run, time]."""
    runs = sorted(int(name.removeprefix("run")) for name in tally.sums if name.startswith("run"))
    rows = np.reshape([tally.sums[f"run{n}"] for n in runs], (-1, 1 + len(series_steps(steps))))
    return np.array(runs, np.intp), rows[:, 0], rows[:, 1:]


class Splitting:
    """A job whose block is one run. A copy keeps its own lane's noise, so it goes its own way.

    `on_arrival(n, arrived)` is called after each step, with the lanes that have just arrived, and
    `on_copying(n, lanes, parents)` when some lanes then become copies.
    """

    def __init__(self, setup: Setup, target: Target, paths: Paths) -> None:
        self.paths, self._level, self._target = paths, paths.levels[0], target
        self._seed = setup.settings.seed
        # A passage that never happens has the score measured at every step.
        follower = {_FOLLOWER: FirstPassage(target.score, Threshold(math.inf, 1))}
        followed = {**setup.observables, **(follower if target.score != target.watched else {})}
        self.observer = Observer(setup.problem, followed, paths, self._level)
        by_name = dict(zip(self.observer.names, self.observer.values, strict=True))
        self._passage, self._watched = by_name[target.event], by_name[target.watched]
        self._score = by_name[target.score]
        self._carried = [*paths.state.values(), *self.observer.state().values()]
        self._ends = np.array(series_steps(paths.steps))
        self.weights, self._series = np.zeros(paths.width), np.zeros(len(self._ends))
        self._arrived, self._farthest = np.zeros(1), np.zeros(1)
        self.state = {
            "weights": self.weights,
            "series": self._series,
            "arrived": self._arrived,
            "farthest": self._farthest,
            **self.observer.state(),
        }
        self.on_arrival: Callable[[int, Lanes], None] = lambda n, arrived: None
        self.on_copying: Callable[[int, Lanes, Lanes], None] = lambda n, lanes, parents: None

    def record(self, n: int) -> None:
        """Collect the weight that has arrived after n steps, and split the rest."""
        weights, sign = self.weights, self._target.threshold.sign
        if n == 0:
            self.observer.start()
            weights.fill(1 / len(weights))
            self._series[:], self._arrived[:], self._farthest[:] = 0, 0, -np.inf
        else:
            self.observer.track(self.paths.grid.time(n))
        past = np.flatnonzero(self._passage < np.inf)
        self.on_arrival(n, past[weights[past] > 0])
        if len(past):
            self._arrived += weights[past].sum()
            self._series[np.searchsorted(self._ends, n) :] = self._arrived
            weights[past] = 0
        elif not self._arrived[0]:
            np.maximum(self._farthest, (sign * self._watched).max(), out=self._farthest)
        if n < self.paths.steps:
            self._renew(n, past)

    def finish(self) -> Tally:
        """Return the run's findings. The tally counts its paths, but has one column for it."""
        first, count = self.paths.first, self.paths.count
        findings = np.concatenate([self._farthest, self._series])
        return Tally.of_block(first, count, {}, sums={f"run{first // count}": findings})

    def _renew(self, n: int, past: Lanes) -> None:
        weights = self.weights
        if not weights.any():  # all have arrived, and must not go on to blow up
            if len(past):
                self._level.start(self.paths.count)
                self.observer.start()
            return
        order, shares = shares_of(
            self._target.sign * self._score, weights, _FLOOR * self._arrived[0] + _LIGHTEST
        )
        if len(weights) < _EVEN * (shares @ shares):
            offset = np.random.default_rng([self._seed, self.paths.first, n]).random()
            weights[order] /= np.where(shares > 0, shares, 1)
            copies = np.zeros(len(weights), np.intp)
            copies[order] = systematic(shares, offset)
            lanes = np.flatnonzero(copies == 0)
            parents = np.repeat(np.arange(len(weights)), np.maximum(copies - 1, 0))
            weights[lanes] = weights[parents]
        else:  # until then, those that have arrived follow another with no weight
            lanes, parents = past, np.full(len(past), weights.argmax())
        if len(lanes):
            for array in self._carried:
                array[..., lanes] = array[..., parents]
            self.paths.resume(self.paths.first, self.paths.count, n)
            self.on_copying(n, lanes, parents)


def shares_of(scores: Array, weights: Array, floor: float) -> tuple[Lanes, Array]:
    """Return the lanes from the best score down, and the copies that each is due on average."""
    order = np.argsort(-scores)
    ranked = scores[order]
    if (ties := ranked[1:] == ranked[:-1]).any():  # their order must not depend on the machine
        order = np.argsort(-scores, kind="stable")
    above = np.cumsum(weights[order])
    if ties.any():
        above = above[np.searchsorted(-ranked, -ranked, side="right") - 1]
    shares = weights[order] / (above + floor)
    return order, shares * (len(shares) / shares.sum())


def systematic(shares: Array, offset: float) -> Lanes:
    """Round shares that sum to their number. With a uniform offset each is right on average."""
    ends = np.cumsum(shares)
    marks = np.minimum(np.floor(ends / ends[-1] * len(shares) + offset), len(shares))
    return np.diff(marks, prepend=0).astype(np.intp)
