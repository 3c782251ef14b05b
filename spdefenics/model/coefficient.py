"""A coefficient: a number, a string, a function or data, held as UFL over placeholders."""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import ufl
from dolfinx import fem
from ufl.algorithms import replace
from ufl.algorithms.analysis import extract_type
from ufl.classes import Dot, GeometricQuantity, Grad, Inner, Power, Product, Zero
from ufl.corealg.traversal import traverse_unique_terminals

from spdefenics.model.expressions.operations import Tunable
from spdefenics.model.inputs.call import POINTS, TABLES, Call
from spdefenics.model.placeholders import Reads, reads, symbols_in, tested

PYTHON_MARK = "<Python "  # opens the description of what a problem file could not say


class Parameter(fem.Constant):
    """A parameter's value in a form. Compiled code reads it, so a new value compiles nothing."""

    def __repr__(self) -> str:
        # UFL sorts operands by this. Its own text puts number 10 before number 9, so the same
        # form would now and then get another signature.
        return f"Parameter({self.count():020})"


class ParameterSymbol(ufl.Constant):
    """Stands for a number that follows from parameters, until a scope makes it a `Parameter`."""

    def __init__(self, mesh: Any, number: Tunable) -> None:
        super().__init__(mesh)
        self.origin, self.number = str(number.origin), float(number)


@dataclass(frozen=True)
class Scope:
    """What a coefficient's symbols stand for in one form.

    `random` has the random inputs by name. `adopt` returns a Function's data as a Function on
    `mesh`, and `called` likewise a call. What a coefficient does not use may be left out.
    """

    mesh: Any
    t: Any
    unknowns: Mapping[str, Any]
    random: Mapping[str, Any]
    adopt: Callable[[Any], Any]
    parameters: dict[tuple[str, float], Parameter] = field(default_factory=dict)
    called: Callable[[Call], Any] | None = None
    arguments: Mapping[str, Any] = field(default_factory=dict)
    increments: Mapping[str, Any] = field(default_factory=dict)

    def bind(self, expression: Any) -> Any:
        """Return an expression over placeholders in this scope's mesh, time and unknowns."""
        terminals = list(traverse_unique_terminals(expression))
        mapping: dict[Any, Any] = {
            terminal: type(terminal)(self.mesh)
            for terminal in terminals
            if isinstance(terminal, GeometricQuantity)
        }
        # Forms number their Functions and Constants by age, so make them in a fixed order.
        functions = (terminal for terminal in terminals if isinstance(terminal, ufl.Coefficient))
        for function in sorted(functions, key=_age):
            is_data = isinstance(function, fem.Function)
            mapping[function] = self.adopt(function) if is_data else self._meaning(function)
        for symbol in sorted((t for t in terminals if isinstance(t, ParameterSymbol)), key=_age):
            mapping[symbol] = self.parameter(symbol)
        return replace(expression, mapping) if mapping else expression

    def _meaning(self, symbol: Any) -> Any:
        if symbol.kind == "time":
            return self.t
        if symbol.kind == "call":
            assert self.called is not None
            return self.called(symbol.meaning)
        tables = {"argument": self.arguments, "increment": self.increments, "random": self.random}
        return tables.get(symbol.kind, self.unknowns)[symbol.name]

    def parameter(self, placeholder: ParameterSymbol) -> Parameter:
        """Return a placeholder's value. Coefficients share it, and so what they have in common."""
        key = placeholder.origin, placeholder.number
        if key not in self.parameters:
            self.parameters[key] = Parameter(self.mesh, placeholder.number)
        return self.parameters[key]


@dataclass(frozen=True, eq=False)
class Coefficient:
    """One term's data.

    Attributes:
        key: Where it was stated, such as "equation.f".
        uses: Which of "t", "x", "grad", "data", the unknowns and the random inputs it depends on.
            It also has `POINTS` for a delta, and `TABLES` for a series or a grid.
        stated: What was written, fit for JSON.
        identity: The same for every spelling of it, fit for JSON.
    """

    key: str
    uses: frozenset[str]
    stated: Any
    identity: Any
    _template: Any
    _symbols: Mapping[Any, str]
    _calls: Mapping[Any, Call] = field(default_factory=dict)
    _parts: tuple[Any, ...] = ()  # with a delta: the template's other terms, and those that have it

    @classmethod
    def of_text(cls, key: str, text: str) -> Self:
        """Return a stand-in for a text that is read elsewhere."""
        return cls(key, frozenset(), text, "".join(text.split()), None, {})

    @property
    def expression(self) -> Any:
        """It in UFL, over the problem's placeholders."""
        return self._template

    @functools.cached_property
    def reads(self) -> Reads:
        """What it depends on."""
        return Reads() if self._template is None else reads(self._template)

    @property
    def reads_a_field(self) -> bool:
        """Whether it depends on an unknown or on a random field."""
        random = symbols_in(self._template, "random")
        return bool(self.reads.unknowns) or not all(x.is_cellwise_constant() for x in random)

    @property
    def is_zero(self) -> bool:
        return isinstance(self._template, Zero)

    @property
    def calls(self) -> list[Call]:
        """Its calls of data and of delta."""
        found = extract_type(self._template, ufl.Coefficient) if self.uses else ()
        return [self._calls[each] for each in sorted(found, key=_age) if each in self._calls]

    def apart(self) -> tuple[Self, Self]:
        """Return its terms without a delta, and those with one."""
        smooth, points = self._parts or (self._template, Zero())
        return (
            dataclasses.replace(self, _template=smooth, _parts=()),
            dataclasses.replace(self, _template=points, _parts=()),
        )

    @property
    def varies(self) -> bool:
        """Whether it depends on t, on the unknowns or on the sample."""
        return not self.uses <= {"x", "data", "facet normal", POINTS, TABLES}

    @property
    def is_one_name(self) -> bool:
        """Whether it is nothing but a name, such as an unknown's."""
        return list(self.uses) == [self.identity]

    @property
    def tested(self) -> Reads:
        """What its tests, such as u > 1, depend on."""
        return tested(self._template)

    @property
    def tests_an_unknown(self) -> bool:
        """Whether it holds a test such as u > 1."""
        return bool(self.tested.names)

    def multiplies_gradients(self, unknowns: Collection[str]) -> bool:
        """Say whether it holds a power of these unknowns' gradients, or a product of two."""

        def has_slope(part: Any) -> bool:
            inner = (each.ufl_operands[0] for each in extract_type(part, Grad))
            return any(self._symbols.get(each) in unknowns for each in inner)

        def operands(kind: type) -> list[Any]:
            return [each.ufl_operands for each in extract_type(self._template, kind)]

        products = (pair for kind in (Product, Dot, Inner) for pair in operands(kind))
        return "grad" in self.uses and (
            any(all(map(has_slope, pair)) for pair in products)
            or any(has_slope(base) for base, _ in operands(Power))
        )

    def value_at(self, point: Sequence[float]) -> float:
        """Return roughly its value at a point and t = 0, or NaN if that needs more than x."""
        if not self.uses <= {"x", "t"}:
            return math.nan
        known = {
            symbol: getattr(symbol, "number", 0.0)
            for symbol in traverse_unique_terminals(self._template)
            if isinstance(symbol, ParameterSymbol) or self._symbols.get(symbol) == "t"
        }
        try:
            return float(replace(self._template, known)(tuple(point)))
        except (ArithmeticError, TypeError, ValueError):
            return math.nan

    def to_ufl(self, scope: Scope) -> Any:
        """Return the UFL expression in a scope's mesh, time and unknowns."""
        return scope.bind(self._template)


def _age(function: Any) -> int:
    return int(function.count())
