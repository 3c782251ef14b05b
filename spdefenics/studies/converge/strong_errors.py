"""What `converge` keeps, ‖U − U_ref‖ᵖ over time for each level, and the rates that follow."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from spdefenics.blocks.block import Array, new_block, squared_distance
from spdefenics.results.header import Header
from spdefenics.sampling.tally import Tally, early, moments, variance
from spdefenics.stepping.level import Level
from spdefenics.stepping.paths import Paths
from spdefenics.studies.simulate.recording import begin_dataset, require_finite

JOB = "errors"
GROUPS = 16  # sample i is in group i mod 16; leaving out each in turn gives the rates' errors
_BUFFERED = 128  # steps


class _Series:
    """The errors of levels that share a time grid."""

    def __init__(self, paths: Paths, levels: Sequence[Level], p: float) -> None:
        reference, steps = paths.levels[0], levels[0].resolution.steps
        self._paths, self._p, self._steps = paths, p, steps
        self.stride = paths.steps // steps
        self.now = new_block(len(levels), paths.width)
        mass = reference.resolution.space.mass
        # An unknown with no time derivative follows from the others, and may be their derivative.
        problem = reference.system.problem
        state = [name for name, each in problem.equations.items() if each.evolves]
        self._distances = [
            squared_distance(mass, level.on_host[name], reference.u[name], out)
            for level, out in zip(levels, self.now, strict=True)
            for name in state or problem.unknowns
        ]
        self.buffer = np.zeros((len(levels), _BUFFERED, paths.width))
        self.moments = np.zeros((2, len(levels), steps))
        self.groups = np.zeros((len(levels), steps, GROUPS))

    def record(self, n: int) -> None:
        self.now.fill(0)
        for add in self._distances:
            add()
        slot = (n - 1) % _BUFFERED
        self.buffer[:, slot] = self.now
        if slot == _BUFFERED - 1 or n == self._steps:
            first, count, span = self._paths.first, self._paths.count, slice(n - 1 - slot, n)
            powers = abs(self.buffer[:, : slot + 1, :count]) ** (self._p / 2)
            self.moments[:, :, span] = moments(powers)
            self.groups[:, span] = powers @ np.eye(GROUPS)[(first + np.arange(count)) % GROUPS]


class StrongErrors:
    """A job. After the reference come `meshes` coarser meshes, then the longer steps."""

    def __init__(self, paths: Paths, meshes: int, p: float) -> None:
        self.paths = paths
        grids = {"space": paths.levels[1 : 1 + meshes]} if meshes else {}
        grids |= {f"time{level.resolution.steps}": [level] for level in paths.levels[1 + meshes :]}
        self._series = {name: _Series(paths, levels, p) for name, levels in grids.items()}
        self.state = {
            f"{name}.{part}": getattr(series, part)
            for name, series in self._series.items()
            for part in ("buffer", "moments", "groups")
        }

    def record(self, n: int) -> None:
        """Measure the levels whose step ends here."""
        for series in self._series.values():
            if n % series.stride == 0 and n:
                series.record(n // series.stride)

    def finish(self) -> Tally:
        """Return the finished block's statistics, with the last level's errors at T."""
        *_, last = self._series.values()
        return Tally.of_block(
            self.paths.first,
            self.paths.count,
            {name: series.moments for name, series in self._series.items()},
            {name: series.groups for name, series in self._series.items()}
            | early(np.sqrt(abs(last.now[-1:, : self.paths.count])), self.paths.first),
        )


def dataset(header: Header, tallies: Mapping[str, Tally]) -> xr.Dataset:
    """Return a convergence study's dataset, from however many samples are finished."""
    record, tally = header.record, tallies.get(JOB, Tally())
    require_finite(tally)
    data = begin_dataset(header, tally.count).assign_coords(measure=["error", "weighted_error"])
    levels, steps = record["layout"], record["settings"]["steps"]

    def sums(name: str, index: int, steps: int) -> tuple[Array, Array]:
        if not tally.count:
            return np.full((2, steps), np.nan), np.full((steps, GROUPS), np.nan)
        return tally.moments[name][:, index], tally.sums[name][index]

    if refines := levels["refine"]:
        coarsening = 2 ** (record["settings"]["refine"] - np.array(refines))
        found = [sums("space", index, steps) for index in range(len(refines))]
        data = data.merge(_axis("space", refines, record["h"] * coarsening, found, tally, record))
        data["space_cells"] = "space_level", record["cells"] // coarsening ** record["dim"]
    if counts := levels["steps"]:
        found = [sums(f"time{count}", 0, count) for count in counts]
        data = data.merge(
            _axis("time", counts, record["T"] / np.array(counts), found, tally, record)
        )
    return data


