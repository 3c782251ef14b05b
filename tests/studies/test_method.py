"""The choice of method: one rule for every study, which yields to what is stated or stored."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

import spdefenics as spde
from spdefenics.cli.commands import app
from spdefenics.studies.check import check

pytestmark = pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")  # the samples are few

LINE = spde.Domain.interval(6)
HEAT = spde.Problem(LINE, g="s", noise=spde.SpectralNoise(r=1), parameters={"s": 1})
OBSERVE = {"mass": "u", "hit": {"first_passage": "mass", "above": 0.1}}
OPTIONS = {
    "simulate": {"observe": OBSERVE},
    "sample": {},
    "sweep": {"observe": OBSERVE, "parameters": {"s": [1, 2]}},
    "estimate": {"observe": OBSERVE, "quantity": "mass", "tolerance": 0.1, "max_levels": 2},
    "rare": {"observe": OBSERVE, "particles": 8, "tolerance": 0.5},
}


def run(study, problem=HEAT, **stated):
    return getattr(spde, study)(problem, **{"steps": 4, "samples": 8} | OPTIONS[study] | stated)


def method_of(report):
    method = report.summary()["method"]
    return {key: method[key] for key in ("scheme", "lumped", "plain", "measures")}


@pytest.mark.parametrize("study", [*OPTIONS, "check"])
def test_every_study_reports_the_same_method(study):
    report = check(HEAT, steps=4, observe=OBSERVE) if study == "check" else run(study)
    observe = OBSERVE if study != "sample" else None  # a passage has a measure of its own
    assert method_of(report) == method_of(run("simulate", observe=observe))
    assert method_of(report)["scheme"] == "crank-nicolson" and not method_of(report)["plain"]
    assert "crank-nicolson" in report.table() and "lumped" in report.table()


def test_the_method_that_is_reported_is_the_one_that_ran():
    ensemble = spde.Ensemble(HEAT, steps=4, samples=8)
    ensemble.advance(4)
    dataset = run("sample")
    assert ensemble.method == method_of(dataset)
    np.testing.assert_array_equal(ensemble["u"], dataset["u"][:, -1])
    stated = {key: ensemble.method[key] for key in ("scheme", "lumped", "plain")}
    np.testing.assert_array_equal(run("sample", **stated)["u"], dataset["u"])
    for change in ({"scheme": "euler"}, {"lumped": False}):
        assert abs(run("sample", **stated | change)["u"] - dataset["u"]).max() > 1e-3


@pytest.mark.parametrize(
    ("stated", "scheme", "lumped", "plain"),
    [
        ({"scheme": "auto"}, "crank-nicolson", True, False),
        ({"scheme": "Euler"}, "euler", False, True),
        ({"scheme": "imex-euler", "lumped": True}, "imex-euler", True, True),
        ({"scheme": "euler", "plain": False}, "euler", True, False),
        ({"scheme": "milstein"}, "milstein", True, False),
        ({"scheme": "midpoint", "plain": True}, "midpoint", False, True),
        ({"plain": True}, "euler", False, True),
        ({"lumped": False}, "crank-nicolson", False, False),
        ({"degree": 2}, "crank-nicolson", False, False),
    ],
)
def test_what_is_stated_is_obeyed(stated, scheme, lumped, plain):
    method = method_of(run("simulate", **stated))
    assert (method["scheme"], method["lumped"], method["plain"]) == (scheme, lumped, plain)
    assert not (plain and method["measures"])


@pytest.mark.parametrize("scheme", [{}, {"scheme": "crank-nicolson"}])
def test_converge_makes_no_choice(scheme):
    study = {"steps": 4, "samples": 8, "observe": {"mass": "u"}, **scheme}
    result = spde.converge(HEAT, levels={"steps": [2]}, **study)
    name = scheme.get("scheme", "euler")
    assert method_of(result) == {"scheme": name, "lumped": False, "plain": True, "measures": []}
    mass = spde.simulate(HEAT, plain=True, **study).samples("mass").mean()
    assert result.summary()["observables"]["mass"]["mean"] == pytest.approx(mass, rel=1e-12)


def test_a_sweep_has_one_scheme_though_its_points_alone_would_not():
    """Noise on the gradient has no Itô form, unless it is switched off."""

    def problem(s):
        pde = "du = laplace(u)*dt + dW + s*grad(u)*dW"
        stated = {"noise": spde.ScalarNoise(), "calculus": "stratonovich", "parameters": {"s": s}}
        return spde.Problem(LINE, pde=pde, **stated)

    swept = run("sweep", problem(0), parameters={"s": [0, 0.1]})
    assert (
        method_of(swept)["scheme"] == "midpoint" != method_of(run("simulate", problem(0)))["scheme"]
    )
    stated = {key: method_of(swept)[key] for key in ("scheme", "lumped", "plain")}
    for s in (0, 0.1):
        alone = run("simulate", problem(s), **stated).samples("mass")
        np.testing.assert_allclose(swept.samples("mass").sel(s=s), alone, atol=1e-12)


@pytest.mark.parametrize("first", [{"scheme": "euler"}, {"scheme": "midpoint", "plain": True}])
@pytest.mark.parametrize("study", ["simulate", "sample", "sweep"])
def test_a_stored_run_is_extended_by_its_own_method(study, first, tmp_path):
    run(study, out=tmp_path, **first)
    extended, whole = run(study, samples=16, out=tmp_path), run(study, samples=16, **first)
    assert method_of(extended) == method_of(whole)
    name = "u" if study == "sample" else "observable_samples"
    np.testing.assert_allclose(extended.data[name], whole.data[name], atol=1e-14)
    with pytest.raises(spde.InputError, match=r"run\.(scheme|lumped|plain).* differs"):
        run(study, samples=16, out=tmp_path, scheme="crank-nicolson")
    assert not method_of(run(study, out=tmp_path, overwrite=True))["plain"]


def test_the_check_command_shows_the_method(tmp_path):
    (file := tmp_path / "root.toml").write_text(
        'domain = {shape = "interval", cells = 6}\nequation = {g = "u", u0 = 1, lower = 0}\n'
        "noise = {r = 1}\nrun = {steps = 4}\n"
    )
    shown = CliRunner().invoke(app, ["check", str(file)]).stdout
    method = json.loads(CliRunner().invoke(app, ["check", str(file), "--json"]).stdout)["method"]
    assert method["lumped"] and not method["plain"]
    assert all(word in shown for word in (method["scheme"], "lumped", *method["measures"]))
