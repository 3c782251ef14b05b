"""Roots that stay real where a stage of a step strays past a bound."""

from collections.abc import Iterator, Sequence, Set
from dataclasses import replace

import ufl
from ufl.corealg.map_dag import map_expr_dag

from spdefenics.model.expressions.arithmetic import rebuilt
from spdefenics.model.natural_bounds import natural_bounds, roots_in
from spdefenics.model.placeholders import Expression
from spdefenics.model.problem import Problem
from spdefenics.model.singularities import is_finite_at_0, root_edges
from spdefenics.model.terms import Term, is_never_negative

_TINY = 1e-300  # so that u log u is 0 at 0


def with_real_roots(terms: Sequence[Term], problem: Problem) -> Iterator[Term]:
    """Yield the terms, with a root's argument read as 0 where it is negative.

    That goes for all roots in the noise, where a variance cannot be negative, and elsewhere for
    those that vanish at a bound. Any other that fails is the equation's own fault.
    """
    at_bounds = {root for bound in natural_bounds(problem).values() for root in bound.roots}
    at_bounds |= root_edges(problem).keys()
    for term in terms:
        roots = roots_in(term.value, term.flux)
        is_noise = term.role in ("noise", "correction", "iterated noise")
        roots = {root for root in roots if root in at_bounds or (is_noise and is_finite_at_0(root))}
        if roots:
            term = replace(term, value=_real(term.value, roots), flux=_real(term.flux, roots))
        yield term


def _real(expression: Expression, roots: Set[Expression]) -> Expression:
    def real(node: Expression, *operands: Expression) -> Expression:
        if node in roots and not (is_finite_at_0(node) and is_never_negative(operands[0])):
            argument, least = operands[0], 0.0 if is_finite_at_0(node) else _TINY
            # Unlike C's fmax, this keeps a NaN.
            operands = ufl.conditional(ufl.le(argument, least), least, argument), *operands[1:]
        return rebuilt(node, operands)

    return map_expr_dag(real, expression, compress=False)
