"""SUPG: the test function v + τ b.grad v in place of v, in every term over cells."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import ufl

from spdefenics.fem.space import Space
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.placeholders import Expression, is_zero
from spdefenics.model.problem import Problem
from spdefenics.model.terms import Term

_SLOWEST = 1e-90  # keeps 0/0 away where nothing flows


def upwinded(
    terms: Iterable[Term],
    problem: Problem,
    space: Space,
    weights: Mapping[str, Expression],
    cell_size: Expression,
) -> Iterator[Term]:
    """Yield the terms with tilted test functions.

    `weights` has τ in each cell, by unknown. Where a or b varies, τ follows from `cell_size`.
    """
    for term in terms:
        equation = problem.equations[term.unknown]
        a, b = equation.letter("a", term.place), equation.letter("b", term.place)
        tau = weights.get(term.unknown)
        if b and equation.flow_varies(term.place):
            along = space.tangential(a.expression if a else ufl.zero())
            tau = weight(along, space.tangential(b.expression), cell_size)
        if b is None or tau is None or is_zero(residual := term.value):
            yield term
            continue
        if a and term.label == "b":
            residual -= _diffusion(a, problem.placeholders.w[term.unknown])
        yield replace(term, flux=residual * (tau * b.expression))


def weight(a: Expression, b: Expression, size: Expression) -> Expression:
    """Return h/2|b| (coth Pe − 1/Pe), as `Survey.tau` does cell by cell. a may be singular."""
    speed = ufl.sqrt(ufl.dot(b, b) + _SLOWEST**2)
    least = 1e-9 * speed * size
    if a.ufl_shape:
        inverse = ufl.inv(a + least * ufl.Identity(a.ufl_shape[0]))
        peclet = size * ufl.dot(b, inverse * b) / (2 * speed)
    else:
        peclet = size * speed / (2 * ufl.max_value(a, least))
    # For a small Pe the difference would be lost to rounding.
    decay = ufl.exp(-2 * peclet)
    exact = (1 + decay) / (1 - decay) - 1 / peclet
    upwinding = ufl.conditional(ufl.gt(peclet, 0.01), exact, peclet / 3 - peclet**3 / 45)
    return upwinding * size / (2 * speed)


def _diffusion(a: Coefficient, w: Expression) -> Expression:
    """Return div(a grad w) inside a cell. Where a root takes a to 0, its slope is not finite."""
    value, gradient = a.expression, ufl.grad(w)
    if value.ufl_shape or not a.reads.varies:
        return ufl.div(value * gradient)
    slope = ufl.conditional(ufl.gt(value, 0), ufl.grad(value), ufl.zero(gradient.ufl_shape))
    return ufl.dot(slope, gradient) + value * ufl.div(gradient)
