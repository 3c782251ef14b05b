"""Paths on uneven and halved time grids, against recursions and laws that are written out here."""

import subprocess

import numpy as np
import pytest
import scipy

import spdefenics as spde
from spdefenics.model.time_grid import TimeGrid
from spdefenics.observers.kinds import parse_observables
from spdefenics.observers.observer import CoupledObservers
from spdefenics.schemes.exponential import on_real_axis
from spdefenics.schemes.registry import SCHEMES
from tests.stepping.paths_on_grids import paths_on

LINE, SEALED = spde.Domain.interval(8), {"default": {"flux": 0}}
ROOTS = TimeGrid.of_sizes([0.05, 0.02, 0.02, 0.11, 0.05])
GRID = ROOTS.halved([1, 4]).halved([1, 6])
STEPS, T = range(1, GRID.steps + 1), GRID.T
SIZES = np.array([0.0125, 0.0125, 0.025, 0.02, 0.02, 0.055, 0.0275, 0.0275, 0.05])
TIMES = np.append(0, np.cumsum(SIZES))
NOISES = {"wiener": spde.SpectralNoise(r=1, modes=4), "poisson": spde.PoissonNoise(rate=60)}

# P1 elements on the line, with the nodes from left to right.
_ENDS = np.diag([1, 0, 0, 0, 0, 0, 0, 0, 1])
M = (scipy.linalg.toeplitz([4, 1, 0, 0, 0, 0, 0, 0, 0]) - 2 * _ENDS) / 48
K = (scipy.linalg.toeplitz([2, -1, 0, 0, 0, 0, 0, 0, 0]) - _ENDS) * 8
X = np.linspace(0, 1, 9)[:, None]


def history(paths, first=0):
    """Return the unknowns and the increments, by name, as [step, node from the left, sample]."""
    level = paths.levels[0]
    order = np.argsort(level.resolution.space.coordinates[:, 0])
    states, increments = [], []

    def record(n):
        states.append({name: block[order] for name, block in level.u.items()})
        increments.append({name: block[order] for name, block in level.increments.items()})

    paths.start(first, paths.width)
    record(0)
    paths.advance(paths.steps, record)
    return [
        {name: np.array([step[name] for step in steps]) for name in steps[0]}
        for steps in (states, increments[1:])
    ]


def gains(scheme, n, z):
    """Return what step n multiplies a mode and its noise by, for z = k times the eigenvalue."""
    if scheme == "exponential":
        gamma, decay, kick = on_real_axis()
        return decay(1 / (1 + gamma * z)), kick(1 / (1 + gamma * z))
    if scheme in ("euler", "imex-euler", "milstein"):
        return 1 / (1 + z), 1 / (1 + z)
    half = 1 / (1 + z / 2)
    is_damped = scheme == "crank-nicolson" and n == 1
    return half**3 * (2 - half) if is_damped else 2 * half - 1, half


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_mode_follows_its_recursion_and_has_its_variance(scheme):
    problem = spde.Problem(LINE, u0="x", noise=NOISES["wiener"], T=T)
    states, increments = history(paths_on(problem, GRID, width=2048, scheme=scheme, plain=True))
    eigenvalues, modes = scipy.linalg.eigh(K[1:-1, 1:-1], M[1:-1, 1:-1])
    u, dW = (modes.T @ M[1:-1] @ blocks["u"] for blocks in (states, increments))
    variance = np.zeros(7)
    for n, k in zip(STEPS, SIZES, strict=True):
        decay, kick = gains(scheme, n, k * eigenvalues)
        expected = decay[:, None] * u[n - 1] + kick[:, None] * dW[n - 1]
        np.testing.assert_allclose(u[n], expected, atol=1e-12)
        variance = decay**2 * variance + kick**2 * k / eigenvalues
        np.testing.assert_allclose(u[n, :4].var(axis=1), variance[:4], rtol=4 * np.sqrt(2 / 2048))


@pytest.mark.parametrize("failures", ["stop", "censor"])
def test_euler_reads_data_in_t_and_solves_a_line_without_dt(failures):
    problem = spde.Problem(
        LINE,
        pde=["du = ((1 + t)*laplace(u) + cos(9*t) + explicit(v))*dt + dW", "v = t*u"],
        boundary={"default": {"dirichlet": {"u": "sin(3*t)*(1 + x)"}}},
        noise=spde.SpectralNoise(r=1, modes=4, operator="laplacian"),
        T=T,
    )
    states, increments = history(paths_on(problem, GRID, scheme="euler", failures=failures))
    u, dW = np.zeros((9, 8)), increments[next(iter(increments))]
    for n, k in zip(STEPS, SIZES, strict=True):
        before, t = TIMES[n - 1 : n + 1]
        left, rhs = M + k * (1 + t) * K, M @ (u + k * (np.cos(9 * before) + before * u) + dW[n - 1])
        left[[0, -1]], rhs[[0, -1]] = _ENDS[[0, -1]], np.sin(3 * t) * (1 + X[[0, -1]])
        u = np.linalg.solve(left, rhs)
        np.testing.assert_allclose(states["u"][n], u, atol=1e-12)
        np.testing.assert_allclose(states["v"][n], t * u, atol=1e-12)


