"""The symmetric part of the operator, whose eigenfunctions are the noise's basis."""

from dataclasses import dataclass
from typing import ClassVar

import ufl

from spdefenics.fem.quadrature import dx_for
from spdefenics.fem.space import integrate
from spdefenics.fem.symbols import Symbols
from spdefenics.fem.terms.piecewise import OverCells, OverFacets
from spdefenics.fem.terms.term import Role


@dataclass(frozen=True)
class Diffusion(OverCells):
    """(a grad w, grad v); `laplacian` takes a = 1."""

    laplacian: bool = False
    role: ClassVar[Role] = "stiffness"

    @property
    def key(self) -> str:
        return self.piece.a.key

    def form(self, s: Symbols) -> ufl.Form:
        a, cells = 1 if self.laplacian else s(self.piece.a), self.piece.cells(s.space.domain)
        flux = a * ufl.grad(s.w[self.unknown])
        return integrate((ufl.dot(flux, ufl.grad(s.v)), dx_for(s.space, cells, a)))


class Robin(OverFacets):
    """<robin w, v>."""

    role: Role = "stiffness"

    @property
    def key(self) -> str:
        return self.condition.robin.key

    def form(self, s: Symbols) -> ufl.Form:
        return self.tested(s, s(self.condition.robin) * s.w[self.unknown])
