"""Interval arithmetic: bounds on a formula over a box, which no narrow peak can escape."""

from collections.abc import Callable
from typing import Any

import numpy as np
from ufl import classes

from spdefenics.model.expressions.formula import OPERATIONS, Formula, Input

type Interval = tuple[Any, Any]

_DOMAINS = {
    classes.Sqrt: (0, np.inf),
    classes.Ln: (0, np.inf),
    classes.Asin: (-1, 1),
    classes.Acos: (-1, 1),
}


def bounds(formula: Formula, range_of: Callable[[Input], Interval]) -> Interval:
    """Return the least and the largest value that a formula can take where it is defined."""
    return bounds_of_parts(formula, range_of)[formula]


@np.errstate(all="ignore")
def bounds_of_parts(
    formula: Formula, range_of: Callable[[Input], Interval]
) -> dict[Formula, Interval]:
    """Return the `bounds` of each of a formula's nodes."""
    ranges: dict[Formula, Interval] = {}
    for node in formula.nodes:
        if not node.operands:
            ranges[node] = range_of(node.head) if node.inputs else (node.head, node.head)
            continue
        operands = [ranges[operand] for operand in node.operands]
        twice = len(node.operands) == 2 and node.operands[0] is node.operands[1]
        if twice and node.head is classes.Product:
            low, high = _power(operands[0], (2.0, 2.0))
        elif twice and node.head is classes.EQ:  # a test for NaN
            low, high = 1.0, 1.0
        elif node.head not in OPERATIONS:
            low, high = node.head.bounds(*operands)
        else:
            low, high = _apply(node.head, *operands)
        ranges[node] = np.fmax(low, -np.inf), np.fmin(high, np.inf)  # NaN bounds nothing
    return ranges


def _apply(kind: type, *operands: Interval) -> Interval:
    function, (low, high) = OPERATIONS[kind], operands[0]
    match kind:
        case classes.Sum | classes.MinValue | classes.MaxValue:
            return function(low, operands[1][0]), function(high, operands[1][1])
        case classes.Product:
            for (number, same), (first, last) in (operands, operands[::-1]):
                if isinstance(number, float) and number == same and number:
                    return (number * first, number * last)[:: 1 if number > 0 else -1]
            return _at_corners(_times, *operands)
        case classes.Division:
            return _at_corners(_times, operands[0], _power(operands[1], (-1.0, -1.0)))
        case classes.Power:
            return _power(*operands)
        case classes.Abs | classes.Cosh:
            return _at_corners(function, magnitudes(operands[0]))
        case classes.Sin:
            return _cosine(low - np.pi / 2, high - np.pi / 2)
        case classes.Cos:
            return _cosine(low, high)
        case classes.Tan:
            pole = np.floor(low / np.pi + 0.5) != np.floor(high / np.pi + 0.5)
            return np.where(pole, -np.inf, np.tan(low)), np.where(pole, np.inf, np.tan(high))
        case classes.Atan2:
            cut = _holds_zero(operands[0]) & (operands[1][0] <= 0)
            least, largest = _at_corners(function, *operands)
            return np.where(cut, -np.pi, least), np.where(cut, np.pi, largest)
        case classes.BesselJ | classes.BesselY:
            # Both have slopes below 1, except Y near its pole, where it is monotone.
            least, largest = _at_corners(function, *operands)
            reach = np.minimum(operands[1][1] - operands[1][0], 2)
            return least - reach, largest + reach
        case classes.Conditional:
            (yes_low, yes_high), (no_low, no_high) = operands[1:]
            return (
                np.minimum(np.where(high, yes_low, np.inf), np.where(low, np.inf, no_low)),
                np.maximum(np.where(high, yes_high, -np.inf), np.where(low, -np.inf, no_high)),
            )
        case classes.EQ | classes.NE:
            gap = low - operands[1][1], high - operands[1][0]
            surely, maybe = (gap[0] == 0) & (gap[1] == 0), _holds_zero(gap)
            same = 1.0 * surely, 1.0 * maybe
            return same if kind is classes.EQ else (1 - same[1], 1 - same[0])
    if kind in _DOMAINS:
        return _at_corners(function, tuple(np.clip(end, *_DOMAINS[kind]) for end in operands[0]))
    return _at_corners(function, *operands)  # the rest are monotone in each operand


def _at_corners(function: Callable[..., Any], first: Any, second: Any = None) -> Interval:
    if second is None:
        one, other = (1.0 * function(end) for end in first)
        return np.minimum(one, other), np.maximum(one, other)
    p, q, r, s = (1.0 * function(one, other) for one in first for other in second)
    return np.fmin(np.fmin(p, q), np.fmin(r, s)), np.fmax(np.fmax(p, q), np.fmax(r, s))


def _times(one: Any, other: Any) -> Any:
    product = one * other
    return np.where(np.isnan(product), 0, product)  # 0 times an unbounded end


def _holds_zero(interval: Interval) -> Any:
    return np.logical_and(interval[0] <= 0, interval[1] >= 0)


def magnitudes(interval: Interval) -> Interval:
    """Return the least and the largest absolute value."""
    low, high = interval
    return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)


def _power(base: Interval, exponent: Interval) -> Interval:
    n = exponent[0]
    if np.ndim(n) or n != exponent[1] or n % 1:
        return _at_corners(np.power, tuple(np.maximum(end, 0) for end in base), exponent)
    low, high = _at_corners(lambda end: np.power(end, n), base if n % 2 else magnitudes(base))
    pole = _holds_zero(base) & bool(n < 0 and n % 2)
    return np.where(pole, -np.inf, low), np.where(pole, np.inf, high)


def _cosine(low: Any, high: Any) -> Interval:
    def passes(angle: float) -> Any:
        return np.ceil((low - angle) / (2 * np.pi)) <= np.floor((high - angle) / (2 * np.pi))

    least, largest = _at_corners(np.cos, (low, high))
    return np.where(passes(np.pi), -1, least), np.where(passes(0), 1, largest)
