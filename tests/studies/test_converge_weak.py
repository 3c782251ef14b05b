"""Weak errors, several schemes, lumped levels and costs, against answers found without the code."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spdefenics as spde

pytestmark = pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")

T, ENERGY, WHITE = 0.25, {"energy": "u**2"}, spde.SpectralNoise(r=0)


class Theta:
    def __init__(self, theta):
        self.theta = theta

    def bind(self, s, k):
        rhs = s.scratch()
        known = s.mass(s.u) - (1 - self.theta) * k * s.operator(s.u) + s.noise(s.u)
        return [s.load(known, rhs), s.solver(s.mass() + self.theta * k * s.operator(), rhs, s.u)]


def energy(cells, steps, theta, *, factor=None):
    """E ∫u² under lumping and white noise: from u0 = 0 with g = 1, or a sine with g = factor u."""
    h, k, one = 1 / cells, T / steps, np.eye(cells - 1)
    laplace = (2 * one - np.eye(cells - 1, k=1) - np.eye(cells - 1, k=-1)) / h**2
    solve = np.linalg.inv(one + theta * k * laplace)
    decay = solve @ (one - (1 - theta) * k * laplace)
    start = np.sin(np.pi * h * np.arange(1, cells)) * bool(factor)
    moments = np.outer(start, start)
    for _ in range(steps):
        kick = np.diag(factor**2 * np.diag(moments)) if factor else one
        moments = decay @ moments @ decay.T + k / h * solve @ kick @ solve.T
    return h * np.trace(moments)


def heat(**changes):
    return spde.Problem(spde.Domain.interval(4), **{"g": 1, "noise": WHITE, "T": T} | changes)


def assert_weak(found, exact):
    gaps = (np.array(found["difference"]) - exact) / found["stderr"]
    assert abs(gaps).max() < 4, gaps
    np.testing.assert_allclose(found["value"], np.abs(found["difference"]))


LEVELS = {"refine": [0, 1], "steps": [4, 8, 16]}
SCHEMES = {"euler": 1, "crank-nicolson": 0.5, "Theta": 0.75, "Theta 2": 0.6}


@pytest.fixture(scope="module")
def compared():
    schemes = ["euler", "crank-nicolson", Theta(0.75), Theta(0.6)]
    observe = ENERGY | {"mass_α & 5%": "u", "warm": {"probability": "u", "above": 0}}
    run = {"refine": 2, "steps": 64, "samples": 8192, "lumped": True, "scheme": "crank-nicolson"}
    return spde.converge(heat(), levels=LEVELS, observe=observe, schemes=schemes, **run)


@pytest.mark.parametrize(("name", "theta"), SCHEMES.items())
def test_each_schemes_weak_errors_are_those_of_its_moments(compared, name, theta):
    found, reference = compared.summary()["schemes"][name], energy(16, 64, 0.5)
    in_time = [energy(16, steps, theta) - reference for steps in LEVELS["steps"]]
    assert_weak(found["time"]["weak"]["energy"], in_time)
    assert_weak(
        found["space"]["weak"]["energy"], [energy(n, 64, theta) - reference for n in (4, 8)]
    )


def test_the_top_level_is_the_references_scheme_and_maps_have_no_weak_error(compared):
    summary = json.loads(json.dumps(compared.summary(), allow_nan=False))
    assert summary["time"] == summary["schemes"]["crank-nicolson"]["time"]
    assert list(summary["time"]["weak"]) == ["energy", "mass_α & 5%"]
    mean = summary["observables"]["energy"]
    assert abs(mean["mean"] - energy(16, 64, 0.5)) < 4 * mean["stderr"]


def test_a_rate_is_given_only_where_the_samples_support_it(compared):
    weak = compared.summary()["schemes"]["euler"]["time"]["weak"]
    exact = [energy(16, 64, 0.5) - energy(16, steps, 1) for steps in LEVELS["steps"]]
    rate = -np.polyfit(np.log(LEVELS["steps"]), np.log(exact), 1)[0]
    assert abs(weak["energy"]["rate"] - rate) < 4 * weak["energy"]["rate_stderr"] < 0.1
    mass = weak["mass_α & 5%"]  # its mean is 0 on every level
    assert mass["rate"] is None and mass["successive_rate"] == [None] * 3
    assert f"No rate: {mass['no_rate_because']}." in compared.table()


def test_an_error_that_changes_sign_or_is_only_rounding_has_no_rate():
    # Euler sums f at the steps' starts, and up to four steps see only the cosine's crests.
    problem = heat(g=0, noise=None, f="t + 2*cos(32*pi*t)", boundary={"default": {"flux": 0}})
    observe = {"mass": "u", "volume": "1 + 0*u"}
    study = spde.converge(problem, steps=64, levels={"steps": [1, 2, 4, 8]}, observe=observe)
    weak, volume = study.summary()["time"]["weak"].values()
    assert volume["rate"] is None and "agrees" in volume["no_rate_because"]
    steps = np.array([1, 2, 4, 8])
    np.testing.assert_allclose(
        weak["difference"], (steps < 8) / 2 - T**2 / 2 * (1 / steps - 1 / 64)
    )
    assert weak["rate"] is None and "sign" in weak["no_rate_because"]


def test_multiplicative_white_noise_on_lumped_meshes_two_refinements_apart():
    problem = heat(g="u", u0="sin(pi*x)")
    run = {"refine": 2, "steps": 64, "samples": 4096, "lumped": True}
    summary = spde.converge(problem, levels=LEVELS, observe=ENERGY, **run).summary()
    reference = energy(16, 64, 1, factor=1)
    in_space = [energy(cells, 64, 1, factor=1) - reference for cells in (4, 8)]
    assert_weak(summary["space"]["weak"]["energy"], in_space)
    in_time = [energy(16, steps, 1, factor=1) - reference for steps in LEVELS["steps"]]
    assert_weak(summary["time"]["weak"]["energy"], in_time)


@pytest.mark.parametrize("bounds", [{}, {"lower": 0}])
def test_a_lumped_level_is_what_simulate_runs_and_its_error_is_in_the_true_norm(bounds):
    problem = heat(g="2*u", f="u*(1 - u)", u0="sin(pi*x)", noise=spde.ScalarNoise(), **bounds)
    observe = ENERGY | {"peak": {"max": "u", "running": True}}
    run = {"steps": 4, "samples": 8, "plain": True, "lumped": True}
    study = spde.converge(problem, refine=2, levels={"refine": [0]}, observe=observe, **run)

    grid, finals, means = np.linspace(0, 1, 17), [], []
    for refine in (0, 2):
        ensemble = spde.Ensemble(problem, refine=refine, **run)
        ensemble.advance(4)
        finals.append(ensemble.at(grid[:, None]))
        found = spde.simulate(problem, refine=refine, observe=observe, **run).summary()
        means.append(np.array([found["observables"][name]["mean"] for name in observe]))
    gap = finals[0] - finals[1]
    left, right = gap[:, :-1], gap[:, 1:]
    squares = (left**2 + left * right + right**2).sum(axis=1) / 3 / 16
    assert study.data["space_history"][0, -1] == pytest.approx(np.sqrt(squares.mean()), rel=1e-9)
    np.testing.assert_allclose(study.data["space_weak_difference"][:, 0], means[0] - means[1])


class Iterated:
    """Solves again and again, in a loop that binding cannot see."""

    def __init__(self, times):
        self.times = times

    def bind(self, s, k):
        load, solve = Theta(1).bind(s, k)
        return [lambda: [(load(), solve()) for _ in range(1 if s.step == 1 else self.times)]]


def test_costs_count_the_solves_and_loads_that_a_scheme_runs(compared):
    schemes = {str(times): Iterated(times) for times in (1, 2, 4)}
    run = {"steps": 64, "samples": 8, "levels": {"steps": [16, 32]}, "lumped": True}
    found = spde.converge(heat(), schemes=schemes, block_width=16, **run).summary()["schemes"]
    once, twice, four_times = (np.array(each["time"]["cost"]) for each in found.values())
    assert once[1] == pytest.approx(2 * once[0], abs=1) and (twice > once).all()
    np.testing.assert_allclose(four_times - once, 3 * (twice - once), atol=2)
    np.testing.assert_allclose((twice - once) / [15, 31], (twice - once)[0] / 15, atol=0.1)
    coarse, fine = compared.summary()["space"]["cost"]
    assert 1.7 < fine / coarse < 2.5


def test_files_and_pictures_hold_the_comparison(compared, tmp_path):
    compared.save(tmp_path)
    loaded = spde.load(tmp_path)
    assert loaded.summary() == compared.summary() and loaded.table() == compared.table()
    weak = pd.read_csv(tmp_path / "weak_errors.csv").query("scheme == 'Theta' and axis == 'time'")
    expected = compared.summary()["schemes"]["Theta"]["time"]
    own = weak.query("observable == 'energy'")
    assert own["difference"].tolist() == pytest.approx(expected["weak"]["energy"]["difference"])
    assert own["cost"].tolist() == expected["cost"]
    assert set(pd.read_csv(tmp_path / "convergence.csv")["scheme"]) == set(SCHEMES)
    drawn = compared.plot_cost().axes[1].containers[2].lines[0]
    assert list(drawn.get_xdata()) == expected["cost"]
    assert list(drawn.get_ydata()) == expected["error"]["value"]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles_with_no_package_and_fits_the_page(compared, tmp_path):
    document = (
        f"\\documentclass{{article}}\\begin{{document}}\n{compared.latex()}\n\\end{{document}}"
    )
    (tmp_path / "paper.tex").write_text(document)
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout


def test_a_top_up_gives_the_numbers_of_one_run_and_other_observables_are_another_study(tmp_path):
    observe = ENERGY | {"peak": {"max": "u", "running": True}}
    run = {"refine": 1, "steps": 8, "levels": {"refine": [0], "steps": [2]}, "lumped": True}
    run |= {"schemes": {"θ = 3/4": Theta(0.75)}}
    spde.converge(heat(), samples=10, observe=observe, out=tmp_path, **run)
    topped = spde.converge(heat(), samples=40, observe=observe, out=tmp_path, **run).data
    whole = spde.converge(heat(), samples=40, observe=observe, block_width=16, **run).data
    for name in (name for name in whole.data_vars if "time" in name or "space" in name):
        np.testing.assert_allclose(topped[name], whole[name], rtol=1e-8, err_msg=name)
    with pytest.raises(spde.InputError, match="different study"):
        spde.converge(heat(), samples=40, observe=ENERGY, out=tmp_path, **run)


def test_a_run_of_version_1_resumes_without_weak_errors(tmp_path):
    stored = Path(__file__).parents[1] / "formats" / "version_1"
    out = shutil.copytree(stored / "unfinished" / "converge", tmp_path / "out")
    problem = spde.Problem(spde.Domain.interval(6), g="1 + u", noise=spde.SpectralNoise(r=1))
    run = {"steps": 12, "samples": 20, "refine": 1, "seed": 1, "observe": ENERGY, "out": out}
    run["levels"] = {"refine": [0], "steps": [2, 4]}
    for _ in range(2):
        study = spde.converge(problem, **run)
        assert "weak" not in study.summary()["time"] and "no weak errors" in study.table()
    for name, values in json.loads((stored / "pinned.json").read_text())["converge"].items():
        np.testing.assert_allclose(study.data[name], values, rtol=1e-9, atol=1e-15)
    assert "weak" in spde.converge(problem, overwrite=True, **run).summary()["time"]


@pytest.mark.parametrize(
    ("schemes", "bounds", "message"),
    [
        (["euler", "Euler"], {}, "euler is given twice"),
        (["milstien"], {}, "milstein"),
        ([Theta], {}, "an object with a method bind"),
        (["exponential"], {"lower": 0}, "cannot keep equation.lower"),
    ],
)
def test_bad_schemes_are_refused(schemes, bounds, message):
    with pytest.raises(spde.InputError, match=f"converge.schemes.*{message}"):
        spde.converge(heat(g="u", **bounds), steps=4, levels={"steps": [2]}, schemes=schemes)
