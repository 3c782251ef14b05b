"""Derivatives that are finite wherever the true ones are.

UFL differentiates each single operation. Its chain rule will not do: that gives NaN where tanh's
formula overflows, and where a root's infinite slope meets an argument that does not vary, as in
sqrt(max(u, 0)) at u < 0.
"""

import functools
from collections.abc import Callable

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, replace
from ufl.corealg.traversal import unique_pre_traversal

from spdefenics.model.expressions.arithmetic import ONE, ZERO, is_literal, plus, times
from spdefenics.model.expressions.formula import number
from spdefenics.model.placeholders import Expression, is_constant, is_zero


def slope(expression: Expression, u: Expression) -> Expression:
    """Return ∂expression/∂u, for a scalar expression. `u` is a symbol, or an entry of its grad."""

    @functools.cache
    def of(node: Expression) -> Expression:
        if node == u or u not in unique_pre_traversal(node):
            return ONE if node == u else ZERO
        if is_gradient_entry(node):
            return ZERO
        if isinstance(node, classes.Conditional) or all(map(_is_scalar, node.ufl_operands)):
            return chain_rule(node, of, guarded=True)
        variable = ufl.variable(u)
        return expand_derivatives(ufl.diff(replace(node, {u: variable}), variable))

    return of(expression)


def is_gradient_entry(node: Expression) -> bool:
    """Say whether a node is one such as grad(u)[0]."""
    return isinstance(node, classes.Indexed) and isinstance(node.ufl_operands[0], classes.Grad)


def chain_rule(
    node: Expression, of: Callable[[Expression], Expression], *, guarded: bool = False
) -> Expression:
    """Return the derivative of an operation on scalars, given those `of` its operands.

    If it is `guarded`, an operand whose slope is 0 at a point adds nothing there.
    """
    if isinstance(node, classes.Conditional):
        test, yes, no = node.ufl_operands
        return ufl.conditional(test, of(yes), of(no))
    shares, is_steep = [], guarded and isinstance(node, classes.MathFunction | classes.Power)
    for place, inner in enumerate(map(of, node.ufl_operands)):
        share = ZERO if is_zero(inner) else times(_partial(node, place), inner)
        is_risky = is_steep and not is_literal(inner)
        shares.append(ufl.conditional(ufl.eq(inner, 0), ZERO, share) if is_risky else share)
    return plus(*shares)


def _partial(node: Expression, place: int) -> Expression:
    """Return an operation's derivative by one of its operands."""
    operands = node.ufl_operands
    if isinstance(node, classes.Tanh):
        return 1 - node**2
    if isinstance(node, classes.Power) and is_constant(operands[0]) and number(operands[0]) <= 0:
        return ZERO  # UFL would take the base's logarithm
    # Stand-ins keep UFL from walking down into the operands.
    variables = [part if is_literal(part) else ufl.variable(ONE) for part in operands]
    derivative = expand_derivatives(ufl.diff(type(node)(*variables), variables[place]))
    return replace(derivative, dict(zip(variables, operands, strict=True)))


def _is_scalar(node: Expression) -> bool:
    is_special = isinstance(node, classes.MultiIndex | classes.Label)
    return not (is_special or node.ufl_shape or node.ufl_free_indices)
