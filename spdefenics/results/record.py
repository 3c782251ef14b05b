"""The record of a run, which says in JSON how it was made, and what else every dataset holds.

docs/reference/formats.md lists the keys that all studies share, and each study adds its own. A
header's record also has a `layout`, by which its study reads the tallies. A number that is not
finite is stored as None. `migrations/records.py` fills in what earlier releases left out.
"""

import functools
import hashlib
import json
import math
import platform
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import dolfinx
import numpy as np
import xarray as xr

from spdefenics.blocks.block import Array
from spdefenics.domain.deferred import stored_arrays, stored_domain
from spdefenics.domain.domain import Domain
from spdefenics.model.inputs.random import INITIAL
from spdefenics.model.time_grid import TimeGrid
from spdefenics.runtime.files import FORMAT_VERSION
from spdefenics.runtime.version import __version__

type Record = dict[str, Any]

_MESH_PREFIX = "mesh_"
_LIBRARIES = ("petsc4py", "slepc4py", "mpi4py", "numpy", "scipy", "xarray", "h5netcdf")


def time_grid(record: Mapping[str, Any]) -> TimeGrid:
    """Return the time grid of a recorded run."""
    runs = record.get("time_grid") or [(1.0, record["settings"]["steps"])]
    return TimeGrid.of_runs(runs, record["T"])


def first_refine(record: Mapping[str, Any]) -> int:
    """Return how often a run's first mesh is refined. An estimate skips those that are blind."""
    return int(record["settings"]["refine"] + record["method"].get("skipped", 0))


def survivors(record: Mapping[str, Any]) -> int:
    """Return how many samples the statistics are of: those that did not fail."""
    return int(record["samples"] - record.get("failed", 0))


def stated_inputs(record: Mapping[str, Any]) -> dict[str, Any]:
    """Return each random input as it was stated."""
    stated = record["problem"]
    initial = {INITIAL: stated["initial_noise"]} if "initial_noise" in stated else {}
    return initial | dict(stated.get("random", {}))


def digest(description: Any) -> str:
    """Return a short, stable name for anything that JSON can hold."""
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:32]


def common(study: str, domain: Domain, record: Record, data: Mapping[str, Array]) -> xr.Dataset:
    """Return the dataset to which a study adds its own variables. `data` is that of `[data]`."""
    mesh = {_MESH_PREFIX + name: array for name, array in stored_arrays(domain).items()}
    variables = {
        name: ([f"{name}_{axis}" for axis in range(array.ndim)], array)
        for name, array in {**mesh, **data}.items()
    }
    seed = int(record["settings"]["seed"])
    attributes = {
        "format_version": FORMAT_VERSION,
        "study": study,
        "versions": json.dumps(_versions()),
        "seed": seed if seed < 2**63 else str(seed),  # NetCDF has no wider integer
        "record": json.dumps(strict_json(record)),
    }
    return xr.Dataset(variables, attrs=attributes)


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
