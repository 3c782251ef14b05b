"""Both sides of an exchange, taken by one rule.

What one line loses another gains, but a step keeps their total only if it takes both terms at the
same state. So an unknown's linear terms are implicit in all lines or in none, and the rest of a
reaction is explicit, however each side was written.
"""

import itertools
from collections.abc import Iterator, Sequence, Set
from dataclasses import replace
from typing import NamedTuple

import ufl
from dolfinx import fem
from ufl import classes

from spdefenics.fem.symbols import Symbols
from spdefenics.fem.terms.integration import integrated
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.expressions.arithmetic import ONE, ZERO, minus, plus, times
from spdefenics.model.placeholders import Expression, Symbol, is_zero, reads
from spdefenics.model.problem import Problem
from spdefenics.model.terms import LINEAR, Role, Rule, Term, stated


class _Expansion(NamedTuple):
    """The part without unknowns, the factor of each unknown, and whether that is all."""

    free: Expression
    factors: dict[str, Expression]
    is_whole: bool


def with_agreeing_exchanges(terms: Sequence[Term], problem: Problem) -> list[Term]:
    """Return the terms, with the linear parts of exchanges and of walls' fluxes implicit."""
    if problem.is_steady:
        return list(terms)
    reactions = [t for t in terms if _is_reaction(t, problem) and not says_explicit(t, problem)]
    explicit = {term: _unfrozen(term, reactions, problem) for term in reactions}
    linear = {t: _expanded(new.value).factors for t, new in explicit.items() if new.role == "drift"}
    is_system, shared = len(problem.unknowns) > 1, set[str]()
    for term, factors in linear.items():
        others = (t for t in reactions if t not in linear and t.unknown != term.unknown)
        shared |= factors.keys() & {name for other in others for name in other.reads.arguments}
        if term.on_boundary:
            # A matrix that varies is dear, and a single unknown has no total to keep by it.
            shared |= {n for n, factor in factors.items() if is_system or not reads(factor).varies}
    return [
        part
        for term in terms
        for part in (
            _split(explicit[term], shared, problem)
            if term in linear and (is_system or term.on_boundary)
            else [term]
        )
    ]


def integrated_alike(terms: Sequence[Term], s: Symbols) -> list[Term]:
    """Return the `integrated` terms. At a wall's nodes, an unknown that does not move and that the
    wall's flux reads takes the wall's means of its data, as the other side of the exchange does."""
    problem = s.problem
    walls = [term for term in terms if term.on_boundary and _is_reaction(term, problem)]
    means = integrated(terms, s)
    for index, term in enumerate(terms if walls else ()):
        name, space = term.unknown, s.layout.spaces[term.unknown]
        stays = space.lumped and term.reads.x and problem.equations[name].stays_in_place
        is_read = (name in wall.reads.unknowns | wall.reads.arguments for wall in walls)
        places = dict.fromkeys(wall.place for wall in itertools.compress(walls, is_read))
        for place in places if stays and _is_reaction(term, problem) else ():
            (on_wall,) = integrated([replace(term, place=place)], s)
            if on_wall.value != (value := means[index].value):
                marks = fem.Function(space.V)
                marks.x.array[space.facet_dofs(place.indices(space.domain))] = 1
                means[index] = replace(term, value=marks * on_wall.value + (1 - marks) * value)
    return means


def _is_reaction(term: Term, problem: Problem) -> bool:
    """Say whether a term is a function of the unknowns' values, on a wall or in a line with dt."""
    has_gradient = term.reads.grad or term.differentiates or not is_zero(term.flux)
    is_flow = term.reads.normal or term.label == "total_flux"
    if term.role not in (*LINEAR[1:], "drift") or has_gradient or is_flow:
        return False
    return term.on_boundary or problem.equations[term.unknown].evolves


def says_explicit(term: Term, problem: Problem) -> bool:
    """Say whether a stated drift has `explicit` in its text. The marks are gone from its UFL."""
    if term.role != "drift" or not term.factor:
        return False
    is_of_line = term.factor.stated == "" and "pde" in problem.describe()
    text = problem.statement.lines[term.unknown].source.text if is_of_line else term.factor.stated
    return "explicit(" in str(text).replace(" ", "")


