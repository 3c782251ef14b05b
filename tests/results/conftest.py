"""Results that hold known numbers. Their layout is taken from results that studies stored."""

import functools
import uuid
from pathlib import Path

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI

from spdefenics.domain.domain import Domain
from spdefenics.results import folder
from spdefenics.results.convergence import Convergence
from spdefenics.results.estimate import Estimate
from spdefenics.results.record import common, record_of
from spdefenics.results.simulation import Simulation

NOISE = {
    "kind": "spectral",
    "modes": 3,
    "eigenvalues": [19.7, 49.3, 49.3],
    "regularity": 1.5,
    "truncated_variance": 0.004,
    "space_rate": 1.5,
    "time_rate": 0.5,
}


def plane(x):
    return 1 + x[0] + 2 * x[1] + 3 * x[2]


@functools.cache
def stored(study):
    return folder.read(Path(__file__).parents[1] / "formats" / "version_1" / "finished" / study)


def nodes(domain, degree=1):
    """Return the nodes [3, dof] of a domain's fields."""
    space = dolfinx.fem.functionspace(domain.mesh, ("Lagrange", degree))
    return space.tabulate_dof_coordinates().T


def filled(study, domain, values, degree=1, unknowns=("u",), **changes):
    """Return a dataset with the stored one's variables, dimensions and record, and these values."""
    model, x = stored(study), nodes(domain, degree)
    record = record_of(model)
    noise = record["noise"] | NOISE
    known = {
        "settings": record["settings"] | {"steps": 8, "seed": 7, "degree": degree},
        "unknowns": list(unknowns),
        "dofs": x.shape[1],
        **{key: getattr(domain, key) for key in ("dim", "cells", "volume", "h")},
        "T": 2.0,
        "samples": 100,
        "samples_requested": 100,
        "warnings": [],
        "token": uuid.uuid4().hex,
        "identity": "first",
        "solver": record["solver"] | {"block_width": 32, "ranks": 2},
        "noise": noise,
    } | changes
    known["settings"]["times"] = [0.95, 2]
    known.setdefault("random", known["noise"] is not None)
    known.setdefault("noises", dict.fromkeys(unknowns, known["noise"]) if known["noise"] else {})
    values = {"dof_coordinates": x[: domain.dim].T, "unknown": list(unknowns)} | values
    names = [name for name in model.variables if not name.startswith("mesh_")]
    variables = {name: (model[name].dims, np.asarray(values[name])) for name in names}
    return common(study, domain, record | known, {}).assign(variables)


def make_simulation(
    domain=None, *, degree=1, field=plane, unknowns=("u",), name="energy", times=(1, 2), **record
):
    """Unknown k has the mean (k + 1) t field and the variance 4 field². `name` takes the values
    1, 2, ... in reverse; `exit` is 0.02, 0.04, ... but censored from the 81st sample on.
    """
    domain = domain or Domain.square(3)
    x, count = nodes(domain, degree), record.get("samples", 100)
    index, t = np.arange(count), np.linspace(0, 2, 9)
    mean = np.array([np.outer(times, (k + 1) * field(x)) for k in range(len(unknowns))])
    values = {
        "time": t,
        "field_time": np.array(times, dtype=float),
        "observable": [name, "exit"],
        "event": ["high"],
        "sample": index,
        "mean": mean,
        "variance": 4 * field(x) ** 2 + 0 * mean,
        "path": -mean,
        "probability": [[np.abs(x[0])] * len(times)],
        "observable_mean": [25.25 * t, 0.5 * t],
        "observable_stderr": [1.45 * t, 0.03 * t],
        "observable_samples": [count - index, np.where(index < 80, 0.02 * (index + 1), np.inf)],
        "is_passage": [False, True],
    }
    data = filled("simulate", domain, values, degree, unknowns, **record).assign(
        source=["steps", "mesh", "modes"],
        budget_error=(("observable", "source"), [[1, -7, np.nan], [0.01, 0.02, 0]]),
        budget_stderr=(("observable", "source"), [[0.1, 0.4, np.nan], [0.002, 0.003, 0]]),
    )
    return Simulation(data)


