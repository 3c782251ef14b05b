"""Stiff and saturating reactions under the default step, against ODE solvers and closed forms."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import spdefenics as spde
from spdefenics.stepping.robust import RobustStep

INTERVAL, SEALED, WHITE = spde.Domain.interval, {"default": {"flux": 0}}, {"r": 0}
FED = {"left": {"dirichlet": 1}, "right": {"flux": 0}}


def values(problem, steps, observe="u", **run):
    result = spde.simulate(problem, steps=steps, observe={"it": observe}, progress=False, **run)
    return result.samples("it")


def cubic(domain=None, *, rate, u0, shift=0, unit=1, noise=0, **stated):
    """Allen–Cahn's equation for (u − shift)/unit."""
    parameters = {"r": rate, "s": shift, "q": unit, "sigma": noise}
    stated |= {"g": "sigma", "noise": WHITE} if noise else {}
    f = "r*((u - s) - (u - s)^3/q^2)"
    return spde.Problem(
        domain or INTERVAL(4), f=f, u0=u0, parameters=parameters, **{"boundary": SEALED} | stated
    )


@pytest.fixture
def retaken(monkeypatch):
    """The number of samples in each robust step."""
    counts, step = [], RobustStep.__call__

    def counted(self, wide, old, flagged, *others):
        counts.append(flagged.sum())
        step(self, wide, old, flagged, *others)

    monkeypatch.setattr(RobustStep, "__call__", counted)
    return counts


@pytest.mark.parametrize("T", [40, 4e5])
def test_robertsons_kinetics_take_twenty_steps(T):
    def rates(t, y):
        lost, made = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return -lost, lost - made, made

    pde = ["dA = (1e4*B*C - 0.04*A)*dt", "dB = (0.04*A - 1e4*B*C - 3e7*B^2)*dt", "dC = 3e7*B^2*dt"]
    problem = spde.Problem(INTERVAL(2), pde=pde, u0={"A": 1}, boundary=SEALED, T=T)
    result = spde.simulate(problem, steps=20, observe={name: name for name in "ABC"})
    found = [result.samples(name)[0] for name in "ABC"]
    exact = solve_ivp(rates, (0, T), [1, 0, 0], "LSODA", rtol=1e-8, atol=1e-16).y[:, -1]
    np.testing.assert_allclose(found, exact, rtol=2e-3)
    assert sum(found) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(("shift", "unit"), [(0, 1), (300, 1), (0, 1e-9), (0, 1e9)])
@pytest.mark.parametrize(("start", "rate"), [(12, 1), (0.01, 5), (0.01, 3000)])
def test_a_cubic_is_followed_in_any_units(start, rate, shift, unit):
    problem = cubic(rate=rate, u0=f"s + {start}*q", shift=shift, unit=unit)
    exact = (1 + (start**-2 - 1) * np.exp(-2 * rate)) ** -0.5
    assert (values(problem, 2)[0] - shift) / unit == pytest.approx(exact, rel=0.01)


def test_a_resolved_problem_keeps_the_fast_step(retaken):
    problem = cubic(INTERVAL(16), rate=1, u0="sin(pi*x)", noise=0.3)
    ensemble = spde.Ensemble(problem, steps=64, samples=16)
    ensemble.advance(64)
    assert np.isfinite(ensemble["u"]).all()
    assert not retaken


def test_a_mild_stiffness_on_a_large_mesh_keeps_the_shared_factor(retaken):
    problem = cubic(spde.Domain.square(32), rate=4, u0="s + 0.3*q")
    assert values(problem, 4)[0] == pytest.approx((1 + (1 / 0.09 - 1) * np.exp(-8)) ** -0.5, 1e-3)
    assert not retaken


@pytest.mark.parametrize(("K", "degree", "steps"), [(1e-6, 1, 5), (1e-6, 1, 100), (1e-5, 2, 10)])
def test_a_saturating_uptake_leaves_a_dead_zone(K, degree, steps):
    stated = {"parameters": {"K": K}, "u0": 1, "T": 2, "boundary": FED}
    problem = spde.Problem(INTERVAL(40), f="-10*u/(u + K)", **stated)
    u = spde.simulate(problem, steps=steps, degree=degree).mean()
    x = u.function_space.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(u.x.array, np.maximum(1 - 5**0.5 * x, 0) ** 2, atol=1e-3)
    assert u.x.array.min() > -K


@pytest.mark.parametrize(
    ("f", "exact", "tolerance"),
    [
        ("-10*u^2/(u^2 + 1e-6)", 1e-6 / 29, 1e-9),  # level on both sides of 0
        ("-sqrt(u)", 0, 1e-12),  # dies out at t = 2
        ("-sign(u)", 0, 0.01),  # slides along the jump
        ("1e5*(1 - (2 + sin(t))*u^2)", (2 + np.sin(3)) ** -0.5, 1e-3),  # in balance at the end
    ],
)
def test_drifts_that_a_step_could_misjudge(f, exact, tolerance):
    problem = spde.Problem(INTERVAL(2), f=f, u0=1, T=3, boundary=SEALED)
    assert values(problem, 13)[0] == pytest.approx(exact, abs=tolerance)


