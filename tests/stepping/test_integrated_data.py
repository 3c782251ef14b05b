"""Data keep their totals over steps and cells, and u0 starts within its range."""

import dolfinx
import numpy as np
import pandas as pd
import pytest
import ufl
import xarray as xr
from mpi4py import MPI

import spdefenics as spde

ROD, PLATE, CUBE = spde.Domain.interval(8), spde.Domain.square(6), spde.Domain.cube(2)
SEALED, SCALAR = {"default": {"flux": 0}}, spde.ScalarNoise()
PULSE, STRIP = "where(0.301 < t < 0.311, 100, 0)", "where(0.41 < x < 0.411, 1000, 0)"
SPOT = "exp(-((x - 0.41)^2 + (y - 0.33)^2)/2e-5)/(2e-5*pi)"
PLACE = {"X": {"kind": "uniform", "low": 0.2, "high": 0.8}}


def run(domain, observe="u", run=None, **stated):
    problem = spde.Problem(domain, **{"boundary": SEALED} | stated)
    result = spde.simulate(problem, observe={"q": observe}, **{"steps": 10} | (run or {}))
    assert not result.warnings
    return result


def value(*arguments, **stated):
    return run(*arguments, **stated).samples("q")[0]


def bent_quadrilaterals():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4, dolfinx.mesh.CellType.quadrilateral)
    x = mesh.geometry.x[:, :2]
    x += (x * (1 - x)).prod(axis=1)[:, None] * np.random.default_rng(0).uniform(-1, 1, x.shape)
    return spde.Domain(mesh)


def flash(t, x):
    return ufl.exp(-((x[0] - 0.3) ** 2 + (t - 0.63) ** 2) / 1e-6)


@pytest.mark.parametrize(
    ("f", "total"),
    [
        (PULSE, 1),
        ("exp(-((t - 0.4)/1e-5)^2)", 1e-5 * np.sqrt(np.pi)),
        ("where(mod(100*t, 1) < 0.01, 1, 0)", 0.01),
        ("max(0, sin(20*pi*t))", 1 / np.pi),
        ("exp(-5*t)", (1 - np.exp(-5)) / 5),
        ("1/sqrt(t)", 2),
        (STRIP, 1),
        ("1/sqrt(x)", 2),
        ("where(x > 0.37, sqrt(x - 0.37), 0)", 2 / 3 * 0.63**1.5),
        ("where(sqrt(x) < 0.6 and 0.3 < t < 0.31, 1, 0)", 0.0036),
        ("where(x < t, 1, 0)", 0.5),
        (flash, 1e-6 * np.pi),
    ],
)
def test_a_source_on_a_line_adds_its_total(f, total):
    assert value(ROD, f=f) == pytest.approx(total, rel=2e-6, abs=0)


@pytest.mark.parametrize(
    ("domain", "f", "total", "error"),
    [
        (PLATE, "where((x - 0.41)^2 + (y - 0.5)^2 < 1e-8, 1, 0)", 1e-8 * np.pi, 1e-4),
        (PLATE, "where(0.41 < x < 0.41001, 1, 0)", 1e-5, 1e-3),
        (PLATE, SPOT.replace("0.41", "0.2 - 0.6*t"), 1, 1e-4),
        (bent_quadrilaterals(), SPOT, 1, 1e-6),
        (CUBE, "where((x - 0.41)^2 + (y - 0.5)^2 + z^2 < 0.04, 1, 0)", 0.016 * np.pi / 3, 1e-3),
    ],
)
def test_so_does_one_in_more_dimensions(domain, f, total, error):
    assert value(domain, f=f) == pytest.approx(total, rel=error, abs=0)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_spot_and_a_walls_flux_keep_their_centres(degree):
    wall = {"left": {"flux": "where(0.3 < y < 0.301 and 0.42 < t < 0.43, 1e5, 0)"}} | SEALED
    moment = value(PLATE, "y*u", {"degree": degree}, a=1e-12, f=SPOT, boundary=wall)
    assert moment == pytest.approx(0.33 + 0.3005, rel=1e-6)


@pytest.mark.parametrize("interpolation", ["linear", "previous", "nearest"])
def test_a_year_of_storms_keeps_its_total_in_weekly_steps(interpolation):
    rain = pd.Series(np.random.default_rng(0).exponential(size=365) ** 3)
    data = {"rain": {"values": rain, "interpolation": interpolation}}
    total = rain[:-1].sum() if interpolation == "previous" else np.trapezoid(rain)
    found = value(ROD, run={"steps": 52}, f="rain(t)", data=data, T=364)
    assert found == pytest.approx(total, rel=1e-9)


def test_a_few_pixels_of_a_grid_keep_their_mass():
    x = xr.DataArray(ticks := np.linspace(0, 1, 201), {"x": ticks})
    grid = 1.0 * (np.hypot(x - 0.41, x.rename(x="y") - 0.53) < 0.012)
    found = value(PLATE, f="d(x, y)", data={"d": grid})
    assert found == pytest.approx(float(grid.sum()) / 200**2, rel=1e-3)


