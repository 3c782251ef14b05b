"""The time grid that is chosen where the steps are left out."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import spdefenics as spde
from spdefenics.results.record import time_grid

LINE, SEALED = spde.Domain.interval, {"default": {"flux": 0}}
PULSE = {"f": "where(0.3 < t < 0.31, 100, 0) - 40*u^2", "g": 0.01, "boundary": SEALED}
MASS = {"observe": {"q": "u"}}


def grid_of(result):
    return time_grid(result.summary())


def pulsed(T=1):
    return spde.Problem(LINE(4), noise=spde.ScalarNoise(), T=T, **PULSE)


@pytest.mark.parametrize("scheme", [None, "euler"])
@pytest.mark.parametrize("seed", range(4))
def test_the_steps_move_a_reaction_little(seed, scheme):
    r, w, u0 = np.random.default_rng(seed).uniform([1, 1, 0.01], [12, 30, 2])
    stated = {"f": "r*u*(1 + 0.5*sin(w*t) - u)", "u0": "s", "boundary": SEALED}
    problem = spde.Problem(LINE(2), parameters={"r": r, "w": w, "s": u0}, **stated)
    exact = solve_ivp(lambda t, u: r * u * (1 + np.sin(w * t) / 2 - u), (0, 1), [u0], rtol=1e-9)
    result = spde.simulate(problem, scheme=scheme, **MASS)
    assert result.samples("q")[0] == pytest.approx(exact.y[0, -1], rel=0.005)
    assert not result.warnings


def test_the_steps_are_short_only_near_a_pulse():
    """The pulse lifts u to √2.5 tanh(√0.4), from where 1/u grows at the rate 40."""
    result = spde.simulate(spde.Problem(LINE(4), **PULSE | {"g": 0}), **MASS)
    exact = 1 / (1 / (2.5**0.5 * np.tanh(0.4**0.5)) + 40 * 0.69)
    assert result.samples("q")[0] == pytest.approx(exact, rel=0.005)
    grid = grid_of(result)
    assert grid.size(grid.nearest(0.32)) <= grid.size(1) / 8


def test_a_steady_problem_takes_one_step():
    assert grid_of(spde.simulate(spde.Problem(LINE(4), pde="-laplace(u) = 1"))).steps == 1


def test_fields_are_kept_at_the_very_times():
    times = [0.001, 1 / np.pi, 0.77]
    result = spde.simulate(spde.Problem(LINE(64), a=0.1, u0="sin(pi*x)"), times=times)
    np.testing.assert_allclose(result.data["field_time"], [*times, 1], rtol=1e-12)
    peaks = result.data["mean"].max("dof").values[0]
    np.testing.assert_allclose(peaks, np.exp(-0.1 * np.pi**2 * np.array([*times, 1])), rtol=0.004)
    assert not result.warnings


def test_the_grid_serves_sample_and_replay_and_more_samples(tmp_path):
    spde.simulate(pulsed(), samples=8, out=tmp_path, **MASS)
    result = spde.simulate(pulsed(), samples=24, out=tmp_path, **MASS)
    assert len(grid_of(result).sizes) > 1 and "chosen steps" in result.table()
    fresh = spde.simulate(pulsed(), samples=40, block_width=16, observe={"e": "u^2", "q": "u"})
    np.testing.assert_allclose(fresh.samples("q")[:24], result.samples("q"), rtol=1e-12)
    kept = spde.sample(pulsed(), samples=24)["u"].values[:, -1, 0]
    np.testing.assert_allclose(kept, result.samples("q"), rtol=1e-10)
    assert spde.load(tmp_path).path(17).values[0, -1, 0] == pytest.approx(kept[17], rel=1e-10)
    with pytest.raises(spde.InputError, match=r"run\.steps"):
        spde.simulate(pulsed(), steps=grid_of(result).steps, samples=24, out=tmp_path, **MASS)


def test_a_run_is_carried_on_with_its_chosen_step(tmp_path):
    run = {"samples": 8, "keep_final": True, **MASS}
    first = spde.simulate(pulsed(), out=tmp_path, **run)
    longer = spde.simulate(pulsed(2), out=tmp_path, **run)
    whole = spde.simulate(pulsed(2), steps=2 * grid_of(first).steps, **run)
    np.testing.assert_allclose(longer.samples("q"), whole.samples("q"), rtol=1e-12)


def test_the_grid_and_the_error_are_the_same_on_two_ranks(mpirun, tmp_path):
    stated = "spde.Problem(spde.Domain.square(12), u0=1, g='u', noise={'r': 2, 'modes': 4}, T=0.1)"
    script = f"""
import spdefenics as spde
spde.simulate({stated}, samples=40, observe={{"q": "u"}}, out="two")
spde.simulate({stated}, samples=40, observe={{"q": "u"}}, out="shared", ranks_per_sample=2)
"""
    done = mpirun(2, "-c", script)
    assert done.returncode == 0 and not done.stderr, done.stderr
    one = spde.simulate(eval(stated), samples=40, budget=True, **MASS)
    two, shared = spde.load(tmp_path / "two"), spde.load(tmp_path / "shared")
    for other in (two, shared):
        assert grid_of(other).runs == grid_of(one).runs
        np.testing.assert_allclose(other.samples("q"), one.samples("q"), rtol=1e-8)
    np.testing.assert_allclose(two.data["budget_error"], one.data["budget_error"], 1e-9, 1e-15)
    assert "ranks share the mesh" in shared.table()


def test_two_studies_need_their_steps():
    for start in (lambda p: spde.converge(p, levels={"steps": [2]}), spde.Ensemble):
        with pytest.raises(spde.InputError, match=r"run\.steps: it is missing"):
            start(pulsed())
