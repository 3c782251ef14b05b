"""Bounds that nobody states: which are inferred, and that the law is right under them."""

import numpy as np
import pytest
from scipy import stats

import spdefenics as spde
from spdefenics.model.natural_bounds import natural_bounds

SEALED = {"default": {"flux": 0}}
INTERVAL, WHITE, SCALAR = spde.Domain.interval, spde.SpectralNoise(r=0), spde.ScalarNoise()
OBSERVE = {"mass": "u", "low": {"min": "u", "running": True}}
POSITIVE = (0, np.inf)

# A minimum that is 0 in all samples but a few has no error bar, which does not matter here.
pytestmark = pytest.mark.filterwarnings("ignore:observe.low")


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4 * values.std() / len(values) ** 0.5


def feller(cells=32, **stated):
    usual = {"g": "sqrt(u)", "u0": 0.5, "noise": WHITE, "boundary": SEALED}
    return spde.Problem(INTERVAL(cells), **usual | stated)


@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        *(({"g": g}, POSITIVE) for g in ("sqrt(abs(u))", "sqrt(max(u, 0))", "u^0.75*(1 + x*t)")),
        ({"g": "sqrt(u - u^2)"}, (0, 1)),
        ({"g": "sqrt(u*(1 - u))", "u0": 1, "f": "-u"}, (0, 1)),
        ({"g": "sqrt(u - 2)", "u0": 3, "f": "2 - u"}, (2, np.inf)),
        ({"g": "sqrt(-u)", "u0": -1}, (-np.inf, 0)),
        ({"g": "sqrt(u*(1 - u/K))", "u0": 0, "f": "K - u", "parameters": {"K": 3e-17}}, (0, 3e-17)),
        ({"u0": "sin(pi*x)", "b": 1, "c": 2, "boundary": None}, POSITIVE),
        ({"g": "sqrt(u) + 0.1"}, None),
        ({"f": "where(t > 0.9, -1, 0)"}, None),
        ({"g": "sqrt(abs(u))", "u0": "x - 0.5"}, None),
        ({"boundary": {"left": {"dirichlet": -1}}}, None),
        ({"boundary": {"left": {"flux": -1}}}, None),
        ({"noise": {"kind": "poisson", "rate": 1}}, None),
    ],
)
def test_which_bounds_are_inferred(stated, expected):
    found = natural_bounds(feller(8, **stated)).get("u")
    assert (found and found.range) == expected
    assert found is None or found.has_steep_noise


@pytest.mark.parametrize("steps", [32, pytest.param(256, marks=pytest.mark.slow)])
def test_fellers_diffusion_has_its_law_and_its_roughness(steps):
    result = spde.simulate(feller(), steps=steps, samples=8000, observe=OBSERVE | {"q": "u^2"})
    mass = result.samples("mass")
    assert "inferred lower bound u ≥ 0" in result.summary()["method"]["measures"]
    assert result.samples("low").min() == 0
    assert_mean(mass, 0.5)
    assert_mean((mass - 0.5) ** 2, 0.5)
    assert_mean(mass == 0, np.exp(-1))
    assert_mean(result.samples("q") - mass**2, 0.5 / 12)  # Euler's steps drain a third at 32


@pytest.mark.parametrize("rate", [1, -1])
def test_a_population_that_grows_or_shrinks_dies_out_exactly(rate):
    problem = feller(f="rate*u", parameters={"rate": rate})
    mass = spde.simulate(problem, steps=64, samples=4000, observe=OBSERVE).samples("mass")
    assert_mean(mass, 0.5 * np.exp(rate))
    assert_mean(mass == 0, np.exp(-rate / (1 - np.exp(-rate))))


def test_cox_ingersoll_ross_has_its_law_where_it_reaches_zero():
    problem = feller(1, f="2*(0.1 - u)", u0=0.3, noise=SCALAR)
    u = spde.simulate(problem, steps=128, samples=20000, observe=OBSERVE).samples("mass")
    scale = (1 - np.exp(-2)) / 8
    law = stats.ncx2(0.8, 0.3 * np.exp(-2) / scale, scale=scale)
    assert_mean(u, law.mean())
    assert_mean((u - law.mean()) ** 2, law.var())
    assert_mean(u < 0.02, law.cdf(0.02))


def test_cox_ingersoll_ross_keeps_its_variance_at_long_steps():
    problem = feller(1, f=20, c=200, g="3*sqrt(u)", noise=SCALAR)
    u = spde.simulate(problem, steps=10, samples=2000, observe=OBSERVE).samples("mass")
    assert_mean(u, 0.1)
    assert_mean((u - 0.1) ** 2, 0.9 / 400)


