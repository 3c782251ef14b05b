"""Expression trees, and what each operation means in numpy and in UFL."""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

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

    def __str__(self) -> str:
        """The form that checkpoints compare, so it must never change."""
        operands = [str(each) for each in self.operands]
        if self.operation in ("+", "*"):
            operands.sort()
        return f"({self.operation} {' '.join(operands)})"


type Tree = Node | float | str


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
    "abs": Operation(1, np.abs, abs),
    "sign": Operation(1, np.sign, ufl.sign),
    "erf": Operation(1, np.vectorize(math.erf, otypes=[float]), ufl.erf),
    "min": Operation(None, np.minimum, ufl.min_value),
    "max": Operation(None, np.maximum, ufl.max_value),
    "where": Operation(3, np.where, ufl.conditional, tests=1),
}
_OPERATIONS = FUNCTIONS | {
    "+": Operation(2, np.add, operator.add),
    "*": Operation(2, np.multiply, operator.mul),
    "/": Operation(2, np.divide, operator.truediv),
    "**": Operation(2, np.power, _power),
    "negate": Operation(1, np.negative, operator.neg),
    "<": Operation(2, np.less, ufl.lt),
    "<=": Operation(2, np.less_equal, ufl.le),
    ">": Operation(2, np.greater, ufl.gt),
    ">=": Operation(2, np.greater_equal, ufl.ge),
    "==": Operation(2, np.equal, ufl.eq),
    "!=": Operation(2, np.not_equal, ufl.ne),
    "and": Operation(2, np.logical_and, ufl.And, tests=2),
    "or": Operation(2, np.logical_or, ufl.Or, tests=2),
    "not": Operation(1, np.logical_not, ufl.Not, tests=1),
}


def apply(operation: str, *operands: Tree) -> Tree:
    """Return the tree of an operation, folded if constant; FloatingPointError if not finite."""
    if all(isinstance(each, float) for each in operands):
        with np.errstate(all="raise", under="ignore"):
            return float(_OPERATIONS[operation].numpy(*operands)) + 0.0  # no negative zero
    return Node(operation, operands)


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
    operands = [to_numpy(each, variables) for each in tree.operands]
    return np.asarray(_OPERATIONS[tree.operation].numpy(*operands), dtype=float)


def to_ufl(tree: Tree, variables: Mapping[str, Any]) -> Any:
    """Translate a tree to a scalar UFL expression."""

    def translate(tree: Tree) -> Any:
        if not isinstance(tree, Node):
            return ufl.as_ufl(variables[tree] if isinstance(tree, str) else tree)
        operation = _OPERATIONS[tree.operation]
        operands = [
            (_as_test if place < operation.tests else as_number)(translate(each))
            for place, each in enumerate(tree.operands)
        ]
        return ufl.as_ufl(operation.ufl(*operands))

    return as_number(translate(tree))


def as_number(value: Any) -> Any:
    """Turn a UFL condition into 1 or 0."""
    return ufl.conditional(value, 1.0, 0.0) if isinstance(value, Condition) else value


def _as_test(value: Any) -> Any:
    return value if isinstance(value, Condition) else ufl.ne(value, 0.0)
