"""Expressions are computed as they are stated, or refused; parameters compile nothing."""

import functools
import math

import numpy as np
import pytest
import ufl
from dolfinx import fem

import spdefenics as spde
from spdefenics.blocks import compiler, kernel, kernel_source
from spdefenics.blocks.block import new_block
from spdefenics.model.expressions.array_formula import ArrayFormula
from spdefenics.observers.kinds import parse_observables
from tests.model.stated import bound, coefficient

LINE = spde.Domain.interval(1)


def drift(f, **more):
    return coefficient(LINE, "f", f, **more)


def compiled(texts, values):
    """Return each text at eight values of u, by the block kernel and by DOLFINx."""
    u = fem.Function(fem.functionspace(LINE.mesh, ("DG", 0)))
    test = ufl.TestFunction(fem.functionspace(LINE.mesh, ("DG", 0, (len(texts),))))
    terms = ufl.as_vector([bound(drift(text), LINE, u=u) for text in texts])
    form = ufl.dot(terms, test) * ufl.dx(LINE.mesh, degree=0)
    block, fast = new_block(1, 8), new_block(len(texts), 8)
    block[:] = values
    for operation in kernel.assembler(form, {u: block}, fast):
        operation()
    plain, form = [], compiler.compile_form(form)
    for value in values:
        u.x.array[:] = value
        plain.append(fem.assemble_vector(form).array.copy())
    return fast, np.transpose(plain)


def by_numpy(texts, values):
    return [ArrayFormula("key", text, {}, "u")({"u": values}) for text in texts]


AT_MINUS_ONE_AND_FOUR = {
    "sign(sqrt(u))": [math.nan, 1],
    "sqrt(u) > 1": [math.nan, 1],
    "not log(u) <= 1": [math.nan, 1],
    "where(u^1.3 == 0, 2, 3)": [math.nan, 3],
    "where(sqrt(u), 2, 3)": [math.nan, 2],
    "max(sqrt(u), 1) + 0": [math.nan, 2],
    "min(1, sqrt(u))": [math.nan, 1],
    "1^sqrt(u)": [math.nan, 1],
    "sqrt(u)^(u + 1)": [math.nan, 32],
    "floor(sqrt(u))": [math.nan, 2],
    "u < 9 and sqrt(u) > 1": [math.nan, 1],
    "(u + 1)/(u + 1) > 0": [math.nan, 1],
    "where(u > 0, sqrt(u), 0)": [0, 2],
    "u > 0 and sqrt(u) > 1": [0, 1],
    "u < 0 or sqrt(u) > 3": [1, 0],
    "where(u > 0, sign(log(u)), 7)": [7, 1],
}


@pytest.mark.parametrize("command", ["cc", "cc -ffast-math"])
def test_no_function_or_compiler_setting_hides_a_nan(monkeypatch, command):
    monkeypatch.setenv("CC", command)
    texts, values = list(AT_MINUS_ONE_AND_FOUR), np.tile([-1.0, 4.0], 4)
    expected = np.tile(list(AT_MINUS_ONE_AND_FOUR.values()), 4)
    for found in (*compiled(texts, values), by_numpy(texts, values)):
        np.testing.assert_allclose(found, expected, rtol=1e-14)


def test_floor_and_mod_are_numpys():
    values = np.array([-2.5, -1, -1e-30, 0, 0.5, np.nextafter(3, 0), 2**51 + 0.5, -1e300])
    texts = ["floor(u)", "mod(u, 2)", "mod(u, -0.75)*(abs(u) < 9)"]
    expected = [np.floor(values), np.mod(values, 2), np.mod(values, -0.75) * (abs(values) < 9)]
    for found in (*compiled(texts, values), by_numpy(texts, values)):
        np.testing.assert_allclose(found, expected, rtol=1e-15)


def test_floor_has_no_slope():
    u = ufl.variable(fem.Constant(LINE.mesh, 2.3))
    f = bound(drift("floor(3*u) + mod(u^2, 1)"), LINE, u=u)
    assert ufl.diff(f, u)(()) == pytest.approx(4.6)


def test_a_users_own_name_wins_over_floor_and_mod():
    assert drift("floor + mod", parameters={"floor": 2, "mod": 3}).identity == 5
    with pytest.raises(spde.InputError, match="mod is not a function"):
        drift("mod(u, 2)", parameters={"mod": 3})


def nested(t):
    return functools.reduce(lambda rest, n: ufl.conditional(t < n, n, rest), range(400), t)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda u: ufl.div(0.5 * ufl.grad(u)), "second derivative of u.*pde"),
        (lambda u: ufl.div(u * ufl.grad(u)), "second derivative of u"),
        (lambda u: ufl.sin(u.dx(0)).dx(0), "second derivative of u"),
        (lambda u: u.dx(0, 0), "second derivative of u"),
        (fem.Function(fem.functionspace(LINE.mesh, ("P", 1))).dx(0, 0), "Function of degree 1"),
        ("laplace(u)", "only in pde"),
        (lambda u: ufl.bessel_J(0.5, u), "order 0.5"),
        (lambda u: ufl.bessel_I(1, u), "bessel_I"),
        (lambda u: ufl.bessel_K(0, u), "bessel_K"),
        (nested, "nested too deeply"),
        ("u*dt", "factor of dt"),
        ("data/c0.npy", r"file's name.*\[data\]"),
    ],
)
def test_what_cannot_be_computed_is_refused(f, message):
    with pytest.raises(spde.InputError, match=rf"equation\.f: .*{message}"):
        drift(f)


