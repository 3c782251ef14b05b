"""Results built from known fields and numbers, in the format that the studies write."""

import uuid

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI

from spdefenics.domain.domain import Domain
from spdefenics.results import schema
from spdefenics.results.convergence import Convergence
from spdefenics.results.estimate import Estimate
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


def start(study, domain, degree, unknowns=("u",), **changes):
    """Return the common dataset and the nodes [3, dof] of its fields."""
    x = dolfinx.fem.functionspace(domain.mesh, ("Lagrange", degree)).tabulate_dof_coordinates()
    record = {
        "problem": {"T": 2.0},
        "observe": {},
        "settings": {
            "steps": 8,
            "seed": 7,
            "scheme": "euler",
            "degree": degree,
            "times": [0.95, 2],
        },
        "unknowns": list(unknowns),
        "dim": domain.dim,
        "cells": domain.cells,
        "dofs": len(x),
        "volume": domain.volume,
        "h": domain.h,
        "T": 2.0,
        "samples": 100,
        "samples_requested": 100,
        "partial": False,
        "warnings": [],
        "token": uuid.uuid4().hex,
        "identity": "first",
        "solver": {"kind": "direct", "block_width": 32, "ranks": 2},
        "noise": NOISE,
        "path_sample": 0,
    }
    data = schema.common(study, domain, record | changes)
    data["dof_coordinates"] = ("dof", "axis"), x[:, : domain.dim]
    return data, x.T


def make_simulation(
    domain=None, *, degree=1, field=plane, unknowns=("u",), name="energy", times=(1, 2), **record
):
    """Unknown k has the mean (k + 1) t field and the variance 4 field². `name` takes the values
    1, 2, ... in reverse; `exit` is 0.02, 0.04, ... but censored from the 81st sample on.
    """
    data, x = start("simulate", domain or Domain.square(3), degree, unknowns, **record)
    count = schema.record_of(data)["samples"]
    index, t = np.arange(count), np.linspace(0, 2, 9)

    def mean(at):
        return np.array([np.outer(at, (k + 1) * field(x)) for k in range(len(unknowns))])

    fields = ("unknown", "field_time", "dof")
    data = data.assign_coords(
        time=t,
        field_time=np.array(times, dtype=float),
        unknown=list(unknowns),
        observable=[name, "exit"],
        event=["high"],
        sample=index,
        source=["steps", "mesh", "modes"],
    ).assign(
        mean=(fields, mean(times)),
        variance=(fields, 4 * field(x) ** 2 + 0 * mean(times)),
        path=(fields, -mean(times)),
        probability=(("event", "field_time", "dof"), [[np.abs(x[0])] * len(times)]),
        observable_mean=(("observable", "time"), [25.25 * t, 0.5 * t]),
        observable_stderr=(("observable", "time"), [1.45 * t, 0.03 * t]),
        observable_samples=(
            ("observable", "sample"),
            [count - index, np.where(index < 80, 0.02 * (index + 1), np.inf)],
        ),
        is_passage=("observable", [False, True]),
        budget_error=(("observable", "source"), [[1, -7, np.nan], [0.01, 0.02, 0]]),
        budget_stderr=(("observable", "source"), [[0.1, 0.4, np.nan], [0.002, 0.003, 0]]),
    )

    def replay(index, at, problem):
        at = np.array(times if at is None else at, dtype=float)
        return at, index + mean(at)

    return Simulation(data, replay)


