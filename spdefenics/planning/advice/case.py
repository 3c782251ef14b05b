"""What every check is given, and what it answers."""

import functools
import itertools
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl

from spdefenics.blocks.block import Array
from spdefenics.fem.forms import Forms
from spdefenics.fem.formula import MeshTranslator
from spdefenics.fem.sites import Sites
from spdefenics.fem.survey import Survey
from spdefenics.fem.symbols import Symbols
from spdefenics.fem.terms.flows import terms_of
from spdefenics.model.expressions.formula import Formula, Input
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings
from spdefenics.observers.observable import Observable
from spdefenics.runtime.layout import Layout
from spdefenics.stepping.resolution import Resolution

type Values = Mapping[str, Array]  # of unknowns and random inputs, at the dofs

_MOST_SITES = 2048
_FIGURE = re.compile(r"(?<=[ (])\d+(?:\.\d+)?(?:e[-+]\d+)?")


class Shortfall(NamedTuple):
    """Cells or steps are `factor` times as long as some scale allows. Up to 1 they resolve it.

    It is infinite if the scale is not known. `remedy` is one besides refining.
    """

    factor: float = 0.0
    why: str = ""
    remedy: str = ""


def of_all_ranks(local: list[str], layout: Layout) -> list[str]:
    """Return all ranks' warnings. Of those that differ only in figures, the largest stays."""
    if not layout.is_shared:
        return local
    by_wording = defaultdict(list)
    for warning in itertools.chain(*layout.of_all_ranks(local)):
        figures = [float(figure) for figure in _FIGURE.findall(warning)]
        by_wording[_FIGURE.sub("", warning)].append((figures, warning))
    return [max(alike)[1] for alike in by_wording.values()]


@dataclass(frozen=True, eq=False)
class Integrand:
    """One integral of a term, with its test function. `role` is its `Term`'s."""

    key: str
    role: str
    unknown: str
    expression: Any
    sites: Sites
    translate: MeshTranslator

    @functools.cached_property
    def formula(self) -> Formula:
        return self.translate(self.expression)

    @functools.cached_property
    def some_sites(self) -> Sites:
        return self.sites.thinned(_MOST_SITES)


class Mesh:
    """A problem's terms on one mesh, as formulas."""

    def __init__(self, forms: Mapping[str, Forms], surveys: Mapping[str, Survey]) -> None:
        self.forms, self.surveys = forms, surveys
        self.symbols: Symbols = next(iter(forms.values())).symbols
        self.space, self.translate = self.symbols.space, MeshTranslator(self.symbols.t)

    @functools.cached_property
    def integrands(self) -> list[Integrand]:
        """The equation as it is stated: with no taming, upwinding or Itô correction."""
        forms = [(term, self.symbols.form(term)) for term in terms_of(self.symbols.problem)]
        return [i for t, form in forms for i in self.split(t.key, t.role, t.unknown, form)]

    def of_role(self, *roles: str) -> list[Integrand]:
        """Return the integrands of some roles."""
        return [term for term in self.integrands if term.role in roles]

    def in_cells(self, *roles: str, unknown: str | None = None) -> list[Integrand]:
        """Return those of them that are integrated over cells, and belong to `unknown` if given."""
        terms = (term for term in self.of_role(*roles) if not term.sites.on_boundary)
        return [term for term in terms if unknown in (None, term.unknown)]

    def split(self, key: str, role: str, unknown: str, form: ufl.Form) -> Iterator[Integrand]:
        """Yield a form's integrals over cells and over exterior facets."""
        for integral in form.integrals():
            if integral.integral_type() in ("cell", "exterior_facet"):
                integrand = self.integrand(key, role, integral.integrand(), integral, unknown)
                if len(integrand.sites.cells):
                    yield integrand

    def integrand(
        self, key: str, role: str, expression: Any, measure: Any, unknown: str = ""
    ) -> Integrand:
        """Return an expression with the sites of a measure."""
        return Integrand(key, role, unknown, expression, Sites(self.space, measure), self.translate)

    def unknowns_in(self, formula: Formula) -> list[str]:
        """Return the unknowns that a formula reads explicitly."""
        return [name for name, u in self.symbols.u.items() if u in formula.sources]

    def value(
        self,
        integrand: Integrand,
        t: float = 0.0,
        state: Values | None = None,
        *,
        shift: Mapping[Input, Any] | None = None,
        given: Mapping[Input, Any] | None = None,
        sites: Sites | None = None,
    ) -> Array:
        """Return an integrand at the centres of `sites`, by default some of its own.

        It is 0 in the cells that it does not cover. `given` replaces inputs, and `shift` adds to
        them. Unless some are given, the test function and the noises are 1.
        """
        s, shift = self.symbols, shift or {}
        if given is None:
            given = dict.fromkeys(map(Input, (*s.tests.values(), *s.dW.values())), 1.0)
        functions = {**s.u, **s.random}
        nodal = {functions[name]: values for name, values in (state or {}).items()}
        values = (sites or integrand.some_sites).evaluate(
            integrand.formula, t, nodal, lambda key, x: given.get(key, x) + shift.get(key, 0)
        )
        return np.where(np.isin(sites.cells, integrand.sites.cells), values, 0) if sites else values

    def times(self, integrand: Integrand, count: int) -> Array:
        """Return so many times from all over the run, or one if the integrand does not vary."""
        varies = "t" in integrand.formula.sources
        return np.linspace(0, self.symbols.problem.T, count if varies else 1)


@dataclass(frozen=True)
class Case:
    """A problem at one resolution."""

    problem: Problem
    settings: Settings
    resolution: Resolution
    mesh: Mesh
    observables: Mapping[str, Observable]
