"""Where FFCx would compute something else than a UFL expression says: rewrite it, or refuse it."""

import operator
from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.analysis import extract_type
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_post_traversal

from spdefenics.model.expressions.arithmetic import balanced, mark_of, rebuilt
from spdefenics.model.placeholders import Symbol, constant_nodes
from spdefenics.runtime.errors import InputError

MAX_LEVELS = 225  # UFL's algorithms recurse, by up to four calls a level
_FEW_LEVELS = 100

_WHOLE = {classes.Power: 1, classes.BesselFunction: 0}  # operands that UFL needs as integers
_OPPOSITES = {classes.LT: ufl.ge, classes.LE: ufl.gt, classes.GT: ufl.le, classes.GE: ufl.lt}


def check_computable(key: str, expression: Any) -> None:
    """Refuse second derivatives that the elements lack, and Bessel functions that C lacks."""
    for bessel in extract_type(expression, classes.BesselFunction):
        if isinstance(bessel, classes.BesselI | classes.BesselK):
            raise InputError(
                f"{key}: FFCx cannot compile bessel_I or bessel_K. Use a series or a fit, or for "
                "a function of x alone, interpolate scipy.special's into a DOLFINx Function."
            )
        if not float(order := bessel.ufl_operands[0]).is_integer():
            raise InputError(
                f"{key}: FFCx would take the Bessel order {float(order):g} as a whole number. "
                "Write half orders with sin and cos, and use a series or a fit for others."
            )
    for outer in extract_type(expression, classes.CompoundDerivative):
        for inner in extract_type(outer.ufl_operands[0], classes.CompoundDerivative):
            for function in extract_type(inner, ufl.Coefficient):
                if isinstance(function, Symbol) and function.kind != "time":
                    raise InputError(
                        f"{key}: it holds a second derivative of {function.name}, which finite "
                        "elements have only after integration by parts. State the equation as "
                        'pde, with div or laplace; a line such as "w = laplace(u)" gives it a name.'
                    )
                if isinstance(function, fem.Function) and _degree(function) < 2:
                    raise InputError(
                        f"{key}: it holds a second derivative of a Function of degree 1, which is "
                        "0 inside each cell. Give the derivative itself as a Function."
                    )


def in_floats(expression: Any) -> Any:
    """Make whole numbers real: FFCx would compute 1 / conditional(test, 2, 4) in C's integers.

    The reader's marks go too.
    """

    def converted(node: Any, *operands: Any) -> Any:
        if mark_of(node):
            return operands[0]
        if isinstance(node, classes.IntValue):
            return classes.FloatValue(float(node))
        whole = next((place for kind, place in _WHOLE.items() if isinstance(node, kind)), None)
        kept = [
            old if place == whole and isinstance(old, classes.IntValue) else new
            for place, (old, new) in enumerate(zip(node.ufl_operands, operands, strict=True))
        ]
        return rebuilt(node, kept)

    return map_expr_dag(converted, expression, compress=False)


def keeping_nan(expression: Any) -> Any:
    """Make a NaN show in the result where C's comparisons, fmin, fmax and pow would drop it.

    A branch that is not taken may still be NaN, as in where(u > 0, sqrt(u), 0).
    """
    risky: set[Any] = set()
    constants = constant_nodes(expression)  # which are known to be finite
    for node in (node for node in unique_post_traversal(expression) if node not in constants):
        if _makes_nan(node, constants) or not risky.isdisjoint(node.ufl_operands):
            risky.add(node)

    def guarded(node: Any, *operands: Any) -> Any:
        if isinstance(node, classes.Conditional) and node.ufl_operands[0] in risky:
            test, yes, no = operands
            true, false, nan = _verdicts(test)
            undecided = nan * no if no.ufl_shape or no.ufl_free_indices else nan
            return ufl.conditional(false, no, ufl.conditional(true, yes, undecided))
        drops = isinstance(node, classes.MinValue | classes.MaxValue) or (
            isinstance(node, classes.Power) and not isinstance(operands[1], classes.ScalarValue)
        )
        if drops and not risky.isdisjoint(node.ufl_operands):
            p, q = operands
            numbers = ufl.And(ufl.eq(p, p), ufl.eq(q, q))
            return ufl.conditional(numbers, rebuilt(node, operands), p + q)
        return rebuilt(node, operands)

    return map_expr_dag(guarded, expression, compress=False) if risky else expression


