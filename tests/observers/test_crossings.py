"""Passages and running extrema allow for what happens between two steps."""

import numpy as np
import pytest
from scipy import integrate, special
from scipy.stats import norm

import spdefenics as spde
from spdefenics.observers.kinds import parse_observables
from spdefenics.observers.observer import Observer
from spdefenics.observers.probe import Probe, Readings
from spdefenics.planning.memory import Needs
from spdefenics.planning.orders import Bias
from spdefenics.planning.setup import Setup

SEALED = {"default": {"flux": 0}}
MEASURE = "crossings between steps"
WHITE = {"r": 0}


def walk(drift=0, rate=0, growth=0, spread=1, u0=0, T=1):
    """du = (drift − rate u) dt + (spread + growth u) dW, alike at both nodes of one cell."""
    parameters = {"drift": drift, "rate": rate, "growth": growth, "spread": spread}
    g = "spread + growth*u" if growth else "spread"
    stated = {"f": "drift", "c": "rate", "g": g, "u0": u0, "T": T, "parameters": parameters}
    return spde.Problem(
        spde.Domain.interval(1), noise=spde.ScalarNoise(), boundary=SEALED, **stated
    )


def watching(level):
    ever = {"above": level, "running": True}
    return {
        "mass": "u",
        "point": {"at": [0.3]},
        "ever": {"probability": "mass", **ever},
        "ever there": {"probability": "point", **ever},
        "map": {"probability": "u", **ever},
        "hit": {"first_passage": "mass", "above": level},
        "top": {"max": "u", "running": True},
        "bottom": {"min": "u", "running": True},
    }


def only(observe, *names):
    return {name: observe[name] for name in ("mass", *names)}


def run(problem, observe, steps, samples=32768, **stated):
    return spde.simulate(problem, steps=steps, samples=samples, observe=observe, **stated)


def assert_near(result, name, right):
    got = result.summary()["observables"][name]
    assert abs(got["mean"] - right) < 4 * got["stderr"], (name, got["mean"], right)


def reached(level, drift=0.0, T=1.0):
    """The reflection principle: the chance that W(t) + drift t gets to a level by T."""
    direct, mirrored = (norm.sf((level + s * drift * T) / T**0.5) for s in (-1, 1))
    return direct + np.exp(2 * drift * level) * mirrored


def test_brownian_motion_by_every_observable():
    result = run(walk(), watching(1.5), 32)
    assert_near(result, "ever", reached(1.5))
    assert_near(result, "hit", integrate.quad(lambda t: 1 - reached(1.5, T=t), 0, 1)[0])
    assert_near(result, "top", np.sqrt(2 / np.pi))
    assert_near(result, "bottom", -np.sqrt(2 / np.pi))
    chance = result.probability("ever").value
    assert result.probability("hit").value == result.probability("ever there").value == chance
    assert result.probability("map").x.array == pytest.approx(chance)
    assert MEASURE in result.summary()["method"]["measures"]


def test_geometric_brownian_motion():
    result = run(walk(growth=1, spread=0, u0=1), watching(2), 64)
    assert_near(result, "ever", reached(np.log(2), -0.5))
    assert_near(result, "top", 1 + integrate.quad(lambda x: np.exp(x) * reached(x, -0.5), 0, 9)[0])
    assert result.probability("map").x.array == pytest.approx(result.probability("ever").value)


def test_ornstein_uhlenbeck_mean_passage_time():
    """Siegert's formula, for du = −u dt + dW from 0 to 0.7."""
    right = np.sqrt(np.pi) * integrate.quad(lambda x: special.erfcx(-x), 0, 0.7)[0]
    assert_near(run(walk(rate=1, T=32), only(watching(0.7), "hit"), 512, 8192), "hit", right)


def test_a_strong_drift_is_not_overcorrected():
    """The whole overshoot would move each of these by 0.146, or nine standard errors and more."""
    result = run(walk(drift=32), only(watching(16), "hit", "top", "bottom"), 16, 4096)
    assert_near(result, "top", 32 + 1 / 64)
    assert_near(result, "hit", 0.5)
    assert result.summary()["observables"]["bottom"]["mean"] == pytest.approx(-1 / 64, rel=0.1)


