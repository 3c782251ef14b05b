"""Expression trees, and what each operation means in numpy and in UFL."""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import ufl
from ufl.classes import Condition


@dataclass(frozen=True)
class Node:
    """An operation on scalar operands. The leaves of a tree are numbers and variables' names."""

    operation: str
    operands: tuple["Tree", ...]

    @functools.cached_property
    def size(self) -> int:
        return 1 + sum(each.size if isinstance(each, Node) else 1 for each in self.operands)

    @functools.cached_property
    def names(self) -> frozenset[str]:
        return frozenset({f"{self.operation}()"}).union(*map(names_in, self.operands))

    def __str__(self) -> str:
        """The form that checkpoints compare, so it must never change."""
        operands = [str(each) for each in self.operands]
        if self.operation in ("+", "*"):
            operands.sort()
        return f"({self.operation} {' '.join(operands)})"


class Tunable(float):
    """A number that follows from parameters. `origin` says how, in their names."""

    origin: "Tree"

    def __new__(cls, value: float, origin: "Tree" = "") -> Self:
        number = super().__new__(cls, value)
        number.origin = origin
        return number


type Tree = Node | float | str

CALLED = "@"  # opens the operation of a node that calls data or delta


@dataclass(frozen=True)
class Operation:
    """`arity` is None for two or more operands. The first `tests` operands are true or false."""

    arity: int | None
    numpy: Callable[..., Any]
    ufl: Callable[..., Any]
    tests: int = 0


def _power(base: Any, exponent: Any) -> Any:
    # UFL differentiates u**2 at u <= 0 only if the 2 is an integer.
    if isinstance(exponent, ufl.classes.RealValue) and abs(value := exponent.value()) < 2**31:
        return base ** (int(value) if value == int(value) else value)
    return base**exponent


def _abs(x: Any) -> Any:
    return x if isinstance(x, ufl.classes.Abs) else abs(x)  # UFL would make it its own operand


def _floor(x: Any) -> Any:
    """Round down by arithmetic alone, since UFL has no floor."""

    def rounded(x: Any) -> Any:
        return (x + 1.5 * 2**52) - 1.5 * 2**52  # a double this large has no fraction

    # The second part is 0. It cancels the slope of 1 that UFL would find for the first.
    nearest = rounded(x) - 2.0**52 * rounded(x / 2.0**52)
    below = nearest - ufl.conditional(ufl.gt(nearest, x), 1.0, 0.0)
    return ufl.conditional(ufl.lt(_abs(x), 2.0**51), below, x)


def _mod(x: Any, period: Any) -> Any:
    return x - period * _floor(x / period)


