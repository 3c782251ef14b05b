"""Taking a line apart keeps its meaning: seeded random lines, against UFL's own calculus."""

import random

import numpy as np
import pytest
import ufl

import spdefenics as spde
from spdefenics.model.scope import bind

SQUARE = spde.Domain.square(1)
X = ufl.SpatialCoordinate(SQUARE.mesh)
FIELDS = {"u": 0.7 + 0.3 * ufl.sin(X[0] + 2 * X[1]), "v": 0.5 + X[0] * X[1] ** 2}
NAMES = FIELDS | {
    **{
        name: getattr(ufl, name)
        for name in ["sin", "cos", "tan", "tanh", "sinh", "cosh", "exp", "sqrt", "erf"]
    },
    **{name: getattr(ufl, name) for name in ["asin", "acos", "atan", "grad", "div", "dot"]},
    "log": ufl.ln,
    "max": ufl.max_value,
    "min": ufl.min_value,
    "laplace": lambda e: ufl.div(ufl.grad(e)),
    "explicit": lambda e: e,
    "vector": ufl.as_vector,
    "x": X[0],
    "y": X[1],
    "k": 1.5,
}
SMOOTH = [
    *("({} + {})", "({} - {})", "({}*{})", "({}*{})", "(-{})", "(k*{})", "({}/(3 + sin({})))"),
    *("{}**2", "(2 + cos({}))**k", "(2 + tanh({}))**sin({})", "max({}, {})", "min({}, {})"),
    *("exp(cos({}))", "log(2 + erf({}))", "sqrt(cosh(atan({})))", "tan(sin({}))", "explicit({})"),
    *("asin(sin({})/2)", "acos(cos({})/2)", "sinh(tanh({}))", "abs(0.1 + {})"),
]
TERMS = [
    "{}",
    "laplace(u*{})",
    "{}*laplace(v + {})",
    "laplace(u)/(2 + sin({}))",
    "div({}*grad(v) + vector([{}, x*u]))*{}",
    "dot(grad(u + {}), vector([{}, 1]))*(1 + grad(v)[1])",
    "explicit({}*laplace(u))",
]


def smooth(generator, depth):
    if depth == 0 or generator.random() < 0.2:
        return generator.choice("uuvvxy")
    return filled(generator.choice(SMOOTH), generator, depth - 1)


def filled(pattern, generator, depth):
    return pattern.format(*(smooth(generator, depth) for _ in range(pattern.count("{}"))))


def right_side(equation):
    """Put an equation's terms together again, in the strong form."""

    def bound(expression):
        return bind(expression, SQUARE.mesh, lambda symbol: FIELDS[symbol.name], {})

    total = ufl.zero()
    for term in (term for term in equation.terms if term.role != "mass"):
        value, flux = map(bound, (term.value, term.flux))
        if term.label == "a":  # its flux stops at a = 0
            flux = bound(term.factor.expression) * ufl.grad(FIELDS["u"])
        strong = value - ufl.div(flux) if flux.ufl_shape else value
        total += strong if term.role == "drift" else -strong
    return total


@pytest.mark.parametrize("pattern", TERMS)
def test_the_terms_add_up_to_the_line(pattern):
    generator = random.Random(pattern)
    for _ in range(6):
        text = f"{filled(pattern, generator, 2)} - {filled(generator.choice(TERMS), generator, 1)}"
        pde = [f"du = ({text.replace('vector', '')})*dt", "dv = dt"]
        problem = spde.Problem(SQUARE, pde=pde, parameters={"k": 1.5})
        point = generator.random(), generator.random()
        expected = ufl.as_ufl(eval(text, dict(NAMES)))(point)
        np.testing.assert_allclose(
            right_side(problem.equations["u"])(point), expected, 1e-9, 1e-11, err_msg=text
        )
