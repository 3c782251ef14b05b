"""Statements that could be taken for another problem, each against its exact answer."""

import numpy as np
import pytest
from scipy.integrate import solve_bvp

import spdefenics as spde

pytestmark = pytest.mark.filterwarnings("error::spdefenics.StudyWarning")

interval = spde.Domain.interval
LINE, SQUARE = interval(32), spde.Domain.square(8)
SEALED = {"default": {"flux": 0}}


def value(problem, observable, steps=1, **run):
    return spde.simulate(problem, steps=steps, observe={"q": observable}, **run).samples("q")[0]


@pytest.mark.parametrize(
    "pde",
    [
        "-laplace(u) = 1",
        "laplace(u) = -1",
        "0 = laplace(u) + 1",
        "explicit(laplace(u))/2 + laplace(u)/2 = -1",
        "-du = -(laplace(u) + 1)*dt",
        "(laplace(u) + 1)*dt = du",
        ["div(J) = 1", "J + grad(u) = 0"],
        ["E = -grad(u)", "1 = grad(J)", "J = E"],
    ],
)
def test_a_flux_flows_in_however_the_line_is_written(pde):
    walls = {"left": {"flux": 1}, "right": {"robin": 2, "flux": 1}}
    problem = spde.Problem(interval(4), pde=pde, boundary=walls, T=1e3)
    steps = 1 if problem.is_steady else 8
    assert value(problem, "u", steps, degree=2) == pytest.approx(7 / 3, rel=1e-8)


@pytest.mark.parametrize(
    ("pde", "start", "end"),
    [
        ("div(5*h*grad(h)) + 0.002 = 0", 10, 580**0.5),
        ("div(5*(h - 50)*grad(h)) + 0.002 = 0", 60, 50 + 580**0.5),
        ("-div(5*(h - 50)*grad(h)) = 0.002", 60, 50 + 580**0.5),
    ],
)
def test_a_diffusivity_has_the_sign_of_the_stated_values(pde, start, end):
    walls = {"left": {"dirichlet": start}, "right": {"flux": 0.2}}
    problem = spde.Problem(interval(50, extent=(0, 1000)), pde=pde, boundary=walls)
    assert value(problem, {"at": 1000}) == pytest.approx(end, rel=1e-9)


INFLOW = {"left": {"flux": {"u": 1}}, "right": {"dirichlet": 0}}
BOTH = {"left": {"flux": {"u": 1, "v": 0}}, "right": {"dirichlet": 0}}
ROOTS = np.sqrt((3 + np.array([1, -1]) * 5**0.5) / 2)  # of the exchange below, with their shares
SHARES = (1 - np.array([1, -1]) / 5**0.5) / 2


@pytest.mark.parametrize(
    ("pde", "walls", "exact"),
    [
        ("-div(1e4*grad(u)*(1 - 1000*abs(grad(u)))) = 0", INFLOW, (1 - 0.6**0.5) / 2000),
        ("div(5*(1 + grad(u) - 1/(1 + grad(u)))) = 0", INFLOW, 1.1 - 1.01**0.5),
        (["-div(log(w)*grad(u)) = 0", "w = exp(1)"], INFLOW, 1),
        (["div((top - bed)*grad(u)) = 0", "bed = 50", "top = 60"], INFLOW, 0.1),
        (["-laplace(u) = 0", "v = laplace(u)"], INFLOW, 1),
        (["-laplace(u) = -v", "u = v"], INFLOW, np.tanh(1)),
        (["v = laplace(u)", "u = v"], {**INFLOW, "left": {"flux": 1}}, np.tanh(1)),
        (["-div(grad(u) + 2*grad(v)) = 0", "-div(grad(v) - 2*grad(u)) = 0"], BOTH, 0.2),
        (["-div(grad(v) + 2*grad(u)) = 0", "-div(grad(u) + 2*grad(v)) = 0"], BOTH, 2 / 3),
        (["v = u - laplace(u)", "u = 2*v - laplace(v)"], BOTH, SHARES @ (np.tanh(ROOTS) / ROOTS)),
        (["div(J) = 0", "J = 5*q", "q = -grad(u)"], {"left": {"dirichlet": {"q": 1}}}, 1),
        (["div(J) = 0", "J + J*abs(J) = -grad(u)"], {"left": {"flux": 1}}, 2),
        (["div(J) = 0", "J = -grad(mu)", "mu = 4*u"], {"left": {"flux": 1}}, 0.25),
        (["grad(v) = 2", "grad(u) = v"], {"right": {"dirichlet": {"u": 0, "v": 2}}}, -1),
    ],
)
def test_each_line_gets_its_own_flux(pde, walls, exact):
    problem = spde.Problem(LINE, pde=pde, boundary=walls)
    assert value(problem, {"at": 0, "of": "u"}, degree=2) == pytest.approx(exact, rel=1e-6)


