"""Error bars are given only where they hold: not for heavy tails, nor for events hardly seen."""

import numpy as np
import pytest
from scipy import stats

import spdefenics as spde
from spdefenics.sampling.reliability import flaw

SEALED = {"default": {"flux": 0}}
pytestmark = pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")


def one_dof(**equation):
    return spde.Problem(
        spde.Domain.interval(1), noise=spde.ScalarNoise(), boundary=SEALED, **equation
    )


def geometric(sigma):
    return one_dof(u0=1, g="sigma*u", parameters={"sigma": sigma})


def test_the_energy_of_a_smooth_field_passes():
    modes = np.random.default_rng(0).standard_normal((200, 256, 8)) / np.arange(1, 9) ** 2
    assert np.mean([flaw(each) is not None for each in (modes**2).sum(axis=-1)]) <= 0.05


@pytest.mark.parametrize("count", [256, 1024])
def test_intervals_that_pass_cover_log_normal_means(count):
    normals = np.random.default_rng(0).standard_normal((200, count))
    trials = np.concatenate([np.exp(s * normals - s**2 / 2) for s in (1, 1.5, 2, 3, 4)])
    passed = trials[[flaw(each) is None for each in trials]]
    assert len(passed) > 190
    assert np.mean(abs(passed.mean(axis=1) - 1) < 1.96 * stats.sem(passed, axis=1)) > 0.9


@pytest.mark.parametrize("count", [32, 256, 4096])
@pytest.mark.parametrize(
    "law", [stats.norm(300), stats.chi2(1), stats.expon(), stats.bernoulli(0.4), stats.lognorm(0.7)]
)
def test_tame_laws_pass(law, count):
    trials = law.rvs((100, count), random_state=0).astype(float)
    assert sum(flaw(each) is not None for each in trials) <= 3


def test_the_side_and_the_origin_of_a_tail_do_not_matter():
    heavy = stats.lognorm(2.5).rvs(256, random_state=0)
    assert flaw(300 + heavy) == flaw(-1e-200 * heavy) == "heavy tail"
    assert flaw(1 - np.eye(256)[:3].sum(axis=0)) == "rare event"
    assert flaw(1 + 2e-16 * np.eye(256)[0]) is None


@pytest.mark.parametrize("seeds", [10, pytest.param(100, marks=pytest.mark.slow)])
def test_geometric_brownian_motion_is_covered_or_flagged(seeds):
    """Its mean is 1, for the scheme too."""
    covered = []
    for problem in map(geometric, (1, 2, 3, 4)):
        for seed in range(seeds):
            result = spde.simulate(problem, steps=256, observe={"q": "u"}, seed=seed)
            found = result.summary()["observables"]["q"]
            if result.warnings:
                assert found["unsure"] == "heavy tail" and found["interval"] == [None, None]
                assert "± ?" in result.table()
            else:
                covered.append(found["interval"][0] < 1 < found["interval"][1])
    assert len(covered) >= 0.9 * seeds and np.mean(covered) >= 0.9


def test_an_event_never_seen_has_no_error_bar():
    observe = {"q": "u > 5", "few": "u > 2.3", "often": "u > 1", "one": "1"}
    result = spde.simulate(one_dof(), steps=4, observe=observe)
    assert result.summary()["unsure"] == {"q": "never seen", "few": "rare event"}
    assert "a chance of up to 0.014" in result.warnings[0]  # 1 − 0.025^(1/256)


def test_values_that_the_data_pin_draw_no_warning():
    problem = spde.Problem(spde.Domain.interval(4), u0="sin(pi*x)", T=0.1, g=0.01, noise={"r": 1})
    observe = {"low": {"min": "u"}, "wall": {"at": [0]}, "peak": {"max": "u", "running": True}}
    assert not spde.simulate(problem, steps=4, observe=observe).summary()["unsure"]


def test_equal_samples_draw_a_warning_only_where_chance_reaches():
    drifts = {"v": "where(u > 6, 1, 0)", "clock": 1}
    problem = one_dof(unknowns=["u", *drifts], f=drifts, g={"u": 1})
    observe = {"triggered": {"at": [0.5], "of": "v"}, "time": "clock^2"}
    result = spde.simulate(problem, steps=4, observe=observe)
    assert result.summary()["unsure"] == {"triggered": "never seen"}


@pytest.mark.parametrize("seed", [0, 7])
def test_an_estimate_samples_until_it_has_seen_a_rare_payoff(seed):
    observe = {"q": "max(u - 3, 0)"}
    result = spde.estimate(
        one_dof(), steps=4, observe=observe, quantity="q", tolerance=5e-5, seed=seed
    )
    assert result.converged and not result.warnings
    assert abs(result.value - (stats.norm.pdf(3) - 3 * stats.norm.sf(3))) < 4 * result.stderr


@pytest.mark.parametrize(
    ("problem", "q", "cause"),
    [(one_dof(), "u > 7", "rare_event"), (one_dof(), "exp(4*u - 8)", "heavy_tail")],
)
def test_an_estimate_does_not_vouch_for_what_it_cannot_sample(problem, q, cause):
    result = spde.estimate(problem, steps=1, observe={"q": q}, quantity="q", tolerance=1e3)
    assert not result.converged and result.summary()["stopped_by"] == cause
    assert "± ?" in result.table()


def test_a_map_is_no_quantity():
    observe = {"p": {"probability": "u", "above": 1}}
    with pytest.raises(spde.InputError, match="'p' is not a single number"):
        spde.estimate(one_dof(), steps=1, observe=observe, quantity="p", tolerance=0.1)
