"""Reads a grid's file, NetCDF or .npy, into the object that was saved."""

import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from spdefenics.domain.io.isolation import read_isolated
from spdefenics.domain.io.netcdf import read_variables
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.memory import memory_limit


def read(key: str, path: Path) -> xr.Dataset | np.ndarray:
    """Return a file's content."""
    try:
        with warnings.catch_warnings(action="ignore"):
            if path.suffix.lower() == ".npy":
                return np.array(np.lib.format.open_memmap(path, "r"))  # it never unpickles
            return _netcdf(path)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    except Exception as error:  # numpy and xarray have many kinds
        cause = str(error).partition("\n")[0][:120]
        raise InputError(
            f"{key}: {path.name} cannot be read ({cause}). Save it again, with xarray's to_netcdf "
            "or numpy.save."
        ) from None


def _netcdf(path: Path) -> xr.Dataset:
    """xarray unpacks the values. It knows no valid_range or default fill, which netCDF4 masks."""
    variables = read_isolated(path, read_variables, path, memory_limit() // 4)
    packed = xr.Dataset({name: variable[:3] for name, variable in variables.items()})
    durations = xr.coders.CFTimedeltaCoder(decode_via_units=False)  # those that xarray saved
    dataset = xr.decode_cf(packed, decode_times=False, decode_timedelta=durations)
    for name, (dims, _, _, gaps) in variables.items():
        if gaps is not None and name in dataset.data_vars:
            dataset[name] = dataset.variables[name].where(~xr.Variable(dims, gaps))
    return dataset.load()
