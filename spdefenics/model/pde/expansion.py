"""Takes a line apart into terms, each with one differential and linear in at most one unknown."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from spdefenics.model.expressions.operations import Node, Tree, names_in
from spdefenics.model.expressions.reader import MAX_OPERATIONS
from spdefenics.model.pde.calculus import (
    DIV,
    INTEGRAL,
    derivative,
    is_plain,
    minus,
    over,
    plus,
    times,
)


class Shape(NamedTuple):
    """A term but for its factor: ∂/∂x[under] (factor * linear) * differential.

    `linear` is an unknown or a component of its gradient. Each part may be missing. `needs` has
    those of t, the unknowns and integrals that the factor of `linear` depends on; it keeps the
    linear part of u + u*grad(u) apart.
    """

    differential: str | None = None
    under: int | None = None
    linear: str | None = None
    needs: tuple[str, ...] = ()


class TooLarge(Exception):
    """A factor has grown past the limit on operations."""


type Terms = dict[Shape, Tree]  # the factor of each shape


class Expander:
    """Expands trees that `LineReader` has passed.

    A product of unknowns, such as u*(1 - u), stays whole. Only a gradient is taken out of one,
    as from a(u)*grad(v).
    """

    def __init__(self, gradients: Mapping[str, Sequence[str]], differentials: Collection[str]):
        self._gradients, self._differentials = gradients, differentials
        self._components = {each for names in gradients.values() for each in names}
        self._unknowns = {*gradients, *self._components}
        self._structure = {*differentials, DIV}

    def expand(self, tree: Tree) -> Terms:
        """Return the terms whose sum is the tree."""
        if isinstance(tree, str) and tree in self._differentials:
            return {Shape(differential=tree): 1.0}
        if isinstance(tree, str) and tree in self._unknowns:
            return {Shape(linear=tree): 1.0}
        if not isinstance(tree, Node) or tree.names.isdisjoint(self._structure | self._unknowns):
            return self.merged([(Shape(), tree)])
        first, *rest = tree.operands
        match tree.operation:
            case "+":
                return self.merged(
                    term for each in tree.operands for term in self.expand(each).items()
                )
            case "negate":
                return {shape: minus(factor) for shape, factor in self.expand(first).items()}
            case "explicit":
                return self.merged(collapsed(*term) for term in self.expand(first).items())
            case "div":
                return self.merged(
                    (shape._replace(under=axis), factor)
                    for axis, each in enumerate(tree.operands)
                    for shape, factor in self.expand(each).items()
                )
            case "*":
                return self._product(tree, first, rest[0])
            case "/":
                terms = self.expand(first)
                if any(shape.under is not None or shape.differential for shape in terms):
                    return self._product(tree, first, over(1.0, rest[0]))
                if not self._has_unknowns(rest[0]) or self._has_gradient(terms):
                    return self.merged((shape, over(c, rest[0])) for shape, c in terms.items())
        return {Shape(): tree}

    def merged(self, terms: Iterable[tuple[Shape, Tree]]) -> Terms:
        """Add up the factors of each shape, and leave out those that are 0."""
        factors = defaultdict(list)
        for shape, factor in terms:
            needs = names_in(factor) & {*self._unknowns, "t", INTEGRAL} if shape.linear else ()
            factors[shape._replace(needs=tuple(sorted(needs)))].append(factor)
        sums = {shape: plus(*each) for shape, each in factors.items()}
        if sum(each.size for each in sums.values() if isinstance(each, Node)) > MAX_OPERATIONS:
            raise TooLarge
        return {shape: factor for shape, factor in sums.items() if not is_plain(factor, 0)}

    def _product(self, whole: Tree, p: Tree, q: Tree) -> Terms:
        left, right = self.expand(p), self.expand(q)
        is_bare = names_in(whole).isdisjoint(self._structure)
        nonlinear = self._has_unknowns(p) and self._has_unknowns(q)
        if is_bare and nonlinear and not self._has_gradient(left | right):
            return {Shape(): whole}
        return self.merged(
            term
            for one in left.items()
            for other in right.items()
            for term in self._pair(one, other)
        )

    def _pair(self, *both: tuple[Shape, Tree]) -> Iterable[tuple[Shape, Tree]]:
        # The one under a div keeps its unknown, or else the one with a gradient.
        (outer, c), (inner, factor) = sorted(
            both,
            key=lambda term: (
                term[0].under is not None,
                term[0].linear in self._components,
                term[0].linear is not None,
            ),
        )
        c = collapsed(outer, c)[1]
        shape = inner._replace(differential=inner.differential or outer.differential)
        if shape.under is None:
            return [(shape, times(c, factor))]
        slope = derivative(c, shape.under, self._gradients)  # c div F = div(c F) - F . grad c
        by_parts = self.expand(minus(times(slope, collapsed(inner, factor)[1])))
        rest = [(s._replace(differential=shape.differential), f) for s, f in by_parts.items()]
        return [(shape, times(c, factor)), *rest]

    def _has_unknowns(self, tree: Tree) -> bool:
        return not self._unknowns.isdisjoint(names_in(tree))

    def _has_gradient(self, terms: Terms) -> bool:
        return any(shape.linear in self._components for shape in terms)


def collapsed(shape: Shape, factor: Tree) -> tuple[Shape, Tree]:
    """Return a term with its unknown moved into its factor."""
    if shape.linear is None:
        return shape, factor
    return shape._replace(linear=None, needs=()), times(factor, shape.linear)
