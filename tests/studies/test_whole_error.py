"""Error bars and estimates, against the corpus of exact answers."""

import functools
import math
import warnings

import numpy as np
import pytest
from scipy import stats

import spdefenics as spde
from tests.studies.corpus import CASES, LINE, SEALED, WHITE

pytestmark = pytest.mark.whole_error

QUICK = [
    *("decay", "decay_by_euler", "decay_on_an_odd_mesh", "rough_start", "pulse", "fast_forcing"),
    *("growth", "torsion_of_a_disk", "helmholtz", "ignition", "many_periods", "white_noise"),
    *("stationary", "few_modes", "fast_field", "geometric", "exceedance"),
]


def simulated(name, times=None, seed=0):
    """Return a case's result, with so many `times` its few steps, or else with chosen ones."""
    problem, observe, _, steps, run = CASES[name]()
    with warnings.catch_warnings(action="ignore", category=spde.StudyWarning):
        return spde.simulate(
            problem, observe=observe, steps=times and times * steps, seed=seed, **run
        )


def verdict(name, result):
    exact, found = CASES[name]().exact, result.summary()["observables"]["q"]
    if found["error"] is None:
        return "unknown"
    if not found["interval"][0] <= exact <= found["interval"][1]:
        return "missed"
    allowed = 5 * max(abs(found["mean"] - exact), found["stderr"], 0.002 * abs(found["mean"]))
    return "wide" if found["error"] > allowed else "right"


def assert_trustworthy(names, scales):
    runs = [
        (name, x) for name in names for x in scales[: 1 if CASES[name]().problem.is_steady else 9]
    ]
    verdicts = {run: verdict(run[0], simulated(*run)) for run in runs}
    others = {run: each for run, each in verdicts.items() if each != "right"}
    print(len(runs), "runs:", others)
    known = sum(each != "unknown" for each in verdicts.values())
    assert known >= 0.9 * len(runs), others
    for fault in ("missed", "wide"):
        assert [*others.values()].count(fault) <= 0.1 * known, others


def assert_estimates_are_right(names):
    offs, stopped = {}, {}
    for name in names:
        problem, observe, exact, _, run = CASES[name]()
        run = {key: value for key, value in run.items() if key != "samples"}
        goal = {"observe": observe, "quantity": "q", "tolerance": 0.02 * abs(exact)}
        with warnings.catch_warnings(action="ignore", category=spde.StudyWarning):
            result = spde.estimate(problem, **goal, **run, max_seconds=120)
        if result.converged:
            offs[name] = abs(result.value - exact) / goal["tolerance"]
        else:
            stopped[name] = result.summary()["stopped_by"]
    print(len(names), "estimates: at most", max(offs.values()), "tolerances off; stopped:", stopped)
    assert {name: off for name, off in offs.items() if off > 3} == {}
    assert len(stopped) <= 0.1 * len(names), stopped


@pytest.mark.parametrize("scales", [[None], [1, 16]], ids=["chosen", "stated"])
def test_intervals_cover(scales):
    assert_trustworthy(QUICK if None in scales else [*QUICK, "white_noise_by_euler"], scales)


@pytest.mark.slow
@pytest.mark.parametrize("scales", [[None], [1, 4, 16]], ids=["chosen", "stated"])
def test_intervals_cover_on_the_whole_corpus(scales):
    assert len(CASES) >= 60
    assert_trustworthy(CASES, scales)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["white_noise_by_euler", "smooth_noise_on_a_square", "geometric"])
def test_intervals_cover_over_many_seeds(name):
    verdicts = [verdict(name, simulated(name, 1, seed)) for seed in range(40)]
    assert verdicts.count("right") >= stats.binom.ppf(0.01, 40, 0.95), verdicts


def test_estimates_are_right_where_coarse_levels_agree():
    assert_estimates_are_right(
        ["fast_forcing", "helmholtz", "many_periods", "stationary", "growth"]
    )


@pytest.mark.slow
def test_estimates_are_right_on_the_whole_corpus():
    # To an estimate, stated modes are the model, whose exact value is another.
    assert_estimates_are_right([name for name in CASES if name != "few_modes"])


@pytest.mark.parametrize(
    ("name", "source", "remedy"),
    [
        ("decay_by_euler", "steps", "Leave out run.scheme"),
        ("torsion_of_a_disk", "mesh", "Raise run.refine"),
        ("few_modes", "modes", "Keep more"),
        ("geometric", "samples", "Raise run.samples"),
    ],
)
def test_the_table_names_the_largest_part(name, source, remedy):
    result = simulated(name, 1 if source == "steps" else None)
    table = " ".join(result.table().split())
    assert f"q: most error is due to the {source}. " in table and remedy.lower() in table.lower()
    assert not result.warnings


