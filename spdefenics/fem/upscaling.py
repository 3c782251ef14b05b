"""A lognormal conductivity on a line, where the cells act in series.

A rough field varies within a cell, and its interpolant hides that. The harmonic mean of the two
nodes' values gives the cell's resistance the right mean. In 2D and 3D the flow goes round what
resists it, and the interpolant's mean is already near the effective value.
"""

from collections.abc import Iterator

import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_type

from spdefenics.model.placeholders import Expression, absolute, is_constant, reads
from spdefenics.model.problem import Problem


def in_series(expression: Expression, problem: Problem) -> Expression:
    """Return a flux with each lognormal factor of a conductivity scaled to its harmonic mean.

    Wherever a flux is written, it then agrees with the diffusion's own.
    """
    if not problem.random_fields:
        return expression
    slopes = [reads(slope) for slope in extract_type(expression, classes.Grad)]
    if not any(slope.unknowns or slope.arguments for slope in slopes):
        return expression
    stated = (a.expression for line in problem.equations.values() for a in line.letters("a"))
    h, means = absolute(ufl.JacobianDeterminant(problem.placeholders.mesh)), {}
    for factor, exponent in (pair for a in stated for pair in _exponentials(a)):
        used = reads(exponent)
        if used.random & {*problem.random_fields} and not (used.unknowns or used.tables):
            half = h / 2 * ufl.sqrt(ufl.inner(ufl.grad(exponent), ufl.grad(exponent)))
            # Relative to the middle, the harmonic mean is 1/cosh(half), and Gauss's cosh(half/√3).
            means[factor] = factor / (ufl.cosh(half) * ufl.cosh(half / 3**0.5))
    return ufl.replace(expression, means) if means else expression


def _exponentials(node: Expression) -> Iterator[tuple[Expression, Expression]]:
    """Yield the factors such as exp(Y) and 10^Y of a product, each with its logarithm."""
    match node, node.ufl_operands:
        case classes.Exp(), (exponent,):
            yield node, exponent
        case classes.Power(), (base, exponent) if is_constant(base):
            yield node, ufl.ln(base) * exponent
        case classes.Division(), (numerator, _):
            yield from _exponentials(numerator)
        case classes.Product(), factors:
            for factor in factors:
                yield from _exponentials(factor)