def make_convergence(axes=("space", "time"), *, levels=3, rate=2.0, **record):
    """The plain error is 3 size^rate and the weighted error a tenth of that."""
    size, t = 0.25 / 2.0 ** np.arange(levels), np.linspace(0, 2, 9)
    value = np.outer([3, 0.3], size**rate)
    successive = np.where(np.arange(levels) > 0, rate, np.nan) * np.ones((2, 1))
    history = np.outer(value[0], 1 / (0.75 + t))
    history[0, 1::2] = np.nan
    fit = np.full(2, rate if levels > 1 else np.nan)
    each_axis = {
        "t": t,
        "size": size,
        "value": value,
        "stderr": 0.04 * value,
        "successive_rate": successive,
        "successive_rate_stderr": 0.03 * successive,
        "rate": fit,
        "rate_stderr": 0 * fit + 0.05,
        "rate_low": fit - 0.1,
        "rate_high": fit + 0.1,
        "history": history,
        "history_stderr": 0.04 * history,
    }
    values = {
        "measure": ["error", "weighted_error"],
        "space_level": np.arange(levels),
        "space_cells": (1 / size).astype(int),
        "time_level": (2 / size).astype(int),
        **{f"{axis}_{key}": item for axis in ("space", "time") for key, item in each_axis.items()},
    }
    data = filled("converge", Domain.interval(4), values, p=2, **record)
    absent = tuple({"space", "time"} - set(axes))
    return Convergence(data.drop_vars([name for name in data.variables if name.startswith(absent)]))


def make_estimate(domain=None, *, levels=4, name="energy", field=plane, **record):
    """Level l has the mean 4^-l and the variance 16^-l, from 6400 / 4^l samples."""
    outcome = {
        "quantity": name,
        "tolerance": 0.02,
        "value": 1.328125,
        "stderr": 0.014,
        "bias": 0.005,
        "saving": 31.5,
        "rates": {"bias": 2.0, "variance": 4.0, "cost": 3.0},
    }
    domain = domain or Domain.square(3)
    x, level = nodes(domain), np.arange(levels)
    values = {
        "level": level,
        "observable": [name],
        "event": ["high"],
        "level_cells": 18 * 4**level,
        "level_dofs": (3 * 2**level + 1) ** 2,
        "level_steps": 8 * 2**level,
        "level_modes": 4 * 4**level,
        "level_samples": 6400 // 4**level,
        "level_mean": 0.25**level,
        "level_variance": 0.0625**level,
        "level_fine_mean": np.cumsum(0.25**level),
        "level_fine_variance": 1 + 0.1 * level,
        "level_cost": 128 * 8.0**level,
        "level_kurtosis": 3.5 + level,
        "level_consistency": 0.1 * level,
        "observable_mean": [1.328125],
        "observable_stderr": [0.014],
        "observable_bias": [0.005],
        "mean": [field(x)],
        "mean_stderr": [0.01 * np.abs(field(x))],
        "probability": [np.abs(x[0])],
        "probability_stderr": [0.01 + 0 * x[0]],
    }
    return Estimate(filled("estimate", domain, values, **outcome | record))


def unit_domain(shape, cells=2):
    """The unit interval, square or cube; "curved" is one triangle with a bulging side."""
    self, kind = MPI.COMM_SELF, getattr(dolfinx.mesh.CellType, shape, None)
    if shape == "interval":
        return Domain.interval(cells)
    if shape in ("triangle", "quadrilateral"):
        return Domain(dolfinx.mesh.create_unit_square(self, cells, cells, kind))
    if shape == "curved":
        points = np.array([[0, 0], [1, 0], [0, 1], [0.7, 0.7], [0, 0.5], [0.5, 0]])
        element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
        return Domain(dolfinx.mesh.create_mesh(self, np.arange(6)[None], element, points))
    return Domain(dolfinx.mesh.create_unit_cube(self, cells, cells, cells, kind))


@pytest.fixture
def known_paths(monkeypatch):
    """Sample i of a `simulation` replays as i + t plane."""

    def replay(data, domain, problem, index, times, scheme):
        record = record_of(data)
        times = np.array(times, dtype=float)
        path = index + np.outer(times, plane(nodes(domain, record["settings"]["degree"])))
        return times, np.array([path] * len(record["unknowns"])), {}

    monkeypatch.setattr("spdefenics.results.simulation.replay", replay)


@pytest.fixture(scope="session")
def simulation():
    return make_simulation


@pytest.fixture(scope="session")
def convergence():
    return make_convergence


@pytest.fixture(scope="session")
def estimate():
    return make_estimate


@pytest.fixture(scope="session")
def unit():
    return unit_domain


@pytest.fixture
def small_pictures():
    """Here pictures keep their real size."""
