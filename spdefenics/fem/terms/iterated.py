"""Milstein's term: the iterated integrals of noise that commutes."""

import itertools
from typing import Any

import ufl

from spdefenics.fem.symbols import Symbols
from spdefenics.fem.terms.noise import half_growth, variance
from spdefenics.fem.terms.piecewise import OverCells
from spdefenics.fem.terms.term import Role


class IteratedNoise(OverCells):
    """(½ Σ g_b ∂g_a/∂u (ΔW_a ΔW_b − E ΔW_a ΔW_b), v), over all pairs of noises."""

    role: Role = "iterated noise"

    @property
    def key(self) -> str:
        return self.piece.g.key

    def form(self, s: Symbols) -> ufl.Form:
        total = 0
        for (a, b), growth in self.growths(s).items():
            total += growth * (s.dW[a] * s.dW[b] - (s.k * variance(s, a) if a == b else 0))
        return self.tested(s, total)

    def growths(self, s: Symbols) -> dict[tuple[str, str], Any]:
        """Return ½ g_b ∂g_a/∂u for those pairs of noises (a, b) where it is not 0."""
        equations = s.problem.equations
        everyone = dict.fromkeys(name for each in equations.values() for name in each.noise_names)
        pairs = itertools.product(equations[self.unknown].noise_names, everyone)
        found = {pair: half_growth(s, self.unknown, self.piece, *pair) for pair in pairs}
        return {pair: each for pair, each in found.items() if each is not None}
