import numpy as np
import pytest
from scipy import integrate, stats

import spdefenics as spde
from spdefenics.planning.plan import OutOfMemory
from spdefenics.planning.setup import Setup

ENERGY = {"observe": {"energy": "u^2"}, "quantity": "energy"}
EULER = ENERGY | {"scheme": "euler"}
SEALED = {"default": {"flux": 0}}


def continuum(exact_values, shape, r, t=0.1):
    (row,) = (
        row for row in exact_values["continuum"][shape]["values"] if (row["r"], row["t"]) == (r, t)
    )
    return row


def interval(r, **noise):
    return spde.Problem(spde.Domain.interval(4), T=0.1, noise=spde.SpectralNoise(r=r, **noise))


@pytest.mark.parametrize(
    ("r", "share", "seeds"),
    [
        (1.4905, 0.03, 24),
        pytest.param(1.4905, 0.01, 100, marks=pytest.mark.slow),
        pytest.param(0.5005, 0.02, 100, marks=pytest.mark.slow),
        pytest.param(0.0, 0.05, 100, marks=pytest.mark.slow),
    ],
)
def test_rms_error_over_seeds_is_within_the_tolerance(exact_values, r, share, seeds):
    exact, problem = continuum(exact_values, "interval", r)["J_inf"], interval(r)
    results = [
        spde.estimate(problem, steps=4, tolerance=share * exact, seed=seed, **ENERGY)
        for seed in range(seeds)
    ]
    rms = np.sqrt(np.mean([(each.value - exact) ** 2 for each in results])) / (share * exact)
    print(f"r = {r}: the RMS error is {rms:.2f} of the tolerance")
    assert all(each.converged for each in results)
    assert 0.4 < rms < 1  # far below would mean wasted samples


def test_the_disk_agrees_with_its_bessel_value(exact_values):
    # The coarsest polygon alone would be 7% off, so the levels must follow the true circle.
    exact = continuum(exact_values, "disk", 2.0)["J_inf"]
    problem = spde.Problem(spde.Domain.disk(0.5), T=0.1, noise=spde.SpectralNoise(r=2))
    result = spde.estimate(problem, steps=2, tolerance=0.01, relative=True, **EULER)
    assert result.converged and np.hypot(result.stderr, result.bias) <= 0.01 * result.value
    assert abs(result.value - exact) < 4 * result.stderr + 2 * result.bias
    data = result.data
    assert result.summary()["noise"]["eigenvalues"] is None  # the sparse noise took part
    assert np.all(data["level_consistency"] < 1)
    assert np.all(data["level_variance"][2:].values < data["level_variance"][1:-1].values / 6)
    assert result.summary()["saving"] > 20


def test_stated_modes_are_part_of_the_model(exact_values):
    row = continuum(exact_values, "interval", 0.0)
    result = spde.estimate(interval(0, modes=10), steps=16, tolerance=8e-4, **ENERGY)
    assert result.data["level_modes"].values.tolist()[:3] == [3, 7, 10]
    margin = 4 * result.stderr + 2 * result.bias
    assert abs(result.value - row["by_J"]["10"]) < margin < row["J_inf"] - row["by_J"]["10"]


def test_multiplicative_noise_agrees_with_a_fine_single_level():
    problem = spde.Problem(
        spde.Domain.interval(4),
        T=0.25,
        f="u/(1 + abs(u))",
        g="3*(1 - u^2)/(1 + u^2)",
        u0="sin(pi*x)",
        noise=spde.SpectralNoise(r=1),
    )
    observe = {"energy": "u^2", "centre": {"at": [0.5]}, "high": {"probability": "u", "above": 0.1}}
    result = spde.estimate(problem, steps=8, tolerance=8e-4, observe=observe, quantity="energy")
    fine = spde.simulate(
        problem,
        refine=len(result.data["level"]) - 1,
        steps=int(result.data["level_steps"][-1]),
        samples=6000,
        observe=observe,
    )
    for name in ("energy", "centre"):
        one, other = (each.summary()["observables"][name] for each in (result, fine))
        assert abs(one["mean"] - other["mean"]) < 4 * np.hypot(one["stderr"], other["stderr"])
    spread = np.hypot(result.mean_stderr().x.array, fine.mean_stderr().x.array)
    assert np.all(abs(result.mean().x.array - fine.mean().x.array) <= 4 * spread)
    spread = np.hypot(result.data["probability_stderr"][0], 0.5 / np.sqrt(6000))
    assert np.all(
        abs(result.probability("high").x.array - fine.probability("high").x.array) <= 4 * spread
    )


def test_matern_noise_gains_modes_with_the_levels():
    # In a sealed domain the mass has the kernel's double integral as its variance.
    noise = spde.MaternNoise(length=0.5, smoothness=0.5)
    problem = spde.Problem(
        spde.Domain.interval(4), noise=noise, boundary=SEALED, u0="xi", initial_noise=noise
    )
    observe = {"mass": "u"}
    result = spde.estimate(problem, steps=1, tolerance=0.01, observe=observe, quantity="mass")
    assert result.data["level_modes"].values.tolist() == [5, 9, 17]
    nodes, weights = np.linspace(0, 1, 5), np.array([1, 2, 2, 2, 1]) / 8
    exact = 2 * weights @ np.exp(-abs(nodes - nodes[:, None]) / 0.5) @ weights
    stderr = exact * np.sqrt(2 / float(result.data["level_samples"][0]))
    assert abs(result.data["level_fine_variance"][0] - exact) < 4 * stderr
    assert result.data["level_variance"][2] < 1e-3 * exact


