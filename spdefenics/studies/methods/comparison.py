"""The job of `converge`, and the dataset that follows from its tally.

Its paths have the reference first. Then come `run.scheme`'s coarser meshes and longer steps, and
the same levels again for each other scheme: each such set is a ladder. A header's layout has the
levels as `refine` and `steps`, and may have `observables`, `costs` by level of the paths, and
`schemes`, a ladder's number by name.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from spdefenics.blocks.block import Array
from spdefenics.observers.observable import Observable
from spdefenics.observers.observer import CoupledObservers
from spdefenics.results.header import Header
from spdefenics.sampling.tally import Tally, early, moments
from spdefenics.stepping.paths import Paths
from spdefenics.studies.methods import errors
from spdefenics.studies.methods.datasets import begin_dataset, require_finite

JOB = "errors"


class Comparison:
    """A job: every level's strong and weak errors.

    To judge their tails, it keeps the first samples of the first ladder's last error at T, and of
    the reference's observables.
    """

    def __init__(
        self,
        paths: Paths,
        layout: Mapping[str, Any],
        observables: Mapping[str, Observable],
        p: float,
    ) -> None:
        self.paths = paths
        grids: dict[str, list[int]] = {}
        for ladder in range(_ladders(layout)):
            meshes, steps = (_levels(layout, ladder, axis) for axis in ("space", "time"))
            grids |= {_name(ladder, "space"): meshes} if meshes else {}
            grids |= {_name(ladder, f"time{paths.levels[i].resolution.steps}"): [i] for i in steps}
        self._strong = {
            name: errors.StrongErrors(paths, [paths.levels[i] for i in indices], p)
            for name, indices in grids.items()
        }
        self._finest = list(self._strong.values())[len(grids) // _ladders(layout) - 1]
        problem = paths.levels[0].system.problem
        self._weak = CoupledObservers(problem, observables, paths) if observables else None
        self.state = {
            f"{name}.{part}": getattr(series, part)
            for name, series in self._strong.items()
            for part in ("buffer", "moments", "groups")
        } | (self._weak.state if self._weak else {})

    def record(self, n: int) -> None:
        """Measure the levels whose step ends here."""
        for series in self._strong.values():
            if n and n in series.ends:
                series.record(series.ends.index(n))
        if self._weak:
            self._weak.record(n)

    def finish(self) -> Tally:
        """Return the finished block's statistics."""
        first, count = self.paths.first, self.paths.count
        reduced = {name: series.moments for name, series in self._strong.items()}
        sums = {name: series.groups for name, series in self._strong.items()}
        tails = np.sqrt(abs(self._finest.now[-1:, :count]))
        if self._weak:
            values = self._weak.read()
            values[1:] -= values[0]
            reduced[errors.WEAK] = moments(values)
            sums[errors.WEAK] = errors.by_group(values, first)
            tails = np.vstack([tails, values[0]])
        return Tally.of_block(first, count, reduced, sums | early(tails, first))


@np.errstate(divide="ignore", invalid="ignore")  # a level may be exact, or have too few samples
def dataset(header: Header, tallies: Mapping[str, Tally]) -> xr.Dataset:
    """Return a convergence study's dataset, from however many samples are finished."""
    record, tally = header.record, tallies.get(JOB, Tally())
    require_finite(tally)
    data = begin_dataset(header, tally.count).assign_coords(measure=["error", "weighted_error"])
    layout, sizes = record["layout"], {}
    if refines := layout["refine"]:
        coarsening = 2 ** (record["settings"]["refine"] - np.array(refines))
        sizes["space"], data.coords["space_level"] = record["h"] * coarsening, refines
        data["space_cells"] = "space_level", record["cells"] // coarsening ** record["dim"]
    if counts := layout["steps"]:
        sizes["time"], data.coords["time_level"] = record["T"] / np.array(counts), counts
    data = data.assign({f"{axis}_size": (f"{axis}_level", along) for axis, along in sizes.items()})

    weak = None
    if names := layout["observables"]:
        shape = 1 + _ladders(layout) * (len(refines) + len(counts)), len(names)
        weak = errors.weak_means(tally, shape, random=record["random"])
        data.coords["observable"] = names
        data["reference_mean"], data["reference_stderr"] = (("observable", x[0]) for x in weak)
    if omitted := layout["omitted"]:
        data.attrs["omitted"] = ", ".join(omitted)

    ladders = [
        xr.merge([_axis(axis, along, ladder, weak, tally, record) for axis, along in sizes.items()])
        for ladder in range(_ladders(layout))
    ]
    if schemes := layout["schemes"]:
        listed = xr.concat([ladders[ladder] for ladder in schemes.values()], "scheme")
        data = data.merge(listed.rename({name: f"scheme_{name}" for name in listed.data_vars}))
        data.coords["scheme"] = list(schemes)
        data["scheme_is_reference"] = "scheme", [int(n == 0) for n in schemes.values()]
    return data.merge(ladders[0])


def _axis(
    axis: str,
    sizes: Array,
    ladder: int,
    weak: tuple[Array, Array] | None,
    tally: Tally,
    record: Mapping[str, Any],
) -> xr.Dataset:
    layout = record["layout"]
    levels = _levels(layout, ladder, axis)

    def sums(name: str, index: int, steps: int) -> tuple[Array, Array]:
        if not tally.count:
            return np.full((2, steps), np.nan), np.full((steps, errors.GROUPS), np.nan)
        return tally.moments[_name(ladder, name)][:, index], tally.sums[_name(ladder, name)][index]

    if axis == "space":
        by_level = [
            sums("space", index, record["settings"]["steps"]) for index in range(len(levels))
        ]
    else:
        by_level = [sums(f"time{count}", 0, count) for count in layout["steps"]]
    data = errors.strong_variables(axis, sizes, by_level, tally, record)
    if weak is not None:
        random = record["random"]
        data = data.merge(errors.weak_variables(axis, sizes, levels, weak, tally, random=random))
    if costs := layout["costs"]:
        data[f"{axis}_cost"] = f"{axis}_level", [costs[level] for level in levels]
    return data


def _ladders(layout: Mapping[str, Any]) -> int:
    return 1 + int(max(layout["schemes"].values(), default=0))


def _levels(layout: Mapping[str, Any], ladder: int, axis: str) -> list[int]:
    """Return where a ladder's levels along an axis are among those of the paths."""
    meshes, counts = len(layout["refine"]), len(layout["steps"])
    first = 1 + ladder * (meshes + counts)
    indices = list(range(first, first + meshes + counts))
    return indices[:meshes] if axis == "space" else indices[meshes:]


def _name(ladder: int, grid: str) -> str:
    return f"scheme{ladder}_{grid}" if ladder else grid
