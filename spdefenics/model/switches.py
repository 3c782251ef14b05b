"""Which data jump, by a test such as x < 1 or t > 2."""

from ufl import classes
from ufl.algorithms.analysis import extract_type

from spdefenics.model.coefficient import Coefficient
from spdefenics.model.problem import Problem


def tested_by(coefficient: Coefficient) -> set[str]:
    """Return which of "t", "x" and "u", for any unknown, a coefficient holds a test of."""
    found, template = set(), coefficient._template
    for test in () if template is None else extract_type(template, classes.Condition):
        named = {coefficient._symbols.get(each) for each in extract_type(test, classes.Coefficient)}
        found |= {"t" if name == "t" else "u" for name in named - {None}}
        found |= {"x"} if extract_type(test, classes.GeometricQuantity) else set()
    return found


def switches(problem: Problem) -> set[str]:
    """Return which of those some coefficient of a step holds a test of."""
    starts = {id(piece.u0) for each in problem.equations.values() for piece in each.pieces}
    stated = (each for equation in problem.equations.values() for each in equation.coefficients)
    return {name for each in stated if id(each) not in starts for name in tested_by(each)}
