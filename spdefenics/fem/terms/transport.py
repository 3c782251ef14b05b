"""Convection and linear reaction."""

import ufl

from spdefenics.fem.quadrature import dx_for, lumpable
from spdefenics.fem.space import integrate, is_zero
from spdefenics.fem.symbols import Symbols
from spdefenics.fem.terms.piecewise import OverCells
from spdefenics.fem.terms.term import Role


class Transport(OverCells):
    """(b.grad w + c w, v), and SUPG's share of the diffusion."""

    role: Role = "transport"

    @property
    def key(self) -> str:
        return " or ".join(each.key for each in (self.piece.b, self.piece.c) if not each.is_zero)

    def form(self, s: Symbols) -> ufl.Form:
        piece, w = self.piece, s.w[self.unknown]
        a, b, c = s(piece.a), s(piece.b), s(piece.c, 2)
        test, cells = s.test(self.unknown, piece.b), piece.cells(s.space.domain)
        convection = ufl.dot(b, ufl.grad(w)) * test
        if self.unknown in s.tau and not is_zero(a):
            convection -= ufl.div(a * ufl.grad(w)) * (test - s.v)
        dx = dx_for(s.space, cells, b, c)
        return integrate((convection, dx), (c * w * test, lumpable(s.space, dx)))
