"""`rain(t)` or `delta(0.4, y0)` in a coefficient: functions that are evaluated outside kernels."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_type

from spdefenics.model.expressions.arithmetic import FREE, NONLINEAR, ZERO, linear_parts
from spdefenics.model.expressions.formula import Formula, Translator
from spdefenics.model.inputs.table import Array, Table
from spdefenics.model.placeholders import Expression, Reads, reads, symbols_in
from spdefenics.runtime.errors import InputError


@dataclass(frozen=True, eq=False)
class Call:
    """A table at some arguments, or with no table a unit point mass at them.

    `key` is where it first stood.
    """

    key: str
    name: str
    table: Table | None
    arguments: tuple[Expression, ...]

    @functools.cached_property
    def reads(self) -> Reads:
        """Which of t, x and the random numbers the arguments depend on."""
        return reads(*self.arguments).without("tables")

    @functools.cached_property
    def formulas(self) -> list[Formula]:
        """The arguments, for NumPy."""
        return [*map(Translator(), self.arguments)]

    def where(self, known: Mapping[str, Any]) -> list[Any]:
        """Return the arguments' values, given "t", "x" and the random numbers."""
        return [formula.at(known) for formula in self.formulas]

    def __call__(self, known: Mapping[str, Any]) -> Array:
        """Return the table's values. `known["x"]` is [axis, ...], and all must broadcast."""
        assert self.table is not None
        return self.table(*self.where(known))


def point_sources(key: str, expression: Expression) -> tuple[Any, Any]:
    """Split an expression into what has no delta, and the rest with x put at each delta's point.

    So a factor such as exp(x) is taken at the very point, and the mass is exact.
    """
    deltas = {symbol for symbol in symbols_in(expression, "call") if symbol.reads.points}
    factors = linear_parts(expression, deltas)
    if NONLINEAR in factors:
        raise InputError(
            f"{key}: delta can only be a factor of a term, once, as in 3*u*delta(0.5). It has no "
            "values of its own, and so no powers, functions or derivatives."
        )
    smooth, points = factors.pop(FREE, ZERO), ZERO
    for delta, factor in factors.items():
        factor = ufl.algorithms.expand_derivatives(factor)
        if not extract_type(factor, classes.Grad):
            positions = extract_type(factor, classes.SpatialCoordinate)
            point = ufl.as_vector(delta.meaning.arguments)
            factor = ufl.replace(factor, dict.fromkeys(positions, point))
        points += factor * delta
    return smooth, points
