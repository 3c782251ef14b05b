"""Read a NetCDF file's variables. A damaged one can hang netCDF, so call this `read_isolated`."""

import pickle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


class Variable(NamedTuple):
    dims: tuple[str, ...]
    values: np.ndarray  # as stored, so perhaps packed
    attributes: dict[str, Any]
    gaps: np.ndarray | None  # where values are outside their valid range, or were never written


def read_variables(path: Path, limit: int, series: tuple[str, ...] = ()) -> dict[str, Variable]:
    """Return the variables, if they take at most `limit` bytes.

    Of those whose names start with one of `series`, only the first time is read.
    """
    # On disk, netCDF pads a truncated file of the classic format with zeros. In memory it refuses
    # to, but reads a small file's header past its end. So two paddings must give one result.
    content = path.read_bytes()
    variables = _variables(content + 4096 * b"0", limit, series)
    if content.startswith(b"CDF"):
        again = _variables(content + 4096 * b"1", limit, series)
        if pickle.dumps(variables) != pickle.dumps(again):
            raise ValueError("it is cut short")
    return variables


def _variables(content: bytes, limit: int, series: tuple[str, ...]) -> dict[str, Variable]:
    import netCDF4

    variables, size = {}, 0
    with netCDF4.Dataset("file", memory=content) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        for name, data in file.variables.items():
            is_series = name.startswith(series)
            if is_series and not len(data):
                continue
            size += 8 * int(data.size) // (len(data) if is_series else 1)
            if size > limit:
                raise ValueError(f"its arrays are larger than the limit of {limit / 1e9:.3g} GB")
            values, gaps = data[slice(1) if is_series else ...], None
            if not series and _may_have_unmarked_gaps(data):
                data.set_auto_maskandscale(True)
                if np.ma.is_masked(masked := data[...]):
                    gaps = np.ma.getmaskarray(masked)
            variables[name] = Variable(data.dimensions, values, data.__dict__, gaps)
    return variables


def _may_have_unmarked_gaps(data: Any) -> bool:
    """Tell whether netCDF4 would mask more than the fill value, which xarray masks too."""
    limits = [value for name, value in data.__dict__.items() if name.startswith("valid_")]
    if np.dtype(data.dtype).kind not in "iuf":
        return False
    if not limits:  # bytes have no default fill
        return "_FillValue" not in data.__dict__ and data.dtype.itemsize > 1
    # Some files state the limits of packed integers unpacked, which would mask sound values.
    is_packed = data.dtype.kind != "f" and {"scale_factor", "add_offset"} & {*data.__dict__}
    return not (is_packed and np.asarray(limits[0]).dtype.kind == "f")
