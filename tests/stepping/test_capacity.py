"""A capacity m(u): what is stored equals what came in."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erf, erfc

import spdefenics as spde

INTERVAL, INFLOW = spde.Domain.interval, {"outflow": "all", "cumulative": True}


def balance(problem, stored, steps):
    result = spde.simulate(problem, steps=steps, observe={"stored": stored, "out": INFLOW})
    return result.samples("stored")[0], -result.samples("out")[0]


def test_dry_soil_stores_what_is_let_in():
    """Celia's infiltration. Finite volumes in the water content, on 400 cells, give 4.14."""
    S = "((1 + (0.0335*h)^2)^(-0.5))"
    C, K = f"(0.27*0.0335^2*abs(h)*{S}^3)", f"(0.00922*sqrt({S})*(1 - sqrt(1 - {S}^2))^2)"
    problem = spde.Problem(
        INTERVAL(100, extent=(0, 100)),
        pde=f"{C}*dh = div({K}*(grad(h) + [1]))*dt",
        u0=-1000,
        T=86400,
        boundary={"right": {"dirichlet": -75}, "left": {"dirichlet": -1000}},
    )
    stored, let_in = balance(problem, f"0.27*({S} - 1/sqrt(1 + 33.5^2))", 12)
    assert stored == pytest.approx(4.14, rel=0.005)
    assert let_in == pytest.approx(stored, rel=1e-6)


@pytest.mark.parametrize(
    ("peak", "melted"),
    [
        ("where(abs(u - Tm) < w, 1/(2*w), 0)", "min(1, max(0, (u - Tm + w)/(2*w)))"),
        ("exp(-((u - Tm)/w)^2)/(w*sqrt(pi))", "(1 + erf((u - Tm)/w))/2"),
    ],
)
def test_no_node_jumps_over_its_latent_heat(peak, melted):
    def stefan(speed):
        return 2 * speed * np.pi**0.5 - np.exp(-(speed**2)) * (1 / erf(speed) - 0.2 / erfc(speed))

    problem = spde.Problem(
        INTERVAL(40),
        m=f"1 + 2*{peak}",
        parameters={"w": 2e-4, "Tm": 273},
        u0="Tm - 0.2",
        boundary={"left": {"dirichlet": "Tm + 1"}, "right": {"flux": 0}},
        T=0.05,
    )
    stored, let_in = balance(problem, f"u - Tm + 0.2 + 2*{melted}", 5)
    neumann = 2 * (0.05 / np.pi) ** 0.5 / erf(brentq(stefan, 0.01, 2))
    assert stored == pytest.approx(neumann, rel=0.005)
    assert let_in == pytest.approx(stored, rel=1e-5)


@pytest.mark.parametrize("power", [0.5, 3])
def test_a_capacity_may_be_infinite_or_vanish_at_0(power):
    walls = {"left": {"flux": 1}, "right": {"flux": 0}}
    stated = {"parameters": {"p": power}, "boundary": walls, "T": 0.2}
    problem = spde.Problem(INTERVAL(10), m="p*abs(u)^(p - 1)", **stated)
    assert balance(problem, "abs(u)^p", 4) == pytest.approx((0.2, 0.2), rel=1e-5)


def test_a_negative_capacity_is_refused():
    problem = spde.Problem(INTERVAL(4), m="u", f=-1, u0=1, boundary={"default": {"flux": 0}})
    with pytest.raises(spde.ComputationError, match="is not positive"):
        spde.simulate(problem, steps=4)


def test_itos_noise_acts_on_u_and_not_on_what_is_stored():
    """du = dW/2 has the mean 0. The balance of exp(u) alone would give −1/8."""
    stated = {"noise": {"kind": "scalar"}, "boundary": {"default": {"flux": 0}}}
    problem = spde.Problem(INTERVAL(1), m="exp(u)", g="exp(u)/2", **stated)
    u = spde.simulate(problem, steps=16, samples=2048, observe={"u": "u"}).samples("u")
    assert abs(u.mean()) < 4 * u.std() / len(u) ** 0.5 < 0.05
