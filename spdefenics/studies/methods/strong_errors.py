"""Strong errors: ‖U − U_ref‖ᵖ over time for each level, and what follows from their means."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from spdefenics.blocks.block import Array, Operation, new_block, product, squared_distance
from spdefenics.fem.transfer import prolongation
from spdefenics.sampling.tally import Tally, moments, variance
from spdefenics.stepping.level import Level
from spdefenics.stepping.paths import Paths
from spdefenics.studies.methods import rates

_BUFFERED = 128  # steps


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
        self.groups = np.zeros((len(levels), steps, rates.GROUPS))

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
            self.groups[:, span] = rates.by_group(powers, self._paths.first)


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


def variables(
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
        others = abs(rates.without_each_group(groups, tally)) ** (1 / p)
        for measure, weight in enumerate([np.ones_like(grid), record["T"] * grid]):
            worst = np.argmax(weight * error)
            value[measure, level] = weight[worst] * error[worst]
            stderr[measure, level] = weight[worst] * spread[worst]
            replicas[measure].append((weight[:, None] * others).max(axis=0))

    fits = [
        rates.fit(sizes, errors, np.array(others), random=record["random"])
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
