"""Deterministic answers: orders of convergence, conservation and steady states."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from scipy import linalg

import spdefenics as spde

MESHES = Path(__file__).parents[1] / "domain" / "meshes"
SEALED = {"default": {"flux": 0}}


def final(result, name):
    return float(result.data["observable_mean"].sel(observable=name)[-1])


def nodes(result):
    return result.data["dof_coordinates"].values.T


def a(x):
    return ufl.as_matrix(
        [
            [1 + i + x[i] ** 2 if i == j else 0.3 * x[0] for j in range(len(x))]
            for i in range(len(x))
        ]
    )


def b(x):
    return ufl.as_vector([2 - x[(i + 1) % len(x)] for i in range(len(x))])


def manufactured(domain, exact, **more):
    """The solution is linear in t, so that implicit Euler adds no error of its own."""

    def f(t, x):
        u = (1 + t + 0.25) * exact(x)  # f is taken at a step's start, the operator at its end
        return exact(x) - ufl.div(a(x) * ufl.grad(u)) + ufl.dot(b(x), ufl.grad(u)) + (1 + x[0]) * u

    return spde.Problem(domain, a=a, b=b, c="1 + x", f=f, u0=exact, **more)


def order(problem, exact, refines, **run):
    observe = {"error": lambda t, x, u: (u - (1 + t) * exact(x)) ** 2}
    run |= {"steps": 4, "scheme": "euler", "observe": observe}
    runs = [spde.simulate(problem, refine=n, **run) for n in refines]
    return np.log2(final(runs[0], "error") / final(runs[1], "error")) / 2


def bubble(x):
    return np.prod([ufl.sin(ufl.pi * each) for each in x])


@pytest.mark.parametrize(
    ("domain", "degree"),
    [
        (lambda: spde.Domain.interval(16), 1),
        (lambda: spde.Domain.square(16), 1),
        pytest.param(lambda: spde.Domain.cube(10), 1, marks=pytest.mark.slow),
        (lambda: spde.Domain.interval(16), 2),
        (lambda: spde.Domain.square(12), 2),
        (lambda: spde.Domain(MESHES / "hexes.msh"), 1),
    ],
    ids=["1D", "2D", "3D", "1D P2", "2D P2", "hexes"],
)
def test_order_with_variable_anisotropic_coefficients(domain, degree):
    found = order(manufactured(domain(), bubble), bubble, (0, 1), degree=degree)
    assert found == pytest.approx(degree + 1, abs=0.1)


def test_p2_on_curved_cells_keeps_order_three():
    def exact(x):
        return ufl.exp(x[0]) * ufl.cos(x[1])

    boundary = {"default": {"dirichlet": lambda t, x: (1 + t) * exact(x)}}
    problem = manufactured(spde.Domain(MESHES / "disk_order2.msh"), exact, boundary=boundary)
    assert order(problem, exact, (1, 2), degree=2) == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("shape", ["interval", "square", "cube"])
def test_moving_dirichlet_data_and_flux_are_exact_for_a_linear_solution(shape, degree):
    boundary = {"left": {"dirichlet": "t + 2*x"}, "right": {"flux": 6}, "default": {"flux": 0}}
    problem = spde.Problem(getattr(spde.Domain, shape)(3), a=3, f=1, u0="2*x", boundary=boundary)
    result = spde.simulate(problem, steps=4, degree=degree, times=[0, 0.5])
    for t in (0, 0.5, 1):
        np.testing.assert_allclose(
            result.mean(time=t).x.array, t + 2 * nodes(result)[0], atol=1e-12
        )


def test_where_dirichlet_groups_meet_the_first_name_holds():
    boundary = {"top": {"dirichlet": 1}, "left": {"dirichlet": 2}, "default": {"dirichlet": 3}}
    corners = {f"{x}{y}": {"at": [x, y]} for x in (0, 1) for y in (0, 1)}
    result = spde.simulate(
        spde.Problem(spde.Domain.square(2), boundary=boundary), steps=1, observe=corners
    )
    assert [final(result, name) for name in corners] == pytest.approx([2, 2, 3, 1])


def test_robin_steady_state_across_two_materials():
    # A flux q crosses resistances 0.5/1, 0.5/0.1 and the film 1/4, from u = 1 to the ambient 3.
    square = mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    clay = mesh.locate_entities(square, 2, lambda x: x[0] > 0.49)
    sides = mesh.locate_entities_boundary(square, 1, lambda x: np.isclose(x[0] % 1, 0))
    numbers = 1 + mesh.compute_midpoints(square, 1, sides)[:, 0].round().astype(np.int32)
    domain = spde.Domain(
        square,
        cell_tags=mesh.meshtags(square, 2, clay, 7),
        facet_tags=mesh.meshtags(square, 1, sides, numbers),
    )
    cellwise = fem.Function(fem.functionspace(square, ("DG", 0)))
    cellwise.interpolate(lambda x: np.where(x[0] > 0.5, 0.1, 1))
    boundary = {1: {"dirichlet": 1}, 2: {"robin": 4, "flux": 12}, **SEALED}
    q = 2 / (0.5 + 5 + 0.25)
    for materials in ({"region": {7: {"a": 0.1}}}, {"a": cellwise}):
        observe = {
            "outflow": {"integral": "4*(u - 3)", "boundary": 2},
            "clay": {"integral": "grad(u)[0]", "region": 7},
            "coolest": {"min": "u", "region": 7},
            "steepest": {"max": "(u - 1)^2"},
            "point": {"at": [0.3, 0.77]},
        }
        problem = spde.Problem(domain, T=1e4, boundary=boundary, **materials)
        result = spde.simulate(problem, steps=8, refine=1, observe=observe)
        expected = [-q, 5 * q, 1 + q / 2, (5.5 * q) ** 2, 1 + 0.3 * q]
        np.testing.assert_allclose([final(result, name) for name in observe], expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("name", "degree"), [("disk_order2", 2), ("tets", 1), ("quads8_serendipity", 2)]
)
def test_a_sealed_domain_keeps_its_mass(name, degree):
    problem = spde.Problem(MESHES / f"{name}.msh", a="1 + x^2", u0="1 + x", T=0.1, boundary=SEALED)
    result = spde.simulate(problem, steps=20, degree=degree, observe={"mass": "u", "energy": "u^2"})
    mass, energy = result.data["observable_mean"].values
    np.testing.assert_allclose(mass, mass[0], rtol=1e-12)
    assert np.all(np.diff(energy) < 0)


@pytest.mark.parametrize(
    ("shape", "tolerance"), [("interval", 5e-4), ("square", 2e-3), ("cube", 2e-3)]
)
def test_a_jump_inside_cells_is_projected(shape, tolerance):
    # Interpolating the jump would give 0.3.
    problem = spde.Problem(
        getattr(spde.Domain, shape)(5), u0="where(x < 0.37, 1, 0)", boundary=SEALED
    )
    assert final(spde.simulate(problem, steps=1, observe={"mass": "u"}), "mass") == pytest.approx(
        0.37, abs=tolerance
    )


def test_supg_is_exact_at_the_nodes_where_galerkin_oscillates():
    problem = spde.Problem(spde.Domain.interval(10), a=0.01, b=1, f=1, T=1e4)
    result = spde.simulate(problem, steps=20, scheme="euler", supg=True)
    (x,) = nodes(result)
    np.testing.assert_allclose(
        result.mean().x.array, x - np.expm1(x / 0.01) / np.expm1(100), atol=1e-10
    )
    with pytest.warns(spde.StudyWarning, match="Péclet number .* reaches 5"):
        assert spde.simulate(problem, steps=20, scheme="euler").mean().x.array.max() > 1.2


def test_supg_is_consistent_for_p2():
    # The solution is in the space, so any term that is not tested alike would show.
    data = "t + x^2 + x*y"
    problem = spde.Problem(
        spde.Domain.square(4),
        a=0.01,
        b=[1, 2],
        f="1 - 0.02 + 4*x + y",
        u0="x^2 + x*y",
        boundary={"default": {"dirichlet": data}},
    )
    result = spde.simulate(problem, steps=3, degree=2, supg=True)
    x, y = nodes(result)
    np.testing.assert_allclose(result.mean().x.array, 1 + x**2 + x * y, atol=1e-11)


def test_taming_follows_its_recursion_where_euler_blows_up():
    problem = spde.Problem(spde.Domain.interval(4), f="-u^3", u0=10, boundary=SEALED)
    with pytest.raises(spde.ComputationError, match=r"Sample 0 is not finite at t = 0\.\d.*scheme"):
        spde.simulate(problem, steps=10, scheme="euler")
    u = 10.0
    for _ in range(10):
        u -= 0.1 * u**3 / (1 + 0.1 * u**3 / max(1, u))
    tamed = spde.simulate(problem, steps=10, scheme="euler", taming=True)
    np.testing.assert_allclose(tamed.mean().x.array, u)


def test_a_system_converges_to_its_matrix_exponential():
    problem = spde.Problem(
        spde.Domain.interval(200),
        unknowns=["u", "v"],
        a={"u": 0.1, "v": 0},
        c={"v": 0.5},
        f={"u": "-v", "v": "2*u"},
        u0={"u": "sin(pi*x)"},
    )
    exact = linalg.expm([[-0.1 * np.pi**2, -1], [2, -0.5]])[:, 0]
    observe = {name: {"at": [0.5], "of": name} for name in "uv"}
    run = {"scheme": "euler", "degree": 2, "observe": observe}
    results = [spde.simulate(problem, steps=steps, **run) for steps in (400, 800)]
    errors = [np.array([final(result, name) for name in "uv"]) - exact for result in results]
    np.testing.assert_allclose(errors[0] / errors[1], 2, atol=0.1)


@pytest.mark.parametrize(
    "a", ["x - 0.3", "sqrt(x - 0.5)", [["1", "2*x"], ["2*x", "1"]], [["1", "0.1*x"], ["0", "1"]]]
)
def test_an_a_that_is_not_positive_definite_is_refused(a):
    with pytest.raises(spde.InputError, match=r"equation\.a.* symmetric"):
        spde.simulate(spde.Problem(spde.Domain.square(4), a=a), steps=1)


@pytest.mark.parametrize(
    ("stated", "key"),
    [
        ({"u0": "log(x - 0.5)"}, "equation.u0"),
        ({"c": "sqrt(x - 0.5)"}, "equation.c"),
        (
            {"boundary": {"left": {"dirichlet": "sqrt(0.6 - t)"}}},
            "boundary.left.dirichlet is not finite at t = 0.75",
        ),
    ],
)
def test_data_that_is_not_finite_is_named(stated, key):
    with pytest.raises(spde.InputError, match=key):
        spde.simulate(spde.Problem(spde.Domain.interval(4), **stated), steps=4)


def test_explicit_convection_warns_beyond_its_limit():
    problem = spde.Problem(spde.Domain.interval(64), a=0.5, b=4)
    with pytest.warns(spde.StudyWarning, match="stable for steps up to 0.0625"):
        spde.simulate(problem, steps=15, scheme="imex-euler")
    assert not spde.simulate(problem, steps=17, scheme="imex-euler").warnings


@pytest.mark.parametrize(
    ("source", "mass"),
    [
        (lambda x: 1 / ufl.conditional(x[0] < 0.5, 2, 4), 0.375),
        (lambda x: 10 ** ufl.conditional(x[0] < 0.5, -1, -2), 0.055),
        (lambda x: ufl.exp(ufl.conditional(x[0] < 0.5, 1, 2)), (np.e + np.e**2) / 2),
        (lambda x: ufl.conditional(x[0] < 0.5, 100_000, 3) * 100_000, 5.00015e9),
        (lambda x: 1 / ufl.max_value(2, 4) + (x[0] - 1) ** 3, 0),
    ],
)
def test_whole_numbers_in_a_function_are_not_divided_as_integers(source, mass):
    problem = spde.Problem(spde.Domain.interval(4), f=source, boundary=SEALED)
    result = spde.simulate(problem, steps=1, lumped=False, observe={"mass": "u"})
    assert result.samples("mass") == pytest.approx([mass], rel=1e-12, abs=1e-14)


@pytest.mark.parametrize("size", [1, 300, 1e9])
def test_taming_leaves_a_mild_drift_alone_whatever_the_units(size):
    problem = spde.Problem(spde.Domain.interval(2), f="-u", u0=size, boundary=SEALED)
    found = spde.simulate(problem, steps=100, taming=True).mean().x.array
    np.testing.assert_allclose(found, size / np.e, rtol=0.01)


def test_a_capacity_may_be_an_absolute_value():
    """UFL's abs(abs(x)) is its own operand, which no walk of it survives."""
    stated = {"m": "abs(x - 2)", "u0": 3, "boundary": {"default": {"flux": 0}}}
    problem = spde.Problem(spde.Domain.interval(4), **stated)
    assert spde.simulate(problem, steps=1, observe={"u2": "u^2"}).samples("u2") == pytest.approx(9)
