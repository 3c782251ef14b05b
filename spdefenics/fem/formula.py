"""Formulas of expressions that are bound to a mesh, so that checks compile nothing."""

from typing import Any

from dolfinx import fem

from spdefenics.fem.inputs import Series, Stamp
from spdefenics.model.expressions.formula import Input, Translator


class MeshTranslator(Translator):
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
