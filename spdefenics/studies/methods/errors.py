"""Levels' errors against a reference, and the rates that are fitted to them.

A strong error follows from ‖U − U_ref‖ᵖ over time, and a weak one from φ(U) − φ(U_ref) at T. The
rates' standard errors allow for the levels sharing their samples.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy
import xarray as xr

from spdefenics.blocks.block import Array, Operation, new_block, product, squared_distance
from spdefenics.fem.transfer import prolongation
from spdefenics.results.rates import Verdict
from spdefenics.sampling.tally import Tally, moments, variance
from spdefenics.stepping.level import Level
from spdefenics.stepping.paths import Paths

GROUPS = 16  # sample i is in group i mod 16; leaving out each in turn gives the rates' errors
WEAK = "weak"  # the weak errors' name in a tally
_BUFFERED = 128  # steps
_CONFIDENCE = 0.99865  # three standard errors, for many samples
_WIDEST = 0.25  # a rate's standard error; with more, orders 1/2 and 1 look alike
_ROUNDING = 1e-11  # of the observable's size


class StrongErrors:
    """The errors of levels that share a time grid. `now[level, sample]` has their last squares."""

    def __init__(self, paths: Paths, levels: Sequence[Level], p: float) -> None:
        steps = levels[0].resolution.steps
        self._paths, self._p, self._steps = paths, p, steps
        self.ends = paths.grid.ends_of(levels[0].grid)
        self.now = new_block(len(levels), paths.width)
        self._distances = [
            operation
            for level, out in zip(levels, self.now, strict=True)
            for operation in _distance(level, paths.levels[0], out)
        ]
        self.buffer = np.zeros((len(levels), _BUFFERED, paths.width))
        self.moments = np.zeros((2, len(levels), steps))
        self.groups = np.zeros((len(levels), steps, GROUPS))

    def record(self, n: int) -> None:
        """Measure the levels after their own step n."""
        self.now.fill(0)
        for add in self._distances:
            add()
        slot = (n - 1) % _BUFFERED
        self.buffer[:, slot] = self.now
        if slot == _BUFFERED - 1 or n == self._steps:
            span = slice(n - 1 - slot, n)
            powers = abs(self.buffer[:, : slot + 1, : self._paths.count]) ** (self._p / 2)
            self.moments[:, :, span] = moments(powers)
            self.groups[:, span] = by_group(powers, self._paths.first)


def _distance(level: Level, reference: Level, out: Array) -> Iterator[Operation]:
    """Bind `out` += the squared distance in L², which lumping must not change."""
    fine, problem = reference.resolution.space, reference.system.problem
    # An unknown with no time derivative follows from the others, and may be their derivative.
    state = [name for name, equation in problem.equations.items() if equation.evolves]
    for name in state or problem.unknowns:
        state_on_fine = level.on_host[name]
        if level.resolution.host is not fine:
            state_on_fine = new_block(fine.dofs, len(out))
            yield product(prolongation(level.resolution.space, fine), level.u[name], state_on_fine)
        yield squared_distance(fine.consistent_mass, state_on_fine, reference.u[name], out)


def strong_variables(
    axis: str,
    sizes: Array,
    by_level: Sequence[tuple[Array, Array]],
    tally: Tally,
    record: Mapping[str, Any],
) -> xr.Dataset:
    """Return the errors and rates along an axis, from each level's `moments` and `groups`."""
    count, p = tally.count, record["p"]
    grids = [np.arange(1, len(groups) + 1) / len(groups) for _, groups in by_level]
    times = np.unique(np.concatenate(grids))
    history, history_stderr = np.full((2, len(sizes), len(times)), np.nan)
    value, stderr = np.empty((2, 2, len(sizes)))
    replicas: tuple[list[Array], list[Array]] = [], []
    for level, ((sums, groups), grid) in enumerate(zip(by_level, grids, strict=True)):
        # The mean over samples comes first, then the root, and only then the maximum over time.
        error = sums[0] ** (1 / p)
        spread = np.sqrt(variance(sums, count, random=record["random"]) / count)
        spread = np.where(spread == 0, 0, spread * error / (p * sums[0]))
        where = np.searchsorted(times, grid)
        history[level, where], history_stderr[level, where] = error, spread
        others = abs(_without_each_group(groups, tally)) ** (1 / p)
        for measure, weight in enumerate([np.ones_like(grid), record["T"] * grid]):
            worst = np.argmax(weight * error)
            value[measure, level] = weight[worst] * error[worst]
            stderr[measure, level] = weight[worst] * spread[worst]
            replicas[measure].append((weight[:, None] * others).max(axis=0))

    fits = [
        _fit(sizes, errors, np.array(others), random=record["random"])
        for errors, others in zip(value, replicas, strict=True)
    ]
    by_measure = {"value": value, "stderr": stderr}
    by_measure |= {key: np.array([fit[key] for fit in fits]) for key in fits[0]}
    along, over_time = f"{axis}_level", (f"{axis}_level", f"{axis}_t")
    named = {key: (("measure", along)[: array.ndim], array) for key, array in by_measure.items()}
    named |= {"history": (over_time, history), "history_stderr": (over_time, history_stderr)}
    return xr.Dataset(
        {f"{axis}_{key}": variable for key, variable in named.items()},
        {f"{axis}_t": record["T"] * times},
    )