def test_a_flux_that_is_stated_twice_or_has_no_linear_law_is_refused():
    walls = {"left": {"dirichlet": {"J": 1}, "flux": {"u": 1}}}
    with pytest.raises(spde.InputError, match="gives too"):
        spde.Problem(LINE, pde=["div(J) = 0", "J = -grad(u)"], boundary=walls)
    with pytest.raises(spde.InputError, match="linear in J"):
        spde.Problem(LINE, pde=["div(J) = 0", "J*(1 + abs(J)) = -grad(u)"])


@pytest.mark.parametrize(
    ("laws", "start"),
    [
        (["e = H/2", "w = e/5", "k = exp(w)"], 70),
        (["w + w^3 - laplace(w) = H"], 350),
        (["w = -log(H)/log(10)"], 1e-7),
    ],
)
def test_a_start_is_followed_through_the_lines(laws, start):
    problem = spde.Problem(interval(2), pde=["dH = 0*dt", *laws], u0={"w": 7}, boundary=SEALED)
    assert value(problem, "H") == pytest.approx(start, rel=1e-9)


def test_a_negated_line_gives_its_noise_the_same_spectrum():
    lines = "du = 2*laplace(u)*dt + dW", "-dW - 2*laplace(u)*dt = -du"
    problems = [spde.Problem(LINE, pde=pde, noise={"r": 1}) for pde in lines]
    problems.append(spde.Problem(LINE, a=2, noise={"r": 1}))
    *found, expected = (value(problem, "u^2", 4, samples=1) for problem in problems)
    assert found == pytest.approx([expected] * 2, rel=1e-12)


@pytest.mark.parametrize(
    "chemistry", ["mu + 0.01*laplace(u) = u^3 - u", "u^3 - u - 0.01*laplace(u) = mu"]
)
def test_a_line_that_diffuses_another_unknown_keeps_its_own_on_the_left(chemistry):
    walls = {"default": {"flux": {"u": 0, "mu": 0.5}}}  # -0.01 du/dn, so mu gains 1 in all
    problem = spde.Problem(LINE, pde=["du = laplace(mu)*dt", chemistry], boundary=walls, T=1e-30)
    assert value(problem, "mu") == pytest.approx(1)


@pytest.mark.parametrize("balance", ["du = -div(J)*dt", "du = -grad(J)*dt"])
@pytest.mark.parametrize("held", [None, 0, {"u": 0}])
def test_a_balance_and_a_flux_law_are_the_heat_equation(balance, held):
    walls = None if held is None else {"default": {"dirichlet": held}}
    stated = {"u0": {"u": "sin(pi*x)"}, "boundary": walls, "T": 0.1}
    problem = spde.Problem(interval(33), pde=[balance, "J = -grad(u)"], **stated)
    found = value(problem, {"at": 0.5, "of": "u"}, 200, scheme="crank-nicolson")
    assert found == pytest.approx(np.exp(-(np.pi**2) / 10), rel=2e-3)


def test_a_flux_that_is_held_flows_through_its_wall():
    pde = ["div([Jx, Jy]) = 0", "Jx = -2*grad(u)[0]", "Jy = -2*grad(u)[1]"]
    sealed = {"dirichlet": {"Jy": 0}}
    walls = {"left": {"dirichlet": {"Jx": 3}}, "top": sealed, "bottom": sealed}
    problem = spde.Problem(SQUARE, pde=pde, boundary=walls)
    assert value(problem, "abs(u - 1.5*(1 - x)) + abs(Jx - 3)") < 1e-12


def test_a_pressure_and_a_velocity_are_each_held_at_their_own_end():
    walls = {"left": {"dirichlet": {"v": "sin(t)"}}, "right": {"dirichlet": {"p": "sin(t - 1)"}}}
    pde = ["dp = -div(v)*dt", "dv = -grad(p)*dt"]
    problem = spde.Problem(LINE, pde=pde, u0="sin(-x)", boundary=walls, T=2)
    assert value(problem, "abs(p - sin(t - x))", 200, scheme="midpoint") < 1e-3


