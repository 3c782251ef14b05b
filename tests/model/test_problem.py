import json
import math
import re

import dolfinx
import numpy as np
import pytest

from spdefenics import MaternNoise, ScalarNoise, SpectralNoise
from spdefenics.domain.domain import Domain
from spdefenics.model.problem import Problem
from spdefenics.runtime.errors import InputError

NOISE = SpectralNoise(r=1.5)
SYSTEM = {"unknowns": ["u", "V"]}
SQUARE = Domain.square(4)


def midpoints(domain, dim, entities):
    return dolfinx.mesh.compute_midpoints(domain.mesh, dim, entities)


@pytest.fixture(scope="module")
def halves():
    """The unit square with the regions 1 (x < 0.5) and 2."""
    cells = np.arange(SQUARE.cells, dtype=np.int32)
    numbers = 1 + (midpoints(SQUARE, 2, cells)[:, 0] > 0.5).astype(np.int32)
    return Domain(SQUARE.mesh, cell_tags=dolfinx.mesh.meshtags(SQUARE.mesh, 2, cells, numbers))


def test_defaults_are_the_heat_equation_with_zero_boundary_data():
    equation = Problem(SQUARE).equations["u"]
    (region,), (condition,) = equation.regions, equation.conditions
    assert {term.label: term.factor.identity for term in equation.terms} == {"m": 1, "a": 1}
    assert region.u0.is_zero
    assert condition.dirichlet.is_zero and len(condition.facets(SQUARE)) == 16
    assert Problem(SQUARE, noise=NOISE).equations["u"].letters("g")[0].identity == 1
    assert not Problem(SQUARE, noise=NOISE, g="0*u").drivers


@pytest.mark.parametrize(
    ("stated", "key", "advice"),
    [
        ({"T": 0}, "equation.T", "above 0"),
        ({"T": "1,5"}, "equation.T", "decimal point"),
        ({"c": math.nan}, "equation.c", "finite"),
        ({"c": 10**400}, "equation.c", "finite"),
        ({"c": True}, "equation.c", "a number"),
        ({"b": [1, 2, 3]}, "equation.b", "length 2"),
        ({"b": 1}, "equation.b", "length 2"),
        ({"a": -1}, "equation.a", "positive definite"),
        ({"a": 0}, "equation.a", "system"),
        ({"a": [1, 2]}, "equation.a", "2 x 2"),
        ({"a": [[1, 0], [1]]}, "equation.a", "rows"),
        ({"a": [[1, 0.1], [0, 1]]}, "equation.a", "symmetric"),
        ({"a": [[1, 1], [1, 1]]}, "equation.a", "positive definite"),
        ({"f": {}}, "equation.f", "empty"),
        ({"f": {"w": 1}, **SYSTEM}, "equation.f.w", "u, V"),
        ({"g": "u"}, "equation.g", "there is none"),
        ({"g": {"V": 1}, "noise": {"u": NOISE}, **SYSTEM}, "equation.g.V", "no noise"),
        ({"g": "grad(u)[0]", "noise": NOISE, "calculus": "stratonovich"}, "equation.g", "grad"),
        ({"u0": "u"}, "equation.u0", "cannot depend on u"),
        ({"u0": "xi"}, "equation.u0", "initial_noise"),
        ({"f": "xi"}, "equation.f", "initial_noise"),
        ({"initial_noise": NOISE}, "initial_noise", "xi"),
        ({"calculus": "stratanovich"}, "equation.calculus", "'stratonovich'"),
        ({"unknowns": ["u", "u"]}, "equation.unknowns", "already"),
        ({"unknowns": ["x"]}, "equation.unknowns", "already"),
        ({"unknowns": "u, v"}, "equation.unknowns", "no name"),
        ({"parameters": {"pi": 3}}, "parameters.pi", "already"),
        ({"parameters": {"u": 3}}, "parameters.u", "already"),
        ({"parameters": {"k": "x"}}, "parameters.k", "not known"),
        ({"noise": {}}, "noise.r", "missing"),
        ({"noise": "white"}, "noise", "SpectralNoise"),
        ({"noise": {"r": 1, "mode": 3}}, "noise.mode", "'modes'"),
        ({"noise": {"r": 1, "length": 3}}, "noise.length", '"matern"'),
        ({"noise": {"V": {"r": -1}}, **SYSTEM}, "noise.V.r", "0 or more"),
        ({"noise": {"r": 1, "V": {"r": 2}}, **SYSTEM}, "noise.r", "whole table"),
        ({"noise": NOISE, "boundary": {"default": {"flux": 0}}}, "noise.shift", "positive"),
        ({"noise": NOISE, "a": {"V": 0}, **SYSTEM}, "noise.operator", "laplacian"),
        ({"noise": MaternNoise(length=[1, 2, 3])}, "noise.length", "2 in 2D"),
        ({"boundary": {"lfet": {"flux": 0}}}, "boundary.lfet", "'left'"),
        ({"boundary": {"left": {}}}, "boundary.left", "dirichlet"),
        ({"boundary": {"left": 0}}, "boundary.left", "dirichlet"),
        ({"boundary": {"left": {"dirichlt": 0}}}, "boundary.left.dirichlt", "'dirichlet'"),
        ({"boundary": {"left": {"dirichlet": "u"}}}, "boundary.left.dirichlet", "flux"),
        ({"boundary": {"left": {"dirichlet": 0, "robin": 1}}}, "boundary.left.dirichlet", "one"),
        ({"boundary": {"left": {"robin": "grad(u)[0]"}}}, "boundary.left.robin", "values"),
        ({"boundary": {"left": {"flux": 0}, 1: {"flux": 1}}}, "boundary.1", "overlaps"),
        ({"boundary": {"top": {"flux": 1}}, "a": 0, **SYSTEM}, "boundary.top.flux", "name it"),
        ({"region": {"clay": {"a": 1}}}, "region.clay", "no region"),
    ],
)
def test_refusals_name_the_key_and_the_remedy(stated, key, advice):
    with pytest.raises(InputError, match=f"^{re.escape(key)}: .*{re.escape(advice)}"):
        Problem(SQUARE, **stated)


