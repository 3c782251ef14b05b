"""Statistics that merge: the same object serves blocks, ranks and checkpoints."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from math import comb
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from spdefenics.blocks.block import Array

type Ranges = NDArray[np.int64]  # rows of (first, one past the last)
type Samples = NDArray[np.int64]

NO_SAMPLES: Ranges = np.zeros((0, 2), np.int64)
_EARLY = 2048


def moments(values: Array, order: int = 2) -> Array:
    """Reduce the last axis to [mean, Σ (x − mean)², …, Σ (x − mean)^order]."""
    if not values.shape[-1]:
        return np.zeros((order, *values.shape[:-1]))
    with np.errstate(over="ignore", invalid="ignore"):
        # Subtract one of the values first, so that equal values have a spread of exactly 0.
        deviation = values - values[..., :1]
        offset = deviation.mean(axis=-1, keepdims=True)
        deviation -= offset
        sums, power = [values[..., 0] + offset[..., 0]], deviation
        for _ in range(order - 1):
            power = power * deviation
            sums.append(power.sum(axis=-1))
    return np.array(sums)


def merge_moments(a: Array, count_a: Any, b: Array, count_b: Any) -> Array:
    """Return the moments of two sets together, by shifting each to the common mean."""
    merged, count = a + b, np.maximum(count_a + count_b, 1)
    with np.errstate(over="ignore", invalid="ignore"):
        gap = b[0] - a[0]
        merged[0] = a[0] + gap * (count_b / count)
        for part, size, shift in (
            (a, count_a, -gap * (count_b / count)),
            (b, count_b, gap * (count_a / count)),
        ):
            powers = [1.0, shift]
            for p in range(2, len(a) + 1):
                powers.append(powers[-1] * shift)
                merged[p - 1] += size * powers[p]
                for q in range(2, p):
                    merged[p - 1] += comb(p, q) * part[q - 1] * powers[p - q]
    return merged


def group_sums(values: Array, samples: Samples, groups: int, together: int = 1) -> Array:
    """Return `sums`[1 + row, group] of values[row, sample], below a row that counts the samples.

    Runs of `together` samples are dealt to the groups in turn. Samples of one group may depend on
    each other, as an antithetic pair's do, but groups must be independent.
    """
    members = np.eye(groups)[samples // together % groups]
    return np.asarray(np.vstack([np.ones(len(samples)), values]) @ members)


class GroupEstimate(NamedTuple):
    """A value, its standard error, and the degrees of freedom for Student's interval."""

    value: Array
    stderr: Array
    freedom: int


def jackknife(sums: Array, function: Callable[[Array], Array] = lambda mean: mean) -> GroupEstimate:
    """Estimate a smooth function of means[row, ...] from `group_sums`, leaving out each group.

    The groups may differ in size. With fewer than two, the standard error is NaN.
    """
    counts, totals = sums[0, sums[0] > 0], sums[1:, sums[0] > 0]
    count, total = counts.sum(), totals.sum(axis=1, keepdims=True)
    value = function(total / count)
    if len(counts) < 2:
        return GroupEstimate(value[..., 0], np.nan * value[..., 0], 0)
    # For a plain mean, this is how far each group's own mean lies from that of all.
    influence = (count / counts - 1) * (value - function((total - totals) / (count - counts)))
    influence -= (influence @ counts / count)[..., None]
    stderr = np.sqrt(np.mean(influence**2 * counts / (count - counts), axis=-1))
    return GroupEstimate(value[..., 0], stderr, len(counts) - 1)


def variance(sums: Array, count: int, *, random: bool) -> Array:
    """Return the sample variance from `moments`. One sample tells nothing about a random spread."""
    if count > 1:
        return sums[1] / (count - 1)
    return np.full(sums.shape[1:], np.nan if random or count == 0 else 0.0)


