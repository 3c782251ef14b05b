"""`rare` against passages whose probability is known.

In a sealed interval the mass is a Brownian motion, and a plain run sees a Gaussian random walk.
"""

import json
import math
import signal
import textwrap

import numpy as np
import pytest
from PIL import Image
from scipy import stats

import spdefenics as spde
from spdefenics.studies.methods import splitting

pytestmark = pytest.mark.filterwarnings("error::spdefenics.StudyWarning")

WALK = (
    "spde.Problem(spde.Domain.interval(2), noise=spde.ScalarNoise(), "
    'boundary={"default": {"flux": 0}})'
)


@pytest.fixture(scope="module")
def walk():
    return eval(WALK)


def passing(level, **more):
    side = "above" if level >= 0 else "below"
    return {"mass": "u", "hit": {"first_passage": "mass", side: level}, **more}


def chances(level, steps):
    """Return the chance that the walk first passes a level in each step, by quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(800)
    x, weights = level - (nodes + 1) * (level + 7) / 2, weights * (level + 7) / 2
    step = stats.norm(scale=steps**-0.5)
    kernel, leaving = step.pdf(x[:, None] - x) * weights, step.sf(level - x) * weights
    density, found = step.pdf(x), [step.sf(level)]
    for _ in range(steps - 1):
        found.append(leaving @ density)
        density = kernel @ density
    return np.array(found)


def test_the_reference_obeys_the_reflection_principle():
    # Looking only at the steps moves the barrier out by -zeta(1/2) sqrt(k / 2 pi). That
    # leaves an error of the order of k level².
    reflected = 2 * stats.norm.sf(3 + 0.5826 / math.sqrt(400))
    assert chances(3, 400).sum() == pytest.approx(reflected, rel=0.01)


def test_one_in_a_billion(walk, tmp_path):
    result = spde.rare(walk, event="hit", steps=50, observe=passing(6), out=tmp_path, plain=True)
    exact = chances(6, 50).cumsum()
    assert result.converged and result.stderr < 0.1 * result.value
    assert abs(result.value - exact[-1]) < 4 * result.stderr
    earlier = result.data.sel(time=0.9)
    assert abs(earlier["probability"] - exact[44]) < 4 * earlier["probability_stderr"]

    # The path is one path: its steps are a walk's, with the drift that gets it there.
    mass = result.path().sel(unknown="u").mean("dof")
    assert mass[0] == 0 and mass[-1] >= 6 > mass[:-1].max()
    assert abs(mass.diff("time") - 6 / 50).max() < 4.5 / math.sqrt(50)
    np.testing.assert_allclose(result.data["path_observables"].sel(observable="mass"), mass)

    loaded = spde.load(tmp_path)
    assert loaded.summary() == result.summary() and loaded.summary()["value"] == result.value
    assert [path.name for path in loaded.save_pictures(tmp_path)] == ["rare.png", "path.png"]
    assert len(loaded.plot(unknown="u").axes) == len(loaded.plot_path().axes)
    assert Image.open(loaded.movie(tmp_path / "path.gif", frames=2)).n_frames == 2


@pytest.mark.parametrize(
    "score", [None, "stairs", "peak", "nothing"], ids=["own", "ties", "running", "constant"]
)
def test_small_runs_of_long_steps_are_unbiased_with_any_score(walk, score):
    scores = {
        "stairs": "where(u < -0.5, 1, 0) + where(u < -1.2, 1, 0)",
        "peak": {"max": "-u", "running": True},
        "nothing": {"probability": "mass", "above": 100},
    }
    stated = {"score": score, "particles": 16, "tolerance": 0.04, "plain": True}
    result = spde.rare(walk, steps=4, observe=passing(-2, **scores), **stated)
    assert abs(result.value - chances(2, 4).sum()) < 4 * result.stderr < 0.17 * result.value


def test_resampling_gives_each_path_its_share():
    random = np.random.default_rng(0)
    scores, weights = random.integers(0, 5, 24).astype(float), random.lognormal(0, 2, 24)
    weights[[0, 7]] = 0
    order, shares = splitting.shares_of(scores, weights, 1e-9)
    copies = np.array([splitting.systematic(shares, (i + 0.5) / 1000) for i in range(1000)])
    assert (copies.sum(axis=1) == 24).all() and not copies[:, weights[order] == 0].any()
    np.testing.assert_allclose(copies.mean(axis=0), shares, atol=1e-3)


def test_copies_carry_their_random_inputs():
    law = {"s": {"kind": "uniform", "low": 0.5, "high": 1}}
    sealed = {"default": {"flux": 0}}
    problem = spde.Problem(
        spde.Domain.interval(2), g="s", noise=spde.ScalarNoise(), boundary=sealed, random=law
    )
    result = spde.rare(problem, steps=64, observe=passing(3.5), tolerance=0.05)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    exact = weights @ stats.norm.sf(3.5 / (0.75 + nodes / 4))
    assert abs(result.value - exact) < 4 * result.stderr


def test_a_certain_event_has_no_error(walk):
    result = spde.rare(walk, steps=4, observe=passing(0), particles=8)
    assert (result.value, result.stderr, result.converged) == (1, 0, True)
    assert result.path().sizes["time"] == 1


def test_an_event_out_of_reach_is_not_given_a_probability(walk):
    with pytest.warns(spde.StudyWarning, match="not known. mass got as far as"):
        result = spde.rare(walk, steps=4, observe=passing(50), particles=8)
    summary = result.summary()
    assert (summary["converged"], summary["stderr"], summary["value"]) == (False, None, 0)
    assert "No path reached hit" in result.table() and result.plot().axes
    with pytest.raises(spde.InputError, match="No path reached"):
        result.path()


@pytest.mark.parametrize("limit", [{"max_runs": 40}, {"max_seconds": 1e-3}])
def test_a_limit_is_reported(walk, limit):
    with pytest.warns(spde.StudyWarning, match=f"rare.{next(iter(limit))}: it ended"):
        result = spde.rare(walk, steps=8, observe=passing(2), particles=16, tolerance=1e-3, **limit)
    assert not result.converged and result.table()


def test_stopped_and_resumed_on_other_ranks_it_gives_the_same_numbers(
    walk, mpirun, tmp_path, monkeypatch
):
    run = {"steps": 12, "observe": passing(3), "particles": 64, "tolerance": 0.08}
    whole, record = spde.rare(walk, **run), splitting.Splitting.record

    def interrupted(job, n):
        record(job, n)
        if job.paths.first == 5 * 64 and n == 7:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr("spdefenics.sampling.sampler._POLL_SECONDS", 0.0)
    monkeypatch.setattr(splitting.Splitting, "record", interrupted)
    with pytest.raises(KeyboardInterrupt):
        spde.rare(walk, **run, out=tmp_path / "out")
    partial = spde.load(tmp_path / "out")
    assert partial.partial and partial.value == whole.data["run_estimate"][:5].mean()
    script = f"""
        import spdefenics as spde
        spde.rare({WALK}, **{run}, out="out")
    """
    done = mpirun(2, "-c", textwrap.dedent(script))
    assert done.returncode == 0, done.stderr
    resumed = spde.load(tmp_path / "out")
    assert (resumed.value, resumed.stderr) == (whole.value, whole.stderr)
    np.testing.assert_array_equal(resumed.path(), whole.path())
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["runs"] > 32


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"event": "mass"}, "no first passage. Name one of: hit"),
        ({"observe": {"mass": "u"}}, "rare.event: it is missing. Add one"),
        ({"score": "hit"}, "rare.score"),
        ({"score": "mas"}, "Did you mean 'mass'"),
        ({"tolerance": 10}, "rare.tolerance"),
        ({"particles": 100}, "multiple of 8"),
    ],
)
def test_bad_options_are_named(walk, options, message):
    with pytest.raises(spde.InputError, match=message):
        spde.rare(walk, steps=4, **{"observe": passing(1)} | options)


def test_a_problem_with_no_noise_is_refused():
    with pytest.raises(spde.InputError, match="only through noise"):
        spde.rare(spde.Problem(spde.Domain.interval(2)), steps=4, observe=passing(1))


@pytest.mark.slow
def test_the_error_bar_covers(walk):
    exact = chances(6, 25).sum()
    run = {"steps": 25, "observe": passing(6), "plain": True}
    results = [spde.rare(walk, seed=seed, **run) for seed in range(100)]
    value, stderr = np.array([[each.value, each.stderr] for each in results]).T
    covered = sum(low <= exact <= high for low, high in (each.interval for each in results))
    assert (stderr <= 0.1 * value).all()
    assert covered >= 95 - 4 * math.sqrt(100 * 0.95 * 0.05)
    assert abs(value.mean() - exact) < 4 * value.std(ddof=1) / 10


def test_a_map_is_left_out_by_name(walk):
    observe = passing(1, warm={"probability": "u", "above": 0})
    with pytest.warns(spde.StudyWarning, match="observe.warm: rare leaves out"):
        spde.rare(walk, steps=4, observe=observe, tolerance=0.3)
