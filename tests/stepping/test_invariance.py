"""An answer depends neither on how the lines are arranged nor on the units.

Each model is a list of lines, and each line a list of terms that add up to 0.
"""

import functools
import re
from typing import NamedTuple

import numpy as np
import pytest

import spdefenics as spde

pytestmark = pytest.mark.filterwarnings("error::spdefenics.StudyWarning")


class Model(NamedTuple):
    lines: dict[str, list[str]]
    boundary: dict
    u0: dict = {}  # noqa: RUF012
    run: dict = {}  # noqa: RUF012
    dim: int = 1
    T: float = 0.1


MODELS = {
    "heat": Model(
        {"u": ["-(1 + x)*du", "2*laplace(u)*dt", "-u^3*dt", "u*dW"]},
        {"left": {"flux": {"u": "1"}}, "right": {"robin": {"u": "2"}, "flux": {"u": "t"}}},
        {"u": "1 + x"},
    ),
    "aquifer": Model(
        {"h": ["div((h - 5)*grad(h))", "2"]},
        {"left": {"dirichlet": {"h": "6"}}, "right": {"flux": {"h": "0.5"}}},
    ),
    "reactions": Model(
        {"p": ["laplace(p)", "-3*sinh(p)*n"], "n": ["laplace(n)", "-n*p^2", "1"]},
        {
            "left": {"dirichlet": {"p": "4", "n": "1"}},
            "right": {"flux": {"p": "-1"}, "robin": {"n": "1"}},
        },
    ),
    "cahn-hilliard": Model(
        {"u": ["-du", "laplace(mu)*dt", "dW"], "mu": ["-mu", "u^3", "-u", "-0.5*laplace(u)"]},
        {"left": {"flux": {"u": "0.3", "mu": "0.2"}}, "default": {"flux": {"u": "0", "mu": "0"}}},
        {"u": "cos(pi*x)"},
        {"scheme": "crank-nicolson"},
        T=0.01,
    ),
    "sine-gordon": Model(
        {"u": ["-du", "v*dt"], "v": ["-dv", "laplace(u)*dt", "-9*sin(u)*dt", "v*dW"]},
        {"left": {"dirichlet": {"u": "0"}}, "right": {"flux": {"v": "2*t"}}},
        {"u": "sin(pi*x)^2"},
        {"scheme": "midpoint"},
    ),
    "flux law": Model(
        {"u": ["-du", "-div(J)*dt"], "J": ["-J", "-(1 + u^2)*grad(u)"]},
        {"left": {"dirichlet": {"J": "1"}}, "right": {"dirichlet": {"u": "1"}}},
        {"u": "1"},
    ),
    "sealed potential": Model(
        {"n": ["-dn", "laplace(n)*dt", "div(n*grad(p))*dt"], "p": ["laplace(p)", "n", "-1"]},
        {"default": {"flux": {"n": "0", "p": "0"}}},
        {"n": "1 + 0.5*cos(pi*x)"},
    ),
    "start from the potential": Model(
        {"m": ["-dm", "-m*dt"], "p": ["laplace(p)", "-p", "m"]},
        {"left": {"dirichlet": {"p": "0"}}, "right": {"flux": {"p": "1"}}},
        {"p": "x"},
    ),
    "cross-diffusion, iterative": Model(
        {
            "u": ["-du", "laplace(u)*dt", "0.3*laplace(v)*dt"],
            "v": ["-dv", "2*laplace(v)*dt", "1e-9*u*dt"],
            "w": ["-dw", "laplace(w)*dt", "u*v*dt"],
        },
        {"left": {"flux": {"u": "1", "v": "2", "w": "3"}}},
        {"u": "1 - x", "v": "x*(1 - x)"},
        {"petsc_options": {"ksp_type": "gmres", "pc_type": "jacobi"}},
    ),
    "elasticity": Model(
        {
            "u": ["div([3*grad(u)[0], grad(u)[1]])", "div([grad(v)[1], grad(v)[0]])"],
            "v": ["div([grad(u)[1], grad(u)[0]])", "div([grad(v)[0], 3*grad(v)[1]])", "-1"],
            "s": ["-s", "sqrt(grad(u)[0]*grad(u)[0] + grad(v)[0]*grad(v)[0])"],
        },
        {
            "left": {"dirichlet": {"u": "0", "v": "0"}},
            "top": {"flux": {"u": "0.5", "v": "-1"}},
            "default": {"flux": {"u": "0", "v": "0"}},
        },
        dim=2,
    ),
}