def test_an_observable_cannot_hold_a_second_derivative():
    with pytest.raises(spde.InputError, match=r"observe\.bend: .*second derivative"):
        parse_observables(spde.Problem(LINE), {"bend": lambda u: u.dx(0, 0) ** 2})


def test_ufl_may_compare_with_numbers_while_a_function_is_traced():
    f = drift(lambda t, u: ufl.conditional(u > 0, 2 * u, 0) + ufl.conditional(u > 0, 0, t) + u**t)
    assert bound(f, LINE, 2.0, u=3.0)(()) == 15


def test_a_year_of_daily_values_is_summed():
    days = np.linspace(0, 1, 366)
    kinks = np.diff(np.diff(np.sin(7 * days)) / np.diff(days), prepend=0).tolist()
    f = drift(lambda t: sum(k * ufl.max_value(t - day / 365, 0) for day, k in enumerate(kinks)))
    t = fem.Constant(LINE.mesh, 1.0)
    form = bound(f, LINE, t) * ufl.dx(LINE.mesh)
    assert fem.assemble_scalar(compiler.compile_form(form)) == pytest.approx(math.sin(7))


def test_a_new_value_of_a_parameter_compiles_nothing(monkeypatch):
    def run(k):
        problem = spde.Problem(
            spde.Domain.interval(4),
            a="k",
            c="k/2",
            f="k*exp(-k*u) - k*exp(-3*k)",
            u0="3",
            boundary={"default": {"flux": "k*(u - 3)"}},
            parameters={"k": k},
            T=0.01,
        )
        for scheme, error in (("euler", 1e-12), ("auto", (0.01 * k) ** 2)):
            result = spde.simulate(problem, steps=1, scheme=scheme, observe={"q": "k*u"})
            assert result.samples("q")[0] == pytest.approx(3 * k / (1 + 0.005 * k), rel=error)

    def keys(k):
        seen = set()
        load, form = kernel_source.load_library, fem.form
        with monkeypatch.context() as patch:
            patch.setattr(
                kernel_source, "load_library", lambda *a, **o: seen.add(a[0]) or load(*a, **o)
            )
            patch.setattr(fem, "form", lambda f, **o: seen.add(f.signature()) or form(f, **o))
            run(k)
        return seen

    first = keys(1)
    assert len(first) > 3
    for k in (2, 3, 0.25, 4):  # enough for UFL's counters to gain a digit
        assert keys(k) == first


def test_parameters_leave_identities_and_checks_as_they_were():
    named = drift("k*u + exp(-k)*x^k", parameters={"k": 2})
    assert named.identity == drift("2*u + exp(-2)*x^2").identity
    assert drift("k*sqrt(u)", parameters={"k": 0}).is_zero
    still = spde.Problem(spde.Domain.square(2), b="k", parameters={"k": 0})
    assert not still.equations["u"].letters("b")
    with pytest.raises(spde.InputError, match="not positive definite"):
        spde.Problem(LINE, a="k - 2", parameters={"k": 2})


@pytest.mark.parametrize(
    "stated",
    [
        {"a": "k^2", "f": "exp(-k)*sin(k*u)"},
        {"pde": "du = (k^2*laplace(u) + exp(-k)*sin(k*u))*dt"},
    ],
)
def test_ufl_can_differentiate_the_terms_by_a_parameter(stated):
    problem = spde.Problem(LINE, parameters={"k": 2}, **stated)
    symbols, terms = problem.placeholders, {term.label: term for term in problem.terms}
    k, x = symbols.parameters["k"], symbols.x[0]

    def slope(expression):
        variable = ufl.variable(k)
        derivative = ufl.diff(ufl.replace(expression, {k: variable}), variable)
        derivative = ufl.algorithms.expand_derivatives(derivative)
        return ufl.replace(derivative, {k: 2, symbols.u["u"]: 3, symbols.w["u"]: 5 * x})((0.5,))

    assert slope(terms["a"].flux[0]) == pytest.approx(4 * 5)
    assert slope(terms["f"].value) == pytest.approx((3 * math.cos(6) - math.sin(6)) / math.exp(2))


@pytest.mark.parametrize("f", ["u/(k*u)", "log(k*u)", "delta(1/(k*t))"])
def test_a_parameter_of_zero_may_leave_no_real_number(f):
    with pytest.raises(spde.InputError, match=r"equation\.f: .*divides by zero"):
        drift(f, parameters={"k": 0})


def test_names_that_may_mean_something_else_draw_a_warning():
    with pytest.warns(spde.StudyWarning, match='T="T"'):
        assert spde.Problem(LINE, f="t/T", parameters={"T": 5}).T == 1
    assert not spde.Problem(LINE, f="SIN(Pi*X)/T", parameters={"T": 5}, T=1.0).warnings
    problem = spde.Problem(spde.Domain.interval(4), f="-U*grad(u)[0]")
    with pytest.warns(spde.StudyWarning, match="U is not defined, and was read as u"):
        spde.simulate(problem, steps=1)
