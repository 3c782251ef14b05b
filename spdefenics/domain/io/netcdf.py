"""Read a NetCDF file's variables in a process of its own, since a damaged one can hang netCDF."""

import pickle
from pathlib import Path
from typing import Any

import numpy as np

from spdefenics.domain.io.subprocesses import run_reader

type Variable = tuple[tuple[str, ...], np.ndarray, dict[str, Any]]  # dimensions, values, attributes

# On disk, netCDF would pad a truncated file of the classic format with zeros. In memory it refuses
# to, but reads a small file's header past its end. So it gets two paddings, which must not show.
_PROGRAM = """
import pathlib, pickle, sys
import netCDF4, numpy
path, limit, masking, *series = sys.argv[1:]
content = pathlib.Path(path).read_bytes()

def has_more_gaps(data):
    limits = [x for name, x in data.__dict__.items() if name.startswith("valid_")]
    if numpy.dtype(data.dtype).kind not in "iuf":
        return False
    if not limits:  # bytes have no default fill
        return "_FillValue" not in data.__dict__ and data.dtype.itemsize > 1
    # Some files state the limits of packed integers unpacked, which would mask sound values.
    is_packed = data.dtype.kind != "f" and {"scale_factor", "add_offset"} & {*data.__dict__}
    return not (is_packed and numpy.asarray(limits[0]).dtype.kind == "f")

def read(padding):
    with netCDF4.Dataset("file", memory=content + 4096 * padding) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        found, masks, room = {}, {}, int(limit)
        for name, data in file.variables.items():
            first_only = name.startswith(tuple(series))
            if first_only and not len(data):
                continue
            if (room := room - 8 * int(data.size) // (len(data) if first_only else 1)) < 0:
                sys.exit(f"its arrays are larger than the limit of {int(limit) / 1e9:.3g} GB")
            found[name] = data.dimensions, data[slice(1) if first_only else ...], data.__dict__
            if masking and has_more_gaps(data):
                data.set_auto_maskandscale(True)
                if numpy.ma.is_masked(masked := data[...]):
                    masks[name] = numpy.ma.getmaskarray(masked)
        return pickle.dumps((found, masks))

found = read(b"0")
if content.startswith(b"CDF") and found != read(b"1"):
    sys.exit("it is cut short")
sys.stdout.buffer.write(found)
"""


def read_netcdf(path: Path, limit: int, *series: str) -> dict[str, Variable]:
    """Return the variables as they are stored, if they take at most `limit` bytes.

    Of those whose names start with one of `series`, only the first time is read.
    """
    # The pickle is our own program's; nothing in the file is unpickled.
    return dict(pickle.loads(run_reader(_PROGRAM, path, str(limit), "", *series))[0])


def read_masked_netcdf(path: Path, limit: int) -> tuple[dict[str, Variable], dict[str, np.ndarray]]:
    """Return the same, and where values are outside their valid range or were never written."""
    variables, masks = pickle.loads(run_reader(_PROGRAM, path, str(limit), "masks"))
    return variables, masks
