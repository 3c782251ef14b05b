"""Reads a grid's file, NetCDF or .npy, into the object that was saved."""

import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from spdefenics.domain.io.netcdf import read_netcdf
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.memory import memory_limit


def read(key: str, path: Path) -> xr.Dataset | np.ndarray:
    """Return a file's content."""
    try:
        with warnings.catch_warnings(action="ignore"):
            if path.suffix.lower() == ".npy":
                return np.array(np.lib.format.open_memmap(path, "r"))  # it never unpickles
            arrays = read_netcdf(path, memory_limit() // 4)
            return xr.decode_cf(xr.Dataset(arrays), decode_timedelta=False).load()
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    except Exception as error:  # numpy and xarray have many kinds
        cause = str(error).partition("\n")[0][:120]
        raise InputError(
            f"{key}: {path.name} cannot be read ({cause}). Save it again, with xarray's to_netcdf "
            "or numpy.save."
        ) from None