def test_regions_divide_the_cells_of_a_refined_mesh(halves):
    problem = Problem(halves, a=2, f="u", region={1: {"a": 0.01}})
    equation = problem.equations["u"]
    clay, rest = equation.regions
    fine = halves.refined()
    assert [equation.letter("a", region.part).identity for region in (clay, rest)] == [0.01, 2]
    assert equation.letter("a", clay.part).key == "region.1.a"
    assert equation.letter("f", clay.part) is equation.letter("f", rest.part)
    assert (midpoints(fine, 2, clay.cells(fine))[:, 0] < 0.5).all()
    assert sorted([*clay.cells(fine), *rest.cells(fine)]) == list(range(128))
    assert len(clay.cells(fine)) == 64
    assert len(Problem(halves, region={1: {"a": 2}, 2: {"a": 3}}).equations["u"].regions) == 2


def test_a_may_not_vanish_in_part_of_the_domain(halves):
    with pytest.raises(InputError, match=r"region\.2\.a\.V: .*whole domain"):
        Problem(halves, region={2: {"a": {"V": 0}}}, **SYSTEM)


def test_conditions_divide_the_boundary_for_each_unknown():
    boundary = {
        "left": {"dirichlet": {"u": 1}, "flux": {"V": 2}},
        "top": {"robin": {"u": 3}},
        "Default": {"flux": 4},
    }
    equations = Problem(SQUARE, boundary=boundary, **SYSTEM).equations
    fine = SQUARE.refined()

    def summary(name):
        return [(len(c.facets(fine)), c.stated) for c in equations[name].conditions]

    assert summary("u") == [(8, {"dirichlet": 1}), (8, {"flux": 0, "robin": 3}), (16, {"flux": 4})]
    assert summary("V") == [(8, {"flux": 2}), (24, {"flux": 4})]
    assert [flux.identity for flux in equations["V"].letters("flux")] == [2, 4]
    assert np.allclose(midpoints(fine, 1, equations["u"].conditions[1].facets(fine))[:, 1], 1)


@pytest.mark.parametrize("flux", ["max(k, 1)*x", "where(k > 0, 1, 2)*x", "sign(k)*x"])
def test_overlapping_groups_are_compared_at_the_parameters_values(flux):
    boundary = {"left": {"flux": flux}, 1: {"flux": "x"}}
    problem = Problem(SQUARE, boundary=boundary, parameters={"k": 0.5})
    assert len(problem.equations["u"].letters("flux")) == 1


