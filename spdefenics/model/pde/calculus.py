"""Gradients and divergences in a line, and the parts of the unknowns that an expression holds."""

import functools
from typing import NamedTuple

import ufl
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals

from spdefenics.model.expressions.arithmetic import ZERO, is_explicit, is_literal
from spdefenics.model.expressions.operations import apply
from spdefenics.model.expressions.slope import chain_rule
from spdefenics.model.placeholders import (
    Expression,
    ParameterSymbol,
    Placeholders,
    Reads,
    Symbol,
    absolute,
    is_constant,
    reads,
)


class NoDerivative(Exception):
    """An expression has no derivative inside a cell that means anything. The argument says why."""


class Operand(NamedTuple):
    """An unknown's value, or with an `axis` that component of its gradient."""

    unknown: str
    axis: int | None
    expression: Expression


def as_operand(node: Expression) -> Operand | None:
    """Return the operand that a node is, if it is one."""
    if isinstance(node, Symbol):
        return Operand(node.name, None, node) if node.kind == "unknown" else None
    if isinstance(node, classes.Indexed) and isinstance(node.ufl_operands[0], classes.Grad):
        gradient, indices = node.ufl_operands
        if value := as_operand(gradient.ufl_operands[0]):
            return Operand(value.unknown, int(indices[0]), node)
    return None


def operands_in(*expressions: Expression) -> set[Operand]:
    """Return the operands that some expressions hold, inside their integrals too."""
    operands, seen, pending = set(), set(expressions), list(expressions)
    while pending:
        if operand := as_operand(node := pending.pop()):
            operands.add(operand)
            continue
        is_integral = isinstance(node, Symbol) and node.kind == "integral"
        parts = {node.meaning.expression} if is_integral else {*node.ufl_operands}
        pending += parts - seen
        seen |= parts
    return operands


def values_in(*expressions: Expression) -> set[str]:
    """Return the unknowns whose values some expressions hold."""
    return {operand.unknown for operand in operands_in(*expressions) if operand.axis is None}


def slopes_in(*expressions: Expression) -> set[str]:
    """Return the unknowns whose gradients some expressions hold."""
    return {operand.unknown for operand in operands_in(*expressions) if operand.axis is not None}


class Notation:
    """What a line holds until it is split, so that UFL's simplifications do not change the split.

    Attributes:
        dt: The differential of time.
        du: Those of the unknowns that evolve, by name.
        weak: A factor 1 in every flux. UFL would drop the div of a constant, whose weak form is
            not 0 on the boundary.
        literals: 0 and 1 as parameters. UFL would make 0*v and u^1 linear, and so implicit.
        last_factors: By product, the factor that was typed last. UFL sorts them.
    """

    def __init__(self, symbols: Placeholders, evolving: list[str]) -> None:
        self.dt = symbols.new("notation", "t", Reads(), uniform=True)
        self.du = {name: symbols.new("notation", name, Reads(), uniform=False) for name in evolving}
        self.weak = symbols.new("notation", "div", Reads(), uniform=False)
        self.literals = {x: ParameterSymbol(symbols.mesh, str(x), x) for x in (0, 1)}
        self.last_factors: dict[Expression, Expression] = {}

    def divergence(self, flux: list[Expression]) -> Expression:
        """Return the divergence of a vector with these components."""
        if all(is_literal(component, 0) for component in flux):
            return ZERO
        return ufl.div(ufl.as_vector([self.weak * component for component in flux]))

    def differentials(self, expression: Expression) -> set[Symbol]:
        """Return the differentials that an expression holds: of t, of unknowns and of noises."""
        symbols = (n for n in traverse_unique_terminals(expression) if isinstance(n, Symbol))
        kinds = "notation", "increment"
        return {symbol for symbol in symbols if symbol.kind in kinds and symbol is not self.weak}

    def has_divergence(self, expression: Expression) -> bool:
        """Say whether an expression holds a div or a laplace."""
        return any(node is self.weak for node in traverse_unique_terminals(expression))


def derivative(expression: Expression, axis: int) -> Expression:
    """Differentiate a scalar along an axis.

    The chain rule is applied at once, so that what is linear in the unknowns' gradients shows.
    """

    @functools.cache
    def of(node: Expression) -> Expression:
        if not _varies_in_space(node):
            return ZERO
        if operand := as_operand(node):
            if operand.axis is not None:
                raise NoDerivative("second")
            return ufl.grad(node)[axis]
        if isinstance(node, classes.Terminal | classes.Indexed):
            return node.dx(axis)
        if isinstance(node, classes.Variable):
            inner = of(node.expression())
            return apply("explicit", inner) if is_explicit(node) else inner
        is_switch = isinstance(node, classes.Conditional) and _varies_in_space(node.ufl_operands[0])
        if is_switch or isinstance(node, classes.Atan2):
            raise NoDerivative("jump")
        return chain_rule(node, of)

    return of(expression)


def _varies_in_space(node: Expression) -> bool:
    needs = reads(node)
    fields = (n for n in traverse_unique_terminals(node) if isinstance(n, Symbol))
    return needs.x or needs.data or not all(field.is_cellwise_constant() for field in fields)


def gross(node: Expression) -> Expression:
    """Return an expression's value if none of its terms cancelled another."""
    operands = node.ufl_operands
    if isinstance(node, classes.Sum | classes.Product) and not is_constant(node):
        return type(node)(*map(gross, operands))
    if isinstance(node, classes.Division):
        return gross(operands[0]) / absolute(operands[1])
    if is_explicit(node):
        return gross(operands[0])
    return node if isinstance(node, Symbol) and node.reads.points else absolute(node)
