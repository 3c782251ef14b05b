"""From the arrays of xarray and numpy to a `Table`."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spdefenics.domain.domain import Domain
from spdefenics.model import values
from spdefenics.model.inputs import coordinates, series
from spdefenics.model.inputs.options import Options, chosen
from spdefenics.model.inputs.readings import coded, real
from spdefenics.model.inputs.table import Table
from spdefenics.model.inputs.ticks import ticks as to_ticks
from spdefenics.runtime.errors import InputError


def read(key: str, name: str, value: Any, options: Options, domain: Domain) -> Table:
    """Read a DataArray, a Dataset or a plain array."""
    if isinstance(value, xr.Dataset):
        value = _variable(key, name, value, options)
    if isinstance(value, np.ndarray):
        if value.ndim != domain.ambient_dim and "axes" not in options:
            raise InputError(
                f"{key}: the array has {value.ndim} axes, and the domain {domain.ambient_dim}. Say "
                'what each stands for, as in axes = ["t", "x"], with its extent.'
            )
        options = {"axes": [*"xyz"[: value.ndim]], **options}
        value = xr.DataArray(value)
    if not isinstance(value, xr.DataArray):
        raise values.wrong(key, value, "a file's name, a pandas Series or an xarray DataArray")
    return _table(key, value, options, domain)


def _variable(key: str, name: str, dataset: xr.Dataset, options: Options) -> xr.DataArray:
    """Return the variable that is meant, with the coordinates that its file does not declare."""
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    names = [found for found, array in dataset.items() if array.ndim and found not in bounds]
    places = [found for found in names if coordinates.is_place(dataset[found])]
    others = [found for found in names if found not in places or found == name]
    choices = others if others and "variable" not in options else names
    meant = chosen(key, "variable", name, choices, options)
    grid = dataset.set_coords([place for place in places if place != meant])[meant]
    bare = [(dim,) for dim in grid.dims if not coordinates.over(grid, dim)]
    for other in [] if "extent" in options else others:
        if other != meant and dataset[other].dims in bare and _is_monotonic(dataset[other].values):
            raise InputError(
                f"{key}: {dataset[other].dims[0]} has no coordinates, unless {other} holds them. "
                "If so, mark it with xarray's set_coords. If not, give each axis' ends as extent."
            )
    return grid


def _is_monotonic(line: np.ndarray) -> bool:
    return line.dtype.kind in "iuf" and {*np.sign(np.diff(line * 1.0))} in ({1}, {-1})


def _table(key: str, grid: xr.DataArray, options: Options, domain: Domain) -> Table:
    if not grid.size:
        raise InputError(f"{key}: it is empty. Give two values or more along each axis.")
    dims = _dimensions(key, grid, options)
    grid = grid.squeeze().transpose(*dims.values())
    extents = _extents(key, dims, options, domain)
    numbers, all_ticks = real(key, grid.to_numpy()), []
    own = np.hstack([grid.attrs.get(name, []) for name in ("_FillValue", "missing_value")])
    numbers[coded(key, numbers, options, own if own.dtype.kind == "f" else ())] = np.nan
    is_raster = bool(grid.encoding.get("is_raster"))
    for place, (axis, dim) in enumerate(dims.items()):
        found = None if "extent" in options else coordinates.find(key, grid, dim, axis)
        if found is not None and axis == "t":
            ticks = to_ticks(key, _times(key, found, options), options)
        elif found is not None:
            ticks = real(key, found.values)
        elif axis not in extents or (is_raster and "extent" not in options):
            raise InputError(f"{key}: {dim} has no coordinates. Give each axis' ends as extent.")
        elif is_raster:
            ticks = np.linspace(extents[axis][0], extents[axis][1], 2 * grid.sizes[dim] + 1)[1::2]
        else:
            ticks = np.linspace(extents[axis][0], extents[axis][1], grid.sizes[dim])
            ticks -= values.number(f"{key}.start", options.get("start", 0)) if axis == "t" else 0
        if ticks[0] > ticks[-1]:
            ticks, numbers = ticks[::-1], np.flip(numbers, place)
        if not np.isfinite(ticks).all() or not np.all(np.diff(ticks) > 0):
            raise InputError(
                f"{key}: the coordinates of {dim} must be finite, and rise or fall. Sort the grid "
                "by them, or give each axis' ends as extent."
            )
        all_ticks.append(np.ascontiguousarray(ticks))
    doubts = tuple(series.holes(key, all_ticks[0], options)) if "t" in dims else ()
    if series.skips_gaps(key, options):
        if numbers.ndim > 1 or (is_known := ~np.isnan(numbers)).sum() < 2:
            raise InputError(f"{key}.gaps: only a series with values can skip gaps. Fill them in.")
        all_ticks, numbers, doubts = [all_ticks[0][is_known]], numbers[is_known], ()
    arrays = tuple(all_ticks), np.ascontiguousarray(numbers)
    how = options.get("interpolation", "linear")
    return Table(key, tuple(dims), *arrays, how, is_raster, doubts=doubts)


def _times(key: str, coordinate: xr.Variable, options: Options) -> pd.Index:
    """Return a time axis. By CF's `units`, numbers may be dates, or durations if t has a unit."""
    units = str(coordinate.attrs.get("units", coordinate.encoding.get("units", ""))).strip()
    is_dated = " since " in units
    is_even = not re.match("(?i)month|year", units)  # months and years vary, so they stay numbers
    if coordinate.dtype.kind in "iuf" and units and ("unit" in options or (is_dated and is_even)):
        try:
            if not is_dated:
                return pd.to_timedelta(coordinate.values, {"d": "D"}.get(units, units.lower()))
            with warnings.catch_warnings(action="ignore"):  # that it falls back on cftime
                coordinate = xr.coders.CFDatetimeCoder().decode(coordinate).load()
        except (ValueError, OverflowError):
            raise InputError(
                f"{key}: its times count {units[:60]!r}, which is no fixed length of time, or has "
                "no date. Leave unit out, so that t counts as they do, or else give extent."
            ) from None
    index = coordinate.to_index_variable().to_index()
    if isinstance(index, pd.DatetimeIndex) and not index.tz and is_dated:
        # xarray gives CF's dates in UTC. The offset of their origin is the data's own clock.
        index = index.tz_localize("UTC")
        if offset := re.search(r":[\d.]+ ?([-+])(\d\d?):?(\d\d)?$", units):
            return index.tz_convert("{}{:0>2}:{}".format(*offset.groups("00")))
    return index


