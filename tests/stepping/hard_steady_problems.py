"""Nonlinear steady problems that defeat a plain iteration, each with an answer from elsewhere."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

import spdefenics as spde


class Case(NamedTuple):
    """`observed` should be `right`, to a relative `error` on a mesh of so many `cells`."""

    pde: Any
    observed: Any
    right: float
    error: float = 1e-3
    stated: dict = {}  # noqa: RUF012
    cells: int = 100
    dim: int = 1
    degree: int = 1


def held(left, right=None, **more):
    """State u on the left, and on the right u or else a sealed wall."""
    other = {"flux": 0} if right is None else {"dirichlet": right}
    return {"boundary": {"left": {"dirichlet": left}, "right": other}, **more}


def fed(flux):
    return {"boundary": {"left": {"flux": flux}, "right": {"flux": 0}}}


def given(stated=None, **parameters):
    return {**(stated or {}), "parameters": parameters}


def root(f, low, high):
    return brentq(f, low, high, xtol=1e-14)


def bratu(strength):
    """Return u(1/2) on the lower branch. The fold is at 3.5138."""
    theta = root(lambda s: s - math.sqrt(2 * strength) * math.cosh(s / 4), 0, 4.7987)
    return 2 * math.log(math.cosh(theta / 4))


def gouy_chapman(potential, distance):
    return 4 * math.atanh(math.tanh(potential / 4) * math.exp(-distance))


def p_laplace(p):
    """Return the mean of the solution of -(|u'|^(p-2) u')' = 1."""
    q = p / (p - 1)
    return 0.5**q / (q + 1)


SEALED = {"boundary": {"default": {"flux": 0}}}
MIDDLE, QUARTER = {"at": 0.5}, {"at": 0.25}
MONOD, BRATU = "laplace(u) = 10*u/(u + K)", "-laplace(u) = k*exp(u)"
BOLTZMANN = "laplace(u) = 100*sinh(u)"
P_LAPLACE = "-div(abs(grad(u))^(p - 2)*grad(u)) = 1"
SCHERK = "log(cos(k*(y - 0.5))/cos(k*(x - 0.5)))/k"
SURFACE = "div(grad(u)/sqrt(1 + dot(grad(u), grad(u)))) = 0"
STEEP = 2 / 0.9  # the power by which u rises from a dead core, under an uptake of order 0.1
ARRHENIUS = "-laplace(u) + u = k*exp(u/(1 + u/10))"
LAMBDA = 20 - math.sqrt(400 + 4 * math.pi**2)  # of Kovasznay's flow at Re = 40
KOVASZNAY = {
    "u": f"1 - exp({LAMBDA}*x)*cos(2*pi*y)",
    "v": f"{LAMBDA}/(2*pi)*exp({LAMBDA}*x)*sin(2*pi*y)",
}
FLOW = [
    "-div(nu*grad(u) - [p, 0]) + dot([u, v], grad(u)) = 0",
    "-div(nu*grad(v) - [0, p]) + dot([u, v], grad(v)) = 0",
    "-tau*laplace(p) + grad(u)[0] + grad(v)[1] = 0",
]


def enclosed(velocity):
    return {"boundary": {"default": {"dirichlet": velocity, "flux": {"p": 0}}}}


def radiating(inner):
    walls = {"left": {"dirichlet": inner}, "right": {"flux": "5.67e-8*(300^4 - u^4)"}}
    right = root(lambda u: inner - u + 5.67e-8 * (300**4 - u**4), 0, inner)
    return Case("laplace(u) = 0", {"at": 1}, right, 1e-9, {"boundary": walls})


def gardner(alpha, rain):
    """Steady rain on a soil with K = exp(alpha u), above a water table at x = 0."""
    walls = {"left": {"dirichlet": 0}, "right": {"flux": "rain"}}
    right = math.log(rain + (1 - rain) * math.exp(-alpha)) / alpha
    stated = given({"boundary": walls}, alpha=alpha, rain=rain)
    return Case("div(exp(alpha*u)*(grad(u) + 1)) = 0", {"at": 1}, right, 1e-3, stated)