def _unfrozen(term: Term, reactions: Sequence[Term], problem: Problem) -> Term:
    """Return a c or a robin that follows the unknowns as a drift, if another line may share it."""
    held = term.reads.unknowns | term.reads.arguments
    others = (other.reads for other in reactions if other.unknown != term.unknown)
    is_shared = any(other.unknowns and held <= other.unknowns | other.arguments for other in others)
    if term.role == "drift" or not (term.reads.unknowns and is_shared):
        return term
    symbols = problem.placeholders
    value = minus(ufl.replace(term.value, {w: symbols.u[n] for n, w in symbols.w.items()}))
    return _drift(replace(term, label="flux" if term.on_boundary else None, rule=Rule()), value)


def _split(term: Term, names: Set[str], problem: Problem) -> Iterator[Term]:
    """Yield a drift's linear parts in some unknowns as terms of the operator, and then the rest."""
    free, factors, is_whole = _expanded(term.value)
    if not (taken := {name: factor for name, factor in factors.items() if name in names}):
        yield term
        return
    symbols = problem.placeholders
    role: Role = "stiffness" if term.on_boundary else "transport"
    for name, factor in taken.items():
        rate = Coefficient(term.key, "", minus(factor))
        rule = Rule(raised_by=() if term.on_boundary else (factor,))
        yield from stated(term.unknown, role, term.place, rate, symbols.w[name], rule=rule)
    if is_whole:
        rest = plus(free, *(times(x, symbols.u[n]) for n, x in factors.items() if n not in taken))
    else:
        rest = plus(term.value, *(minus(times(x, symbols.u[n])) for n, x in taken.items()))
    if not is_zero(rest):
        yield _drift(term, rest)


def _drift(term: Term, value: Expression) -> Term:
    return replace(term, role="drift", value=value, factor=Coefficient(term.key, "", value))


def _expanded(node: Expression) -> _Expansion:
    """Multiply out sums and products, but for those of one unknown, such as u (1 - u)."""
    needs = reads(node)
    if not (needs.unknowns or needs.integrals):
        return _Expansion(node, {}, True)
    if isinstance(node, Symbol) and node.kind == "unknown":
        return _Expansion(ZERO, {node.name: ONE}, True)
    if node.ufl_shape:
        return _Expansion(ZERO, {}, False)
    if isinstance(node, classes.Conditional) and not reads(test := node.ufl_operands[0]).names:
        yes, no = map(_expanded, node.ufl_operands[1:])
        factors = {
            name: ufl.conditional(test, yes.factors.get(name, ZERO), no.factors.get(name, ZERO))
            for name in yes.factors | no.factors
        }
        free = ufl.conditional(test, yes.free, no.free)
        return _Expansion(free, factors, yes.is_whole and no.is_whole)
    if not isinstance(node, classes.Sum | classes.Product | classes.Division):
        return _Expansion(ZERO, {}, False)
    p, q = map(_expanded, node.ufl_operands)
    is_free = [not part.factors and part.is_whole for part in (p, q)]
    names = p.factors | q.factors
    if isinstance(node, classes.Sum):
        factors = {n: plus(p.factors.get(n, ZERO), q.factors.get(n, ZERO)) for n in names}
        return _Expansion(plus(p.free, q.free), factors, p.is_whole and q.is_whole)
    if isinstance(node, classes.Division) and is_free[1]:
        factors = {name: factor / q.free for name, factor in p.factors.items()}
        return _Expansion(p.free / q.free, factors, p.is_whole)
    if isinstance(node, classes.Division) or not (any(is_free) or len(needs.unknowns) > 1):
        return _Expansion(ZERO, {}, False)
    factors = {
        n: plus(times(p.free, q.factors.get(n, ZERO)), times(q.free, p.factors.get(n, ZERO)))
        for n in names
    }
    factors = {name: factor for name, factor in factors.items() if not is_zero(factor)}
    return _Expansion(times(p.free, q.free), factors, any(is_free) and p.is_whole and q.is_whole)
