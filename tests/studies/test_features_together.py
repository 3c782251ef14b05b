"""All features at once: on any ranks, through a checkpoint, and in a multilevel estimate."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import spdefenics as spde
from spdefenics.cli.problem_file import read_problem_file
from spdefenics.noise.builders import Builder
from spdefenics.planning.setup import Setup

MESH = Path(__file__).parents[2] / "meshes" / "aquifer_coarse.msh"
PROBLEM = f"""
[domain]
file = "{MESH}"
[equation]
unknowns = ["u", "v"]
calculus = "stratonovich"
a = {{ u = 0.05, v = 0 }}
b = {{ u = [1, 0] }}
f = {{ u = "u - u^3 - v", v = "u - v" }}
g = {{ u = "0.5*sqrt(max(u, 0))", v = "0.2*v" }}
u0 = {{ u = "0.2*xi", v = 0.1 }}
T = 0.25
[region.clay]
a = {{ u = 0.01 }}
[boundary.inflow]
dirichlet = {{ u = "sin(4*t)" }}
[boundary.outflow]
robin = 1
[boundary.default]
flux = 0
[noise.u]
r = 2
operator = "laplacian"
modes = "all"
[noise.v]
kind = "matern"
length = 2
modes = 6
[initial_noise]
kind = "scalar"
[run]
steps = 4
samples = 44
supg = true
taming = true
[observe]
energy = "u^2 + v^2"
out = {{ integral = "u", boundary = "outflow" }}
peak = {{ max = "u", region = "clay", running = true }}
hit = {{ first_passage = "peak", above = 0.2 }}
wet = {{ probability = "u + v", above = 0.3 }}
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "all.toml").write_text(PROBLEM)
    return tmp_path / "all.toml"


def test_an_extended_run_on_other_ranks_equals_a_serial_one(file, mpirun):
    command = (
        "-m",
        "spdefenics",
        "simulate",
        file,
        "--json",
        "--set",
        "run.degree=2",
        "--set",
        "run.refine=1",
    )
    for ranks, samples in ((2, 13), (3, 44)):
        done = mpirun(ranks, *command, "--set", f"run.samples={samples}")
        assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["noise"]["eigenvalues"] is None  # by sparse solves
    stated = read_problem_file(file)
    serial = spde.simulate(stated.problem, degree=2, refine=1, **stated.arguments("simulate")).data
    resumed = spde.load(file.parent / "results" / "all").data
    assert serial["variance"].max() > 1e-3
    for name in ("mean", "variance", "probability", "observable_stderr", "observable_samples"):
        np.testing.assert_allclose(resumed[name], serial[name], rtol=1e-12, atol=1e-12)


@pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")
def test_a_multilevel_estimate_agrees_with_its_finest_level(file):
    stated = read_problem_file(file)
    run = stated.arguments("simulate") | {"samples": 256}
    result = spde.estimate(stated.problem, quantity="energy", tolerance=0.02, max_levels=3, **run)
    assert np.all(result.data["level_consistency"] < 1)
    assert result.data["level_variance"][2] < 0.01 * result.data["level_fine_variance"][2]
    fine = spde.simulate(stated.problem, **run | {"refine": 2, "steps": 64})
    for name, one in result.summary()["observables"].items():
        other = fine.summary()["observables"][name]
        assert abs(one["mean"] - other["mean"]) < 4 * np.hypot(one["stderr"], other["stderr"])


def test_a_sweep_names_the_point_whose_features_conflict():
    problem = spde.Problem(
        spde.Domain.interval(6),
        g="u",
        calculus="stratonovich",
        noise={"r": "r"},
        parameters={"r": 1},
    )
    with pytest.raises(spde.InputError, match=r"^At r = 0\.25: equation\.calculus"):
        spde.sweep(problem, {"r": [1, 0.25]}, steps=4, observe={"mass": "u"})


@pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")  # the samples are few
def test_a_sweep_keeps_no_noises_factor_where_the_plan_has_no_room_for_one(monkeypatch):
    problem = spde.Problem(spde.Domain.interval(6), g="s", noise={"r": 1}, parameters={"s": 1})
    plan, build, are_direct = Setup.plan, Builder.build, []

    def short_of_memory_later(setup, *arguments):
        return replace(plan(setup, *arguments), direct=setup.problem.parameters["s"] == 1)

    monkeypatch.setattr(Setup, "plan", short_of_memory_later)
    monkeypatch.setattr(Builder, "build", lambda *x: are_direct.append(x[1].direct) or build(*x))
    spde.sweep(problem, {"s": [1, 2, 3]}, steps=4, samples=8, observe={"mass": "u"})
    assert are_direct == [True, False]
