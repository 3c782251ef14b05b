"""Takes a line apart into terms, each with one differential and linear in at most one unknown."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import NamedTuple

from ufl import classes

from spdefenics.model.expressions.arithmetic import (
    ONE,
    Sizes,
    components,
    is_explicit,
    minus,
    plus,
    times,
    vanishes,
)
from spdefenics.model.expressions.reader import MAX_OPERATIONS
from spdefenics.model.pde.calculus import Notation, Operand, as_operand, derivative, operands_in
from spdefenics.model.placeholders import Expression, Symbol, reads


class Shape(NamedTuple):
    """A term but for its factor: ∂/∂x[under] (factor * linear) * differential.

    Each part may be missing. `needs` has the operands, "t" and "integral" if the factor of `linear`
    depends on them; it keeps the linear part of u + u*grad(u) apart.
    """

    differential: Symbol | None = None
    under: int | None = None
    linear: Operand | None = None
    needs: frozenset[Hashable] = frozenset()

    @property
    def noise(self) -> str | None:
        """The noise, or its component, whose increment is the differential, if any."""
        symbol = self.differential
        return symbol.name if symbol is not None and symbol.kind == "increment" else None

    @property
    def value_of(self) -> str | None:
        """The unknown in whose value it is linear, if any."""
        return self.linear.unknown if self.linear and self.linear.axis is None else None

    @property
    def slope_of(self) -> str | None:
        """The unknown in whose gradient it is linear, if any."""
        return self.linear.unknown if self.linear and self.linear.axis is not None else None


class TooLarge(Exception):
    """A factor has grown past the limit on operations."""


type Factors = dict[Shape, Expression]  # the factor of each shape
type Summand = tuple[Shape, Expression]


class Expander:
    """Expands the UFL that `LineReader` has passed.

    A product of unknowns, such as u*(1 - u), stays whole. Only a gradient is taken out of one,
    as from a(u)*grad(v).
    """

    def __init__(self, notation: Notation) -> None:
        self._notation, self._sizes = notation, Sizes()

    def expand(self, node: Expression) -> Factors:
        """Return the terms whose sum is a scalar."""
        if node is self._notation.weak:
            return {Shape(): ONE}
        if isinstance(node, Symbol) and self._notation.differentials(node):
            return {Shape(differential=node): ONE}
        if operand := as_operand(node):
            return {Shape(linear=operand): ONE}
        if not (self._has_notation(node) or operands_in(node)):
            return self.merged([(Shape(), node)])
        match node, *node.ufl_operands:
            case classes.Sum(), p, q:
                return self.merged([*self.expand(p).items(), *self.expand(q).items()])
            case classes.Variable(), inner, _ if is_explicit(node):
                return self.merged(collapsed(*term) for term in self.expand(inner).items())
            case classes.Div(), flux:
                return self.merged(
                    (shape._replace(under=axis), factor)
                    for axis, component in enumerate(components(flux))
                    for shape, factor in self.expand(component).items()
                )
            case classes.Product(), p, q:
                is_turned = self._notation.last_factors.get(node) == p
                return self._product(node, *((q, p) if is_turned else (p, q)))
            case classes.Division(), p, q:
                if self._has_notation(p):
                    return self._product(node, p, 1.0 / q)
                terms = self.expand(p)
                if not operands_in(q) or any(shape.slope_of for shape in terms):
                    return self.merged((shape, factor / q) for shape, factor in terms.items())
        return {Shape(): node}

    def merged(self, terms: Iterable[Summand]) -> Factors:
        """Add up the factors of each shape, and leave out those that are 0."""
        factors = defaultdict(list)
        for shape, factor in terms:
            factors[shape._replace(needs=_needs(factor)) if shape.linear else shape].append(factor)
        sums = {shape: plus(*parts) for shape, parts in factors.items()}
        if self._sizes.total(sums.values()) > MAX_OPERATIONS:
            raise TooLarge
        return {shape: factor for shape, factor in sums.items() if not vanishes(factor)}

    def _has_notation(self, node: Expression) -> bool:
        return self._notation.has_divergence(node) or bool(self._notation.differentials(node))

    def _product(self, whole: Expression, p: Expression, q: Expression) -> Factors:
        left, right = self.expand(p), self.expand(q)
        has_slope = any(shape.slope_of for shape in left | right)
        if operands_in(p) and operands_in(q) and not (has_slope or self._has_notation(whole)):
            return {Shape(): whole}
        pairs = ((one, other) for one in left.items() for other in right.items())
        return self.merged(term for pair in pairs for term in self._multiplied(pair))

    def _multiplied(self, pair: tuple[Summand, Summand]) -> list[Summand]:
        def claim(term: Summand) -> tuple[bool, ...]:
            """The one under a div keeps its operand, or else the one with a gradient. Of two
            gradients it is the last, as in dot(grad(u), grad(u))*grad(u)."""
            return term[0].under is not None, bool(term[0].slope_of), bool(term[0].linear)

        (outer, c), (inner, factor) = sorted(pair, key=claim)
        c = collapsed(outer, c)[1]
        differential = outer.differential if inner.differential is None else inner.differential
        shape = inner._replace(differential=differential)
        if shape.under is None:
            return [(shape, times(c, factor))]
        slope = derivative(c, shape.under)  # c div F = div(c F) - F . grad c
        by_parts = self.expand(minus(times(slope, collapsed(inner, factor)[1])))
        rest = [(s._replace(differential=differential), f) for s, f in by_parts.items()]
        return [(shape, times(c, factor)), *rest]


def collapsed(shape: Shape, factor: Expression) -> Summand:
    """Return a term with its operand moved into its factor."""
    if shape.linear is None:
        return shape, factor
    return Shape(shape.differential, shape.under), times(factor, shape.linear.expression)


def _needs(factor: Expression) -> frozenset[Hashable]:
    needs = reads(factor)
    others = {"t": needs.t, "integral": needs.integrals}
    return frozenset([*operands_in(factor), *filter(others.get, others)])