@np.errstate(divide="ignore", invalid="ignore")  # a level may be exact, or have too few samples
def _axis(
    axis: str,
    levels: list[int],
    sizes: Array,
    found: list[tuple[Array, Array]],
    tally: Tally,
    record: Mapping[str, Any],
) -> xr.Dataset:
    from scipy.special import stdtrit

    count, p = tally.count, record["p"]
    members = np.bincount(tally.samples % GROUPS, minlength=GROUPS)
    grids = [np.arange(1, len(groups) + 1) / len(groups) for _, groups in found]
    times = np.unique(np.concatenate(grids))
    history, history_stderr = np.full((2, len(levels), len(times)), np.nan)
    value, stderr = np.empty((2, 2, len(levels)))
    without_group = np.empty((2, len(levels), np.count_nonzero(members)))
    for level, ((sums, groups), grid) in enumerate(zip(found, grids, strict=True)):
        # The mean over samples comes first, then the root, and only then the maximum over time.
        error = sums[0] ** (1 / p)
        spread = np.sqrt(variance(sums, count, random=record["random"]) / count)
        spread = np.where(spread == 0, 0, spread * error / (p * sums[0]))
        where = np.searchsorted(times, grid)
        history[level, where], history_stderr[level, where] = error, spread
        others = abs(groups.sum(axis=1, keepdims=True) - groups) / (count - members)
        others = others[:, members > 0] ** (1 / p)
        for measure, weight in enumerate([np.ones_like(grid), record["T"] * grid]):
            worst = np.argmax(weight * error)
            value[measure, level] = weight[worst] * error[worst]
            stderr[measure, level] = weight[worst] * spread[worst]
            without_group[measure, level] = (weight[:, None] * others).max(axis=0)

    # Levels share their samples, so a rate's error comes from the jackknife, not from `stderr`.
    def with_error(weights: Array) -> tuple[Array, Array]:
        replicas = np.einsum("rl,mlg->mrg", weights, np.log(without_group))
        groups = replicas.shape[-1]
        spread = np.sqrt((groups - 1) * replicas.var(axis=-1)) if groups > 1 else np.nan
        rates = np.log(value) @ weights.T
        return rates, (spread if record["random"] else 0) + 0 * rates

    logs = np.log(sizes)
    centred = logs - logs.mean()
    rate, rate_stderr = (each[:, 0] for each in with_error(centred[None] / (centred @ centred)))
    neighbours = np.diff(np.eye(len(levels)), axis=0) / np.diff(logs)[:, None]
    successive, successive_stderr = with_error(
        np.vstack([np.full(len(levels), np.nan), neighbours])
    )
    margin = rate_stderr * stdtrit(max(np.count_nonzero(members) - 1, 1), 0.975)

    along, by_level = f"{axis}_level", ("measure", f"{axis}_level")
    variables = {
        "size": (along, sizes),
        "value": (by_level, value),
        "stderr": (by_level, stderr),
        "successive_rate": (by_level, successive),
        "successive_rate_stderr": (by_level, successive_stderr),
        "rate": ("measure", rate),
        "rate_stderr": ("measure", rate_stderr),
        "rate_low": ("measure", rate - margin),
        "rate_high": ("measure", rate + margin),
        "history": ((along, f"{axis}_t"), history),
        "history_stderr": ((along, f"{axis}_t"), history_stderr),
    }
    coordinates = {along: levels, f"{axis}_t": record["T"] * times}
    return xr.Dataset({f"{axis}_{name}": each for name, each in variables.items()}, coordinates)
