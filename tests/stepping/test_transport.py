"""Flux-corrected transport, and the walls of a flow without diffusion, against exact solutions."""

import dolfinx
import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import spdefenics as spde

Domain = spde.Domain
ROUNDING = 1e-12
SEALED = {"default": {"flux": 0}}
BOX, WAVE = "where(0.2 < x < 0.4, 1, 0)", "0.5 + 0.5*sin(2*pi*x)"

KELLER_SEGEL = {
    "pde": [
        "dn = (laplace(n) - 4*div(n*grad(c)) + 0.2*n*(1 - n))*dt",
        "dc = (laplace(c) + n - c)*dt",
    ],
    "u0": {"n": "1 + 0.1*cos(0.4*pi*x)*cos(0.3*pi*y) + 0.05*cos(0.1*pi*x)", "c": 1},
    "boundary": SEALED,
    "T": 15,
}


class Run:
    """A problem's first unknown: `x` by axis, `start` and `u` by sample, and its whole range."""

    def __init__(self, domain, steps, samples=1, run=None, **stated):
        problem = spde.Problem(domain, **stated)
        ensemble = spde.Ensemble(problem, steps=steps, samples=samples, **(run or {}))
        states = [ensemble[problem.unknowns[0]].copy()]
        for _ in range(steps):
            ensemble.advance()
            states.append(ensemble[problem.unknowns[0]].copy())
        self.x, self.start, self.u = ensemble.coordinates.T, states[0], states[-1]
        self.low, self.high = np.min(states), np.max(states)

    def keeps(self, low, high, slack=ROUNDING):
        return low - slack <= self.low and self.high <= high + slack


def ring(cells, steps, u0, a=1e-9, **more):
    domain, parameters = Domain.interval(cells, periodic=True), {"A": a, "B": 1}
    return Run(domain, steps, a="A", b="B", u0=u0, parameters=parameters, **more)


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def measures(problem, **run):
    return spde.simulate(problem, samples=1, **run).summary()["method"]["measures"]


@pytest.mark.parametrize("steps", [200, 3])
def test_a_box_keeps_its_mass_its_range_and_its_shape_at_any_courant_number(steps):
    run = ring(100, steps, BOX)
    assert run.keeps(0, 1, 1e-9) and run.u.sum() == pytest.approx(20, abs=1e-10)
    assert abs(run.u - run.start).mean() < 0.03  # upwinding alone leaves 0.11


def test_a_smooth_wave_has_order_2_at_its_crests_too():
    runs = [ring(cells, 2 * cells, WAVE) for cells in (32, 64, 128)]
    assert orders([abs(run.u - run.start).max() for run in runs]).min() > 1.9


@pytest.mark.slow
@pytest.mark.parametrize(("stated", "order"), [({"lumped": False}, 1.9), ({"degree": 2}, 2.8)])
def test_a_consistent_mass_keeps_its_order(stated, order):
    runs = [ring(cells, 64 * cells, WAVE, run=stated) for cells in (16, 32)]
    assert orders([(run.u - run.start).std() for run in runs])[0] > order


def test_a_resolved_flow_is_left_alone():
    ours, galerkin = (ring(20, 10, BOX, a=0.026, run={"supg": x}) for x in (None, False))
    assert_allclose(ours.u, galerkin.u, atol=1e-14)
    for a, expected in (0.026, False), (0.024, True):  # the Péclet number is 1 at 0.025
        problem = spde.Problem(Domain.interval(20), a="A", b="B", parameters={"A": a, "B": 1})
        assert ("flux-corrected transport" in measures(problem, steps=10)) == expected


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("pde", ["du = ({})*dt", "0 = 1 + {}"])
def test_so_is_one_on_cells_that_are_long_across_it(pde, degree):
    stated = {"pde": pde.format("0.1*laplace(u) - grad(u)[0]"), "u0": "sin(pi*x)", "T": 0.2}
    stated["boundary"] = {"top": {"flux": 0}, "bottom": {"flux": 0}}
    ours, galerkin = (
        Run(Domain.square((24, 3)), 1, run={"supg": supg, "degree": degree}, **stated)
        for supg in (None, False)
    )
    assert_allclose(ours.u, galerkin.u, atol=1e-9)


def test_a_stated_supg_is_obeyed():
    assert ring(100, 200, BOX, run={"supg": False}).low < -0.1


