"""The studies take their times from the grid. An uneven one of known steps is put in."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import spdefenics as spde
from spdefenics.model.time_grid import TimeGrid

OBSERVE = runpy.run_path(str(Path(__file__).with_name("every_kind.py")))["OBSERVE"]
ROOTS = TimeGrid.of_sizes([1 / 32] * 8 + [1 / 8] * 2 + [1 / 16] * 8)
GRID = ROOTS.halved().halved([1, 17, 18, 36])
# In units of 1/128.
TIMES = np.cumsum([0, 1, 1, *[2] * 15, *[4] * 4, 8, 8, *[4] * 15, 2, 2]) / 128
RUN = {"observe": OBSERVE, "samples": 19, "times": [0.3]}

pytestmark = pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")  # the samples are few


@pytest.fixture(autouse=True)
def uneven(monkeypatch):
    """Runs of 40 and of 18 steps get the uneven grids that have so many."""
    even, grids = TimeGrid.even, {GRID.steps: GRID, ROOTS.steps: ROOTS}
    monkeypatch.setattr(TimeGrid, "even", lambda T, steps: grids.get(steps) or even(T, steps))


def test_simulate_observes_and_replays_at_the_grids_times(cases):
    result = cases.run("simulate", scheme="euler", **RUN)
    np.testing.assert_array_equal(result.data["time"], TIMES)
    np.testing.assert_array_equal(result.data["field_time"], [40 / 128, 1])
    index = result.extreme("hit")
    u = result.path(index, times=TIMES).sortby("x").values[0]
    left, right, centre = u[:, :-1], u[:, 1:], u[:, 3]
    energy, n = (left**2 + left * right + right**2).sum(axis=1) / 18, np.argmax(centre >= 0.15)
    wanted = {
        "hit": np.interp(0.15, centre[n - 1 : n + 1], TIMES[n - 1 : n + 1]),
        "average": np.trapezoid(energy[8:], TIMES[8:]) / (1 - 14 / 128),
        "own": (u[1:].max(axis=1) > 0.05) @ np.diff(TIMES),
    }
    for name, value in wanted.items():
        assert result.samples(name)[index] == pytest.approx(value, rel=1e-10), name


def test_simulate_resumes_from_within_a_root_step(stop, finish, cases, tmp_path):
    expected = cases.run("simulate", **RUN)
    done = sum(stop("simulate", n, out=tmp_path, block_width=16, **RUN) for n in (1, 18, 30))
    result, rest = finish("simulate", out=tmp_path, **RUN)
    cases.assert_same(result, expected)
    assert done + rest == 19 * 40


def test_sample_keeps_one_brownian_path_on_a_grid_and_on_its_halves(cases):
    coarse, fine = (
        spde.sample(cases.problem(), steps=grid.steps, samples=3, times=[0.375], keep=["W"]).data
        for grid in (ROOTS, GRID)
    )
    np.testing.assert_array_equal(fine["time"], [0.375, 1])
    assert abs(coarse["W"]).max() > 0.1
    np.testing.assert_allclose(fine["W"], coarse["W"], atol=1e-6)


def decay():
    """Return u' = -u from 1, and its integral."""
    problem = spde.Problem(spde.Domain.interval(2), c=1, u0=1, boundary={"default": {"flux": 0}})
    return {"problem": problem, "steps": GRID.steps, "scheme": "euler", "observe": {"mass": "u"}}


def decayed(parts):
    """Return what Euler's scheme makes of it, with each of the grid's steps cut into parts."""
    return np.prod((1 + np.diff(TIMES) / parts) ** -parts)


def test_the_budget_finds_the_error_of_uneven_steps():
    error = spde.simulate(**decay(), budget=True).data["budget_error"].sel(source="steps")
    assert error.item() == pytest.approx(decayed(1) - np.exp(-1), rel=0.2)


def test_an_estimates_levels_divide_each_step():
    result = spde.estimate(**decay(), quantity="mass", tolerance=0.01)
    steps = result.data["level_steps"].values
    assert len(steps) == 3 and steps[0] == GRID.steps < steps[1]
    wanted = [decayed(count // GRID.steps) for count in steps]
    np.testing.assert_allclose(result.data["level_fine_mean"], wanted, rtol=1e-10)
