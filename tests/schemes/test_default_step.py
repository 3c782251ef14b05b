"""The default step against exact answers: variances, waves, long steps and the weak order 2."""

import itertools

import numpy as np
import pytest
from scipy import linalg

import spdefenics as spde
from spdefenics.blocks.block import new_block
from spdefenics.planning.memory import Needs
from spdefenics.planning.setup import Setup
from spdefenics.schemes import stages
from spdefenics.stepping.paths import Paths

SEALED = {"default": {"flux": 0}}
INTERVAL, WHITE = spde.Domain.interval, spde.SpectralNoise(r=0)
WAVE = ["du = v*dt", "dv = (laplace(u) - c*v)*dt"]
pytestmark = pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")


def final(problem, steps, name="u", **run):
    ensemble = spde.Ensemble(problem, steps=steps, samples=1, **run)
    ensemble.advance(steps)
    order = np.argsort(ensemble.coordinates[:, 0])
    return ensemble[name][0, order], ensemble.coordinates[order, 0]


def series(problem, steps, observable, **run):
    result = spde.simulate(problem, steps=steps, observe={"q": observable}, **run)
    return result.data["observable_mean"].values[0]


def laplacian(cells):
    return cells**2 * (2 * np.eye(cells - 1) - np.eye(cells - 1, k=1) - np.eye(cells - 1, k=-1))


def covariance(problem, steps, width=512):
    """Return the exact covariance of a linear problem's nodes, without sampling: each sample is
    given one of the normals as 1, and the others as 0."""
    lanes = itertools.count()

    class Impulses:
        def __init__(self, name, size, width, indices):
            self.normals = new_block(size, width)

        def seek(self, first):
            pass

        def draw(self, step, part=0, scale=1.0):
            self.normals[:] = 0
            for row in self.normals:
                row[next(lanes)] = scale

    setup = Setup(problem, {"steps": steps})
    with setup.working():
        _, level = setup.finest(Needs(samples=width))
        paths = Paths(problem, setup.settings, [level], width=width, source=Impulses)
        paths.start(0, width)
        paths.advance(steps)
    u = paths.levels[0].u["u"][np.argsort(level.space.coordinates[:, 0])][1:-1]
    return u @ u.T


@pytest.mark.parametrize(("T", "steps"), [(0.01, 1), (0.1, 2), (0.5, 8), (3, 1), (1e6, 4)])
def test_white_noise_has_its_covariance_at_any_step(T, steps):
    """That of the nodes is A⁻¹(1 − exp(−2TA))/2h."""
    A = laplacian(8)
    exact = linalg.solve(A, np.eye(7) - linalg.expm(-2 * T * A)) * 8 / 2
    found = covariance(spde.Problem(INTERVAL(8), noise=WHITE, T=T), steps)
    np.testing.assert_allclose(np.diag(found), np.diag(exact), rtol=0.025 if T < 0.1 else 0.005)


def test_a_uniform_noise_has_its_stationary_covariance_in_one_step():
    exact = linalg.solve_continuous_lyapunov(laplacian(16), np.ones((15, 15)))
    found = covariance(spde.Problem(INTERVAL(16), noise=spde.ScalarNoise(), T=100), 1)
    np.testing.assert_allclose(found, exact, rtol=1e-3)


def test_a_noise_that_is_switched_on_fills_the_modes_at_once():
    problem = spde.Problem(INTERVAL(8), noise=WHITE, g="where(t > 50, 1, 0)", T=80)
    np.testing.assert_allclose(covariance(problem, 8), 4 * linalg.inv(laplacian(8)), rtol=2e-3)


def test_a_variance_follows_a_noise_that_grows_slowly():
    problem = spde.Problem(INTERVAL(4), noise=WHITE, g="1 + t/1000", T=1000)
    np.testing.assert_allclose(covariance(problem, 4), 8 * linalg.inv(laplacian(4)), rtol=0.015)


@pytest.mark.parametrize(("f", "c"), [("-20*u", 20), ("u", -1)])
def test_a_linear_drift_keeps_the_stationary_covariance_in_long_steps(f, c):
    found = covariance(spde.Problem(INTERVAL(8), noise=WHITE, f=f, T=1000), 4)
    np.testing.assert_allclose(found, 4 * linalg.inv(laplacian(8) + c * np.eye(7)), rtol=3e-3)


