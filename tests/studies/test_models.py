"""The catalogue in docs/models.md, against values that were computed without this package."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import spdefenics as spde
from spdefenics.cli.problem_file import read_problem_file

PAGE = (Path(__file__).parents[2] / "docs" / "models.md").read_text()
MODELS = dict(re.findall(r"^### (.*?)\n.*?^```toml\n(.*?)^```", PAGE, re.M | re.S))

JUMPS, WAVENUMBER = 0.829405, np.pi / 4
SOLITON = 2 * np.pi * WAVENUMBER * np.sin(WAVENUMBER) / np.sinh(np.pi * WAVENUMBER)

# For each model, the means of expressions in its observables.
MEANS = {
    "Phi4": {"half_square": 0.827658},
    "Poisson jumps": {
        "mode": JUMPS,
        f"(mode - {JUMPS})**2": 0.370365,
        f"(mode - {JUMPS})**3": 0.213049,
    },
    "Neural field": {"square": 9.72967},
    "Boundary noise": {"square": 0.415938, "mode**2": 0.050296},
    "Heat on a sphere": {"square": 6.074112},
    "Cahn-Hilliard-Cook": {"mode*force": 0.05},
    "Dean-Kawasaki": {"mode**2": 0.147193},
    "Burgers": {"mode": 0.088355},
    "Navier-Stokes": {"enstrophy": 0.68394, "energy": 0.427462},
    "Transport noise": {"overlap": 0.152972},
    "Kardar-Parisi-Zhang": {"mode": np.exp(0.05 - 0.2 * np.pi**2) / 2},
    "Kuramoto-Sivashinsky": {"mode": np.exp(0.75)},
    "Damped wave": {"square": 0.112225},
    "Sine-Gordon": {"energy": 9},
    "Korteweg-de Vries": {"wave": SOLITON * np.exp(-0.06 * WAVENUMBER**2)},
    "Ornstein-Uhlenbeck forcing": {"square": 0.233616},
    "Complex equations": {"re": 0.774464, "im": 0.423092, "mass": 2},
    "Steady problems": {},
}
# Values that every path has, with the error of the mesh and the steps.
ON_EVERY_PATH = {
    "Cahn-Hilliard-Cook": {"mass": (0, 1e-12)},
    "Dean-Kawasaki": {"mass": (1, 1e-12)},
    "Transport noise": {"square": (0.22702, 1e-3)},
    "Steady problems": {"middle": (0.140539, 1e-6)},
}
WARNINGS = {"Dean-Kawasaki": "no limit"}


@pytest.fixture
def read(tmp_path):
    def read(name, *changes):
        (tmp_path / "model.toml").write_text(MODELS[name])
        return read_problem_file(tmp_path / "model.toml", changes)

    return read


def simulated(stated):
    with warnings.catch_warnings(action="ignore", category=spde.StudyWarning):
        return spde.simulate(stated.problem, **stated.arguments("simulate"))


def assert_mean(samples, exact):
    stderr = samples.std(ddof=1) / np.sqrt(len(samples))
    assert abs(samples.mean() - exact) < 4 * stderr < 0.4 * exact


def test_every_model_is_read_and_has_its_values_here(read):
    assert MODELS.keys() == MEANS.keys()
    for name in MODELS:
        assert read(name).problem.split()


@pytest.mark.slow
@pytest.mark.parametrize("name", MEANS)
def test_a_model_has_its_exact_values(read, name):
    stated = read(name)
    result = simulated(stated)
    samples = {each: result.samples(each) for each in stated.observe}
    for expression, exact in MEANS[name].items():
        assert_mean(eval(expression, {}, samples), exact)
    for observable, (exact, error) in ON_EVERY_PATH.get(name, {}).items():
        np.testing.assert_allclose(samples[observable], exact, atol=error, rtol=0)
    expected = WARNINGS.get(name)
    assert [each for each in result.warnings if not (expected and expected in each)] == []
    assert bool(result.warnings) == bool(expected)


@pytest.mark.slow
def test_midpoint_keeps_a_solitons_mass_on_every_path(read):
    result = simulated(read("Complex equations", 'run.scheme="midpoint"', "run.samples=16"))
    np.testing.assert_allclose(result.samples("mass"), 2, atol=1e-6, rtol=0)


@pytest.mark.slow
def test_cooks_linear_model_has_its_variance(read):
    pde = '["du = laplace(mu)*dt + sqrt(2*theta)*div(dW)", "mu = -u - kappa*laplace(u)"]'
    changes = f"equation.pde={pde}", "equation.T=0.1", "run.steps=400"
    assert_mean(simulated(read("Cahn-Hilliard-Cook", *changes)).samples("mode") ** 2, 0.169571)


@pytest.mark.slow
def test_vorticity_is_advected(read):
    changes = "equation.T=0.01", "run.steps=1", 'observe.mixed="omega*sin(x)*sin(2*y)/(2*pi)^2"'
    rates = simulated(read("Navier-Stokes", *changes, "run.samples=1024")).samples("mixed") / 0.01
    assert rates.mean() == pytest.approx(0.375, rel=0.02)  # h² and one step's decay
