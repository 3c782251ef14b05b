"""Newton's method on hard problems with known answers."""

import numpy as np
import pytest
from scipy.optimize import brentq

import spdefenics as spde
from spdefenics.stepping.jacobian import Jacobian
from tests.stepping.hard_steady_problems import (
    BRATU,
    CASES,
    MONOD,
    SEALED,
    Case,
    bratu,
    given,
    held,
    solved,
)
from tests.stepping.test_invariance import in_units

LINE = spde.Domain.interval(32)
QUICK = "monod", "bratu", "boltzmann, coarse", "dead core, no guess", "ignition", "nested"


def names(chosen=CASES):
    return [n if n.startswith(QUICK) else pytest.param(n, marks=pytest.mark.slow) for n in chosen]


@pytest.fixture
def jacobians(monkeypatch):
    """A list that grows with each Jacobian that is taken."""
    taken, renew = [], Jacobian.renew
    monkeypatch.setattr(Jacobian, "renew", lambda *a, **k: (taken.append(1), renew(*a, **k)))
    return taken


@pytest.mark.filterwarnings("error::spdefenics.StudyWarning")
@pytest.mark.parametrize("name", names())
def test_hard_problems_have_their_answers(name):
    case = CASES[name]
    assert solved(case)[0] == pytest.approx(case.right, rel=case.error)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "name",
    [
        *("monod, steep", "monod, bounded", "dead core, no guess", "dead core, from its edge"),
        *("bratu, near the fold", "boltzmann, coarse", "p = 8", "porous", "allen-cahn", "diode"),
        *("burgers", "ignition", "to zero"),
        pytest.param(
            "steep line",
            marks=pytest.mark.xfail(
                raises=spde.ComputationError,
                reason="the flat start's Jacobian has a contrast of 1e11, so rounding steers it",
            ),
        ),
    ],
)
def test_units_do_not_count(name, seed):
    case = CASES[name]
    size, length, factor = 10 ** np.random.default_rng(seed).uniform(-15, 15, 3)
    stated = given(case.stated, **case.stated.get("parameters", {}), U_u=size, L=length, Q=factor)
    stated["u0"] = size * stated.get("u0", 0)
    stated["boundary"] = {
        side: {kind: size * value for kind, value in wall.items()}
        for side, wall in stated.get("boundary", {}).items()
    }
    left, right = in_units(case.pde, "u").split("=")
    domain = spde.Domain.interval(case.cells, extent=(0, length))
    problem = spde.Problem(domain, pde=f"Q*({left}) = Q*({right})", **stated)
    result = spde.simulate(problem, steps=1, observe={"q": "(1 + u/U_u)/L"})
    plain = solved(case._replace(observed="1 + u"))
    np.testing.assert_allclose(result.samples("q"), plain, rtol=1e-7)


@pytest.mark.parametrize("stated", [held(1, u0=1), held(1, lower=0)])
def test_each_sample_stays_above_its_own_pole(stated):
    """The flux into a deep slab follows from the first integral of the equation."""
    random = {"K": {"kind": "uniform", "low": 1e-5, "high": 1e-2}}
    problem = spde.Problem(spde.Domain.interval(200), pde=MONOD, random=random, **stated)
    observe = {"K": "K", "flux": {"outflow": "left"}, "least": {"min": "u"}}
    wide, narrow = (
        spde.simulate(problem, steps=1, samples=40, observe=observe, block_width=width)
        for width in (64, 8)
    )
    K = wide.samples("K")
    exact = -np.sqrt(20 * (1 - K * np.log(1 + 1 / K)))
    np.testing.assert_allclose(wide.samples("flux"), exact, rtol=1e-4)
    assert wide.samples("least").min() >= 0
    np.testing.assert_array_equal(wide.samples("flux"), narrow.samples("flux"))


def test_only_the_samples_beyond_the_fold_are_censored():
    def run(pde, **options):
        random = {"k": {"kind": "uniform", "low": 3.3, "high": 3.7}}
        problem = spde.Problem(spde.Domain.interval(200), pde=pde, random=random)
        observe = {"middle": {"at": 0.5}}
        return spde.simulate(problem, steps=1, samples=24, observe=observe, **options)

    strengths = 8 * run("-laplace(u) = k").samples("middle")
    with pytest.warns(spde.StudyWarning):
        middles = run(BRATU, failures="censor").samples("middle")
    exact = [bratu(k) if k < 3.5138 else np.nan for k in strengths]
    assert 4 < np.isnan(exact).sum() < 20
    np.testing.assert_allclose(middles, exact, rtol=2e-3)


