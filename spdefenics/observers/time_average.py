"""Means over time, and their errors, in memory that does not grow with the steps.

A path's steps fall into batches. When all are full, neighbours merge, so that the batches at any
moment do not depend on how long the run will be. The batches' autocovariance gives the error.
"""

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np
import scipy

from spdefenics.blocks.block import Array
from spdefenics.observers.observable import Conclusion, Entry, Measure, Observable, Totals
from spdefenics.observers.probe import Probe, Reduction

ENOUGH_PATHS = 16  # from here on, the spread between paths is the better guide to the error
_BATCHES, _LEAST_BATCHES = 256, 16
_LEAST_INDEPENDENT = 20  # values that an error bar from within paths must rest on
_FALSE_ALARMS = 1e-4
_FAR_OFF = 8  # standard deviations, which even a skewed series seldom reaches


class Batches:
    """The trapezoidal mean of values[row, sample] from the first step at or past `after`.

    Time is counted in units of the longest step, and a batch lasts a power of two of them.
    """

    def __init__(self, probe: Probe, rows: int, after: float, most: int) -> None:
        self._level, grid = probe.level, probe.level.grid
        self._start, self._unit = grid.time(grid.first_reaching(after)), grid.longest
        self._sums = probe.state(most, rows)
        # Sums are of deviations from the first value, so a large mean causes no cancellation.
        self._origin, self._last, self._total, self._squares = probe.state(4, rows)
        self._elapsed = self._weight = 0.0  # in all, and in the last step
        units = max(self._units_until(grid.time(grid.steps)), 0)
        span, batch = units * self._unit, self._batch_length(units) * self._unit
        self.facts = {"after": self._start, "span": span, "batch": batch}  # at T

    def _units_until(self, t: float) -> float:
        """Return the time from the start to t, as a whole number if it nearly is one."""
        whole = round(units := (t - self._start) / self._unit)
        return whole if abs(units - whole) < 1e-6 else units

    def _batch_length(self, elapsed: float) -> int:
        return 1 << (max(math.ceil(elapsed) - 1, 0) // len(self._sums)).bit_length()

    def add(self, values: Array, t: float) -> None:
        """Take in the values after a step."""
        if (elapsed := self._units_until(t)) <= 0:
            self._origin[:], self._elapsed = values, 0
            return
        self._elapsed, self._weight = elapsed, self._level.k / self._unit
        before, length = elapsed - self._weight, self._batch_length(elapsed)
        if length > 1 and before <= len(self._sums) * length / 2 + 1e-6:
            half = len(self._sums) // 2
            self._sums[:half] = self._sums[::2] + self._sums[1::2]
            self._sums[half:] = 0
        deviation = values - self._origin
        middle = (deviation + self._last) * (self._weight / 2)
        batch = math.ceil(elapsed / length) - 1
        self._sums[batch] += middle
        if (earlier := batch * length - before) > 1e-6:  # the step began in the batch before
            self._sums[batch - 1] += earlier / self._weight * middle
            self._sums[batch] -= earlier / self._weight * middle
        self._total += middle
        self._squares += deviation**2 if self._weight == 1 else self._weight * deviation**2
        self._last[:] = deviation

    def follow(self, measure: Callable[[float], Array]) -> Callable[[float], None]:
        """Return a function of t that takes in what `measure` gives, once that counts."""

        def add(t: float) -> None:
            if self._units_until(t) >= 0:
                self.add(measure(t), t)

        return add

    def mean(self) -> Array:
        """Return the mean so far, which until `after` is the present value."""
        return self._origin + self._total / (self._elapsed or 1)

    def means(self) -> Array:
        """Return the means of the batches that are full, [batch, row, sample]."""
        length = self._batch_length(self._elapsed)
        return self._origin + self._sums[: int(self._elapsed // length)] / length

    def summary(self, means: Array | None = None) -> dict[str, Array]:
        """Return what `conclude` needs of each sample, for the batches' means or those given."""
        is_of_values = means is None
        means = self.means() if means is None else means
        if len(means) < _LEAST_BATCHES:
            return {}
        late = means[len(means) // 2 :]
        times = np.linspace(-1, 1, len(late))[:, None, None]
        centred = late - late.mean(axis=0)
        # Take out any trend, or it would inflate the noise that the drift is tested against.
        level = centred - times * (times * centred).sum(axis=0) / (times**2).sum()
        squares = self._squares - self._weight * self._last**2 / 2
        variance = squares / self._elapsed - (self._total / self._elapsed) ** 2
        return {
            "lags": _autocovariance(means),
            "late_lags": _autocovariance(level),
            "drift": late.mean(axis=0) - means[: len(means) // 8].mean(axis=0),
            "first_drift": late.mean(axis=0) - means[0],
        } | ({"variance": variance} if is_of_values else {})


def _autocovariance(series: Array) -> Array:
    """Return Σᵢ xᵢ xᵢ₊ₗ / n along the first axis, about the series' own mean."""
    n = len(series)
    size = scipy.fft.next_fast_len(2 * n, real=True)
    waves = scipy.fft.rfft(series - series.mean(axis=0), size, axis=0)
    return np.asarray(scipy.fft.irfft(waves.real**2 + waves.imag**2, size, axis=0)[:n] / n)


def conclude(totals: Totals, mean: Array, between: Array) -> Conclusion:
    """Judge mean[row], given the variance between the paths' own means (NaN for a single path)."""
    paths, facts = totals.count, totals.facts
    stderr = np.sqrt(between / max(paths, 1))
    if "lags" not in totals.moments or not paths:
        return Conclusion(mean, stderr)
    lags = totals.mean("lags")
    of_batches = np.array(
        [_variance_of_mean(lags[:, row], between[row], paths) for row in range(len(mean))]
    )
    of_path = of_batches * len(lags) * facts["batch"] / facts["span"]
    within = totals.mean("variance") if "variance" in totals.moments else np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        time = facts["span"] * of_path / (2 * (within + (between if paths > 1 else of_path)))

    row = int(lags[0].argmax())  # testing every row would multiply the false alarms
    drift = _drift(totals, row, least=1e-6 * abs(mean[row]))
    if not totals.random:
        return Conclusion(mean, stderr, drift=drift)
    few = paths < ENOUGH_PATHS
    needed = min(_LEAST_INDEPENDENT, len(lags) / 6) * of_batches[row]
    return Conclusion(
        mean,
        np.sqrt(of_path / paths) if few else stderr,
        time,
        drift,
        too_short=bool(few and paths * (lags[0, row] + of_batches[row]) < needed),
    )


def _variance_of_mean(lags: Array, between: float, paths: int) -> float:
    """Sum an autocovariance while pairs of lags stay positive and fall, which is Geyer's rule.

    Centring a path on its own mean has lowered every lag by the very variance that is sought.
    Several paths show that as `between`; for one, the sum is solved for it.
    """
    n = len(lags)
    weights = 1 - np.arange(n) / n
    whole = lags + weights * between if paths > 1 else lags
    pairs = whole[: n - n % 2].reshape(-1, 2).sum(axis=1)
    window = 2 * max(int(np.argmin(np.append(pairs, 0) > 0)), 1)
    variance = max(2 * np.minimum.accumulate(pairs[: window // 2]).sum() - whole[0], 0) / n
    lost = (2 * weights[:window].sum() - 1) / n
    return float(variance if paths > 1 else variance / max(1 - lost, 0.25))


def _drift(totals: Totals, row: int, least: float) -> float | None:
    """Return the second half's mean less that of the start, unless chance can explain it."""
    paths, size = totals.count, float(totals.mean("drift")[row])
    variance, freedom = np.nan_to_num(totals.variance("drift")[row]), paths - 1
    if paths < ENOUGH_PATHS:
        late, early = totals.mean("late_lags")[:, row], len(totals.mean("lags")) // 8
        first = float(totals.mean("first_drift")[row])
        spread = max(late[0], np.nan_to_num(totals.variance("first_drift")[row]))
        if abs(first) > max(_FAR_OFF * math.sqrt(spread / paths), least):
            return first
        of_late = max(_variance_of_mean(late, math.nan, 1), late[0] / len(late))
        variance, freedom = max(variance, of_late * (1 + len(late) / early)), 10 * paths
    limit = -scipy.special.stdtrit(freedom, _FALSE_ALARMS / 2) * math.sqrt(variance / paths)
    return size if abs(size) > max(limit, least) else None


class MeanOverTime(Observable):
    """`{ time_average = "NAME", after = 10 }`: each sample's mean of an observable since then."""

    options: ClassVar = {"time_average": ("after",)}
    can_be_shared = True

    def __init__(self, entry: Entry) -> None:
        self.name, self.watched = entry.watched()
        self.after, self.jumps = entry.after() or 0.0, self.watched.jumps
        self.stated = {"time_average": self.name, "after": self.after}

    def bind(self, probe: Probe) -> Measure:
        now, batches = probe.current(self.name), Batches(probe, 1, self.after, _BATCHES)
        probe.reduction = Reduction(
            batches.facts, lambda: {"mean": batches.mean(), **batches.summary()}
        )

        def measure(t: float) -> Array:
            batches.add(now, t)
            return batches.mean()[0]

        return measure

    @classmethod
    def conclude(cls, totals: Totals) -> Conclusion:
        return conclude(totals, totals.mean("mean"), totals.variance("mean"))

    def weak_order(self, beta: float, degree: int) -> float:
        return self.watched.weak_order(beta, degree)

    def cost(self, dofs: float) -> float:
        return 8 * _BATCHES
