"""The arithmetic of multilevel Monte Carlo: bias, sample counts and diagnostics."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spdefenics.blocks.block import LANES, Array
from spdefenics.fem.space import Space
from spdefenics.fem.transfer import prolongation
from spdefenics.observers.observable import Jump
from spdefenics.results.header import Header
from spdefenics.sampling.richardson import SLOWEST
from spdefenics.sampling.tally import Tally, variance
from spdefenics.studies.methods.pairs import COARSE, DIFFERENCE, FINE

# Shares of the squared tolerance. They leave a margin, since both parts are themselves estimates.
VARIANCE_SHARE, BIAS_SHARE, _BOTH_SHARES = 0.5, 0.2, 0.85
_BIAS_NOISE = 0.2  # of the tolerance: the most that chance may add to an extrapolation's bias
LEAST_LEVELS = 3  # two differences are the least from which a bias can be judged
_HEAVY_TAIL = 30  # a kurtosis
GROWTH = 8  # the most that one round multiplies a level's samples by


class Decay(NamedTuple):
    """A bias falls by 2^order a level, and what extrapolation leaves of it falls by 2^rest."""

    order: float
    rest: float | None = None
    is_known: bool = False  # whether theory gives the order, however the first levels fall


class TelescopingSum:
    """The terms of one observable's telescoping sum, each array by level.

    The sum is the mean on the level `base`, and the differences above it. If the `decay` has a
    rest, Richardson's rule adds the differences that were not run.
    """

    def __init__(
        self,
        tallies: Sequence[Tally],
        row: int,
        decay: Decay,
        base: int = 0,
        *,
        random: bool,
        jumps: Jump,
    ) -> None:
        self.counts, self._decay = np.array([tally.count for tally in tallies]), decay
        self._sums = np.array([tally.moments["observables"][..., row] for tally in tallies])
        self._means = self._sums[:, 0]
        self._variances = np.array(
            [variance(*level, random=random) for level in zip(self._sums, self.counts, strict=True)]
        )
        self.mean, self.variance = self._means[:, DIFFERENCE], self._guarded_variance(jumps)
        self._stderrs = np.sqrt(self.variance / self.counts)

        self.is_extrapolated = decay.rest is not None and len(tallies) >= LEAST_LEVELS
        self._beyond, self._miss = np.zeros((2, len(tallies)))  # weights of the differences
        if self.is_extrapolated and decay.rest is not None:
            ratio = 2**decay.order
            # The next order shows in how far the last difference is from its predicted value.
            self._miss[-2:] = np.array([-1, ratio]) / (ratio - 1) / (2**decay.rest - 1)
            self._beyond[-1] = 1 / (ratio - 1)
            self._beyond += self._miss * (decay.is_known and decay.rest > decay.order)
        self.base = base = min(base, len(tallies) - 1)
        total = self._means[base, FINE] + self.mean[base + 1 :].sum()
        self.value = float(total + self._beyond @ self.mean)
        self.stderr = float(np.sqrt((self._summed_variances(base) / self.counts).sum()))

    def _summed_variances(self, base: int) -> Array:
        """Return the variance of what one sample of each level adds to the sum."""
        variances = self.variance * (self._beyond + (np.arange(len(self.mean)) > base)) ** 2
        gap, fine, coarse = self._variances[base, [DIFFERENCE, FINE, COARSE]]
        variances[base] += fine + self._beyond[base] * (fine + gap - coarse)
        return variances

    def _guarded_variance(self, jumps: Jump) -> Array:
        """Return the differences' variances, raised to allow for rare large ones that a level's few
        samples have not shown, but to no more than a share of the variance of the level below."""
        # A passage's large differences all have one sign, and grow rarer only like √k.
        events, share = (10, 1 / 2) if jumps == "passage" else (1, 1 / 4)
        guarded = self._variances[:, DIFFERENCE].copy()
        _, second, _, fourth = self._sums[0, :, DIFFERENCE]
        if second > 0 and (jumps or self.counts[0] * (fourth / second) > _HEAVY_TAIL * second):
            for level in range(1, len(guarded)):
                # m₄/m₂ is about the square of one large difference.
                unseen = events * fourth / second / self.counts[level]
                guarded[level] = np.fmax(guarded[level], min(unseen, share * guarded[level - 1]))
        return guarded

    def is_safe_from_events(self, tolerance: float) -> bool:
        """Say whether ten more of the coarsest level's rare events would stay within tolerance."""
        _, second, _, fourth = self._sums[0, :, DIFFERENCE]
        return bool(10 * math.sqrt(fourth / second) / self.counts[0] < tolerance)

    def grows(self, tolerance: float) -> bool:
        """Say whether the differences have surely stopped shrinking: no bias is known then."""
        if len(self.mean) < 3:
            return False
        before, last = abs(self.mean[-2:]) + 2 * self._stderrs[-2:] * [1, -1]
        return bool(last > max(before / SLOWEST, 0.01 * tolerance))

    def diverges(self) -> bool:
        """Say whether the last three differences have one sign, and neither shrink nor swing."""
        last = self.mean[1:][-3:]
        if len(last) < 3 or not (abs(last) > 3 * self._stderrs[-3:]).all():
            return False
        ratios = last[1:] / last[:-1]
        return bool(ratios.min() > 1 / SLOWEST and ratios.max() < SLOWEST * ratios.min())

    def bias(self) -> float:
        """Return the sum of the differences that were not run, which shrink by 2^-order each, or
        slower if the last did. If extrapolation added that sum, return an estimate of its error."""
        size, noise, order = abs(self.mean), np.nan_to_num(self._stderrs), self._decay.order
        if len(size) < 2:
            return math.nan
        last = size[-1]
        if len(size) > 2:
            if (surely := size[-1] - noise[-1]) > 0:
                seen = math.log2(max(size[-2] + noise[-2], 1e-300) / surely)
                order = min(order, max(seen, min(order / 2, math.log2(SLOWEST))))
            if self.is_extrapolated:
                return self._extrapolation_miss(order)
            last = max(last, size[-2] / 2**order)  # the last term may be small by chance
        return float(last / (2**order - 1))

    def _extrapolation_miss(self, slowest: float) -> float:
        """Return what extrapolation misses: more if the differences show only a `slowest` order."""
        order, rest, is_known = self._decay
        assert rest is not None
        # Two errors may cancel in the rest, so it takes a fifth of the last difference at least.
        miss = max(abs(self._miss @ self.mean), abs(self._miss[-1] * self.mean[-1]) / 5)
        if slowest < order and not (is_known and self._halves()):
            chance = np.linalg.norm(self._miss * np.nan_to_num(self._stderrs))
            surely = abs(self._miss @ self.mean) - chance
            miss = max(miss, surely * (2**rest - 1) / (2**slowest - 1))
        return float(miss)

    def _halves(self) -> bool:
        """Say whether the last difference may be as small as half of the one before."""
        before, last = abs(self.mean[-2:]) + 2 * np.nan_to_num(self._stderrs[-2:]) * [1, -1]
        return bool(last <= 0.55 * before)

    def variance_share(self, tolerance: float) -> float:
        """Return the share of the squared tolerance that sampling may take, or 0 if the bias is too
        large. An extrapolated one may take more than its own: another level would cost far more."""
        share = (self.bias() / max(tolerance, 1e-150)) ** 2
        if share <= BIAS_SHARE:
            return VARIANCE_SHARE
        fits = self.is_extrapolated and share <= 2 * BIAS_SHARE
        return min(VARIANCE_SHARE, _BOTH_SHARES - share) if fits else 0.0

    def best_base(self, tolerance: float, costs: Array) -> int:
        """Return the base from which the tolerance is cheapest to meet. Coarse levels cost more
        than they save where their paths part from the finer ones."""
        if not self.is_extrapolated:
            return 0
        counts = [self._best_counts(base, tolerance, costs) for base in range(len(costs))]
        work = np.maximum(counts, self.counts) @ costs
        # A change wastes samples, so it must clearly pay.
        return int(work.argmin()) if work.min() < 0.8 * work[self.base] else self.base

    def samples_for(self, tolerance: float, costs: Array) -> list[int]:
        """Return the next round's counts, towards the cheapest that meet the variance's share."""
        best = self._least_counts(tolerance)
        best[best <= self.counts] = 0
        if self.stderr**2 > VARIANCE_SHARE * tolerance**2:
            best = 1.03 * self._best_counts(self.base, tolerance, costs)
        best = np.minimum(best, GROWTH * self.counts)
        return np.maximum(self.counts, LANES * np.ceil(best / LANES)).astype(int).tolist()

    def _best_counts(self, base: int, tolerance: float, costs: Array) -> Array:
        variances = self._summed_variances(base)
        effort = np.sqrt(variances * costs).sum() / (VARIANCE_SHARE * max(tolerance, 1e-150) ** 2)
        return np.maximum(effort * np.sqrt(variances / costs), self._least_counts(tolerance))

    def _least_counts(self, tolerance: float) -> Array:
        """Return the counts at which an extrapolation's error stands out of the noise."""
        chance = _BIAS_NOISE * max(tolerance, 1e-150) / 2 ** np.arange(len(self.counts))[::-1]
        return self.variance * (self._miss / chance) ** 2

    def dominated(self, tolerance: float) -> Array:
        """Say for each level whether a few samples make up its variance, and that could matter."""
        kurtosis = self.diagnostics()["kurtosis"]
        return (kurtosis > np.maximum(100, self.counts / 10)) & (self._stderrs > tolerance / 100)

    def rates(self, costs: Array) -> dict[str, float | None]:
        """Return how fast the bias and the variance fall by level, and how fast the cost grows."""
        # The bias counts only up to the first level whose difference is lost in its error.
        resolved = 1 + int(np.cumprod(abs(self.mean[1:]) > 2 * self._stderrs[1:]).sum())
        growing = {"bias": 1 / self.mean[:resolved], "variance": 1 / self.variance, "cost": costs}
        return {name: _rate(by_level) for name, by_level in growing.items()}

    @np.errstate(divide="ignore", invalid="ignore")
    def diagnostics(self) -> dict[str, Array]:
        """Return each level's statistics. Consistency above 1 means that a level has different
        means in its two pairs, by three times the sum of their standard errors."""
        sums, roots = self._sums[:, :, DIFFERENCE], self.counts**-0.5
        gap = abs(self._means[1:, COARSE] - self._means[:-1, FINE])
        # Both sides should have one variance, and a few skewed samples mostly show too little.
        spread = np.sqrt(np.maximum(self._variances[1:, COARSE], self._variances[:-1, FINE]))
        noise = 3 * spread * (roots[1:] + roots[:-1]) + 1e-9 * abs(self._means[:-1, FINE])
        return {
            "samples": self.counts,
            "mean": self.mean,
            "variance": self.variance,
            "fine_mean": self._means[:, FINE],
            "fine_variance": self._variances[:, FINE],
            "kurtosis": self.counts * sums[:, 3] / sums[:, 1] ** 2,
            "consistency": np.append(0, np.where(gap > 0, gap / noise, 0)),
        }


