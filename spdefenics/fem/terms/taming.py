"""Taming: f/(1 + k|f|) in place of f, so that no explicit step can overshoot without bound."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import ufl

from spdefenics.model.placeholders import Expression, absolute
from spdefenics.model.problem import Problem
from spdefenics.model.terms import Term


def tamed(terms: Sequence[Term], problem: Problem, k: Expression) -> Iterator[Term]:
    """Yield the terms, with f tamed for the step `k`. Point sources are spared.

    Itô's correction is tamed together with f, so it becomes what it adds to the tamed f.
    """
    drifts = {
        (term.unknown, term.place): term
        for term in terms
        if term.label == "f" and not term.reads.points and problem.equations[term.unknown].evolves
    }
    for term in terms:
        f = drifts.get((term.unknown, term.place))
        if term is f:
            yield replace(term, value=_tamed(term.value, term, problem, k))
        elif term.role == "correction":
            plain = f.value if f else ufl.zero()
            whole, part = (_tamed(value, term, problem, k) for value in (plain + term.value, plain))
            yield replace(term, value=whole - part)
        else:
            yield term


def _tamed(f: Expression, term: Term, problem: Problem, k: Expression) -> Expression:
    # Measured against u, or else large units would switch the drift off.
    size = ufl.max_value(1.0, absolute(problem.placeholders.u[term.unknown]))
    if m := problem.equations[term.unknown].capacity(term.place):
        size *= absolute(m.expression)
    return f / (1 + k * absolute(f) / size)
