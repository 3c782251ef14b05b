"""SUPG: the test function v + τ b.grad v in place of v, in every term over cells."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import ufl
from ufl.algorithms import expand_derivatives

from spdefenics.fem.space import Space
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.placeholders import Expression, is_zero
from spdefenics.model.problem import Problem
from spdefenics.model.terms import LINEAR, Term
from spdefenics.model.transport import carriers, diffusivity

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


def streamlined(
    terms: Sequence[Term], problem: Problem, cell_size: Expression, sign: int
) -> Iterator[Term]:
    """Yield one line's terms with test functions that are tilted along its flow, in any spelling.

    τ is h/2|β| (1 − 1/Pe), and 0 where the mesh resolves the flow. A `sign` of -1 turns the flow.
    """
    symbols = problem.placeholders
    for term in terms:
        beside = [other for other in terms if other.place == term.place and other.role in LINEAR]
        if not (flows := list(carriers(beside, symbols))):
            yield term
            continue
        velocity = sum(flow.velocity for flow in flows)
        square = ufl.dot(velocity, velocity) + _SLOWEST**2
        along = ufl.dot(velocity, diffusivity(beside, symbols) * velocity) / square
        tau = sign * ufl.max_value(cell_size * ufl.sqrt(square) / 2 - along, 0) / square
        residual = term.value - (0 if is_zero(term.flux) else ufl.div(term.flux))
        tilt = expand_derivatives(residual) * tau * velocity
        yield replace(term, flux=tilt if is_zero(term.flux) else term.flux + tilt)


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