def diode(doping):
    """A junction at rest. The potential at its middle is 0, and levels off at the doping's."""
    edge = math.asinh(doping / 2)
    pde = "-eps*laplace(u) = N*sign(x - 0.5) - 2*sinh(u)"
    return Case(pde, {"at": 0.8}, edge, 1e-6, given(held(-edge, edge), N=doping, eps=doping * 2e-4))


# Monod's values are from a monotone iteration on 2,001 points.
CASES = {
    "monod": Case(MONOD, QUARTER, 0.2975, 1e-3, given(held(1, u0=1), K=0.1)),
    "monod, steep": Case(MONOD, QUARTER, 0.1978, 1e-3, given(held(1, u0=1), K=1e-3)),
    "monod, no guess": Case(MONOD, QUARTER, 0.1978, 1e-3, given(held(1), K=1e-3)),
    "monod, bounded": Case(MONOD, QUARTER, 0.1978, 1e-3, given(held(1, u0=1, lower=0), K=1e-3)),
    "monod, of order 0": Case(
        MONOD, QUARTER, (1 - 5**0.5 / 4) ** 2, 1e-3, given(held(1, u0=1), K=1e-7)
    ),
    "langmuir": Case(
        "laplace(u) = k*u/(1 + 20*u)^2 - k*(1 - x/2)/(21 - 10*x)^2",
        MIDDLE,
        0.75,
        1e-8,
        given(held(1, 0.5, u0=1), k=1000),
    ),
    "bratu, near the fold": Case(BRATU, MIDDLE, bratu(3.51), 5e-3, given(k=3.51)),
    "boltzmann": Case(BOLTZMANN, QUARTER, gouy_chapman(8, 2.5), 0.02, held(8), 1000),
    "boltzmann, large": Case(BOLTZMANN, QUARTER, gouy_chapman(40, 2.5), 0.02, held(40), 1000),
    "boltzmann, coarse": Case(BOLTZMANN, QUARTER, gouy_chapman(20, 2.5), 0.05, held(20), 200),
    "radiation": radiating(1500),
    "radiation, hot": radiating(1e6),
    "dead core": Case("laplace(u) = 48*sqrt(u)", QUARTER, 1 / 16, 5e-3, held(1, u0=1)),
    "dead core, no guess": Case("laplace(u) = 48*sqrt(u)", QUARTER, 1 / 16, 5e-3, held(1)),
    "dead core, bounded": Case("laplace(u) = 48*sqrt(u)", QUARTER, 1 / 16, 5e-3, held(1, lower=0)),
    "dead core, cut": Case("laplace(u) = 48*sqrt(max(u, 0))", QUARTER, 1 / 16, 5e-3, held(1)),
    "dead core, degree 2": Case(
        "laplace(u) = 48*sqrt(u)", QUARTER, 1 / 16, 5e-3, held(1), degree=2
    ),
    "dead core, steep": Case(
        "laplace(u) = k*u^0.1", QUARTER, 0.5**STEEP, 5e-3, given(held(1), k=4 * STEEP * (STEEP - 1))
    ),
    "dead core, from its edge": Case(
        "laplace(u) = -k*(1 - u)^0.1",
        QUARTER,
        1 - 0.5**STEEP,
        5e-3,
        given(held(0, u0=1), k=4 * STEEP * (STEEP - 1)),
    ),
    "dead core, fed": Case("laplace(u) = 48*sqrt(u)", QUARTER, 1 / 16, 5e-3, fed(8)),
    "monod, fed": Case(MONOD, {"at": 0}, 0.2, 1e-3, given(fed(2), K=1e-6)),
    "removable pole": Case(
        "-laplace(u) + 30*u - 40*sin(u)/u = 30*(x - 0.523) - 40*sin(x - 0.523)/(x - 0.523)",
        QUARTER,
        -0.273,
        1e-9,
        held(-0.523, 0.477, u0=1),
    ),
    "p = 3": Case(P_LAPLACE, "u", p_laplace(3), 1e-3, given(p=3)),
    "p = 8": Case(P_LAPLACE, "u", p_laplace(8), 1e-3, given(p=8)),
    "p = 1.3": Case(
        "-div((1e-24 + grad(u)^2)^(p/2 - 1)*grad(u)) = 1", "u", p_laplace(1.3), 2e-3, given(p=1.3)
    ),
    "porous": Case("-laplace(u^3) = 8", MIDDLE, 1, 1e-3),
    "porous, fed": Case("laplace(u^4) = 0", MIDDLE, 0.5**0.25, 1e-3, held(1, 0)),
    "scherk": Case(
        SURFACE,
        {"at": [0.25, 0.5]},
        -math.log(math.cos(0.75)) / 3,
        0.03,
        given({"boundary": {"default": {"dirichlet": SCHERK}}}, k=3),
        24,
        2,
    ),
    "steep line": Case("div(grad(u)/sqrt(1 + grad(u)^2)) = 0", MIDDLE, 50, 1e-8, held(0, 100)),
    "gardner": gardner(5, 0.1),
    "gardner, dry": gardner(20, 1e-5),
    "allen-cahn": Case(
        "-1e-3*laplace(u) = u - u^3", {"at": 0.04}, math.tanh(0.04 / 2e-3**0.5), 5e-3, {"u0": 0.7}
    ),
    "diode": diode(1e6),
    "diode, doped": diode(1e10),
    "ignition": Case(
        ARRHENIUS,
        MIDDLE,
        root(lambda u: u - math.exp(u / (1 + u / 10)), 100, 1e5),
        1e-8,
        given(SEALED, k=1),
    ),
    "burgers": Case(
        "0.02*laplace(u) = u*grad(u)", {"at": 0.05}, -math.tanh(1.25), 5e-3, held(0, -1)
    ),
    "logarithm": Case("-laplace(u) + log(u) = -9", MIDDLE, math.exp(-9), 1e-8, SEALED),
    "cube": Case("8 = u^3", MIDDLE, 2, 1e-9),
    "to zero": Case("-laplace(u) + u^3 = 0", "1 + u", 1, 1e-9, {**SEALED, "u0": 1}),
    "beside a pole": Case("1/(u - 1) = 2", MIDDLE, 1.5, 1e-9, {"u0": 3}),
    "integral": Case("-(1 + 1e4*integral(u)^2)*laplace(u) = 12*101/10", "u", 0.1),
    "nested integrals": Case("u + 30*integral(u*integral(u^2)) = 242", "u", 2, 1e-9),
    "level by an integral": Case(
        "-laplace(u) + integral(u)^3 = 8 + cos(pi*x)", "u", 2, 1e-8, {**SEALED, "u0": 1}
    ),
    "explicit": Case("-laplace(u) + explicit(1e3*u) = 1e3*x", MIDDLE, 0.5, 1e-9, held(0, 1)),
    "binding": Case(
        ["laplace(u) = 1e6*u*v", "laplace(v) = 1e6*u*v"],
        {"at": 0.25, "of": "u"},
        0.5,
        1e-3,
        {"boundary": {"default": {"dirichlet": {"u": "1 - x", "v": "x"}}}},
    ),
    "kovasznay": Case(
        FLOW,
        {"at": [0.5, 0.5], "of": "u"},
        1 + math.exp(LAMBDA / 2),
        5e-3,
        given(enclosed(KOVASZNAY), nu=1 / 40, tau=1e-4),
        10,
        2,
        2,
    ),
    # Ghia, Ghia and Shin's least u on the middle line, at Re = 1000.
    "cavity": Case(
        FLOW,
        {"at": [0.5, 0.1719], "of": "u"},
        -0.383,
        0.15,
        given(
            enclosed({"u": "y^200*(1 - (2*x - 1)^200)", "v": 0}),
            nu=1e-3,
            tau=1e-4,
        ),
        16,
        2,
        2,
    ),
}


def solved(case, **run):
    """Return each sample's observed value."""
    domain = (spde.Domain.interval if case.dim == 1 else spde.Domain.square)(case.cells)
    problem = spde.Problem(domain, pde=case.pde, **case.stated)
    result = spde.simulate(
        problem, steps=1, degree=case.degree, observe={"q": case.observed}, **run
    )
    return np.asarray(result.samples("q"))
