"""`outflow`: sources, storage and losses add up to rounding, and each wall gets its own."""

import numpy as np
import pytest
import ufl

import spdefenics as spde

SQUARE, LINE = spde.Domain.square(4), spde.Domain.interval(8)
WALLS = {name: {"outflow": name, "cumulative": True} for name in SQUARE.boundary_names}
EVERY_WALL = {
    "left": {"dirichlet": "1 + t"},
    "bottom": {"dirichlet": "1 + t*x"},
    "right": {"robin": 2, "flux": "t - u^2/4"},
    "top": {"total_flux": "x"},
}


class TwoSteps:
    """BDF2, which remembers a state."""

    def bind(self, s, k):
        old, rhs = s.scratch(), s.scratch()
        known = s.mass(2 * s.u - old / 2) + k * s.drift(s.u, after=k)
        return [
            s.when(lambda: s.step == 1, [s.load(s.u, old)]),
            s.load(known, rhs),
            s.load(s.u, old),
            s.solver(1.5 * s.mass() + k * s.operator(), rhs, s.u),
        ]


def imbalance(problem, **run):
    """The source has the rate 3."""
    observe = WALLS | {"stored": "(1 + x)*u", "rate": {"outflow": "all"}}
    result = spde.simulate(problem, steps=10, samples=8, observe=observe, **run)
    series = result.data["observable_mean"]
    lost, stored = (
        series.sel(observable=list(WALLS)).sum("observable"),
        series.sel(observable="stored"),
    )
    assert np.diff(lost) == pytest.approx(0.1 * series.sel(observable="rate").values[1:])
    return (stored - stored[0] + lost - 3 * series["time"]).values


def vessel(**more):
    stated = {"a": 1, "m": "1 + x", "b": [1, 0.5], "f": "1 + 2*delta(0.1, 0.2)", "u0": 1} | more
    return spde.Problem(SQUARE, boundary=EVERY_WALL, **stated)


@pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")
@pytest.mark.parametrize(
    "run",
    [
        *({"scheme": each} for each in ("euler", "imex-euler", "crank-nicolson", "midpoint")),
        {"scheme": "exponential"},
        pytest.param({"lumped": True}, marks=pytest.mark.slow),
        pytest.param({"supg": True}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_balance_closes(run):
    assert abs(imbalance(vessel(), **run)).max() < (
        1e-8 if "exponential" in run.values() else 1e-11
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")
@pytest.mark.parametrize("scheme", ["euler", "crank-nicolson"])
def test_it_closes_with_an_operator_that_varies(scheme):
    problem = vessel(a="k*(1 + u^2)", b=["t", "k"], random={"k": {"kind": "uniform", "low": 0.5}})
    assert abs(imbalance(problem, scheme=scheme)).max() < 1e-11


@pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")
def test_a_scheme_with_memory_has_its_own_balance():
    """Its first step takes in two thirds of the source, and the rest catches up."""
    gap = imbalance(vessel(), scheme=TwoSteps())
    assert gap == pytest.approx(-0.15 * (1 - 3.0 ** -np.arange(11)), abs=1e-11)


def test_a_steady_source_leaves_by_four_equal_walls():
    walls = {name: {"outflow": name} for name in SQUARE.boundary_names}
    for problem in (spde.Problem(SQUARE, f=1, T=50), spde.Problem(SQUARE, pde="-laplace(u) = 1")):
        result = spde.simulate(problem, steps=20, observe=walls)
        assert [result.samples(name)[0] for name in walls] == pytest.approx([0.25] * 4, rel=1e-10)


def test_noise_at_the_wall_is_counted():
    problem = spde.Problem(
        LINE,
        pde="du = laplace(u)*dt",
        noise={"B": spde.ScalarNoise()},
        boundary={"left": {"noise": "dB"}},
    )
    observe = {end: {"outflow": end, "cumulative": True} for end in ("left", "right")}
    result = spde.simulate(problem, steps=10, samples=16, observe=observe | {"mass": "u"})
    left, right, mass = map(result.samples, ("left", "right", "mass"))
    assert left.std() > 0.3 and left + right + mass == pytest.approx(np.zeros(16), abs=1e-13)


def test_a_scheme_that_cannot_be_followed_is_refused():
    class Raw(TwoSteps):
        def bind(self, s, k):
            return [*super().bind(s, k), lambda: None]

    with pytest.raises(spde.InputError, match=r"observe\.q: outflow follows"):
        spde.simulate(spde.Problem(LINE), steps=2, scheme=Raw(), observe={"q": {"outflow": "all"}})


def losses(problem, steps, **run):
    """Return what has left by each wall, and how much the domain has lost, [sample]."""
    names = problem.domain.boundary_names
    observe = {name: {"outflow": name, "of": "c", "cumulative": True} for name in names}
    result = spde.simulate(problem, steps=steps, samples=4, observe=observe | {"c": "c"}, **run)
    start = result.data["observable_mean"].sel(observable="c").values[0]
    return {name: result.samples(name) for name in names}, start - result.samples("c")


@pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")
@pytest.mark.parametrize("scheme", ["euler", "crank-nicolson"])
def test_a_darcy_flow_leaves_by_its_open_end_alone(scheme):
    pde = ["-div(exp(Y)*grad(h)) = 0", "dc = (0.1*laplace(c) + dot(exp(Y)*grad(h), grad(c)))*dt"]
    walls = {
        "left": {"dirichlet": {"h": 1, "c": 0}},
        "right": {"dirichlet": {"h": 0}},
        "default": {"flux": 0},
    }
    random = {"Y": spde.MaternNoise(length=0.5, variance=0.25, modes=4)}
    problem = spde.Problem(spde.Domain.square(8), pde=pde, u0="x", boundary=walls, random=random)
    by_wall, lost = losses(problem, 100, scheme=scheme)
    assert sum(by_wall.values()) == pytest.approx(lost, abs=1e-12)
    assert by_wall["right"].min() > 0.2 > 100 * abs(by_wall["top"]).max()


@pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")
@pytest.mark.parametrize(
    "stated",
    [
        {"pde": "dc = (0.2*laplace(c) - c*grad(c))*dt"},
        {"pde": "dc = (0.2*laplace(c) - explicit(grad(c)))*dt"},
        {"pde": ["dc = (0.2*laplace(c) - grad(v*c))*dt", "v = 1 + x"]},
        {"pde": ["dc = (0.2*laplace(c) - 2*grad(q))*dt", "q = c/2"]},
        {"pde": "dc = 0.2*laplace(c)*dt + 0.3*grad(c)*dW", "noise": spde.ScalarNoise()},
        {"unknowns": ["c"], "a": 0.2, "f": "-c^2*grad(c)[0]"},
        {"unknowns": ["c"], "a": 0.2, "f": lambda c: -ufl.dot(ufl.as_vector([2]), ufl.grad(c))},
    ],
)
def test_every_velocity_counts(stated):
    problem = spde.Problem(LINE, u0="1 - x/2", boundary={"default": {"flux": 0}}, T=0.2, **stated)
    by_wall, lost = losses(problem, 40)
    assert abs(lost).min() > 0.005
    assert sum(by_wall.values()) == pytest.approx(lost, abs=1e-12)


def test_a_velocity_that_is_the_unknown_carries_half_its_square():
    problem = spde.Problem(
        LINE, unknowns=["c"], b="c", u0=2, boundary={"default": {"dirichlet": 2}}
    )
    assert losses(problem, 2)[0]["right"] == pytest.approx(2)


@pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")
@pytest.mark.parametrize(
    ("pde", "exact"),
    [
        ("-laplace(c) + grad(c/(0.01 + c)) = 0", 1 / 1.01),
        ("-laplace(c) + grad(sqrt(c)) = 0", 1),
        ("0 = grad(c) + c", np.exp(-1)),
    ],
)
def test_a_steady_flow_carries_its_whole_flux(pde, exact):
    walls = {"left": {"dirichlet": {"c": 1}}, "right": {"flux": 0}}
    problem = spde.Problem(spde.Domain.interval(64), pde=pde, u0=1, boundary=walls)
    result = spde.simulate(problem, steps=1, degree=2, observe={"q": {"outflow": "right"}})
    assert result.samples("q")[0] == pytest.approx(exact, rel=1e-4)
