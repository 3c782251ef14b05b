"""Turns what a user states into a `Coefficient`, and checks it against its place."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_type

from spdefenics.domain.domain import Domain
from spdefenics.model import values
from spdefenics.model.coefficient import PYTHON_MARK, Coefficient, ParameterSymbol
from spdefenics.model.digest import digest_ufl
from spdefenics.model.expressions import operations, roles, safeguards
from spdefenics.model.expressions.freezing import frozen
from spdefenics.model.expressions.reader import Reader, Value
from spdefenics.model.expressions.tracing import trace
from spdefenics.model.inputs.call import POINTS, TABLES, point_sources
from spdefenics.model.inputs.calls import Calls
from spdefenics.model.inputs.data import Data
from spdefenics.model.inputs.random import INITIAL
from spdefenics.model.inputs.table import Table
from spdefenics.model.noise import Noise
from spdefenics.model.placeholders import Placeholders, Reads
from spdefenics.runtime.errors import InputError

type Tune = Callable[[operations.Tunable], Any]


@dataclass(frozen=True)
class Parsed:
    """An expression that has been read already, and its text for messages."""

    value: Value
    text: Any


class Vocabulary:
    """The names that one problem's coefficients may use, and UFL placeholders for them.

    Attributes:
        doubts: Warnings about what has been read, where it may have been meant otherwise.
        used: What the coefficients so far depend on.
    """

    def __init__(
        self,
        domain: Domain,
        unknowns: tuple[str, ...],
        parameters: Mapping[str, float],
        random: Mapping[str, Noise] | None = None,
        data: Mapping[str, Data] | None = None,
        T: float = 1.0,
    ) -> None:
        self.random, self.used = random or {}, set[str]()
        self.domain, self.unknowns, self.parameters = domain, unknowns, parameters
        self.doubts: list[str] = []
        numbers = {name: each.is_number for name, each in self.random.items()}
        self.placeholders = symbols = Placeholders(domain, unknowns, {INITIAL: False} | numbers)
        self._mesh = symbols.mesh
        self._placeholders: dict[str, ParameterSymbol] = {}
        self._integrals: set[str] = set()
        fields = symbols.u | symbols.random
        named = {"t": symbols.t, **fields}
        x = ufl.SpatialCoordinate(self._mesh)
        self._symbols: dict[Any, str] = {placeholder: name for name, placeholder in named.items()}
        self._arguments = {**parameters, **named, "x": x}
        self.gradients = {
            u: [f"grad({u})[{i}]" for i in range(domain.ambient_dim)] for u in unknowns
        }
        self._variables: dict[str, Any] = named | dict(zip("xyz", x, strict=False))
        for u, components in self.gradients.items():
            self._variables.update(zip(components, ufl.grad(fields[u]), strict=True))
        self.normal = [f"facet normal {axis}" for axis in range(domain.ambient_dim)]
        self._variables.update(zip(self.normal, ufl.FacetNormal(self._mesh), strict=True))
        medians = {name: each.median for name, each in self.random.items() if each.is_number}
        self._calls = Calls(domain, T, medians, self._symbols, symbols, self._uses, self.doubts)
        self._vectors: dict[str, list[str]] = {}
        self._data: dict[str, tuple[str, ...]] = {}
        self._tables: dict[str, Table | None] = {}
        self._add_inputs(data or {})

    def _add_inputs(self, data: Mapping[str, Data]) -> None:
        """Add the data, and the words `delta` and `normal` unless the user has taken them."""
        functions: dict[str, Any] = {}
        for name, each in data.items():
            if isinstance(each.content, Table):
                self._tables[name], self._data[name] = each.content, each.content.axes
            else:
                functions[name] = each.content
                self._data[name] = tuple("xyz"[: self.domain.ambient_dim])
        if "delta" not in {*self._arguments, *data}:
            self._tables["delta"] = None
        if "normal" not in {*self._arguments, *data}:
            functions["normal"] = ufl.FacetNormal(self._mesh)
        self._arguments |= functions
        for name, function in functions.items():
            if function.ufl_shape:
                self._vectors[name] = [f"{name}[{i}]" for i in range(function.ufl_shape[0])]
                self._variables.update(zip(self._vectors[name], function, strict=True))
            else:
                self._variables[name] = function

    def _callables(self, key: str, prefix: str = "") -> dict[str, Callable[..., Any]]:
        return {
            prefix + name: functools.partial(self._calls.symbol, key, name, table)
            for name, table in self._tables.items()
        }

    def coefficient(self, key: str, value: Any, role: str) -> Coefficient:
        """Read `value` as the kind of coefficient that `role` names, such as "a" or "flux"."""
        try:
            return self._coefficient(key, value, role)
        except RecursionError:
            raise safeguards.too_deep(key) from None

    def reader[R: Reader](self, key: str, text: str, kind: type[R]) -> R:
        """Return a reader of a text that knows these names."""
        names = self.parameters, self._variables, self.gradients
        return kind(key, text, *names, doubts=self.doubts, vectors=self._vectors, data=self._data)

    def add_integral(self, name: str) -> None:
        """Let what may depend on the unknowns use one more number of each sample."""
        needs = Reads(integrals=frozenset([name]))
        self._variables[name] = self.placeholders.new("integral", name, needs, uniform=True)
        self._symbols[self._variables[name]] = name
        self._integrals.add(name)

    def _coefficient(self, key: str, value: Any, role: str) -> Coefficient:
        # Checks and identities see the parameters' values; only what is compiled does without.
        template = self._template(key, value, role, float)
        uses = self._uses(template)
        self._check_uses(key, uses, role)
        self.used |= uses
        safeguards.check_computable(key, template, self._symbols)
        stated = _stated(key, value)
        if not uses:
            constant = _evaluate(key, template)
            if role == "a":
                roles.check_definite(key, constant)
            if role == "m":
                values.positive(key, float(constant))
            if not constant.any():
                template = ufl.zero(template.ufl_shape)
            identity = constant.tolist()
        elif stated is None:
            identity = digest_ufl(template, self._symbols)
        else:
            identity = self._spelling(key, value if isinstance(value, Parsed) else stated)
        if stated is None:
            kind = "data" if "data" in uses else "function"
            stated = f"{PYTHON_MARK}{kind} {digest_ufl(template, self._symbols)}>"
        elif self.parameters and not isinstance(template, classes.Zero):
            tunable = self._template(key, value, role, self._placeholder)
            template = tunable if self._uses(tunable) == uses else template
        calls = self._calls.by_symbol
        parts = point_sources(key, template, calls) if POINTS in uses else (template,)
        first, *rest = (safeguards.shallow(key, safeguards.keeping_nan(each)) for each in parts)
        template, parts = sum(rest, first), (first, *rest) if rest else ()
        return Coefficient(key, uses, stated, identity, template, self._symbols, calls, parts)

    def _template(self, key: str, value: Any, role: str, tune: Tune) -> Any:
        dim = self.domain.ambient_dim
        template = frozen(key, self._to_ufl(key, value, role, tune), self._symbols, dim)
        return roles.shaped(key, safeguards.in_floats(template), role, dim)

    def _placeholder(self, number: operations.Tunable) -> ParameterSymbol:
        if (origin := str(number.origin)) not in self._placeholders:
            self._placeholders[origin] = ParameterSymbol(self._mesh, number)
        return self._placeholders[origin]

    def _parse(self, key: str, text: str | Parsed) -> Value:
        return text.value if isinstance(text, Parsed) else self.reader(key, text, Reader).read()

    def _spelling(self, key: str, stated: Any) -> Any:
        def spelt(value: Value) -> Any:
            return [*map(spelt, value)] if isinstance(value, list) else str(value)

        if isinstance(stated, list):
            return [self._spelling(key, each) for each in stated]
        return spelt(self._parse(key, stated) if isinstance(stated, str | Parsed) else stated)

    def _to_ufl(self, key: str, value: Any, role: str, tune: Tune = float, depth: int = 0) -> Any:
        if depth > 3:
            raise values.wrong(key, value, "a number, a vector or a matrix")
        if isinstance(value, classes.Expr):
            return operations.as_number(value)
        if isinstance(value, str | Parsed):
            return self._translate(key, self._parse(key, value), tune)
        if values.is_list(value):
            rows = values.items(key, value)
            return _tensor(key, [self._to_ufl(key, each, role, tune, depth + 1) for each in rows])
        if callable(value):
            kind = roles.ROLES[role]
            allowed = (kind.allowed if kind.unnamed is None else kind.unnamed).split()
            order = ["t"] * ("t" in allowed) + ["x"] + [*self.unknowns] * ("unknown" in allowed)
            result = trace(key, value, self._callables(key) | self._arguments, order)
            if result is None or isinstance(result, bool):
                raise InputError(
                    f"{key}: the function returned {result}. Return a number or a UFL expression; "
                    "== and != are written ufl.eq and ufl.ne."
                )
            return self._to_ufl(key, result, role, tune, depth + 1)
        return ufl.as_ufl(values.number(key, value))

    def _translate(self, key: str, value: Value, tune: Tune) -> Any:
        if isinstance(value, list):
            return _tensor(key, [self._translate(key, each, tune) for each in value])
        try:
            variables = self._variables | self._callables(key, operations.CALLED)
            return operations.to_ufl(value, variables, tune)
        except InputError:
            raise
        except (ValueError, TypeError, ArithmeticError):
            raise InputError(
                f"{key}: the expression divides by zero or is not a real number. Check its "
                "constants and parameters."
            ) from None

    def _uses(self, template: Any) -> frozenset[str]:
        uses: set[str] = set()
        for function in extract_type(template, ufl.Coefficient):
            if call := self._calls.by_symbol.get(function):
                uses |= call.uses | ({TABLES} if call.table else {POINTS, "x"})
            else:
                uses.add(self._symbols.get(function, "data"))
        if extract_type(template, classes.GeometricQuantity):
            uses.add("x")
        if extract_type(template, classes.GeometricFacetQuantity):
            uses.add("facet normal")
        for derivative in extract_type(template, classes.CompoundDerivative):
            inside = extract_type(derivative, ufl.Coefficient)
            if any(self._symbols.get(each) in self.unknowns for each in inside):
                uses.add("grad")
        return frozenset(uses)

    def _check_uses(self, key: str, uses: frozenset[str], role: str) -> None:
        kinds = dict.fromkeys([*self.unknowns, *self._integrals], "unknown")
        kinds |= dict.fromkeys(self.random, "random") | {"facet normal": "normal"}
        if INITIAL in uses - self.random.keys():
            raise InputError(f"{key}: it uses xi. State its covariance as initial_noise.")
        if POINTS in uses and role not in roles.WITH_POINTS:
            raise InputError(
                f"{key}: delta cannot stand here. It is a point source in f or g, a sink in c, a "
                "release in u0, or a point value in an integral over the domain."
            )
        for name in sorted(uses - {POINTS, TABLES}):
            kind = kinds.get(name, name)
            if kind not in ("x", "data", *roles.ROLES[role].allowed.split()):
                on_boundary = "Only expressions on a boundary have one."
                advice = on_boundary if kind == "normal" else roles.ROLES[role].advice
                raise InputError(f"{key}: it cannot depend on {name}. {advice}")


def _tensor(key: str, rows: list[Any]) -> Any:
    if len({row.ufl_shape for row in rows}) > 1:
        raise InputError(f"{key}: its rows differ in length. Give each the same number of values.")
    return ufl.as_tensor(rows)


def _stated(key: str, value: Any) -> Any:
    """Return a value as JSON would hold it, or None if it holds Python objects."""
    if isinstance(value, Parsed):
        return value.text
    if callable(value):
        return None
    if values.is_list(value):
        rows = [_stated(key, each) for each in value]
        return None if None in rows else rows
    return str(value) if isinstance(value, str) else values.number(key, value)


def _evaluate(key: str, template: Any) -> np.ndarray:
    result = np.zeros(template.ufl_shape)
    if isinstance(template, classes.Zero | classes.ScalarValue):  # as most are; UFL's way is slow
        return result if template.ufl_shape else np.array(float(template) + 0.0)
    for index in np.ndindex(result.shape):
        try:
            value = template((), component=index)
        except (ValueError, ArithmeticError):
            value = math.nan
        result[index] = values.number(key, value)
    return result
