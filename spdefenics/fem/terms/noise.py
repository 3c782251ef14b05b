"""Noise with a factor, and the terms of second order that it brings."""

from typing import Any

import ufl

from spdefenics.fem.slope import slope
from spdefenics.fem.symbols import Symbols
from spdefenics.fem.terms.piecewise import OverCells
from spdefenics.fem.terms.term import Role
from spdefenics.model.coefficient import Coefficient


class Noise(OverCells):
    """(g ΔW, v)."""

    role: Role = "noise"

    @property
    def key(self) -> str:
        return self.piece.g.key

    def form(self, s: Symbols) -> ufl.Form:
        return self.tested(s, s(self.piece.g) * s.dW[self.unknown])


def ito_correction(s: Symbols, unknown: str, g: Coefficient) -> Any:
    """Return ½ g ∂g/∂u Σ qⱼ eⱼ². Where that sum is not known, ΔW²/k stands in: it is its mean."""
    if unknown not in g.uses:
        return 0
    variance = s.variance[unknown] if unknown in s.variance else s.dW[unknown] ** 2 / s.k
    return _half_growth(s(g), s.u[unknown]) * variance


def _half_growth(g: Any, u: Any) -> Any:
    # Where g = 0 its slope may be infinite, as a root's is.
    return ufl.conditional(ufl.eq(g, 0), 0.0, 0.5 * g * slope(g, u))