@pytest.mark.parametrize("sides", [{}, SEALED])
def test_a_string_is_driven_by_the_velocity_of_its_end(sides):
    walls = {"left": {"dirichlet": {"v": "cos(t)"}}, "right": {"dirichlet": "sin(t - 1)"}}
    u0 = {"u": "sin(-x)", "v": "cos(x)"}
    pde = ["du = v*dt", "dv = laplace(u)*dt"]
    problem = spde.Problem(LINE, pde=pde, u0=u0, boundary=walls | sides, T=2)
    assert value(problem, "abs(u - sin(t - x))", 200, scheme="midpoint") < 1e-3


def test_a_driven_side_may_meet_one_that_is_held():
    walls = {"left": {"dirichlet": {"v": "y"}}, "default": {"dirichlet": "t*y"}}
    pde = ["du = v*dt", "dv = laplace(u)*dt"]
    problem = spde.Problem(SQUARE, pde=pde, u0={"v": "y"}, boundary=walls)
    assert value(problem, "abs(u - t*y)", 8, scheme="midpoint") < 1e-12


@pytest.mark.parametrize(
    ("flow", "centre"),
    [
        ("dot(grad(h), grad(c))", 1 / (np.e - 1)),  # of exp(x)
        ("-explicit(grad(c))", 1 / (np.e - 1)),
        ("-c*grad(c)/2", 1 / (1 - np.exp(-1 / 4)) - 4),  # of 1/(x0 - x)
    ],
)
def test_a_total_flux_of_0_closes_a_wall_against_any_flow(flow, centre):
    pde = ["-laplace(h) = 0", f"dc = (laplace(c) + {flow})*dt"]
    walls = {"default": {"dirichlet": {"h": "-x"}, "total_flux": {"c": 0}}}
    problem = spde.Problem(LINE, pde=pde, u0={"c": 1}, boundary=walls)
    assert value(problem, "c", 32) == pytest.approx(1, rel=1e-12)
    assert value(problem, "c*x", 32) == pytest.approx(centre, rel=1e-3)


def test_the_start_of_an_unknown_without_dt_is_used():
    pde = ["dm = -(grad(u) + u*grad(u))*dt", "u - laplace(u) = m"]
    ring, bump = interval(240, extent=(-30, 30), periodic=True), "1.5/cosh(0.288675*x)^2"
    soliton = spde.Problem(ring, pde=pde, u0={"u": bump}, T=4)
    assert value(soliton, {"at": 6, "of": "u"}, 400) == pytest.approx(1.5, rel=1e-3)
    with pytest.warns(spde.StudyWarning, match="it starts m, and not u"):
        value(spde.Problem(ring, pde=pde, u0=bump, T=0.01), "u")


def test_each_sample_starts_from_its_own_temperature():
    pde, random = ["dH = -T*dt", "H = T + explicit(T^3)"], {"k": {"kind": "uniform"}}
    problem = spde.Problem(interval(2), pde=pde, u0={"T": "k"}, random=random)
    ensemble = spde.Ensemble(problem, steps=4, samples=8)
    k = ensemble["k"].reshape(-1, 1)
    np.testing.assert_allclose(ensemble["H"], np.tile(k + k**3, 3), rtol=1e-9)


def test_melting_is_told_how_to_state_its_enthalpy():
    def front(temperature):
        walls = {"left": {"dirichlet": {"T": 1}}, "right": {"flux": 0}}
        stated = {"u0": {"H": -0.5}, "T": 0.1, "boundary": walls}
        pde = ["dH = laplace(T)*dt", f"T = {temperature}"]
        problem = spde.Problem(interval(200, extent=(0, 2)), pde=pde, **stated)
        return value(problem, "min(max(H/5, 0), 1)", 100)

    law = "min(H, 0) + max(H - 5, 0)"
    with pytest.raises(spde.InputError, match=r"write T = H \+ explicit\(f\(H\) - H\)"):
        front(law)
    assert front(f"H + explicit({law} - H)") == pytest.approx(0.173, abs=0.002)  # Neumann's


def test_a_start_that_cannot_be_used_is_named():
    pde = ["dn = 0*dt", "dp = 0*dt", "-laplace(v) = p - n"]
    with pytest.raises(spde.InputError, match=r"u0\.v: .*State u0 for n and p"):
        spde.Problem(LINE, pde=pde, u0={"v": "x"})
    with pytest.warns(spde.StudyWarning, match=r"u0\.v: it has no effect"):
        value(spde.Problem(LINE, pde=pde, u0={"v": "x", "n": 0, "p": 0}), "v")


