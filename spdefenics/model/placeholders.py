"""The UFL symbols in which a problem is written. They belong to no real mesh, and hold no values.

`fem/symbols.py` binds them to the functions and constants of one mesh.
"""

import dataclasses
import functools
import operator
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

import basix.ufl
import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

type Expression = Any  # of UFL, whose operators have no type annotations
type SymbolKind = Literal[
    "time", "unknown", "argument", "increment", "random", "integral", "call", "notation"
]


@dataclass(frozen=True)
class Reads:
    """What an expression depends on. It is false if that is nothing but parameters.

    Attributes:
        unknowns: Those whose state it reads.
        arguments: The unknowns on which it acts linearly, as a matrix does.
        noises: The increments, or their components, such as "W[0]".
        random: The random inputs.
        integrals: The integrals of `pde`.
        t, x: Time and position.
        grad: The gradient of an unknown's state.
        normal: The boundary's normal.
        data: A DOLFINx Function.
        tables: A series or a grid.
        points: A delta.
    """

    unknowns: frozenset[str] = frozenset()
    arguments: frozenset[str] = frozenset()
    noises: frozenset[str] = frozenset()
    random: frozenset[str] = frozenset()
    integrals: frozenset[str] = frozenset()
    t: bool = False
    x: bool = False
    grad: bool = False
    normal: bool = False
    data: bool = False
    tables: bool = False
    points: bool = False

    def __or__(self, other: Self) -> Self:
        return type(self)(*map(operator.or_, vars(self).values(), vars(other).values()))

    def __bool__(self) -> bool:
        return any(vars(self).values())

    @classmethod
    def union(cls, parts: Iterable[Self]) -> Self:
        """Return what any of some expressions depends on."""
        return functools.reduce(operator.or_, parts, cls())

    @property
    def names(self) -> frozenset[str]:
        """The unknowns, random inputs and integrals: all that may differ between samples."""
        return self.unknowns | self.random | self.integrals

    @property
    def varies(self) -> bool:
        """Whether it depends on t, on the unknowns or on the sample."""
        return self.t or bool(self.names)

    def without(self, *fields: str) -> Self:
        """Return it with some of its fields cleared."""
        return dataclasses.replace(self, **{name: getattr(Reads, name) for name in fields})


class Symbol(ufl.Coefficient):
    """A placeholder that knows what it stands for. A call's `meaning` is its `Call`, and an
    integral's is its integrand. "notation", such as dt, is gone once a line has been split."""

    def __init__(
        self, space: Any, kind: SymbolKind, name: str, reads: Reads, meaning: Any = None
    ) -> None:
        super().__init__(space)
        self.kind, self.name, self.reads, self.meaning = kind, name, reads, meaning


class ParameterSymbol(ufl.Constant):
    """A parameter. UFL can differentiate by it, and a new value compiles nothing."""

    def __init__(self, mesh: Any, name: str, number: float) -> None:
        super().__init__(mesh)
        self.name, self.number = name, number

    def __repr__(self) -> str:
        # UFL sorts operands by this, and its own text puts number 10 before number 9.
        return f"ParameterSymbol({self.count():020})"


_CONSTANTS = classes.ConstantValue, ParameterSymbol, classes.MultiIndex, classes.Label


