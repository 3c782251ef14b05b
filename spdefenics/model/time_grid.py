"""The steps of a run: root steps of any sizes, each of which may be halved any number of times."""

import bisect
import functools
import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

_ROUNDING = 1e-9  # as a share of a step


class StepNode(NamedTuple):
    """A step as piece `place`, from 0, of the 2^`depth` equal pieces of root step `root`."""

    root: int
    depth: int
    place: int

    def inner_part(self, piece: int) -> int:
        """Return a part of the root's stream for one of the step's inner steps, and no other's."""
        return 2**62 + ((2**self.depth + self.place) << 20) + piece


class Ends(Protocol):
    """The steps of a grid at which those of a coarser one end. Step 0 is among them."""

    def __contains__(self, n: int, /) -> bool: ...

    def index(self, n: int, /) -> int:
        """Return the number of the coarse step that step n ends."""


class _ListedEnds(dict[int, int]):
    index = dict.__getitem__


class _Stretch(NamedTuple):
    """Equal steps in a row, cut from equal roots of which the first is `root`, at time `origin`.

    Step i of `places` lasts from origin + i size to origin + (i + 1) size.
    """

    origin: float
    root: int
    depth: int
    size: float
    places: range

    def halved(self) -> "_Stretch":
        places = range(2 * self.places.start, 2 * self.places.stop)
        return self._replace(depth=self.depth + 1, size=self.size / 2, places=places)


