"""The terms of `pde` that no letter states: couplings, divergences, and further noises."""

from dataclasses import dataclass

import ufl
from dolfinx import fem

from spdefenics.fem.admissible import Requirement
from spdefenics.fem.quadrature import dx_for, lumpable
from spdefenics.fem.space import integrate
from spdefenics.fem.symbols import Symbols
from spdefenics.fem.terms.piecewise import OverCells
from spdefenics.fem.terms.term import LINEAR, Role
from spdefenics.model.equation import Summand


@dataclass(frozen=True)
class General(OverCells):
    """(value, v), or -(value, ∂v/∂x) under a divergence, or <value, v> on the boundary.

    The value is a factor, times an unknown, one of its derivatives, a noise, or nothing.
    """

    summand: Summand

    @property
    def role(self) -> Role:
        return self.summand.role

    @property
    def key(self) -> str:
        return self.summand.factor.key

    def requirement(self, s: Symbols) -> Requirement | None:
        is_capacity = (self.summand.role, self.summand.of) == ("mass", self.unknown)
        return self.positive(s, self.summand.factor if is_capacity else None)

    def form(self, s: Symbols) -> ufl.Form:
        term, space = self.summand, s.space
        value = factor = s(term.factor, 2 if term.role in LINEAR[1:] else 1)
        if term.of is not None:
            of = s.dW[term.of] if term.role == "noise" else s.w[term.of]
            value = factor * (of if term.along is None else of.dx(term.along))
        if term.part is not None:
            return integrate(
                (value * s.v, lumpable(space, space.ds(term.part.indices(space.domain))))
            )
        cells = self.piece.cells(space.domain)
        dx = dx_for(space, cells, factor) if term.role in LINEAR[1:] else space.dx(cells)
        if term.under is not None:
            return integrate((-value * s.v.dx(term.under), dx))
        test = s.test(self.unknown, self.piece)
        return integrate((value * test, lumpable(space, dx) if term.along is None else dx))


def integral_form(s: Symbols, name: str) -> ufl.Form:
    """Return a form whose entries add up to one of the problem's integrals."""
    one = ufl.TestFunction(fem.functionspace(s.space.mesh, ("DG", 0)))
    integrand, dx = s(s.problem.integrals[name]), s.space.dx()
    is_nodal = "grad" not in s.problem.integrals[name].uses
    return integrate((integrand * one, lumpable(s.space, dx) if is_nodal else dx))
