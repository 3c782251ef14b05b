"""Weak errors: the mean of φ(U) − φ(U_ref) at T, with rates only where the samples support them."""

from collections.abc import Sequence

import numpy as np
import scipy
import xarray as xr

from spdefenics.blocks.block import Array
from spdefenics.results.rates import Verdict
from spdefenics.sampling.tally import Tally, variance
from spdefenics.studies.methods import rates

JOB_PART = "weak"
_CONFIDENCE = 0.99865  # three standard errors, for many samples
_WIDEST = 0.25  # a rate's standard error; with more, orders 1/2 and 1 look alike
_ROUNDING = 1e-11  # of the observable's size


def means(tally: Tally, shape: tuple[int, int], *, random: bool) -> tuple[Array, Array]:
    """Return the means of the reference's values and of each level's difference from them.

    They are [level, observable], and come with their standard errors.
    """
    sums = tally.moments[JOB_PART] if tally.count else np.full((2, *shape), np.nan)
    return sums[0], np.sqrt(variance(sums, tally.count, random=random) / tally.count)


def variables(
    axis: str,
    sizes: Array,
    levels: Sequence[int],
    estimates: tuple[Array, Array],
    tally: Tally,
    *,
    random: bool,
) -> xr.Dataset:
    """Return the weak errors and rates along an axis, which has some `levels` of the `means`."""
    size = np.hypot(estimates[0][0], np.nan_to_num(estimates[1][0]) * np.sqrt(tally.count))
    difference, stderr = (array[list(levels)].T for array in estimates)
    groups = tally.sums.get(JOB_PART, np.zeros((*estimates[0].shape, rates.GROUPS)))
    replicas = abs(rates.without_each_group(groups[list(levels)], tally))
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
    unfitted = rates.fit(sizes, np.full(len(sizes), np.nan), replicas, random=random)
    used = np.flatnonzero(resolved)
    if len(used) < 2:
        return unfitted | {"verdict": np.array(Verdict.UNRESOLVED)}
    signs = np.sign(difference[used])
    if np.ptp(signs):
        return unfitted | {"verdict": np.array(Verdict.CHANGES_SIGN)}
    if np.ptp(used) >= len(used):  # a level in between is lost in the noise
        return unfitted | {"verdict": np.array(Verdict.UNRESOLVED)}
    fitted = rates.fit(sizes[used], abs(difference[used]), replicas[used], random=random)
    sharp = fitted["successive_rate_stderr"] <= _WIDEST
    for key in ("successive_rate", "successive_rate_stderr"):
        unfitted[key][used[sharp]] = fitted.pop(key)[sharp]
    if not fitted["rate_stderr"] <= _WIDEST:
        return unfitted | {"verdict": np.array(Verdict.UNRESOLVED)}
    return unfitted | fitted | {"verdict": np.array(Verdict.FITTED)}