def test_a_radars_storms_keep_their_total():
    ticks = {"t": np.linspace(0, 1, 301), "x": np.linspace(0, 1, 5), "y": np.linspace(0, 1, 4)}
    rain = xr.DataArray(np.random.default_rng(0).exponential(size=(301, 5, 4)) ** 3, ticks)
    found = value(PLATE, f="rain(t, x, y)", data={"rain": rain})
    assert found == pytest.approx(float(rain.integrate([*ticks])), rel=1e-3)


@pytest.mark.parametrize(
    ("stated", "left"),
    [
        ({"c": f"{PULSE}/10"}, np.exp(-0.1)),
        ({"c": f"{STRIP}/10"}, np.exp(-0.1)),
        ({"f": "-where(0.41 < x < 0.411, 100*u^2, 0)"}, 1 / 1.1),
    ],
)
def test_a_narrow_factor_of_the_unknown_takes_its_share(stated, left):
    assert value(ROD, a=1e5, u0=1, **stated) == pytest.approx(left, rel=5e-4)


def test_a_jump_inside_a_function_of_an_unknown_is_weighed_by_its_sides():
    lines = ["du = 1/(v + where(x < 0.37, 2, 1))*dt", "dv = 0*dt"]
    found = value(ROD, pde=lines, u0={"v": 1}, boundary=None)
    assert found == pytest.approx(0.37 / 3 + 0.63 / 2, rel=1e-6)


def test_a_line_without_dt_passes_a_pulse_on_and_has_its_value_at_the_end():
    problem = spde.Problem(ROD, pde=["du = q*dt", f"q = {PULSE} + t^2"])
    result = spde.simulate(problem, steps=10, observe={"u": "u", "q": "q"})
    assert [result.samples(name)[0] for name in "uq"] == pytest.approx([4 / 3, 1], rel=1e-6)


@pytest.mark.parametrize(
    "f", ["where(X < t < X + 1e-3, 1e3, 0)", "1e3/sqrt(pi)*exp(-1e6*(x - X)^2)"]
)
def test_each_sample_keeps_the_total_of_its_own_pulse_or_spot(f):
    wide, narrow = (
        run(ROD, "u*X", {"samples": 16, "block_width": width}, f=f, random=PLACE).samples("q")
        for width in (16, 8)
    )
    whole = run(ROD, "X", {"samples": 16}, f="X", random=PLACE).samples("q")
    np.testing.assert_allclose(wide, whole, rtol=1e-4)
    np.testing.assert_allclose(wide, narrow, rtol=1e-13)


@pytest.mark.parametrize(
    ("g", "noise", "variance"),
    [
        (f"{PULSE}/10", SCALAR, 1),
        ("sin(20*pi*t)", SCALAR, 0.5),
        (f"{PULSE}/10 + x", SCALAR, 1 + 0.1 + 0.25),
        (STRIP, SCALAR, 1),
        (STRIP, spde.SpectralNoise(r=0), 1000),
    ],
)
def test_a_noises_factor_keeps_the_variance_of_the_mass(g, noise, variance):
    masses = np.asarray(run(ROD, run={"samples": 8192}, g=g, noise=noise).samples("q"))
    assert np.mean(masses**2) == pytest.approx(variance, rel=4 * np.sqrt(2 / 8192))


@pytest.mark.parametrize("domain", [ROD, PLATE])
@pytest.mark.parametrize(
    ("a", "flow"),
    [("where(abs(x - 0.43) < 1e-3, 1e-3, 1)", 1 / 2.998), ("1 + 0.9*sin(48*pi*x)", 0.19**0.5)],
)
def test_layers_within_a_cell_have_their_resistance(domain, a, flow):
    walls = {"left": {"dirichlet": 0}, "right": {"dirichlet": 1}} | SEALED
    found = value(domain, {"outflow": "left"}, pde=f"0 = div(({a})*grad(u))", boundary=walls)
    assert found == pytest.approx(flow, rel=1e-6)


def test_a_wall_that_is_hot_for_a_moment_lets_its_heat_in():
    rates = 0.1 * (np.pi * np.arange(1, 99, 2)) ** 2
    heat = (80 / rates * (np.exp(-0.645 * rates) - np.exp(-0.655 * rates))).sum()
    walls = {"default": {"dirichlet": "where(0.345 < t < 0.355, 100, 0)"}}
    problem = spde.Problem(spde.Domain.interval(32), a=0.1, boundary=walls)
    observe = {"heat": "u", "lost": {"outflow": "all", "cumulative": True}}
    result = spde.simulate(problem, steps=10, observe=observe)
    assert result.samples("heat")[0] == pytest.approx(heat, rel=0.01)
    assert result.samples("lost")[0] == pytest.approx(-result.samples("heat")[0], rel=1e-10)


@pytest.mark.parametrize("spot", ["0.51 < y < 0.52", "0.495 < y < 0.505"])
def test_a_wall_that_is_hot_between_two_nodes_or_at_one_gives_its_mean(spot):
    walls = {"left": {"dirichlet": spot}} | SEALED
    assert value(PLATE, pde="0 = laplace(u)", boundary=walls) == pytest.approx(0.01, rel=1e-3)


