"""Equations as text in every study, under every scheme, on several ranks, resumed and replayed."""

import numpy as np
import pytest

import spdefenics as spde

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::spdefenics.StudyWarning")]

# A coupled line without dt, a free constant, an integral, and shared noise under a divergence.
STATED = {
    "pde": [
        "du = laplace(mu)*dt + 0.1*div(dW)",
        "mu = u^3 - 0.1*laplace(u) + psi",
        "-laplace(psi) = u - integral(u)",
        "dv = (u - v)*dt + 0.1*dW + 0.2*v*dB",
    ],
    "noise": {
        "W": {"kind": "kernel", "kernel": "4*sin(pi*x1)*sin(pi*x2)"},
        "B": {"kind": "scalar"},
    },
    "boundary": {"default": {"flux": 0}},
    "u0": {"u": "0.5 + cos(pi*x)", "v": 1},
    "T": 0.02,
}
OBSERVE = {"square": "u^2", "mass": "u", "level": "psi", "gap": "mu - u^3 - psi", "v": "v"}
RUN = {"steps": 16, "samples": 64, "observe": OBSERVE}


@pytest.fixture(scope="module")
def problem():
    return spde.Problem(spde.Domain.interval(16), **STATED)


@pytest.fixture(scope="module")
def result(problem):
    return spde.simulate(problem, **RUN)


def assert_lines_hold(result):
    np.testing.assert_allclose(result.samples("mass"), 0.5, atol=1e-12)
    np.testing.assert_allclose(result.samples("level"), 0, atol=1e-12)
    np.testing.assert_allclose(result.samples("gap"), 0, atol=1e-4)  # by another quadrature rule


def test_lines_without_dt_hold(result):
    assert_lines_hold(result)
    assert result.samples("square").std() > 1e-3


def test_a_run_is_resumed_replayed_and_stepped_by_hand(problem, result, tmp_path):
    spde.simulate(problem, **RUN | {"samples": 40}, out=tmp_path, block_width=8)
    spde.simulate(problem, **RUN, out=tmp_path)
    loaded = spde.load(tmp_path)
    np.testing.assert_array_equal(loaded.samples("square"), result.samples("square"))
    ensemble = spde.Ensemble(problem, steps=16, samples=64)
    ensemble.advance(16)
    np.testing.assert_array_equal(loaded.path(37).sel(unknown="mu")[-1], ensemble["mu"][37])
    assert ensemble.increment("B").shape == ensemble["u"].shape
    ensemble["u"] = np.full_like(ensemble["u"], 2)
    np.testing.assert_allclose(ensemble["mu"], 8, rtol=1e-12)


@pytest.mark.parametrize(
    "run",
    [
        *({"scheme": s} for s in ("imex-euler", "crank-nicolson", "midpoint", "exponential")),
        {"degree": 2},
        {"lumped": True},
        {"petsc_options": {"ksp_type": "preonly", "pc_type": "lu"}},
        {"petsc_options": {"ksp_type": "gmres"}},
    ],
    ids=str,
)
def test_every_method_solves_the_same_problem(problem, result, run):
    other = spde.simulate(problem, **RUN, **run)
    assert_lines_hold(other)
    found, expected = other.samples("square"), result.samples("square")
    if "degree" in run:  # the noise's modes may have other signs
        assert abs(found.mean() - expected.mean()) < 4 * expected.std() * np.sqrt(2 / 64)
    else:
        np.testing.assert_allclose(found, expected, rtol=0.03)


def test_converge_finds_the_rates(problem):
    levels = {"refine": [0, 1, 2], "steps": [16, 32, 64]}
    found = spde.converge(problem, levels=levels, refine=4, steps=1024, samples=32).summary()
    assert found["space"]["error"]["rate"] == pytest.approx(2, abs=0.15)
    assert found["time"]["error"]["rate"] == pytest.approx(
        1, abs=0.15
    )  # the noise of u is additive


def test_estimate_finds_cooks_variance():
    cook = spde.Problem(
        spde.Domain.interval(4),
        pde=["du = laplace(mu)*dt + sqrt(0.1)*div(dW)", "mu = -u - 0.05*laplace(u)"],
        noise={"r": 0},
        boundary={"default": {"flux": 0}},
        T=0.1,
    )
    # The sum over j of 0.05 (1 - exp(-2 λ m T)) / m, with λ = j²π² and m = 0.05 λ - 1.
    lam = (np.pi * np.arange(1, 10**6)) ** 2
    m = 0.05 * lam - 1
    exact = np.sum(-0.05 * np.expm1(-0.2 * lam * m) / m)
    found = spde.estimate(cook, steps=8, observe={"q": "u^2"}, quantity="q", tolerance=0.01)
    assert found.converged
    assert found.value == pytest.approx(exact, abs=0.03)


def test_two_ranks_give_the_same_samples(result, mpirun):
    script = f"""
import spdefenics as spde
from mpi4py import MPI
problem = spde.Problem(spde.Domain.interval(16), **{STATED!r})
samples = spde.simulate(problem, **{RUN!r}).samples("square")
if MPI.COMM_WORLD.rank == 0:
    print(*samples)
"""
    run = mpirun(2, "-c", script)
    assert run.returncode == 0, run.stderr
    np.testing.assert_array_equal(np.array(run.stdout.split(), float), result.samples("square"))
