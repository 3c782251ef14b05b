"""`rain(t)` or `delta(0.4, y0)` in a coefficient: functions that are evaluated outside kernels."""

import functools
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from ufl import classes

from spdefenics.model.expressions.in_numpy import OPERATIONS
from spdefenics.model.inputs.table import Array, Table
from spdefenics.model.placeholders import Reads, reads
from spdefenics.runtime.errors import InputError

type Formula = Callable[[Mapping[str, Any]], Any]  # of "t", "x" and the random numbers

POINTS, TABLES = "delta()", "table()"  # how a coefficient's `uses` lists the two kinds


@dataclass(frozen=True, eq=False)
class Call:
    """A table at some arguments, or with no table a unit point mass at them.

    Attributes:
        key: Where it first stood.
        arguments: In UFL; `formulas` are the same for numpy.
        uses: Which of "t", "x" and the random numbers the arguments depend on.
    """

    key: str
    table: Table | None
    arguments: tuple[Any, ...]
    formulas: tuple[Formula, ...]
    uses: frozenset[str]

    @functools.cached_property
    def reads(self) -> Reads:
        """Which of t, x and the random numbers the arguments depend on."""
        return reads(*self.arguments).without("tables")

    def where(self, known: Mapping[str, Any]) -> list[Any]:
        """Return the arguments' values."""
        with np.errstate(all="ignore"):
            return [each(known) for each in self.formulas]

    def __call__(self, known: Mapping[str, Any]) -> Array:
        """Return the table's values. `known["x"]` is [axis, ...], and all must broadcast."""
        assert self.table is not None
        return self.table(*self.where(known))


def formula(key: str, node: Any, names: Mapping[Any, str], calls: Mapping[Any, Call]) -> Formula:
    """Translate an argument from UFL to numpy."""

    @functools.cache
    def translated(node: Any) -> Formula:
        if isinstance(node, classes.ScalarValue | classes.Zero):
            number = np.float64(float(node))
            return lambda known: number
        if node in calls:
            return calls[node]
        if node in names:
            return operator.itemgetter(names[node])
        if isinstance(node, classes.Indexed):
            vector, (index, *_) = node.ufl_operands
            if isinstance(vector, classes.SpatialCoordinate):
                return lambda known: known["x"][int(index)]
        if type(node) not in OPERATIONS:
            raise InputError(
                f"{key}: the arguments of data and of delta are plain formulas, with no "
                f"{type(node).__name__}. Write them with x[0], t, numbers and arithmetic."
            )
        function, operands = OPERATIONS[type(node)], [*map(translated, node.ufl_operands)]
        return lambda known: function(*(each(known) for each in operands))

    return translated(node)


def point_sources(key: str, template: Any, calls: Mapping[Any, Call]) -> tuple[Any, Any]:
    """Split an expression into what has no delta, and the rest with x put at each delta's point.

    So a factor such as exp(x) is taken at the very point, and the mass is exact.
    """
    deltas = {symbol for symbol, call in calls.items() if call.table is None}

    def parts(node: Any) -> dict[Any, Any]:
        """Return the factor of each delta, and under None the rest."""
        if deltas.isdisjoint(ufl.algorithms.extract_coefficients(node)):
            return {None: node}
        if node in deltas:
            return {node: ufl.as_ufl(1.0)}
        is_linear = classes.Sum | classes.Product | classes.Division | classes.Conditional
        if isinstance(node, classes.Indexed) or not isinstance(node, is_linear):
            raise _not_linear(key)
        *tests, p, q = node.ufl_operands
        if any(not deltas.isdisjoint(ufl.algorithms.extract_coefficients(x)) for x in tests):
            raise _not_linear(key)
        left, right = parts(p), parts(q)
        if isinstance(node, classes.Sum | classes.Conditional):
            join = functools.partial(ufl.conditional, *tests) if tests else operator.add
            return {each: join(left.get(each, 0), right.get(each, 0)) for each in left | right}
        if list(right) == [None]:
            return {each: node._ufl_expr_reconstruct_(factor, q) for each, factor in left.items()}
        if list(left) == [None] and isinstance(node, classes.Product):
            return {each: p * factor for each, factor in right.items()}
        raise _not_linear(key)

    found, points = parts(template), ufl.as_ufl(0)
    smooth = ufl.as_ufl(found.pop(None, 0))
    for delta, factor in found.items():
        factor = ufl.algorithms.expand_derivatives(ufl.as_ufl(factor))
        if not ufl.algorithms.analysis.extract_type(factor, classes.Grad):
            positions = ufl.algorithms.analysis.extract_type(factor, classes.SpatialCoordinate)
            point = ufl.as_vector(calls[delta].arguments)
            factor = ufl.replace(factor, dict.fromkeys(positions, point))
        points += factor * delta
    return smooth, points


def _not_linear(key: str) -> InputError:
    return InputError(
        f"{key}: delta can only be a factor of a term, once, as in 3*u*delta(0.5). It has no "
        "values of its own, and so no powers, functions or derivatives."
    )