@pytest.mark.parametrize("name", names(["bratu, near the fold", "nested integrals", "kovasznay"]))
def test_the_jacobian_is_exact_and_so_few_are_needed(name, jacobians):
    solved(CASES[name])
    assert 0 < len(jacobians) <= 7


def test_a_mild_problem_takes_no_jacobian(jacobians):
    assert solved(Case(BRATU, {"at": 0.5}, 0, 0, given(k=1)))[0] == pytest.approx(bratu(1), 1e-4)
    assert not jacobians


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"ksp_type": "cg", "pc_type": "gamg"}])
@pytest.mark.parametrize("name", ["scherk", "monod, steep", "ignition", "gardner"])
def test_petsc_solves_with_the_jacobian_too(name, options):
    case = CASES[name]
    assert solved(case, petsc_options=options)[0] == pytest.approx(solved(case)[0], rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("side", "root"), [("lower", 2), ("upper", -2)])
def test_a_bound_picks_a_solution(side, root):
    case = Case("u^2 = 4", "u", root, stated={side: 0, "u0": -50 * root})
    assert solved(case)[0] == pytest.approx(root)


def test_a_bound_that_the_equation_does_not_keep_is_an_error():
    with pytest.raises(spde.ComputationError, match=r"drives u past equation\.lower"):
        solved(Case("laplace(u) = 10", "u", 0, stated=held(1, lower=0)))
    with pytest.raises(spde.InputError, match="data of u are not between 0 and inf"):
        solved(Case("laplace(u) = 48*sqrt(u)", "u", 0, stated=held(-1)))


@pytest.mark.slow
def test_a_bound_takes_away_the_undershoot_of_a_linear_line():
    stated = {"pde": "laplace(u) = 1e5*u", **held(1)}
    run = {"steps": 1, "lumped": False, "observe": {"least": {"min": "u"}}}
    free, bounded = (
        spde.simulate(spde.Problem(LINE, lower=lower, **stated), **run).samples("least")[0]
        for lower in (None, 0)
    )
    assert free < -0.2 < 0 == bounded


@pytest.mark.parametrize("failures", ["stop", "censor"])
def test_the_midpoint_rule_takes_stiff_steps(failures):
    u = 3.0
    for _ in range(4):
        u = 2 * brentq(lambda mean, old=u: mean - old + 125 * mean**3, -9, 9, xtol=1e-15) - u
    problem = spde.Problem(LINE, f="-1000*u^3", u0=3, **SEALED)
    run = {"scheme": "midpoint", "failures": failures, "observe": {"q": "u"}}
    assert spde.simulate(problem, steps=4, **run).samples("q")[0] == pytest.approx(u, rel=1e-9)


@pytest.mark.slow
def test_the_midpoint_rule_keeps_its_balance_and_its_invariant_in_stiff_steps(jacobians):
    """A fast rotation under noise keeps p² + q², and a cubic flux keeps the total."""
    turn = "(300*(p^2 + q^2)*dt + 3*(p^2 + q^2)*dW)"
    stated = {"noise": spde.ScalarNoise(), "calculus": "stratonovich", "u0": {"p": 1}}
    problem = spde.Problem(LINE, pde=[f"dp = -q*{turn}", f"dq = p*{turn}"], **stated)
    run = {"steps": 8, "scheme": "midpoint", "plain": True}
    result = spde.simulate(problem, samples=8, observe={"q": "p^2 + q^2"}, **run)
    np.testing.assert_allclose(result.samples("q"), 1, rtol=1e-9)
    assert jacobians
    walls = {"left": {"dirichlet": 0}, "right": {"flux": "-50*u^3"}}
    problem = spde.Problem(LINE, u0="3*x", boundary=walls)
    observe = {side: {"outflow": side, "cumulative": True} for side in walls} | {"total": "u"}
    result = spde.simulate(problem, observe=observe, **run)
    assert sum(result.samples(name)[0] for name in observe) == pytest.approx(1.5, rel=1e-8)
