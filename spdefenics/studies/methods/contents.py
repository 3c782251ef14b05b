"""What a dataset holds: the arrays that `keep` names, on the mesh or on a grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr
from scipy import sparse

from spdefenics.blocks.block import Array
from spdefenics.domain.domain import Domain
from spdefenics.fem.space import Space
from spdefenics.model import values
from spdefenics.model.problem import Problem
from spdefenics.results.bulk import Bulk
from spdefenics.runtime.errors import InputError
from spdefenics.stepping.resolution import Resolution

_OWN_NAMES = ("sample", "time", "step", "dof", "axis", "component", "dof_coordinates")


@dataclass(frozen=True)
class Item:
    """An unknown, a random input, a noise W(t) or its increments, and the problem's name for it."""

    kind: Literal["unknown", "input", "noise", "increments"]
    source: str


@dataclass(frozen=True)
class PointGrid:
    """The number of points along each axis. With `repeats_ends`, a periodic axis has both ends."""

    counts: tuple[int, ...]
    repeats_ends: bool = False


def parse_keep(problem: Problem, keep: Any) -> dict[str, Item]:
    """Return what to keep, by the name of its array."""
    states = {name: Item("unknown", name) for name in problem.unknowns}
    states |= {name: Item("input", name) for name in problem.random}
    words = {name: {name: item} for name, item in states.items()}
    noises = {f"W_{n}" if n in problem.unknowns else n: n for n in problem.drivers}
    for prefix, kind in (("", "noise"), ("d", "increments")):
        items = {prefix + name: Item(kind, source) for name, source in noises.items()}  # type: ignore[arg-type]
        items = {name: item for name, item in items.items() if name not in states}
        words = {name: {name: item} for name, item in items.items()} | words
        if items:  # W is the only noise, or else all of them
            word = f"{prefix}W"
            words.setdefault(
                word, items if len(items) > 1 else dict.fromkeys([word], *items.values())
            )
    chosen = set()
    for stated in states if keep is None else values.items("sample.keep", keep):
        chosen.add(values.choice("sample.keep", stated, words))
    kept = {name: item for word in sorted(chosen) for name, item in words[word].items()}
    for name in kept:
        if name in _OWN_NAMES or name.startswith(("mesh_", "dof_")):
            raise InputError(
                f"sample.keep: a dataset has its own use for the name {name!r}. Rename that in the "
                "problem, or leave it out of keep."
            )
    return dict(sorted(kept.items(), key=lambda pair: [*states, pair[0]].index(pair[0])))


def parse_grid(domain: Domain, grid: Any) -> PointGrid | None:
    """Return the grid that is stated, if any."""
    if grid is None:
        return None
    if domain.ambient_dim > domain.dim:
        raise InputError(
            "sample.grid: the points of a grid would miss a curve or a surface. Leave it out, to "
            "get the values at the nodes."
        )
    counts = [values.count("sample.grid", n, minimum=2) for n in values.items("sample.grid", grid)]
    if len(counts) not in (1, domain.dim):
        raise values.wrong("sample.grid", grid, f"a count for each axis, in {domain.dim}D")
    return PointGrid(tuple(counts * (domain.dim // len(counts))))


def grid_axes(space: Space, grid: PointGrid) -> dict[str, Array]:
    """Return the grid's coordinates along each axis of the bounding box. The far end is left out
    where it is the near one again."""
    nodes, axes = space.domain.unwrapped.mesh.geometry.x, {}
    low, high = space.layout.min(nodes.min(axis=0)), space.layout.max(nodes.max(axis=0))
    sides = np.diag(high - low)[: len(grid.counts), : len(grid.counts)]
    for axis, start, end, count, side in zip("xyz", low, high, grid.counts, sides, strict=False):
        misfits = (abs(abs(period) - side).max() for period in space.domain.periods)
        wraps = min(misfits, default=np.inf) <= 1e-6 * (end - start)
        axes[axis] = np.linspace(start, end, count, endpoint=grid.repeats_ends or not wraps)
    return axes


def to_grid(space: Space, grid: PointGrid) -> sparse.csr_array:
    """Return the matrix from values at the dofs to those on the grid. Outside, it holds NaN."""
    axes = np.meshgrid(*grid_axes(space, grid).values(), indexing="ij")
    return space.interpolation(np.stack(axes, axis=-1).reshape(-1, len(axes)))


def space_of(item: Item, problem: Problem, resolution: Resolution) -> Space | None:
    """Return the space that an item lives in, or None for a number."""
    if item.kind == "unknown":
        return resolution.space
    if item.kind == "input" and problem.random[item.source].is_number:
        return None
    return resolution.fields[item.source].space


def shapes(
    items: Mapping[str, Item],
    problem: Problem,
    resolution: Resolution,
    times: int,
    grid: PointGrid | None,
    dtype: str,
) -> dict[str, Bulk]:
    """Return the dimensions of each item's array."""
    arrays = {}
    for name, item in items.items():
        sizes = {"input": {}, "increments": {"step": resolution.steps}}.get(
            item.kind, {"time": times}
        )
        if item.kind != "unknown" and (copies := resolution.fields[item.source].copies) > 1:
            sizes["component"] = copies
        if space := space_of(item, problem, resolution):
            nodes = {f"dof_{item.source}" if space.broken else "dof": space.layout.total}
            sizes |= nodes if grid is None else dict(zip("xyz", grid.counts, strict=False))
        arrays[name] = Bulk(sizes, dtype)
    return arrays


def coordinates(
    items: Mapping[str, Item],
    problem: Problem,
    resolution: Resolution,
    nodes: Array,
    samples: int,
    kept_steps: Sequence[int],
    grid: PointGrid | None,
) -> xr.Dataset:
    """Return what labels the arrays' dimensions. `nodes` are the whole mesh's dofs."""
    space, steps = resolution.space, resolution.steps
    data = xr.Dataset(
        {"dof_coordinates": (("dof", "axis"), nodes)},
        {"sample": np.arange(samples), "time": resolution.grid.reported_times(kept_steps)},
    )
    if any(item.kind == "increments" for item in items.values()):
        data.coords["step"] = np.arange(1, steps + 1)
    if grid:
        return data.assign_coords(grid_axes(space, grid))
    for item in items.values():
        if (home := space_of(item, problem, resolution)) and home.broken:
            dofs = f"dof_{item.source}"
            data[f"{dofs}_coordinates"] = (dofs, "axis"), home.layout.every(1, home.coordinates)
    along = zip("xyz", nodes.T, strict=False)
    return data.assign_coords({axis: ("dof", positions) for axis, positions in along})
