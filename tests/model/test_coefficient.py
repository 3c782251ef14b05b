import functools
import math

import numpy as np
import pytest
import ufl
from dolfinx import fem

from spdefenics import ScalarNoise
from spdefenics.domain.domain import Domain
from spdefenics.model.placeholders import Reads
from spdefenics.runtime.errors import InputError
from tests.model.stated import bound, coefficient

SQUARE = Domain.square(2)


def field(domain, values):
    function = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
    function.interpolate(values)
    return function


def term(name, value, **more):
    return coefficient(SQUARE, name, value, **more)


def integral(expression, domain):
    return fem.assemble_scalar(fem.form(expression * ufl.dx(domain.mesh)))


@pytest.mark.parametrize(
    "f",
    [
        "2*u + t - x",
        lambda t, x, u: 2 * u + t - x[0],
        lambda u, x, t: 2 * u + t - x[0],
        lambda time, point, value: 2 * value + time - point[0],
        lambda t, x, c, scale=2: scale * c + t - x[0],
        lambda x, k, *, t, u: k * u + t - x[0],
        lambda *given: 2 * given[2] + given[0] - given[1][0],
        functools.partial(lambda scale, t, x, u: scale * u + t - x[0], 2),
        lambda t, x, u: ufl.diff(u**2, u) + t - x[0],
    ],
)
def test_functions_get_their_arguments_by_name_or_position(f):
    read = term("f", f, parameters={"k": 2})
    assert read.reads == Reads(unknowns={"u"}, t=True, x=True)
    assert bound(read, SQUARE, 5.0, u=100.0)((0.25, 0.5)) == 204.75


@pytest.mark.parametrize(
    "f",
    [
        lambda u: math.sin(u),
        lambda t: math.exp(2 * t + 1),
        lambda x: math.sin(x[0]),
        lambda u: u * math.sin(field(SQUARE, lambda x: x[0])),
        lambda u: np.sin(u),
        lambda x: np.where(x[0] < 0, 1, 0),
        lambda u: max(u, 0),
        lambda u: 1 if u > 0 else 0,
        lambda u: 1 if u else 0,
        lambda t: 1 if t == 0 else 0,
        lambda x: 1 if x[0] == 0 else 0,
        lambda x: ufl.sin(x),
    ],
)
def test_numeric_habits_get_advice(f):
    with pytest.raises(InputError, match=r"equation\.f: .*ufl\.sin.*ufl\.conditional"):
        term("f", f)
    x = ufl.SpatialCoordinate(SQUARE.mesh)
    assert x[0] and (x[0] == 0) is False  # UFL is left as it was


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("f", lambda c: c, "takes .c.. Write it as lambda t, x, u"),
        ("f", lambda x, t, c: c, "takes .x, t, c."),
        ("u0", lambda x, y: x * y, "Write it as lambda x:"),
        ("f", lambda u: None, "returned None"),
        ("f", lambda u: u * math.nan, "finite"),
        ("f", lambda u: 1j * u, "a number"),
        ("f", lambda x: x, "expected one value"),
        ("f", lambda: ufl.FacetNormal(SQUARE.mesh)[0], "facet normal"),
        ("f", ufl.TestFunction(fem.functionspace(SQUARE.mesh, ("Lagrange", 1))), "no values"),
        ("u0", lambda u: 1 + u**2, "cannot depend on u"),
        ("a", -2 * ufl.Identity(2), "not positive definite"),
        ("c", field(SQUARE, lambda x: x[0] * math.nan), "finite"),
        ("c", field(Domain.interval(2), lambda x: x[0]), "1D"),
    ],
)
def test_faulty_functions_are_refused(name, value, message):
    with pytest.raises(InputError, match=rf"equation\.{name}: .*{message}"):
        term(name, value)


def test_data_and_constants_are_copied_and_move_to_another_mesh():
    data, scale = field(SQUARE, lambda x: x[0]), fem.Constant(SQUARE.mesh, 4.0)
    f = term("f", lambda x, u: scale * data + ufl.conditional(x[1] < 0.5, 1, 0) / 2 + u.dx(1))
    data.x.array[:], scale.value = 0, 0
    fine = SQUARE.refined()

    def adopt(function):
        assert function.x.array.max() == 1
        return field(fine, lambda x: x[0])

    u = ufl.variable(field(fine, lambda x: 7 * x[1]))
    assert f.reads == Reads(unknowns={"u"}, x=True, grad=True, data=True)
    moved = bound(f, fine, adopt=adopt, u=u)
    assert integral(moved, fine) == pytest.approx(2 + 0.25 + 7, rel=1e-12)


def test_strings_can_be_differentiated_where_the_unknown_is_negative():
    g = term("g", "u^3 + (x < 0.5)/2*u + grad(u)[0]*0", noise=ScalarNoise())
    u = ufl.variable(field(SQUARE, lambda x: -2 + 0 * x[0]))
    derivative = ufl.diff(bound(g, SQUARE, u=u), u)
    assert integral(derivative, SQUARE) == pytest.approx(12.25, rel=1e-12)


def test_lists_may_mix_every_kind_of_value():
    data = field(SQUARE, lambda x: 1 + x[0])
    a = term("a", [[data, "x/10"], [lambda x: x[0] / 10, 3]])
    matrix = bound(a, SQUARE, adopt=lambda function: ufl.as_ufl(2.0))
    assert [[matrix[i, j]((0.5, 0)) for j in (0, 1)] for i in (0, 1)] == [[2, 0.05], [0.05, 3]]


def test_the_identity_of_functions_follows_their_meaning():
    def identity(f):
        return term("f", f).identity

    def drift(slope):
        data = field(SQUARE, lambda x: slope * x[0])
        return lambda x, u: data * u + ufl.dot(2 * x, ufl.grad(u))

    assert identity(drift(1)) == identity(drift(1))
    assert identity(drift(1)) != identity(drift(1 + 1e-12))
    assert identity(lambda t, u: u * t + 1) == identity(lambda s, y, w: 1.0 + s * w)
    different = [lambda t, u: u / t, lambda t, u: t / u, lambda x: x[0], lambda x: x[1]]
    assert len({identity(f) for f in different}) == len(different)
