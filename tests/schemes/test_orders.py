"""Each scheme against exact answers. Weak errors come from moments, without sampling."""

import numpy as np
import pytest
from scipy import linalg

import spdefenics as spde
from spdefenics.schemes import exponential
from spdefenics.schemes.registry import SCHEMES
from spdefenics.stepping.scheme import Roughness, orders_of

SEALED = {"default": {"flux": 0}}
INTERVAL = spde.Domain.interval
pytestmark = pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")


def final(problem, steps, **run):
    ensemble = spde.Ensemble(problem, steps=steps, samples=1, **run)
    ensemble.advance(steps)
    return ensemble["u"][0], ensemble.coordinates[:, 0]


def rate(errors):
    return np.log2(errors[-2] / errors[-1])


@pytest.mark.parametrize("scheme", SCHEMES)
def test_order_without_noise(scheme):
    """u = x² + exp(−t) is held exactly by lumped nodes, so the error is the scheme's alone."""
    u = "(x^2 + exp(-t))"
    stated = {"c": 1, "f": f"x^2 - 2 + {u}^2 - u^2", "u0": "x^2 + 1", "T": 0.5}
    problem = spde.Problem(INTERVAL(4), boundary={"default": {"dirichlet": u}}, **stated)
    found = [final(problem, steps, scheme=scheme, lumped=True) for steps in (256, 512)]
    errors = [abs(u - x**2 - np.exp(-0.5)).max() for u, x in found]
    expected = orders_of(SCHEMES[scheme], Roughness(np.inf, False, present=False))
    assert rate(errors) == pytest.approx(expected.strong, abs=0.1)


def geometric(calculus="ito"):
    stated = {"c": 1, "g": "u", "u0": 1, "noise": spde.ScalarNoise(), "calculus": calculus}
    return spde.Problem(INTERVAL(1), boundary=SEALED, **stated)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_strong_order_on_geometric_brownian_motion(scheme):
    fine = np.random.default_rng(0).normal(0, 256**-0.5, (256, 2000, 1))
    exact, errors = np.exp(fine.sum(axis=0)[:, 0] - 1.5), []
    for steps in (32, 256):
        ensemble = spde.Ensemble(geometric(), steps=steps, samples=2000, scheme=scheme, plain=True)
        ensemble.advance(steps, increments={"W": fine.reshape(steps, -1, 2000, 1).sum(axis=1)})
        errors.append(abs(ensemble["u"][:, 0] - exact).mean())
    expected = orders_of(SCHEMES[scheme], Roughness(np.inf, True)).strong
    assert rate(errors) / 3 == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_weak_order_on_geometric_brownian_motion(scheme, calculus):
    """A step multiplies u by a number, whose mean square Gauss's rule gives exactly."""
    points, weights = np.polynomial.hermite_e.hermegauss(8)
    errors = []
    for steps in (128, 256):
        ensemble = spde.Ensemble(geometric(calculus), steps=steps, samples=8, scheme=scheme)
        square = 1.0
        for _ in range(steps):
            ensemble["u"] = 1
            ensemble.advance(increments={"W": points[:, None] / steps**0.5})
            square *= weights @ ensemble["u"][:, 0] ** 2 / weights.sum()
        errors.append(abs(square - np.exp(-1 if calculus == "ito" else 0)))
    assert rate(errors) > 0.9 and errors[-1] < 0.02


def energy_bias(scheme, steps, cells=64):
    """Return the relative error of E‖u(½)‖² for white noise, from the response to each node."""
    problem = spde.Problem(INTERVAL(cells), T=0.5, noise=spde.SpectralNoise(r=0))
    ensemble = spde.Ensemble(
        problem, steps=steps, samples=cells + 1, scheme=scheme, lumped=True, plain=True
    )
    kicks, total = np.eye(cells + 1) * (0.5 / steps * cells) ** 0.5, 0.0
    for step in range(steps):
        ensemble.advance(increments={"W": kicks * (step == 0)})
        total += (ensemble["u"] ** 2).sum() / cells
    lam = (2 * cells * np.sin(np.pi * np.arange(1, cells) / (2 * cells))) ** 2
    return total / np.sum(-np.expm1(-lam) / (2 * lam)) - 1


@pytest.mark.parametrize(
    ("scheme", "steps", "bias"),
    [("euler", 32, -0.24), ("euler", 128, -0.12), ("crank-nicolson", 32, -0.0048)],
)
def test_the_bias_with_white_noise_is_that_of_the_moment_recursion(scheme, steps, bias):
    assert energy_bias(scheme, steps) == pytest.approx(bias, rel=0.05)


def test_the_exponential_scheme_gives_each_mode_its_variance():
    assert abs(energy_bias("exponential", 32)) < 0.003


@pytest.mark.parametrize("b", [0, 3])
def test_the_exponential_scheme_takes_one_step_for_a_linear_problem(b):
    cells, stated = 32, {"u0": "x", "f": 1, "T": 0.1, "boundary": {"right": {"dirichlet": 1}}}
    u, x = final(spde.Problem(INTERVAL(cells), b=b, **stated), 1, scheme="exponential", lumped=True)
    left, right = cells**2 + b * cells / 2, cells**2 - b * cells / 2
    A = np.diag([left] * cells, -1) + np.diag([right] * cells, 1) - 2 * cells**2 * np.eye(cells + 1)
    A[[0, -1]] = 0
    A[1:-1, -1] += 1  # the source, by way of the node that stays at 1
    expected = linalg.expm(0.1 * A) @ np.sort(x)
    np.testing.assert_allclose(u[np.argsort(x)], expected, atol=5e-4 if b else 3e-6)


