"""A scalar UFL expression as a graph that NumPy can evaluate, so that checks compile nothing."""

import functools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives

from spdefenics.fem.inputs import Series, Stamp
from spdefenics.model.expressions.in_numpy import OPERATIONS

ARBITRARY = 0.618  # for an input that does not matter, but must not be special, as 0 and 1 are


class Input(NamedTuple):
    """One component of "x", of "t", or of a UFL terminal or its gradient."""

    source: Hashable
    component: tuple[int, ...] = ()
    is_gradient: bool = False


@dataclass(frozen=True, eq=False)
class Formula:
    """A number, an `Input`, or an operation on other formulas. Tests give 1 or 0.

    An operation is a key of `OPERATIONS`, or a function that also has `bounds`.
    """

    head: Any
    operands: tuple["Formula", ...] = ()
    inputs: frozenset[Input] = frozenset()

    @functools.cached_property
    def nodes(self) -> list["Formula"]:
        """Each of its parts once, operands first."""
        found: dict[Formula, None] = {}
        stack = [self]
        while stack:
            if waiting := [each for each in stack[-1].operands if each not in found]:
                stack += waiting
            else:
                found[stack.pop()] = None
        return list(found)

    @functools.cached_property
    def sources(self) -> set[Hashable]:
        """What its inputs are components of."""
        return {each.source for each in self.inputs}

    @np.errstate(all="ignore")
    def __call__(self, value_of: Callable[[Input], Any]) -> Any:
        """Return its values, given those of its inputs."""
        values: dict[Formula, Any] = {}
        for node in self.nodes:
            if node.operands:
                found = OPERATIONS.get(node.head, node.head)(
                    *(values[each] for each in node.operands)
                )
            else:
                found = value_of(node.head) if node.inputs else node.head
            values[node] = np.asarray(found, float)
        return values[self]

    def largest_parts(self, fits: Callable[["Formula"], bool]) -> Iterator["Formula"]:
        """Yield the parts that fit and lie in no other that does."""
        wanted = {self}
        for node in reversed(self.nodes):
            if node in wanted:
                if fits(node):
                    yield node
                else:
                    wanted.update(node.operands)


class Translator:
    """Makes formulas, in which equal parts are one object. `t` is the Constant that holds time."""

    def __init__(self, t: Any) -> None:
        self._t = t
        self._made: dict[Any, Formula] = {}
        self._translated: dict[Any, Formula] = {}

    def __call__(self, expression: Any, component: tuple[int, ...] = ()) -> Formula:
        """Return the formula of one component of an expression."""
        return self._translate(expand_derivatives(ufl.as_ufl(expression)), component, {})

    def _translate(self, node: Any, at: tuple[int, ...], indices: Mapping[int, int]) -> Formula:
        key = node, at, tuple(indices[each] for each in node.ufl_free_indices)
        if key not in self._translated:
            self._translated[key] = self._translate_new(node, at, indices)
        return self._translated[key]

    def _translate_new(self, node: Any, at: tuple[int, ...], indices: Mapping[int, int]) -> Formula:
        operands = node.ufl_operands
        match node:
            case classes.Zero():
                return self._make(0.0)
            case classes.ScalarValue():
                return self._make(float(node))
            case classes.Identity():
                return self._make(float(at[0] == at[1]))
            case classes.SpatialCoordinate():
                return self._make(Input("x", at))
            case Series():
                return self._make(Input(node))
            case Stamp() if node.follows_time:
                return self._make(Input("t"))
            case fem.Constant():
                return self._make(Input("t") if node is self._t else float(node.value[at]))
            case classes.Grad():
                return self._make(Input(operands[0], at, is_gradient=True))
            case classes.Indexed():
                picked = (
                    int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()]
                    for i in operands[1]
                )
                return self._translate(operands[0], tuple(picked), indices)
            case classes.ComponentTensor():
                bound = {i.count(): n for i, n in zip(operands[1], at, strict=True)}
                return self._translate(operands[0], (), {**indices, **bound})
            case classes.ListTensor():
                return self._translate(operands[at[0]], at[1:], indices)
            case classes.IndexSum():
                summands = (
                    self._translate(operands[0], at, {**indices, node.index().count(): n})
                    for n in range(node.dimension())
                )
                return functools.reduce(functools.partial(self._make, classes.Sum), summands)
            case classes.Variable() | classes.Conj() | classes.Real():
                return self._translate(operands[0], at, indices)
        if type(node) not in OPERATIONS:
            return self._make(Input(node, at))
        parts = [self._translate(each, at if each.ufl_shape else (), indices) for each in operands]
        return self._make(type(node), *parts)

    def _make(self, head: Any, *operands: Formula) -> Formula:
        inputs = frozenset([head] if isinstance(head, Input) else []).union(
            *(each.inputs for each in operands)
        )
        if operands and not inputs:
            return self._make(float(Formula(head, operands)(lambda _: math.nan)))
        if head is classes.Product and any(each.head == 0 for each in operands):
            return self._make(0.0)
        return self._made.setdefault((head, operands), Formula(head, operands, inputs))
