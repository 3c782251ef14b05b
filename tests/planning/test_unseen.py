"""Data that the mesh or the steps cannot see draw a warning, and no study vouches for them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spdefenics as spde
from spdefenics.planning.advice import OF_DATA

ROD, PLATE, CUBE = spde.Domain.interval(16), spde.Domain.square(16), spde.Domain.cube(4)
SEALED = {"default": {"flux": 0}}
SPOT = "exp(-((x - {})^2 + (y - 0.52)^2)/(2*{s}^2))/(2*pi*{s}^2)"
PULSE = "where(0.301 < t < 0.303, 500, 0)"


def left(**condition):
    return {"boundary": {"left": condition}}


@pytest.mark.parametrize(
    ("domain", "stated", "cure"),
    [
        (PLATE, {"f": SPOT.format("0.2 - 0.6*t", s=0.005)}, "mesh"),
        (PLATE, {"u0": SPOT.format(0.43, s=0.001)}, "mesh"),
        (PLATE, {"u0": SPOT.format(0.43, s=0.005)}, "mesh"),
        (PLATE, {"f": "where((x - 0.43)^2 + (y - 0.52)^2 < 0.002^2, 1, 0)"}, "mesh"),
        (PLATE, left(dirichlet="where(0.51 < y < 0.54, 1, 0)"), "mesh"),
        (PLATE, left(robin="where(0.501 < y < 0.502, 1e3, 0)"), "mesh"),
        (CUBE, {"f": "where(abs(z - 0.43) < 1e-4, 1, 0)"}, "mesh"),
        (ROD, {"u0": "300 + exp(-((x - 0.43)/1e-4)^2)"}, "mesh"),
        (ROD, {"f": "u*(x > 0.5)*(x < 0.501)"}, "mesh"),
        (ROD, {"f": "u/(1e-8 + (x - 0.47)^2)"}, "mesh"),
        (ROD, {"f": "sin(400*pi*x)"}, "mesh"),
        (ROD, {"a": "(1 + x)*where(abs(x - 0.43) < 1e-3, 1e-6, 1)"}, "mesh"),
        (ROD, {"a": "1 + 0.9*sin(200*pi*x)"}, "mesh"),
        (ROD, {"pde": "du = (laplace(u) + div([u^2*(0.5 < x < 0.501)]))*dt"}, "mesh"),
        (ROD, {"f": PULSE}, "steps"),
        (ROD, {"f": "where(t < 0.001, 1000, 0)"}, "steps"),
        (ROD, {"f": "max(0, sin(2*pi*t))", "T": 16}, "steps"),
        (ROD, {"f": f"sin(t) + u*{PULSE}"}, "steps"),
        (ROD, {"g": "u*sin(32*pi*t)", "noise": spde.ScalarNoise()}, "steps"),
        (ROD, left(dirichlet="sin(32*pi*t)"), "steps"),
        (ROD, left(flux="(1 - u)*exp(-((t - 0.4)/1e-3)^2)"), "steps"),
        (PLATE, {"f": f"{SPOT.format(0.43, s=0.001)}*{PULSE}"}, "steps"),
    ],
)
def test_unseen_data_draw_a_warning(warnings_of, domain, stated, cure):
    found = warnings_of(spde.Problem(domain, **stated), OF_DATA, steps=16)
    assert cure in [each.cure for each in found]


@pytest.mark.parametrize(
    ("domain", "stated", "steps"),
    [
        (ROD, {"f": "sin(pi*x)*exp(-t)", "u0": "sin(3*pi*x)"}, 4),
        (ROD, {"f": "sin(t)"}, 10),
        (ROD, {"f": "where(t < 0.333 and x < 0.5, 1, 0)"}, 100),
        (ROD, {"f": "where(t > 5, 1, 0) + exp(-((t - 3)/0.1)^2)"}, 16),
        (ROD, {"f": "where(x > 0.5, sqrt(x - 0.5), 0) + abs(u - x)", "u0": "x^(-0.25)"}, 1),
        (ROD, {"f": "sin(x)^2 + cos(x)^2", "a": "x + sqrt(x)"}, 1),
        (PLATE, {"f": SPOT.format("0.2 - 0.6*t", s=0.08)}, 100),
        (PLATE, {"u0": "where((x - 0.5)^2 + (y - 0.5)^2 < 0.04, 1, 0)"}, 1),
        (PLATE, left(dirichlet="where(y < 0.5, 1 - exp(-5*t), 0)"), 16),
        (CUBE, {"f": "sin(pi*x)*sin(pi*y)*sin(pi*z)*exp(-t)"}, 8),
    ],
)
def test_resolved_data_draw_none(warnings_of, domain, stated, steps):
    assert not warnings_of(spde.Problem(domain, **stated), OF_DATA, steps=steps)


@pytest.mark.parametrize(
    ("domain", "stated", "steps", "warns"),
    [
        (PLATE, {"u0": SPOT.format(0.43, s=0.005)}, 1, True),
        (PLATE, {"f": f"{SPOT.format(0.43, s=0.001)}*{PULSE}"}, 16, True),
        (ROD, {"a": "(1 + x)*where(abs(x - 0.43) < 1e-3, 1e-6, 1)"}, 1, True),
        (PLATE, {"f": SPOT.format("0.2 - 0.6*t", s=0.08)}, 100, False),
        (PLATE, {"u0": "where((x - 0.5)^2 + (y - 0.5)^2 < 0.04, 1, 0)"}, 1, False),
        (CUBE, {"f": "sin(pi*x)*sin(pi*y)*sin(pi*z)*exp(-t)"}, 8, False),
    ],
)
def test_a_large_mesh_is_judged_in_parts(warnings_of, domain, stated, steps, warns, monkeypatch):
    for module in ("fem.sites", "planning.advice.unseen"):
        monkeypatch.setattr(f"spdefenics.{module}.MOST_AT_ONCE", domain.cells // 4)
    assert bool(warnings_of(spde.Problem(domain, **stated), OF_DATA, steps=steps)) == warns


def test_measured_data_are_judged_like_formulas(warnings_of):
    def cures(stated, table, steps):
        problem = spde.Problem(PLATE, data={"d": table}, **stated)
        return [each.cure for each in warnings_of(problem, OF_DATA, steps=steps)]

    daily = pd.Series(np.random.default_rng(0).exponential(size=366) ** 3)
    assert cures({"f": "d(t)*u", "T": 365}, daily, 52) == ["steps"]
    assert cures({"f": "d(t)*u", "T": 365}, daily, 365) == []
    x = xr.DataArray(ticks := np.linspace(0, 1, 201), {"x": ticks})
    y = x.rename(x="y")
    assert cures({"u0": "d(x, y)"}, 1.0 * (np.hypot(x - 0.41, y - 0.53) < 0.01), 1) == ["mesh"]
    assert cures({"u0": "d(x, y)"}, np.sin(3 * x) * y, 1) == []


def test_each_scheme_is_judged_at_its_own_times(warnings_of):
    problem = spde.Problem(ROD, f="where(0.47 < t < 0.53, 1, 0)")  # it holds t = 8/16 alone
    assert warnings_of(problem, OF_DATA, steps=8, scheme="crank-nicolson")[0].cure == "steps"
    assert not warnings_of(problem, OF_DATA, steps=16 * 16, scheme="crank-nicolson")


def pulsed(start, end):
    parameters = {"start": start, "end": end}
    f = "where(start < t < end, 1/(end - start), 0)"
    return spde.Problem(spde.Domain.interval(1), f=f, boundary=SEALED, parameters=parameters)


def test_an_estimate_starts_from_steps_that_see_a_pulse():
    result = spde.estimate(
        pulsed(0.301, 0.311), steps=1, observe={"q": "u"}, quantity="q", tolerance=0.05
    )
    assert result.converged and not result.warnings
    assert result.value == pytest.approx(1, abs=0.05)


def test_an_estimate_refines_until_it_sees_a_source():
    f = "exp(-((x - 0.43)/0.002)^2)/(0.002*sqrt(pi))"
    problem = spde.Problem(spde.Domain.interval(4), f=f, boundary=SEALED)
    run = {"steps": 1, "observe": {"q": "u"}, "quantity": "q", "tolerance": 0.05}
    with pytest.warns(spde.StudyWarning):
        early = spde.estimate(problem, max_levels=3, **run)
    assert not early.converged and early.summary()["stopped_by"] == "resolution"
    result = spde.estimate(problem, max_levels=10, **run)
    assert result.converged and result.value == pytest.approx(1, abs=0.05)


def test_the_budget_does_not_vouch_for_a_missed_pulse():
    with pytest.warns(spde.StudyWarning, match=r"equation\.f.*missed altogether"):
        result = spde.simulate(pulsed(0.301, 0.303), steps=100, observe={"q": "u"}, budget=True)
    found = result.summary()["observables"]["q"]
    assert found["budget"]["steps"]["error"] is None and found["refine_first"] == "steps"
    assert "unknown" in result.table()