def rearranged(lines, rng):
    """Negate lines, move terms to the other side, and shuffle both."""
    texts = []
    for terms in rng.permutation(np.array([*lines, None], object)[:-1]):
        sides, sign = [[], []], rng.integers(2)
        for term in rng.permutation(terms):
            side = rng.integers(2)
            sides[side].append(f"-({term})" if side != sign else f"({term})")
        texts.append(" = ".join(" + ".join(side) or "0" for side in sides))
    return texts


def in_units(text, names):
    """Write a text for unknowns, lengths and times that are U_name, L and S times as large."""
    words = {"x": "(x/L)", "t": "(t/S)", "dt": "(dt/S)", "dW": "(dW/sqrt(S))"}
    words |= {"grad": "L*grad", "div": "L*div", "laplace": "L^2*laplace"}
    words |= {word: f"({word}/U_{name})" for name in names for word in (name, f"d{name}")}
    return re.sub(r"[^\W\d]\w*", lambda word: words.get(word[0], word[0]), text)


def solve(model, units=None, rng=None):
    """Return each unknown's integral and the integral of its square, in the model's own units."""
    names = list(model.lines)
    scales = dict.fromkeys(["L", "S", *(f"{kind}_{n}" for kind in "UQ" for n in names)], 1.0)
    if units:
        scales = {name: 10 ** units.uniform(-20, 20) for name in scales}

    def stated(text):
        return in_units(text, names)

    # Each line is multiplied by Q_name, and so is its flux.
    factors = {"dirichlet": "U_{0}", "flux": "Q_{0}*L/{1}", "robin": "Q_{0}*L/{1}/U_{0}"}
    evolves = {name: "dt" in " ".join(terms) for name, terms in model.lines.items()}
    boundary = {
        side: {
            key: {
                name: f"{factors[key].format(name, 'S' if evolves[name] else 1)}*({stated(value)})"
                for name, value in values.items()
            }
            for key, values in entry.items()
        }
        for side, entry in model.boundary.items()
    }
    lines = [[f"Q_{name}*({stated(t)})" for t in terms] for name, terms in model.lines.items()]
    shape = spde.Domain.interval if model.dim == 1 else spde.Domain.square
    problem = spde.Problem(
        shape(16 // model.dim**2, extent=(0, scales["L"])),
        pde=rearranged(lines, rng) if rng else [f"0 = {' + '.join(terms)}" for terms in lines],
        parameters=scales,
        boundary=boundary,
        u0={name: f"U_{name}*({stated(value)})" for name, value in model.u0.items()} or 0,
        noise=spde.ScalarNoise() if "dW" in str(lines) else None,
        T=model.T * scales["S"],
    )
    observe = {f"{n}{p}": f"({n}/U_{n})^{p}/L^{model.dim}" for n in names for p in (1, 2)}
    steps = 1 if problem.is_steady else 16
    result = spde.simulate(problem, steps=steps, samples=2, observe=observe, **model.run)
    return np.array([result.samples(name) for name in observe])


@functools.cache
def plain(name):
    return solve(MODELS[name])


def seeds(quick, slow):
    return [*range(quick), *(pytest.param(n, marks=pytest.mark.slow) for n in range(quick, slow))]


@pytest.mark.parametrize("seed", seeds(3, 30))
@pytest.mark.parametrize("name", MODELS)
def test_units_do_not_count(name, seed):
    found = solve(MODELS[name], units=np.random.default_rng(seed))
    np.testing.assert_allclose(found, plain(name), rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize("seed", seeds(1, 8))
@pytest.mark.parametrize("name", MODELS)
def test_the_arrangement_does_not_count(name, seed):
    found = solve(MODELS[name], rng=np.random.default_rng(seed))
    np.testing.assert_allclose(found, plain(name), rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize("size", [1e-20, 1, 1e20])
@pytest.mark.parametrize(
    ("pde", "exact"),
    [
        ("(u/U)^3 = 8", 2),
        ("sqrt(u/U) = 2 + x", 19 / 3),
        ("-div(abs(grad(u/U))*grad(u/U)) = 1", 2**0.5 / 10),
    ],
)
def test_newton_finds_the_scale_where_the_slope_at_0_is_0_or_infinite(pde, exact, size):
    problem = spde.Problem(spde.Domain.interval(32), pde=pde, parameters={"U": size})
    result = spde.simulate(problem, steps=1, observe={"mean": "u/U"})
    assert result.samples("mean")[0] == pytest.approx(exact, rel=1e-3)
