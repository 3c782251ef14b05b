"""`sweep` is `simulate` at each point; its differences are paired, and its set-up is shared."""

import signal
import textwrap

import numpy as np
import pytest

import spdefenics as spde
from spdefenics.noise.builders import Builder
from spdefenics.solvers import direct
from spdefenics.studies.methods.recording import Recording

pytestmark = pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")

PROBLEM = (
    'spde.Problem(spde.Domain.interval(6), a="d", g="s", f="half", noise=spde.SpectralNoise(r=1), '
    'parameters={"d": 1, "s": 1, "half": "s/2", "idle": 3})'
)
GRID = {"s": [1, 2, 4], "d": [0.5, 2]}
OBSERVE = {"mass": "u", "energy": "u**2", "hit": {"first_passage": "mass", "above": 0.1}}
RUN = {"steps": 8, "samples": 20, "seed": 2, "observe": OBSERVE}


@pytest.fixture(scope="module")
def problem():
    return eval(PROBLEM)


@pytest.fixture(scope="module")
def whole(problem):
    return spde.sweep(problem, GRID, **RUN)


def test_each_point_is_a_simulation(problem, whole):
    stated = problem.describe() | {"parameters": {"d": 0.5, "s": 4, "half": 2}}
    alone = spde.simulate(spde.Problem(problem.domain, **stated), **RUN)
    summary = whole.summary()
    assert summary["points"][4] == {"s": 4, "d": 0.5}
    for name in OBSERVE:
        np.testing.assert_array_equal(whole.samples(name).sel(s=4, d=0.5), alone.samples(name))
    for key in ("mean", "stderr"):
        expected = alone.summary()["observables"]["energy"][key]
        assert summary["observables"]["energy"][key][4] == pytest.approx(expected, rel=1e-12)
    np.testing.assert_allclose(whole.data["mean"][4], alone.data["mean"][:, -1], rtol=1e-12)


def test_differences_are_paired(whole):
    # Every sample's mass is proportional to s, so its slope has the statistics of s = 1.
    slope = whole.sensitivity("mass", "s")
    assert slope["s"].values.tolist() == [1.5, 3]
    for at in (1.5, 3):
        np.testing.assert_allclose(slope["value"].sel(s=at), whole.mean("mass").sel(s=1))
        np.testing.assert_allclose(slope["stderr"].sel(s=at), whole.stderr("mass").sel(s=1))
    change = whole.difference("hit", "d")["value"][:, 0]
    np.testing.assert_allclose(change, whole.mean("hit").diff("d")[:, 0])
    listed = whole.summary()["observables"]["mass"]["differences"]["s"]
    assert (listed["from"], listed["to"]) == ([0, 1, 2, 3], [2, 3, 4, 5])
    np.testing.assert_allclose(listed["sensitivity_stderr"], slope["stderr"].values.ravel())
    with pytest.raises(spde.InputError, match="name one: s, d"):
        whole.difference("mass")


def test_python_functions_and_the_exact_slope_of_a_decay():
    sealed = {"default": {"flux": 0}}
    problem = spde.Problem(
        spde.Domain.interval(2),
        c=lambda k: k,
        g=lambda s: s,
        noise=spde.ScalarNoise(),
        boundary=sealed,
        parameters={"k": 1, "s": 1},
    )
    grid, observe = {"k": [2.1, 1.9], "s": [0, 1]}, {"energy": "u**2"}
    result = spde.sweep(problem, grid, steps=8, samples=2000, observe=observe)
    # u(T) is Gaussian, with these weights on the steps' increments.
    weights = (1 + np.array(grid["k"])[:, None] / 8) ** -np.arange(1.0, 9)
    (high, shared), (_, low) = weights @ weights.T / 8
    slope = result.sensitivity("energy", "k").sel(s=1).squeeze()
    assert abs(slope["value"] - (high - low) / 0.2) < 4 * slope["stderr"]
    paired = np.sqrt(2 * (high**2 + low**2 - 2 * shared**2) / 2000) / 0.2
    assert float(slope["stderr"]) == pytest.approx(paired, rel=4 * np.sqrt(14 / 4 / 2000))
    assert not result.mean("energy").sel(s=0).any()


