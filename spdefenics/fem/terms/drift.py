"""The explicit sources: f in the domain, and the flux through its boundary."""

import ufl

from spdefenics.fem.symbols import Symbols
from spdefenics.fem.terms.noise import ito_correction
from spdefenics.fem.terms.piecewise import OverCells, OverFacets
from spdefenics.fem.terms.term import Role


class Drift(OverCells):
    """(f, v), with the Itô correction and taming, which spares point sources."""

    role: Role = "drift"

    @property
    def key(self) -> str:
        return self.piece.f.key

    def form(self, s: Symbols) -> ufl.Form:
        f, points = map(s, self.piece.f.apart())
        if s.problem.calculus == "stratonovich" and s.corrected:
            f += ito_correction(s, self.unknown, self.piece)
        if s.taming and s.problem.equations[self.unknown].evolves:
            # Measured against u, or else large units would switch the drift off.
            size = ufl.max_value(1.0, ufl.classes.Abs(s.u[self.unknown]))
            if m := s.problem.equations[self.unknown].capacity(self.piece):
                size *= abs(s(m))
            f /= 1 + s.k * abs(f) / size
        return self.tested(s, f + points)


class Flux(OverFacets):
    """<flux, v>."""

    role: Role = "drift"

    @property
    def key(self) -> str:
        return self.condition.flux.key

    def form(self, s: Symbols) -> ufl.Form:
        return self.tested(s, s(self.condition.flux))