@pytest.mark.parametrize("stated", [{"c": "rate"}, {"f": "-rate*u"}])
def test_a_decay_that_is_quicker_than_the_step_is_not_overcorrected(stated):
    """Over 200 relaxation times, the maximum has the mean 3.47 by Siegert's passage rates. With
    16 steps the path's own is 1.8, and the undamped shift would add 2.9."""
    problem = spde.Problem(
        spde.Domain.interval(1),
        g=20,
        noise=spde.ScalarNoise(),
        boundary=SEALED,
        parameters={"rate": 200},
        **stated,
    )
    top = run(problem, only(watching(0), "top"), 16, 1024).summary()["observables"]["top"]["mean"]
    assert top == pytest.approx(3.47, rel=0.1)


def test_rare_is_unbiased_for_the_continuous_event():
    observe = {"mass": "u", "hit": {"first_passage": "mass", "above": 4.5}}
    found = spde.rare(walk(), steps=64, observe=observe, tolerance=0.03)
    assert abs(found.value - reached(4.5)) < 4 * found.stderr


@pytest.mark.parametrize("stated", [{"scheme": "euler"}, {"plain": True}])
def test_a_plain_run_looks_at_the_steps_alone(stated):
    result = run(walk(), watching(1), 1, 4096, **stated)
    assert_near(result, "ever", norm.sf(1))
    assert MEASURE not in result.summary()["method"]["measures"]


@pytest.mark.parametrize(
    "stated",
    [
        {"f": 1},
        {"noise": spde.PoissonNoise(rate=3)},
        {"pde": ["du = v*dt", "dv = dW"], "noise": spde.ScalarNoise()},
    ],
)
def test_what_no_gaussian_noise_drives_is_left_alone(stated):
    problem = spde.Problem(spde.Domain.interval(1), boundary=SEALED, **stated)
    observables = parse_observables(problem, watching(1) | {"point": {"at": [0.3], "of": "u"}})
    assert not any(observable.sees_crossings for observable in observables.values())


def test_a_bound_is_not_crossed_between_steps():
    stated = {"g": "sqrt(u)", "u0": 0.1, "lower": 0, "noise": spde.ScalarNoise()}
    problem = spde.Problem(spde.Domain.interval(1), boundary=SEALED, **stated)
    observe = {"mass": "u", "bottom": {"min": "u", "running": True}}
    observe["ever"] = {"probability": "mass", "below": 0, "running": True}
    with pytest.warns(spde.StudyWarning, match="observe.ever"):
        result = run(problem, observe, 16, 256)
    assert result.probability("ever").value == 0
    assert np.min(result.samples("bottom")) == 0


def test_the_orders_that_estimate_relies_on():
    problem = walk()
    observables = parse_observables(problem, watching(1))
    for scheme, smooth, rough in (("auto", 1, (0.5, 0.25)), ("euler", 0.5, (0.25, 0.25))):
        setup = Setup(problem, {"steps": 1, "scheme": scheme})
        with setup.working():
            _, resolution = setup.finest(Needs(samples=8))
        bias, under_white = (Bias(problem, setup.settings, resolution, b) for b in (np.inf, 0.5))
        for name in ("ever", "ever there", "map", "hit", "top"):
            assert bias.orders(observables[name]).time == smooth
        assert tuple(under_white.orders(observables[n]).time for n in ("hit", "top")) == rough


