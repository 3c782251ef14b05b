"""From the objects of pandas, xarray and numpy to a `Table`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spdefenics.domain.domain import Domain
from spdefenics.model import values
from spdefenics.model.inputs.table import Array, Table
from spdefenics.runtime.errors import InputError, suggest

type Options = Mapping[str, Any]

_AXES = {
    "t": ("t", "time", "date"),
    "x": ("x", "lon", "longitude", "easting"),
    "y": ("y", "lat", "latitude", "northing"),
    "z": ("z",),
}
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}
_SECONDS["year"] = 31557600  # 365.25 days
_GAPS = (-999, -9999, -99999, -999.9, -9999.9, 9.969209968386869e36)  # loggers', and NetCDF's own
_MISSING = np.append(_GAPS, np.array(_GAPS, np.float32))
_LARGEST = 1e300  # so that differences cannot overflow


def from_object(key: str, name: str, value: Any, options: Options, domain: Domain) -> Table:
    """Read a Series, a DataFrame, a DataArray, a Dataset or a plain array."""
    if isinstance(value, pd.DataFrame):
        if "time" in options:
            value = value.set_index(_chosen(key, "time", name, list(value), options))
        value = value[_chosen(key, "column", name, list(value), options)]
    if isinstance(value, pd.Series):
        return from_series(key, value, options)
    if isinstance(value, xr.Dataset):
        bounds = {each.attrs.get("bounds") for each in value.coords.values()}
        names = [n for n, each in value.data_vars.items() if each.ndim and n not in bounds]
        value = value[_chosen(key, "variable", name, names, options)]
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
        plain = _numbers(key, plain)
        value, options = xr.DataArray(plain, dims=[*map(str, axes)]), {**options, "axes": axes}
    if not isinstance(value, xr.DataArray):
        raise values.wrong(key, value, "a file's name, a pandas Series or an xarray DataArray")
    return _from_grid(key, value, options, domain)


def from_series(key: str, series: pd.Series, options: Options) -> Table:
    """Read values by their times. An index that is called x, y or z is that axis."""
    lines = series.attrs.get("lines")

    def at(row: Any) -> str:
        return (
            f"{key}, line {lines[row]}" if lines is not None else f"{key}, at {series.index[row]}"
        )

    if len(series) < 2:
        raise InputError(f"{key}: a series needs two rows or more. Write a constant as a number.")
    ticks, numbers = _ticks(key, series.index, options), _numbers(key, series.to_numpy())
    if (gaps := ~np.isfinite(ticks + numbers) | np.isin(numbers, _MISSING)).any():
        raise InputError(
            f"{at(gaps.argmax())}: the value {numbers[gaps.argmax()]:g} or its time marks a gap. "
            'Fill it in, or take the row out and give interpolation = "linear".'
        )
    order = -1 if ticks[-1] < ticks[0] else 1
    steps = order * np.diff(ticks)
    if (wrong := (steps < 0) | np.append(False, (steps[1:] == 0) & (steps[:-1] == 0))).any() or (
        not steps.any()
    ):
        raise InputError(
            f"{at(wrong.argmax() + 1)}: its time does not follow the one before. Sort the rows; a "
            "time may stand twice, for a jump."
        )
    axis = str(series.index.name).lower()
    axes = (axis if axis in _AXES else "t",)
    arrays = np.ascontiguousarray(ticks[::order]), np.ascontiguousarray(numbers[::order])
    return Table(key, axes, arrays[:1], arrays[1], options["interpolation"])


def _from_grid(key: str, grid: xr.DataArray, options: Options, domain: Domain) -> Table:
    if not grid.size:
        raise InputError(f"{key}: it is empty. Give two values or more along each axis.")
    grid = grid.squeeze()
    dims = _dimensions(key, grid, options)
    extents = _extents(key, dims, options, domain)
    numbers, all_ticks = _numbers(key, grid.transpose(*dims.values()).to_numpy()), []
    for place, (axis, dim) in enumerate(dims.items()):
        if dim in grid.coords and "extent" not in options:
            ticks = _ticks(key, grid.get_index(dim), options if axis == "t" else {})
        elif axis in extents:
            ticks = np.linspace(extents[axis][0], extents[axis][1], grid.sizes[dim])
        else:
            raise InputError(f"{key}: {dim} has no coordinates. Give each axis' ends as extent.")
        if len(ticks) > 1 and ticks[0] > ticks[-1]:
            ticks, numbers = ticks[::-1], np.flip(numbers, place)
        if len(ticks) < 2 or not np.isfinite(ticks).all() or not np.all(np.diff(ticks) > 0):
            raise InputError(f"{key}: the coordinates of {dim} must be finite, and rise or fall.")
        all_ticks.append(np.ascontiguousarray(ticks))
    numbers = np.where(np.isfinite(numbers) & ~np.isin(numbers, _MISSING), numbers, np.nan)
    arrays = tuple(all_ticks), np.ascontiguousarray(numbers)
    return Table(key, tuple(dims), *arrays, options["interpolation"])


def _dimensions(key: str, grid: xr.DataArray, options: Options) -> dict[str, Any]:
    """Return the grid's dimension for each of t, x, y and z that it has, in this order."""
    if "axes" in options:
        stated = values.items(f"{key}.axes", options["axes"])
        axes = [values.choice(f"{key}.axes", each, _AXES) for each in stated]
    else:
        axes = [
            next((axis for axis, names in _AXES.items() if str(dim).lower() in names), "")
            for dim in grid.dims
        ]
    if not grid.ndim or "" in axes or not len({*axes}) == len(axes) == grid.ndim:
        raise InputError(
            f"{key}: its dimensions are ({', '.join(map(str, grid.dims))}). Say in this order "
            'which of t, x, y and z each stands for, as in axes = ["y", "x"].'
        )
    return {axis: grid.dims[axes.index(axis)] for axis in _AXES if axis in axes}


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
    return dict(zip(dims, _numbers(key, np.array(ends)), strict=True))


