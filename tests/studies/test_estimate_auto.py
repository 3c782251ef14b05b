"""`estimate` with `scheme = "auto"`: what it chooses, and that the tolerance stays honest."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import spdefenics as spde

PROBLEMS = json.loads((Path(__file__).parents[2] / "benchmarks" / "accuracy.json").read_text())
ENERGY = {"observe": {"e": "u^2"}, "quantity": "e"}
SEALED, LINE = {"default": {"flux": 0}}, spde.Domain.interval(4)
WHITE = spde.SpectralNoise(r=0)


def estimated(name, loosened=1, **run):
    """Return an estimate of one of the benchmark's problems, and its error over the tolerance."""
    stated = PROBLEMS[name]
    domain = getattr(spde.Domain, stated["domain"])(4)
    problem = spde.Problem(domain, noise=spde.SpectralNoise(r=stated["r"]), **stated["equation"])
    share = loosened * stated["tolerance"]
    result = spde.estimate(problem, steps=8, tolerance=share, relative=True, **ENERGY | run)
    return result, (result.value / stated["exact"] - 1) / share


@pytest.mark.parametrize(
    ("name", "ratio"), [("heat", 2), ("allen_cahn", 2), ("affine", 4), ("square", 2)]
)
def test_it_extrapolates_to_the_exact_value(name, ratio):
    result, error = estimated(name, 2)
    method = result.summary()["method"]
    assert result.converged and not result.warnings and abs(error) < 3
    assert (method["scheme"], method["step_ratio"]) == ("crank-nicolson", ratio)
    assert method["lumped"] and method["extrapolated"]
    assert "chosen: crank-nicolson, lumped" in result.table()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["heat", "allen_cahn", "affine", "anderson"])
def test_rms_error_over_100_seeds(name):
    results, errors = zip(*(estimated(name, seed=seed) for seed in range(100)), strict=True)
    rms = np.sqrt(np.mean(np.square(errors)))
    print(f"{name}: RMS {rms:.2f} and mean {np.mean(errors):.2f} of the tolerance")
    assert all(each.converged for each in results) and rms < 1


@pytest.mark.parametrize("w", [177, 200])
def test_a_fast_oscillator_is_followed_from_steps_that_keep_its_phase(w):
    stated = {"pde": ["du = w*v*dt", "dv = -w*u*dt"], "u0": {"u": 1}, "parameters": {"w": w}}
    problem = spde.Problem(spde.Domain.interval(1), **stated)
    result = spde.estimate(problem, steps=8, observe={"q": "u"}, quantity="q", tolerance=0.02)
    assert result.converged and result.value == pytest.approx(np.cos(w), abs=0.02)


def test_the_standard_error_of_an_extrapolation_is_its_spread():
    results = [estimated("heat", 10, seed=seed)[0] for seed in range(16)]
    squares = sum(((each.value - PROBLEMS["heat"]["exact"]) / each.stderr) ** 2 for each in results)
    assert stats.chi2.ppf(1e-3, 16) < squares < stats.chi2.isf(1e-3, 16)


def test_without_noise_the_bias_bounds_the_error():
    result = spde.estimate(
        spde.Problem(LINE, T=0.1, u0="sin(pi*x)"), steps=4, tolerance=1e-6, **ENERGY
    )
    assert abs(result.value - np.exp(-0.2 * np.pi**2) / 2) < result.bias < 1e-6


def test_an_order_below_the_expected_one_is_not_extrapolated_away():
    """The solution x^0.6 is singular, and the error of its energy's mean falls like h^1.2."""
    pde, wall = "-laplace(u) = 0.24*x^-1.4", {"right": {"dirichlet": 1}}
    problem = spde.Problem(LINE, pde=pde, boundary=wall)
    result = spde.estimate(problem, steps=1, tolerance=3e-3, **ENERGY)
    assert not result.converged or abs(result.value - 1 / 2.2) < 3e-3
    assert set(result.data["level_steps"].values) == {1}


def test_coarse_levels_whose_paths_part_are_left_out():
    problem = spde.Problem(spde.Domain.square(2), T=0.5, noise=spde.SpectralNoise(r=1.5))
    result = spde.estimate(problem, steps=4, tolerance=0.02, relative=True, **ENERGY)
    assert result.summary()["method"]["base_level"] > 0
    assert abs(result.value / PROBLEMS["square"]["exact"] - 1) < 0.06
    assert np.all(abs(result.mean().x.array) <= 5 * result.mean_stderr().x.array)


@pytest.mark.parametrize(
    ("stated", "run", "expected"),
    [
        ({}, {"lumped": False}, {"scheme": "crank-nicolson", "lumped": False, "auto": True}),
        ({}, {"scheme": "euler"}, {"lumped": False, "step_ratio": 4, "extrapolated": False}),
        ({}, {"scheme": "crank-nicolson"}, {"auto": False, "lumped": True, "extrapolated": False}),
        ({"g": "where(x < 0.5, 1, 0)"}, {}, {"lumped": True, "extrapolated": False}),
        ({}, {"observe": {"e": {"max": "u"}}}, {"step_ratio": 4, "extrapolated": False}),
        ({"g": "sqrt(u)", "u0": 1, "lower": 0}, {}, {"step_ratio": 4, "lumped": True}),
    ],
)
def test_what_is_stated_or_rough_limits_the_choice(stated, run, expected):
    problem = spde.Problem(LINE, T=0.1, noise=WHITE, **stated)
    result = spde.estimate(problem, steps=4, tolerance=0.3, **ENERGY | run)
    assert expected.items() <= result.summary()["method"].items()


@pytest.mark.parametrize("first", [{}, {"scheme": "euler"}, {"scheme": "midpoint", "lumped": True}])
def test_a_stored_run_goes_on_by_its_own_method(first, tmp_path):
    problem, run = (
        spde.Problem(LINE, T=0.1, noise=spde.SpectralNoise(r=1.5)),
        {"steps": 4, **ENERGY},
    )
    earlier = spde.estimate(problem, tolerance=3e-4, out=tmp_path, **run | first)
    later = spde.estimate(problem, tolerance=3e-5, out=tmp_path, **run)
    assert later.summary()["identity"] == earlier.summary()["identity"]
    assert later.summary()["samples"] > earlier.summary()["samples"]
    (tmp_path / "result.nc").unlink()
    assert spde.load(tmp_path).value == pytest.approx(later.value, rel=1e-12)


def test_the_budget_names_a_better_scheme_and_the_advice_works():
    problem = spde.Problem(spde.Domain.interval(64), T=0.5, noise=WHITE)
    run = {"steps": 64, "samples": 4000, "observe": {"e": "u^2"}, "budget": True}
    assert "Leave out run.scheme" in spde.simulate(problem, scheme="euler", **run).table()
    chosen = spde.simulate(problem, **run)
    assert "Leave out" not in chosen.table()
    found = chosen.summary()["observables"]["e"]
    assert abs(found["mean"] - 1 / 12) < 4 * found["stderr"] + 0.016 / 12  # the mesh's bias