def test_a_fast_reaction_leaves_what_diffusion_allows():
    pde = ["dA = (laplace(A) - 1e5*A*B)*dt", "dB = (laplace(B) - 1e5*A*B)*dt"]
    u0 = {"A": "where(x < 0.5, 1, 0)", "B": "where(x < 0.5, 0, 1)"}
    problem = spde.Problem(INTERVAL(100), pde=pde, u0=u0, boundary=SEALED, T=0.05)
    odd = np.pi * np.arange(1, 20, 2)  # A − B only diffuses
    exact = (4 / odd**2 * np.exp(-0.05 * odd**2)).sum()
    assert values(problem, 10, "A")[0] == pytest.approx(exact, abs=1.5e-3)


def test_outflow_closes_under_radiation_and_a_moving_wall(retaken):
    walls = {"left": {"flux": "-u^4 + sin(9*t)"}, "right": {"dirichlet": "10 - 5*t"}}
    problem = spde.Problem(INTERVAL(8), u0=10, boundary=walls)
    observe = {"u": "u", "out": {"outflow": "all", "cumulative": True}}
    result = spde.simulate(problem, steps=5, observe=observe)
    assert (result.samples("u") + result.samples("out"))[0] == pytest.approx(10, abs=1e-9)
    assert retaken


@pytest.mark.parametrize("stiffness", [3, 300])
def test_a_stiff_well_keeps_its_variance(stiffness):
    """Without diffusion each node is a small oscillation in a well of curvature 2r."""
    rate, cells = 2 * stiffness, 32
    problem = cubic(INTERVAL(cells), rate=rate, u0="s + q", noise=0.01, a=1e-9)
    exact = 0.01**2 * (cells + 1) / (4 * rate)
    found = values(problem, 4, "(u - 1)^2", samples=256)
    assert found.mean() == pytest.approx(exact, rel=0.08)


@pytest.mark.parametrize("f", ["-1000*sin(u - 1)", "500*(u - u^3)"])
def test_no_step_leaps_the_walls_of_a_stiff_well(f):
    problem = spde.Problem(INTERVAL(1), f=f, u0=1, noise=spde.ScalarNoise(), boundary=SEALED)
    variance = np.mean(values(problem, 10, "(u - 1)^2", samples=2048))
    assert variance == pytest.approx(1 / 2000, rel=0.08 + 4 * (2 / 2048) ** 0.5)


def test_van_der_pol_s_first_step_has_a_false_midpoint():
    """From u = 2, a step of 2 without the damping passes through u = 1, where that vanishes."""
    pde = ["du = v*dt", "dv = (100*(1 - u^2)*v - u)*dt"]
    problem = spde.Problem(INTERVAL(1), pde=pde, u0={"u": 2}, T=100)
    assert values(problem, 50)[0] == pytest.approx(-1.8689, rel=2e-3)  # by Radau's method


def test_a_sample_does_not_depend_on_those_beside_it(retaken):
    random = {"q": {"kind": "uniform", "low": 0, "high": 1}}
    problem = spde.Problem(
        INTERVAL(8), f="-1e3*q^6*u^3", g=0.3, noise=WHITE, u0=2, random=random, boundary=SEALED
    )
    narrow, wide = (values(problem, 4, samples=24, block_width=width) for width in (8, 32))
    np.testing.assert_array_equal(narrow, wide)
    assert 0 < min(retaken) < 8


@pytest.mark.slow
def test_a_rate_with_a_line_of_its_own_is_guarded():
    def run(u0):
        pde = ["du = explicit(w)*dt", "w = u^2"]
        return values(spde.Problem(INTERVAL(2), pde=pde, u0={"u": u0}), 20)[0]

    assert run(0.5) == pytest.approx(1, rel=0.02)
    with pytest.raises(spde.ComputationError, match=r"t = 0\.5 "):
        run(2)


def test_a_true_blow_up_stops_or_is_censored():
    random = {"q": {"kind": "uniform", "low": 0, "high": 2}}
    problem = spde.Problem(INTERVAL(2), f="u^2", u0="q", random=random, boundary=SEALED)
    with pytest.raises(spde.ComputationError, match=r"not finite.*blow up"):
        values(problem, 4, samples=16)
    with pytest.warns(spde.StudyWarning):
        result = spde.simulate(problem, steps=4, samples=16, failures="censor", observe={"u": "u"})
    starts = spde.Ensemble(problem, steps=4, samples=16)["u"][:, 0]
    u = result.samples("u")
    np.testing.assert_allclose(1 / u[starts < 0.95], 1 / starts[starts < 0.95] - 1, atol=0.01)
    assert np.isnan(u[starts > 1.02]).all()