@pytest.mark.parametrize(("steps", "T"), [(100, 3), (2, 1e9)])
def test_a_boundary_layer_does_not_overshoot(steps, T):
    stated = {"parameters": {"A": 1e-3, "B": 1}, "boundary": {"left": {"dirichlet": 1}}, "T": T}
    run = Run(Domain.interval(20), steps, a="A", b="B", **stated)
    assert run.keeps(0, 1, 1e-6)
    assert_allclose(run.u[0, run.x[0] < 0.99], 1, atol=1e-6)


@pytest.mark.parametrize("stated", [{"pde": "du = -div([u])*dt"}, {"a": 0, "b": 1}])
@pytest.mark.parametrize("wall", ["left", "default"])
def test_a_flow_without_diffusion_enters_and_leaves(stated, wall):
    run = Run(Domain.interval(40), 60, boundary={wall: {"dirichlet": "sin(t)"}}, T=3, **stated)
    inside = run.x[0] > 0.01  # the default's inlet takes the mean of its data over a step
    assert_allclose(run.u[0, inside], np.sin(3 - run.x[0, inside]), atol=2e-3)


def test_a_plain_run_lets_the_flow_out_too():
    stated = {"pde": "du = -div([u])*dt", "boundary": {"left": {"dirichlet": 1}}, "T": 20}
    assert_allclose(Run(Domain.interval(10), 40, run={"scheme": "euler"}, **stated).u, 1, atol=1e-3)


def test_a_stated_flux_of_0_seals_a_wall():
    problem = spde.Problem(Domain.interval(20), pde="du = -div([u])*dt", u0=1, boundary=SEALED)
    result = spde.simulate(problem, steps=10, samples=1, observe={"m": "u", "low": {"min": "u"}})
    assert result.samples("m")[0] == pytest.approx(1) and result.samples("low")[0] >= -ROUNDING


def test_a_dam_that_looks_like_an_outlet_is_named_and_both_remedies_work():
    def run(flow, outlet):
        walls = {"left": {"dirichlet": 1}, "right": outlet}
        pde = f"du = (0.05*laplace(u) - {flow})*dt"
        problem = spde.Problem(Domain.interval(64), pde=pde, boundary=walls, T=5)
        return spde.simulate(problem, steps=50, observe={"m": "u"})

    with pytest.warns(spde.StudyWarning, match="boundary.right: .* piles up"):
        dammed = run("div([u])", {"flux": 0})
    closed, drained = run("div([u])", {"total_flux": 0}), run("dot([1], grad(u))", {"flux": 0})
    assert not closed.warnings and closed.samples("m")[0] == pytest.approx(dammed.samples("m")[0])
    assert not drained.warnings and drained.samples("m")[0] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("flux", ["div([u^2/2])", "u*grad(u)"])
def test_burgers_has_its_shock_and_its_transonic_fan(flux):
    stated = {"u0": "where(x < -0.5, -1, where(x < 0.3, 1, 0))", "T": 0.4}
    walls = {"left": {"dirichlet": -1}}
    run = Run(
        Domain.interval(200, extent=(-1, 1)), 8, pde=f"du = -{flux}*dt", boundary=walls, **stated
    )
    (x,) = run.x
    assert run.keeps(-1, 1)
    assert abs(run.u - np.where(x < 0.5, np.clip((x + 0.5) / 0.4, -1, 1), 0)).mean() < 0.008


@pytest.mark.slow
def test_buckley_and_leverett_s_front_is_welge_s():
    stated = {"pde": "du = -div([u^2/(u^2 + (1 - u)^2)])*dt", "T": 0.5}
    run = Run(Domain.interval(200), 20, boundary={"left": {"dirichlet": 1}}, **stated)
    assert run.keeps(0, 1, 1e-6)
    assert run.x[0][run.u[0] > 0.35].max() == pytest.approx((1 + 2**0.5) / 4, abs=0.006)


@pytest.mark.parametrize("steps", [4, 200])
def test_a_dam_breaks_into_stoker_s_fan_and_bore(steps):
    pde, wall = ["dh = -div([q])*dt", "dq = -div([q^2/h + h^2/2])*dt"], {"dirichlet": {"q": 0}}
    stated = {"u0": {"h": "1 + (x < 0.5)"}, "boundary": {"default": wall | {"flux": {"h": 0}}}}
    run = Run(Domain.interval(200), steps, pde=pde, T=0.2, **stated)
    speed = (run.x[0] - 0.5) / 0.2
    middle = brentq(lambda h: 2 * (2**0.5 - h**0.5) - (h - 1) * (0.5 + 0.5 / h) ** 0.5, 1, 2)
    fan = np.clip((2 * 2**0.5 - speed) ** 2 / 9, middle, 2)
    exact = np.where(speed < (middle * (middle + 1) / 2) ** 0.5, fan, 1)
    assert run.keeps(1, 2, 1e-3) and abs(run.u - exact).mean() < 0.006  # unlimited, 0.03