@dataclass(frozen=True)
class TimeGrid:
    """Step n, from 1 to `steps`, lasts from `time(n - 1)` to `time(n)`.

    A noise's path belongs to the roots, so halving steps keeps it. Equal steps in a row are held
    as one stretch, so an even grid's memory does not grow with its steps.

    Example:
        >>> grid = TimeGrid.of_sizes([0.5, 0.25, 0.25]).halved([1])
        >>> grid.steps, grid.time(1), grid.node(2)
        (4, 0.25, StepNode(root=1, depth=1, place=1))
    """

    T: float
    stretches: tuple[_Stretch, ...]

    @classmethod
    def even(cls, T: float, steps: int) -> Self:
        """Return `steps` roots of size T / steps."""
        return cls(T, (_Stretch(0.0, 1, 0, T / steps, range(steps)),))

    @classmethod
    def of_sizes(cls, sizes: Iterable[float], T: float | None = None) -> Self:
        """Return roots of these sizes. Each distinct size costs a factorisation."""
        groups = itertools.groupby(map(float, sizes))
        return cls.of_runs([(size, len(list(equal))) for size, equal in groups], T)

    @classmethod
    def of_runs(cls, runs: Iterable[Sequence[Any]], T: float | None = None) -> Self:
        """Return the roots of some `runs`. Given T, they are scaled to end there."""
        runs = list(runs)
        if not runs or not all(0 < size < math.inf for size, _ in runs):
            raise ValueError("A time grid needs steps, which must be positive and finite.")
        total = math.fsum(size * count for size, count in runs)
        if len(runs) == 1:
            return cls.even(T or total, runs[0][1])
        stretches, time, root = [], 0.0, 1
        scale = 1.0 if T is None or math.isclose(T, total, rel_tol=1e-13) else T / total
        for size, count in runs:
            stretches.append(_Stretch(time, root, 0, scale * size, range(count)))
            time, root = time + count * scale * size, root + count
        return cls(T or time, tuple(stretches))

    @property
    def runs(self) -> list[tuple[float, int]]:
        """Each size of step in turn, with how many in a row have it."""
        groups = itertools.groupby(self.stretches, lambda stretch: stretch.size)
        return [(size, sum(len(stretch.places) for stretch in row)) for size, row in groups]

    def coarsened(self) -> Self:
        """Return the grid in which equal steps are joined two by two. An odd one out stays."""
        joined = [part for k, count in self.runs for part in ((2 * k, count // 2), (k, count % 2))]
        groups = itertools.groupby((run for run in joined if run[1]), lambda run: run[0])
        return self.of_runs([(k, sum(count for _, count in row)) for k, row in groups], self.T)

    def halved(self, steps: Collection[int] | None = None) -> Self:
        """Return the grid with all steps, or those with these numbers, cut in two."""
        if steps is None:
            return type(self)(self.T, tuple(stretch.halved() for stretch in self.stretches))
        chosen, stretches = set(steps), list[_Stretch]()
        for n, step in enumerate(self._single_steps(), 1):
            step = step.halved() if n in chosen else step
            if stretches and (stretches[-1].root, stretches[-1].depth) == (step.root, step.depth):
                step = step._replace(places=range(stretches.pop().places.start, step.places.stop))
            stretches.append(step)
        return type(self)(self.T, tuple(stretches))

    def divided(self, parts: int) -> Self:
        """Return the grid with each step cut into equal roots. Unlike halving, that gives a noise
        another path, but an even grid stays the even grid of so many steps."""
        stretches = []
        for stretch, start, first in zip(self.stretches, self._starts, self._firsts, strict=True):
            root, places = (first - 1) * parts + 1, range(len(stretch.places) * parts)
            stretches.append(_Stretch(start, root, 0, stretch.size / parts, places))
        return type(self)(self.T, tuple(stretches))

    @functools.cached_property
    def steps(self) -> int:
        """The number of steps."""
        return sum(len(stretch.places) for stretch in self.stretches)

    @functools.cached_property
    def sizes(self) -> tuple[float, ...]:
        """The distinct sizes of the steps, in the order in which they first occur."""
        return tuple(dict.fromkeys(stretch.size for stretch in self.stretches))

    @property
    def root_sizes(self) -> set[float]:
        """The distinct sizes of the roots."""
        return {stretch.size * 2**stretch.depth for stretch in self.stretches}

    @property
    def depth(self) -> int:
        """The most times that a root is halved."""
        return max(stretch.depth for stretch in self.stretches)

    @property
    def longest(self) -> float:
        """The size of the longest step."""
        return max(self.sizes)

    def size(self, n: int) -> float:
        """Return the size of step n. Step 0 has that of the first."""
        return self._locate(n)[0].size

    def time(self, n: int) -> float:
        """Return the time after n steps, as the equation and the observers see it.

        It does not depend on T, so a run that is carried on meets the same times.
        """
        stretch, place = self._locate(n)
        return stretch.origin + (place + 1) * stretch.size

    def reported_times(self, steps: Iterable[int]) -> NDArray[np.float64]:
        """Return the times after some steps for a result, rounded so that the last step's is T."""
        if len(self.stretches) == 1:
            return self.T * (np.array(list(steps)) / self.steps)
        return np.array([self.T if n == self.steps else self.time(n) for n in steps])

    def node(self, n: int) -> StepNode:
        """Return step n's place in the tree of its root."""
        stretch, place = self._locate(n)
        root, place = divmod(place, 1 << stretch.depth)
        return StepNode(stretch.root + root, stretch.depth, place)

    def alike(self, n: int) -> range:
        """Return the steps round step n that are cut from equal roots to the same size."""
        stretch, place = self._locate(n)
        first = n - (place - stretch.places.start)
        return range(first, first + len(stretch.places))

    def nearest(self, time: float) -> int:
        """Return the step whose end is nearest to a time in [0, T]."""
        return round(self._position(time))

    def first_reaching(self, time: float) -> int:
        """Return the first step that ends at or after a time, but for rounding."""
        return math.ceil(self._position(time) - _ROUNDING)

    def refines(self, coarser: "TimeGrid") -> bool:
        """Say whether each step of another grid is made of whole steps of this one."""
        return self._ends(coarser) is not None

    def ends_of(self, coarser: "TimeGrid") -> Ends:
        """Return the steps that end those of a grid which this one `refines`."""
        if (ends := self._ends(coarser)) is None:
            raise ValueError("The coarser time grid's steps are not made of the finer one's.")
        return ends

    def _ends(self, coarser: "TimeGrid") -> Ends | None:
        if not math.isclose(self.T, coarser.T):
            return None
        if len(self.stretches) == len(coarser.stretches) == 1:
            stride, rest = divmod(self.steps, coarser.steps)
            return None if rest else range(0, self.steps + 1, stride)
        if coarser == self:
            return range(self.steps + 1)
        positions = [self._position(coarser.time(n)) for n in range(coarser.steps + 1)]
        if any(abs(position - round(position)) > 1e-6 for position in positions):
            return None
        return _ListedEnds({round(position): n for n, position in enumerate(positions)})

    @functools.cached_property
    def _firsts(self) -> list[int]:
        """The number of each stretch's first step."""
        counts = (len(stretch.places) for stretch in self.stretches[:-1])
        return list(itertools.accumulate(counts, initial=1))

    @functools.cached_property
    def _starts(self) -> list[float]:
        """The time at which each stretch begins."""
        return [self.time(first - 1) for first in self._firsts]

    def _locate(self, n: int) -> tuple[_Stretch, int]:
        index = bisect.bisect(self._firsts, n, 1) - 1
        stretch = self.stretches[index]
        return stretch, stretch.places.start + n - self._firsts[index]

    def _position(self, time: float) -> float:
        """Return how many steps have passed at a time, with the fraction of the next."""
        index = bisect.bisect(self._starts, time, 1) - 1
        passed = (time - self._starts[index]) / self.stretches[index].size
        return self._firsts[index] - 1 + passed

    def _single_steps(self) -> Iterator[_Stretch]:
        for stretch in self.stretches:
            for place in stretch.places:
                yield stretch._replace(places=range(place, place + 1))