def telescoped_fields(
    header: Header, tallies: Sequence[Tally], base: int
) -> tuple[Space, Array, Array]:
    """Return the finest space, and on it the sum of the mean fields with its standard error."""
    degree, random = header.record["settings"]["degree"], header.record["random"]
    space = Space(header.domain, degree)
    mean = spread = np.zeros_like(tallies[0].moments["fields"][0])
    for level, tally in enumerate(tallies):
        if level:
            coarse, space = space, Space(space.domain.refined(), degree)
            prolong = prolongation(coarse, space).T
            # Interpolating standard errors bounds the interpolant's own from above.
            mean, spread = mean @ prolong, spread @ abs(prolong)
        sums = tally.moments["fine_fields" if level == base > 0 else "fields"].copy()
        if level == base:
            mean = spread = np.zeros_like(sums[0])
        if random:  # a few samples in which an event never differs do not show that it cannot
            sums[1, len(header.record["unknowns"]) :] += 0.5
        mean = mean + sums[0]
        spread = np.sqrt(spread**2 + variance(sums, tally.count, random=random) / tally.count)
    return space, mean, spread


def _rate(values: Array) -> float | None:
    """Return the growth per level in powers of 2, from level 1 on."""
    logs = np.log2(abs(values[1:]))
    if len(logs) < 2 or not np.isfinite(logs).all():
        return None
    return float(np.polyfit(np.arange(len(logs)), logs, 1)[0])
