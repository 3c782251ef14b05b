"""A run that kept its final states goes on to a later T, with the numbers of one long run."""

import runpy
import signal
from pathlib import Path

import numpy as np
import pytest

import spdefenics as spde

OBSERVE = runpy.run_path(str(Path(__file__).with_name("every_kind.py")))["OBSERVE"]

pytestmark = pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")  # the samples are few


@pytest.fixture
def run(cases):
    """Run to T with the step 1/200, and return the result and the work that it took."""

    def simulate(T, after_step=lambda paths, work: None, **changes):
        noise = spde.SpectralNoise(r=1)
        problem = spde.Problem(spde.Domain.interval(6), T=T, g="1 + u", noise=noise)
        stated = {"steps": round(200 * T), "samples": 11, "observe": OBSERVE, "keep_final": True}
        with cases.watched(after_step) as work:
            return spde.simulate(problem, **stated | changes), sum(work)

    return simulate


def test_only_the_new_steps_are_taken(run, cases, tmp_path):
    expected, _ = run(5.5, samples=13, times=[0.25, 1.5, 2])
    run(0.5, out=tmp_path, times=[0.1, 0.25], block_width=8)
    assert run(1.5, out=tmp_path, times=[0.25], keep_final=None)[1] == 11 * 200
    later = {"samples": 13, "times": [0.25, 1.5, 2], "out": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        run(5.5, cases.signal_after(900, signal.SIGTERM), **later)
    result, work = run(5.5, **later)
    assert work == 3 * 700 + 2 * 1100
    cases.assert_same(result, expected)
    cases.assert_same(spde.load(tmp_path), expected)
    assert all("_1100." in path.name for path in tmp_path.glob("checkpoint/*.*.npz"))
    np.testing.assert_allclose(result.data["final"][7], result.path(7)[:, -1], atol=1e-14)


def test_lost_states_are_computed_again(run, cases, tmp_path):
    run(0.2, out=tmp_path, block_width=8)
    (tmp_path / "checkpoint/final_40.block.0.8.8.npz").write_bytes(b"damaged")
    result, work = run(0.3, out=tmp_path)
    assert work == 8 * 60 + 3 * 20
    cases.assert_same(result, run(0.3)[0])


@pytest.mark.slow
def test_on_other_ranks(run, succeed, cases, tmp_path):
    observe = {"m": "u", "average": {"time_average": "m"}}
    run(0.5, out=tmp_path / "out", observe=observe, block_width=8)
    succeed(
        2,
        f"""
        with watched() as work:
            spde.simulate(problem(), steps=200, samples=11, observe={observe}, out="out")
        assert WORLD.allreduce(sum(work)) == 11 * 100
        """,
    )
    cases.assert_same(spde.load(tmp_path / "out"), run(1, observe=observe)[0])


def test_refusals_leave_the_run_as_it_was(run, cases, tmp_path):
    first, _ = run(0.2, out=tmp_path, observe=None)
    for T, changes, message in [
        (0.4, {"steps": 40}, r"same step\. Set run\.steps = 80"),
        (0.333, {}, r"multiple of 0\.005"),
        (0.1, {}, "earlier time"),
        (0.4, {"times": [0.1]}, r"no fields at t = 0\.1"),
        (0.4, {"seed": 1}, "different study"),
        (0.4, {"samples": 5}, r"more than run\.samples"),
    ]:
        with pytest.raises(spde.InputError, match=message):
            run(T, out=tmp_path, observe=None, **changes)
    cases.assert_same(spde.load(tmp_path), first)
    run(0.2, out=tmp_path, observe=None, keep_final=False, overwrite=True)
    with pytest.raises(spde.InputError, match="did not keep its final states"):
        run(0.4, out=tmp_path, observe=None)


@pytest.mark.slow
def test_default_modes_that_would_change_are_refused(tmp_path):
    def simulate(T):
        problem = spde.Problem(spde.Domain.square(18), T=T, noise=spde.SpectralNoise(r=1.5))
        return spde.simulate(
            problem, steps=round(1000 * T), samples=1, keep_final=True, out=tmp_path
        )

    simulate(0.001)
    with pytest.raises(spde.InputError, match=r"noise\.modes: .*cannot be carried on"):
        simulate(1)