class Placeholders:
    """One problem's symbols, on an abstract mesh with the given coordinate element.

    `random` says of each random input whether it is a single number.

    Attributes:
        t, x, normal: Time, position, and the boundary's outward normal.
        u: The unknowns' states, by name.
        w: The unknowns again, where a mass or an operator acts on them linearly.
        random: The random inputs, by name.
        parameters: By name.
    """

    def __init__(
        self,
        coordinate_element: Any,
        unknowns: Iterable[str],
        random: Mapping[str, bool],
        parameters: Mapping[str, float],
    ) -> None:
        # A real mesh holds MPI communicators, which every kept problem would then keep.
        self.mesh, self._cell = ufl.Mesh(coordinate_element), coordinate_element.cell_type
        self.parameters = {n: ParameterSymbol(self.mesh, n, x) for n, x in parameters.items()}
        self.x, self.normal = ufl.SpatialCoordinate(self.mesh), ufl.FacetNormal(self.mesh)
        self.u = {name: self._named("unknown", name, "unknowns") for name in unknowns}
        self.random = {
            name: self._named("random", name, "random", uniform=is_number)
            for name, is_number in random.items()
        }
        self.t = self.new("time", "t", Reads(t=True), uniform=True)
        self.w = {name: self._named("argument", name, "arguments") for name in self.u}
        self._increments: dict[str, Symbol] = {}

    def increment(self, noise: str) -> Symbol:
        """Return ΔW of a noise, or of one of its components."""
        if noise not in self._increments:
            self._increments[noise] = self._named("increment", noise, "noises")
        return self._increments[noise]

    def new(
        self, kind: SymbolKind, name: str, reads: Reads, meaning: Any = None, *, uniform: bool
    ) -> Symbol:
        """Return a new symbol. UFL knows that a `uniform` one has no gradient."""
        family, degree = ("DG", 0) if uniform else ("Lagrange", 2)
        space = ufl.FunctionSpace(self.mesh, basix.ufl.element(family, self._cell, degree))
        return Symbol(space, kind, name, reads, meaning)

    def _named(self, kind: SymbolKind, name: str, field: str, *, uniform: bool = False) -> Symbol:
        named: dict[str, Any] = {field: frozenset([name])}
        return self.new(kind, name, Reads(**named), uniform=uniform)


def reads(*expressions: Expression) -> Reads:
    """Return what some expressions depend on."""
    parts, with_state = set(), set()
    for node in (node for whole in expressions for node in unique_post_traversal(whole)):
        if isinstance(node, Symbol):
            parts.add(node.reads)
            if node.kind == "unknown":
                with_state.add(node)
        elif isinstance(node, ufl.Coefficient):
            parts.add(Reads(data=True))
        elif isinstance(node, classes.GeometricQuantity):
            parts.add(Reads(x=True, normal=isinstance(node, classes.GeometricFacetQuantity)))
        elif not with_state.isdisjoint(node.ufl_operands):
            with_state.add(node)
            if isinstance(node, classes.CompoundDerivative):
                parts.add(Reads(grad=True))
    return Reads.union(parts)


def tested(*expressions: Expression) -> Reads:
    """Return what the tests in some expressions, such as u > 1, depend on."""
    return reads(
        *(test for whole in expressions for test in extract_type(whole, classes.Condition))
    )


def symbols_in(expression: Expression, kind: SymbolKind) -> list[Symbol]:
    """Return an expression's symbols of one kind, the oldest first."""
    symbols = extract_type(expression, ufl.Coefficient)
    wanted = (symbol for symbol in symbols if isinstance(symbol, Symbol) and symbol.kind == kind)
    return sorted(wanted, key=Symbol.count)


def is_constant(expression: Expression) -> bool:
    """Say whether an expression holds nothing but numbers and parameters."""
    return all(isinstance(node, _CONSTANTS) for node in traverse_unique_terminals(expression))


def constant_nodes(expression: Expression) -> set[Expression]:
    """Return those parts of an expression that hold nothing but numbers and parameters."""
    constants: set[Expression] = set()
    for node in unique_post_traversal(expression):
        operands = node.ufl_operands
        if constants.issuperset(operands) if operands else isinstance(node, _CONSTANTS):
            constants.add(node)
    return constants


def tunable_parts(expression: Expression) -> Iterator[Expression]:
    """Yield the largest scalars that hold parameters and numbers alone."""
    nodes = list(unique_post_traversal(expression))
    tunable = {node for node in nodes if isinstance(node, ParameterSymbol)}
    constants, wanted = constant_nodes(expression) if tunable else set(), {expression}
    for node in nodes:
        if node in constants and not tunable.isdisjoint(node.ufl_operands):
            tunable.add(node)
    for node in (node for node in reversed(nodes) if node in wanted):
        is_scalar = node in tunable and not (node.ufl_shape or node.ufl_free_indices)
        if is_scalar and not isinstance(node, classes.Condition):
            yield node
        else:
            wanted.update(node.ufl_operands)


def is_zero(expression: Expression) -> bool:
    """Say whether UFL has simplified an expression to zero."""
    return isinstance(ufl.as_ufl(expression), classes.Zero)


def absolute(expression: Expression) -> Expression:
    """Return |expression|. UFL's own abs(abs(u)) would become its own operand."""
    return expression if isinstance(expression, classes.Abs) else abs(expression)