def observed(problem, observe, paths):
    """Return the observables after each step, [observable, step, sample]."""
    observers, values = CoupledObservers(problem, parse_observables(problem, observe), paths), []

    def record(n):
        observers.record(n)
        values.append(observers.by_level[0].read(paths.grid.time(n)))

    paths.start(0, paths.width)
    record(0)
    paths.advance(paths.steps, record)
    return np.swapaxes(values, 0, 1)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_walls_follow_their_data_and_outflow_closes_the_balance(scheme):
    boundary = {"left": {"dirichlet": "sin(3*t)"}, "right": {"robin": "2 + t"}}
    problem = spde.Problem(LINE, f=3, boundary=boundary, T=T)
    observe = {"wall": {"at": 0}, "mass": "u", "rate": {"outflow": "all"}}
    observe["lost"] = {"outflow": "all", "cumulative": True}
    paths = paths_on(problem, GRID, scheme=scheme)
    wall, mass, rate, lost = observed(problem, observe, paths)[..., 0]
    np.testing.assert_allclose(wall, np.sin(3 * TIMES), atol=1e-12)
    np.testing.assert_allclose(mass + lost, 3 * TIMES, atol=1e-10)
    np.testing.assert_allclose(rate[1:], 3 - np.diff(mass) / SIZES, atol=1e-9)


def test_milsteins_term_has_each_steps_own_size():
    problem = spde.Problem(LINE, g="u", u0=1, noise=spde.ScalarNoise(), boundary=SEALED, T=T)
    states, increments = history(paths_on(problem, GRID, scheme="milstein", plain=True))
    dW = increments["u"]
    factors = 1 + dW + (dW**2 - SIZES[:, None, None]) / 2
    np.testing.assert_allclose(states["u"][1:], np.cumprod(factors, axis=0), rtol=1e-12)


def test_bounds_hold_and_each_kick_has_its_steps_variance():
    stated = {"g": "3*sqrt(u*(1 - u))", "u0": 0.5, "lower": 0, "upper": 1, "boundary": SEALED}
    problem = spde.Problem(LINE, noise=spde.ScalarNoise(), T=T, **stated)
    u = history(paths_on(problem, GRID, width=8192, scheme="euler"))[0]["u"][1:, 4]
    assert 0 <= u.min() <= u.max() <= 1
    spread, expected = u * (1 - u), np.cumprod(1 - 9 * SIZES) / 4
    stderr = spread.std(axis=1) / np.sqrt(8192) + 1e-15  # the first kick leaves no spread
    assert np.all(abs(spread.mean(axis=1) - expected) < 4 * stderr)


class Elapsed:
    def bind(self, probe):
        total = probe.state()
        return lambda t: np.add(total, probe.k * (t > 0), out=total)


def test_observers_weigh_each_step_by_its_size():
    problem = spde.Problem(LINE, f=3, boundary=SEALED, T=T)
    observe = {"u": "u", "mean": {"time_average": "u", "after": 0.04}, "elapsed": Elapsed()}
    observe["passage"] = {"first_passage": "u", "above": 0.5}
    _, mean, elapsed, passage = observed(problem, observe, paths_on(problem, GRID))[..., 0]
    np.testing.assert_allclose(mean[3:], 3 * (0.05 + TIMES[3:]) / 2)
    np.testing.assert_allclose(elapsed, TIMES)
    assert passage[-1] == pytest.approx(0.5 / 3)


@pytest.mark.parametrize("noise", NOISES)
def test_halving_keeps_the_path(noise):
    problem = spde.Problem(LINE, noise=NOISES[noise], T=T)
    roots, halved, again = (
        np.cumsum(history(paths_on(problem, grid), first=5)[1]["u"], axis=0)
        for grid in (ROOTS, GRID, GRID.halved())
    )
    assert abs(roots).max() > 0.1
    np.testing.assert_allclose(halved[[2, 3, 4, 7, 8]], roots, atol=1e-11)
    np.testing.assert_allclose(again[1::2], halved, atol=1e-11)


def test_the_halves_of_a_brownian_path_are_independent_and_have_their_variance():
    problem = spde.Problem(LINE, noise=spde.ScalarNoise(), boundary=SEALED, T=T)
    dW = history(paths_on(problem, GRID.halved(), width=8192))[1]["u"][:, 4]
    z = dW / np.sqrt(SIZES.repeat(2) / 2)[:, None]
    assert np.all(abs(z @ z.T / 8192 - np.eye(18)) < 4 * np.sqrt((1 + np.eye(18)) / 8192))


