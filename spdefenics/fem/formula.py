"""Formulas of expressions that are bound to a mesh, so that checks compile nothing."""

from typing import Any

from dolfinx import fem

from spdefenics.fem.inputs import Series, Stamp
from spdefenics.model.expressions import formula
from spdefenics.model.expressions.formula import Formula as Formula
from spdefenics.model.expressions.formula import Input as Input

ARBITRARY = 0.618  # for an input that does not matter, but must not be special, as 0 and 1 are


class Translator(formula.Translator):
    """Takes Constants as numbers, but for the series and for `t`, which holds the time."""

    def __init__(self, t: Any) -> None:
        super().__init__()
        self._t = t

    def leaf(self, node: Any, at: tuple[int, ...]) -> float | Input:
        if node is self._t or (isinstance(node, Stamp) and node.follows_time):
            return Input("t")
        if isinstance(node, fem.Constant) and not isinstance(node, Series):
            return float(node.value[at])
        return super().leaf(node, at)
