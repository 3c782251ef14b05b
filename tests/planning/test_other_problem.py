"""A study says so when it solves another problem than the one meant, or one outside the theorem."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from matplotlib.text import Text
from mpi4py import MPI

import spdefenics as spde
from spdefenics.planning.advice.theorem import outside_theorem
from spdefenics.planning.advice.walls import about_walls

SEALED = {"default": {"flux": 0}}
ROD, PLATE = spde.Domain.interval(8), spde.Domain.square(4)


@pytest.mark.parametrize(
    ("domain", "b", "boundary", "crosses"),
    [
        (ROD, 1, SEALED, True),
        (ROD, 1, {"right": {"robin": -1}, **SEALED}, True),
        (ROD, 1, {"left": {"robin": 1}, **SEALED}, False),
        (ROD, 1, {"left": {"dirichlet": 1}, **SEALED}, False),
        (PLATE, ["0.5 - y", "x - 0.5"], SEALED, True),
        (spde.Domain.disk(0.5), ["-y", "x"], SEALED, False),
        (spde.Domain.square(4, periodic=["x"]), [1, 0], SEALED, False),
        (spde.Domain.square(4, periodic=["x"]), [1, 0.1], SEALED, True),
    ],
)
def test_flow_through_sealed_walls_is_pointed_out(warnings_of, domain, b, boundary, crosses):
    found = warnings_of(spde.Problem(domain, b=b, boundary=boundary), [about_walls], steps=1)
    assert bool(found) == crosses


def test_the_remedy_for_a_closed_vessel_keeps_its_mass():
    walls = {"left": {"robin": 1}, "right": {"robin": -1}}
    problem = spde.Problem(ROD, a=0.1, b=1, u0="where(x < 0.5, 2, 0)", T=2, boundary=walls)
    result = spde.simulate(problem, steps=100, observe={"mass": "u"})
    assert result.samples("mass") == pytest.approx([1]) and not result.warnings


def l_shape(box):
    points, cells = box.mesh.geometry.x[:, : box.dim], box.mesh.geometry.dofmaps[0]
    kept = points[cells].mean(axis=1)[:, :2].min(axis=1) < 0.5
    used, cells = np.unique(cells[kept], return_inverse=True)
    element = ufl.Mesh(box.mesh.ufl_domain().ufl_coordinate_element())
    return spde.Domain(mesh.create_mesh(MPI.COMM_SELF, cells, element, points[used]))


@pytest.mark.parametrize(
    ("domain", "stated", "reason"),
    [
        (l_shape(PLATE), {}, "re-entrant"),
        (l_shape(spde.Domain.cube(2)), {}, "re-entrant"),
        (ROD, {"boundary": SEALED}, "not held at 0"),
        (ROD, {"f": "u - u^3"}, "not Lipschitz"),
        (ROD, {"f": "sqrt(abs(u))"}, "not Lipschitz"),
        (ROD, {"f": "where(u > 3, 1, 0)"}, "not Lipschitz"),
        (ROD, {"f": "sin(grad(u)[0])"}, "gradient"),
        (ROD, {"a": "where(x < 0.5, 1, 2)"}, "a jumps"),
        (ROD, {"u0": 1}, "u0 jumps"),
        (ROD, {"noise": spde.ScalarNoise()}, "not spectral"),
        (ROD, {"f": "1e6 + max(u, 0) + tanh(100*u)/(1 + u^2)", "u0": "min(x, 1 - x)"}, None),
        (ROD, {"u0": "x < 0.5", "noise": {"r": 0}}, None),
        (spde.Domain.cube(2), {}, None),
        (spde.Domain.annulus(0.2), {}, None),
        (spde.Domain.disk(0.5), {"u0": "1 - x^2 - y^2"}, None),
    ],
)
def test_the_theorems_assumptions_are_checked(warnings_of, domain, stated, reason):
    found = warnings_of(spde.Problem(domain, **stated), [outside_theorem], steps=1)
    assert [reason in each for each in found] == ([True] if reason else [])


@pytest.mark.parametrize(
    ("g", "scheme", "rate"), [(1, "euler", 1), ("1 + u", "euler", 0.5), ("1 + u", "milstein", 1)]
)
def test_the_rate_in_time_is_the_schemes_for_this_noise(g, scheme, rate):
    problem = spde.Problem(ROD, g=g, noise={"r": 1.5})  # of regularity 2
    result = spde.converge(problem, steps=8, samples=8, levels={"steps": [2, 4]}, scheme=scheme)
    assert result.summary()["noise"]["time_rate"] == rate
    assert f"2 in space, {rate} in time" in result.table()
    guides = [text.get_text() for text in result.plot().findobj(Text)]
    assert {f"theorem: {rate}", f"guide: {rate}"} & set(guides)


def test_converge_names_the_theorem_only_where_it_applies():
    run = {"steps": 8, "samples": 8, "levels": {"steps": [2, 4]}}
    covered = spde.converge(spde.Problem(ROD, noise={"r": 1}), **run)
    assert covered.summary()["time"]["theorem_rate"] == 0.75 and "\ntheorem" in covered.table()
    cubic = spde.converge(spde.Problem(ROD, f="-u^3", noise={"r": 1}), **run)
    assert cubic.summary()["time"]["theorem_rate"] is None and "\ntheorem" not in cubic.table()
    assert "The theorem does not apply: equation.f is not Lipschitz in u." in cubic.table()
