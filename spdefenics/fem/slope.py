"""Derivatives that are finite wherever the true ones are.

UFL's own are NaN where tanh's formula overflows, and where a root's infinite slope meets an
argument that does not vary, as in sqrt(max(u, 0)) at u < 0.
"""

import functools
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients, replace

from spdefenics.fem.space import is_zero


def slope(expression: Any, u: Any) -> Any:
    """Return ∂expression/∂u, by the chain rule, for a scalar expression."""

    @functools.cache
    def of(node: Any) -> Any:
        if node is u or u not in extract_coefficients(node):
            return ufl.as_ufl(float(node is u))
        operands = node.ufl_operands
        if isinstance(node, classes.Conditional):
            return ufl.conditional(operands[0], of(operands[1]), of(operands[2]))
        if not all(map(_is_plain_scalar, operands)):
            variable = ufl.variable(u)
            return expand_derivatives(ufl.diff(replace(node, {u: variable}), variable))
        return ufl.as_ufl(sum(_chained(node, i, of(each)) for i, each in enumerate(operands)))

    return of(expression)


def _is_plain_scalar(node: Any) -> bool:
    special = isinstance(node, classes.MultiIndex | classes.Label)
    return not (special or node.ufl_shape or node.ufl_free_indices)


def _chained(node: Any, place: int, inner: Any) -> Any:
    """Return the share of a node's slope that comes through one operand, whose slope is `inner`."""
    if is_zero(inner):
        return 0
    if isinstance(node, classes.Tanh):
        return (1 - node**2) * inner
    operands = list(node.ufl_operands)
    base = operands[0] if isinstance(node, classes.Power) else None
    if isinstance(base, classes.Zero | classes.ScalarValue) and float(base) <= 0:
        return 0  # UFL would take the base's logarithm
    variable = operands[place] = ufl.variable(operands[place])
    outer = expand_derivatives(ufl.diff(node._ufl_expr_reconstruct_(*operands), variable))
    steep = isinstance(node, classes.MathFunction | classes.Power)
    if steep and not isinstance(inner, classes.ScalarValue):
        return ufl.conditional(ufl.eq(inner, 0), 0.0, outer * inner)
    return outer * inner