def test_the_rational_functions_hold_at_any_stiffness():
    z = np.geomspace(1e-6, 1e12, 2000)
    for (gamma, decay, _), error in (
        (exponential.on_real_axis(), 3e-6),
        (exponential.on_half_plane(), 5e-4),
    ):
        assert abs(decay(1 / (1 + gamma * z)) - np.exp(-z)).max() < error
    assert abs(decay(1 / (1 + 1j * gamma * z))).max() < 1 + 1e-10


def test_the_exponential_scheme_adds_a_constant_noise_to_rounding():
    """A sealed rod's constant mode has z = 0, where S = 1, so u is W itself."""
    problem = spde.Problem(INTERVAL(4), noise=spde.ScalarNoise(), boundary={"default": {"flux": 0}})
    data = spde.sample(problem, steps=12, samples=8, scheme="exponential", keep=["u", "W"]).data
    assert abs(data["u"] - data["W"]).max() < 1e-12


def test_crank_nicolson_does_not_ring_after_a_rough_start():
    problem = spde.Problem(INTERVAL(128), u0="where(x < 0.5, 1, 0)", T=0.1)
    u, x = final(problem, 16, scheme="crank-nicolson")
    m = np.pi * np.arange(1, 20)[:, None]
    exact = (2 * (1 - np.cos(m / 2)) / m * np.exp(-0.1 * m**2) * np.sin(m * x)).sum(axis=0)
    np.testing.assert_allclose(u, exact, atol=3e-4)


def test_crank_nicolson_does_not_ring_after_a_jump_at_the_wall():
    wall = {"right": {"dirichlet": "where(t > 0.5001, 1, 0)"}}
    u, x = final(spde.Problem(INTERVAL(128), a=0.2, boundary=wall), 32, scheme="crank-nicolson")
    m = np.pi * np.arange(1, 20)[:, None]
    exact = x + (2 * np.cos(m) / m * np.exp(-0.1 * m**2) * np.sin(m * x)).sum(axis=0)
    np.testing.assert_allclose(u, exact, atol=5e-4)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_no_scheme_loses_the_mean_of_a_thin_film(scheme):
    stated = {"a": 1e-4, "u0": 300, "T": 100, "boundary": SEALED}
    u, _ = final(spde.Problem(INTERVAL(100, extent=(0, 1e-7)), **stated), 20, scheme=scheme)
    np.testing.assert_allclose(u, 300, rtol=1e-10)


def test_midpoint_keeps_the_energy_of_a_wave():
    problem = spde.Problem(
        INTERVAL(32), pde=["du = v*dt", "dv = laplace(u)*dt"], u0={"u": "x*(1 - x)^3"}, T=10
    )
    energy = {"energy": "v^2 + grad(u)[0]^2"}
    series = spde.simulate(problem, steps=50, scheme="midpoint", observe=energy)
    found = series.data["observable_mean"].values[0]
    np.testing.assert_allclose(found, found[0], rtol=1e-11)


def test_midpoint_keeps_the_mass_of_a_schroedinger_equation():
    pde = [
        "dp = -(laplace(q)/2 + (p^2 + q^2)*q)*dt - 0.5*q*dW",
        "dq = (laplace(p)/2 + (p^2 + q^2)*p)*dt + 0.5*p*dW",
    ]
    stated = {"u0": {"p": "1/cosh(x)"}, "noise": spde.ScalarNoise(), "calculus": "stratonovich"}
    problem = spde.Problem(INTERVAL(80, extent=(-10, 10)), pde=pde, **stated)
    observe = {"mass": "p^2 + q^2"}
    result = spde.simulate(problem, steps=20, samples=16, scheme="midpoint", observe=observe)
    start = float(result.data["observable_mean"][0, 0])
    np.testing.assert_allclose(result.samples("mass"), start, rtol=1e-11)


def test_an_iteration_that_does_not_converge_is_an_error():
    problem = spde.Problem(INTERVAL(2), f="u^2", u0=10, boundary=SEALED)
    with pytest.raises(spde.ComputationError, match=r"Sample 0 .* midpoint rule does not converge"):
        spde.simulate(problem, steps=2, scheme="midpoint")


def test_milstein_takes_two_noises_that_commute():
    noise = {"B": spde.ScalarNoise(), "C": spde.ScalarNoise()}
    problem = spde.Problem(INTERVAL(1), pde="du = u*dB + 2*u*dC", u0=1, noise=noise)
    ensemble = spde.Ensemble(problem, steps=4, samples=1, scheme="milstein")
    ensemble.advance(increments={"B": 0.3, "C": -0.1})
    np.testing.assert_allclose(ensemble["u"], 1 + 0.1 + (0.1**2 - 5 / 4) / 2)


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"unknowns": ["u", "v"], "g": {"u": "v", "v": 1}}, "do not commute"),
        ({"g": "grad(u)[0]"}, "needs noise that commutes"),
        ({"g": "u", "noise": spde.SpectralNoise(r=0)}, "finite variance"),
    ],
)
def test_milstein_refuses(stated, message):
    problem = spde.Problem(INTERVAL(4), **{"noise": spde.ScalarNoise()} | stated)
    with pytest.raises(spde.InputError, match=message):
        spde.simulate(problem, steps=4, scheme="milstein")
