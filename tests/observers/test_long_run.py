"""Time averages, spectra, correlations and probabilities, against Ornstein-Uhlenbeck modes.

With white noise and the rate λ, Euler's mode has the stationary variance 1 / (λ (2 + kλ)), the
autocorrelation time 1/λ + k/2, and a mean over a time L ≫ 1/λ of variance 1 / (λ² L).
"""

import csv
import json
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal, stats

import spdefenics as spde
from spdefenics.model.time_grid import TimeGrid
from spdefenics.observers.observable import Totals
from spdefenics.observers.time_average import Batches, conclude
from spdefenics.sampling.tally import moments

A, C, K, CELLS = 0.05, 2.0, 0.05, 8
SEALED = {"default": {"flux": 0}}
WHITE = spde.SpectralNoise(r=0, modes="all", shift=1)
CURVES = {"S": {"spectrum": "u", "after": 4}, "C": {"correlation": "u", "after": 4}}
CURVES_AT_T = {"S": {"spectrum": "u"}, "C": {"correlation": "u"}}


def simulate(domain, T, samples, observe, u0=3, **terms):
    """The mean stays at 3, which a covariance must not see."""
    problem = spde.Problem(domain, T=T, a=A, c=C, f=3 * C, u0=u0, noise=WHITE, **terms)
    return spde.simulate(
        problem, steps=round(T / K), samples=samples, scheme="euler", observe=observe
    )


def sealed(T, samples, observe, **terms):
    return simulate(spde.Domain.interval(CELLS), T, samples, observe, boundary=SEALED, **terms)


def stationary(eigenvalue):
    return 1 / ((eigenvalue + C) * (2 + K * (eigenvalue + C)))


def eigenvalue(angle):
    """Return that of linear elements for a wave that turns by `angle` from node to node."""
    return A * 6 * CELLS**2 * (1 - np.cos(angle)) / (2 + np.cos(angle))


def assert_within_errors(curve, exact, largest):
    assert np.all(abs(curve.mean - exact) < 4 * curve.stderr)
    assert np.all(curve.stderr < largest * abs(exact).max())


@pytest.mark.parametrize(("T", "samples"), [(604, 1), (104, 5), (24, 64)])
def test_a_time_average_has_an_error_on_any_number_of_paths(T, samples):
    observe = {"m": "u", "avg": {"time_average": "m", "after": 4}}
    result = sealed(T, samples, observe)
    found, stderr = result.time_average("avg"), 1 / (C * np.sqrt((T - 4) * samples))
    assert abs(found.value - 3) < 4 * stderr
    # An error bar from 256 batches, or from 64 paths, is itself a tenth or so off.
    assert found.stderr == pytest.approx(stderr, rel=0.4)
    assert found.autocorrelation_time == pytest.approx(1 / C + K / 2, rel=0.6)
    entry = result.summary()["observables"]["avg"]
    assert (entry["stderr"], entry["after"], entry["drifts"]) == (found.stderr, 4, False)
    assert entry["interval"][0] < found.value < entry["interval"][1]
    assert not result.warnings


@pytest.mark.parametrize("samples", [1, 32])
@pytest.mark.slow
def test_a_series_that_drifts_draws_a_warning_until_the_advice_is_followed(samples):
    with pytest.warns(spde.StudyWarning, match=r"observe\.avg: the series still drifts"):
        result = sealed(60, samples, {"m": "u", "avg": {"time_average": "m"}}, u0=20)
    assert result.time_average("avg").drifts
    assert not sealed(
        100, samples, {"m": "u", "avg": {"time_average": "m", "after": 5}}, u0=20
    ).warnings


def test_a_single_short_path_draws_a_warning():
    with pytest.warns(spde.StudyWarning, match=r"observe\.avg: .*(too short|drifts)"):
        sealed(3, 1, {"m": "u", "avg": {"time_average": "m"}})


def probe_on(grid, width):
    level = SimpleNamespace(grid=grid, k=grid.size(1))
    return SimpleNamespace(level=level, state=lambda *shape: np.zeros((*shape, width)))


