"""With `modes` left out, a field has its covariance to 1% however rough it is."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import spdefenics as spde
from spdefenics.blocks.block import in_turn, new_block
from spdefenics.noise.conditional import ConditionalField
from spdefenics.noise.coupling import coupling
from spdefenics.planning.memory import Needs
from spdefenics.planning.setup import Setup

SEALED = {"default": {"flux": 0}}
Domain = spde.Domain


def rough(length, **more):
    return spde.MaternNoise(length=length, smoothness=0.5, **more)


def fields(domain, noise, refines=(0,), **run):
    """Return a random input's field on some refinements, each as a run would choose it."""
    setup = Setup(spde.Problem(domain, random={"Y": noise}), {"steps": 1} | run)
    with setup.working():
        needs = (Needs(samples=8, refines=[refine]) for refine in refines)
        return [setup.finest(need)[1].fields["Y"] for need in needs]


def chord(x, y):
    return np.linalg.norm(np.sin(np.pi * (x[:, None] - y)) / np.pi, axis=2)


def matern(s):
    return (1 + 3**0.5 * s) * np.exp(-(3**0.5) * s)


TURNED = np.array([[0.6, -0.8], [0.8, 0.6]]) / [0.5, 0.04]
CASES = {
    "line": (Domain.interval(900), rough(0.01), lambda x, y: np.exp(-cdist(x, y) / 0.01)),
    "square": (Domain.square(32), rough(0.2), lambda x, y: np.exp(-cdist(x, y) / 0.2)),
    "periodic": (
        Domain.square(30, periodic=["x", "y"]),
        rough(0.1),
        lambda x, y: np.exp(-chord(x, y) / 0.1),
    ),
    "Brownian sheet": (
        Domain.square(24),
        spde.KernelNoise(kernel="min(x1, x2)*min(y1, y2)"),
        lambda x, y: np.minimum(x[:, None], y).prod(axis=2),
    ),
}
SLOW_CASES = {
    "cube": (Domain.cube(11), rough(0.3), lambda x, y: np.exp(-cdist(x, y) / 0.3)),
    "sphere": (Domain.sphere(0.11), rough(0.3), lambda x, y: np.exp(-cdist(x, y) / 0.3)),
    "smoother": (
        Domain.square(44),
        spde.MaternNoise(length=0.07),
        lambda x, y: matern(cdist(x, y) / 0.07),
    ),
    "Gaussian": (
        Domain.square(44),
        spde.MaternNoise(length=0.035, smoothness="inf"),
        lambda x, y: np.exp(-(cdist(x, y) ** 2) / 0.035**2 / 2),
    ),
    "layered": (
        Domain.square(40),
        rough([0.5, 0.04], angle=np.arctan2(0.8, 0.6)),
        lambda x, y: np.exp(-cdist(x @ TURNED, y @ TURNED)),
    ),
    "in other units": (
        Domain.square(32, extent=(0, 1e-6)),
        rough(2e-7, variance=1e18),
        lambda x, y: 1e18 * np.exp(-cdist(x, y) / 2e-7),
    ),
}


@pytest.mark.parametrize(
    "case", [*CASES, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW_CASES)]
)
def test_the_covariance_between_any_two_nodes(case, as_matrix):
    domain, noise, kernel = (CASES | SLOW_CASES)[case]
    (field,) = fields(domain, noise)
    root, right = as_matrix(field), kernel(*[field.space.coordinates] * 2)
    sizes = np.sqrt(abs(right.diagonal())) + 1e-6 * right.max() ** 0.5
    assert isinstance(field, ConditionalField)
    assert abs((root @ root.T - right) / np.outer(sizes, sizes)).max() < 0.01
    load = new_block(len(root), 8)
    load[:] = np.random.default_rng(0).standard_normal(load.shape)
    np.testing.assert_allclose(field.variance_of(load)(), np.square(root.T @ load).sum(axis=0))


@pytest.mark.slow
def test_a_mesh_of_100000_nodes():
    (field,) = fields(Domain.square(320), rough(0.05))
    points = field.space.coordinates
    some = [points.sum(axis=1).argmax(), *np.random.default_rng(1).choice(len(points), 15)]
    normals, out = (new_block(len(points), 16) for _ in range(2))
    out[some, np.arange(16)] = 1
    normals[:] = field.shares_of(out)
    in_turn(field.colour(normals, out))()
    assert abs(out - np.exp(-cdist(points, points[some]) / 0.05)).max() < 0.01


def test_a_stated_cut_a_smooth_field_and_a_plain_run_keep_a_basis():
    line = Domain.interval(600)
    assert fields(line, rough(0.01, modes=520))[0].size == 520
    assert fields(line, rough(0.01), scheme="euler")[0].size == 512
    assert fields(line, spde.MaternNoise(length=0.3))[0].size < 20


