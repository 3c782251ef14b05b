"""The one table of what text may do with scalars, in UFL."""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import ufl
from ufl import classes
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import traverse_unique_terminals

from spdefenics.model.expressions.arithmetic import ZERO, is_literal, marked, rebuilt, vanishes
from spdefenics.model.expressions.formula import OPERATIONS, number
from spdefenics.model.placeholders import Expression, ParameterSymbol, absolute, is_constant


class Operation(NamedTuple):
    """`arity` is None for two or more operands. The first `tests` operands are true or false."""

    arity: int | None
    build: Callable[..., Expression]
    tests: int = 0


def _power(base: Expression, exponent: Expression) -> Expression:
    # UFL differentiates u**2 at u <= 0 only if the 2 is an integer.
    if is_literal(exponent) and (value := float(exponent)).is_integer() and abs(value) < 2**31:
        return base ** (value if is_literal(base) else int(value))
    return base**exponent


def _floor(x: Expression) -> Expression:
    """Round down by arithmetic alone, since UFL has no floor."""

    def rounded(x: Expression) -> Expression:
        return (x + 1.5 * 2**52) - 1.5 * 2**52  # a double this large has no fraction

    # The second part is 0. It cancels the slope of 1 that UFL would find for the first.
    nearest = rounded(x) - 2.0**52 * rounded(x / 2.0**52)
    below = nearest - ufl.conditional(ufl.gt(nearest, x), 1.0, 0.0)
    return ufl.conditional(ufl.lt(absolute(x), 2.0**51), below, x)


_OF_UFL = "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "sqrt", "erf"
FUNCTIONS = {
    **{name: Operation(1, getattr(ufl, name)) for name in _OF_UFL},
    "atan2": Operation(2, ufl.atan2),
    "log": Operation(1, ufl.ln),
    "abs": Operation(1, absolute),
    "floor": Operation(1, lambda x: marked("floor", _floor(x), x)),
    "mod": Operation(2, lambda x, p: marked("mod", x - p * _floor(x / p), x, p)),
    "sign": Operation(1, lambda x: marked("sign", ufl.sign(x), x)),
    "min": Operation(None, ufl.min_value),
    "max": Operation(None, ufl.max_value),
    "where": Operation(3, ufl.conditional, tests=1),
}
_OPERATIONS = FUNCTIONS | {
    "+": Operation(2, operator.add),
    "*": Operation(2, operator.mul),
    "/": Operation(2, operator.truediv),
    "**": Operation(2, _power),
    "negate": Operation(1, operator.neg),
    "explicit": Operation(1, lambda x: x if is_constant(x) else marked("explicit", x, x)),
    "<": Operation(2, ufl.lt),
    "<=": Operation(2, ufl.le),
    ">": Operation(2, ufl.gt),
    ">=": Operation(2, ufl.ge),
    "==": Operation(2, ufl.eq),
    "!=": Operation(2, ufl.ne),
    "and": Operation(2, ufl.And, tests=2),
    "or": Operation(2, ufl.Or, tests=2),
    "not": Operation(1, ufl.Not, tests=1),
}


def apply(name: str, *operands: Expression) -> Expression:
    """Return an operation on scalars and tests. ArithmeticError if that is no real number.

    Numbers are folded, and parameters stay symbols.
    """
    operation = _OPERATIONS[name]
    if name in ("/", "mod") and vanishes(operands[1]):
        raise ZeroDivisionError
    converted = (
        _as_test(operand) if place < operation.tests else as_number(operand)
        for place, operand in enumerate(operands)
    )
    try:
        result = ufl.as_ufl(operation.build(*converted))
        value = number(result) if is_constant(result) else 0.0
    except (TypeError, ValueError) as error:  # a complex number, or the logarithm of 0
        raise ArithmeticError from error
    if not math.isfinite(value):
        raise ArithmeticError
    return ufl.as_ufl(value) if all(map(is_literal, operands)) else result


def with_deciding_values(expression: Expression) -> Expression:
    """Put in the parameters' values where they decide what is computed: as the exponent of
    something that varies, as a 0 that meets it in anything but a sum, or as a whole that is 0.

    ArithmeticError if that leaves no real number.
    """

    def settled(node: Expression, *operands: Expression) -> Expression:
        if type(node) in OPERATIONS and not all(map(is_constant, operands)):
            if isinstance(node, classes.Power) and is_constant(operands[1]):
                return _power(operands[0], ufl.as_ufl(number(operands[1])))
            if not isinstance(node, classes.Sum):
                operands = tuple(map(zero_if_vanishing, operands))
        return rebuilt(node, operands)

    if not any(isinstance(x, ParameterSymbol) for x in traverse_unique_terminals(expression)):
        return expression
    try:
        return zero_if_vanishing(map_expr_dag(settled, expression, compress=False))
    except ValueError as error:
        raise ArithmeticError from error


def zero_if_vanishing(value: Expression) -> Expression:
    """Return 0 for a scalar that is 0 at the parameters' values, and anything else as it is."""
    is_number = not (isinstance(value, classes.Condition) or value.ufl_shape)
    return ZERO if is_number and not value.ufl_free_indices and vanishes(value) else value


def as_number(value: Expression) -> Expression:
    """Turn a UFL condition into 1 or 0."""
    return ufl.conditional(value, 1.0, 0.0) if isinstance(value, classes.Condition) else value


def _as_test(value: Expression) -> Expression:
    return value if isinstance(value, classes.Condition) else ufl.ne(value, 0.0)
