"""Pilot paths, which show how far a time grid moves the fields, and where that error arises.

Each pilot runs on the grid, on the grid halved, and on the grid again but from the finer state at
the start of each window of steps. The first two differ by the global error, and the last two by
the local one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy

from spdefenics.blocks.block import Array
from spdefenics.noise.streams import Philox
from spdefenics.planning.advice.case import Values
from spdefenics.sampling.tally import Tally
from spdefenics.stepping.paths import Paths

_MOST_WINDOWS = 256
_FALSE_ALARMS = 2e-4
_SMALLEST, _SMALLEST_ON_THE_WAY = 1e-6, 1e-2  # shares of an unknown's peak that are still judged
_PARTED = 0.3  # of the variance, by which two paths on one noise may differ
# What is kept of each window and unknown, as mean squares over the domain.
_SIZE, _EXCURSION, _CHANGE, _VARIANCE, _GAP, _GLOBAL, _LOCAL, _MEAN_GAP, _CARRIED = range(9)


class Antithetic(Philox):
    """A source whose odd samples mirror the even ones, so that noise cancels in their mean."""

    def draw(self, step: int, part: int = 0, scale: float = 1.0) -> None:
        super().draw(step, part, scale)
        np.negative(self.normals[:, ::2], out=self.normals[:, 1::2])


def windows_of(steps: int, kept: Sequence[int]) -> Array:
    """Return the steps that end the windows."""
    return np.union1d(np.linspace(0, steps, _MOST_WINDOWS + 1).astype(int), kept)[1:]


class Pilots:
    """A job on three levels: the halved grid, the grid, and the grid with restarts."""

    def __init__(self, paths: Paths, ends: Array) -> None:
        self.paths, self.state = paths, dict[str, Any]()
        self._windows = {2 * n: window for window, n in enumerate(ends.tolist())}
        system, paths.reads_static = paths.levels[0].system, lambda n: False
        self._layout, problem = system.layout, system.problem
        self._roots = {}
        for name in (name for name in problem.unknowns if name not in problem.static_unknowns):
            weights = system.layout.spaces[name].mass.diagonal()
            self._roots[name] = np.sqrt(weights / self._layout.sum(weights.sum()))[:, None]
        self._sums = np.zeros((_CARRIED + 1, len(ends), len(self._roots)))
        self._variance_gaps = np.zeros((len(ends), len(self._roots), paths.width))
        self._parts = np.ones((2, len(ends)))
        self._states = np.zeros((2, system.layout.size))

    @np.errstate(all="ignore")
    def record(self, n: int) -> None:
        """Compare the levels where a window ends, and restart the last."""
        (fine, coarse, restarted), count = self.paths.levels, self.paths.count
        if n == 0:
            self._last = {name: w * fine.u[name][:, :count] for name, w in self._roots.items()}
            self._origins = {
                name: w * self._layout.sum(w[:, 0] @ self._last[name].mean(axis=1))
                for name, w in self._roots.items()
            }
        if (window := self._windows.get(n)) is None:
            return
        alive: Any = True
        if fine.censor:
            censors: list[Any] = [level.censor for level in self.paths.levels]
            alive = np.all([censor.alive[:count] for censor in censors], axis=0)
        for column, (name, w) in enumerate(self._roots.items()):
            levels = (level.u[name][:, :count] for level in (fine, coarse, restarted))
            u, free, local = (w * (np.where(alive, x, 0) if fine.censor else x) for x in levels)
            spreads = [self._squares(x - x.mean(axis=1, keepdims=True)) for x in (u, free)]
            gap = free - u
            self._variance_gaps[window, column, :count] = spreads[1] - spreads[0]
            self._sums[:, window, column] = (
                *(self._squares(x).mean() for x in (u, u - self._origins[name])),
                *(self._squares(u - self._last[name]).mean(), spreads[0].mean()),
                *(self._squares(gap).mean(), self._sure(gap), self._sure(local - u)),
                *(self._squares(x.mean(axis=1, keepdims=True))[0] for x in (gap, free - local)),
            )
            self._last[name] = u
        for parts, system in zip(self._parts, (fine.system, coarse.system), strict=True):
            parts[window], system.most_parts = system.most_parts, 1.0
        self._states[int(2 * n > self.paths.steps)] = fine.system.u.block[:, 0]
        restarted.system.u.block[:] = fine.system.u.block

    def _squares(self, x: Array) -> Array:
        return np.asarray(self._layout.sum(np.einsum("is,is->s", x, x)))

    def _sure(self, gaps: Array) -> float:
        """Return the square of a mean difference, or 0 if chance can explain it."""
        mean = gaps.mean(axis=1, keepdims=True)
        square, pairs = self._squares(mean)[0], gaps.shape[1] // 2
        if not pairs:
            return float(square)
        chance = self._squares((gaps[:, ::2] + gaps[:, 1::2]) / 2 - mean).mean() / (pairs - 1)
        is_sure = square > scipy.special.stdtrit(pairs - 1, _FALSE_ALARMS) ** 2 * chance
        return float(is_sure * (square - chance))

    def finish(self) -> Tally:
        """Return the block's findings. Of all but the variances, the first block's are enough."""
        first, count = self.paths.first, self.paths.count
        sums = {"sums": self._sums, "parts": self._parts, "states": self._states}
        spreads = np.repeat(self._sums[_VARIANCE][..., None], count, axis=-1)
        values = {"variance_gaps": self._variance_gaps, "variances": spreads}
        return Tally.of_block(first, count, {}, {} if first else sums, values)

    def states(self, tally: Tally) -> list[Values]:
        """Return one path's states, midway and at T. A shared mesh keeps none."""
        rows = () if self._layout.is_shared else np.nan_to_num(tally.sums["states"])
        return [self._layout.split(state) for state in rows]