@dataclass
class Tally:
    """What a set of finished samples leaves behind.

    `moments` merge as above, `sums` add, and `values[…, sample]` are kept for each sample. `ranges`
    lists the samples, in the order of `values`. Moments that leave some samples out have `counts`.
    Dependent samples, and functions of several means, get their errors from `group_sums`.
    """

    count: int = 0
    ranges: list[Ranges] = field(default_factory=list)
    moments: dict[str, Array] = field(default_factory=dict)
    sums: dict[str, Array] = field(default_factory=dict)
    values: dict[str, list[Array]] = field(default_factory=dict)
    counts: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def of_block(
        cls,
        first: int,
        count: int,
        moments: Mapping[str, Array],
        sums: Mapping[str, Array] | None = None,
        values: Mapping[str, Array] | None = None,
        counts: Mapping[str, Any] | None = None,
    ) -> Self:
        """Return the tally of one block. It copies the arrays."""
        return cls(
            count,
            [np.array([[first, first + count]])],
            {name: array.copy() for name, array in moments.items()},
            {name: array.copy() for name, array in (sums or {}).items()},
            {name: [array[..., :count].copy()] for name, array in (values or {}).items()},
            {name: np.array(number) for name, number in (counts or {}).items()},
        )

    def absorb(self, other: "Tally") -> Self:
        """Take in a tally of other samples, which must not be used afterwards."""
        # Compute before changing anything: a tally is saved after a failure, so must stay valid.
        merged = {
            name: merge_moments(
                sums, self.count_of(name), other.moments[name], other.count_of(name)
            )
            for name, sums in self.moments.items()
            if name in other.moments
        }
        added = {n: total + other.sums[n] for n, total in self.sums.items() if n in other.sums}
        self.counts = {n: self.count_of(n) + other.count_of(n) for n in self.counts | other.counts}
        self.moments = self.moments | other.moments | merged
        self.sums = self.sums | other.sums | added
        for name, parts in other.values.items():
            self.values.setdefault(name, []).extend(parts)
        self.ranges += other.ranges
        self.count += other.count
        return self

    def count_of(self, name: str) -> Any:
        """Return how many samples some moments are of: a number, or an array that broadcasts."""
        return self.counts.get(name, self.count)

    @property
    def done(self) -> Ranges:
        """The samples, as few ranges as can hold them, ascending."""
        self._sort()
        return self.ranges[0]

    @property
    def samples(self) -> Samples:
        """The samples' indices, ascending."""
        return _expanded(self.done)

    def per_sample(self, name: str) -> Array:
        """Return `values[…, sample]` in the order of `samples`."""
        self._sort()
        return self.values[name][0]

    def _sort(self) -> None:
        if len(self.ranges) != 1:
            ranges = np.concatenate([NO_SAMPLES, *self.ranges])
            for parts in self.values.values():
                parts[:] = [np.concatenate(parts, axis=-1)[..., np.argsort(_expanded(ranges))]]
            self.ranges = [joined(ranges)]

    def to_arrays(self) -> dict[str, Any]:
        """Return the tally as named arrays."""
        return {
            "done": self.done,
            **{f"moments.{name}": array for name, array in self.moments.items()},
            **{f"sums.{name}": array for name, array in self.sums.items()},
            **{f"counts.{name}": array for name, array in self.counts.items()},
            **{f"values.{name}": self.per_sample(name) for name in self.values},
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        """Undo `to_arrays`."""

        def section(prefix: str) -> dict[str, Array]:
            return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

        values = {name: [array] for name, array in section("values.").items()}
        done = arrays["done"]
        moments, sums, counts = map(section, ("moments.", "sums.", "counts."))
        return cls(size(done), [done], moments, sums, values, counts)


def early(values: Array, first: int) -> dict[str, Array]:
    """Return `sums` that keep `values[row, sample]` for the first samples, to show their tail.

    Blocks fill different places, so adding merges them. The last row marks the places.
    """
    if first >= _EARLY:
        return {}
    count = values.shape[1]
    kept = np.zeros((len(values) + 1, _EARLY + count))
    kept[:, first : first + count] = np.vstack([values, np.ones(count)])
    return {"early": kept[:, :_EARLY]}


def early_samples(tally: Tally, row: int) -> Array:
    """Return one row of what `early` kept. It is empty if the first samples are not in."""
    kept = tally.sums.get("early")
    return np.zeros(0) if kept is None else kept[row, kept[-1] > 0]


def size(ranges: Ranges) -> int:
    """Count the samples in ranges that do not overlap."""
    return int(np.diff(ranges).sum())


def joined(*parts: Ranges) -> Ranges:
    """Sort ranges that do not overlap, and join those that touch."""
    edges, counts = np.unique(np.concatenate([NO_SAMPLES, *parts]), return_counts=True)
    return edges[counts % 2 == 1].reshape(-1, 2)


def overlap(sorted_ranges: Ranges, others: Ranges) -> bool:
    """Say whether any of `others` shares a sample with `sorted_ranges`."""
    started = np.searchsorted(sorted_ranges[:, 0], others[:, 1], side="left")
    ended = np.searchsorted(sorted_ranges[:, 1], others[:, 0], side="right")
    return bool(np.any(started > ended))


def disjoint[T](candidates: Mapping[T, Ranges], taken: Ranges = NO_SAMPLES) -> list[T]:
    """Return the candidates that overlap neither `taken` nor one that was chosen before them."""
    chosen = []
    for candidate, ranges in candidates.items():
        if not overlap(taken, ranges):
            chosen.append(candidate)
            taken = joined(taken, ranges)
    return chosen


def missing(done: Ranges, samples: int) -> Ranges:
    """Return the ranges of the first `samples` samples that are not in `done`, which is sorted."""
    gaps = np.r_[0, done.ravel(), samples].clip(max=samples).reshape(-1, 2)
    return gaps[gaps[:, 0] < gaps[:, 1]]


def _expanded(ranges: Ranges) -> Samples:
    lengths = ranges[:, 1] - ranges[:, 0]
    return np.repeat(ranges[:, 1] - np.cumsum(lengths), lengths) + np.arange(lengths.sum())