def test_a_deterministic_problem_needs_one_sample_a_level():
    problem = spde.Problem(spde.Domain.interval(4), T=0.1, u0="sin(pi*x)")
    result = spde.estimate(problem, steps=4, tolerance=1e-4, **EULER)
    error = result.value - np.exp(-0.2 * np.pi**2) / 2
    assert result.stderr == 0 and np.all(result.data["level_samples"] == 1)
    assert abs(error) < 1e-4 and result.bias == pytest.approx(abs(error), rel=0.05)


@pytest.mark.parametrize("limit", ["max_levels", "max_seconds", "memory"])
def test_a_limit_is_reported_with_what_was_reached(monkeypatch, limit):
    plan = Setup.plan

    def small_machine(setup, needs, modes):
        if max(needs.refines) > 1:
            raise OutOfMemory
        return plan(setup, needs, modes)

    if limit == "memory":
        monkeypatch.setattr(Setup, "plan", small_machine)
    options = {"max_levels": {"max_levels": 2}, "max_seconds": {"max_seconds": 1e-6}}.get(limit, {})
    with pytest.warns(spde.StudyWarning, match=f"not met within {limit}"):
        result = spde.estimate(interval(1.4905), steps=4, tolerance=1e-6, **EULER, **options)
    assert not result.converged and result.summary()["stopped_by"] == limit
    assert 0.0008 < result.value < 0.0018 and result.stderr > 0
    assert "NOT met" in result.table()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"quantity": "enrgy"}, r"estimate\.quantity.*'energy'"),
        ({"tolerance": 0}, r"estimate\.tolerance"),
        ({"max_levels": 0}, r"estimate\.max_levels"),
        ({"memory_gb": 0.01}, r"would need about 0\.\d+ GB"),
    ],
)
def test_bad_requests_are_refused(change, message):
    with pytest.raises(spde.InputError, match=message):
        spde.estimate(interval(1), **{"steps": 4, "tolerance": 1e-3, **ENERGY} | change)


def test_noise_without_a_limit_has_no_estimate():
    problem = spde.Problem(spde.Domain.square(4), noise=spde.SpectralNoise(r=0))
    with pytest.warns(spde.StudyWarning, match="it is infinite"):
        result = spde.estimate(problem, tolerance=1e-3, **ENERGY)
    assert not result.converged and result.summary()["stopped_by"] == "infinite"
    with pytest.raises(spde.InputError, match=r"noise\.r: in 2D .* limit"):
        spde.estimate(problem, tolerance=1e-3, observe={"q": "u > 1"}, quantity="q")


@pytest.mark.parametrize(
    ("equation", "observe", "steps", "exact", "tolerance"),
    [
        # An Ornstein-Uhlenbeck process, and the reflection principle.
        ({"c": 1}, {"q": "u > 1.5"}, 4, stats.norm.sf(1.5 / np.sqrt(-np.expm1(-2) / 2)), 1e-3),
        (
            {},
            {"w": {"at": [0.5]}, "q": {"first_passage": "w", "above": 1}},
            8,
            integrate.quad(lambda t: 1 - 2 * stats.norm.sf(t**-0.5), 0, 1)[0],
            2e-2,
        ),
    ],
)
@pytest.mark.parametrize("seeds", [12, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:A few samples dominate")
def test_events_are_estimated_within_the_tolerance(
    equation, observe, steps, exact, tolerance, seeds
):
    """Their levels' differences are mostly tiny and seldom large, so few samples show none."""
    problem = spde.Problem(
        spde.Domain.interval(1), noise=spde.ScalarNoise(), boundary=SEALED, **equation
    )
    run = {"steps": steps, "observe": observe, "quantity": "q", "tolerance": tolerance}
    errors = np.array([spde.estimate(problem, seed=s, **run).value - exact for s in range(seeds)])
    print(f"RMS error over the tolerance: {np.sqrt(np.mean(errors**2)) / tolerance:.2f}")
    # If the true RMS error is within the tolerance, the sum of squares is at most χ².
    assert np.sum((errors / tolerance) ** 2) < stats.chi2.isf(1e-3, len(errors))


def test_differences_that_grow_are_not_taken_for_a_small_bias():
    """The levels see the pulse for 0, 0 and 1/64, and then for ever better shares of 1/50."""
    drifts = {"u": "where(0.51 < clock < 0.53, 1, 0)", "clock": 1}  # a pulse in t would be found
    problem = spde.Problem(
        spde.Domain.interval(1), unknowns=list(drifts), f=drifts, boundary=SEALED
    )
    run = {"steps": 4, "observe": {"mass": "u"}, "quantity": "mass", "tolerance": 0.05}
    with pytest.warns(spde.StudyWarning) as caught:
        assert not spde.estimate(problem, max_levels=3, **run).converged
    assert any("do not shrink" in str(each.message) for each in caught)
    result = spde.estimate(problem, **run)
    assert result.converged and result.data.sizes["level"] > 3


def test_no_level_is_set_up_after_max_seconds():
    problem = spde.Problem(spde.Domain.interval(4), noise=spde.SpectralNoise(r=1))
    run = {"steps": 4, "observe": {"e": "u^2"}, "quantity": "e", "tolerance": 1}
    with pytest.warns(spde.StudyWarning, match="max_seconds"):
        result = spde.estimate(problem, max_seconds=1e-9, **run)
    assert not result.converged and result.summary()["samples_requested"] == 256