def weak_means(tally: Tally, shape: tuple[int, int], *, random: bool) -> tuple[Array, Array]:
    """Return the means of the reference's values and of each level's difference from them.

    They are [level, observable], and come with their standard errors.
    """
    sums = tally.moments[WEAK] if tally.count else np.full((2, *shape), np.nan)
    return sums[0], np.sqrt(variance(sums, tally.count, random=random) / tally.count)


def weak_variables(
    axis: str,
    sizes: Array,
    levels: Sequence[int],
    estimates: tuple[Array, Array],
    tally: Tally,
    *,
    random: bool,
) -> xr.Dataset:
    """Return the weak errors and rates along an axis, which has some `levels` of `weak_means`."""
    size = np.hypot(estimates[0][0], np.nan_to_num(estimates[1][0]) * np.sqrt(tally.count))
    difference, stderr = (array[list(levels)].T for array in estimates)
    groups = tally.sums.get(WEAK, np.zeros((*estimates[0].shape, GROUPS)))
    replicas = abs(_without_each_group(groups[list(levels)], tally))
    matters = abs(difference) > _ROUNDING * size[:, None]
    quantile = scipy.special.stdtrit(max(tally.count - 1, 1), _CONFIDENCE)
    resolved = matters & (abs(difference) > quantile * stderr)
    fits = [
        _supported_fit(sizes, gaps, resolved[row], replicas[:, row], random=random)
        for row, gaps in enumerate(difference)
    ]
    named = {"value": abs(difference), "difference": difference, "stderr": stderr}
    named |= {key: np.array([fit[key] for fit in fits]) for key in fits[0]}
    named["resolved"] = resolved.astype(np.int8)
    named["verdict"][(~matters & np.isfinite(difference)).all(axis=1)] = Verdict.EXACT
    dimensions = "observable", f"{axis}_level"
    return xr.Dataset(
        {f"{axis}_weak_{key}": (dimensions[: array.ndim], array) for key, array in named.items()}
    )


def _supported_fit(
    sizes: Array, difference: Array, resolved: Array, replicas: Array, *, random: bool
) -> dict[str, Array]:
    """Fit the levels whose error stands out of the noise. Any unsupported rate is NaN."""
    unfitted = _fit(sizes, np.full(len(sizes), np.nan), replicas, random=random)
    used = np.flatnonzero(resolved)
    if len(used) < 2:
        return unfitted | {"verdict": np.array(Verdict.UNRESOLVED)}
    signs = np.sign(difference[used])
    if np.ptp(signs):
        return unfitted | {"verdict": np.array(Verdict.CHANGES_SIGN)}
    if np.ptp(used) >= len(used):  # a level in between is lost in the noise
        return unfitted | {"verdict": np.array(Verdict.UNRESOLVED)}
    fitted = _fit(sizes[used], abs(difference[used]), replicas[used], random=random)
    sharp = fitted["successive_rate_stderr"] <= _WIDEST
    for key in ("successive_rate", "successive_rate_stderr"):
        unfitted[key][used[sharp]] = fitted.pop(key)[sharp]
    if not fitted["rate_stderr"] <= _WIDEST:
        return unfitted | {"verdict": np.array(Verdict.UNRESOLVED)}
    return unfitted | fitted | {"verdict": np.array(Verdict.FITTED)}


def by_group(values: Array, first: int) -> Array:
    """Sum the last axis, which holds the samples from `first` on, over each group."""
    return values @ np.eye(GROUPS)[(first + np.arange(values.shape[-1])) % GROUPS]


def _without_each_group(groups: Array, tally: Tally) -> Array:
    """Turn sums by group into the means of the other samples, for each group that has members."""
    members = np.bincount(tally.samples % GROUPS, minlength=GROUPS)
    others = (groups.sum(axis=-1, keepdims=True) - groups) / (tally.count - members)
    return others[..., members > 0]


def _fit(sizes: Array, value: Array, replicas: Array, *, random: bool) -> dict[str, Array]:
    """Fit value[level] ~ size^rate. `replicas[level, group]` is the value without a group.

    The successive rate of a level is that from the one before it.
    """
    logs, groups = np.log(sizes), replicas.shape[-1]
    centred = logs - logs.mean()
    neighbours = np.diff(np.eye(len(logs)), axis=0) / np.diff(logs)[:, None]
    weights = np.vstack([centred / (centred @ centred), np.full(len(logs), np.nan), neighbours])
    rates, spread = weights @ np.log(value), np.nan if random else 0.0
    if random and groups > 1:
        spread = np.sqrt((groups - 1) * (weights @ np.log(replicas)).var(axis=-1))
    stderr = spread + 0 * rates  # NaN wherever the rate is
    margin = stderr[0] * scipy.special.stdtrit(max(groups - 1, 1), 0.975)
    return {
        "successive_rate": rates[1:],
        "successive_rate_stderr": stderr[1:],
        "rate": rates[0],
        "rate_stderr": stderr[0],
        "rate_low": rates[0] - margin,
        "rate_high": rates[0] + margin,
    }