def test_far_from_its_bound_a_root_has_the_weak_order_2():
    """With g at the old state, the variance would be 11% low."""
    problem = feller(1, f="2*(500 - u)", u0=50, noise=SCALAR, T=0.5)
    u = spde.simulate(problem, steps=4, samples=100_000, observe=OBSERVE).samples("mass")
    decay = np.exp(-1)
    assert_mean((u - u.mean()) ** 2, 25 * (decay - decay**2) + 125 * (1 - decay) ** 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:noise")
def test_species_that_do_not_move_keep_their_totals_at_each_node():
    lines = [f"d{name} = -2*A*B*dt - 0.3*sqrt(A*B)*dW" for name in "AB"]
    problem = spde.Problem(INTERVAL(8), pde=lines, u0={"A": "x", "B": "1 - x"}, noise=WHITE, T=3)
    observe = {"off": {"max": "abs(A - B - 2*x + 1)"}, "low": {"min": "A*B"}}
    result = spde.simulate(problem, steps=60, samples=64, observe=observe)
    assert result.samples("off").max() < 1e-11 and result.samples("low").min() == 0


def test_wright_and_fishers_diversity_decays_at_its_rate():
    problem = feller(1, g="sqrt(u*(1 - u))", u0=0.3, noise=SCALAR)
    u = spde.simulate(problem, steps=128, samples=20000, observe=OBSERVE).samples("mass")
    assert (u.min(), u.max()) == (0, 1)
    assert_mean(u * (1 - u), 0.21 * np.exp(-1))


@pytest.mark.slow
def test_long_steps_do_not_speed_a_noisy_front_up():
    """Taking what the limiter adds from all nodes, and not the nearest, would put it 2 ahead."""
    stated = {"f": "u*(1 - u)", "g": "0.5*sqrt(u*(1 - u))", "u0": "where(x < 5, 1, 0)", "T": 10}
    domain, run = INTERVAL(120, extent=(0, 30)), {"samples": 512, "observe": {"front": "u"}}
    free, stated = (
        spde.Problem(domain, noise=WHITE, boundary=SEALED, **stated, **bounds)
        for bounds in ({}, {"lower": 0, "upper": 1})
    )
    short = spde.simulate(stated, steps=400, scheme="euler", **run).samples("front")
    assert_mean(spde.simulate(free, steps=100, **run).samples("front") - short, 0)


def test_an_epidemic_keeps_its_signs_and_its_total_in_any_block():
    pde = [
        "dS = (0.1*laplace(S) - 3*S*I)*dt - 0.5*sqrt(S*I)*dA",
        "dI = (0.1*laplace(I) + 3*S*I - I)*dt + 0.5*sqrt(S*I)*dA - 0.3*sqrt(I)*dB",
        "dR = (0.1*laplace(R) + I)*dt + 0.3*sqrt(I)*dB",
    ]
    stated = {"noise": {"A": WHITE, "B": WHITE}, "u0": {"S": 0.95, "I": 0.05}, "T": 5}
    problem = spde.Problem(INTERVAL(16), pde=pde, boundary=SEALED, **stated)
    run = {"steps": 100, "samples": 128, "observe": {"all": "S + I + R", "I": "I"}}
    wide, narrow = (spde.simulate(problem, block_width=width, **run) for width in (128, 8))
    assert wide.samples("all") == pytest.approx(1, abs=1e-11)
    assert wide.samples("I").min() == 0 < wide.samples("I").max()
    assert np.array_equal(wide.samples("I"), narrow.samples("I"))


@pytest.mark.parametrize(("T", "expected"), [(1.5, 1 / 16), (3, 0)])
def test_a_root_in_the_drift_empties_and_stays_empty(T, expected):
    problem = spde.Problem(INTERVAL(8), f="-sqrt(u)", u0=1, T=T, boundary=SEALED)
    result = spde.simulate(problem, steps=100, observe=OBSERVE)
    assert result.samples("mass") == pytest.approx(expected, rel=1e-3, abs=1e-12)


@pytest.mark.slow
def test_u_log_u_may_start_from_zero():
    problem = spde.Problem(INTERVAL(8), f="-u*log(u)", u0="max(1 - 4*x, 0)", T=20, boundary=SEALED)
    result = spde.simulate(problem, steps=200, observe=OBSERVE)
    assert result.samples("low") == 0 and result.samples("mass") == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize(("noise", "steps"), [(WHITE, 32), (SCALAR, 4), (SCALAR, 1)])
def test_a_linear_g_keeps_the_sign_and_the_mean_at_long_steps(noise, steps):
    result = spde.simulate(feller(g="u", noise=noise), steps=steps, samples=8000, observe=OBSERVE)
    assert result.samples("low").min() >= 0
    assert_mean(result.samples("mass"), 0.5)


@pytest.mark.parametrize(
    ("stated", "run", "mean"),
    [({"f": "rate*u - 1", "parameters": {"rate": 0}}, {}, -0.5), ({}, {"lumped": False}, 0.5)],
)
def test_where_no_bound_is_kept_a_negative_root_counts_as_zero(stated, run, mean):
    result = spde.simulate(feller(8, **stated), steps=64, samples=2000, observe=OBSERVE, **run)
    assert result.samples("low").min() < 0
    assert_mean(result.samples("mass"), mean)


def test_a_sample_that_the_equation_drives_out_is_let_go():
    """The bound holds at the median, and so for the samples with a source and not a sink."""
    problem = feller(8, f="q", u0=0.1, random={"q": stats.uniform(-1, 3)})
    result = spde.simulate(problem, steps=64, samples=8000, observe={"mass": "u", "q": "q"})
    mass, q = result.samples("mass"), result.samples("q")
    assert mass[q > 0].min() >= 0
    assert_mean((mass - q)[q < 0], 0.1)