@pytest.mark.slow
def test_sod_s_tube_has_its_plateaus_in_any_units():
    pressure = "0.4*(E/Q - m^2/r/2)"
    pde = ["dr = -div([m])*dt", f"dm = -div([m^2/r + {pressure}])*dt"]
    pde += [f"dE = -div([m/r*(E + Q*{pressure})])*dt"]
    u0 = {"r": "where(abs(x) < 0.5, 1, 0.125)", "E": "Q*where(abs(x) < 0.5, 2.5, 0.25)"}
    tube = Domain.interval(400, extent=(-1, 1), periodic=True)
    one, other = (Run(tube, 20, pde=pde, u0=u0, parameters={"Q": Q}, T=0.2) for Q in (1, 1e9))
    assert_allclose(one.u, other.u, atol=1e-7)
    places = [abs(one.x[0] - x).argmin() for x in (0.59, 0.77)]
    assert_allclose(one.u[0, places], [0.42632, 0.26557], rtol=0.01)


def test_a_smooth_simple_wave_keeps_order_2():
    """With v = 2√h, the speed 3√h is constant along each characteristic."""
    pde = ["dh = -div([h*v])*dt", "dv = -(v*grad(v) + grad(h))*dt"]
    u0, errors = {"h": "(1 + 0.1*sin(2*pi*x))^2", "v": "2 + 0.2*sin(2*pi*x)"}, []
    for cells in (64, 128):
        run = Run(Domain.interval(cells, periodic=True), cells, pde=pde, u0=u0, T=0.1)
        c = run.u**0.5
        errors.append(abs(c - 1 - 0.1 * np.sin(2 * np.pi * (run.x[0] - 0.3 * c))).mean())
    assert orders(errors)[0] > 1.9


def quadrilaterals(cells):
    kind = dolfinx.mesh.CellType.quadrilateral
    return Domain(
        dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [cells] * 2, kind)
    )


@pytest.mark.parametrize(
    "mesh",
    [
        lambda cells: Domain.disk(2 / cells),
        pytest.param(quadrilaterals, marks=pytest.mark.slow),
        pytest.param(lambda cells: Domain.sphere(2 / cells), marks=pytest.mark.slow),
    ],
)
def test_a_turning_hill_has_order_2_and_stays_positive(mesh):
    errors = []
    for cells in (20, 40):
        b = ["-y", "x", 0][: (domain := mesh(cells)).ambient_dim]
        run = Run(domain, 2 * cells, a=0, b=b, u0="exp(-10*((x - 0.3)^2 + y^2))", T=np.pi / 2)
        errors.append((run.u - np.exp(-10 * (run.x[0] ** 2 + (run.x[1] - 0.3) ** 2))).std())
        assert run.keeps(0, run.start.max())
    assert orders(errors)[0] > 1.8


def test_each_sample_takes_its_own_steps():
    """Some of these flows are resolved, and others cross several cells in a step."""
    stated = {
        "a": 2e-3,
        "b": "k",
        "u0": BOX,
        "random": {"k": {"kind": "uniform", "low": 0, "high": 2}},
    }
    domain = Domain.interval(50, periodic=True)
    few, many = (Run(domain, 10, n, {"block_width": n}, **stated) for n in (8, 32))
    assert np.array_equal(few.u, many.u[:8]) and many.keeps(0, 1, 1e-4)


@pytest.mark.parametrize("steps", [128, 4])
def test_noise_keeps_its_variance_on_its_way_downstream(steps):
    """With du = -u_x dt + dW and u = 0 at the inlet, a point has gathered noise for the time x."""
    stated = {"a": 0, "b": 1, "noise": spde.ScalarNoise(), "boundary": {"left": {"dirichlet": 0}}}
    run = Run(Domain.interval(64), steps, 2048, T=2, **stated)
    inside = run.x[0] > 0.4
    assert np.mean(run.u.var(axis=0)[inside] / run.x[0][inside]) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_the_limiter_does_not_drain_a_rough_field():
    stated = {"noise": spde.SpectralNoise(r=0, modes="all"), "a": 2e-3, "samples": 256}
    ours = ring(128, 256, 0, **stated).u
    rates = 2 * 2e-3 * (2 * np.pi * np.arange(1, 10**5)) ** 2
    exact = 2 * np.sum(-np.expm1(-rates) / rates)
    assert ours.var(axis=1).mean() == pytest.approx(exact, rel=0.04)


