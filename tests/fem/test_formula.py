"""Formulas agree with DOLFINx, intervals hold every value, and quadrature finds narrow peaks."""

import numpy as np
import pytest
import ufl

import spdefenics as spde
from spdefenics.fem.formula import MeshTranslator
from spdefenics.fem.intervals import bounds
from spdefenics.fem.moments import Cells
from spdefenics.fem.space import Space
from spdefenics.fem.symbols import Symbols

SQUARE = spde.Domain.square(3)


def formula(f, domain=SQUARE):
    problem = spde.Problem(domain, f=f)
    s = Symbols(problem, Space(domain, 1))
    return MeshTranslator(s.t)(s(problem.vocabulary.coefficient("f", f, "f")))


def values_at(f, points):
    values = f(lambda read: points[..., 3 if read.source == "t" else read.component[0]])
    return np.broadcast_to(values, points.shape[:-1])


def random_text(rng, depth):
    if depth == 0:
        return str(rng.choice(["x", "y", "t", f"(x - {rng.uniform(-2, 2):.2f})"]))
    p, q = random_text(rng, depth - 1), random_text(rng, depth - 1)
    functions = [
        "sin",
        "cos",
        "tan",
        "asin",
        "acos",
        "atan",
        "sinh",
        "cosh",
        "tanh",
        "exp",
        "log",
        "sqrt",
        "abs",
        "erf",
    ]
    return str(
        rng.choice(
            [
                *(f"({p} {operator} {q})" for operator in "+-*/^"),
                *(f"({p})^{power}" for power in (2, 3, -1, -2, 0.5)),
                *(f"{name}({p}, {q})" for name in ("min", "max", "atan2")),
                *(f"{name}({p})" for name in functions),
                f"where({p} < {q} and not x > 1, {q}, 2)",
            ]
        )
    )


def test_intervals_hold_every_value():
    rng, checked = np.random.default_rng(0), 0
    for _ in range(120):
        try:
            f = formula(text := random_text(rng, 3))
        except spde.InputError:  # such as x / (y - y)
            continue
        low = rng.uniform(-3, 3, (50, 4))
        high = low + 10 ** rng.uniform(-3, 0.5, (50, 4))
        points = rng.uniform(low, high, (20, 50, 4))

        def range_of(each, ends=(low, high)):
            return tuple(end[:, 3 if each.source == "t" else each.component[0]] for end in ends)

        values, (least, largest) = values_at(f, points), bounds(f, range_of)
        parts = [values_at(node, points) for node in f.nodes]
        defined, slack = np.isfinite(parts).all(axis=0), 1e-9 * (1 + abs(values))
        assert np.all(((least - slack <= values) & (values <= largest + slack))[defined]), text
        checked += defined.sum()
    assert checked > 30_000


def test_tensors_are_taken_apart():
    def f(t, x):
        matrix = ufl.as_matrix([[2 + x[0], t], [x[1], 3]])
        return ufl.dot(ufl.inv(matrix) * x, ufl.grad(ufl.sin(x[0]) * x[1])) + ufl.tr(matrix)

    x, y, t = 0.3, 0.7, 0.2
    solved = np.linalg.solve([[2 + x, t], [y, 3]], [x, y])
    exact = solved @ [np.cos(x) * y, np.sin(x)] + 5 + x
    assert values_at(formula(f), np.array([x, y, 0, t])) == pytest.approx(exact)


@pytest.mark.parametrize("width", [1e-1, 1e-3, 1e-6])
@pytest.mark.parametrize("centre", [0.47, 0.5])
@pytest.mark.parametrize("domain", [spde.Domain.interval(2), SQUARE, spde.Domain.cube(2)])
def test_a_peak_of_any_width_keeps_its_mass_and_its_centre(domain, centre, width):
    distance = " + ".join(f"({axis} - {centre})^2" for axis in "xyz"[: domain.dim])
    f, space = formula(f"exp(-({distance})/{width}^2)", domain), Space(domain, 1)
    masses = (
        space.weights * Cells(space, space.dx()).means(f, "nodal", space.dofmap, {}, True)[:, 0]
    )
    assert masses.sum() == pytest.approx((np.sqrt(np.pi) * width) ** domain.dim, rel=1e-5, abs=0)
    np.testing.assert_allclose(masses @ space.coordinates / masses.sum(), centre, rtol=1e-6)
