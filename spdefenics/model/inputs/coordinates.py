"""Finds the coordinates along each dimension of a grid, whatever they are called."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from spdefenics.runtime.errors import InputError

_NAMES = {  # of the variable, or its axis, standard_name or units by CF
    "t": r"t|(valid_)?time|date|\w+ since .*",
    "x": r"(projection_)?x(c|_\w+)?|easting|(\w+_|[rx])?lon(g|gitude)?(_rho)?|degrees?_?e(ast)?",
    "y": r"(projection_)?y(c|_\w+)?|northing|(\w+_|[rx])?lat(itude)?(_rho)?|degrees?_?n(orth)?",
    "z": "z",
}


def is_place(array: xr.DataArray) -> bool:
    """Tell whether a variable holds coordinates. Over several dimensions, t and z are readings."""
    axis = _axis(array.name, array)
    is_needed = any(dim not in array.coords for dim in array.dims)
    return is_needed and (axis in ("x", "y") or (array.ndim == 1 and bool(axis)))


def is_monotonic(array: xr.DataArray) -> bool:
    return array.dtype.kind in "iuf" and {*np.sign(np.diff(array.values * 1.0))} in ({1}, {-1})


def along(grid: xr.DataArray, dim: Hashable) -> dict[Any, xr.Variable]:
    """Return the coordinates that vary along this dimension, and along no other."""
    if dim in grid.coords and grid[dim].ndim == 1:
        return {dim: grid[dim].variable}
    found = {}
    for name, coordinate in _spanning(grid, dim).items():
        line = coordinate.isel({other: 0 for other in coordinate.dims if other != dim})
        if coordinate.ndim == 1:
            found[name] = line
        elif coordinate.dtype.kind in "iuf":
            # A thousandth of a cell allows for coordinates in single precision.
            cell = np.ptp(line.values * 1.0) / line.size
            if cell and (abs(coordinate * 1.0 - line) <= 1e-3 * cell).all():
                found[name] = line
    return found


def axis_of(grid: xr.DataArray, dim: Hashable, by_name: bool) -> str:
    """Return which of t, x, y and z a dimension is, or "" if nothing tells."""
    axes = {_axis(name, coordinate) for name, coordinate in along(grid, dim).items()} - {""}
    own, implied = _axis(dim), axes.pop() if len(axes) == 1 else ""
    return (own or implied) if by_name else (implied or own)


def find(key: str, grid: xr.DataArray, dim: Hashable, axis: str) -> xr.Variable | None:
    """Return a dimension's coordinates, or None if the grid has none."""
    found = along(grid, dim)
    found = {name: line for name, line in found.items() if _axis(name, line) == axis} or found
    names = ", ".join(map(str, found or _spanning(grid, dim)))
    if len(found) > 1:
        raise InputError(
            f"{key}: each of {names} may be the coordinates of {dim}. Keep one, with xarray's "
            "drop_vars, or give each axis' ends as extent."
        )
    if names and not found:
        raise InputError(
            f"{key}: its coordinates {names} are curvilinear: none follows {dim} alone. Resample "
            "it on a grid along the axes, or give each axis' ends as extent."
        )
    return next(iter(found.values()), None)


def _spanning(grid: xr.DataArray, dim: Hashable) -> dict[Any, xr.Variable]:
    """Return the coordinates over a dimension, but for labels and masks."""
    return {
        name: coordinate.variable
        for name, coordinate in grid.coords.items()
        if dim in coordinate.dims
        if coordinate.dtype.kind in ("f" if coordinate.ndim > 1 else "iuf")
        or _axis(name, coordinate)
    }


def _axis(name: Hashable, array: xr.DataArray | xr.Variable | None = None) -> str:
    words = [name]
    if array is not None:
        words += [array.attrs.get(attribute) for attribute in ("standard_name", "units")]
        words += [array.encoding.get("units"), "t" * (array.dtype.kind in "Mm")]
        # A depth counts downwards, so only the user can say that it is z.
        words += [array.attrs.get("axis")] * (array.attrs.get("axis") != "Z")
    for word in words:
        for axis, pattern in _NAMES.items():
            if re.fullmatch(pattern, str(word).lower()):
                return axis
    return ""
