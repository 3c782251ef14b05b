"""From the arrays of xarray and numpy to a `Table`."""

import re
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
        axes = values.items(f"{key}.axes", options.get("axes", [*"xyz"[: value.ndim]]))
        if len({*map(str, axes)}) != value.ndim:
            raise values.wrong(f"{key}.axes", axes, f"{value.ndim} of t, x, y and z")
        plain = np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else value
        value = xr.DataArray(real(key, plain), dims=[*map(str, axes)])
        options = {**options, "axes": axes}
    if not isinstance(value, xr.DataArray):
        raise values.wrong(key, value, "a file's name, a pandas Series or an xarray DataArray")
    return _from_grid(key, value, options, domain)


def _variable(key: str, name: str, dataset: xr.Dataset, options: Options) -> xr.DataArray:
    """Return the variable that is meant, with the coordinates that its file does not declare."""
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    arrays = {n: array for n, array in dataset.data_vars.items() if array.ndim and n not in bounds}
    places = [n for n, array in arrays.items() if coordinates.is_place(array)]
    others = [n for n in arrays if n not in places]
    is_plain = len(others) == 1 and not values.find(
        str(options.get("variable", name)), map(str, places)
    )
    grid = arrays[chosen(key, "variable", name, others if is_plain else list(arrays), options)]
    beside = {
        n: array for n, array in arrays.items() if {*array.dims} <= {*grid.dims} and n != grid.name
    }
    grid = grid.assign_coords({n: array.variable for n, array in beside.items() if n in places})
    for n, array in beside.items():
        is_bare = array.ndim == 1 and not coordinates.along(grid, array.dims[0])
        if is_bare and "extent" not in options and coordinates.is_monotonic(array):
            raise InputError(
                f"{key}: {array.dims[0]} has no coordinates, unless {n} holds them. If so, mark "
                f"it with xarray's set_coords(\"{n}\"). If not, give each axis' ends as extent."
            )
    return grid


def _from_grid(key: str, grid: xr.DataArray, options: Options, domain: Domain) -> Table:
    if not grid.size:
        raise InputError(f"{key}: it is empty. Give two values or more along each axis.")
    dims = _dimensions(key, grid, options)
    grid = grid.squeeze()
    extents = _extents(key, dims, options, domain)
    numbers, all_ticks = real(key, grid.transpose(*dims.values()).to_numpy()), []
    own = [
        np.ravel(grid.attrs[name]) for name in ("_FillValue", "missing_value") if name in grid.attrs
    ]
    own = [codes for codes in own if codes.dtype.kind in "iuf"]
    numbers[coded(key, numbers, options, np.concatenate([[], *own]))] = np.nan
    is_raster = bool(grid.encoding.get("is_raster"))
    for place, (axis, dim) in enumerate(dims.items()):
        if (
            "extent" not in options
            and (found := coordinates.find(key, grid, dim, axis)) is not None
        ):
            index = _times(key, found, options) if axis == "t" else _index(found)
            ticks = to_ticks(key, index, options if axis == "t" else {})
        elif axis not in extents or (is_raster and "extent" not in options):
            raise InputError(f"{key}: {dim} has no coordinates. Give each axis' ends as extent.")
        elif is_raster:
            ticks = np.linspace(extents[axis][0], extents[axis][1], 2 * grid.sizes[dim] + 1)[1::2]
        else:
            ticks = np.linspace(extents[axis][0], extents[axis][1], grid.sizes[dim])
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


def _index(coordinate: xr.Variable) -> pd.Index:
    return coordinate.to_index_variable().to_index()


def _times(key: str, coordinate: xr.Variable, options: Options) -> pd.Index:
    """Return a time axis. Numbers with CF's `units` are dates or durations if t has a unit."""
    units = str(coordinate.attrs.get("units", "")).strip()
    if "unit" in options and coordinate.dtype.kind in "iuf" and units:
        try:
            if " since " not in units:
                return pd.to_timedelta(coordinate.values, {"d": "D"}.get(units, units.lower()))
            coordinate = xr.coders.CFDatetimeCoder().decode(coordinate).load()
        except (ValueError, OverflowError):
            raise InputError(
                f"{key}.unit: the times count {units[:60]!r}, which is no fixed length of time. "
                "Leave it out, so that t counts as they do."
            ) from None
    index = _index(coordinate)
    origin = str(coordinate.encoding.get("units", ""))
    if isinstance(index, pd.DatetimeIndex) and not index.tz and " since " in origin:
        # xarray gives CF's dates in UTC. The offset of their origin is the data's own clock.
        if offset := re.search(r":[\d.]+ ?([-+])(\d\d?):?(\d\d)?$", origin.strip()):
            return index.tz_localize("UTC").tz_convert("{}{:0>2}:{}".format(*offset.groups("00")))
        return index.tz_localize("UTC")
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
