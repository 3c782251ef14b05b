"""Where terms stop making sense: at their poles, and at the edges of their roots."""

import math
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import numpy as np
import ufl
from scipy.optimize import brentq
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import unique_pre_traversal

from spdefenics.model.bounds import Range
from spdefenics.model.expressions.arithmetic import FREE, ZERO, is_literal, linear_parts, plus
from spdefenics.model.expressions.formula import Formula, Input, Translator, number
from spdefenics.model.natural_bounds import roots_in
from spdefenics.model.placeholders import Expression, is_constant, reads
from spdefenics.model.problem import Problem
from spdefenics.model.terms import Term, is_never_negative

_DECADES = np.logspace(-40, 40, 641)
_TRIED = np.concatenate([-_DECADES[::-1], _DECADES])


def root_edges(problem: Problem) -> dict[Expression, tuple[str, Range]]:
    """Return the roots, such as √(1 − u), that confine an unknown without dt, with its range."""
    edges = {}
    for name in problem.static_unknowns:
        u, terms = problem.placeholders.u[name], problem.equations[name].terms
        parts = [x for term in terms if not term.on_boundary for x in (term.value, term.flux)]
        choices = [node for part in parts for node in extract_type(part, classes.Conditional)]
        for root in roots_in(*parts) - roots_in(*choices):
            factors = linear_parts(root.ufl_operands[0], {u})
            is_affine = factors.keys() - {FREE} == {u} and all(map(is_constant, factors.values()))
            if is_affine and is_finite_at_0(root) and (rise := number(factors[u])):
                edge = 0.0 - number(factors.get(FREE, ZERO)) / rise
                edges[root] = name, Range(edge, math.inf) if rise > 0 else Range(-math.inf, edge)
    return edges


def is_finite_at_0(root: Expression) -> bool:
    """Say whether it is a square root or a positive power, and not a logarithm or a pole."""
    power = root.ufl_operands[-1]
    is_power = isinstance(root, classes.Power) and is_literal(power) and float(power) > 0
    return is_power or isinstance(root, classes.Sqrt)


def steep_at_0(terms: Iterable[Term]) -> set[str]:
    """Return the unknowns under a root or a logarithm whose argument is 0 where they are."""
    roots = roots_in(
        *(x for term in terms if term.role != "noise" for x in (term.value, term.flux))
    )
    arguments = (
        root.ufl_operands[0] for root in roots if not root.ufl_operands[0].ufl_free_indices
    )
    steep = [x for x in arguments if not reads(x).grad and Translator()(x)(_zero_if_unknown) == 0]
    return {*reads(*steep).unknowns}


def _zero_if_unknown(wanted: Input) -> float:
    return float(getattr(wanted.source, "kind", "") != "unknown")


def poles(term: Term, unknowns: Collection[str]) -> list[Expression]:
    """Return the divisors at whose zeros some unknowns make a term infinite."""
    if term.reads.unknowns.isdisjoint(unknowns):
        return []
    whole = plus(term.value, *(term.flux if term.flux.ufl_shape else ()))
    whole, translate = expand_indices(expand_derivatives(whole)), Translator()
    factors = (x for node in unique_pre_traversal(whole) for x in _factors(_divisor(node)))
    return [
        factor
        for factor in dict.fromkeys(factors)
        if not (reads(factor).unknowns.isdisjoint(unknowns) or is_never_negative(factor))
        if _has_pole(translate(whole), translate(factor), unknowns)
    ]


def _divisor(node: Expression) -> Expression:
    match node:
        case classes.Division():
            return node.ufl_operands[1]
        case classes.Power() if is_literal(power := node.ufl_operands[1]) and float(power) < 0:
            return node.ufl_operands[0]
        case classes.Tan():
            return ufl.cos(node.ufl_operands[0])
    return ZERO


def _factors(node: Expression) -> Iterator[Expression]:
    """Yield the parts at whose zeros a product is 0."""
    if isinstance(node, classes.Product | classes.Power):
        for operand in node.ufl_operands[: 1 if isinstance(node, classes.Power) else 2]:
            yield from _factors(operand)
    else:
        yield node


@np.errstate(all="ignore")
def _has_pole(whole: Formula, divisor: Formula, unknowns: Collection[str]) -> bool:
    """Try one input of the divisor, with the others about 1. sin(u)/u has no pole."""
    inputs = [node.head for node in whole.nodes if node.inputs and not node.operands]
    others = {wanted: 1 + math.sin(place) / 3 for place, wanted in enumerate(inputs)}
    moved = [x for x in inputs if x in divisor.inputs and getattr(x.source, "name", "") in unknowns]

    def at(u: Any, formula: Formula = divisor) -> Any:
        return formula(lambda wanted: u if wanted in moved[:1] else others.get(wanted, 1.0))

    values = np.broadcast_to(at(_TRIED), _TRIED.shape)
    places = np.flatnonzero(np.nan_to_num(values))
    turns = np.flatnonzero(np.diff(np.sign(values[places])))
    if not len(turns):
        return len(divisor.inputs) > 1
    brackets = sorted((_TRIED[places[i : i + 2]] for i in turns), key=lambda ends: abs(ends).max())
    for low, high in brackets[:4]:
        zero = brentq(at, low, high, xtol=1e-300, disp=False) if low * high > 0 else 0.0
        near, nearer = abs(at(zero + (abs(zero) or 1e6 * high) * np.array([1e-3, 1e-5]), whole))
        if not nearer <= 1.5 * near:
            return True
    return False
