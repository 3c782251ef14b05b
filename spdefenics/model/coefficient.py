"""A coefficient: a number, a string, a function or data, held as UFL over placeholders."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import replace
from ufl.algorithms.analysis import extract_type
from ufl.classes import Condition, GeometricQuantity, Zero

PYTHON_MARK = "<Python "  # opens the description of what a problem file could not say


@dataclass(frozen=True)
class Scope:
    """What a coefficient's symbols stand for in one form.

    `adopt` returns a Function's data as a Function on `mesh`. What a coefficient does not use
    may be left out.
    """

    mesh: Any
    t: Any
    unknowns: Mapping[str, Any]
    xi: Any
    adopt: Callable[[fem.Function], Any]


@dataclass(frozen=True, eq=False)
class Coefficient:
    """One term's data.

    Attributes:
        key: Where it was stated, such as "equation.f".
        uses: Which of "t", "x", "xi", "grad", "data" and the unknowns' names it depends on.
        stated: What was written, fit for JSON.
        identity: The same for every spelling of it, fit for JSON.
    """

    key: str
    uses: frozenset[str]
    stated: Any
    identity: Any
    _template: Any
    _symbols: Mapping[Any, str]

    @property
    def is_zero(self) -> bool:
        return isinstance(self._template, Zero)

    @property
    def tests_an_unknown(self) -> bool:
        """Whether it holds a test such as u > 1."""
        tested = (extract_type(c, ufl.Coefficient) for c in extract_type(self._template, Condition))
        return any(self._symbols.get(each, "t") != "t" for found in tested for each in found)

    def to_ufl(self, scope: Scope) -> Any:
        """Return the UFL expression in a scope's mesh, time and unknowns."""
        meanings = {"t": scope.t, "xi": scope.xi, **scope.unknowns}
        mapping = {}
        for terminal in extract_type(self._template, GeometricQuantity):
            mapping[terminal] = type(terminal)(scope.mesh)
        # Forms number their Functions by age, so adopt them in a fixed order.
        for terminal in sorted(extract_type(self._template, ufl.Coefficient), key=_age):
            name = self._symbols.get(terminal)
            mapping[terminal] = scope.adopt(terminal) if name is None else meanings[name]
        return replace(self._template, mapping)


def _age(function: Any) -> int:
    return int(function.count())
