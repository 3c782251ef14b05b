"""The term under the time derivative."""

import ufl

from spdefenics.fem.symbols import Symbols
from spdefenics.fem.terms.piecewise import OverCells
from spdefenics.fem.terms.term import Role


class Mass(OverCells):
    """(w, v)."""

    role: Role = "mass"
    key = "equation"

    def form(self, s: Symbols) -> ufl.Form:
        return self.tested(s, s.w[self.unknown])
