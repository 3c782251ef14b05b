"""What the terms over one region, or over one part of the boundary, have in common."""

from dataclasses import dataclass
from typing import Any

import ufl

from spdefenics.fem.admissible import Requirement
from spdefenics.fem.quadrature import lumpable
from spdefenics.fem.space import integrate
from spdefenics.fem.symbols import Symbols
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.equation import Condition, Piece


@dataclass(frozen=True)
class OverCells:
    unknown: str
    piece: Piece

    def tested(self, s: Symbols, value: Any) -> ufl.Form:
        """Return (value, v) by the space's own rule, so that a steady state stays steady."""
        dx = lumpable(s.space, s.space.dx(self.piece.cells(s.space.domain)))
        return integrate((value * s.test(self.unknown, self.piece), dx))

    def positive(self, s: Symbols, m: Coefficient | None) -> Requirement | None:
        """Return the requirement on a factor of du, if that varies."""
        if m is None or not m.varies:
            return None
        cells = self.piece.cells(s.space.domain)
        return Requirement.positive(s(m), lumpable(s.space, s.space.dx(cells)), cells)


@dataclass(frozen=True)
class OverFacets:
    unknown: str
    condition: Condition

    def tested(self, s: Symbols, value: Any) -> ufl.Form:
        """Return <value, v>."""
        ds = s.space.ds(self.condition.facets(s.space.domain))
        return integrate((value * s.v, lumpable(s.space, ds)))