def _dimensions(key: str, grid: xr.DataArray, options: Options) -> dict[str, Any]:
    """Return the grid's dimension for each of t, x, y and z that it has, in this order."""
    dims = [dim for dim, size in grid.sizes.items() if size > 1]
    if "axes" in options:
        stated = values.items(f"{key}.axes", options["axes"])
        axes = [values.choice(f"{key}.axes", axis, [*"txyz"]) for axis in stated]
        if len(axes) == grid.ndim:
            axes = [axis for axis, size in zip(axes, grid.shape, strict=True) if size > 1]
    else:
        axes = [coordinates.axis_of(grid.squeeze(), dim, "extent" in options) for dim in dims]
    if not dims or "" in axes or not len({*axes}) == len(axes) == len(dims):
        raise InputError(
            f"{key}: its dimensions are ({', '.join(map(str, dims))}). Say in this order "
            'which of t, x, y and z each stands for, as in axes = ["y", "x"].'
        )
    return {axis: dims[axes.index(axis)] for axis in "txyz" if axis in axes}


def _extents(key: str, dims: Mapping[str, Any], options: Options, domain: Domain) -> dict[str, Any]:
    """Return the first and last coordinate of the axes: as stated, or the domain's."""
    if "extent" not in options:
        nodes = domain.mesh.geometry.x[:, : domain.ambient_dim].T
        return {axis: (x.min(), x.max()) for axis, x in zip("xyz", nodes, strict=False)}
    key, stated = f"{key}.extent", options["extent"]
    rows = values.items(key, stated)
    rows = rows if values.is_list(rows[0]) else [rows]
    ends = [[values.number(key, x) for x in values.items(key, row)] for row in rows]
    if [len(row) for row in ends] != [2] * len(dims):
        raise values.wrong(key, stated, f"[first, last] for each of {', '.join(dims)}")
    return dict(zip(dims, real(key, np.array(ends)), strict=True))
