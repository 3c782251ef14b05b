"""Rates fitted to errors, with standard errors that know that the levels share their samples."""

import numpy as np
import scipy

from spdefenics.blocks.block import Array
from spdefenics.sampling.tally import Tally

GROUPS = 16  # sample i is in group i mod 16; leaving out each in turn gives the rates' errors


def by_group(values: Array, first: int) -> Array:
    """Sum the last axis, which holds the samples from `first` on, over each group."""
    return values @ np.eye(GROUPS)[(first + np.arange(values.shape[-1])) % GROUPS]


def without_each_group(groups: Array, tally: Tally) -> Array:
    """Turn sums by group into the means of the other samples, for each group that has members."""
    members = np.bincount(tally.samples % GROUPS, minlength=GROUPS)
    others = (groups.sum(axis=-1, keepdims=True) - groups) / (tally.count - members)
    return others[..., members > 0]


def fit(sizes: Array, value: Array, replicas: Array, *, random: bool) -> dict[str, Array]:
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