def test_shot_noise_has_its_mean_and_variance_in_long_steps():
    problem = spde.Problem(INTERVAL(8), noise=spde.PoissonNoise(rate=10), T=10)
    result = spde.simulate(problem, steps=2, samples=2048, observe={"u": {"at": [0.5]}})
    mass = (4 * np.eye(7) + np.eye(7, k=1) + np.eye(7, k=-1)) / 6
    variance = linalg.solve_continuous_lyapunov(laplacian(8), 10 * 8 * mass)[3, 3]
    u = result.samples("u")
    assert u.mean() == pytest.approx(10 / 8, abs=4 * (variance / len(u)) ** 0.5)
    assert u.var() == pytest.approx(variance, abs=4 * ((u - u.mean()) ** 2).std() / len(u) ** 0.5)


def test_a_string_comes_to_its_temperature_in_steps_of_many_periods():
    pde = [WAVE[0], f"{WAVE[1]} + sqrt(2*c)*dW"]
    problem = spde.Problem(INTERVAL(8), pde=pde, parameters={"c": 0.1}, noise=WHITE, T=200)
    result = spde.simulate(problem, steps=4, samples=2048, observe={"u": {"at": [0.5], "of": "u"}})
    assert result.samples("u").var() == pytest.approx(0.25, rel=4 * (2 / 2048) ** 0.5)


def test_a_recorded_noise_drives_the_same_path_and_zeros_drive_nothing():
    problem = spde.Problem(INTERVAL(16), noise=WHITE)
    data = spde.sample(problem, steps=4, samples=3, keep=["u", "dW"]).data
    recorded = data["dW"].transpose("step", ...).values
    for factor in (1, 0):
        ensemble = spde.Ensemble(problem, steps=4, samples=3)
        ensemble.advance(4, increments={"W": factor * recorded})
        np.testing.assert_allclose(ensemble["u"], factor * data["u"][:, -1], atol=1e-13)


def test_inner_steps_add_up_to_the_increment_of_the_step():
    problem = spde.Problem(INTERVAL(16), noise=WHITE, boundary=SEALED)
    data = spde.sample(problem, steps=2, samples=3, keep=["u", "W"]).data
    x = data["dof_coordinates"].values[:, 0] if "dof_coordinates" in data else data["x"].values
    weights = np.where((x == 0) | (x == 1), 0.5, 1)
    np.testing.assert_allclose(data["u"].values @ weights, data["W"].values @ weights, atol=1e-11)


@pytest.mark.parametrize("chain", [stages.SDIRK, stages.DAMPED_SDIRK, stages.DAMPED_TRAPEZOIDAL])
def test_each_chain_is_of_second_order_and_damps(chain):
    def factor(z):
        stage = 0
        for weight in chain.weights:
            stage = (1 - weight + weight * stage) / (1 + chain.gamma * z)
        return stage

    assert abs(factor(1e-3) - np.exp(-1e-3)) < 2e-10
    assert abs(factor(1j * np.geomspace(1e-3, 1e6, 999))).max() < 1 + 1e-5
    assert abs(factor(1e6)) < 1e-5


@pytest.mark.parametrize("steps", [1, 3, 8])
@pytest.mark.parametrize("g", [0, 1e-9])
def test_a_few_long_steps_reach_the_steady_state(steps, g):
    stated = {"u0": "where(x < 0.3, 5, 0)", "f": 2, "boundary": {"right": {"dirichlet": 1}}}
    noise = {"noise": WHITE, "g": "g", "parameters": {"g": g}} if g else {}
    u, x = final(spde.Problem(INTERVAL(32), T=1000, **stated, **noise), steps)
    np.testing.assert_allclose(u, x * (2 - x), atol=1e-6)


@pytest.mark.parametrize("steps", [1, 4])
@pytest.mark.parametrize(
    "noise", [{}, {"noise": spde.SpectralNoise(r=0, operator="laplacian"), "g": 1e-9}]
)
def test_long_steps_follow_data_that_vary_slowly(steps, noise):
    """The lag behind them is of the order of 1/T."""
    stated = {"a": "1 + t/1000", "f": "8*(t/1000)^2", "T": 1000}
    wall = {"right": {"dirichlet": "sin(t/500)"}}
    u, x = final(spde.Problem(INTERVAL(16), boundary=wall, **stated, **noise), steps)
    np.testing.assert_allclose(u, 2 * x * (1 - x) + np.sin(2) * x, atol=1e-3)


