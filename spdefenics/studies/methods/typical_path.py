"""A path to the event. One run is repeated to trace a path's ancestry, and again to record it."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from spdefenics.blocks.block import Array
from spdefenics.runtime.numbers import evenly_chosen
from spdefenics.studies.methods.splitting import Lanes, Splitting

_MOST_FRAMES, _LEAST_FRAMES, _MOST_NUMBERS = 201, 9, 5_000_000


def typical_path(job: Splitting, runs: Lanes, estimates: Array, seed: int) -> xr.Dataset:
    """Draw one of all the paths that arrived, each with a chance in proportion to its weight."""
    random = np.random.default_rng([seed, 1])
    run = int(random.choice(runs, p=estimates / estimates.sum()))
    arrivals: list[tuple[int, int, float]] = []
    births: dict[int, tuple[Lanes, Lanes]] = {}

    def note(n: int, arrived: Lanes) -> None:
        # Drawing as they come keeps one arrival of each step, with the weight of them all.
        if total := (weights := job.weights[arrived]).sum():
            arrivals.append((n, int(random.choice(arrived, p=weights / total)), total))

    def note_births(n: int, lanes: Lanes, parents: Lanes) -> None:
        births[n] = lanes.astype(np.int32), parents.astype(np.int32)

    job.on_arrival, job.on_copying = note, note_births
    _repeat(job, run, job.paths.steps)
    if not arrivals:  # the run was made on a machine that rounds otherwise
        return xr.Dataset()
    weights = np.array([weight for *_, weight in arrivals])
    end, lane, _ = arrivals[random.choice(len(arrivals), p=weights / weights.sum())]
    lineage = [lane]
    for n in reversed(range(end)):
        lanes, parents = births.get(n, (np.zeros(0), np.zeros(0)))
        lineage.append(int(next(iter(parents[lanes == lineage[-1]]), lineage[-1])))
    return _recorded(job, run, lineage[::-1])


def _recorded(job: Splitting, run: int, lineage: Sequence[int]) -> xr.Dataset:
    """Return the path that is in the lane `lineage[n]` after n steps."""
    level, end = job.paths.levels[0], len(lineage) - 1
    size = sum(len(u) for u in level.u.values())
    frames = int(np.clip(_MOST_NUMBERS // size, _LEAST_FRAMES, _MOST_FRAMES))
    steps = evenly_chosen(end + 1, frames)
    fields, numbers = [], []
    rows = [row for row, name in enumerate(job.observer.names) if name]

    def record(n: int, arrived: Lanes) -> None:
        if n in steps:
            fields.append([u[:, lineage[n]].copy() for u in level.u.values()])
            numbers.append(job.observer.read(level.grid.time(n))[rows, lineage[n]])

    job.on_arrival, job.on_copying = record, lambda n, lanes, parents: None
    _repeat(job, run, end)
    return xr.Dataset(
        {
            "path": (("unknown", "field_time", "dof"), np.swapaxes(fields, 0, 1)),
            "path_observables": (("observable", "field_time"), np.transpose(numbers)),
        },
        {
            "field_time": level.grid.reported_times(steps),
            "observable": [job.observer.names[row] for row in rows],
        },
    )


def _repeat(job: Splitting, run: int, steps: int) -> None:
    job.paths.start(run * job.paths.width, job.paths.width)
    job.record(0)
    job.paths.advance(steps, job.record)