def test_batches_of_uneven_steps_last_equally_long():
    rng = np.random.default_rng(0)
    sizes = rng.choice([0.13, 0.5, 1], 200)
    times, series = np.append(0, np.cumsum(sizes)), rng.standard_normal(201)
    batches = Batches(probe := probe_on(TimeGrid.of_sizes(sizes), 1), 1, 0, 16)
    for t, k, value in zip(times, [0, *sizes], series, strict=True):
        probe.level.k = k
        batches.add(np.array([value]), t)
    integral = np.append(0, np.cumsum(sizes * (series[1:] + series[:-1]) / 2))
    at_batch_ends = np.interp(np.arange(0, times[-1], 8), times, integral)
    np.testing.assert_allclose(batches.means()[:, 0, 0], np.diff(at_batch_ends) / 8, atol=1e-12)
    assert batches.mean().item() == pytest.approx(integral[-1] / times[-1])


@pytest.mark.parametrize(("span", "paths"), [(200, 1), (40, 4), (10, 16)])
def test_error_bars_cover_and_sound_series_seldom_warn(span, paths):
    runs, steps = 300, 700
    rho, rng = np.exp(-span / steps), np.random.default_rng(0)
    shocks = rng.standard_normal((steps + 1, runs * paths))
    shocks[1:] *= np.sqrt(1 - rho**2)
    series = signal.lfilter([1], [1, -rho], shocks, axis=0)
    batches = Batches(probe_on(TimeGrid.even(span, steps), runs * paths), 1, 0, 256)
    for n, values in enumerate(series):
        batches.add(values, n * span / steps)
    np.testing.assert_allclose(batches.mean()[0], np.trapezoid(series, axis=0) / steps, atol=1e-12)
    middles = (series[1:] + series[:-1]) / 2
    np.testing.assert_allclose(
        batches.means()[:, 0], middles.reshape(175, 4, -1).mean(1), atol=1e-12
    )

    summary, found = {"mean": batches.mean(), **batches.summary()}, []
    for own in np.arange(runs * paths).reshape(runs, paths):
        sums = {name: moments(each[..., own]) for name, each in summary.items()}
        totals = Totals(batches.facts, paths, True, sums, None, None)
        found.append(conclude(totals, totals.mean("mean"), totals.variance("mean")))
    covered = np.mean([abs(each.mean) < 2.1 * each.stderr for each in found])
    assert abs(covered - 0.95) < 4 * np.sqrt(0.95 * 0.05 / runs)
    assert sum(each.drift is not None or each.too_short for each in found) <= 0.02 * runs


@pytest.mark.parametrize(
    ("T", "samples", "observe"), [(304, 1, CURVES), (14, 100, CURVES), (4, 2000, CURVES_AT_T)]
)
def test_by_eigenmode(T, samples, observe):
    result = sealed(T, samples, observe)
    angles = np.pi * np.arange(CELLS + 1) / CELLS
    spectrum, power = result.spectrum("S"), stationary(eigenvalue(angles))
    assert spectrum.axis == "eigenvalue"
    np.testing.assert_allclose(spectrum.x, eigenvalue(angles), atol=1e-9)
    assert_within_errors(spectrum, power + 9 * (angles == 0), 0.05)

    nodes, weights = np.arange(CELLS + 1), np.array([1, *[2] * (CELLS - 1), 1]) / (2 * CELLS)
    modes = np.cos(np.outer(nodes, angles))
    modes /= np.sqrt(weights @ modes**2 * (2 + np.cos(angles)) / 3)
    covariance, pairs = modes * power @ modes.T, np.outer(weights, weights)
    exact = [np.average(covariance.diagonal(j), weights=pairs.diagonal(j)) for j in nodes]
    exact[0] = covariance.diagonal() @ weights
    np.testing.assert_allclose(result.correlation("C").x, nodes / CELLS)
    assert_within_errors(result.correlation("C"), np.array(exact), 0.08)