def test_long_steps_with_noise_follow_a_source_that_is_switched_on_within_the_last():
    problem = spde.Problem(INTERVAL(16), f="where(t > 95, 2, 0)", noise=WHITE, g=1e-9, T=100)
    u, x = final(problem, 10)
    np.testing.assert_allclose(u, x * (1 - x), atol=1e-4)


@pytest.mark.parametrize("T", np.geomspace(1e-4, 10, 6))
def test_a_jump_diffuses_within_its_range(T):
    problem = spde.Problem(INTERVAL(64), u0="where(x < 0.3, 1, 0)", boundary=SEALED, T=T)
    assert series(problem, 4, {"min": "u"}).min() > -1e-9
    assert series(problem, 4, {"max": "u"}).max() < 1 + 1e-9


def test_a_diffusion_that_follows_the_unknown_has_the_order_2():
    """Lumped nodes hold u = x exp(−t) but for the flux, which the source makes up for."""
    stated = {"a": "1 + u", "f": "-x*exp(-t) - exp(-2*t)", "u0": "x"}
    problem = spde.Problem(INTERVAL(4), boundary={"right": {"dirichlet": "exp(-t)"}}, **stated)
    errors = [abs(u - x / np.e).max() for u, x in (final(problem, n) for n in (128, 256))]
    assert errors[0] / errors[1] > 3.5


@pytest.mark.parametrize("steps", [3, 100])
def test_a_wave_keeps_its_energy(steps):
    stated = {"pde": WAVE, "parameters": {"c": 0}, "u0": {"u": "x*(1 - x)^3"}, "T": 10}
    energy = series(spde.Problem(INTERVAL(32), **stated), steps, "(v^2 + grad(u)[0]^2)/2")
    np.testing.assert_allclose(energy, energy[0], rtol=1e-11)


def test_sound_keeps_its_phase_on_a_coarse_mesh():
    """A lumped mass would leave it 0.03 off."""
    stated = {"pde": ["du = -grad(v)*dt", "dv = -grad(u)*dt"], "u0": {"u": "sin(2*pi*x)"}}
    problem = spde.Problem(INTERVAL(32, periodic=True), T=2.25, **stated)
    assert abs(series(problem, 400, "u*sin(2*pi*x)")[-1]) < 2e-3


def test_a_damped_wave_comes_to_rest_in_long_steps():
    stated = {"pde": WAVE, "parameters": {"c": 0.1}, "u0": {"u": "x*(1 - x)^3"}, "T": 1000}
    assert abs(final(spde.Problem(INTERVAL(32), **stated), 4)[0]).max() < 1e-9


def test_a_wave_beside_diffusion_lets_that_settle():
    pde = ["du = v*dt", "dv = laplace(u)*dt", "dw = laplace(w)*dt"]
    problem = spde.Problem(INTERVAL(32), pde=pde, u0={"w": "where(x < 0.3, 1, 0)"}, T=100)
    assert abs(final(problem, 2, "w")[0]).max() < 1e-3


def test_an_oscillation_in_the_drift_is_not_fed():
    """One corrector would add 48% to its energy."""
    stated = {"unknowns": ["u", "v"], "f": {"u": "v", "v": "-u"}, "u0": {"u": 1}, "T": 25}
    energy = series(spde.Problem(INTERVAL(1), boundary=SEALED, **stated), 50, "u^2 + v^2")
    np.testing.assert_allclose(energy, 1, rtol=1e-4)


def test_a_soliton_keeps_its_mass():
    pde = ["dp = -(laplace(q)/2 + (p^2 + q^2)*q)*dt", "dq = (laplace(p)/2 + (p^2 + q^2)*p)*dt"]
    problem = spde.Problem(INTERVAL(80, extent=(-10, 10)), pde=pde, u0={"p": "1/cosh(x)"}, T=10)
    mass = series(problem, 50, "p^2 + q^2")
    np.testing.assert_allclose(mass, mass[0], rtol=2e-5)


