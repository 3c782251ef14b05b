"""The derivatives of terms, for Newton's method."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.traversal import unique_pre_traversal

from spdefenics.model.expressions.arithmetic import entrywise, plus
from spdefenics.model.expressions.slope import is_gradient_entry, slope
from spdefenics.model.placeholders import Expression, absolute, is_constant, is_zero
from spdefenics.model.terms import Term

type Substitutes = Mapping[Expression, Expression]

_LARGEST_SLOPE = 1e300


def linearised(term: Term, directions: Substitutes, values: Substitutes) -> Iterator[Term]:
    """Yield a term's derivative as some symbols move in some `directions`, unless it is 0.

    Other `values` take the place of some symbols in its factors. It keeps the term's role, and so
    its quadrature.
    """

    def derivative(scalar: Expression) -> Expression:
        shares = (
            ufl.replace(factor, values) * ufl.replace(operand, directions)
            for operand, factor in slopes(scalar, directions).items()
        )
        return plus(*shares)

    value, flux = (entrywise(derivative, ufl.as_ufl(part)) for part in (term.value, term.flux))
    if not (is_zero(value) and is_zero(flux)):
        yield replace(term, value=value, flux=flux, factor=None, label=None)


def slopes(scalar: Expression, symbols: Collection[Expression]) -> dict[Expression, Expression]:
    """Return the derivatives by some symbols, and by their gradients' entries.

    One that is not finite, as a root's is at 0, counts as 0.
    """
    scalar = _written_out(scalar)
    partials = {operand: slope(scalar, operand) for operand in _operands(scalar, symbols)}
    return {operand: _finite(x) for operand, x in partials.items() if not is_zero(x)}


def _written_out(scalar: Expression) -> Expression:
    """Return a scalar in operations on scalars, with gradients of symbols only."""
    return expand_indices(expand_derivatives(scalar))


def _operands(scalar: Expression, symbols: Collection[Expression]) -> list[Expression]:
    """Return where some symbols stand in a scalar: alone, or in an entry of a gradient."""
    entries = (node for node in unique_pre_traversal(scalar) if is_gradient_entry(node))
    moved = [x for x in entries if any(node in symbols for node in unique_pre_traversal(x))]
    return [*symbols, *moved]


def _finite(value: Expression) -> Expression:
    steep = classes.Division | classes.Power | classes.MathFunction
    nodes = (node for node in unique_pre_traversal(value) if isinstance(node, steep))
    if all(map(is_constant, nodes)):
        return value
    return ufl.conditional(ufl.lt(absolute(value), _LARGEST_SLOPE), value, 0.0)
