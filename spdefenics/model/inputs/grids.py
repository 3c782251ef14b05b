"""From the arrays of xarray and numpy to a `Table`."""

from typing import Any

import numpy as np
import xarray as xr

from spdefenics.domain.domain import Domain
from spdefenics.model import values
from spdefenics.model.inputs import coordinates
from spdefenics.model.inputs.entry import KINDS_OF_VALUES, DataEntry
from spdefenics.model.inputs.gaps import coded, missing_rows, real
from spdefenics.model.inputs.table import Array, Table
from spdefenics.model.inputs.ticks import cf_times, to_ticks


def read(entry: DataEntry, value: Any, domain: Domain, *, is_raster: bool = False) -> Table:
    """Read a DataArray, a Dataset or a plain array."""
    if isinstance(value, xr.Dataset):
        value = _variable(entry, value)
    if isinstance(value, np.ndarray):
        if value.ndim != domain.ambient_dim and "axes" not in entry:
            raise entry.error(
                f"the array has {value.ndim} axes, and the domain {domain.ambient_dim}. Say "
                'what each stands for, as in axes = ["t", "x"], with its extent.'
            )
        value = xr.DataArray(value, dims=None if "axes" in entry else [*"xyz"[: value.ndim]])
    if not isinstance(value, xr.DataArray):
        raise values.wrong(entry.key, value, KINDS_OF_VALUES)
    if not value.size:
        raise entry.error("it is empty. Give two values or more along each axis.")
    dims = _dimensions(entry, value)
    grid = value.squeeze().transpose(*dims.values())
    extents = _extents(entry, list(dims), domain, is_raster)
    numbers, ticks = real(entry, grid.to_numpy()), []
    declared = np.hstack([grid.attrs.get(name, []) for name in ("_FillValue", "missing_value")])
    numbers[coded(entry, numbers, declared if declared.dtype.kind == "f" else ())] = np.nan
    for place, (axis, dim) in enumerate(dims.items()):
        line = _ticks(entry, grid, dim, axis, extents.get(axis), is_raster)
        if line[0] > line[-1]:
            line, numbers = line[::-1], np.flip(numbers, place)
        if not np.isfinite(line).all() or not np.all(np.diff(line) > 0):
            raise entry.error(
                f"the coordinates of {dim} must be finite, and rise or fall. Sort the grid "
                "by them, or give each axis' ends as extent."
            )
        ticks.append(np.ascontiguousarray(line))
    if entry.skips_gaps:
        if numbers.ndim > 1 or (is_known := ~np.isnan(numbers)).sum() < 2:
            raise entry.error("only a series with values can skip gaps. Fill them in.", "gaps")
        ticks, numbers = [ticks[0][is_known]], numbers[is_known]
    warnings = tuple(missing_rows(entry, ticks[0])) if "t" in dims else ()
    arrays = tuple(ticks), np.ascontiguousarray(numbers)
    return Table(entry.key, tuple(dims), *arrays, entry.interpolation, is_raster, warnings=warnings)


def _variable(entry: DataEntry, dataset: xr.Dataset) -> xr.DataArray:
    """Return the variable that is meant, with the coordinates that its file does not declare."""
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    names = [name for name, array in dataset.items() if array.ndim and name not in bounds]
    places = [name for name in names if coordinates.is_place(dataset[name])]
    others = [name for name in names if name not in places or name == entry.name]
    meant = entry.chosen("variable", others if others and "variable" not in entry else names)
    grid = dataset.set_coords([place for place in places if place != meant])[meant]
    bare = [(dim,) for dim in grid.dims if not coordinates.over(grid, dim)]
    for other in [] if "extent" in entry else others:
        if other != meant and dataset[other].dims in bare and _is_monotonic(dataset[other].values):
            raise entry.error(
                f"{dataset[other].dims[0]} has no coordinates, unless {other} holds them. "
                "If so, mark it with xarray's set_coords. If not, give each axis' ends as extent."
            )
    return grid


def _is_monotonic(line: np.ndarray) -> bool:
    return line.dtype.kind in "iuf" and {*np.sign(np.diff(line * 1.0))} in ({1}, {-1})


def _ticks(
    entry: DataEntry, grid: xr.DataArray, dim: Any, axis: str, ends: Any, is_raster: bool
) -> Array:
    """Return a dimension's coordinates, or else even ones between two `ends`."""
    if "extent" not in entry and (line := coordinates.find(entry, grid, dim, axis)) is not None:
        return to_ticks(entry, cf_times(entry, line)) if axis == "t" else real(entry, line.values)
    if ends is None:
        raise entry.error(f"{dim} has no coordinates. Give each axis' ends as extent.")
    if is_raster:  # the ends are its outer edges
        return np.linspace(ends[0], ends[1], 2 * grid.sizes[dim] + 1)[1::2]
    start = entry.number("start", 0) if axis == "t" else 0
    return np.linspace(ends[0], ends[1], grid.sizes[dim]) - start


def _dimensions(entry: DataEntry, grid: xr.DataArray) -> dict[str, Any]:
    """Return the grid's dimension for each of t, x, y and z that it has, in this order."""
    dims = [dim for dim, size in grid.sizes.items() if size > 1]
    if "axes" in entry:
        axes = [values.choice(f"{entry.key}.axes", axis, [*"txyz"]) for axis in entry.items("axes")]
        if len(axes) == grid.ndim:
            axes = [axis for axis, size in zip(axes, grid.shape, strict=True) if size > 1]
    else:
        axes = [coordinates.axis_of(grid.squeeze(), dim, "extent" in entry) for dim in dims]
    if not dims or "" in axes or not len({*axes}) == len(axes) == len(dims):
        raise entry.error(
            f"its dimensions are ({', '.join(map(str, dims))}). Say in this order "
            'which of t, x, y and z each stands for, as in axes = ["y", "x"].'
        )
    return {axis: dims[axes.index(axis)] for axis in "txyz" if axis in axes}


def _extents(entry: DataEntry, axes: list[str], domain: Domain, is_raster: bool) -> dict[str, Any]:
    """Return the first and last coordinate of the axes: as stated, or for a grid the domain's."""
    if "extent" not in entry:
        nodes = () if is_raster else domain.mesh.geometry.x[:, : domain.ambient_dim].T
        return {axis: (x.min(), x.max()) for axis, x in zip("xyz", nodes, strict=False)}
    key, rows = f"{entry.key}.extent", entry.items("extent")
    rows = rows if values.is_list(rows[0]) else [rows]
    ends = [[values.number(key, x) for x in values.items(key, row)] for row in rows]
    if [len(row) for row in ends] != [2] * len(axes):
        raise entry.wrong("extent", f"[first, last] for each of {', '.join(axes)}")
    return dict(zip(axes, real(entry, np.array(ends)), strict=True))
