"""Statistics of samples, such as quantiles, histograms and moments, each with its uncertainty."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray

from spdefenics.blocks.block import Array
from spdefenics.runtime.errors import InputError

_TAIL = 0.025  # on each side of a 95% interval
_MOST_BINS = 60


@dataclass(frozen=True)
class Quantile:
    """A sample quantile and a distribution-free 95% interval for the true one.

    `value` is infinite if the quantile lies among the censored samples. An end of `interval` is
    infinite if the samples cannot bound it.
    """

    value: float
    interval: tuple[float, float]

    @property
    def stderr(self) -> float:
        """The standard error that the interval's width implies; not finite if it is unbounded."""
        return (self.interval[1] - self.interval[0]) / float(-2 * scipy.special.ndtri(_TAIL))


@dataclass(frozen=True)
class Moment:
    """An estimate of E[X^order], its standard error and a 95% interval that allows for skew."""

    value: float
    stderr: float
    interval: tuple[float, float]


@dataclass(frozen=True)
class Probability:
    """An event's share of `samples` samples, and Clopper and Pearson's exact 95% interval.

    Where the whole `error` is known, the interval is widened to cover it.
    """

    value: float
    stderr: float
    interval: tuple[float, float]
    count: int
    samples: int
    error: float = math.nan


@dataclass(frozen=True, eq=False)
class Histogram:
    """Counts between `edges`, their binomial standard errors, and the samples in no bin."""

    edges: Array
    counts: NDArray[np.int64]
    stderr: Array
    censored: int
    outside: int


@dataclass(frozen=True)
class TimeAverage:
    """A mean over samples, and over the time since `after`.

    `autocorrelation_time` is the integral of the series' autocorrelation over positive lags.
    `error` is the whole error, of which `stderr` is the part from sampling.
    """

    value: float
    stderr: float
    autocorrelation_time: float
    after: float
    drifts: bool
    error: float = math.nan


@dataclass(frozen=True, eq=False)
class Curve:
    """A spectrum or a correlation: `mean` ± `stderr` at each `x`.

    `axis` says whether `x` is a wavenumber, an eigenvalue or a distance. A spectrum's `mean` is the
    power of one mode, and `modes` counts those that share an `x`. `after` is None if it is of T.
    """

    kind: str
    axis: str
    x: Array
    mean: Array
    stderr: Array
    modes: Array | None
    after: float | None

    @property
    def measure(self) -> str:
        """What `mean` is: a power or a covariance."""
        return "power" if self.kind == "spectrum" else "covariance"


def known(samples: Array) -> Array:
    """Return the samples without those that a failure left with no value."""
    return samples[~np.isnan(samples)]


def quantile(samples: Array, q: float, *, exact: bool = False) -> Quantile:
    """Return the smallest sample with a share `q` of the samples at or below it.

    If the samples are `exact`, nothing is random, and the interval has no width.
    """
    n = len(samples)
    if n == 0:
        return Quantile(math.nan, (-math.inf, math.inf))
    ordered = np.concatenate([[-np.inf], np.sort(samples), [np.inf]])
    # The count of samples below the true quantile is binomial, whatever their law.
    low, high = (
        bisect.bisect_left(range(n), level, key=lambda count: scipy.special.bdtr(count, n, q))
        for level in (_TAIL, 1 - _TAIL)
    )
    rank = max(math.ceil(n * q * (1 - 1e-15)), 1)  # 100 * 0.07 rounds to just over 7
    value, lower, upper = ordered[[rank, low, high + 1]].tolist()
    return Quantile(value, (value, value) if exact else (lower, upper))


def moment(samples: Array, order: float) -> Moment:
    """Return the mean of `samples ** order`, with the interval of Hall's skewness transform."""
    n = len(samples)
    if n == 0:
        return Moment(math.nan, math.nan, (math.nan, math.nan))
    terms, scale = _scaled_powers(samples, order)
    mean, spread = terms.mean(), terms.std(ddof=1) if n > 1 else math.nan
    skew = np.mean(((terms - mean) / spread) ** 3) if spread > 0 else 0.0
    shift = scipy.special.stdtrit(n - 1, [1 - _TAIL, _TAIL]) / math.sqrt(n) - skew / (6 * n)
    root = np.cbrt(1 + skew * shift)
    low, high = scale * (mean - spread * 3 * shift / (root**2 + root + 1))
    stderr = scale * spread / math.sqrt(n)
    return Moment(float(scale * mean), float(stderr), (float(low), float(high)))


def probability(holds: NDArray[np.bool_], *, random: bool = True) -> Probability:
    """Return the probability of an event, given whether it holds in each sample."""
    count, n = int(holds.sum()), len(holds)
    value = count / n if n else math.nan
    if not random:
        return Probability(value, 0.0, (value, value), count, n)
    low = scipy.special.betaincinv(count, n - count + 1, _TAIL) if count else 0
    high = scipy.special.betaincinv(count + 1, n - count, 1 - _TAIL) if count < n else 1
    stderr = math.sqrt(value * (1 - value) / (n - 1)) if n > 1 else math.nan
    return Probability(value, stderr, (float(low), float(high)), count, n)


def dominant(samples: Array, order: float) -> int | None:
    """Return how many samples make up half of a moment, if they are too few to trust."""
    if not samples.any():
        return None
    shares = np.cumsum(np.sort(np.abs(_scaled_powers(samples, order)[0]))[::-1])
    count = int(np.searchsorted(shares, shares[-1] / 2)) + 1
    return count if count <= max(5, len(samples) / 100) and count < len(samples) / 10 else None


def histogram(samples: Array, bins: int | Sequence[float] | None) -> Histogram:
    """Count the finite samples in bins; the infinite ones are censored."""
    finite = samples[np.isfinite(samples)]
    if bins is None:
        bins = min(max(round(2 * len(finite) ** (1 / 3)), 1), _MOST_BINS)
    if isinstance(bins, int | np.integer) and bins > 10**7:
        raise InputError(f"bins: {bins:,} could fill the memory. Take at most 10,000,000.")
    span = None
    if len(finite) and np.ptp(finite) <= 1e-12 * np.abs(finite).max():  # equal, but for rounding
        reach = 0.05 * abs(finite[0]) or 0.5
        span = (finite[0] - reach, finite[0] + reach)
    try:
        counts, edges = np.histogram(finite, bins, range=span)
    except (TypeError, ValueError):
        raise InputError(
            f"bins must be a positive count or a list of increasing edges, not {bins!r}."
        ) from None
    stderr = np.sqrt(counts * (1 - counts / max(len(samples), 1)))
    outside = len(finite) - int(counts.sum())
    return Histogram(edges.astype(float), counts, stderr, len(samples) - len(finite), outside)


def _scaled_powers(samples: Array, order: float) -> tuple[Array, float]:
    """Return terms within [-1, 1] and their scale, so that their squares cannot overflow."""
    if order % 1 and (samples < 0).any():
        raise InputError(f"Some samples are negative, so order must be whole, not {order}.")
    largest = float(np.abs(samples).max()) or 1.0
    try:
        return (samples / largest) ** order, largest**order
    except OverflowError:
        raise InputError(
            f"The moment of order {order:g} overflows. Lower the order or rescale the observable."
        ) from None