def test_a_lid_holds_what_is_stated_up_to_its_corners():
    lid = {"default": {"dirichlet": "y > 0.9999 and 1e-4 < x < 0.9999"}}
    ensemble = spde.Ensemble(spde.Problem(PLATE, pde="0 = laplace(u)", boundary=lid), steps=1)
    (x, y), u = ensemble.coordinates.T, ensemble["u"][0]
    assert (u[abs(x - 0.5) > 0.49] == 0).all() and (
        u[(y > 0.99) & (abs(x - 0.5) < 0.49)] == 1
    ).all()


@pytest.mark.parametrize("degree", [1, 2])
def test_an_observables_narrow_weight_is_integrated(degree):
    found = value(ROD, f"u*({STRIP} + (x < 0.37))", {"degree": degree}, a=1e-12, u0="x")
    assert found == pytest.approx(0.4105 + 0.37**2 / 2, rel=1e-6)


@pytest.mark.parametrize("method", [{}, {"lumped": False}, {"degree": 2}])
@pytest.mark.parametrize(
    ("domain", "u0", "mass"),
    [(ROD, "x < 0.37", 0.37), (PLATE, "(x - 0.41)^2 + (y - 0.5)^2 < 0.09", 0.09 * np.pi)],
)
def test_a_jump_starts_within_its_range_and_with_its_mass(domain, u0, mass, method):
    problem = spde.Problem(domain, a=1e-12, u0=u0, boundary=SEALED)
    result = spde.simulate(problem, steps=1, observe={"q": "u"}, **method)
    start = result.path(0, times=[0]).values
    assert start.min() >= 0 and 0.99 < start.max() <= 1
    assert result.samples("q")[0] == pytest.approx(mass, rel=1e-4)


def test_a_start_that_disagrees_with_its_walls_stays_in_each_samples_range():
    top, method = {"max": "u/X", "running": True}, {"degree": 2, "samples": 8, "steps": 1}
    result = run(ROD, top, method, a=1e-12, u0="X", random=PLACE, boundary=None)
    np.testing.assert_allclose(result.samples("q"), 1, rtol=1e-9)


def test_a_smooth_start_keeps_the_third_order():
    errors = [
        value(spde.Domain.interval(n), "(u - sin(3*x))^2", {"degree": 2}, a=1e-12, u0="sin(3*x)")
        for n in (8, 16)
    ]
    assert np.log2(errors[0] / errors[1]) / 2 == pytest.approx(3, abs=0.2)


@pytest.mark.parametrize(
    ("f", "coefficients"),
    [
        ("x < 0.5", lambda k: 2 * (1 - np.cos(k / 2)) / k),
        ("x < 1/3", lambda k: 2 * (1 - np.cos(k / 3)) / k),
        # It is rough on the first meshes alone, and its error must not jump where that ends.
        (
            "exp(-400*(x - 0.43)^2)",
            lambda k: np.pi**0.5 / 10 * np.exp(-k * k / 1600) * np.sin(0.43 * k),
        ),
    ],
)
def test_rough_sources_give_the_second_order(f, coefficients):
    k = np.pi * np.arange(1, 4000)
    exact = (coefficients(k) * -np.expm1(-0.02 * k * k) / k**2 * np.sin(0.75 * k)).sum()
    errors = [
        value(spde.Domain.interval(n), {"at": [0.75]}, {"steps": n}, f=f, T=0.02, boundary=None)
        - exact
        for n in (32, 64, 128, 256)
    ]
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 2, atol=0.1)


def test_an_estimate_needs_no_more_steps_for_a_pulse():
    problem = spde.Problem(ROD, f=PULSE, boundary=SEALED)
    result = spde.estimate(problem, steps=1, observe={"q": "u"}, quantity="q", tolerance=1e-5)
    assert result.converged and len(result.summary()["levels"]) == 3
    assert result.value == pytest.approx(1, abs=1e-6)


def test_only_rough_data_are_reported():
    assert "integrated data" in run(ROD, f=PULSE).table()
    assert "integrated data" not in run(ROD, f="sin(pi*x)*exp(-t) + sin(x - t)").table()


@pytest.mark.parametrize("f", [PULSE, STRIP])
def test_a_plain_run_samples_its_data_and_says_so(f):
    problem = spde.Problem(ROD, f=f, boundary=SEALED)
    with pytest.warns(spde.StudyWarning, match=r"equation\.f.*Leave out run\.scheme"):
        result = spde.simulate(problem, steps=10, scheme="euler", observe={"q": "u"})
    assert result.samples("q")[0] == 0


def test_a_barrier_that_has_no_mean_is_warned_of():
    problem = spde.Problem(PLATE, a="where(abs(x + y - 0.93) < 1e-3, 1e-5, 1)")
    with pytest.warns(spde.StudyWarning, match=r"equation\.a.*Raise run\.refine"):
        spde.simulate(problem, steps=1)
