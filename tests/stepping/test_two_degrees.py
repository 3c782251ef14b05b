"""Unknowns of different degrees go through the same system, schemes and solvers."""

import numpy as np
import pytest

import spdefenics as spde
from spdefenics.model.time_grid import TimeGrid
from tests.stepping.paths_on_grids import paths_on

STOKES = [
    "-div({nu}*grad(u) - [p, 0]) = 0",
    "-div({nu}*grad(v) - [0, p]) = 0",
    "grad(u)[0] + grad(v)[1] = 0",
]
INFLOW = {"dirichlet": {"u": "y*(1 - y)", "v": 0}}


def started(problem, degrees, *steps, **run):
    problem.degrees = degrees
    grids = [TimeGrid.even(problem.T, count) for count in steps or [1]]
    paths = paths_on(problem, *grids, degree=2, **run)
    paths.start(0, paths.width)
    return paths


def nodes(paths, name):
    return paths.levels[0].system.layout.spaces[name].coordinates.T


@pytest.mark.parametrize("nu", ["1", "exp(Z)"])
@pytest.mark.parametrize("outlet", [True, False])
def test_taylor_hood_elements_reproduce_poiseuille_flow(nu, outlet):
    """The pressure has the slope -2 nu. It is 0 at an outlet, or else on average."""
    walls = {"default": INFLOW} | ({"right": {"flux": {"u": 0, "v": 0}}} if outlet else {})
    random = {"Z": {"kind": "normal"}} if "Z" in nu else None
    pde = [line.format(nu=nu) for line in STOKES]
    problem = spde.Problem(spde.Domain.square(4), pde=pde, boundary=walls, random=random)
    paths = started(problem, {"p": 1})
    level, (_, y), (x, _) = paths.levels[0], nodes(paths, "u"), nodes(paths, "p")
    assert (len(y), len(x)) == (81, 25)
    viscosity = np.exp(level.system.drawn["Z"][0]) if random else np.ones(8)
    pressure = 2 * np.outer((1 if outlet else 0.5) - x, viscosity)
    np.testing.assert_allclose(level.u["u"], np.outer(y * (1 - y), np.ones(8)), 0, 1e-11)
    np.testing.assert_allclose(level.u["v"], 0, 0, 1e-11)
    np.testing.assert_allclose(level.u["p"], pressure, 0, 1e-10)