LINE, SQUARE = spde.Domain.interval(6), spde.Domain.square(3)
MATERN = {"kind": "matern", "length": 0.3}
SPREADS = {
    "white, a square": (LINE, {"g": "1 + u", "noise": WHITE}, "u^2", {}),
    "a capacity": (LINE, {"m": "1 + 3*u^2", "noise": MATERN}, {"max": "u^3"}, {}),
}
SLOW_SPREADS = {
    "a gradient": (LINE, {"noise": {"r": 2, "shift": 1}}, "grad(u)[0]^2", {"lumped": False}),
    "sparse solves": (
        spde.Domain.square(24),
        {"noise": {"r": 2, "shift": 1, "modes": "all"}},
        "x*u",
        {},
    ),
    "degree 2": (SQUARE, {"g": "u", "noise": MATERN}, {"at": [0.4, 0.3]}, {"degree": 2}),
    "degree 2, a maximum": (SQUARE, {"g": "u", "noise": MATERN}, {"max": "u"}, {"degree": 2}),
    "an iterative solver": (
        SQUARE,
        {"g": "u", "b": [1, 2], "noise": WHITE},
        "u",
        {"petsc_options": {"ksp_type": "gmres", "pc_type": "jacobi"}},
    ),
    "random inputs": (
        LINE,
        {
            "a": "exp(Y)",
            "g": "k*(1 + t)",
            "m": "k^2",
            "noise": WHITE,
            "random": {"Y": MATERN, "k": {"kind": "uniform", "low": 1, "high": 3}},
        },
        "u*exp(Y)",
        {},
    ),
    "a wall": (
        SQUARE,
        {
            "pde": "du = laplace(u)*dt",
            "noise": {"B": MATERN},
            "boundary": {"default": {"noise": "u*dB"}},
        },
        "u^2",
        {},
    ),
    "a divergence": (
        SQUARE,
        {"pde": "du = laplace(u)*dt + div(u*dW)", "noise": WHITE | {"vector": True}},
        "x*u",
        {},
    ),
    "an integral in g": (
        LINE,
        {"pde": "du = laplace(u)*dt + integral(u^2)*dW", "noise": WHITE},
        "u",
        {},
    ),
    "a system": (
        LINE,
        {
            "pde": ["du = (laplace(u) + 9*v)*dt + u*dW + dB", "dv = laplace(v)*dt - 3*dW"],
            "noise": {"W": MATERN, "B": {"kind": "scalar"}},
        },
        {"max": "u + v"},
        {},
    ),
    "a system's integral": (
        LINE,
        {
            "pde": ["du = 9*v*dt + u*dW + dB", "dv = -3*dW"],
            "noise": {"W": MATERN, "B": WHITE | {"operator": "laplacian"}},
        },
        "u*v",
        {},
    ),
    "a line without dt": (
        LINE,
        {
            "pde": ["du = laplace(u)*dt + dW", "w - laplace(w) = 5*u"],
            "u0": {"u": "1 + x"},
            "noise": WHITE,
        },
        {"at": [0.2], "of": "w"},
        {},
    ),
    "a free constant": (
        LINE,
        {
            "pde": ["du = laplace(u)*dt + dW", "-laplace(w) = u - integral(u)"],
            "u0": {"u": "1 + x"},
            "noise": WHITE,
        },
        "u^2",
        {},
    ),
    "Dirichlet data": (
        LINE,
        {"noise": WHITE, "boundary": {"default": {"dirichlet": "1 + x"}}},
        "u^2",
        {"lumped": False},
    ),
}


@pytest.mark.parametrize(
    "case", [*SPREADS, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW_SPREADS)]
)
def test_the_spread_is_that_of_a_short_step(case):
    domain, stated, entry, settings = (SPREADS | SLOW_SPREADS)[case]
    problem = spde.Problem(
        domain,
        **{"T": 1e-7, "u0": "1 + x + y" if domain.dim > 1 else "1 + x", "boundary": SEALED}
        | stated,
    )
    observable, setup = (
        parse_observables(problem, {"q": entry})["q"],
        Setup(problem, {"steps": 1} | settings),
    )
    with setup.working():
        paths = setup.paths([setup.finest(Needs(samples=2048))[1]], 2048)
        (level,) = paths.levels
        observer = Observer(problem, {"q": observable}, paths, level)
        readings = Readings(problem, ["q"], paths, level)
        motion = observable.motion(Probe(readings, "q"), readings.volatility)
        paths.start(0, 2048)
        before = observer.read(0)
        paths.advance(1)
        scaled = (observer.read(problem.T) - before) / motion.spread(np.arange(2048))
    assert scaled.std() == pytest.approx(1, abs=4 / np.sqrt(2 * 2048))


@pytest.mark.slow
@pytest.mark.parametrize("g", [1, "1 + u"])
def test_the_heat_equation_against_fine_steps(g):
    """With white noise, 32 steps are k = 4h². Uncorrected, they miss 40% of events or more."""
    problem = spde.Problem(spde.Domain.interval(16), g=g, noise=WHITE, T=0.5)
    observe = {"mass": "u", "energy": "u^2", "middle": {"at": [0.5]}, "peak": {"max": "u"}}
    levels = {"mass": 0.4, "energy": 0.35, "middle": 0.9, "peak": 1.1}
    observe |= {
        f"{n} hit": {"probability": n, "above": x, "running": True} for n, x in levels.items()
    }
    coarse, fine, plain = (
        run(problem, observe, steps, 16384, plain=plain)
        for steps, plain in ((32, False), (2048, False), (32, True))
    )
    for name in levels:
        got, right, missed = (r.probability(f"{name} hit").value for r in (coarse, fine, plain))
        assert abs(got - right) < abs(missed - right) / 3