def make_convergence(axes=("space", "time"), *, levels=3, rate=2.0, **record):
    """The plain error is 3 size^rate and the weighted error a tenth of that."""
    data, _ = start("converge", Domain.interval(4), 1, p=2, **record)
    data = data.drop_vars("dof_coordinates").assign_coords(measure=["error", "weighted_error"])
    for axis in axes:
        size, t = 0.25 / 2.0 ** np.arange(levels), np.linspace(0, 2, 9)
        value = np.outer([3, 0.3], size**rate)
        successive = np.where(np.arange(levels) > 0, rate, np.nan) * np.ones((2, 1))
        history = np.outer(value[0], 1 / (0.75 + t))
        history[0, 1::2] = np.nan
        fit = np.full(2, rate if levels > 1 else np.nan)
        level = f"{axis}_level"
        variables = {
            "level": (level, np.arange(levels) if axis == "space" else (2 / size).astype(int)),
            "t": (f"{axis}_t", t),
            "size": (level, size),
            "value": (("measure", level), value),
            "stderr": (("measure", level), 0.04 * value),
            "successive_rate": (("measure", level), successive),
            "successive_rate_stderr": (("measure", level), 0.03 * successive),
            "rate": ("measure", fit),
            "rate_stderr": ("measure", 0 * fit + 0.05),
            "rate_low": ("measure", fit - 0.1),
            "rate_high": ("measure", fit + 0.1),
            "history": ((level, f"{axis}_t"), history),
            "history_stderr": ((level, f"{axis}_t"), 0.04 * history),
        }
        if axis == "space":
            variables["cells"] = (level, (1 / size).astype(int))
        data = data.assign({f"{axis}_{key}": item for key, item in variables.items()})
    return Convergence(data)


def make_estimate(domain=None, *, levels=4, name="energy", field=plane, **record):
    """Level l has the mean 4^-l and the variance 16^-l, from 6400 / 4^l samples."""
    own = {
        "quantity": name,
        "tolerance": 0.02,
        "value": 1.328125,
        "stderr": 0.014,
        "bias": 0.005,
        "saving": 31.5,
        "rates": {"bias": 2.0, "variance": 4.0, "cost": 3.0},
        "converged": True,
        "stopped_by": None,
    }
    data, x = start("estimate", domain or Domain.square(3), 1, **own | record)
    level = np.arange(levels)
    by_level = {
        "cells": 18 * 4**level,
        "dofs": (3 * 2**level + 1) ** 2,
        "steps": 8 * 2**level,
        "modes": 4 * 4**level,
        "samples": 6400 // 4**level,
        "mean": 0.25**level,
        "variance": 0.0625**level,
        "fine_mean": np.cumsum(0.25**level),
        "fine_variance": 1 + 0.1 * level,
        "cost": 128 * 8.0**level,
        "kurtosis": 3.5 + level,
        "consistency": 0.1 * level,
    }
    data = data.assign_coords(level=level, observable=[name], unknown=["u"], event=["high"])
    data = data.assign({f"level_{key}": ("level", column) for key, column in by_level.items()})
    data = data.assign(
        observable_mean=("observable", [1.328125]),
        observable_stderr=("observable", [0.014]),
        observable_bias=("observable", [0.005]),
        mean=(("unknown", "dof"), [field(x)]),
        mean_stderr=(("unknown", "dof"), [0.01 * np.abs(field(x))]),
        probability=(("event", "dof"), [np.abs(x[0])]),
        probability_stderr=(("event", "dof"), [0.01 + 0 * x[0]]),
    )
    return Estimate(data)


def unit_domain(shape, cells=2):
    """The unit interval, square or cube; "curved" is one triangle with a bulging side."""
    self, kind = MPI.COMM_SELF, getattr(dolfinx.mesh.CellType, shape, None)
    if shape == "interval":
        return Domain.interval(cells)
    if shape in ("triangle", "quadrilateral"):
        return Domain(dolfinx.mesh.create_unit_square(self, cells, cells, kind))
    if shape == "curved":
        nodes = np.array([[0, 0], [1, 0], [0, 1], [0.7, 0.7], [0, 0.5], [0.5, 0]])
        element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
        return Domain(dolfinx.mesh.create_mesh(self, np.arange(6)[None], element, nodes))
    return Domain(dolfinx.mesh.create_unit_cube(self, cells, cells, cells, kind))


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
