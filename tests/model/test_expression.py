import math
import random

import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st

from spdefenics.domain.domain import Domain
from spdefenics.model.expressions.array_formula import ArrayFormula
from spdefenics.model.expressions.reader import MAX_DEPTH, MAX_LENGTH
from spdefenics.model.problem import Problem
from spdefenics.runtime.errors import InputError
from tests.model.stated import bound, coefficient

SQUARE = Domain.square(1)
X, Y = 0.3, 0.8


def by_numpy(text, **parameters):
    return float(ArrayFormula("key", text, parameters, "xy")({"x": X, "y": Y}))


def by_ufl(text, **parameters):
    return bound(coefficient(SQUARE, "f", text, parameters=parameters), SQUARE)((X, Y))


@pytest.mark.parametrize("evaluate", [by_numpy, by_ufl])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -(X**2)),
        ("2*x^3 + 1", 2 * X**3 + 1),
        ("2^3^x", 2 ** (3**X)),
        ("x^-1", 1 / X),
        ("1/2*x", X / 2),
        ("1 - x - y - 2", 1 - X - Y - 2),
        ("x/y/2", X / Y / 2),
        ("(x < y)/2 + (x > y)", 0.5),
        ("0 < x < y <= 0.5", 0),
        ("x < 1 and not y < 0.5 or x == 7", 1),
        ("where(x - 0.3, 1, 2) + (x != y)", 3),
        ("max(x, y, 0.5) - min(x, y)", Y - X),
        ("atan2(y, -x) + erf(x) + sign(-y)", math.atan2(Y, -X) + math.erf(X) - 1),
        ("asin(x) + 2*arccos(x) + tan(y)", math.asin(X) + 2 * math.acos(X) + math.tan(Y)),
        ("sinh(x)/cosh(y) + ln(y)*sqrt(x)", math.sinh(X) / math.cosh(Y) + math.log(Y) * X**0.5),
        ("dot(2*[x, y] - [1, 0], -[y, x]/2)", -((2 * X - 1) * Y + 2 * Y * X) / 2),
        ("abs(abs(-x)) + 1*abs(1*abs(y))", X + Y),
        ("where(x > y, where(x < y, 1, 2), where(x < y, 1, 2))", 1),
        ("0^(x - 0.3) + 0^y + (0*x)^0", 2),
        ("atan2(0*x, -1) + atan2(0, -x)", 2 * math.pi),
        ("x[0] + 2*x[1]", X + 2 * Y),
        ("SIN(Pi*X)", math.sin(math.pi * X)),
        ("−2 × x² + π·y⁻¹ – 1e−1", -2 * X**2 + math.pi / Y - 0.1),
        (" x\n  + y\u00a0", X + Y),
    ],
)
def test_values(evaluate, text, expected):
    assert evaluate(text) == pytest.approx(expected, rel=1e-14)


