"""What every result's dataset holds: the mesh, the record of the run and the format's version."""

import functools
import json
import math
import platform
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import dolfinx
import numpy as np
import xarray as xr

from spdefenics.domain.deferred import stored_arrays, stored_domain
from spdefenics.domain.domain import Domain
from spdefenics.results.record import Record
from spdefenics.runtime.files import FORMAT_VERSION
from spdefenics.runtime.version import __version__

_MESH_PREFIX = "mesh_"
_LIBRARIES = ("petsc4py", "slepc4py", "mpi4py", "numpy", "scipy", "xarray", "h5netcdf")


def common(study: str, domain: Domain, record: Record) -> xr.Dataset:
    """Return the dataset to which a study adds its own variables."""
    mesh = {
        _MESH_PREFIX + name: ([f"{_MESH_PREFIX}{name}_{axis}" for axis in range(array.ndim)], array)
        for name, array in stored_arrays(domain).items()
    }
    seed = int(record["settings"]["seed"])
    attributes = {
        "format_version": FORMAT_VERSION,
        "study": study,
        "versions": json.dumps(_versions()),
        "seed": seed if seed < 2**63 else str(seed),  # NetCDF has no wider integer
        "record": json.dumps(strict_json(record)),
    }
    return xr.Dataset(mesh, attrs=attributes)


def record_of(data: xr.Dataset) -> Record:
    """Return the record of the run that made `data`."""
    return json.loads(data.attrs["record"])


def domain_of(data: xr.Dataset) -> Domain:
    """Rebuild the domain that `data` holds."""
    names = [str(name) for name in data.data_vars if str(name).startswith(_MESH_PREFIX)]
    return stored_domain({n.removeprefix(_MESH_PREFIX): data[n].values for n in names})


def labels(data: xr.Dataset, dimension: str) -> list[str]:
    """Return the names along a dimension, or none if the dataset lacks it."""
    return [str(name) for name in data[dimension].values] if dimension in data.coords else []


def strict_json(value: Any) -> Any:
    """Return `value` in plain Python types, with None for NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic | xr.DataArray):
        value = np.asarray(value).tolist()
    if isinstance(value, Mapping):
        return {str(key): strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@functools.cache
def _versions() -> dict[str, str]:
    versions = {
        "spdefenics": __version__,
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
    }
    for name in _LIBRARIES:
        for distribution in metadata.distributions(name=name):
            versions.setdefault(name, distribution.version)
    return versions
