"""A coefficient: a number, a string, a function or data, held as UFL over placeholders."""

import dataclasses
import functools
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_type

from spdefenics.model.digest import digest_ufl
from spdefenics.model.expressions.arithmetic import with_values
from spdefenics.model.expressions.formula import number
from spdefenics.model.inputs.call import Call
from spdefenics.model.placeholders import (
    Expression,
    Reads,
    Symbol,
    is_constant,
    reads,
    symbols_in,
    tested,
)

PYTHON_MARK = "<Python "  # opens the description of what a problem file could not say


@dataclass(frozen=True, eq=False)
class Coefficient:
    """One piece of data that the user stated.

    Attributes:
        key: Where it was stated, such as "equation.f".
        stated: What was written, fit for JSON.
        expression: It in UFL, over the problem's placeholders.
        parts: If it has a delta, the terms of `expression` without one, and those with one.
    """

    key: str
    stated: Any
    expression: Expression
    parts: tuple[Expression, ...] = ()

    @functools.cached_property
    def reads(self) -> Reads:
        """What it depends on."""
        return reads(self.expression)

    @property
    def reads_a_field(self) -> bool:
        """Whether it depends on an unknown or on a random field."""
        random = symbols_in(self.expression, "random")
        return bool(self.reads.unknowns) or not all(x.is_cellwise_constant() for x in random)

    @property
    def is_zero(self) -> bool:
        return isinstance(self.expression, classes.Zero)

    @property
    def is_one_name(self) -> bool:
        """Whether it is nothing but a name, such as an unknown's."""
        return isinstance(self.expression, Symbol) and self.expression.kind != "call"

    @functools.cached_property
    def identity(self) -> Any:
        """Its value if it is constant, and else a digest of its meaning; fit for JSON.

        Unlike `canonical`, it serves for a factor that nobody typed, as one of a line's terms.
        """
        if is_constant(self.expression):
            return constant_value(self.expression).tolist()
        return digest_ufl(with_values(self.expression))

    @property
    def calls(self) -> list[Call]:
        """Its calls of data and of delta."""
        return [symbol.meaning for symbol in symbols_in(self.expression, "call")]

    @property
    def tested(self) -> Reads:
        """What its tests, such as u > 1, depend on."""
        return tested(self.expression)

    @property
    def tests_an_unknown(self) -> bool:
        """Whether it holds a test of anything that differs between samples."""
        return bool(self.tested.names)

    def apart(self) -> tuple[Self, Self]:
        """Return its terms without a delta, and those with one."""
        smooth, points = self.parts or (self.expression, ufl.zero())
        return (
            dataclasses.replace(self, expression=smooth, parts=()),
            dataclasses.replace(self, expression=points, parts=()),
        )

    def multiplies_gradients(self, unknowns: Collection[str]) -> bool:
        """Say whether it holds a power of these unknowns' gradients, or a product of two."""

        def has_slope(part: Expression) -> bool:
            return not reads(*extract_type(part, classes.Grad)).unknowns.isdisjoint(unknowns)

        products = extract_type(self.expression, (classes.Product, classes.Dot, classes.Inner))
        powers = extract_type(self.expression, classes.Power)
        return self.reads.grad and (
            any(all(map(has_slope, product.ufl_operands)) for product in products)
            or any(has_slope(power.ufl_operands[0]) for power in powers)
        )


def constant_value(expression: Expression) -> np.ndarray:
    """Return the value of a scalar or a tensor in numbers and parameters."""
    shape = expression.ufl_shape
    return np.reshape([number(expression, index) + 0.0 for index in np.ndindex(shape)], shape)
