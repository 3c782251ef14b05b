"""What a flow carries through a wall. It is read off the terms, so any spelling counts.

A term (β.grad u, v) moves u by the flux β u, if β is free of divergence. Where β follows u, as in
Burgers' equation, its mean between 0 and u stands in its place.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.analysis import extract_type

from spdefenics.fem.terms.openings import openings
from spdefenics.model.expressions.arithmetic import ZERO, components, linear_parts
from spdefenics.model.groups import WHOLE_BOUNDARY, Place, Rim
from spdefenics.model.placeholders import Expression, Placeholders, Symbol, is_zero, reads
from spdefenics.model.problem import Problem
from spdefenics.model.terms import LINEAR, Rule, Term

# A rule for the mean from 0 to 1. Its nodes crowd towards 0, where roots and isotherms are steep.
_ROOTS, _GAUSS = np.polynomial.legendre.leggauss(24)
_NODES, _WEIGHTS = ((1 + _ROOTS) / 2) ** 3, 3 / 8 * (1 + _ROOTS) ** 2 * _GAUSS


class Flow(NamedTuple):
    """A part β.grad(`carried`) of a term."""

    velocity: Expression
    carried: Symbol


def terms_of(problem: Problem) -> list[Term]:
    """Return all unknowns' terms, with those of open walls, and those that take back the flow's
    part of a `total_flux`."""
    terms: list[Term] = []
    for equation in problem.equations.values():
        terms += [*equation.terms, *openings(problem, equation)]
        for wall in (condition.part for condition in equation.conditions if condition.is_total):
            for term in equation.terms:
                terms += carried(term, wall, problem.placeholders, sign=-1)
    return terms


def carried(term: Term, wall: Place, symbols: Placeholders, sign: int = 1) -> Iterator[Term]:
    """Yield `sign` <(β.n) u, v> on a wall, for each flow of a term."""
    for flow in flows(term, symbols):
        yield _through(term, wall, flow.velocity, sign * flow.carried, symbols)


def discharge(term: Term, symbols: Placeholders) -> Iterator[Term]:
    """Yield (β, grad v) - <β.n, v>, for a velocity that jumps between cells, as Darcy's does.

    Such a flow balances at each node, but not across each facet. This is what a node on the
    boundary lets out besides the flow through its facets.
    """
    for velocity, u in flows(term, symbols):
        if extract_type(velocity, classes.Grad) and u is symbols.u[term.unknown]:
            yield Term(term.unknown, term.role, term.place, term.key, ZERO, velocity, term.rule)
            yield _through(term, WHOLE_BOUNDARY, velocity, -1, symbols)


def flows(term: Term, symbols: Placeholders) -> Iterator[Flow]:
    """Yield the flows of a term over cells, each with its mean velocity.

    Another unknown's slope counts only if it is a plain divergence, as grad(q)[0] is.
    """
    if term.on_boundary:
        return
    value = expand_derivatives(term.value)
    for name, moved in (symbols.w if term.role in LINEAR else symbols.u).items():
        if ufl.grad(moved) not in extract_type(value, classes.Grad):
            continue
        slopes, u = components(ufl.grad(moved)), symbols.u[name]
        factors = linear_parts(expand_indices(value), {*slopes})
        speeds = [factors.get(slope, ZERO) for slope in slopes]
        if is_zero(velocity := ufl.as_vector(speeds)):
            continue
        needs = reads(velocity)
        others = needs.unknowns - {name} or needs.without("unknowns", "grad", "t", "tables")
        if name != term.unknown and others:
            continue
        if name in needs.unknowns:
            velocity = ufl.as_vector([_mean(speed, u) for speed in speeds])
        yield Flow(velocity, moved)


def _through(
    term: Term, wall: Place, velocity: Expression, amount: Expression, symbols: Placeholders
) -> Term:
    value = ufl.dot(velocity, symbols.normal) * amount
    place, rule = Rim(wall, term.place), Rule(lumpable=False, raised_by=(velocity,))
    return Term(term.unknown, term.role, place, term.key, value, ZERO, rule, label="total_flux")


def _mean(speed: Expression, u: Symbol) -> Expression:
    """Return the mean from 0 to u. Where the speed is not defined, nothing is carried."""
    values = (ufl.replace(speed, {u: node * u}) for node in _NODES.tolist())
    finite = (ufl.conditional(ufl.lt(value * value, 1e300), value, 0.0) for value in values)
    return sum(weight * value for weight, value in zip(_WEIGHTS.tolist(), finite, strict=True))
