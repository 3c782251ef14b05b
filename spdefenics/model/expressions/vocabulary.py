"""Turns what a user states into a `Coefficient`, and checks it against its place."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import ufl
from ufl import classes

from spdefenics.domain.domain import Domain
from spdefenics.model import values
from spdefenics.model.coefficient import PYTHON_MARK, Coefficient, constant_value
from spdefenics.model.digest import digest_ufl
from spdefenics.model.expressions import roles, safeguards
from spdefenics.model.expressions.operations import as_number, with_deciding_values
from spdefenics.model.expressions.python_objects import frozen, trace
from spdefenics.model.expressions.reader import RAGGED, Names, Reader
from spdefenics.model.inputs.call import point_sources
from spdefenics.model.inputs.calls import Calls
from spdefenics.model.inputs.data import Data
from spdefenics.model.inputs.random import INITIAL
from spdefenics.model.inputs.table import Table
from spdefenics.model.noise import Noise
from spdefenics.model.placeholders import Expression, Placeholders, Reads, Symbol, reads
from spdefenics.runtime.errors import InputError


class Vocabulary:
    """The names that one problem's coefficients may use.

    Attributes:
        placeholders: Their UFL symbols.
        names: What text makes of each name.
        warnings: Warnings about what has been read, where it may have been meant otherwise.
    """

    def __init__(
        self,
        domain: Domain,
        unknowns: tuple[str, ...],
        parameters: Mapping[str, float],
        random: Mapping[str, Noise],
        data: Mapping[str, Data],
        T: float,
    ) -> None:
        self.domain, self.unknowns, self.parameters = domain, unknowns, parameters
        self.random, self.data, self.T, self.warnings = random, data, T, list[str]()
        self._integrals: dict[Expression, Symbol] = {}
        mesh: Any = domain.mesh.ufl_domain()
        numbers = {INITIAL: False} | {name: law.is_number for name, law in random.items()}
        symbols = Placeholders(mesh.ufl_coordinate_element(), unknowns, numbers, parameters)
        self.placeholders = symbols

        contents = {name: item.content for name, item in data.items()}
        tables = {name: table for name, table in contents.items() if isinstance(table, Table)}
        medians = {name: law.median for name, law in random.items() if law.is_number}
        call = Calls(domain, T, medians, tables, symbols, self.warnings)
        coordinates = dict(zip("xyz", symbols.x, strict=False))
        functions = {name: content for name, content in contents.items() if name not in tables}
        variables = {"t": symbols.t, **symbols.u, **symbols.random, **coordinates, **functions}
        axes = {name: tables[name].axes if name in tables else [*coordinates] for name in data}
        self.names = Names(
            symbols.parameters, variables, unknowns, axes, call, symbols.normal, self.warnings
        )
        self._tables = [*tables]

    def coefficient(self, key: str, value: Any, role: str) -> Coefficient:
        """Read `value` as the kind of coefficient that `role` names, such as "a" or "flux"."""
        try:
            stated = _stated(key, value)
            # Records tell Python objects by a digest, which has the parameters' values in it.
            names = (
                replace(self.names, parameters=self.parameters) if stated is None else self.names
            )
            return self.checked(key, self._to_ufl(key, value, role, names), role, stated)
        except RecursionError:
            raise safeguards.too_deep(key) from None

    def checked(self, key: str, expression: Expression, role: str, stated: Any) -> Coefficient:
        """Return a coefficient that suits its role. If nothing is `stated`, a digest stands in."""
        dim = self.domain.ambient_dim
        try:
            expression = frozen(key, with_deciding_values(expression), dim)
        except ArithmeticError:
            raise InputError(
                f"{key}: the expression divides by zero or is not a real number. Check its "
                "constants and parameters."
            ) from None
        expression = roles.shaped(key, safeguards.in_floats(expression), role, dim)
        needs = reads(expression)
        if INITIAL in needs.random - self.random.keys():
            raise InputError(f"{key}: it uses xi. State its covariance as initial_noise.")
        roles.check_reads(key, needs, role)
        safeguards.check_computable(key, expression)
        if not needs:
            constant = constant_value(expression)
            for entry in constant.flat:
                (values.positive if role == "m" else values.number)(key, float(entry))
            if role == "a":
                roles.check_definite(key, constant)
            if not constant.any():
                expression = ufl.zero(expression.ufl_shape)
        if stated is None:
            stated = (
                f"{PYTHON_MARK}{'data' if needs.data else 'function'} {digest_ufl(expression)}>"
            )
        parts = point_sources(key, expression) if needs.points else (expression,)
        first, *rest = (safeguards.shallow(key, safeguards.keeping_nan(part)) for part in parts)
        return Coefficient(key, stated, sum(rest, first), (first, *rest) if rest else ())

    def integral(self, key: str, integrand: Expression, text: str) -> Symbol:
        """Return the symbol of an integral over the domain: one number for each sample."""
        if integrand not in self._integrals:
            name = f"integral {len(self._integrals)}"
            meaning, needs = self.checked(key, integrand, "integral", text), frozenset([name])
            self._integrals[integrand] = self.placeholders.new(
                "integral", name, Reads(integrals=needs), meaning, uniform=True
            )
        return self._integrals[integrand]

    @property
    def integrals(self) -> dict[str, Coefficient]:
        """The integrands so far by their integrals' names, inner ones first."""
        return {symbol.name: symbol.meaning for symbol in self._integrals.values()}

    def name_of(self, terminal: Expression) -> str:
        """Return what the user calls a symbol, a table that is called, or data on a mesh."""
        if isinstance(terminal, Symbol):
            return terminal.meaning.name if terminal.kind == "call" else terminal.name
        named = self.names.variables.items()
        return next((name for name, value in named if value == terminal), str(terminal))

    def _to_ufl(self, key: str, value: Any, role: str, names: Names, depth: int = 0) -> Expression:
        if depth > 3:
            raise values.wrong(key, value, "a number, a vector or a matrix")
        if isinstance(value, classes.Expr):
            return as_number(value)
        if isinstance(value, str):
            return Reader(key, value, names).read()
        if values.is_list(value):
            listed = values.items(key, value)
            rows = [self._to_ufl(key, row, role, names, depth + 1) for row in listed]
            if len({row.ufl_shape for row in rows}) > 1:
                raise InputError(f"{key}: {RAGGED}")
            return ufl.as_tensor(rows)
        if not callable(value):
            return ufl.as_ufl(values.number(key, value))
        order = roles.positional_arguments(role, self.unknowns)
        result = trace(key, value, self._arguments(key), order)
        if result is None or isinstance(result, bool):
            raise InputError(
                f"{key}: the function returned {result}. Return a number or a UFL expression; "
                "== and != are written ufl.eq and ufl.ne."
            )
        return self._to_ufl(key, result, role, names, depth + 1)

    def _arguments(self, key: str) -> dict[str, Any]:
        """Return all that a Python function may name. The user's names hide delta and normal."""
        calls = ["delta", *self._tables]
        arguments: dict[str, Any] = {"normal": self.placeholders.normal}
        arguments |= {name: functools.partial(self.names.call, key, name) for name in calls}
        variables = {n: value for n, value in self.names.variables.items() if n not in ("y", "z")}
        return arguments | {**self.parameters, **variables, "x": self.placeholders.x}


def _stated(key: str, value: Any) -> Any:
    """Return a value as JSON would hold it, or None if it holds Python objects."""
    if callable(value):
        return None
    if values.is_list(value):
        rows = [_stated(key, row) for row in value]
        return None if None in rows else rows
    return str(value) if isinstance(value, str) else values.number(key, value)
