"""Binds an expression over placeholders to the functions and constants of one mesh."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from spdefenics.model.expressions.formula import number
from spdefenics.model.inputs.call import Call
from spdefenics.model.placeholders import Expression, ParameterSymbol, constant_nodes


class Parameter(fem.Constant):
    """A number in a form. Compiled code reads it, so a new value compiles nothing."""

    def __repr__(self) -> str:
        # UFL sorts operands by this. Its own text puts number 10 before number 9, so the same
        # form would now and then get another signature.
        return f"Parameter({self.count():020})"


@dataclass(frozen=True)
class Scope:
    """What the placeholders stand for in one form. What it does not use may be left out.

    Attributes:
        unknowns: The unknowns' states and the integrals, by name. `random`, `arguments` and
            `increments` are by name too.
        adopt: Returns a Function's data as a Function on `mesh`, and `called` likewise a call.
        parameters: The constants so far. Scopes that share them share what their forms compute.
    """

    mesh: Any
    t: Any = None
    unknowns: Mapping[str, Any] = field(default_factory=dict)
    random: Mapping[str, Any] = field(default_factory=dict)
    adopt: Callable[[Any], Any] = lambda function: function
    parameters: dict[Any, Parameter] = field(default_factory=dict)
    called: Callable[[Call], Any] = lambda call: None
    arguments: Mapping[str, Any] = field(default_factory=dict)
    increments: Mapping[str, Any] = field(default_factory=dict)

    def bind(self, expression: Expression) -> Expression:
        """Return an expression on this scope's mesh.

        Each part that follows from the parameters alone becomes one constant, so that no kernel
        computes it again in every cell.
        """
        nodes = list(unique_post_traversal(expression))
        geometric = (node for node in nodes if isinstance(node, classes.GeometricQuantity))
        mapping: dict[Any, Any] = {node: type(node)(self.mesh) for node in geometric}
        # Forms number their Functions and Constants by age, so make them in a fixed order.
        functions = (node for node in nodes if isinstance(node, ufl.Coefficient))
        for function in sorted(functions, key=ufl.Coefficient.count):
            is_data = isinstance(function, fem.Function)
            mapping[function] = self.adopt(function) if is_data else self._meaning(function)
        for part in _tunable_parts(expression, nodes):
            if part not in self.parameters:
                self.parameters[part] = Parameter(self.mesh, number(part))
            mapping[part] = self.parameters[part]
        return ufl.replace(expression, mapping) if mapping else expression

    def _meaning(self, symbol: Any) -> Any:
        if symbol.kind == "time":
            return self.t
        if symbol.kind == "call":
            return self.called(symbol.meaning)
        tables = {"argument": self.arguments, "increment": self.increments, "random": self.random}
        return tables.get(symbol.kind, self.unknowns)[symbol.name]


def _tunable_parts(expression: Expression, nodes: list[Expression]) -> Iterator[Expression]:
    """Yield the largest scalars that hold parameters and numbers alone. `nodes` are all parts of
    the expression, operands first."""
    tunable = {node for node in nodes if isinstance(node, ParameterSymbol)}
    constants, wanted = constant_nodes(expression) if tunable else set(), {expression}
    for node in nodes:
        if node in constants and not tunable.isdisjoint(node.ufl_operands):
            tunable.add(node)
    for node in (node for node in reversed(nodes) if node in wanted):
        is_scalar = node in tunable and not (node.ufl_shape or node.ufl_free_indices)
        if is_scalar and not isinstance(node, classes.Condition):
            yield node
        else:
            wanted.update(node.ufl_operands)
