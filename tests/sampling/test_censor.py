"""Samples that blow up are frozen, counted, left out and replayed."""

import inspect
import json
import signal

import numpy as np
import pytest

import spdefenics as spde

pytestmark = pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")


def blowing_up(study="simulate", **changes):
    """du = u² dt + u dW, whose solution is E / (2.5 - ∫E dt) with E = exp(W - t/2)."""
    problem = spde.Problem(
        spde.Domain.interval(4),
        f="u^2",
        g="u",
        u0=changes.pop("u0", 0.4),
        noise=spde.ScalarNoise(),
        boundary={"default": {"flux": 0}},
    )
    observe = {
        "m": "u",
        "hit": {"first_passage": "m", "above": 50},
        "ever": {"probability": "m", "above": 50, "running": True},
        "early": {"probability": "hit", "below": 0.8},
        "square": "u^2",
        "average": {"time_average": "m"},
        "map": {"probability": "u", "above": 1},
        "power": {"spectrum": "u"},
        "covariance": {"correlation": "u", "after": 0.5},
    }
    stated = {"steps": 200, "samples": 150, "observe": observe, "failures": "censor"}
    return getattr(spde, study)(problem, **stated | changes)


@pytest.fixture(scope="module")
def result():
    return blowing_up(times=[0.5])


@pytest.mark.slow
def test_the_chance_of_a_blow_up():
    rng, k = np.random.default_rng(0), 1 / 500
    growth = np.exp(np.cumsum(rng.normal(-k / 2, k**0.5, (8000, 500)), axis=1))
    exact = (growth > 50 * (2.5 - k * np.cumsum(growth, axis=1))).any(axis=1)
    found = blowing_up(steps=500, samples=2000)
    chance = found.probability("hit")
    assert abs(chance.value - exact.mean()) < 4 * np.hypot(chance.stderr, exact.std() / 8000**0.5)
    assert chance.samples == 2000 and 0 < found.failed <= chance.count
    assert found.probability("ever") == chance and found.probability("early").samples == 2000


def test_every_statistic_leaves_the_failed_out_and_says_so(result, tmp_path):
    failed = result.failed_samples
    paths = np.array([result.path(i, times=[0.5, 1])[0, :, 0] for i in range(150)])
    assert failed and np.isfinite(paths).all() and (paths[failed, 1] > 50).all()
    rest = np.delete(paths, failed, axis=0)
    assert np.flatnonzero(np.isnan(result.samples("m"))).tolist() == failed
    np.testing.assert_allclose(result.data["mean"][0, :, 0], rest.mean(axis=0))
    np.testing.assert_allclose(
        result.mean_stderr().x.array, rest[:, 1].std(ddof=1) / len(rest) ** 0.5
    )
    np.testing.assert_allclose(result.probability("map").x.array, (rest[:, 1] > 1).mean())
    assert result.data["observable_mean"].sel(observable="m", time=0.5) == pytest.approx(
        rest[:, 0].mean()
    )
    assert result.spectrum("power").mean[0] == pytest.approx(np.mean(rest[:, 1] ** 2))
    assert result.quantile("m", 1).value == pytest.approx(rest[:, 1].max())
    assert result.histogram("m").counts.sum() == len(rest) and result.extreme("m") not in failed

    result.save(tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["failed"], summary["failed_samples"]) == (len(failed), failed)
    assert [summary["observables"][name]["left_out"] for name in ("m", "hit")] == [len(failed), 0]
    assert f"{len(failed)} failed and are left out" in result.table()
    assert f"without {len(failed)} that failed" in spde.load(tmp_path).plot().get_suptitle()
    assert any("The statistics leave them out" in each for each in result.warnings)


def test_the_same_after_a_resume_and_at_any_width(result, cases, tmp_path):
    for steps in (195, 390, 1000):
        with (
            cases.watched(cases.signal_after(steps, signal.SIGTERM)),
            pytest.raises(KeyboardInterrupt),
        ):
            blowing_up(times=[0.5], block_width=16, out=tmp_path)
    assert spde.load(tmp_path).partial
    cases.assert_same(blowing_up(times=[0.5], out=tmp_path), result)