def _chosen(key: str, option: str, name: str, choices: list[Any], options: Options) -> Any:
    by_text = {str(each): each for each in choices}
    wanted = str(options.get(option, name))
    if len(choices) == 1 and option not in options:
        return choices[0]
    if (found := values.find(wanted, by_text)) is None:
        raise InputError(f"{key}.{option}: say which one is meant. {suggest(wanted, by_text)}")
    return by_text[found]


def _numbers(key: str, array: Any) -> Array:
    try:
        if array.dtype.kind in "biufO":
            found = np.where(pd.isna(array), np.nan, array).astype(float) + 0.0
            return np.where(abs(found) < _LARGEST, found, np.nan)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{key}: it holds {array.dtype} where real numbers should be. Convert them.")


def _ticks(key: str, index: pd.Index, options: Options) -> Array:
    """Return coordinates as numbers. Dates count from `start`, in `unit`."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.inferred_type in ("date", "datetime"):
        index = pd.to_datetime(index, utc=True)
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        if "unit" in options:
            raise InputError(
                f"{key}.unit: the times are plain numbers, which have the unit of t. Leave it out, "
                "and scale the argument if need be, as in rain(24*t)."
            )
        start = values.number(f"{key}.start", options.get("start", 0))
        return _numbers(key, _numbers(key, index.to_numpy()) - start)
    if "unit" not in options:
        raise InputError(
            f"{key}: its times are dates or clock times, such as {index[0]}, and t has no unit. "
            f'Say which of {", ".join(_SECONDS)} t counts, as in {{file = ..., unit = "day"}}.'
        )
    written = values.text(f"{key}.unit", options["unit"]).strip().lower().removesuffix("s")
    unit = pd.Timedelta(seconds=_SECONDS[values.choice(f"{key}.unit", written, _SECONDS)])
    try:
        if isinstance(index, pd.TimedeltaIndex):
            return ((index - pd.Timedelta(str(options.get("start", 0)))) / unit).to_numpy(float)
        start = pd.Timestamp(index.min())
        if "start" in options:
            start = pd.to_datetime(str(options["start"]), format="ISO8601")
            start = start.tz_convert(index.tz) if start.tz else start.tz_localize(index.tz)
        return ((index - start) / unit).to_numpy(float)
    except (ValueError, TypeError, OverflowError):
        expected = 'a date such as "2024-03-01", or for clock times "06:00:00"'
        raise values.wrong(f"{key}.start", options.get("start"), expected) from None
