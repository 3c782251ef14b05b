"""Moves a constant decay from the drift to the operator. There it is implicit, keeps the stationary
variance at any step, and needs no corrector."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from ufl import classes

from spdefenics.fem.terms.exchange import says_explicit
from spdefenics.model.expressions.arithmetic import FREE, ZERO, flattened, linear_parts, plus
from spdefenics.model.expressions.formula import number
from spdefenics.model.placeholders import Expression, is_constant, is_zero
from spdefenics.model.problem import Problem
from spdefenics.model.terms import Term


def with_implicit_decay(terms: Iterable[Term], problem: Problem) -> Iterator[Term]:
    """Yield the terms, with the −c u of each drift as the c of its own line."""
    for term in terms:
        rate, rest = split_decay(term, problem)
        if is_zero(rate):
            yield term
            continue
        w = problem.placeholders.w[term.unknown]
        yield Term(term.unknown, "transport", term.place, term.key, rate * w, rule=term.rule)
        if not is_zero(rest):
            yield replace(term, value=rest)


def split_decay(term: Term, problem: Problem) -> tuple[Expression, Expression]:
    """Return c > 0 and the rest of a drift that is a sum with −c u, or else 0 and the whole."""
    if term.role != "drift" or not term.is_pointwise or term.unknown in problem.static_unknowns:
        return ZERO, term.value
    if says_explicit(term, problem):
        return ZERO, term.value
    # What another line gains must leave this one at the same stage, or their total is not kept.
    gains = (t for t in problem.terms if t.role == "drift" and t.unknown != term.unknown)
    if any(term.unknown in gain.reads.unknowns for gain in gains):
        return ZERO, term.value
    u, rates, others = problem.placeholders.u[term.unknown], [], []
    for summand in flattened(term.value, classes.Sum):
        parts = linear_parts(summand, {u})
        if u in parts and parts.keys() <= {u, FREE} and is_constant(parts[u]):
            rates.append(-parts[u])
            summand = parts.get(FREE, ZERO)
        others.append(summand)
    if not rates or not number(plus(*rates)) > 0:
        return ZERO, term.value
    return plus(*rates), plus(*others)