@pytest.mark.parametrize(
    ("stated", "run", "why"),
    [
        ({"noise": WHITE}, {"failures": "censor"}, "other samples would fail"),
        ({"noise": WHITE}, {"observe": {"q": "grad(u)[0]^2"}}, "it is infinite"),
        ({"f": "sin(2^30*x)"}, {}, "swings to and fro within each cell"),
    ],
)
def test_an_unknown_part_is_never_zero(stated, run, why):
    result = spde.simulate(spde.Problem(LINE(16), **stated), **{"observe": {"q": "u^2"}} | run)
    found = result.summary()["observables"]["q"]
    assert found["error"] is None and found["interval"] == [None, None]
    assert "± ?" in result.table() and why in " ".join(result.table().split())


def test_a_budget_changes_no_sample():
    run = functools.partial(spde.simulate, spde.Problem(LINE(16), g="1 + u", noise=WHITE))
    one, other = (run(observe={"q": "u^2"}, budget=x) for x in (True, False))
    np.testing.assert_array_equal(one.samples("q"), other.samples("q"))
    assert other.summary()["observables"]["q"]["error"] is None and "± ?" not in other.table()


@pytest.mark.parametrize(
    ("stated", "observable"),
    [
        ({"domain": LINE(8), "noise": WHITE, "g": 0.02, "u0": "sin(pi*x)"}, "grad(u)[0]^2"),
        ({"pde": "-laplace(u) = 1 + 0.01*delta(0.5, 0.5)"}, {"max": "u"}),
        ({"noise": spde.PoissonNoise(rate=50), "T": 0.2}, "u^2"),
    ],
)
def test_an_infinite_quantity_is_named(stated, observable):
    problem = spde.Problem(**{"domain": spde.Domain.square(4)} | stated)
    goal = {"quantity": "q", "tolerance": 0.05, "relative": True}
    with pytest.warns(spde.StudyWarning, match="it is infinite"):
        result = spde.estimate(problem, observe={"q": observable}, **goal)
    assert not result.converged and math.isnan(result.error)


def test_an_estimate_takes_degree_2_for_a_beam():
    """With no lateral contraction, a cantilever's tip sinks by Timoshenko's 12 L⁴/8 + 1.2 L²."""
    shear = "(grad(u)[1] + grad(v)[0])/2"
    problem = spde.Problem(
        spde.Domain.square([10, 1], extent=[(0, 10), (0, 1)]),
        pde=[f"-div([grad(u)[0], {shear}]) = 0", f"-div([{shear}, grad(v)[1]]) = 1"],
        boundary={"left": {"dirichlet": 0}, **SEALED},
    )
    goal = {"quantity": "q", "tolerance": 0.002, "relative": True}
    result = spde.estimate(problem, observe={"q": {"at": [10, 0.5], "of": "v"}}, **goal)
    assert result.converged and result.summary()["method"]["degree"] == 2
    assert result.value == pytest.approx(15_120, rel=0.004)


def test_a_sweep_has_one_grid_and_whole_errors():
    problem = spde.Problem(LINE(16), c="k", u0="sin(pi*x)", T=0.3, parameters={"k": 0})
    rates = np.array([-20, 0, 10])
    result = spde.sweep(problem, {"k": rates.tolist()}, observe={"q": "u"})
    exact = 2 / np.pi * np.exp(-0.3 * (np.pi**2 + rates))
    gaps = abs(result.mean("q") - exact)
    assert (gaps < 2 * result.error("q")).all() and (result.error("q") < 0.03 * exact).all()
    change = result.difference("q")
    assert (abs(change["value"] - np.diff(exact)) < 2 * change["error"]).all()


def test_a_change_that_no_sample_shows_is_not_known_to_be_zero():
    random, observe = {"q": {"kind": "normal"}}, {"m": "u", "P": {"probability": "m", "above": 0}}
    problem = spde.Problem(LINE(2), f="q - k", random=random, parameters={"k": 0}, boundary=SEALED)
    result = spde.sweep(problem, {"k": [-1e-6, 1e-6]}, samples=64, observe=observe)
    assert np.isnan(result.sensitivity("P")["error"].item())
    assert result.sensitivity("m")["value"].item() == pytest.approx(-1)


@pytest.mark.parametrize(
    "run", [pytest.param({}, marks=pytest.mark.slow), {"steps": 16, "scheme": "euler"}]
)
def test_a_rare_events_interval_covers_the_steps(run):
    """The mass is a Brownian motion. Euler's steps miss a third of its passages."""
    problem = spde.Problem(LINE(2), noise=spde.ScalarNoise(), boundary=SEALED)
    observe = {"mass": "u", "hit": {"first_passage": "mass", "above": 4}}
    ends = np.array(
        [spde.rare(problem, observe=observe, seed=x, **run).interval for x in range(12)]
    )
    covers = (ends[:, 0] < 2 * stats.norm.sf(4)) & (2 * stats.norm.sf(4) < ends[:, 1])
    assert covers.sum() >= stats.binom.ppf(0.01, 12, 0.95) and np.median(ends[:, 1]) < 2e-4
