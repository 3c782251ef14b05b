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
from spdefenics.planning.setup import Setup
from spdefenics.results.bulk import Bulk
from spdefenics.runtime.errors import InputError
from spdefenics.stepping.resolution import Resolution

_OWN_NAMES = ("sample", "time", "step", "dof", "axis", "component", "dof_coordinates")


@dataclass(frozen=True)
class Item:
    """An unknown, a random input, a noise W(t) or its increments, and the problem's name for it."""

    kind: Literal["unknown", "input", "noise", "increments"]
    source: str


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


def parse_grid(domain: Domain, grid: Any) -> list[int] | None:
    """Return the number of points along each axis, if a grid is stated."""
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
    return counts * (domain.dim // len(counts))


def grid_axes(space: Space, counts: Sequence[int], *, repeats_ends: bool) -> dict[str, Array]:
    """Collective. Return a grid's coordinates along each axis of the bounding box.

    The far end of a periodic axis is its near one again, and is left out unless `repeats_ends`.
    """
    nodes, axes = space.domain.unwrapped.mesh.geometry.x, {}
    low, high = space.layout.min(nodes.min(axis=0)), space.layout.max(nodes.max(axis=0))
    sides = np.diag(high - low)[: len(counts), : len(counts)]
    for axis, start, end, count, side in zip("xyz", low, high, counts, sides, strict=False):
        misfits = (abs(abs(period) - side).max() for period in space.domain.periods)
        wraps = min(misfits, default=np.inf) <= 1e-6 * (end - start)
        axes[axis] = np.linspace(start, end, count, endpoint=repeats_ends or not wraps)
    return axes


class Contents:
    """A dataset's arrays, at the points of a grid with some `axes`, or with none at the dofs.

    Attributes:
        spaces: The space of each item that is not a number.
        arrays: The dimensions of each item's array.
    """

    def __init__(
        self,
        setup: Setup,
        resolution: Resolution,
        items: Mapping[str, Item],
        axes: Mapping[str, Array],
        dtype: str,
    ) -> None:
        self._setup, self.items, self.axes, self.kept_steps = setup, items, axes, setup.kept_steps
        self.spaces: dict[str, Space] = {}
        self.arrays: dict[str, Bulk] = {}
        frames = {"input": {}, "increments": {"step": resolution.steps}}
        for name, item in items.items():
            sizes = dict(frames.get(item.kind, {"time": len(self.kept_steps)}))
            space = resolution.space
            if item.kind != "unknown":
                field = resolution.fields[item.source]
                space = field.space
                if field.copies > 1:
                    sizes["component"] = field.copies
            if item.kind != "input" or not setup.problem.random[item.source].is_number:
                self.spaces[name] = space
                nodes = {f"dof_{item.source}" if space.broken else "dof": space.layout.total}
                sizes |= {axis: len(points) for axis, points in axes.items()} or nodes
            self.arrays[name] = Bulk(sizes, dtype)

    def to_grid(self, space: Space) -> sparse.csr_array:
        """Return the matrix from values at the dofs to those on the grid. Outside, it holds NaN."""
        points = np.stack(np.meshgrid(*self.axes.values(), indexing="ij"), axis=-1)
        return space.interpolation(points.reshape(-1, len(self.axes)))

    def labels(self, nodes: Array) -> xr.Dataset:
        """Return the arrays' coordinates. `nodes` are the whole mesh's dofs."""
        grid = self._setup.grid
        data = xr.Dataset(
            {"dof_coordinates": (("dof", "axis"), nodes)},
            {
                "sample": np.arange(self._setup.samples),
                "time": grid.reported_times(self.kept_steps),
            },
        )
        if any(item.kind == "increments" for item in self.items.values()):
            data.coords["step"] = np.arange(1, grid.steps + 1)
        if self.axes:
            return data.assign_coords(self.axes)
        for name, space in self.spaces.items():
            if space.broken:
                dofs = f"dof_{self.items[name].source}"
                data[f"{dofs}_coordinates"] = (
                    (dofs, "axis"),
                    space.layout.every(1, space.coordinates),
                )
        along = zip("xyz", nodes.T, strict=False)
        return data.assign_coords({axis: ("dof", positions) for axis, positions in along})
