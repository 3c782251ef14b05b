"""A run with no budget is warned if it misses a scale of the equation, and the advice works."""

import re

import pytest

import spdefenics as spde
from spdefenics.studies.check import check
from tests.studies.corpus import LINE, SEALED, WHITE

SWING = {"pde": ["du = 200*v*dt", "dv = -200*u*dt"], "u0": {"u": 1}}
FRONT = {"a": 1e-5, "f": "u*(1 - u)*(u - 0.25)", "u0": "where(x < 0.3, 1, 0)", "T": 300}


@pytest.mark.parametrize(
    ("stated", "run", "why"),
    [
        ({"c": -40, "u0": 1}, {"steps": 8}, "cannot follow a growth"),
        (SWING, {"steps": 64}, "lose the phase of waves of the period 0.0314"),
        ({"noise": WHITE, "T": 100}, {"steps": 8, "scheme": "euler"}, "outlast"),
        ({"pde": "-laplace(u) - 200^2*u = 1"}, {}, "does not resolve fronts or waves"),
        (FRONT | {"boundary": SEALED}, {"steps": 300}, "does not resolve fronts or waves"),
        ({"noise": spde.MaternNoise(length=0.02)}, {"steps": 8}, "the correlation length"),
    ],
)
def test_a_missed_scale_is_named_and_the_advice_works(stated, run, why):
    problem = spde.Problem(LINE(8), **stated)
    with pytest.warns(spde.StudyWarning, match=why):
        (warning,) = check(problem, **run).summary()["warnings"]
    if times := re.search(r"Take (\d+) times more steps", warning):
        run = run | {"steps": int(times[1]) * run["steps"]}
    else:
        run = run | {"refine": int(re.search(r"Raise run.refine by (\d+)", warning)[1])}
    assert check(problem, **run).summary()["warnings"] == []


@pytest.mark.parametrize(
    "stated",
    [
        {"c": -9, "u0": "sin(pi*x)", "T": 10},  # the walls hold the growth back
        {"u0": 1, "T": 1e6},
        {"noise": WHITE, "T": 1e6},  # the default step keeps stationary variances
        {"b": 1, "a": 1e-4, "u0": "sin(pi*x)"},
    ],
)
def test_long_steps_that_do_no_harm_are_quiet(stated):
    assert check(spde.Problem(LINE(16), **stated), steps=8).summary()["warnings"] == []
