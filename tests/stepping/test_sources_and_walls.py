"""m, delta, total_flux and inner facets, against balances and exact solutions."""

import numpy as np
import pytest

import spdefenics as spde
from spdefenics.planning.plan import Plan
from spdefenics.planning.setup import Setup

LINE, SQUARE = spde.Domain.interval(40), spde.Domain.square(8)
SEALED = {"default": {"flux": 0}}
MOMENTS = {"mass": "u", "first": "x*u"}
ROD = """Point(1)={0,0,0}; Point(2)={1,0,0}; Point(3)={2,0,0}; Line(1)={1,2}; Line(2)={2,3};
Physical Point("mid")={2}; Physical Curve("near")={1}; Physical Curve("far")={2};"""


def values(problem, observe, steps=4, **run):
    result = spde.simulate(problem, steps=steps, observe=observe, **run)
    assert not result.warnings
    return [result.samples(name)[0] for name in observe]


@pytest.fixture(scope="module")
def rod(tmp_path_factory):
    (file := tmp_path_factory.mktemp("rod") / "rod.geo").write_text(ROD)
    return spde.Domain(file)


@pytest.mark.parametrize(
    "stated",
    [{"m": "where(x < 0.5, 1, 4)"}, {"pde": "where(x < 0.5, 1, 4)*du = laplace(u)*dt"}],
)
def test_two_heat_capacities_share_their_energy(stated):
    problem = spde.Problem(LINE, u0="where(x < 0.5, 1, 0)", T=40, boundary=SEALED, **stated)
    assert values(problem, {"mass": "u"}, steps=100) == pytest.approx([0.2], rel=1e-10)


def test_m_by_region(rod):
    region = {"near": {"u0": 1}, "far": {"m": 4}}
    problem = spde.Problem(rod, region=region, T=200, boundary=SEALED)
    assert values(problem, {"mass": "u"}, steps=100) == pytest.approx([0.4], rel=1e-10)


def test_m_enters_the_stratonovich_correction():
    stated = {"noise": spde.ScalarNoise(), "u0": 1, "boundary": SEALED, "calculus": "stratonovich"}
    heavy, light = spde.Problem(LINE, m=2, g="u", **stated), spde.Problem(LINE, g="u/2", **stated)
    one, other = (spde.simulate(p, steps=50, samples=8).mean().x.array for p in (heavy, light))
    assert one == pytest.approx(other, rel=1e-10)


@pytest.mark.parametrize(
    ("stated", "run", "moments"),
    [
        ({"f": "3*delta(0.43, 0.52)"}, {}, [3, 3 * 0.43]),
        ({"f": "3*delta(0.43, 0.52)"}, {"lumped": True}, [3, 3 * 0.43]),
        ({"f": "3*delta(0.43, 0.52)"}, {"taming": True}, [3, 3 * 0.43]),
        ({"f": "exp(x)*delta(0.43, 1)"}, {"degree": 2}, np.exp(0.43) * np.array([1, 0.43])),
        ({"f": "delta(0.2 + 0.6*t, 0.5)"}, {"scheme": "euler"}, [1, 0.2 + 0.6 * 3 / 8]),
        ({"f": lambda t, delta: delta(0.2 + 0.6 * t, 0.5)}, {}, [1, 0.5]),
        ({"u0": "delta(0.43, 0.52) + 1"}, {}, [2, 0.93]),
    ],
)
def test_a_point_has_its_exact_mass_and_place(stated, run, moments):
    problem = spde.Problem(SQUARE, a=1e-12, boundary=SEALED, **stated)
    assert values(problem, MOMENTS, **run) == pytest.approx(moments, rel=1e-9)


def test_a_point_sink_is_implicit():
    """u is linear on either side of the sink, and 1 / (1 + 1e3/4) there."""
    pde = "du = (laplace(u) - 1e3*u*delta(0.5))*dt"
    problem = spde.Problem(LINE, pde=pde, T=100, boundary={"default": {"dirichlet": 1}})
    assert values(problem, {"u": {"at": [0.5]}}, steps=20) == pytest.approx([1 / 251])