def test_the_balance_closes_through_halved_steps():
    walls = {"left": {"dirichlet": "1 + sin(5*t)"}}
    problem = spde.Problem(
        Domain.interval(30), pde="du = -div([u^2/2])*dt", u0=1, boundary=walls, T=2
    )
    observe = {"m": "u", "out": {"outflow": "all", "cumulative": True}}
    result = spde.simulate(problem, steps=10, samples=1, observe=observe)
    assert result.samples("m") + result.samples("out") == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("supg", [None, False, True])
@pytest.mark.parametrize("cells", [200, 201])
def test_a_line_without_dt_runs_from_where_it_is_held(cells, supg):
    """Binary breakage keeps the mass, and adds a piece for each unit of it in each unit of time."""
    problem = spde.Problem(
        Domain.interval(cells, extent=(0, 14)),
        pde=["dn = (-x*n + 2*F)*dt", "grad(F) = -n"],
        u0={"n": "exp(-x)"},
        boundary={"right": {"dirichlet": {"F": 0}}},
    )
    result = spde.simulate(problem, steps=50, samples=1, supg=supg, observe={"m": "x*n", "n": "n"})
    assert [result.samples(name)[0] for name in "mn"] == pytest.approx([1, 2], rel=0.01)


def test_a_steady_front_is_sharp_and_within_its_range():
    inflow = {"default": {"dirichlet": "where(y > 0.7 - 1.732*x, 1, 0)"}}
    run = Run(Domain.square(32), 1, pde="div([0.5, -0.866]*u) = 0", boundary=inflow)
    assert run.keeps(0, 1, 1e-6)
    assert abs(run.u - (run.x[1] > 0.7 - 1.732 * run.x[0])).mean() < 0.035


def test_a_steady_flow_of_random_speed_has_order_2():
    stated = {
        "pde": "-1e-7*laplace(u) + k*grad(u) + k*u = 0",
        "boundary": {"left": {"dirichlet": 1}},
    }
    random = {"k": {"kind": "uniform", "low": 1, "high": 3}}
    runs = [Run(Domain.interval(cells), 1, 8, random=random, **stated) for cells in (20, 40)]
    assert orders([abs(r.u - np.exp(-r.x[0]))[:, r.x[0] < 0.8].max() for r in runs])[0] > 1.8


@pytest.mark.slow
def test_cells_gather_without_going_below_0():
    """Keller and Segel's model. Finite volumes on finer meshes give a mean of 0.95."""
    run = Run(Domain.square(32, extent=(0, 10)), 300, **KELLER_SEGEL)
    assert run.low > -1e-9 and run.u.mean() == pytest.approx(0.95, abs=0.07)


@pytest.mark.slow
def test_so_do_they_on_a_coarse_mesh_of_uneven_triangles():
    run = Run(Domain.disk(0.4, radius=5), 150, **KELLER_SEGEL)
    assert run.high > 20 and run.low > -1e-9


@pytest.mark.parametrize(
    ("pde", "carried"),
    [
        (["dh = -div([h*v])*dt", "dv = -(v*grad(v) + grad(h))*dt"], []),
        (["du = -(6*u*grad(u) + grad(w))*dt", "w = laplace(u)"], []),
        (["dh = div(h^3*grad(p))*dt", "p = -laplace(h)"], []),
        (["dn = (laplace(n) - div(n*grad(c)))*dt", "dc = (laplace(c) + n)*dt"], ["n"]),
        (["ds = div(s^2*grad(p))*dt", "div((1 + s^2)*grad(p)) = 0"], ["s"]),
        (["du = (v - grad(u))*dt", "dv = -(u + grad(v))*dt"], ["u", "v"]),
        (["du = (laplace(u) - u*grad(u) - grad(p))*dt", "grad(u) = laplace(p)/100"], []),
        (["du = div((1 + u^2)*grad(u))*dt"], []),
    ],
)
def test_waves_are_not_carried(pde, carried):
    assert spde.Problem(Domain.interval(4), pde=pde).carried == carried