def test_parameters_keep_their_case_and_may_be_called_lambda():
    assert by_ufl("D - d + lambda*x + T", D=5, d=2, T=1, **{"lambda": 10}) == pytest.approx(7)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("2u", "products with *"),
        ("2 u", "products with *"),
        ("2(u + 1)", "products with *"),
        ("u(1 - u)", "products with *"),
        ("0,5", "decimal point"),
        ("0,05*u", "decimal point"),
        ("sin(0,5)", "with a point"),
        ("z", "no z axis"),
        ("T - t", "t for the time"),
        ("sigm*u", "'sigma'"),
        ("sine(u)", "'sin'"),
        ("np.sin(u)", "no prefix"),
        ("1 if u > 0 else 0", "where("),
        ("(x > 0) & (y > 0)", "and, or"),
        ("f = u", "right-hand side"),
        ("u # + 1", "comment"),
        ("(u", "brackets"),
        ("", "empty"),
        ("grad(u) + 1", "same length"),
        ("grad(u)[2]", "from 0 to 1"),
        ("grad(u^2)[0]", "unknown alone"),
        ("grad(u)", "expected one value"),
        ("u/(0*u)", "divides by zero"),
        ("1e200*u/1e-200*1e999", "overflows"),
        ("9**9**9**9", "overflows"),
        ("1/(sigma - 3)", "divides by zero"),
        ("sqrt(-1)", "not a real number"),
        ("(-8)^(1/3)", "not a real number"),
        ("1" * 5000, "cannot use"),
        ("u+" * MAX_LENGTH + "u", "longer than"),
        ("sin(" * MAX_DEPTH + "u" + ")" * MAX_DEPTH, "nested"),
        ("(" * 300 + "u" + ")" * 300, "nested"),
        ("-" * 9000 + "u", "cannot use"),
        ("dot(grad(u), grad(u)*" * 25 + "u" + ")" * 25, "operations"),
        ("__import__('os').getcwd()", "cannot use"),
        ("u.__class__", "cannot use"),
        ("open('file')", "not known"),
        ("[u for u in x]", "Use only"),
        ("(u := 1)", "Use only"),
        ("'text'", "Use only"),
        ("True", "Use only"),
        ("1j", "Use only"),
        ("u; return 0; /*", "cannot use"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_key_and_the_remedy(text, advice):
    with pytest.raises(InputError, match=r"^equation\.f: ") as caught:
        Problem(SQUARE, f=text, parameters={"sigma": 3})
    assert advice in str(caught.value)
    assert len(str(caught.value)) < 400


def test_a_long_series_and_deep_nesting_are_within_the_limits():
    series = " + ".join(f"sin({n}*x)/{n}" for n in range(1, 501))
    assert by_ufl(series) == pytest.approx(sum(math.sin(n * X) / n for n in range(1, 501)))
    steps = "".join(f"where(x < {n / 100}, {n}, " for n in range(1, 51)) + "0" + ")" * 50
    assert by_ufl(steps) == 31


def test_whole_exponents_stay_integers():
    power = coefficient(SQUARE, "f", "x^(4/k)", parameters={"k": 2}).expression
    assert isinstance(power.ufl_operands[1], ufl.classes.IntValue)


def combined(children):
    """Pairs of a text and its value, the latter worked out with no parser."""
    unary = {"sin({})": math.sin, "tanh({})": math.tanh, "abs({})": abs, "(-{})": lambda p: -p}
    unary |= {
        "exp(cos({}))": lambda p: math.exp(math.cos(p)),
        "atan({})^3": lambda p: math.atan(p) ** 3,
    }
    binary = {
        "({} + {})": lambda p, q: p + q,
        "({} - {})": lambda p, q: p - q,
        "({} * {})": lambda p, q: p * q,
        "({} / (2 + sin({})))": lambda p, q: p / (2 + math.sin(q)),
        "max({}, {})": max,
        "where(x < y < 0.5, {}, {})": lambda p, q: q,
    }
    return st.builds(
        lambda form, p: (form.format(p[0]), unary[form](p[1])), st.sampled_from([*unary]), children
    ) | st.builds(
        lambda form, p, q: (form.format(p[0], q[0]), binary[form](p[1], q[1])),
        st.sampled_from([*binary]),
        children,
        children,
    )


LEAVES = st.sampled_from([("x", X), ("y", Y)]) | st.floats(0, 3).map(lambda v: (repr(v), v))


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(st.recursive(LEAVES, combined, max_leaves=10))
def test_both_back_ends_agree_with_plain_arithmetic(case):
    text, expected = case
    assert np.allclose([by_numpy(text), by_ufl(text)], expected, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("trials", [800, pytest.param(2500, marks=pytest.mark.slow)])
def test_fuzzed_text_is_read_or_refused(trials):
    tokens = [*"uxyzt0129()[],.+-*/^<>=!_'\\# −²π\0", "sin(", "where(", "max(", "grad(u)", "dot("]
    tokens += [" and ", " not ", " or ", "1e308", "1e-320", "lambda", "log(", "0*u", "\ud800"]
    seeds = ["where(x < 0, 1, u^2)/log(2 + t)", "dot([1, y], grad(u))", "max(0*u, 1)^u", "u"]
    generator, read = random.Random(0), 0
    for _ in range(trials):
        text = generator.choice(seeds)
        for _ in range(generator.randint(1, 3)):
            at = generator.randint(0, len(text))
            text = text[:at] + generator.choice(tokens) + text[at + generator.randint(0, 2) :]
        try:
            Problem(SQUARE, f=text)
            read += 1
        except InputError as error:
            assert str(error).startswith("equation.f: "), text
    assert 0.01 < read / trials < 0.99  # both ends were tried
