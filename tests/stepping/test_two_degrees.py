"""Unknowns of different degrees go through the same system, schemes and solvers."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem

import spdefenics as spde
from spdefenics.fem.space import Space
from spdefenics.model.settings import parse_settings
from spdefenics.model.time_grid import TimeGrid
from spdefenics.stepping.paths import Paths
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


@pytest.mark.parametrize(
    ("nu", "balance"), [("1", STOKES[2]), ("exp(Z)", STOKES[2]), ("1", "div([u, v]) = 0")]
)
@pytest.mark.parametrize("outlet", [True, False])
def test_taylor_hood_elements_reproduce_poiseuille_flow(nu, balance, outlet):
    """The pressure has the slope -2 nu. It is 0 at an outlet, or else on average."""
    walls = {"default": INFLOW} | ({"right": {"flux": {"u": 0, "v": 0}}} if outlet else {})
    random = {"Z": {"kind": "normal"}} if "Z" in nu else None
    pde = [*(line.format(nu=nu) for line in STOKES[:2]), balance]
    problem = spde.Problem(spde.Domain.square(4), pde=pde, boundary=walls, random=random)
    paths = started(problem, {"p": 1})
    level, (_, y), (x, _) = paths.levels[0], nodes(paths, "u"), nodes(paths, "p")
    assert (len(y), len(x)) == (81, 25)
    viscosity = np.exp(level.system.drawn["Z"][0]) if random else np.ones(8)
    pressure = 2 * np.outer((1 if outlet else 0.5) - x, viscosity)
    np.testing.assert_allclose(level.u["u"], np.outer(y * (1 - y), np.ones(8)), 0, 1e-11)
    np.testing.assert_allclose(level.u["v"], 0, 0, 1e-11)
    np.testing.assert_allclose(level.u["p"], pressure, 0, 1e-10)


def exchange(a="1"):
    """u and q drive each other, and each has a noise. q is held at t on the left."""
    pde = ["du = (laplace(u) - grad(q)[0])*dt + q*dW", f"dq = (div({a}*grad(q)) + u)*dt + dV"]
    walls = {"default": {"flux": 0}, "left": {"dirichlet": {"q": "t"}, "flux": {"u": 0}}}
    noise = {name: {"r": 1.5, "modes": 6, "operator": "laplacian", "shift": 1} for name in "WV"}
    u0 = {"u": "x*y", "q": "x"}
    return spde.Problem(spde.Domain.square(3), pde=pde, boundary=walls, noise=noise, u0=u0, T=0.2)


@pytest.mark.parametrize("a", ["1", "(1 + u)"])
def test_noisy_steps_equal_those_of_plain_assembly(a):
    paths, k = started(exchange(a), {"q": 1}, 4, scheme="euler"), 0.05
    level = paths.levels[0]
    spaces = {name: space.V for name, space in level.system.layout.spaces.items()}
    spaces |= {name: field.space.V for name, field in level.resolution.fields.items()}
    old = {name: fem.Function(V) for name, V in spaces.items()}
    (u, q), (v, r) = (
        [argument(spaces[name]) for name in "uq"]
        for argument in (ufl.TrialFunction, ufl.TestFunction)
    )
    conductivity = 1 if a == "1" else 1 + old["u"]
    left = [
        [u * v + k * ufl.dot(ufl.grad(u), ufl.grad(v)), k * q.dx(0) * v],
        [-k * u * r, q * r + k * conductivity * ufl.dot(ufl.grad(q), ufl.grad(r))],
    ]
    left = fem.form([[integrand * ufl.dx for integrand in row] for row in left])
    right = [(old["u"] + old["q"] * old["W"]) * v, (old["q"] + old["V"]) * r]
    right = fem.form([integrand * ufl.dx(degree=4) for integrand in right])
    (x, y), (xq, _) = nodes(paths, "u"), nodes(paths, "q")
    state, held = np.append(x * y, xq), np.append(0 * x, xq < 1e-9) > 0
    for n in range(1, 5):
        paths.advance(n)
        old["u"].x.array[:], old["q"].x.array[:] = np.split(state, [len(x)])
        for name in "WV":
            old[name].x.array[:] = level.increments[name][:, 3]
        matrix = np.block([[fem.assemble_matrix(form).to_dense() for form in row] for row in left])
        load = np.concatenate([fem.assemble_vector(form).array for form in right])
        matrix[held], load[held] = np.eye(len(state))[held], n * k
        state = np.linalg.solve(matrix, load)
    assert [len(level.increments[name]) for name in "WV"] == [49, 16]
    np.testing.assert_allclose(level.system.u.block[:, 3], state, 0, 1e-12)


@pytest.mark.parametrize("scheme", ["euler", "crank-nicolson", "midpoint", "milstein"])
def test_a_stirred_flow_keeps_the_line_of_its_pressure(scheme):
    pde = [
        "du = (div(grad(u) - [p, 0]) - dot([u, v], grad(u)) + sin(9*t)*y)*dt + dW",
        "dv = (div(grad(v) - [0, p]) - dot([u, v], grad(v)))*dt + dV",
        "p + 100*(grad(u)[0] + grad(v)[1]) = 0",
    ]
    noise = {name: {"r": 1.5, "modes": 6, "operator": "laplacian", "shift": 1} for name in "WV"}
    walls = {"default": {"dirichlet": {"u": 0, "v": 0}}}
    problem = spde.Problem(spde.Domain.square(4), pde=pde, boundary=walls, noise=noise, T=0.1)
    paths = started(problem, {"p": 1}, 4, scheme=scheme)
    paths.advance(4)
    level = paths.levels[0]
    spaces = level.system.layout.spaces
    u, v, p = functions = [fem.Function(space.V) for space in spaces.values()]
    for function, block in zip(functions, level.u.values(), strict=True):
        function.x.array[:] = block[:, 0]
    line = fem.form((p + 100 * (u.dx(0) + v.dx(1))) * ufl.TestFunction(spaces["p"].V) * ufl.dx)
    assert abs(p.x.array).max() > 1e-3
    assert abs(fem.assemble_vector(line).array).max() < 1e-13


def test_a_level_on_a_finer_host_has_its_own_matrices():
    """The terms are polynomials, so it makes no difference on which mesh they are integrated."""
    pde = ["du = (laplace(u) - (1 + t)*grad(q)[0])*dt", "dq = (laplace(q) + u + q*q)*dt"]
    problem = spde.Problem(spde.Domain.square(3), pde=pde, u0={"u": "x*y", "q": "x"}, T=0.2)
    alone = started(problem, {"q": 1}, 4, plain=True)
    resolution = alone.levels[0].resolution
    host = Space(problem.domain.refined(nested=True), 2)
    hosted = Paths(
        problem,
        parse_settings(problem, steps=4, plain=True),
        [replace(resolution, host=host)],
        width=8,
    )
    hosted.start(0, 8)
    for paths in alone, hosted:
        paths.advance(4)
    assert [len(block) for block in hosted.levels[0].on_host.values()] == [169, 49]
    blocks = (paths.levels[0].system.u.block for paths in (alone, hosted))
    np.testing.assert_allclose(*blocks, 0, 1e-13)
