"""Problems whose answers are known from closed forms, sums over modes or SciPy's integrators.

Each is a function of no arguments that returns a `Case`. Many are made to mislead: their coarse
levels agree on a wrong answer.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import cos, exp, pi, sin, sqrt
from scipy import integrate, special, stats

import spdefenics as spde

LINE, SQUARE, CUBE = spde.Domain.interval, spde.Domain.square, spde.Domain.cube
SEALED = {"default": {"flux": 0}}
WHITE, SCALAR = spde.SpectralNoise(r=0), spde.ScalarNoise()
J = np.arange(1, 200_001)
CASES = {}


class Case(NamedTuple):
    """`exact` is the mean of the observable `q` at T. `steps` are few, but not absurd."""

    problem: spde.Problem
    observe: dict[str, Any]
    exact: float
    steps: int
    run: dict[str, Any]


def case(function):
    CASES[function.__name__] = function
    return function


def made(domain, q, exact, steps=8, observe=None, run=None, **stated):
    problem = spde.Problem(domain, **stated)
    return Case(problem, {**(observe or {}), "q": q}, float(exact), steps, run or {})


def variances(rates, weights, T):
    return np.sum(weights * -np.expm1(-2 * rates * T) / (2 * rates))


def ode(rate, start, T):
    run = integrate.solve_ivp(rate, (0, T), start, "Radau", rtol=1e-10, atol=1e-14)
    return run.y[:, -1]


# Diffusion without noise


@case
def decay():
    return made(LINE(16), {"at": 0.5}, exp(-(pi**2) / 2), u0="sin(pi*x)", T=0.5)


@case
def decay_by_euler():
    run = {"scheme": "euler"}
    return made(LINE(32), {"at": 0.5}, exp(-(pi**2) / 2), 16, run=run, u0="sin(pi*x)", T=0.5)


@case
def decay_on_a_square():
    exact = 4 / pi**2 * exp(-0.4 * pi**2)
    return made(SQUARE(16), "u", exact, u0="sin(pi*x)*sin(pi*y)", T=0.2)


@case
def decay_in_a_cube():
    u0 = "sin(pi*x)*sin(pi*y)*sin(pi*z)"
    return made(CUBE(6), "u^2", exp(-0.3 * pi**2) / 8, u0=u0, T=0.05)


@case
def decay_on_an_odd_mesh():
    return made(LINE(25), "u^2", exp(-0.8 * pi**2) / 2, 7, u0="sin(2*pi*x)", T=0.1)


@case
def decay_of_degree_2():
    return made(LINE(16), "u", 2 / pi * exp(-(pi**2) / 5), run={"degree": 2}, u0="sin(pi*x)", T=0.2)


@case
def rough_start():
    odd = J[::2]
    return made(
        LINE(64), "u", np.sum(8 / (pi * odd) ** 2 * exp(-((pi * odd) ** 2) * 0.01)), u0=1, T=0.01
    )


@case
def pulse():
    left = (exp(-5 * 0.689) - exp(-5 * 0.699)) * 20
    return made(LINE(4), "u", left, f="where(0.301 < t < 0.311, 100, 0)", c=5, boundary=SEALED)


@case
def fast_forcing():
    w = 128 * pi
    exact = w * (exp(-3) - 1) / (9 + w**2)
    return made(LINE(2), "u", exact, f="sin(128*pi*t)", c=3, boundary=SEALED)


@case
def swinging_wall():
    exact = (np.sinh(sqrt(20j * pi) / 2) / np.sinh(sqrt(20j * pi))).real
    walls = {"left": {"dirichlet": "cos(20*pi*t)"}}
    return made(LINE(32), {"at": 0.5}, exact, 64, boundary=walls, T=2)


@case
def growth():
    return made(LINE(16), "u", 2 / pi * exp(20 - pi**2), 16, c=-20, u0="sin(pi*x)")


@case
def warm_offset():
    walls = {"default": {"dirichlet": 300}}
    exact = 2 / pi * exp(-(pi**2) * 0.3)
    return made(LINE(32), "u - 300", exact, u0="300 + sin(pi*x)", boundary=walls, T=0.3)


@case
def micrometres():
    domain, exact = LINE(32, extent=(0, 1e-6)), 2e-6 / pi * exp(-(pi**2) * 0.2)
    return made(domain, "u", exact, a=1e-9, u0="sin(pi*x/1e-6)", T=2e-4)


@case
def heat_on_a_sphere():
    return made(spde.Domain.sphere(0.3), "u*z", 4 * pi / 3 * exp(-1), u0="z", T=0.5)


# Steady problems


@case
def torsion_of_a_disk():
    return made(spde.Domain.disk(0.2), "u", pi / 8, 1, pde="-laplace(u) = 1")


@case
def torsion_of_a_square():
    odd = J[:99:2]
    exact = 1 / 12 - 16 / pi**5 * np.sum(np.tanh(odd * pi / 2) / odd**5)
    return made(SQUARE(32), "u", exact, 1, pde="-laplace(u) = 1")


@case
def ball():
    return made(spde.Domain.ball(0.4), "u", 4 * pi / 45, 1, pde="-laplace(u) = 1")


@case
def bratu():
    return made(LINE(8), {"at": 0.5}, 0.140539214, 1, pde="-laplace(u) = exp(u)")


@case
def boundary_layer():
    return made(LINE(32), "u", 1 / 2 - 1 / 50, 1, pde="-laplace(u)/50 + grad(u) = 1")


@case
def thin_layers():
    return made(LINE(16), "1 - u", 0.02, 1, pde="-laplace(u)/1e4 + u = 1")


@case
def helmholtz():
    walls, exact = {"left": {"dirichlet": 1}}, sin(100) / sin(200)
    return made(LINE(8), {"at": 0.5}, exact, 1, pde="-laplace(u) - 200^2*u = 0", boundary=walls)


@case
def layered():
    pde, walls = "-div((1 + 0.9*sin(400*pi*x))*grad(u)) = 0", {"right": {"flux": 1}}
    return made(LINE(8), {"at": 1}, 1 / sqrt(0.19), 1, pde=pde, boundary=walls)


@case
def fine_source():
    return made(LINE(8), "u^2", 0.5, 1, pde="-laplace(u) = (128*pi)^2*sin(128*pi*x)")


@case
def flux_at_a_wall():
    q = {"integral": "grad(u)[0]", "boundary": "left"}
    return made(LINE(32), q, pi, 1, pde="-laplace(u) = pi^2*sin(pi*x)")


# Reactions


@case
def logistic():
    exact = 1 / (1 + 999 * exp(-8))
    return made(LINE(1), "u", exact, f="8*u*(1 - u)", u0=0.001, boundary=SEALED)


@case
def ignition():
    exact = ode(lambda t, u: u**2 - u**3, [0.01], 104)[0]
    return made(LINE(1), "u", exact, 16, f="u^2 - u^3", u0=0.01, T=104, boundary=SEALED)


@case
def robertson():
    def rate(t, y):
        back, on = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-back, back - on, on]

    pde = [
        "du = (1e4*v*w - 0.04*u)*dt",
        "dv = (0.04*u - 1e4*v*w - 3e7*v^2)*dt",
        "dw = 3e7*v^2*dt",
    ]
    return made(LINE(1), "u", ode(rate, [1, 0, 0], 400)[0], pde=pde, u0={"u": 1}, T=400)


@case
def predators():
    exact = ode(lambda t, y: [y[0] * (1 - y[1]), y[1] * (y[0] - 1)], [3, 1], 20)[0]
    pde = ["du = u*(1 - v)*dt", "dv = v*(u - 1)*dt"]
    return made(LINE(1), "u", exact, 64, pde=pde, u0={"u": 3, "v": 1}, T=20)


@case
def fisher_front():
    def wave(x):
        return (1 + exp((x - 5 / sqrt(6) * 4) / sqrt(6))) ** -2.0

    stated = {"f": "u*(1 - u)", "u0": "(1 + exp(x/sqrt(6)))^-2", "T": 4, "boundary": SEALED}
    return made(LINE(64, extent=(-30, 30)), {"at": 7.5}, wave(7.5), **stated)


@case
def pinned_front():
    stated = {"a": 1e-5, "f": "u*(1 - u)*(u - 0.25)", "T": 300, "boundary": SEALED}
    return made(LINE(8), {"at": 0.5}, 1, 300, u0="where(x < 0.25, 1, 0)", **stated)


@case
def thin_front():
    stated = {"a": 1e-4, "f": "u*(1 - u)*(u - 0.25)", "T": 100, "boundary": SEALED}
    u0 = "1/(1 + exp((x - 0.25)/sqrt(2e-4)))"
    return made(LINE(128), "u", 0.25 + sqrt(2e-4) * 25, 64, u0=u0, **stated)


@case
def porous_medium():
    u0, exact = "max(1 - x^2/12, 0)", 2 ** (-1 / 3)
    stated = {"pde": "du = div(2*u*grad(u))*dt", "u0": u0, "boundary": SEALED}
    return made(LINE(64, extent=(-6, 6)), {"at": 0}, exact, **stated)


# Waves and flows


def oscillator(w):
    pde = ["du = w*v*dt", "dv = -w*u*dt"]
    return made(LINE(1), "u", cos(w), pde=pde, u0={"u": 1}, parameters={"w": w})


CASES |= {f"oscillator_{w}": lambda w=w: oscillator(w) for w in (5, 20, 177)}


@case
def standing_wave():
    pde, q = ["du = v*dt", "dv = laplace(u)*dt"], {"at": 0.5, "of": "u"}
    return made(LINE(16), q, cos(20), 32, pde=pde, u0={"u": "sin(pi*x)"}, T=20 / pi)


@case
def many_periods():
    pde, q = ["du = v*dt", "dv = laplace(u)*dt"], {"at": 0.5, "of": "u"}
    return made(LINE(8), q, cos(pi / 4), 512, pde=pde, u0={"u": "sin(pi*x)"}, T=40.25)


@case
def short_wave():
    pde = ["du = v*dt", "dv = laplace(u)*dt"]
    return made(LINE(8), "u^2", 0.25, pde=pde, u0={"u": "sin(40*pi*x)"}, T=1 / 160)


@case
def damped_by_euler():
    pde, run = ["du = 12*v*dt", "dv = -12*u*dt"], {"scheme": "euler"}
    return made(LINE(1), "u^2 + v^2", 1, 16, run=run, pde=pde, u0={"u": 1})


@case
def carried_wave():
    stated = {"a": 0.01, "b": 1, "u0": "sin(2*pi*x)"}
    return made(LINE(64, periodic=True), "u*sin(2*pi*x)", exp(-0.04 * pi**2) / 2, **stated)


@case
def shock():
    walls = {"left": {"dirichlet": 1}}
    stated = {"pde": "du = -div([u^2/2])*dt", "u0": "x < 0.25", "boundary": walls}
    return made(LINE(64), "u*x", 0.75**2 / 2, **stated)


# Additive noise


@case
def white_noise():
    return made(LINE(32), "u^2", variances((pi * J) ** 2, 1, 0.5), noise=WHITE, T=0.5)


@case
def white_noise_by_euler():
    exact, run = variances((pi * J) ** 2, 1, 0.5), {"scheme": "euler", "samples": 2048}
    return made(LINE(32), "u^2", exact, 16, run=run, noise=WHITE, T=0.5)


@case
def stationary():
    return made(LINE(8), "u^2", 1 / 12, noise=WHITE, T=1e6)


@case
def few_modes():
    exact, noise = variances((pi * J) ** 2, 1, 0.02), spde.SpectralNoise(r=0, modes=3)
    return made(LINE(64), "u^2", exact, noise=noise, T=0.02, run={"samples": 1024})


@case
def smooth_noise_on_a_square():
    rates = pi**2 * np.add.outer(J[:400] ** 2, J[:400] ** 2)
    exact = variances(rates, rates**-2.0, 0.1)
    return made(SQUARE(16), "u^2", exact, noise=spde.SpectralNoise(r=2), T=0.1)


@case
def rough_noise_on_a_square():
    rates = pi**2 * np.add.outer(J[:2000] ** 2, J[:2000] ** 2)
    exact = variances(rates, 1 / rates, 0.1)
    return made(SQUARE(32), "u^2", exact, noise=spde.SpectralNoise(r=1), T=0.1)


@case
def noise_in_a_cube():
    rates = pi**2 * (J[:80, None, None] ** 2 + J[:80, None] ** 2 + J[:80] ** 2)
    exact = variances(rates, rates**-2.0, 0.05)
    return made(CUBE(6), "u^2", exact, noise=spde.SpectralNoise(r=2), T=0.05)


@case
def noise_on_a_disk():
    rates = special.jn_zeros(0, 2000) ** 2
    exact = variances(rates, 4 * pi / rates, 0.3)
    return made(spde.Domain.disk(0.2), "u^2", exact, noise=SCALAR, T=0.3)


@case
def fast_field():
    stated = {"c": 1e5, "f": 3e5, "g": sqrt(2e5), "a": 1e-3, "boundary": SEALED}
    return made(LINE(8), "u^2", 10, noise=spde.MaternNoise(length=0.3), **stated)


@case
def fast_field_by_euler():
    stated = {"c": 200, "f": 600, "g": 20, "boundary": SEALED}
    return made(
        LINE(2), "u^2", 10, run={"scheme": "euler", "samples": 2048}, noise=SCALAR, **stated
    )


@case
def thermal_string():
    pde = ["du = v*dt", "dv = (laplace(u) - v)*dt + sqrt(2)*dW"]
    return made(LINE(16), "u^2", 1 / 6, 32, pde=pde, noise=WHITE, T=12)


@case
def boundary_noise():
    walls = {"left": {"flux": 0}, "right": {"noise": "dB"}}
    stated = {"pde": "du = laplace(u)*dt", "boundary": walls, "noise": {"B": SCALAR}}
    return made(LINE(32), "u^2", 0.415938, T=0.25, **stated)


@case
def jumps():
    stated = {"pde": "du = (0.1*laplace(u) - u)*dt + dN", "noise": {"N": spde.PoissonNoise(rate=3)}}
    return made(LINE(16), "u*sin(pi*x)", 0.829405, **stated)


@case
def phi4():
    pde = "du = (laplace(u) + u - u^3)*dt + sqrt(2)*dW"
    domain = LINE(16, extent=(0, 2), periodic=True)
    return made(domain, "u^2/2", 0.827658, 32, pde=pde, noise=WHITE, T=4)


@case
def swift_hohenberg():
    """The value is that of a spectral program."""
    pde = ["du = (-0.5*u - 2*w - laplace(w) - u^3)*dt + 0.01*dW", "w = laplace(u)"]
    domain = LINE(16, extent=(0, 400), periodic=True)
    return made(domain, "u^2/400", 0.327, 100, run={"samples": 16}, pde=pde, noise=WHITE, T=50)


@case
def burgers():
    pde, u0 = "du = (0.05*laplace(u) - u*grad(u))*dt + 0.5*dW", "0.18*pi*sin(2*pi*x)"
    stated = {"pde": pde, "u0": f"{u0}/(1 + 0.9*cos(2*pi*x))", "noise": SCALAR, "T": 0.5}
    return made(LINE(64, periodic=True), "u*sin(2*pi*x)", 0.088355, **stated)


@case
def damped_wave():
    pde, noise = ["du = v*dt", "dv = (laplace(u) - v)*dt + dW"], {"spectrum": [1, 0.25]}
    return made(LINE(32), "u^2", 0.112225, 16, pde=pde, noise=noise, u0={"u": "sin(pi*x)"}, T=2)


@case
def kpz():
    pde = "du = (0.5*laplace(u) + 0.5*dot(grad(u), grad(u)))*dt + dW"
    noise = {"kind": "kernel", "kernel": "cos(2*pi*(x1 - x2))"}
    stated = {"pde": pde, "u0": "log(2 + cos(2*pi*x))", "noise": noise, "T": 0.1}
    return made(LINE(32, periodic=True), "exp(u)*cos(2*pi*x)", 0.073017, **stated)


# Multiplicative noise


@case
def geometric():
    exact = exp(0.25 - 0.5 * pi**2) / 2
    return made(LINE(16), "u^2", exact, g="u", noise=SCALAR, u0="sin(pi*x)", T=0.25)


@case
def stratonovich():
    stated = {"g": "0.7*u", "noise": SCALAR, "calculus": "stratonovich", "boundary": SEALED}
    return made(LINE(1), "u", exp(0.245), 4, u0=1, run={"samples": 4096}, **stated)


@case
def anderson():
    """The value is that of a local time of Brownian motion, far from the walls."""
    exact = 2 * exp(0.5 / 8) * stats.norm.cdf(sqrt(0.5) / 2)
    domain = LINE(64, extent=(0, 8), periodic=True)
    return made(domain, "u^2/8", exact, g="u", noise=WHITE, u0=1, T=0.5)


@case
def feller():
    stated = {"g": "sqrt(u)", "u0": 0.5, "noise": SCALAR, "boundary": SEALED}
    return made(LINE(1), "u^2", 0.75, run={"samples": 2048}, **stated)


# Random inputs


@case
def random_rate():
    random = {"k": {"kind": "uniform", "low": 0.5, "high": 1.5}}
    exact = (exp(-0.1 * pi**2) - exp(-0.3 * pi**2)) / (0.2 * pi**2)
    return made(LINE(16), {"at": 0.5}, exact, a="k", random=random, u0="sin(pi*x)", T=0.2)


def lognormal(cells, length, smoothness):
    random = {"Y": spde.MaternNoise(length=length, smoothness=smoothness)}
    stated = {"pde": "-div(exp(Y)*grad(u)) = 0", "boundary": {"right": {"flux": 1}}}
    return made(LINE(cells), {"at": 1}, exp(0.5), 1, random=random, **stated)


CASES["smooth_lognormal"] = lambda: lognormal(32, 0.2, 1.5)
CASES["rough_lognormal"] = lambda: lognormal(8, 0.01, 0.5)
CASES["short_lognormal"] = lambda: lognormal(16, 0.004, 1.5)


# Events and averages


@case
def exceedance():
    spread = sqrt(variances((pi * J[::2]) ** 2, 2, 0.2))
    q, observe = {"probability": "middle", "above": 0.3}, {"middle": {"at": 0.5}}
    return made(LINE(16), q, stats.norm.sf(0.3 / spread), observe=observe, noise=WHITE, T=0.2)


@case
def passage():
    q, observe = {"probability": "mass", "above": 1, "running": True}, {"mass": "u"}
    exact = 2 * stats.norm.sf(1)
    return made(LINE(4), q, exact, observe=observe, noise=SCALAR, boundary=SEALED)


@case
def passage_by_euler():
    q, observe = {"max": "u", "running": True}, {}
    stated = {"noise": SCALAR, "boundary": SEALED, "run": {"scheme": "euler", "samples": 2048}}
    return made(LINE(1), q, sqrt(2 / pi), observe=observe, **stated)


@case
def time_of_arrival():
    q, observe = {"first_passage": "middle", "below": 0.1}, {"middle": {"at": 0.5}}
    return made(LINE(16), q, np.log(10) / pi**2, observe=observe, u0="sin(pi*x)", T=0.5)


@case
def long_average():
    q, observe = {"time_average": "energy", "after": 2}, {"energy": "u^2"}
    return made(LINE(16), q, 1 / 12, 64, observe, {"samples": 16}, noise=WHITE, T=20)
