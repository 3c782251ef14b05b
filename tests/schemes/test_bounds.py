"""`lower` and `upper`: kept at every node, with the right law."""

import numpy as np
import pytest

import spdefenics as spde

SEALED = {"default": {"flux": 0}}
INTERVAL, WHITE = spde.Domain.interval, spde.SpectralNoise(r=0)
RANGE = {"low": {"min": "u", "running": True}, "high": {"max": "u", "running": True}}


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4 * values.std() / len(values) ** 0.5


@pytest.mark.parametrize(("scheme", "steps"), [("euler", 256), ("crank-nicolson", 64)])
def test_the_mass_is_fellers_diffusion(scheme, steps):
    problem = spde.Problem(INTERVAL(32), g="sqrt(u)", u0=0.5, lower=0, noise=WHITE, boundary=SEALED)
    observe = {"mass": "u", **RANGE}
    result = spde.simulate(problem, steps=steps, samples=8000, observe=observe, scheme=scheme)
    mass = result.samples("mass")
    assert result.samples("low").min() == 0
    assert_mean(mass, 0.5)
    assert_mean((mass - 0.5) ** 2, 0.5)
    assert_mean(mass == 0, np.exp(-1))


@pytest.mark.parametrize("scheme", ["euler", "auto"])
@pytest.mark.parametrize(("steps", "u0"), [(1, 0.3), (20, 0.02), (200, 0.3), (200, 0.995)])
def test_a_kick_between_two_bounds_keeps_mean_and_variance(steps, u0, scheme):
    stated = {"g": "0.9*sqrt(u*(1 - u))", "noise": spde.ScalarNoise(), "boundary": SEALED}
    problem = spde.Problem(INTERVAL(1), a=1e-3, lower=0, upper=1, **stated)  # no inner steps
    ensemble = spde.Ensemble(problem, steps=steps, samples=40000, scheme=scheme)
    ensemble["u"] = u0
    ensemble.advance()
    u = ensemble["u"][:, 0]
    assert u.min() >= 0 and u.max() <= 1
    assert_mean(u, u0)
    assert_mean((u - u0) ** 2, 0.81 * u0 * (1 - u0) / steps)
    assert np.all(np.diff(u[np.argsort(ensemble.increment()[:, 0])]) > -1e-2)


def test_a_front_keeps_both_bounds():
    stated = {"f": "u*(1 - u)", "g": "0.5*sqrt(u*(1 - u))", "u0": "where(x < 3, 1, 0)", "T": 3}
    domain = INTERVAL(40, extent=(0, 10))
    problem = spde.Problem(domain, lower=0, upper=1, noise=WHITE, boundary=SEALED, **stated)
    result = spde.simulate(problem, steps=100, samples=64, observe=RANGE)
    assert (result.samples("low").min(), result.samples("high").max()) == (0, 1)


def test_only_the_named_unknown_is_bounded():
    stated = {"g": {"u": "sqrt(u)", "v": 1}, "u0": 0.1, "noise": WHITE, "boundary": SEALED}
    problem = spde.Problem(INTERVAL(8), unknowns=["u", "v"], lower={"u": 0}, **stated)
    ensemble = spde.Ensemble(problem, steps=20, samples=4000)
    ensemble.advance(20)
    assert ensemble["v"].min() < 0 == ensemble["u"].min()
    mass = np.trapezoid(ensemble["v"][:, np.argsort(ensemble.coordinates[:, 0])], dx=1 / 8)
    assert_mean((mass - 0.1) ** 2, 1)


@pytest.mark.parametrize("scheme", ["auto", "euler"])
def test_a_matrix_that_defeats_the_bound_a_little_keeps_the_mass_quietly(scheme):
    domain, u0 = spde.Domain.square(12, periodic=True), "where(x < 0.25 and y < 0.25, 16, 0)"
    problem = spde.Problem(domain, a=[[1, -0.5], [-0.5, 1]], u0=u0, lower=0, T=0.01)
    result = spde.simulate(problem, steps=10, observe={"mass": "u", **RANGE}, scheme=scheme)
    assert result.samples("low") == 0 and result.samples("mass") == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize(
    ("stated", "run", "message"),
    [
        ({"g": "0.1 + u"}, {}, r"equation\.lower: .* does not vanish where u = 0"),
        ({"upper": 1}, {}, r"equation\.upper: .* does not vanish where u = 1"),
        ({"g": "u + t"}, {}, "does not vanish"),
        ({"g": "u*grad(u)[0]"}, {}, r"equation\.g cannot .* meet a gradient"),
        ({"f": -1}, {}, "drives u past 0"),
        ({"f": "where(t > 0.5, -9, 0)"}, {}, r"at t = 0\.\d+ the equation itself drives"),
        ({"u0": "x - 0.5"}, {}, r"u is -0\.375 in u0"),
        ({"boundary": {"left": {"dirichlet": "0.5 - t"}}}, {}, "in Dirichlet data"),
        ({"upper": 0}, {}, "not above equation.lower"),
        ({}, {"scheme": "exponential"}, "exponential cannot keep equation.lower"),
        ({}, {"lumped": False}, r"run\.lumped"),
    ],
)
def test_what_cannot_keep_a_bound_is_refused(stated, run, message):
    stated = {"g": "u", "u0": 0.5, "lower": 0, "noise": WHITE} | stated
    with pytest.raises(spde.InputError, match=message):
        spde.simulate(spde.Problem(INTERVAL(8), **stated), steps=8, samples=8, **run)


@pytest.mark.parametrize("stated", [{"f": "u*(3 - u)"}, {"g": "0.1*u", "noise": WHITE}])
def test_a_bound_that_is_never_approached_changes_nothing(stated):
    def path(**bounds):
        problem = spde.Problem(INTERVAL(8), u0="2 + x", boundary=SEALED, **stated, **bounds)
        return spde.simulate(problem, steps=32, samples=8).data["path"].values

    assert np.array_equal(path(), path(lower=0))


def annihilation():
    """A + B -> 0, so fast that A - B only diffuses, and 0.248 of A is left."""
    pde = ["dA = (laplace(A) - 1e5*A*B)*dt", "dB = (laplace(B) - 1e5*A*B)*dt"]
    u0 = {"A": "where(x < 0.5, 1, 0)", "B": "where(x < 0.5, 0, 1)"}
    return spde.Problem(INTERVAL(100), pde=pde, u0=u0, boundary=SEALED, T=0.05, lower=0)


def test_a_limiter_that_moves_much_mass_says_so_again_on_resuming(tmp_path):
    run = {"steps": 50, "scheme": "euler", "observe": {"left": "A"}, "out": tmp_path}
    for _ in range(2):
        with pytest.warns(spde.StudyWarning):
            result = spde.simulate(annihilation(), **run)
        assert result.samples("left") < 0.2
        (text,) = (text for text in spde.load(tmp_path).warnings if "keep A ≥ 0" in text)
        assert "% of its mass" in text and "Leave out run.scheme" in text


def test_an_ensemble_says_once_that_much_mass_was_moved():
    with pytest.warns(spde.StudyWarning) as caught:
        ensemble = spde.Ensemble(annihilation(), steps=50, samples=1, scheme="euler")
        for _ in range(50):
            ensemble.advance()
    assert sum("keep A ≥ 0" in str(warning.message) for warning in caught) == 1
