"""The NumPy evaluator of UFL: a scalar expression as a graph of array operations.

It serves wherever values are wanted without compiling: constants, the arguments of data, a noise's
formula, the signs of a line's factors, and the checks of a run.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives

from spdefenics.model.placeholders import Expression, ParameterSymbol, Symbol

ARBITRARY = 0.618  # for an input that does not matter, but must not be special, as 0 and 1 are
OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    # SciPy loads these at their first use, which most runs never come to.
    classes.Erf: lambda x: scipy.special.erf(x),
    classes.BesselJ: lambda nu, x: scipy.special.jv(nu, x),
    classes.BesselY: lambda nu, x: scipy.special.yv(nu, x),
}


type Instruction = tuple[int, Callable[..., Any], list[int]]  # result, operation, operands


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
        ordered: dict[Formula, None] = {}
        stack = [self]
        while stack:
            if waiting := [part for part in stack[-1].operands if part not in ordered]:
                stack += waiting
            else:
                ordered[stack.pop()] = None
        return list(ordered)

    @functools.cached_property
    def sources(self) -> set[Hashable]:
        """What its inputs are components of."""
        return {part.source for part in self.inputs}

    @functools.cached_property
    def _program(self) -> tuple[list[Any], list[tuple[int, Input]], list[Instruction]]:
        """The registers with the numbers in them, those of the inputs, and the operations.

        An operation's result takes the register of an operand that it is the last to read, so
        that few large arrays are held at once.
        """
        last_readers = {part: node for node in self.nodes for part in node.operands}
        registers: list[Any] = []
        inputs, instructions, places = [], [], dict[Formula, int]()
        for node in self.nodes:
            spent = (places[part] for part in node.operands if last_readers[part] is node)
            places[node] = place = next(spent, len(registers))
            if place == len(registers):
                registers.append(None if node.operands or node.inputs else np.float64(node.head))
            if node.operands:
                operands = [places[part] for part in node.operands]
                instructions.append((place, OPERATIONS.get(node.head, node.head), operands))
            elif node.inputs:
                inputs.append((place, node.head))
        return registers, inputs, instructions

    def __call__(self, value_of: Callable[[Input], Any]) -> Any:
        """Return its values, given those of its inputs."""
        numbers, inputs, instructions = self._program
        registers, place = numbers.copy(), 0
        for place, wanted in inputs:
            registers[place] = np.asarray(value_of(wanted), float)
        if instructions:
            with np.errstate(all="ignore"):
                for place, operation, operands in instructions:
                    registers[place] = np.asarray(
                        operation(*[registers[i] for i in operands]), float
                    )
        return registers[place]

    def at(self, known: Mapping[str, Any]) -> Any:
        """Return its values, given those of its placeholders by name, and "x" as [axis, ...]."""
        return self(functools.partial(_value_in, known))

    def largest_parts(self, fits: Callable[["Formula"], bool]) -> Iterator["Formula"]:
        """Yield the parts that fit and lie in no other that does."""
        wanted = {self}
        for node in reversed(self.nodes):
            if node in wanted:
                if fits(node):
                    yield node
                else:
                    wanted.update(node.operands)


def _value_in(known: Mapping[str, Any], wanted: Input) -> Any:
    if not isinstance(symbol := wanted.source, Symbol):
        return known["x"][wanted.component[0]]
    return symbol.meaning(known) if symbol.kind == "call" else known[symbol.name]


class Translator:
    """Makes formulas, in which equal parts are one object and constants are folded."""

    def __init__(self) -> None:
        self._made: dict[Any, Formula] = {}
        self._translated: dict[Any, Formula] = {}

    def __call__(self, expression: Expression, component: tuple[int, ...] = ()) -> Formula:
        """Return the formula of one component of an expression."""
        return self._translate(ufl.as_ufl(expression), component, {})

    def leaf(self, node: Expression, at: tuple[int, ...]) -> float | Input:
        """Return the number or the input that one component of a terminal stands for."""
        match node:
            case classes.Zero():
                return 0.0
            case classes.ScalarValue():
                return float(node)
            case ParameterSymbol():
                return node.number
            case classes.Identity():
                return float(at[0] == at[1])
        return Input("x" if isinstance(node, classes.SpatialCoordinate) else node, at)

    def _translate(self, node: Any, at: tuple[int, ...], indices: Mapping[int, int]) -> Formula:
        key = node, at, tuple(indices[index] for index in node.ufl_free_indices)
        if key not in self._translated:
            self._translated[key] = self._translate_new(node, at, indices)
        return self._translated[key]

    def _translate_new(self, node: Any, at: tuple[int, ...], indices: Mapping[int, int]) -> Formula:
        operands = node.ufl_operands
        match node:
            case classes.Derivative() | classes.CompoundTensorOperator():
                if isinstance(lowered := expand_derivatives(node), classes.Grad):
                    return self._make(Input(lowered.ufl_operands[0], at, is_gradient=True))
                return self._translate(lowered, at, indices)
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
            return self._make(self.leaf(node, at))
        parts = [self._translate(part, at if part.ufl_shape else (), indices) for part in operands]
        return self._make(type(node), *parts)

    def _make(self, head: Any, *operands: Formula) -> Formula:
        inputs = frozenset([head] if isinstance(head, Input) else []).union(
            *(part.inputs for part in operands)
        )
        if operands and not inputs:
            return self._make(float(Formula(head, operands)(lambda _: math.nan)))
        if head is classes.Product and any(part.head == 0 for part in operands):
            return self._make(0.0)
        return self._made.setdefault((head, operands), Formula(head, operands, inputs))


def number(expression: Expression, component: tuple[int, ...] = ()) -> float:
    """Return the value of an expression in numbers and parameters."""
    return float(Translator()(expression, component).head)