@pytest.mark.parametrize(
    ("pde", "boundary"),
    [
        ("div(x*p + grad(p)) = 0", SEALED),
        ("-div((1 + p^2)*grad(p)) = x", SEALED),
        ("laplace(p) = p*grad(p)", SEALED),
        ("laplace(p) = grad(p)", {"default": {"total_flux": 0}}),
        ("-laplace(p) = 0", {"left": {"dirichlet": 0}, "right": {"robin": -0.1}}),
    ],
)
def test_a_steady_problem_with_many_answers_says_so(pde, boundary):
    problem = spde.Problem(interval(64, extent=(-5, 5)), pde=pde, boundary=boundary)
    with pytest.raises(spde.InputError, match="not unique"):
        value(problem, "p")


@pytest.mark.parametrize("start", [0, 0.7])
@pytest.mark.parametrize("size", [1e-20, 1, 1e20])
def test_a_solution_of_0_is_not_taken_for_one_of_many(size, start):
    stated = {"boundary": SEALED, "parameters": {"U": size}, "u0": start * size}
    problem = spde.Problem(LINE, pde="laplace(u)/U = exp(u/U) - 1", **stated)
    assert value(problem, "abs(u)") < 1e-14 * size


@pytest.mark.parametrize(
    ("right", "u0"),
    [("0", "exp(-x^2)/sqrt(pi)"), ("integral(p) - 1", 0), ("1e-3*(1 - integral(p))", 0)],
)
def test_a_stated_total_makes_it_unique(right, u0):
    pde = f"div(x*p + grad(p)) = {right}"
    problem = spde.Problem(interval(64, extent=(-6, 6)), pde=pde, boundary=SEALED, u0=u0)
    assert value(problem, {"at": 0}, degree=2) == pytest.approx((2 * np.pi) ** -0.5, rel=1e-3)


def test_a_body_on_rollers_may_slide():
    shear = "grad(u)[1] + grad(v)[0]"
    pde = [f"-div([2*grad(u)[0], {shear}]) = 0", f"-div([{shear}, 2*grad(v)[1]]) = 0"]
    walls = {"left": {"dirichlet": {"u": 0}}, "right": {"flux": {"u": 1}}, **SEALED}
    assert value(spde.Problem(SQUARE, pde=pde, boundary=walls), "abs(u - x/2) + abs(v)") < 1e-12


@pytest.mark.parametrize("size", [1e-20, 1e20])
def test_sources_that_do_not_balance_are_refused_in_any_units(size):
    stated = {"boundary": SEALED, "parameters": {"q": size}}
    with pytest.raises(spde.InputError, match="no solution"):
        value(spde.Problem(LINE, pde="-laplace(u) = q*x", **stated), "u")
    level = spde.Problem(LINE, pde="-laplace(u) = q/3 - integral(q/3)/integral(1)", **stated)
    assert value(level, "abs(u)") < 1e-14 * size


def test_an_open_outlet_fixes_the_level_of_a_pressure():
    """Between plates, with the inflow y(1 - y), the pressure falls by 2 in each unit of length."""
    pde = [
        "-div(grad(u) - [p, 0]) + dot([u, v], grad(u)) = 0",
        "-div(grad(v) - [0, p]) + dot([u, v], grad(v)) = 0",
        "-0.01*laplace(p) + grad(u)[0] + grad(v)[1] = 0",
    ]
    fall = {"p": "-0.02*normal[0]"}
    walls = {
        "default": {"dirichlet": {"u": "y*(1 - y)", "v": 0}, "flux": fall},
        "right": {"flux": {"u": 0, "v": 0} | fall},
    }
    problem = spde.Problem(spde.Domain.square(4), pde=pde, boundary=walls)
    assert value(problem, "abs(p - 2*(1 - x))", degree=2) < 1e-9


@pytest.mark.parametrize("density", [1, 1e8, 1e20])
def test_a_large_unknown_does_not_hide_a_small_one(density):
    x = np.linspace(0, 1, 400)
    ends = lambda left, right: [left[0] - 4, right[0]]  # noqa: E731
    exact = solve_bvp(lambda _, y: [y[1], 30 * np.sinh(y[0])], ends, x, np.zeros((2, 400))).sol(x)
    pde = ["-laplace(n) = 1e-30*p", "-laplace(p) = -30*sinh(p)*n/N"]
    walls = {side: {"dirichlet": {"p": p, "n": "N"}} for side, p in (("left", 4), ("right", 0))}
    stated = {"parameters": {"N": density}, "u0": {"n": "N"}}
    problem = spde.Problem(interval(64), pde=pde, boundary=walls, **stated)
    assert value(problem, "p") == pytest.approx(np.trapezoid(exact[0], x), rel=1e-3)

    pde = ["dn = 0*dt", "dp = 8*p*(1 - p)*n/N*dt"]
    problem = spde.Problem(interval(1), pde=pde, **stated | {"u0": {"n": "N", "p": 0.01}}, T=0.5)
    logistic = 1 / (1 + 99 * np.exp(-4))
    assert value(problem, "p", 80, scheme="midpoint") == pytest.approx(logistic, rel=1e-3)


