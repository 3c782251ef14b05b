"""How much of a formula could hide between a few points of a box?

Each function is smooth over a range of its argument that is short on its own scale: 2 for exp and
sin, the distance to the pole for 1/x, and none that holds a jump or a kink. Interval arithmetic
gives the ranges. Where one is too long, all of that function's variation counts as hidden.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from ufl import classes

from spdefenics.fem.intervals import Interval, bounds_of_parts, magnitudes
from spdefenics.fem.lookup import Lookup
from spdefenics.model.expressions.formula import Formula, Input

_HUGE = 1e150  # stands in for an unbounded range, so that ratios stay numbers
_ENTIRE = classes.Exp, classes.Sin, classes.Cos, classes.Sinh, classes.Cosh
_TESTS = classes.LT, classes.LE, classes.GT, classes.GE
_GAPS = *_TESTS, classes.MinValue, classes.MaxValue


def has_tests(formula: Formula) -> bool:
    """Say whether it compares something that depends on x or t, and so may jump."""
    return any(node.head in _TESTS and node.sources & {"x", "t"} for node in formula.nodes)


def is_polynomial(formula: Formula) -> bool:
    """Say whether it is so by its form, with low powers alone."""
    return all(_is_plain(node) for node in formula.nodes if node.operands)


@np.errstate(all="ignore")
def hidden(
    formula: Formula, range_of: Callable[[Input], Interval], reach: float = 1
) -> tuple[Any, Any, Any]:
    """Return a formula's least and largest value in each box, and the hidden part of its range.

    Ranges are [line, box]. Line 0 is the whole box. Any others are lines through it, and get the
    share of what is hidden that comes about along them. A bell or a front, as of exp or tanh,
    counts as smooth over `reach` times the usual range.
    """
    ranges = bounds_of_parts(formula, range_of)
    parts: dict[Formula, Any] = {}

    def whole(node: Formula) -> Interval:
        return tuple(end[0] if np.ndim(end) else end for end in ranges[node])

    def width(node: Formula) -> Any:
        return np.fmin(ranges[node][1] - ranges[node][0], _HUGE)

    def largest(node: Formula) -> Any:
        return np.fmin(magnitudes(whole(node))[1], _HUGE)

    for node in formula.nodes:
        carried = [(x, parts[x]) for x in node.operands if x in parts]
        if not node.operands or not (carried or not _is_plain(node)):
            continue
        if not np.ndim(own := width(node)):
            continue
        own, first, last = own[0], node.operands[0], node.operands[-1]
        if node.head is classes.Sum:
            total = sum(part for _, part in carried)
        elif node.head is classes.Product:
            total = sum(part * largest(last if x is first else first) for x, part in carried)
        elif node.head is classes.Division:
            total = sum(part * (1 if x is first else largest(node)) for x, part in carried)
            total = np.where(total > 0, total / magnitudes(whole(last))[0], 0) if carried else 0
        elif node.head is classes.Conditional:
            factors = own, whole(first)[1], 1 - whole(first)[0]
            pairs = zip(node.operands, factors, strict=True)
            total = sum(parts[x] * factor for x, factor in pairs if x in parts)
        else:
            total = own * sum(_share(part, width(x)[0]) for x, part in carried)
        if isinstance(node.head, Lookup):
            bends = node.head.bends(*map(whole, node.operands))
            for x, bend in zip(node.operands, bends, strict=True):
                total = total + (bend * _share(width(x), width(x)[0]) if x.inputs else 0)
        elif not _is_plain(node):
            is_long = _is_too_long(node, reach, whole(node), *map(whole, node.operands))
            along = width(last) if node.head is classes.Division else sum(map(width, node.operands))
            total = total + (own * is_long) * _share(along, along[0])
        if np.ndim(total):
            total = np.fmin(total, _HUGE)
            parts[node] = total * np.fmin(own / total[0], 1)
    shape = np.shape(range_of(next(iter(formula.inputs)))[0])
    low, high = (np.broadcast_to(end, shape[1:]) for end in whole(formula))
    return low, high, np.broadcast_to(parts.get(formula, 0.0), shape)


def _share(part: Any, whole: Any) -> Any:
    return np.where(whole > 0, part / whole, 0)


def _is_plain(node: Formula) -> bool:
    """Say whether an operation adds no roughness to that of its operands."""
    second = node.operands[-1]
    if node.head is classes.Power:
        return second.head in (2, 3, 4)
    if node.head is classes.Division:
        return not second.inputs
    return node.head in (
        *(classes.Sum, classes.Product, classes.Conditional, classes.EQ, classes.NE),
        *(classes.AndCondition, classes.OrCondition, classes.NotCondition),
    )


def _is_too_long(node: Formula, reach: float, result: Interval, *operands: Interval) -> Any:
    kind = node.head
    if kind in _GAPS:
        (low, high), (least, most) = operands
        return (low <= most) & (least <= high)
    argument = operands[0 if kind is classes.Power else -1]
    length, (nearest, farthest) = argument[1] - argument[0], magnitudes(argument)
    if kind is classes.Abs:
        return nearest == 0
    if kind in (*_ENTIRE, classes.BesselJ):
        return length > 2 * (reach if kind is classes.Exp else 1)
    if kind in (classes.Tanh, classes.Erf, classes.Atan):
        return length > np.maximum(nearest, 1) * reach
    if kind in (classes.Asin, classes.Acos):
        return length > 1 - farthest
    least, largest = magnitudes(result)
    if kind in (classes.Tan, classes.Atan2):
        return result[1] - result[0] > (np.maximum(least, 1) if kind is classes.Tan else 1)
    if kind is classes.BesselY:
        return length > np.minimum(nearest, 2)
    return (length > nearest) | ((kind is classes.Power) & (largest > 8 * least))