def test_by_wavenumber_with_files_and_a_picture(tmp_path):
    simulate(spde.Domain.interval(CELLS, periodic=True), 24, 40, CURVES).save(tmp_path)
    result, angles = spde.load(tmp_path), 2 * np.pi * np.arange(CELLS // 2 + 1) / CELLS
    spectrum, power = result.spectrum("S"), stationary(eigenvalue(angles))
    np.testing.assert_allclose(spectrum.x, angles * CELLS)
    assert (spectrum.axis, spectrum.modes.tolist()) == ("wavenumber", [1, 2, 2, 2, 1])
    assert_within_errors(spectrum, power + 9 * (angles == 0), 0.05)
    at_nodes = spectrum.modes * power * 3 / (2 + np.cos(angles))
    assert_within_errors(
        result.correlation("C"), np.cos(np.outer(range(5), angles)) @ at_nodes, 0.05
    )

    stored = json.loads((tmp_path / "summary.json").read_text())["observables"]["S"]
    assert (stored["wavenumber"], stored["mean"]) == (spectrum.x.tolist(), spectrum.mean.tolist())
    rows = list(csv.DictReader((tmp_path / "curves.csv").read_text().splitlines()))
    assert [float(row["stderr"]) for row in rows[:5]] == spectrum.stderr.tolist()
    assert tmp_path / "curves.png" in result.save_pictures(tmp_path)
    assert "C: correlation from t = 4 to 24" in result.table()
    with pytest.raises(spde.InputError, match="no spectrum 'C'"):
        result.spectrum("C")


@pytest.mark.parametrize("degree", [1, 2])
def test_a_wave_on_a_rectangle_is_found_at_its_wavenumber(degree):
    domain = spde.Domain.square([12, 10], extent=[[-1, 1], [0, 1]], periodic=True)
    problem = spde.Problem(domain, T=1e-9, u0="3*cos(pi*x + 2*pi*y)")
    observe = {"S": {"spectrum": "u"}, "energy": "u^2"}
    result = spde.simulate(problem, steps=1, degree=degree, observe=observe)
    spectrum = result.spectrum("S")
    assert spectrum.x[spectrum.mean.argmax()] == pytest.approx(np.pi * 5**0.5)
    # Linear waves are orthogonal; quadratic ones only up to the interpolation error.
    energy = pytest.approx(result.samples("energy")[0], rel=1e-10 if degree == 1 else 0.01)
    assert spectrum.mean @ spectrum.modes == energy
    assert (spectrum.mean * spectrum.modes).max() == pytest.approx(9, rel=0.01)


@pytest.mark.slow
def test_a_correlation_on_a_large_mesh_is_the_kernels():
    length = 0.3
    noise = spde.MaternNoise(length=length, smoothness=2.5)
    problem = spde.Problem(
        spde.Domain.square(20), T=1e-9, u0="100*x + xi", initial_noise=noise, boundary=SEALED
    )
    found = spde.simulate(problem, steps=1, samples=600, observe=CURVES_AT_T).correlation("C")
    origin, points = np.zeros((1, 2)), np.outer(found.x, [1, 0])
    assert_within_errors(found, noise.covariance(origin, points)[0], 0.08)


def test_probabilities_at_the_end_and_ever():
    """The mean is a Brownian motion, and the reflection principle gives its maximum's law."""
    steps, level = 400, 1.0
    problem = spde.Problem(spde.Domain.interval(2), noise=spde.ScalarNoise(), boundary=SEALED)
    observe = {
        "m": "u",
        "end": {"probability": "m", "above": level},
        "ever": {"probability": "m", "below": -level, "running": True},
        "hit": {"first_passage": "m", "below": -level},
        "map": {"probability": "u", "below": -level, "running": True},
    }
    result = spde.simulate(problem, steps=steps, samples=2000, observe=observe)
    end, ever = result.probability("end"), result.probability("ever")
    assert abs(end.value - stats.norm.sf(level)) < 4 * end.stderr
    # Looking at the steps alone moves the level by 0.5826 √k.
    assert abs(ever.value - 2 * stats.norm.sf(level + 0.5826 / steps**0.5)) < 4 * ever.stderr
    assert end.interval == pytest.approx(stats.binomtest(end.count, 2000).proportion_ci())
    assert result.summary()["observables"]["end"]["interval"] == list(end.interval)
    assert result.probability("hit") == ever
    np.testing.assert_allclose(result.probability("map").x.array, ever.value)

    found = spde.estimate(problem, steps=4, observe=observe, quantity="end", tolerance=0.01)
    assert abs(found.value - stats.norm.sf(level)) < 4 * found.stderr < 0.04


def test_a_lumped_run_integrates_at_the_nodes():
    problem = spde.Problem(spde.Domain.interval(4), noise=spde.SpectralNoise(r=0))
    observe = {"second": "u^2", "fourth": "u^4", "slope": "grad(u)[0]^2", "known": "x^2"}
    result = spde.simulate(problem, steps=4, samples=1, lumped=True, observe=observe)
    u = result.path(0).sortby("x").values[0, -1]
    exact = [(u**2).sum() / 4, (u**4).sum() / 4, 4 * (np.diff(u) ** 2).sum(), 1 / 3]
    np.testing.assert_allclose([result.samples(name)[0] for name in observe], exact)