def test_the_halves_of_a_poisson_path_are_independent_counts():
    problem = spde.Problem(LINE, noise=NOISES["poisson"], boundary=SEALED, T=T)
    counts = M.sum(axis=0) @ history(paths_on(problem, GRID, width=8192))[1]["u"]
    mean = 60 * SIZES[:, None]
    z = (counts - mean) / np.sqrt(mean)
    assert abs(z.mean(axis=1)).max() < 4 / np.sqrt(8192)
    variance = 1 + np.eye(9) * (1 + 1 / mean)
    assert np.all(abs(z @ z.T / 8192 - np.eye(9)) < 4 * np.sqrt(variance / 8192))


@pytest.mark.parametrize("noise", NOISES)
def test_a_coupled_level_takes_the_path_that_it_would_alone(noise):
    problem = spde.Problem(LINE, u0="x", noise=NOISES[noise], T=T)
    grids = GRID.halved([2, 9]), ROOTS, GRID, ROOTS.halved([4])
    coupled = paths_on(problem, *grids)
    history(coupled)
    for level, grid in zip(coupled.levels, grids, strict=True):
        history(alone := paths_on(problem, grid))
        np.testing.assert_allclose(level.u["u"], alone.levels[0].u["u"], atol=1e-12)


class Lagged:
    """Euler's step, with the drift of the step before. It needs its scratch state to be kept."""

    def bind(self, s, k):
        old, rhs = s.scratch(), s.scratch()
        return [
            s.load(s.mass(s.u) + k * s.drift(old) + s.noise(s.u), rhs),
            s.load(s.u, old),
            s.solver(s.mass() + k * s.operator(), rhs, s.u),
        ]


def test_steps_of_different_sizes_share_their_scratch_states():
    problem = spde.Problem(LINE, f="u", u0=1, boundary=SEALED, T=T)
    old, u = 0, 1
    for k in SIZES:
        old, u = u, u + k * old
    np.testing.assert_allclose(history(paths_on(problem, GRID, scheme=Lagged()))[0]["u"][-1], u)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("scheme", [Lagged(), "crank-nicolson"], ids=["own", "built-in"])
def test_a_block_resumes_from_any_step(noise, scheme):
    problem = spde.Problem(LINE, f="u", u0="x", noise=NOISES[noise], T=T)
    whole, resumed = (paths_on(problem, GRID, ROOTS, scheme=scheme) for _ in range(2))
    saved = {}
    whole.start(16, 8)
    whole.advance(GRID.steps, lambda n: saved.update({n: copied(whole.state)}))
    for n in STEPS[:-1]:
        resumed.start(0, 8)
        resumed.advance(n)  # another block's nodes must not be taken for this one's
        for name, block in resumed.state.items():
            block[:] = saved[n][name]
        resumed.resume(16, 8, n)
        resumed.advance(GRID.steps)
        np.testing.assert_equal(resumed.state, whole.state)


def copied(state):
    return {name: block.copy() for name, block in state.items()}


def test_a_new_step_size_compiles_nothing(monkeypatch):
    problem = spde.Problem(LINE, f="u - t*u^3", g="1 + u", noise=NOISES["wiener"], T=T)
    history(paths_on(problem, TimeGrid.even(T, 3), taming=True))
    monkeypatch.setattr(subprocess, "Popen", lambda *call, **options: pytest.fail(str(call)))
    assert np.isfinite(history(paths_on(problem, GRID, taming=True))[0]["u"]).all()


class Staged:
    """Backward Euler, which also binds the operator of the step's middle."""

    def bind(self, s, k):
        s.load(s.operator(s.u, after=k / 2), s.scratch())
        return SCHEMES["euler"].bind(s, k)


def test_a_coefficient_that_switches_at_a_steps_end_has_the_steps_own_value():
    problem = spde.Problem(LINE, c="where(t < 0.75, 1, 9)", u0=1, boundary=SEALED)
    paths = paths_on(problem, TimeGrid.of_sizes([0.5, 0.25, 0.25]), scheme=Staged())
    np.testing.assert_allclose(history(paths)[0]["u"][-1], 1 / (1.5 * 1.25 * 3.25))


@pytest.mark.parametrize(("f", "jumps"), [("t", {1}), ("t + (t > 0.55)", {1, 7, 8})])
def test_data_jump_where_their_rate_does_and_not_where_a_step_is_long(f, jumps):
    grid = TimeGrid.of_sizes([0.02] * 3 + [0.4] + [0.04] * 6)
    data_jumps = paths_on(spde.Problem(LINE, f=f, T=grid.T), grid).levels[0].system.data_jumps
    for steps in (range(1, 11), range(10, 0, -1)):
        assert set(filter(data_jumps, steps)) == jumps
