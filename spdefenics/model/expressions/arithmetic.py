"""Arithmetic on scalar UFL expressions that leaves out zeros, and walks that rebuild them."""

import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from typing import Any

import ufl
from ufl import classes
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from spdefenics.model.expressions.formula import number
from spdefenics.model.placeholders import Expression, absolute, is_constant, tunable_parts

ZERO, ONE = ufl.zero(), ufl.as_ufl(1.0)
FREE, NONLINEAR = "free", "nonlinear"


class Mark(classes.Label):
    """The label of a UFL variable that stands for a call of a function which UFL lacks."""

    def __init__(self, function: str, arguments: Sequence[Expression]) -> None:
        super().__init__()
        self.function, self.arguments = function, arguments


def marked(function: str, value: Expression, *arguments: Expression) -> Expression:
    """Return a function's value as one whole, which no walk of sums and products takes apart."""
    return classes.Variable(value, Mark(function, arguments))


def mark_of(node: Expression) -> Mark | None:
    """Return a node's mark, if it has one."""
    label = node.label() if isinstance(node, classes.Variable) else None
    return label if isinstance(label, Mark) else None


def is_explicit(node: Expression) -> bool:
    """Say whether a node is a call of `explicit`."""
    return (mark := mark_of(node)) is not None and mark.function == "explicit"


class Sizes(dict[Expression, int]):
    """The number of operations in each expression that is looked up, if it were written out."""

    def __missing__(self, node: Expression) -> int:
        parts = mark.arguments if (mark := mark_of(node)) else node.ufl_operands
        size = self[node] = 1 + (0 if isinstance(node, classes.Indexed) else self.total(parts))
        return size

    def total(self, expressions: Any) -> int:
        """Return the sum of some expressions' sizes."""
        return sum(map(self.__getitem__, expressions))


def is_literal(expression: Expression, value: float | None = None) -> bool:
    """Say whether an expression is a plain number, or with `value` that very one."""
    is_number = isinstance(expression, classes.Zero | classes.ScalarValue)
    return is_number and not expression.ufl_shape and value in (None, float(expression))


def vanishes(expression: Expression) -> bool:
    """Say whether a scalar is 0, if only at the parameters' values."""
    if isinstance(expression, classes.Zero | classes.ScalarValue):
        return isinstance(expression, classes.Zero)
    return is_constant(expression) and number(expression) == 0


def balanced(join: Callable[..., Expression], operands: Sequence[Expression]) -> Expression:
    """Join many operands in a shallow tree, since UFL's algorithms recurse."""
    if len(operands) == 1:
        return operands[0]
    half = (len(operands) + 1) // 2
    return join(balanced(join, operands[:half]), balanced(join, operands[half:]))


def plus(*terms: Expression) -> Expression:
    """Return the sum."""
    return balanced(operator.add, [term for term in terms if not is_literal(term, 0)] or [ZERO])


def minus(expression: Expression) -> Expression:
    """Return the negative. Two signs cancel."""
    if isinstance(expression, classes.Product) and is_literal(expression.ufl_operands[0]):
        return -float(expression.ufl_operands[0]) * expression.ufl_operands[1]
    return -expression


def times(p: Expression, q: Expression) -> Expression:
    """Return the product, with any sign in front."""
    if vanishes(p) or vanishes(q):
        return ZERO
    for one, other in ((p, q), (q, p)):
        if is_literal(one, -1):
            return minus(other)
        if isinstance(one, classes.Product) and is_literal(one.ufl_operands[0], -1):
            return minus(times(one.ufl_operands[1], other))
    return p * q


def components(tensor: Expression) -> list[Expression]:
    """Return a vector's entries, or a matrix's rows."""
    if isinstance(tensor, classes.ListTensor):
        return list(tensor.ufl_operands)
    rest = (slice(None),) * (len(tensor.ufl_shape) - 1)
    return [tensor[index, *rest] for index in range(tensor.ufl_shape[0])]


def entrywise(function: Callable[[Expression], Expression], value: Expression) -> Expression:
    """Apply a function to a scalar, or to each entry of a tensor."""
    if not value.ufl_shape:
        return function(value)
    return ufl.as_tensor([entrywise(function, part) for part in components(value)])


def linear_parts(node: Expression, atoms: Set[Expression]) -> dict[Expression, Expression]:
    """Split a scalar into the factor of each of some atoms, and under `FREE` the part with none.

    If a part is not linear in them, the key `NONLINEAR` is there too.
    """
    if node in atoms:
        return {node: ONE}
    if atoms.isdisjoint(unique_pre_traversal(node)):
        return {FREE: node}
    if isinstance(node, classes.Sum | classes.Product | classes.Division | classes.Conditional):
        *tests, p, q = node.ufl_operands
        left, right = linear_parts(p, atoms), linear_parts(q, atoms)
        if isinstance(node, classes.Sum | classes.Conditional):
            join = functools.partial(ufl.conditional, *tests) if tests else operator.add
            if all(atoms.isdisjoint(unique_pre_traversal(test)) for test in tests):
                return {
                    key: join(left.get(key, ZERO), right.get(key, ZERO)) for key in left | right
                }
        elif list(right) == [FREE]:
            return {key: type(node)(factor, q) for key, factor in left.items()}
        elif list(left) == [FREE] and isinstance(node, classes.Product):
            return {key: p * factor for key, factor in right.items()}
    return {NONLINEAR: node}


def rebuilt(node: Expression, operands: Sequence[Expression]) -> Expression:
    """Return a node's operation on other operands. ArithmeticError if UFL finds no value."""
    if all(new is old for new, old in zip(operands, node.ufl_operands, strict=True)):
        return node
    try:
        return absolute(*operands) if isinstance(node, classes.Abs) else type(node)(*operands)
    except ValueError as error:
        raise ArithmeticError from error


def substituted(expression: Expression, values: Mapping[Expression, Expression]) -> Expression:
    """Put values in place of some parts, but not inside a gradient."""

    def replaced(node: Expression, *operands: Expression) -> Expression:
        if node in values:
            return values[node]
        return node if isinstance(node, classes.Grad) else rebuilt(node, operands)

    return map_expr_dag(replaced, expression, compress=False)


def with_values(expression: Expression) -> Expression:
    """Return an expression with numbers in place of all that follows from its parameters."""
    numbers = {part: ufl.as_ufl(number(part)) for part in tunable_parts(expression)}
    return substituted(expression, numbers) if numbers else expression


def flattened(node: Expression, kind: Any) -> Iterator[Expression]:
    """Yield the operands of a nested sum or product, by its `kind`."""
    if isinstance(node, kind):
        for operand in node.ufl_operands:
            yield from flattened(operand, kind)
    else:
        yield node