@pytest.mark.slow
def test_the_same_on_two_ranks(result, succeed, cases, tmp_path):
    succeed(2, inspect.getsource(blowing_up) + '\nblowing_up(times=[0.5], out="out")')
    cases.assert_same(spde.load(tmp_path / "out"), result)


def test_an_iterative_solver_censors_the_same_samples(result):
    options = {"ksp_type": "cg", "pc_type": "jacobi"}
    found = blowing_up(samples=result.failed_samples[0] + 1, petsc_options=options, observe=None)
    assert found.failed_samples == result.failed_samples[:1]


@pytest.mark.parametrize("scheme", ["crank-nicolson", "exponential", "midpoint"])
@pytest.mark.slow
def test_other_schemes(scheme):
    run = {"scheme": scheme, "samples": 24, "u0": 0.8, "observe": {"m": "u"}}
    found, narrow = (blowing_up(block_width=width, **run) for width in (32, 8))
    assert 0 < found.failed < 24
    np.testing.assert_allclose(found.samples("m"), narrow.samples("m"), rtol=1e-9)


@pytest.mark.slow
def test_a_line_without_dt():
    def run(**equation):
        problem = spde.Problem(
            spde.Domain.interval(4),
            u0=0.8,
            noise=spde.ScalarNoise(),
            boundary={"default": {"flux": 0}},
            **equation,
        )
        stated = {"samples": 24, "scheme": "euler", "failures": "censor"}
        return spde.simulate(problem, steps=200, observe={"m": "u"}, **stated)

    found, plain = (
        run(pde=["du = (laplace(u) + explicit(w))*dt + u*dW", "w = u^2"]),
        run(f="u^2", g="u"),
    )
    assert found.failed_samples and found.quantile("m", 0.5).value == pytest.approx(
        plain.quantile("m", 0.5).value
    )


def test_nothing_changes_if_nothing_fails(cases):
    censoring = cases.run("simulate", failures="censor")
    assert censoring.summary()["failed"] == 0
    censoring.data = censoring.data.drop_vars("failure_time")
    cases.assert_same(censoring, cases.run("simulate"))


def test_all_may_fail(tmp_path):
    found = blowing_up(u0=30, samples=8)
    entries = found.summary()["observables"]
    assert found.failed == 8 and entries["m"]["mean"] is None and entries["ever"]["mean"] == 1
    assert found.save_pictures(tmp_path)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"failures": None}, spde.ComputationError, "not finite"),
        ({"failures": "ignore"}, spde.InputError, r"run\.failures"),
        ({"study": "estimate", "quantity": "m", "tolerance": 1}, spde.InputError, "only simulate"),
        ({"observe": {"root": "sqrt(u - 0.3)"}}, spde.ComputationError, "'root' is not finite"),
    ],
)
def test_what_still_stops(changes, error, message):
    with pytest.raises(error, match=message):
        blowing_up(**changes)


def test_a_steady_sample_with_no_solution_is_censored():
    """Bratu's problem on the unit interval has a solution just for k up to 3.5138."""
    random = {"k": {"kind": "uniform", "low": 0, "high": 5}}
    problem = spde.Problem(spde.Domain.interval(16), pde="-laplace(u) = k*exp(u)", random=random)
    result = spde.simulate(problem, steps=1, samples=16, observe={"mass": "u"}, failures="censor")
    k = result.samples("k")
    assert abs(k - 3.5138).min() > 0.05 and 0 < result.failed < 16
    assert result.failed_samples == np.flatnonzero(k > 3.5138).tolist()
    assert np.all(result.samples("mass")[k < 3.5138] > 0)

    linear = spde.Problem(problem.domain, pde="-laplace(u) = sqrt(3.5138 - k)", random=random)
    again = spde.simulate(linear, steps=1, samples=16, failures="censor")
    assert again.failed_samples == result.failed_samples