def test_a_release_at_a_random_place():
    random = {"X": {"kind": "uniform", "low": 0.2, "high": 0.8}}
    problem = spde.Problem(SQUARE, a=1e-12, u0="delta(X, 0.5)", boundary=SEALED, random=random)
    result = spde.simulate(problem, steps=1, samples=20, observe=MOMENTS | {"X": "X"})
    assert result.samples("mass") == pytest.approx(np.ones(20))
    assert result.samples("first") == pytest.approx(result.samples("X"))


def test_coarse_levels_get_the_whole_mass():
    problem = spde.Problem(spde.Domain.square(2), f="delta(0.43, 0.52)", boundary=SEALED)
    setup, plan = Setup(problem, {"steps": 4}), Plan([8], True, True, 0)
    fine = setup.resolver.resolve(2, setup.grid, plan)
    coarse = setup.resolver.resolve(0, setup.grid, plan, host=fine).with_even_steps(2)
    paths = setup.paths([fine, coarse], 8)
    paths.start(0, 1)
    paths.advance(4)
    masses = [each.resolution.space.weights @ each.u["u"][:, 0] for each in paths.levels]
    assert masses == pytest.approx([1, 1], rel=1e-12)


@pytest.mark.parametrize("wall", [{"total_flux": 0}, {"robin": "-dot([1, 0.5], normal)"}])
def test_a_wall_closed_against_the_flow_keeps_the_mass(wall):
    problem = spde.Problem(SQUARE, a=0.2, b=[1, 0.5], u0="2*x", boundary={"default": wall})
    assert values(problem, {"mass": "u"}) == pytest.approx([1], rel=1e-12)


@pytest.mark.parametrize("condition", [{"dirichlet": 1}, {"flux": 2}, {"flux": 5, "robin": 3}])
def test_a_condition_on_inner_facets_makes_a_tent(rod, condition):
    problem = spde.Problem(rod, T=100, boundary={"mid": condition})
    assert values(problem, {"mass": "u"}, steps=20, refine=1) == pytest.approx([1])


def test_the_users_own_names_win():
    parameters = {"delta": 2, "Normal": 3, "m": 5}
    problem = spde.Problem(
        LINE,
        f="delta*m",
        parameters=parameters,
        boundary={"left": {"flux": "normal"}, "right": {"flux": 0}},
    )
    assert spde.simulate(problem, steps=2, observe={"mass": "u"}).samples("mass") == pytest.approx(
        13
    )


@pytest.mark.parametrize(
    ("stated", "words"),
    [
        ({"f": "delta(0.5)^2"}, "only be a factor"),
        ({"f": "delta(0.5)*delta(0.4)"}, "only be a factor"),
        ({"f": "1/delta(0.5)"}, "only be a factor"),
        ({"f": "where(delta(0.5) > 1, 1, 0)"}, "only be a factor"),
        ({"f": "delta(x - 0.5)"}, "Give the point"),
        ({"f": "delta(u)"}, "cannot depend on u"),
        ({"f": "delta(0,5)"}, "takes 1 argument"),
        ({"f": "delta(2*t)"}, "outside the domain's mesh at t = 0.50"),
        ({"a": "1 + delta(0.5)"}, "delta cannot stand here"),
        ({"f": "normal[0]"}, "on a boundary"),
        ({"m": 0}, "above 0"),
        ({"m": "x - 0.5"}, "not positive in 2[01] of the cells"),
        ({"boundary": {"left": {"flux": 0, "total_flux": 0}}}, "Keep one"),
    ],
)
def test_refusals(stated, words):
    with pytest.raises(spde.InputError, match=words):
        spde.simulate(spde.Problem(LINE, **stated), steps=1)