def unguarded(choice: Any) -> tuple[Any, Any, Any]:
    """Return the test and the two branches of a conditional, as before `keeping_nan`."""
    first, no, inner = choice.ufl_operands
    if isinstance(inner, classes.Conditional):
        test, yes, _ = inner.ufl_operands
        if _verdicts(test)[1] == first:
            return test, yes, no
    return first, no, inner


def may_be_nan(expression: Any) -> bool:
    """Say whether finite inputs can give it a value that is not finite."""
    constants = constant_nodes(expression)
    nodes = (node for node in unique_post_traversal(expression) if node not in constants)
    return any(_makes_nan(node, constants) for node in nodes)


def shallow(key: str, expression: Any) -> Any:
    """Regroup long sums and products, such as Python's `sum` makes, into few levels."""
    if _levels(expression) <= _FEW_LEVELS:
        return expression
    joins: dict[type, Any] = {classes.Sum: operator.add, classes.Product: classes.Product}

    def joined(kind: type, parts: Sequence[Any]) -> Any:
        return balanced(joins[kind], parts) if kind in joins else parts[0]

    def gathered(node: Any, *operands: tuple[type, list[Any]]) -> tuple[type, list[Any]]:
        """Return a node's kind, with the parts of its chain; other kinds are one part."""
        kind = type(node)
        if kind not in joins:
            return kind, [rebuilt(node, [joined(*chain) for chain in operands])]
        chains = (parts if of is kind else [joined(of, parts)] for of, parts in operands)
        return kind, [part for chain in chains for part in chain]

    expression = joined(*map_expr_dag(gathered, expression, compress=False))
    if _levels(expression) > MAX_LEVELS:
        raise too_deep(key)
    return expression


def too_deep(key: str) -> InputError:
    """Return the error for an expression that UFL's algorithms could not walk."""
    return InputError(
        f"{key}: it is nested too deeply to compile; the limit is {MAX_LEVELS} levels. Write it "
        "as a sum of short terms, or give a table of values as data."
    )


def _degree(function: fem.Function) -> int:
    return int(function.function_space.ufl_element().embedded_subdegree)


def _levels(expression: Any) -> int:
    return int(
        map_expr_dag(lambda _, *below: 1 + max(below, default=0), expression, compress=False)
    )


def _makes_nan(node: Any, constants: set[Any]) -> bool:
    """Say whether finite operands can give a NaN, or an infinity, from which one can follow."""
    if isinstance(node, classes.Power | classes.Division):
        second = node.ufl_operands[1]
        if isinstance(node, classes.Division):
            return second not in constants
        return not (isinstance(second, classes.IntValue) and 0 < int(second) <= 4)
    bounded = classes.Sin | classes.Cos | classes.Tanh | classes.Atan | classes.Erf
    return isinstance(node, classes.MathFunction | classes.BesselY) and not isinstance(
        node, bounded
    )


def _verdicts(test: Any) -> tuple[Any, Any, Any]:
    """Return when a test is true, when it is false, and a number that is NaN when it is neither.

    As in logic, one false side decides an `and`, and one true side an `or`.
    """
    if isinstance(test, classes.NotCondition):
        true, false, nan = _verdicts(test.ufl_operands[0])
        return false, true, nan
    if isinstance(test, classes.AndCondition | classes.OrCondition):
        trues, falses, nans = zip(*map(_verdicts, test.ufl_operands), strict=True)
        if isinstance(test, classes.AndCondition):
            return ufl.And(*trues), ufl.Or(*falses), sum(nans)
        return ufl.Or(*trues), ufl.And(*falses), sum(nans)
    p, q = test.ufl_operands
    if type(test) in _OPPOSITES:
        return test, _OPPOSITES[type(test)](p, q), p + q
    same, apart = ufl.eq(p, q), ufl.Or(ufl.lt(p, q), ufl.gt(p, q))
    return (same, apart, p + q) if isinstance(test, classes.EQ) else (apart, same, p + q)