def _strict(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function of two arrays that is NaN wherever either of them is."""
    return lambda p, q: np.where(np.isnan(p) | np.isnan(q), np.nan, function(p, q))


def _where(test: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(test), np.nan, np.where(test, yes, no))


def _and(p: Any, q: Any) -> Any:
    return np.where((p == 0) | (q == 0), 0, _strict(np.logical_and)(p, q))


def _not(p: Any) -> Any:
    return _where(p, 0, 1)


FUNCTIONS = {
    "sin": Operation(1, np.sin, ufl.sin),
    "cos": Operation(1, np.cos, ufl.cos),
    "tan": Operation(1, np.tan, ufl.tan),
    "asin": Operation(1, np.arcsin, ufl.asin),
    "acos": Operation(1, np.arccos, ufl.acos),
    "atan": Operation(1, np.arctan, ufl.atan),
    "atan2": Operation(2, np.arctan2, ufl.atan2),
    "sinh": Operation(1, np.sinh, ufl.sinh),
    "cosh": Operation(1, np.cosh, ufl.cosh),
    "tanh": Operation(1, np.tanh, ufl.tanh),
    "exp": Operation(1, np.exp, ufl.exp),
    "log": Operation(1, np.log, ufl.ln),
    "sqrt": Operation(1, np.sqrt, ufl.sqrt),
    "abs": Operation(1, np.abs, _abs),
    "floor": Operation(1, np.floor, _floor),
    "mod": Operation(2, lambda x, period: x - period * np.floor(np.divide(x, period)), _mod),
    "sign": Operation(1, np.sign, ufl.sign),
    "erf": Operation(1, np.vectorize(math.erf, otypes=[float]), ufl.erf),
    "min": Operation(None, np.minimum, ufl.min_value),
    "max": Operation(None, np.maximum, ufl.max_value),
    "where": Operation(3, _where, ufl.conditional, tests=1),
}
_OPERATIONS = FUNCTIONS | {
    "+": Operation(2, np.add, operator.add),
    "*": Operation(2, np.multiply, operator.mul),
    "/": Operation(2, np.divide, operator.truediv),
    "**": Operation(2, _strict(np.power), _power),
    "negate": Operation(1, np.negative, operator.neg),
    "explicit": Operation(1, np.positive, operator.pos),
    "dx": Operation(2, lambda p, axis: np.nan, lambda p, axis: p.dx(int(axis))),
    "<": Operation(2, _strict(np.less), ufl.lt),
    "<=": Operation(2, _strict(np.less_equal), ufl.le),
    ">": Operation(2, _strict(np.greater), ufl.gt),
    ">=": Operation(2, _strict(np.greater_equal), ufl.ge),
    "==": Operation(2, _strict(np.equal), ufl.eq),
    "!=": Operation(2, _strict(np.not_equal), ufl.ne),
    "and": Operation(2, _and, ufl.And, tests=2),
    "or": Operation(2, lambda p, q: _not(_and(_not(p), _not(q))), ufl.Or, tests=2),
    "not": Operation(1, _not, ufl.Not, tests=1),
}


def apply(operation: str, *operands: Tree) -> Tree:
    """Return the tree of an operation, folded if constant; FloatingPointError if not finite."""
    if not all(isinstance(each, float) for each in operands):
        return Node(operation, operands)
    with np.errstate(all="raise", under="ignore"):
        value = float(_OPERATIONS[operation].numpy(*operands)) + 0.0  # no negative zero
    if any(isinstance(each, Tunable) for each in operands):
        origin = Node(operation, tuple(getattr(each, "origin", each) for each in operands))
        if origin.size <= 1000:  # nested dot products could make it too long to write out
            return Tunable(value, origin)
    return value


def names_in(tree: Tree) -> frozenset[str]:
    """Return a tree's variables, and its operations with brackets, as in "sin()"."""
    if isinstance(tree, Node):
        return tree.names
    return frozenset([tree] if isinstance(tree, str) else [])


def balanced(operation: str, operands: Sequence[Tree]) -> Tree:
    """Join many operands in a shallow tree, since UFL's algorithms recurse."""
    if len(operands) == 1:
        return operands[0]
    half = (len(operands) + 1) // 2
    left, right = balanced(operation, operands[:half]), balanced(operation, operands[half:])
    return apply(operation, left, right)


def to_numpy(tree: Tree, variables: Mapping[str, Any]) -> Any:
    """Evaluate a tree on arrays."""
    if not isinstance(tree, Node):
        return variables[tree] if isinstance(tree, str) else tree
    if tree.operation not in _OPERATIONS:  # a call of data, or an integral
        return variables[tree.operation]
    operands = [to_numpy(each, variables) for each in tree.operands]
    return np.asarray(_OPERATIONS[tree.operation].numpy(*operands), dtype=float)


def to_ufl(tree: Tree, variables: Mapping[str, Any], tune: Callable[[Tunable], Any] = float) -> Any:
    """Translate a tree to a scalar UFL expression, with `tune(number)` for each `Tunable`.

    Zeros and exponents stay numbers, since they decide what has to be computed.
    """

    def translate(tree: Tree) -> Any:
        if isinstance(tree, str):
            return ufl.as_ufl(variables[tree])
        if not isinstance(tree, Node):
            return ufl.as_ufl(tune(tree) if isinstance(tree, Tunable) and tree else float(tree))
        if tree.operation.startswith(CALLED):
            return variables[tree.operation](*(to_ufl(each, variables) for each in tree.operands))
        operation, inner = _OPERATIONS[tree.operation], tree.operands
        if tree.operation == "**" and isinstance(inner[1], float):
            inner = (inner[0], float(inner[1]))
        operands = [
            (_as_test if place < operation.tests else as_number)(translate(each))
            for place, each in enumerate(inner)
        ]
        return ufl.as_ufl(operation.ufl(*operands))

    return as_number(translate(tree))


def as_number(value: Any) -> Any:
    """Turn a UFL condition into 1 or 0."""
    return ufl.conditional(value, 1.0, 0.0) if isinstance(value, Condition) else value


def _as_test(value: Any) -> Any:
    return value if isinstance(value, Condition) else ufl.ne(value, 0.0)
