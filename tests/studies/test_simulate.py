"""Sampled answers against closed forms. Each must lie within four of its standard errors."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

import spdefenics as spde

SEALED = {"default": {"flux": 0}}


def assert_near(result, name, exact, *, bias=0.0, sharper_than=0.05):
    found = result.summary()["observables"][name]
    assert abs(found["mean"] - exact) <= 4 * found["stderr"] + bias
    assert found["stderr"] < sharper_than * (abs(exact) or 1)


def brownian(**equation):
    return spde.Problem(
        spde.Domain.interval(2), noise=spde.ScalarNoise(), boundary=SEALED, **equation
    )


@pytest.mark.parametrize(  # the quick ones still have each r, g and u0
    "case", [0, 2, 4, 6, *(pytest.param(each, marks=pytest.mark.slow) for each in (1, 3, 5))]
)
def test_exact_discrete_moments(exact_values, case):
    row = exact_values["discrete_1d"][case]
    problem = spde.Problem(
        spde.Domain.interval(row["Nx"]),
        T=row["T"],
        b=row.get("b", 0),
        c=row.get("c", 0),
        g={"additive": 1, "linear": "u"}[row["g"]],
        u0={"zero": 0, "sine": "sin(pi*x)", "step": "where(x < 0.5, 1, 0)"}[row["u0"]],
        noise=spde.SpectralNoise(r=row["r"], modes="all"),
    )
    observe = {"energy": "u^2", "half": {"at": [0.5]}}
    result = spde.simulate(
        problem, steps=row["Nt"], samples=100_000, scheme="imex-euler", observe=observe
    )
    assert_near(result, "energy", row["second_moment"], sharper_than=0.005)
    assert_near(result, "half", row["mean_at_half"])


@pytest.mark.parametrize(
    ("shape", "size", "r", "modes", "degree"),
    [("square", 12, 0.5, 10, 2), ("disk", 0.08, 1.0, 10, 1), ("ball", 0.25, 1.5, 10, 2)],
)
@pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")
def test_second_moments_in_2d_and_3d(exact_values, shape, size, r, modes, degree):
    noise, steps, T = spde.SpectralNoise(r=r, modes=modes), 10, 0.1
    problem = spde.Problem(getattr(spde.Domain, shape)(size), T=T, noise=noise)
    result = spde.simulate(
        problem, steps=steps, samples=2000, degree=degree, observe={"energy": "u^2"}
    )

    def energy(lam):
        return np.sum(lam**-r * -np.expm1(-2 * T * lam) / (2 * lam))

    lam = np.array(result.summary()["noise"]["eigenvalues"])
    assert_near(result, "energy", energy(lam))
    (row,) = (
        row for row in exact_values["continuum"][shape]["values"] if (row["r"], row["t"]) == (r, T)
    )
    # A polygon is a little smaller than its circle, and eigenvalues scale with the volume.
    volume, dim = {"square": 1, "disk": np.pi, "ball": 4 * np.pi / 3}[shape], problem.domain.dim
    lam *= (problem.domain.volume / volume) ** (2 / dim)
    assert energy(lam) == pytest.approx(row["by_J"][str(modes)], rel=0.02)


def test_untruncated_white_noise_on_a_fine_mesh():
    n, k, steps = 1500, 0.01, 5
    problem = spde.Problem(spde.Domain.interval(n), T=k * steps, noise=spde.SpectralNoise(r=0))
    run = {"steps": steps, "samples": 4000, "scheme": "euler"}
    result = spde.simulate(problem, observe={"energy": "u^2"}, **run)
    noise = result.summary()["noise"]
    assert (noise["modes"], noise["eigenvalues"]) == (n - 1, None)
    angles = np.pi * np.arange(1, n) / n
    lam = 6 * n**2 * (1 - np.cos(angles)) / (2 + np.cos(angles))
    assert_near(
        result, "energy", np.sum((1 - (1 + k * lam) ** (-2 * steps)) / (lam * (2 + k * lam)))
    )


@pytest.mark.parametrize("scheme", ["euler", "imex-euler"])
@pytest.mark.parametrize(("calculus", "correction"), [("ito", 0), ("stratonovich", 0.32)])
def test_geometric_brownian_motion(calculus, correction, scheme):
    steps, observe = 1000, {"u": "u", "log": "log(u)"}
    run = {"steps": steps, "samples": 8_000, "scheme": scheme}
    result = spde.simulate(
        brownian(c=0.3, g="0.8*u", u0=1, calculus=calculus), observe=observe, **run
    )
    assert_near(result, "u", np.exp(correction - 0.3), bias=1 / steps)
    W = spde.simulate(brownian(), observe={"u": "u"}, **run).samples("u")
    # Euler's strong error is σ² √(kT/2) in the logarithm.
    gap = result.samples("log") - (correction - 0.3 - 0.32 + 0.8 * W)
    assert abs(np.mean(gap**2) - 0.64**2 * 0.5 / steps) < 4 * stats.sem(gap**2)


def test_stratonovich_adds_the_noises_own_variance():
    # The first mode of two P1 cells is √3 times the hat function, with λ = 12.
    noise, hat = spde.SpectralNoise(r=1, modes=1), "(1 - abs(2*x - 1))"
    common = {"g": "3*sin(u)", "u0": 1, "T": 0.1, "noise": noise}
    problems = (
        spde.Problem(spde.Domain.interval(2), calculus="stratonovich", **common),
        spde.Problem(spde.Domain.interval(2), f=f"4.5*sin(u)*cos(u)*3*{hat}^2/12", **common),
    )
    paths = [spde.simulate(each, steps=10, samples=8).data["path"] for each in problems]
    np.testing.assert_allclose(*paths, rtol=1e-12)


def test_stratonovich_without_a_basis_has_the_same_mean(monkeypatch):
    noise = spde.SpectralNoise(r=1, modes="all")
    problem = spde.Problem(
        spde.Domain.interval(12), g="4*u", u0=1, T=0.05, noise=noise, calculus="stratonovich"
    )
    run = {"steps": 20, "samples": 20_000, "observe": {"mass": "u"}}
    drift = spde.Problem(
        spde.Domain.interval(12), f="8*u*x*(1 - x)", u0=1, T=0.05
    )  # Σ qⱼeⱼ² = x(1 − x)
    expected = spde.simulate(drift, **run).summary()["observables"]["mass"]["mean"]
    monkeypatch.setattr("spdefenics.noise.untruncated.MOST_DENSE", 0)
    # The P1 variance is below x(1 − x) by h/6 on average, which slows the growth by 8 h/6.
    assert_near(
        spde.simulate(problem, **run), "mass", expected * np.exp(-0.05 * 8 / 72), sharper_than=0.005
    )


def test_stratonovich_needs_trace_class_noise():
    problem = spde.Problem(
        spde.Domain.interval(8), g="u", noise=spde.SpectralNoise(r=0), calculus="stratonovich"
    )
    with pytest.raises(spde.InputError, match="stratonovich needs trace-class"):
        spde.simulate(problem, steps=1)


def test_exit_times_extrema_and_exceedance_of_brownian_motion():
    steps = 1500
    observe = {
        "w": {"at": [0.5]},
        "size": {"max": "abs(u)"},
        "peak": {"max": "u", "running": True},
        "hit": {"first_passage": "w", "below": -1},
        "exit": {"first_passage": "size", "above": 0.3},
        "high": {"probability": "u", "above": 0.5},
    }
    result = spde.simulate(brownian(), steps=steps, samples=8000, observe=observe)
    assert_near(result, "exit", 0.3**2)
    assert_near(result, "peak", np.sqrt(2 / np.pi))
    censored, reached = np.isinf(result.samples("hit")), 2 * stats.norm.sf(1)
    assert stats.binomtest(int((~censored).sum()), 8000, reached).pvalue > 1e-4
    assert result.summary()["observables"]["hit"]["censored"] == censored.sum()
    np.testing.assert_allclose(
        result.probability("high").x.array, np.mean(result.samples("w") > 0.5)
    )
    assert stats.kstest(result.samples("w"), "norm").pvalue > 1e-4
    assert result.data.sizes["time"] <= 1025


def test_sampled_covariance_is_the_kernel():
    noise = spde.MaternNoise(length=0.4, smoothness=0.5, variance=2, modes="all")
    problem = spde.Problem(spde.Domain.square(4), a=1e-12, T=1, noise=noise, boundary=SEALED)
    points = np.array([[0, 0], [0.25, 0], [0.5, 0.5], [1, 0.5]])
    observe = {str(i): {"at": point} for i, point in enumerate(points)}
    result = spde.simulate(problem, steps=2, samples=40_000, observe=observe)
    kernel = 2 * np.exp(-np.linalg.norm(points[:, None] - points, axis=2) / 0.4)
    error = 4 * 2 * np.sqrt(2 / 40_000)
    np.testing.assert_allclose(np.cov(result.data["observable_samples"]), kernel, atol=error)
    np.testing.assert_allclose(result.variance().x.array, 2, atol=error)


def test_supg_tests_the_noise_like_the_rest():
    # Convection does not move a constant, so the path is the Brownian motion itself.
    run = {"steps": 5, "samples": 8}
    carried = spde.simulate(brownian(a=1e-3, b=5), supg=True, **run).data["path"]
    np.testing.assert_allclose(carried, spde.simulate(brownian(), **run).data["path"], rtol=1e-10)


def test_a_random_u0_is_projected_and_independent_of_the_noise():
    problem = brownian(u0="exp(xi/2)", initial_noise=spde.ScalarNoise())
    result = spde.simulate(
        problem, steps=2, samples=40_000, times=[0], observe={"u": "u", "square": "u^2"}
    )
    assert_near(result, "u", np.exp(1 / 8))
    assert_near(result, "square", np.exp(1 / 2) + 1)
    variance, excess = stats.lognorm(1 / 2).stats("vk")
    stderr = variance * np.sqrt((excess + 2) / 40_000)
    np.testing.assert_allclose(result.variance(time=0).x.array, variance, atol=4 * stderr)


def test_each_unknown_has_its_own_noise():
    problem = brownian(unknowns=["u", "v", "w"], g={"u": 1, "v": 2}, a={"w": 0}, u0={"w": 3})
    result = spde.simulate(
        problem, steps=3, samples=20_000, observe={"uu": "u^2", "vv": "v^2", "uv": "u*v"}
    )
    for name, exact in (("uu", 1), ("vv", 4), ("uv", 0)):
        assert_near(result, name, exact)
    assert result.variance("w").x.array.max() < 1e-25


def test_statistics_are_those_of_the_replayed_paths():
    problem = spde.Problem(
        spde.Domain.square(5), g="cos(u)", T=0.1, noise=spde.SpectralNoise(r=1.5)
    )
    observe = {"top": {"max": "u"}}
    result = spde.simulate(
        problem, steps=10, samples=19, times=[0.03], observe=observe, block_width=8
    )
    paths = np.array([result.path(i) for i in range(19)])
    np.testing.assert_allclose(result.data["mean"], paths.mean(axis=0), atol=1e-15)
    np.testing.assert_allclose(result.data["variance"], paths.var(axis=0, ddof=1), atol=1e-15)
    assert np.array_equal(result.data["path"], paths[0])
    assert np.array_equal(result.samples("top"), paths[:, 0, -1].max(axis=1))
    stderr = result.data["observable_stderr"].sel(time=0.03, method="nearest")
    np.testing.assert_allclose(stderr, stats.sem(paths[:, 0, 0].max(axis=1)))


def test_the_first_sample_to_fail_is_named_with_its_time():
    problem = brownian(f="1e-300*sqrt(1.5 - u)")
    observe = {"w": "u", "hit": {"first_passage": "w", "above": 1.5}}
    hit = spde.simulate(brownian(), steps=20, samples=64, plain=True, observe=observe).samples(
        "hit"
    )
    hit = np.ceil(20 * hit) / 20  # the end of the step in which it happens
    message = rf"Sample {hit.argmin()} is not finite at t = {hit.min() + 0.05:.6g} "
    with pytest.raises(spde.ComputationError, match=message):
        spde.simulate(problem, steps=20, samples=64, scheme="euler")
    with pytest.raises(
        spde.ComputationError, match=f"'root' is not finite for sample {hit.argmin()} "
    ):
        spde.simulate(brownian(), steps=20, samples=64, observe={"root": "sqrt(1.5 - u)"})


def test_memory_does_not_grow_with_steps_or_samples():
    problem = spde.Problem(spde.Domain.interval(200), noise=spde.SpectralNoise(r=1, modes=4))

    def peak(steps, samples):
        tracemalloc.start()
        spde.simulate(problem, steps=steps, samples=samples, observe={"energy": "u^2"})
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(1, 64)
    base = peak(1024, 128)
    assert max(peak(10_240, 128), peak(1024, 1280)) < 1.1 * base


def test_rough_or_truncated_noise_is_reported():
    square = spde.Domain.square(8)
    result = spde.simulate(spde.Problem(square, noise=spde.SpectralNoise(r=0)), steps=16)
    noise = result.summary()["noise"]
    assert (noise["regularity"], noise["space_rate"]) == (0, None)
    assert "part of the model" in result.table() and not result.warnings
    problem = spde.Problem(square, noise=spde.SpectralNoise(r=0.5, modes=1))
    noise = spde.simulate(problem, steps=16).summary()["noise"]
    assert (noise["space_rate"], noise["time_rate"]) == (0.5, 0.25)
    assert noise["truncated_variance"] == pytest.approx(1 - 0.005701 / 0.017034, rel=0.15)


def test_a_target_standard_error_is_met_without_much_to_spare():
    result = spde.simulate(
        brownian(), steps=1, samples=32, observe={"w": "u"}, target_stderr={"w": 0.01}
    )
    assert result.summary()["observables"]["w"]["stderr"] <= 0.01
    assert 9_000 < result.summary()["samples"] < 13_000
    with pytest.raises(spde.InputError, match=r"run\.target_stderr\.ww.*'w'"):
        spde.simulate(brownian(), steps=1, observe={"w": "u"}, target_stderr={"ww": 0.01})


@pytest.mark.parametrize(
    ("source", "cells", "steps", "modes"),
    [("steps", 64, 16, 40), ("mesh", 4, 2048, 3), ("modes", 64, 1024, 1)],
)
@pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")
def test_the_error_budget_matches_the_exact_errors(source, cells, steps, modes):
    T, r = 0.1, 0.75

    def energy(cells=cells, steps=steps, modes=modes):
        angles, k = np.pi * np.arange(1, modes + 1) / cells, T / steps
        lam = 12 * cells**2 * np.sin(angles / 2) ** 2 / (2 + np.cos(angles))
        return np.sum(lam**-r * (1 - (1 + k * lam) ** (-2 * steps)) / (lam * (2 + k * lam)))

    limits = {"steps": {"steps": 10**8}, "mesh": {"cells": 10**5}, "modes": {"modes": cells - 1}}
    exact = energy() - energy(**limits[source])
    problem = spde.Problem(
        spde.Domain.interval(cells), T=T, noise=spde.SpectralNoise(r=r, modes=modes)
    )
    result = spde.simulate(
        problem, steps=steps, samples=8000, scheme="euler", observe={"energy": "u^2"}, budget=True
    )
    found = result.summary()["observables"]["energy"]
    own = found["budget"][source]
    # Richardson's rule is itself good to the next order only.
    assert abs(own["error"] - exact) < 4 * own["stderr"] + 0.1 * abs(exact)
    assert own["stderr"] < 0.2 * abs(exact) and found["refine_first"] == source


@pytest.mark.parametrize("watched", [{"at": [0.5]}, {"max": "u", "running": True}])
def test_a_passage_is_placed_between_the_steps(watched):
    problem = spde.Problem(spde.Domain.interval(2), f=1, boundary=SEALED)  # u = t
    passages = {level: {"first_passage": "w", "above": float(level)} for level in ("-1", "0.487")}
    result = spde.simulate(problem, steps=4, observe={"w": watched, **passages})
    assert [result.samples(name)[0] for name in passages] == pytest.approx([0, 0.487])


@pytest.mark.parametrize("noise", [{"r": 0}, {"spectrum": "1"}])
def test_the_budget_counts_the_modes_that_the_mesh_leaves_out(noise):
    lam = (np.pi * np.arange(1, 10**6)) ** 2
    exact = np.sum(-np.expm1(-0.02 * lam) / (2 * lam))
    problem = spde.Problem(spde.Domain.interval(16), T=0.01, noise=noise)
    run = {"steps": 400, "samples": 8000, "scheme": "euler"}
    result = spde.simulate(problem, observe={"e": "u^2"}, budget=True, **run)
    found = result.summary()["observables"]["e"]
    spread = np.hypot(found["stderr"], np.linalg.norm(result.data["budget_stderr"]))
    error = found["mean"] - exact
    assert abs(result.data["budget_error"].sum() - error) < 4 * spread + 0.1 * abs(error)
    assert 4 * spread < 0.5 * abs(error)


@pytest.mark.parametrize("degree", [1, 2])
def test_the_budget_of_a_gradient_at_a_wall(degree):
    problem = spde.Problem(spde.Domain.interval(16), f="6*x", T=1e3)  # u = x − x³
    observe = {"slope": {"integral": "grad(u)[0]", "boundary": "right"}}
    result = spde.simulate(problem, steps=20, degree=degree, observe=observe, budget=True)
    error = result.samples("slope")[0] + 2
    assert float(result.data["budget_error"].sum()) == pytest.approx(error, rel=0.1)