@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_levels_are_coupled_and_keep_their_laws(degree, as_matrix):
    basis, coarse, fine = fields(
        Domain.interval(300 // degree), rough(0.01), (0, 1, 2), degree=degree
    )
    by_x = [
        as_matrix(field)[field.space.coordinates[:, 0].argsort()] for field in (basis, coarse, fine)
    ]
    assert coupling(fine, coarse) == []
    np.testing.assert_allclose(by_x[2][::2, : coarse.size], by_x[1], atol=1e-12)
    (rotation,) = coupling(coarse, basis)
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(basis.size), atol=1e-10)
    gap = by_x[0] @ rotation - by_x[1][::2]
    assert np.square(gap).sum(axis=1).max() < 0.2  # independent fields would have 2


def test_the_cut_is_kept_only_where_diffusion_makes_it_harmless(field, as_matrix):
    line, noise = Domain.interval(600), rough(0.02)
    built = field(line, noise, plain=False, lumped=True)
    assert built.size <= 256
    # The stationary variance of u, by the sine series of the whole noise and of the cut one.
    x, waves = built.space.coordinates, np.pi * np.arange(1, 600)
    sines = np.sin(x * waves) / waves
    whole = np.einsum("ij,ij", sines, np.exp(-cdist(x, x) / 0.02) @ sines)
    loss = 1 - np.square(sines.T @ as_matrix(built)).sum() / whole
    assert 0 < loss <= built.report.truncated_variance <= 0.01
    for stated in ({"a": 1e-9}, {"g": "u"}, {"f": "-1e6*u"}):
        assert field(line, rough(0.01), plain=False, lumped=True, **stated).size == 601


def test_a_spectrum_of_ones_own_takes_the_modes_that_it_needs(field):
    noise = spde.SpectralNoise(spectrum="1/(1 + lam/1e5)", operator="laplacian")
    built = field(Domain.interval(400), noise, a=1e-12, plain=False)
    assert built.report.truncated_variance <= 0.01 and built.size > 256


def assert_near(result, name, right):
    got = result.summary()["observables"][name]
    assert abs(got["mean"] - right) < 4 * got["stderr"], (name, got["mean"], right)


@pytest.mark.parametrize("run", [{}, pytest.param({"degree": 2}, marks=pytest.mark.slow)])
def test_integrals_keep_the_variance_between_the_nodes(run):
    problem = spde.Problem(Domain.square(8), random={"Y": rough(0.25)}, boundary=SEALED)
    observe = {"square": "Y^2", "exp": "exp(Y)"}
    result = spde.simulate(problem, steps=1, samples=4096, observe=observe, **run)
    assert_near(result, "square", 1)
    assert_near(result, "exp", np.exp(0.5))


def test_lognormal_coefficients_of_a_steady_problem():
    """Under a unit flux, u(1) is the integral of exp(−Y). And v(1) is that of x exp(Y)."""
    lines = ["-div(exp(Y)*grad(u)) = 0", "-laplace(v) = exp(Y)"]
    walls = {"right": {"flux": {"u": 1, "v": 0}}}
    problem = spde.Problem(Domain.interval(24), pde=lines, random={"Y": rough(0.1)}, boundary=walls)
    observe = {name: {"at": [1], "of": name} for name in "uv"} | {"flux": "exp(Y)*grad(u)[0]"}
    result = spde.simulate(problem, steps=1, samples=8192, observe=observe)
    assert_near(result, "u", np.exp(0.5))
    assert_near(result, "v", np.exp(0.5) / 2)
    np.testing.assert_allclose(result.samples("flux"), 1, rtol=0.01)


def test_a_stored_run_goes_on_with_its_samples(tmp_path):
    problem = spde.Problem(
        Domain.interval(600), u0="xi", initial_noise=rough(0.01), boundary=SEALED, a=1e-9
    )
    run = {"steps": 1, "observe": {"square": "u^2"}}
    whole = spde.simulate(problem, samples=256, block_width=64, **run)
    assert_near(whole, "square", 1)
    begun = spde.simulate(problem, samples=8, block_width=8, out=tmp_path, **run)
    np.testing.assert_allclose(spde.load(tmp_path).path(0), begun.data["path"], atol=1e-12)
    resumed = spde.simulate(problem, samples=256, out=tmp_path, **run)
    np.testing.assert_array_equal(resumed.samples("square"), whole.samples("square"))


@pytest.mark.slow
def test_estimate_passes_from_a_basis_to_the_sparse_root():
    """The mean of the square of ∫Y is the kernel's double integral."""
    random, line = {"Y": rough(0.01)}, Domain.interval(160)
    problem = spde.Problem(line, pde="u - laplace(u) = Y", random=random, boundary=SEALED)
    result = spde.estimate(problem, steps=1, observe={"q": "Y*u"}, quantity="q", tolerance=3e-4)
    x = (np.arange(4000) + 0.5) / 4000
    green = np.cosh(np.minimum.outer(x, x)) * np.cosh(1 - np.maximum.outer(x, x)) / np.sinh(1)
    right = (green * np.exp(-abs(x[:, None] - x) / 0.01)).mean()
    assert result.converged and abs(result.value - right) < 4 * 3e-4
    assert result.data["level_variance"][1:].max() < 0.01 * result.data["level_variance"][0]
