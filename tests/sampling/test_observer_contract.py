"""What every kind of observer must keep, a user's own among them."""

import functools
import runpy
from pathlib import Path

import numpy as np
import pytest

import spdefenics as spde
from spdefenics.observers.kinds import KINDS, describe_observables, parse_observables

SOURCE = Path(__file__).with_name("every_kind.py")
EVERY_KIND = runpy.run_path(str(SOURCE))
OBSERVE, TimeAbove = EVERY_KIND["OBSERVE"], EVERY_KIND["TimeAbove"]
RUN = {"observe": OBSERVE, "samples": 19, "times": [0.25]}

pytestmark = pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")  # the samples are few


@pytest.fixture(scope="module")
def simulate(cases):
    return functools.partial(cases.run, "simulate", **RUN)


@pytest.fixture(scope="module")
def expected(simulate):
    return simulate(block_width=32)


def test_no_kind_is_left_out(cases):
    assert {type(each) for each in parse_observables(cases.problem(), OBSERVE).values()} > {*KINDS}


def test_a_description_reads_back(cases):
    stated = {name: each for name, each in OBSERVE.items() if not name.startswith("own")}
    parsed = parse_observables(cases.problem(), stated)
    again = parse_observables(cases.problem(), describe_observables(parsed))
    assert describe_observables(again) == describe_observables(parsed)


def test_block_width(simulate, expected, cases):
    cases.assert_same(simulate(block_width=8), expected)


def test_rank_count(succeed, expected, cases, tmp_path):
    succeed(
        2,
        f"""
        import runpy
        observe = runpy.run_path({str(SOURCE)!r})["OBSERVE"]
        run("simulate", observe=observe, samples=19, times=[0.25], out="out")
        """,
    )
    cases.assert_same(spde.load(tmp_path / "out"), expected)


def test_resume(stop, finish, simulate, cases, tmp_path, monkeypatch):
    monkeypatch.setitem(cases.ARGUMENTS["simulate"], "steps", 300)  # so that batches merge
    expected, stops = simulate(), [7, 150, 130, 200]
    done = sum(stop("simulate", n, out=tmp_path, block_width=16, **RUN) for n in stops)
    assert spde.load(tmp_path).partial
    result, rest = finish("simulate", out=tmp_path, **RUN)
    cases.assert_same(result, expected)
    assert done + rest == 19 * 300


def test_replay(simulate):
    """Every number of a plain run follows, by NumPy, from the path that is computed again."""
    expected = simulate(scheme="euler")
    index = expected.extreme("hit")
    path = expected.path(index, times=np.linspace(0, 1, 41)).sortby("x")
    u, t = path.values[0], path["time"].values
    left, right, centre = u[:, :-1], u[:, 1:], u[:, 3]
    energy = (left**2 + left * right + right**2).sum(axis=1) / 18
    n = np.argmax(centre >= 0.15)
    wanted = {
        "energy": energy[-1],
        "centre": centre[-1],
        "low": (u[-1] + path["x"].values).min(),
        "peak": u.max(),
        "hit": np.interp(0.15, centre[n - 1 : n + 1], t[n - 1 : n + 1]),
        "average": np.trapezoid(energy[4:], t[4:]) / 0.9,
        "high": centre[-1] > 0.05,
        "ever": True,
        "soon": t[n] <= 0.5,
        "own": (u[1:].max(axis=1) > 0.05).sum() / 40,
        "own_parts": energy[-1] + centre[-1] + centre[-2] + u[-1].max() ** 2,
    }
    # An outflow needs the noise as well as the path; its own tests hold it to the balance.
    assert {*wanted, "lost"} == set(expected.data["observable"].values)
    for name, value in wanted.items():
        assert expected.samples(name)[index] == pytest.approx(float(value), rel=1e-10), name


def test_estimate_takes_every_kind_and_resumes(stop, finish, cases, tmp_path):
    goal = {"observe": OBSERVE, "quantity": "own", "tolerance": 0.1, "max_levels": 2, "samples": 16}
    expected, needed = finish("estimate", **goal)
    done = stop("estimate", 6, out=tmp_path, **goal) + stop("estimate", 9, out=tmp_path, **goal)
    result, rest = finish("estimate", out=tmp_path, **goal)
    cases.assert_same(result, expected)
    assert done + rest == needed


def test_a_changed_observer_does_not_resume(cases, tmp_path):
    run = functools.partial(cases.run, "simulate", samples=2, out=tmp_path)
    own = TimeAbove(0.1)
    for each in (own, own, TimeAbove(0.1)):
        run(observe={"own": each})
    with pytest.raises(spde.InputError, match="different study"):
        run(observe={"own": TimeAbove(0.2)})


@pytest.mark.parametrize(
    ("bind", "error", "message"),
    [
        (lambda probe: lambda t: probe.u["u"].max(), spde.InputError, "one real number for each"),
        (lambda probe: None, spde.InputError, "function of t"),
        (lambda probe: probe.current("other"), spde.InputError, "'other' is not known"),
        (lambda probe: (probe.current("own"), abs)[1], spde.InputError, "in a circle"),
        (lambda probe: lambda t: 1 / probe.u["u"][0], spde.ComputationError, "'own' is not finite"),
        (lambda probe: lambda t: probe.u["u"].fill(0), ValueError, "read-only"),
    ],
)
def test_faults_in_an_observer_are_named(bind, error, message, cases):
    own = type("Own", (), {"bind": staticmethod(bind)})()
    with pytest.raises(error, match=message):
        cases.run("simulate", samples=2, observe={"own": own})