@pytest.mark.parametrize("size", [1e-20, 1, 1e20])
def test_an_unknown_that_is_all_rounding_does_not_stall_an_iteration(size):
    stated = {"parameters": {"V": size}, "u0": {"u": 0.7}}
    pde = ["du = (laplace(u) - u^3 + v/V)*dt", "dv = V*(3*u^2 - u*u - 2*u^2 + grad(u))*dt"]
    problem = spde.Problem(interval(16, periodic=True), pde=pde, **stated)
    assert value(problem, "u", 64, scheme="midpoint") == pytest.approx(0.7 / 1.98**0.5, rel=1e-4)

    pde = ["-laplace(u) + 90*u^3 + v/V = 90*0.7^3", "-laplace(v) = V*u*grad(u)"]
    walls = {"default": {"dirichlet": {"u": 0.7, "v": 0}}}
    problem = spde.Problem(LINE, pde=pde, boundary=walls, parameters={"V": size})
    assert value(problem, "abs(u - 0.7) + abs(v/V)") < 1e-12


Q = 2 * np.pi / 1e-8
IN_SI_UNITS = {
    "light": (0.3, 1e-9, ["du = v*dt", "dv = 3e8^2*laplace(u)*dt"], -1),
    "Cahn-Hilliard": (
        5e-9,
        1,
        ["du = 1e-26*laplace(mu)*dt", "mu = 1e8*u - 1e-10*laplace(u)"],
        np.exp(-1e-26 * Q**2 * (1e8 + 1e-10 * Q**2)),
    ),
    "Debye": (
        1e-6,
        1e-6,
        ["du = 1e-9*div(grad(u) + 1e22*grad(p)/0.025)*dt", "-7e-10*laplace(p) = 1.6e-19*u"],
        np.exp(-1e-15 * ((np.pi / 1e-6) ** 2 + 1e22 * 1.6e-19 / 7e-10 / 0.025)),
    ),
}


@pytest.mark.parametrize("name", IN_SI_UNITS)
def test_a_mode_in_si_units(name):
    length, T, pde, factor = IN_SI_UNITS[name]
    u0 = {"u": f"1e20*sin(pi*x/{length})"}
    problem = spde.Problem(interval(32, extent=(0, length)), pde=pde, u0=u0, T=T)
    found = value(problem, {"at": length / 2, "of": "u"}, 64, scheme="crank-nicolson")
    assert found == pytest.approx(1e20 * factor, rel=2e-3)


@pytest.mark.parametrize("length", [1e-20, 1e20])
def test_nodal_quadrature_in_any_unit_of_length(length):
    problem = spde.Problem(interval(4, extent=(0, length)), f="u^2", u0=1, boundary=SEALED, T=0.01)
    assert value(problem, "u", scheme="euler", lumped=True) == pytest.approx(
        1.01 * length, rel=1e-12, abs=0
    )


def test_a_line_that_defines_a_stress_needs_no_iteration():
    a, b = "(C*(grad(u)[0] + 0.3*grad(v)[1]))", "(C*(grad(v)[1] + 0.3*grad(u)[0]))"
    c = "(0.35*C*(grad(u)[1] + grad(v)[0]))"
    pde = [f"s = sqrt({a}^2 + {b}^2 - {a}*{b} + 3*{c}^2)"]
    pde += [f"div([{c}, {b}]) = 0", f"div([{a}, {c}]) = 0"]
    walls = {"left": {"dirichlet": {"u": 0, "v": 0}}, "top": {"flux": {"v": -1}}, **SEALED}
    beam = spde.Domain.square((40, 4), extent=[(0, 10), (0, 1)])
    problem = spde.Problem(beam, pde=pde, boundary=walls, parameters={"C": 1e5})
    along, across = 75 - 0.2, -1  # the stresses in Timoshenko's cantilever under a uniform load
    exact = (along**2 + across**2 - along * across) ** 0.5
    assert value(problem, {"at": [5, 1], "of": "s"}, degree=2) == pytest.approx(exact, rel=0.01)
    assert value(problem, "v", degree=2) < 0
