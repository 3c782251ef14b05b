"""Binds an expression over placeholders to the functions and constants of one mesh."""

from collections.abc import Callable
from typing import Any

import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from spdefenics.model.expressions.formula import number
from spdefenics.model.placeholders import Expression, tunable_parts


class Parameter(fem.Constant):
    """A number in a form. Compiled code reads it, so a new value compiles nothing."""

    def __repr__(self) -> str:
        # UFL sorts operands by this. Its own text puts number 10 before number 9, so the same
        # form would now and then get another signature.
        return f"Parameter({self.count():020})"


def bind(
    expression: Expression,
    mesh: Any,
    meaning: Callable[[Any], Expression],
    constants: dict[Expression, Parameter],
) -> Expression:
    """Return an expression on a mesh, with the `meaning` of each symbol and user's Function.

    Each part that follows from the parameters alone becomes one of the `constants`, so that no
    kernel computes it again in every cell.
    """
    nodes = list(unique_post_traversal(expression))
    geometric = (node for node in nodes if isinstance(node, classes.GeometricQuantity))
    mapping: dict[Any, Any] = {node: type(node)(mesh) for node in geometric}
    # Forms number their Functions and Constants by age, so make them in a fixed order.
    functions = (node for node in nodes if isinstance(node, ufl.Coefficient))
    mapping |= {node: meaning(node) for node in sorted(functions, key=ufl.Coefficient.count)}
    for part in tunable_parts(expression):
        if part not in constants:
            constants[part] = Parameter(mesh, number(part))
        mapping[part] = constants[part]
    return ufl.replace(expression, mapping) if mapping else expression