def test_what_the_points_share_is_made_once(problem, monkeypatch):
    factored, built, factor, build = [], [], direct._factored, Builder.build
    monkeypatch.setattr(direct, "_factored", lambda x: factored.append(x) or factor(x))
    monkeypatch.setattr(Builder, "build", lambda *x: built.append(x[1].space) or build(*x))
    spde.sweep(problem, {"s": [1], "d": GRID["d"]}, **RUN)
    once = len(factored), len(built)
    spde.sweep(problem, GRID, **RUN)
    assert (len(factored), len(built)) == (2 * once[0], 2 * once[1]) and once[1] == 2
    assert built[-1] is built[-2]


def test_parameters_of_the_time_the_noise_and_the_observables():
    problem = spde.Problem(
        spde.Domain.interval(6),
        T="end",
        noise={"r": "r"},
        parameters={"end": 1, "r": 1, "level": 0},
    )
    observe = {
        "mass": "u",
        "over": {"probability": "mass", "above": "level"},
        "mean": {"time_average": "mass", "after": "end/2"},
        "power": {"spectrum": "u"},
        "map": {"probability": "u", "above": 0},
    }
    grid = {"end": [1, 2], "r": [0.5, 2], "level": [-9, 9]}
    result = spde.sweep(problem, grid, steps=8, samples=8, observe=observe)
    assert result.mean("over").values.reshape(4, 2).tolist() == [[1, 0]] * 4
    assert (result.stderr("mean").diff("r") < 0).all()
    assert result.data["T"].values.tolist() == [1] * 4 + [2] * 4
    assert "each point's T" in result.table() and result.data["curve_mean"].notnull().all()


def test_stopped_and_resumed_on_other_ranks(problem, whole, mpirun, tmp_path, monkeypatch):
    finish, blocks, out = Recording.finish, [], tmp_path / "out"

    def interrupted(job):
        blocks.append(job)
        if len(blocks) == 4:
            signal.raise_signal(signal.SIGTERM)
        return finish(job)

    monkeypatch.setattr("spdefenics.sampling.sampler._POLL_SECONDS", 0.0)
    monkeypatch.setattr(Recording, "finish", interrupted)
    with pytest.raises(KeyboardInterrupt):
        spde.sweep(problem, GRID, **RUN, block_width=8, out=out)
    partial = spde.load(out)
    assert partial.partial and partial.data["count"].values.tolist() == [20, 0, 8, 0, 0, 0]
    assert "PARTIAL" in partial.table() and partial.plot().axes
    script = f"""
        import spdefenics as spde
        spde.sweep({PROBLEM}, {GRID}, **{RUN}, block_width=8, out="out")
    """
    done = mpirun(2, "-c", textwrap.dedent(script))
    assert done.returncode == 0, done.stderr
    resumed = spde.load(out)
    np.testing.assert_array_equal(resumed.samples("energy"), whole.samples("energy"))
    assert not resumed.partial and len((out / "sweep.csv").read_text().splitlines()) == 1 + 6 * 3
    with pytest.raises(spde.InputError, match="a different study"):
        spde.sweep(problem, {"s": [1, 2]}, **RUN, out=out)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"idle": [1, 2]}, "sweep.idle: nothing uses"),
        ({"s": [1, 2], "idle": [5]}, "sweep.idle: nothing uses"),
        ({"idel": [1, 2]}, "Did you mean 'idle'"),
        ({"s": [1, 1.0]}, "listed twice"),
        ({"s": []}, "at least one"),
        ({}, "nothing to vary"),
        ({"s": range(200), "d": range(200)}, "at most 10,000"),
        ({"d": [1, -1]}, "At d = -1: equation.a"),
    ],
)
def test_bad_grids_are_named(problem, grid, message):
    with pytest.raises(spde.InputError, match=message):
        spde.sweep(problem, grid, **RUN)
