"""What independent runs of splitting say together: the estimate, its error and its dataset."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from spdefenics.blocks.block import Array
from spdefenics.results.header import Header
from spdefenics.sampling import reliability
from spdefenics.sampling.tally import Tally
from spdefenics.studies.rare.splitting import Lanes, Target, series_steps
from spdefenics.studies.simulate.recording import begin_dataset

JOB = "runs"
LEAST_RUNS = 32  # from which a standard error is trusted
_LEAST_CARRIERS = 10  # runs over their squared skewness, likewise


def finished_runs(tally: Tally, steps: int) -> tuple[Lanes, Array, Array]:
    """Return the finished runs' numbers, how far each got, and their estimates [run, time]."""
    runs = sorted(int(name.removeprefix("run")) for name in tally.sums)
    found = np.reshape([tally.sums[f"run{n}"] for n in runs], (-1, 1 + len(series_steps(steps))))
    return np.array(runs, np.intp), found[:, 0], found[:, 1:]


def _relative_error(estimates: Array) -> float:
    return float((estimates / estimates.mean()).std(ddof=1) / math.sqrt(len(estimates)))


def _is_skewed(estimates: Array) -> bool:
    """Say whether so few runs carry the estimate that its standard error is likely too small."""
    deviations = estimates / estimates.mean() - 1
    if np.ptp(deviations) < 1e-9:  # the event is certain
        return False
    return reliability.carriers(np.sum(deviations**2), np.sum(deviations**3)) < _LEAST_CARRIERS


def runs_needed(estimates: Array, tolerance: float) -> int:
    """Return how many runs are needed, judging by these. More are no use if none has arrived."""
    count = len(estimates)
    if not estimates.any():
        return count
    shortfall = (_relative_error(estimates) / tolerance) ** 2
    if shortfall > 1:
        return math.ceil(count * min(max(1.1 * shortfall, 1.25), 4))
    return max(LEAST_RUNS, math.ceil(1.5 * count) if _is_skewed(estimates) else count)


def doubts(
    target: Target, tally: Tally, steps: int, tolerance: float, stopped_by: str | None
) -> Iterator[str]:
    """Yield a warning if the study fell short."""
    runs, farthest, series = finished_runs(tally, steps)
    better = "take more steps, raise rare.particles, or give a rare.score that foretells it better"
    if len(runs) < 2:
        yield f"rare.{stopped_by}: it ended the study before two runs were finished. Raise it."
    elif not (estimates := series[:, -1]).any():
        nearest = target.threshold.sign * farthest.max()
        yield (
            f"rare: no path of {len(runs):,} runs reached {target.event}, so its probability is "
            f"not known. {target.watched} got as far as {nearest:.4g}, and the threshold is "
            f"{target.threshold.level:g}. The event may be impossible. If it is not, {better}."
        )
    elif stopped_by:
        unsure = ""
        if _is_skewed(estimates) or len(runs) < LEAST_RUNS:
            unsure = " Too few runs carry it, so the truth may lie far above its error bar."
        yield (
            f"rare.{stopped_by}: it ended the study at a relative error of "
            f"{_relative_error(estimates):.2g}, with {tolerance:g} asked for.{unsure} Raise "
            f"rare.{stopped_by}. To reach the event more surely, {better}."
        )


def dataset(
    header: Header, tallies: Mapping[str, Tally], stopped_by: str | None = "interruption"
) -> xr.Dataset:
    """Return the study's dataset, from however many runs are finished."""
    record, tally = header.record, tallies.get(JOB, Tally())
    steps, layout = record["settings"]["steps"], record["layout"]
    runs, _, series = finished_runs(tally, steps)
    mean, stderr = np.full((2, series.shape[1]), np.nan)
    if len(runs):
        mean = series.mean(axis=0)
    if len(runs) > 1:  # scaled, since the square of a small probability underflows
        seen = mean > 0
        stderr[seen] = mean[seen] * (series[:, seen] / mean[seen]).std(axis=0, ddof=1)
        stderr /= math.sqrt(len(runs))
    findings = {"value": mean[-1], "stderr": stderr[-1], "converged": stopped_by is None}
    partial = stopped_by == "interruption"
    data = begin_dataset(header, tally.count, partial=partial, stopped_by=stopped_by, **findings)
    return data.assign_coords(
        run=runs,
        time=record["T"] * (np.array(series_steps(steps)) / steps),
        unknown=record["unknowns"],
    ).assign(
        dof_coordinates=(("dof", "axis"), header.coordinates),
        probability=("time", mean),
        probability_stderr=("time", stderr),
        run_estimate=("run", series[:, -1]),
        score=layout["score"],
    )