def test_groups_may_overlap_where_they_agree():
    problem = Problem(SQUARE, boundary={"left": {"flux": "1"}, 1: {"flux": 1}})
    assert [len(each.facets(SQUARE)) for each in problem.equations["u"].conditions] == [4, 12]


def test_an_unknown_without_diffusion_takes_only_conditions_that_name_it():
    boundary = {"left": {"dirichlet": 1}, "top": {"dirichlet": {"V": 2}}}
    equation = Problem(SQUARE, a={"V": 0}, boundary=boundary, **SYSTEM).equations["V"]
    assert not equation.diffusive
    assert [c.dirichlet and c.dirichlet.identity for c in equation.conditions] == [2, None]


@pytest.mark.parametrize(
    ("stated", "keys"),
    [
        ({"noise": NOISE}, ["noise", "noise"]),
        ({"noise": NOISE, "g": {"V": "u"}}, [None, "noise"]),
        ({"noise": {"u": NOISE}, "g": 2}, ["noise.u", None]),
        ({"noise": {"u": NOISE, "v": {"kind": "scalar"}}, "g": {"u": 2}}, ["noise.u", "noise.V"]),
    ],
)
def test_which_unknowns_get_noise(stated, keys):
    problem = Problem(SQUARE, **stated, **SYSTEM)
    for (name, equation), key in zip(problem.equations.items(), keys, strict=True):
        assert (problem.drivers[name].noise.key if name in problem.drivers else None) == key
        assert bool(equation.letters("g")) == (key is not None)


def test_b_may_be_a_scalar_in_one_dimension():
    assert Problem(Domain.interval(2), b=2).equations["u"].letters("b")[0].identity == [2]


STATED = {
    "parameters": {"k": 2, "half": "1/k"},
    "a": [["1 + x**2", 0], [0, 1]],
    "f": "k*u + sin(t)",
    "u0": "half*xi",
    "noise": MaternNoise(length=(1, 2), smoothness=math.inf),
    "initial_noise": SpectralNoise(spectrum="j**-k"),
    "boundary": {"left": {"flux": 1}, "top": {"dirichlet": "t"}},
}


def test_identity_ignores_spelling():
    respelt = {
        "T": "1",
        "a": [["X^2+1", "0"], [0.0, "2 − 1"]],
        "f": "SIN(t) + u × 2",
        "u0": "0.5*xi",
        "g": 1,
        "noise": {"Kind": "Matérn", "length": ["1", 2], "smoothness": "Inf"},
        "initial_noise": {"spectrum": "j^(-2)"},
        "boundary": {4: {"Dirichlet": "t"}, "LEFT": {"flux": "1", "robin": 0}},
        "calculus": "Itô",
    }
    assert Problem(SQUARE, **respelt).identity() == Problem(SQUARE, **STATED).identity()


def test_identity_tells_problems_apart():
    changes = [
        {},
        {"T": 2},
        {"parameters": {"k": 2 + 1e-15, "half": 0.5}},
        {"f": "k*u - sin(t)"},
        {"b": [0, 1]},
        {"calculus": "stratonovich"},
        {"noise": ScalarNoise()},
        {"initial_noise": SpectralNoise(spectrum="lam**-k")},
        {"initial_noise": SpectralNoise(spectrum=lambda lam: 1 / lam)},
        {"initial_noise": SpectralNoise(spectrum=lambda lam: 2 / lam)},
        {"boundary": {"right": {"flux": 1}, "top": {"dirichlet": "t"}}},
    ]
    problems = [Problem(SQUARE, **STATED | change) for change in changes]
    problems.append(Problem(Domain.square(3), **STATED))
    assert len({json.dumps(each.identity(), allow_nan=False) for each in problems}) == len(problems)


def test_the_digest_of_a_function_is_the_same_in_every_release():
    assert Problem(SQUARE, c=lambda x: x[0] ** 2).describe()["c"].endswith(" f202cb7574b95b2b>")


def test_a_description_rebuilds_the_problem_unless_it_held_python():
    problem = Problem(SQUARE, **STATED)
    description = json.loads(json.dumps(problem.describe(), allow_nan=False))
    assert description["f"] == "k*u + sin(t)"
    assert Problem.from_description(SQUARE, description).identity() == problem.identity()
    description = Problem(SQUARE, boundary={"left": {"flux": lambda t: t}}).describe()
    with pytest.raises(InputError, match=r"boundary\.left\.flux was a Python object"):
        Problem.from_description(SQUARE, description)
