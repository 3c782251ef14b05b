"""Where k a/h² is huge, M is lost in M + kK. The answers must not be."""

from warnings import catch_warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import spdefenics as spde
from spdefenics.blocks.elimination import eliminate

SEALED = {"default": {"flux": 0}}
INTERVAL, SQUARE = spde.Domain.interval, spde.Domain.square
pytestmark = pytest.mark.filterwarnings("error::spdefenics.StudyWarning")


def final(problem, observable, steps=100, **run):
    return spde.simulate(problem, steps=steps, observe={"q": observable}, **run).samples("q")


@pytest.mark.parametrize(
    ("domain", "a", "T", "degree"),
    [
        (lambda: INTERVAL(100, extent=(0, 1e-7)), 1e-4, 1e4, 1),
        (lambda: INTERVAL(1000, extent=(0, 1e-3)), 1e-4, 86400, 1),
        (lambda: INTERVAL(1000), 1e15, 1, 1),
        (lambda: INTERVAL(50), 1e15, 1, 2),
        (lambda: SQUARE((32, 8), extent=[(0, 1), (0, 1e-5)]), 1, 100, 1),
        (lambda: spde.Domain.cube(4, extent=(0, 1e-8)), 1e-4, 3600, 1),
    ],
)
def test_a_sealed_body_settles_at_its_mean(domain, a, T, degree, capfd):
    domain = domain()
    length = domain.mesh.geometry.x[:, 0].max()
    stated = {"a": a, "T": T, "u0": "299 + 2*x/L", "parameters": {"L": length}}
    problem = spde.Problem(domain, boundary=SEALED, **stated)
    assert final(problem, {"max": "u"}, degree=degree) == pytest.approx(300, rel=1e-10)
    assert capfd.readouterr() == ("", "")


def test_a_conducting_middle_lies_halfway_between_the_walls():
    walls = {"left": {"dirichlet": 300}, "right": {"dirichlet": 301}}
    a = "where(0.4 < x < 0.6, 1e8, 1)"
    problem = spde.Problem(INTERVAL(10000), a=a, u0=300, T=1000, boundary=walls)
    assert final(problem, {"at": [0.5]}) == pytest.approx(300.5, abs=1e-8)


def test_a_tiny_noise_on_a_large_value_keeps_its_paths():
    def paths(cells, u0):
        stated = {"T": 1e3, "g": 3e-8, "noise": spde.ScalarNoise(), "boundary": SEALED}
        return final(spde.Problem(INTERVAL(cells), u0=u0, **stated), "u", samples=8) - u0

    np.testing.assert_allclose(paths(1000, 300), paths(1, 0), atol=2e-9)


def test_a_weak_loss_through_the_wall_is_felt():
    walls = {"default": {"robin": 0.5}}
    problem = spde.Problem(INTERVAL(100), a=1e14, u0=1, boundary=walls)
    assert final(problem, {"max": "u"}, scheme="euler") == pytest.approx(1.01**-100, rel=1e-10)
    assert final(problem, {"max": "u"}) == pytest.approx(1 / np.e, rel=1e-4)


def test_a_solver_that_cannot_mend_rounding_refuses():
    problem = spde.Problem(INTERVAL(100), a=1e10, u0=300, boundary=SEALED)
    with pytest.raises(spde.ComputationError, match=r"Rounding.*leave out run\.petsc_options"):
        final(problem, "u", petsc_options={"ksp_type": "preonly", "pc_type": "lu"})


def test_cells_too_flat_for_any_factorisation_are_refused():
    domain = SQUARE((8, 4), extent=[(0, 1), (0, 1e-8)])
    with pytest.raises(spde.ComputationError, match=r"Rounding.*rounder cells"):
        final(spde.Problem(domain, u0="x", boundary=SEALED), "u", degree=2)


def test_a_singular_step_stops_the_run():
    with catch_warnings(action="ignore"), pytest.raises(spde.Error, match="Take more steps"):
        final(spde.Problem(INTERVAL(8), c=-4, u0=1, boundary=SEALED), "u", 4, scheme="euler")


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 30), st.integers(0, 2**31))
def test_the_elimination_factorises_any_pattern(size, seed):
    matrix = sparse.random_array((size, size), density=0.15, rng=seed) + size * sparse.eye(size)
    lower, upper = eliminate(matrix, np.ravel(matrix.sum(axis=1)))
    np.testing.assert_allclose((lower @ upper.T).toarray(), matrix.toarray(), atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "richardson", "pc_type": "sor"},
        {"ksp_type": "none"},
        {"ksp_convergence_test": "skip", "pc_type": "jacobi", "ksp_max_it": 3},
        {"ksp_rtol": 0.5},
    ],
)
def test_a_ksp_that_stops_early_is_right_or_refused(options):
    problem = spde.Problem(SQUARE(96), f=1)
    try:
        mass = final(problem, "u", steps=2, petsc_options=options)
    except spde.Error as error:
        assert "petsc_options" in str(error)
    else:
        assert mass == pytest.approx(final(problem, "u", steps=2), rel=1e-5)


def test_a_value_that_is_not_finite_is_placed():
    stated = {"unknowns": ["u", "v"], "u0": {"u": 1, "v": "where(x > 0.9, -1, 1)"}}
    problem = spde.Problem(INTERVAL(40), f={"v": "sqrt(v + 0.9)"}, boundary=SEALED, **stated)
    with pytest.raises(spde.ComputationError, match=r"first in v near \((0\.9\d*|1)\)"):
        spde.simulate(problem, steps=4)


@pytest.mark.parametrize("g", ["tanh(1000*u)", "0.1 + sqrt(max(-u, 0))"])
def test_a_correction_that_is_zero_is_not_a_nan(g):
    def paths(calculus):
        noise = spde.ScalarNoise()
        stated = {"g": g, "u0": 5, "T": 0.1, "noise": noise, "calculus": calculus}
        return final(spde.Problem(INTERVAL(2), boundary=SEALED, **stated), "u", 8, samples=8)

    np.testing.assert_allclose(paths("stratonovich"), paths("ito"), rtol=1e-12)
