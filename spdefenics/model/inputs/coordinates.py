"""Finds the coordinates along each dimension of a grid, whatever they are called."""

import re
from collections.abc import Hashable

import xarray as xr

from spdefenics.model.inputs.entry import DataEntry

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


def axis_of(grid: xr.DataArray, dim: Hashable, by_name: bool) -> str:
    """Return which of t, x, y and z a dimension is, or "". `by_name` puts its own name first."""
    axes = {_axis(line.name, line) for line in over(grid, dim) if line.ndim == 1} - {""}
    named, implied = _axis(dim), axes.pop() if len(axes) == 1 else ""
    return (named or implied) if by_name else (implied or named)


def find(entry: DataEntry, grid: xr.DataArray, dim: Hashable, axis: str) -> xr.Variable | None:
    """Return a dimension's coordinates, or None if the grid has none."""
    candidates = over(grid, dim)
    lines = [coordinate for coordinate in candidates if coordinate.ndim == 1]
    lines = [line for line in lines if _axis(line.name, line) == axis] or lines
    if candidates and len(lines) != 1:
        names = ", ".join(str(coordinate.name) for coordinate in lines or candidates)
        raise entry.error(
            f"{dim} needs one coordinate that varies along it alone, and has {names}. Keep "
            "one, or resample a curvilinear grid. If it is evenly spaced, give its ends as extent."
        )
    return lines[0].variable if lines else None


def over(grid: xr.DataArray, dim: Hashable) -> list[xr.DataArray]:
    """Return the coordinates over a dimension, but for labels and masks."""
    if dim in grid.coords and grid[dim].ndim == 1:
        return [grid[dim]]
    return [
        coordinate
        for name, coordinate in grid.coords.items()
        if dim in coordinate.dims
        if coordinate.dtype.kind in ("f" if coordinate.ndim > 1 else "iuf")
        or _axis(name, coordinate)
    ]


def _axis(name: Hashable, array: xr.DataArray | None = None) -> str:
    words = [name]
    if array is not None:
        words += [array.attrs.get(attribute) for attribute in ("standard_name", "units")]
        words += [array.encoding.get("units"), "t" if array.dtype.kind in "Mm" else None]
        if array.attrs.get("axis") != "Z":  # a depth counts downwards: only the user can call it z
            words.append(array.attrs.get("axis"))
    for word in words:
        for axis, pattern in _NAMES.items():
            if re.fullmatch(pattern, str(word).lower()):
                return axis
    return ""