def test_rough_stratonovich_noise_keeps_a_norm_on_each_path():
    pde = ["dp = -laplace(q)*dt - q*dW", "dq = laplace(p)*dt + p*dW"]
    stated = {"u0": {"p": "sin(pi*x)"}, "calculus": "stratonovich", "T": 0.1}
    noise = spde.SpectralNoise(r=0, modes=64, operator="laplacian")
    problem = spde.Problem(INTERVAL(65), pde=pde, noise=noise, **stated)
    result = spde.simulate(problem, steps=50, samples=8, observe={"mass": "p^2 + q^2"})
    np.testing.assert_allclose(result.samples("mass"), 0.5, rtol=1e-4)


def test_a_jump_settles_under_noise_that_has_no_ito_form():
    stated = {"u0": "where(x < 0.3, 1, 0)", "noise": spde.ScalarNoise(), "calculus": "stratonovich"}
    problem = spde.Problem(INTERVAL(64), pde="du = laplace(u)*dt + 1e-9*grad(u)*dW", T=2, **stated)
    assert abs(final(problem, 8)[0]).max() < 1e-3


def local_error(problem, start, moment, exact):
    """Return the error of a moment after one step of size T, by Gauss's rule in each noise."""
    points, weights = np.polynomial.hermite_e.hermegauss(9)
    grid = np.array(list(itertools.product(range(9), repeat=len(problem.drivers))))
    ensemble = spde.Ensemble(problem, steps=1, samples=len(grid))
    for name, value in start.items():
        ensemble[name] = value
    increments = points[grid].T[..., None] * problem.T**0.5
    ensemble.advance(increments=dict(zip(problem.drivers, increments, strict=True)))
    values = moment(**{name: ensemble[name][:, 0] for name in problem.unknowns})
    return np.average(values, weights=weights[grid].prod(axis=1)) - exact(problem.T)


def _noncommuting(T):
    """E u², for du = −u dt + v dB and dv = u dC from (1, 2)."""
    return (linalg.expm(T * np.array([[-2, 1], [1, 0]])) @ [1, 4])[0]


CASES = {
    "geometric": ("du = u*dt + u*dB", "ito", lambda u: u**3, lambda T: np.exp(6 * T)),
    "stratonovich": (
        "du = -u*dt + u*dB",
        "stratonovich",
        lambda u: u**3,
        lambda T: np.exp(1.5 * T),
    ),
    # u = sinh(B + asinh 1), so E(u² + ½) grows like exp(2t).
    "curved": (
        "du = sqrt(1 + u^2)*dB",
        "stratonovich",
        lambda u: u**2,
        lambda T: 1.5 * np.exp(2 * T) - 0.5,
    ),
    "in time": ("du = exp(t)*u*dB", "ito", lambda u: u**2, lambda T: np.exp(np.expm1(2 * T) / 2)),
    # v = 2 + B, so u is the integral of a square.
    "additive": (["du = v^2*dt", "dv = dB"], "ito", lambda u, v: u, lambda T: 1 + 4 * T + T**2 / 2),
    "twisted": (["du = -u*dt + v*dB", "dv = u*dC"], "ito", lambda u, v: u**2, _noncommuting),
}


@pytest.mark.parametrize("case", CASES)
def test_a_step_errs_in_the_mean_by_its_cube(case):
    pde, calculus, moment, exact = CASES[case]
    noise = {name: spde.ScalarNoise() for name in "BC" if f"d{name}" in str(pde)}
    errors = []
    for T in (0.02, 0.01):
        problem = spde.Problem(INTERVAL(1), pde=pde, noise=noise, calculus=calculus, T=T)
        start = dict(zip(problem.unknowns, (1, 2), strict=False))
        errors.append(abs(local_error(problem, start, moment, exact)))
    assert errors[1] < max(errors[0] / 7, 1e-14)


def test_multiplicative_noise_keeps_its_stationary_variance_in_long_steps():
    """du = (1 − u) dt + u dW/2 has E u² = 8/7."""
    stated = {"c": 1, "f": 1, "g": "u/2", "noise": spde.ScalarNoise(), "boundary": SEALED}
    problem = spde.Problem(INTERVAL(1), T=400, **stated)
    square = spde.simulate(problem, steps=20, samples=8192, observe={"q": "u^2"}).samples("q")
    assert square.mean() == pytest.approx(8 / 7, abs=4 * square.std() / len(square) ** 0.5)
