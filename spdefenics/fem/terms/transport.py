"""Convection and linear reaction."""

from typing import Any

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
        test, cells = s.test(self.unknown, piece), piece.cells(s.space.domain)
        convection = ufl.dot(b, ufl.grad(w)) * test
        if test is not s.v and not is_zero(a):
            convection -= _diffusion(a, w, degenerate=piece.a.varies) * (test - s.v)
        dx = dx_for(s.space, cells, b, c)
        return integrate((convection, dx), (c * w * test, lumpable(s.space, dx)))


def _diffusion(a: Any, w: Any, *, degenerate: bool) -> Any:
    """Return div(a grad w) inside a cell. Where a root takes a to 0, its slope is not finite."""
    if a.ufl_shape or not degenerate:
        return ufl.div(a * ufl.grad(w))
    slope = ufl.conditional(ufl.gt(a, 0), ufl.grad(a), ufl.zero(ufl.grad(w).ufl_shape))
    return ufl.dot(slope, ufl.grad(w)) + a * ufl.div(ufl.grad(w))