@dataclass(frozen=True)
class Findings:
    """The differences between a grid and that grid halved, relative to the fields.

    Attributes:
        mean: That of the means: the worst at the kept times, or on average over the run.
        variance, variance_stderr: That of the variances, likewise, and its standard error.
        sources: Each window's part in `mean`, up to a factor.
        parts: Into how many the guard divided a step, [halved or not, window].
    """

    mean: float
    variance: float
    variance_stderr: float
    sources: Array
    parts: Array

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, tally: Tally, times: Array, is_kept: Any) -> Self:
        """Judge the pilots of some windows, which end at `times`."""
        sums, spans = np.sqrt(tally.sums["sums"]), np.diff(times, prepend=0) / times[-1]
        if not np.isfinite(sums).all():
            return cls(np.inf, 0.0, 0.0, spans, tally.sums["parts"])
        # Neither an offset nor a passage through 0 should change what counts as small.
        peaks = sums[_SIZE].max(axis=0)
        reach = np.clip(sums[_EXCURSION].max(axis=0), _SMALLEST * peaks, peaks)
        size = np.minimum(np.maximum(sums[_SIZE], sums[_CHANGE] / (16 * spans[:, None])), reach)
        is_rounding = (peaks < 1e-11 * peaks.max()) & (sums[_GAP].max(axis=0) > 0.1 * peaks)

        def relative(smallest: float) -> Callable[[int], Array]:
            scales = np.where(
                is_rounding | (peaks == 0), np.inf, np.maximum(size, smallest * reach)
            )
            return lambda row: np.linalg.norm(sums[row] / scales, axis=1)

        strict, loose = relative(_SMALLEST), relative(_SMALLEST_ON_THE_WAY)
        errors, local = strict(_GLOBAL), strict(_LOCAL)
        # In chaos no step keeps the paths together, so the run is judged until they part.
        has_parted = (errors[-1] > 0.1) & (errors > 100 * np.cumsum(local))
        counts = np.cumsum(has_parted) == 0
        kept = np.max(errors, where=is_kept & counts, initial=0)
        on_the_way = (loose(_GLOBAL) * spans) @ counts
        mean = local.sum(where=counts) if has_parted.any() else max(kept, on_the_way)

        # A window's error counts by what later ones carry on of it.
        carried = np.nan_to_num(strict(_CARRIED)[1:] / strict(_MEAN_GAP)[:-1]).clip(0, 3)
        weights = is_kept * (errors > mean / 4) + spans * np.nan_to_num(loose(_GLOBAL) / errors)
        for window in reversed(range(len(carried))):
            weights[window] += min(carried[window] * weights[window + 1], 1e6)
        sources = weights * local
        if has_parted.any() or not sources.any():
            sources = spans
        variance = _variance_error(tally, sums[:, :, ~is_rounding], spans, is_kept, ~is_rounding)
        return cls(float(mean), *variance, sources, tally.sums["parts"])


def _variance_error(
    tally: Tally, sums: Array, spans: Array, is_kept: Any, counted: Array
) -> tuple[float, float]:
    """Return the variances' worst relative difference, with its standard error.

    Single times, and paths that have parted, are so noisy that they count only if they stand out.
    """
    if tally.count < 2:
        return 0.0, 0.0
    gaps = tally.per_sample("variance_gaps")[:, counted]
    variances = tally.per_sample("variances")[:, counted].mean(axis=-1)
    floors = np.maximum(_SMALLEST**2 * variances.max(axis=0), (1e-9 * sums[_SIZE]) ** 2)
    is_coupled = sums[_GAP] ** 2 <= _PARTED * np.maximum(variances, floors)
    pairs = (gaps[..., ::2] + gaps[..., 1::2]) / 2 / np.maximum(variances, floors)[..., None]
    pairs, late = np.nan_to_num(pairs, posinf=0, neginf=0), spans * np.cumsum(spans)
    # Later times weigh more, since errors add up.
    average, of_all = (
        np.einsum("wu,wup->up", weights / weights.sum(axis=0).clip(1e-300), pairs)
        for weights in (late[:, None] * is_coupled, late[:, None] * np.ones_like(is_coupled))
    )
    rows, count = np.concatenate([average, of_all, *pairs[is_kept]]), pairs.shape[-1]
    means, stderrs = abs(rows.mean(axis=1)), rows.std(axis=1, ddof=1) / count**0.5
    counts = means > abs(scipy.special.stdtrit(count - 1, _FALSE_ALARMS)) * stderrs
    counts[: len(average)] = True
    worst = np.argmax(counts * np.hypot(means, stderrs))
    return float(means[worst]), float(stderrs[worst])
