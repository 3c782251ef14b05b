"""The flow's part of a `total_flux`."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import ufl

from spdefenics.fem.space import Indices, integrate, polynomial_degree
from spdefenics.fem.symbols import Symbols
from spdefenics.fem.terms.piecewise import OverCells
from spdefenics.fem.terms.term import Role
from spdefenics.model.equation import Condition, Piece


@dataclass(frozen=True)
class Crossing(OverCells):
    """-<(b.n) w, v>, which takes back what (b.grad w, v) lets through a wall."""

    condition: Condition
    role: ClassVar[Role] = "transport"

    @property
    def key(self) -> str:
        return self.piece.b.key

    def form(self, s: Symbols) -> ufl.Form:
        facets = self.condition.facets(s.space.domain)
        return carried_out(s, self.piece, facets, -s.w[self.unknown] * s.v)


def carried_out(s: Symbols, piece: Piece, facets: Indices, value: Any) -> ufl.Form:
    """Return the integral of (b.n) value, over those of some facets that border a piece."""
    space, b = s.space, s(piece.b)
    facets = facets[np.isin(space.sides_of(facets)[0], piece.cells(space.domain))]
    if not len(facets):
        return integrate()
    ds = space.ds(facets, space.quadrature_degree + min(polynomial_degree(b), 4))
    return integrate((ufl.dot(b, ufl.FacetNormal(space.mesh)) * value, ds))
