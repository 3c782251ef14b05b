"""The one table of what text may do with scalars, in UFL."""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import ufl
from ufl import classes

from spdefenics.model.expressions.arithmetic import ZERO, is_literal, marked, vanishes
from spdefenics.model.expressions.formula import number
from spdefenics.model.placeholders import Expression, absolute, is_constant


class Operation(NamedTuple):
    """`arity` is None for two or more operands. The first `tests` operands are true or false."""

    arity: int | None
    build: Callable[..., Expression]
    tests: int = 0


def _power(base: Expression, exponent: Expression) -> Expression:
    if is_constant(base) or not is_constant(exponent):
        return base**exponent
    # UFL differentiates u**2 at u <= 0 only if the 2 is an integer.
    value = number(exponent)
    return base ** (int(value) if value.is_integer() and abs(value) < 2**31 else value)


def _floor(x: Expression) -> Expression:
    """Round down by arithmetic alone, since UFL has no floor."""

    def rounded(x: Expression) -> Expression:
        return (x + 1.5 * 2**52) - 1.5 * 2**52  # a double this large has no fraction

    # The second part is 0. It cancels the slope of 1 that UFL would find for the first.
    nearest = rounded(x) - 2.0**52 * rounded(x / 2.0**52)
    below = nearest - ufl.conditional(ufl.gt(nearest, x), 1.0, 0.0)
    return ufl.conditional(ufl.lt(absolute(x), 2.0**51), below, x)


FUNCTIONS = {
    "sin": Operation(1, ufl.sin),
    "cos": Operation(1, ufl.cos),
    "tan": Operation(1, ufl.tan),
    "asin": Operation(1, ufl.asin),
    "acos": Operation(1, ufl.acos),
    "atan": Operation(1, ufl.atan),
    "atan2": Operation(2, ufl.atan2),
    "sinh": Operation(1, ufl.sinh),
    "cosh": Operation(1, ufl.cosh),
    "tanh": Operation(1, ufl.tanh),
    "exp": Operation(1, ufl.exp),
    "log": Operation(1, ufl.ln),
    "sqrt": Operation(1, ufl.sqrt),
    "abs": Operation(1, absolute),
    "floor": Operation(1, lambda x: marked("floor", _floor(x), x)),
    "mod": Operation(2, lambda x, p: marked("mod", x - p * _floor(x / p), x, p)),
    "sign": Operation(1, lambda x: marked("sign", ufl.sign(x), x)),
    "erf": Operation(1, ufl.erf),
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

    Numbers are folded. Parameters stay symbols, unless their value decides what is computed: as
    the exponent of something that varies, or as a 0 that meets it.
    """
    operation, are_constant = _OPERATIONS[name], all(map(is_constant, operands))
    if not are_constant and name != "+":
        operands = tuple(ZERO if vanishes(operand) else operand for operand in operands)
    converted = (
        _as_test(operand) if place < operation.tests else as_number(operand)
        for place, operand in enumerate(operands)
    )
    try:
        result = ufl.as_ufl(operation.build(*converted))
        value = number(result) if is_constant(result) else 0.0
    except (TypeError, ValueError) as error:  # a complex number, or a division by zero
        raise ArithmeticError from error
    if not math.isfinite(value):
        raise ArithmeticError
    return ufl.as_ufl(value) if all(map(is_literal, operands)) and are_constant else result


def as_number(value: Expression) -> Expression:
    """Turn a UFL condition into 1 or 0."""
    return ufl.conditional(value, 1.0, 0.0) if isinstance(value, classes.Condition) else value


def _as_test(value: Expression) -> Expression:
    return value if isinstance(value, classes.Condition) else ufl.ne(value, 0.0)
