"""Noise with a factor, and the terms of second order that it brings."""

from typing import Any

import ufl
from ufl.algorithms import extract_coefficients

from spdefenics.fem.slope import slope
from spdefenics.fem.symbols import Symbols
from spdefenics.fem.terms.piecewise import OverCells
from spdefenics.fem.terms.term import Role
from spdefenics.model.equation import Equation, Piece


class Noise(OverCells):
    """(g ΔW, v)."""

    role: Role = "noise"

    @property
    def key(self) -> str:
        return self.piece.g.key

    def form(self, s: Symbols) -> ufl.Form:
        name = s.problem.equations[self.unknown].noise_name
        return self.tested(s, s(self.piece.g) * s.dW[str(name)])


def ito_correction(s: Symbols, unknown: str, piece: Piece) -> Any:
    """Return ½ Σₗ gₗ ∂g/∂uₗ Σ qⱼ eⱼ², for each noise and the lines l that it drives.

    Where the last sum is not known, ΔW²/k stands in: it is its mean.
    """
    total, equations = 0, s.problem.equations
    for noise in equations[unknown].noise_names:
        g, growth = _factor(s, equations[unknown], piece, noise), 0
        for name, other in equations.items():
            if noise in other.noise_names and s.u[name] in extract_coefficients(g):
                push = _factor(s, other, piece if name == unknown else other.pieces[0], noise)
                masses = [s(each.factor) for each in other.summands if each.role == "mass"]
                push = push / masses[0] if masses else push
                # Where g = 0 its slope may be infinite, as a root's is.
                growth += ufl.conditional(ufl.eq(push, 0), 0.0, 0.5 * push * slope(g, s.u[name]))
        total += growth * (s.variance[noise] if noise in s.variance else s.dW[noise] ** 2 / s.k)
    return total


def _factor(s: Symbols, equation: Equation, piece: Piece, noise: str) -> Any:
    """Return what multiplies a noise at each point, in one line."""
    factors = [piece.g] if equation.noise_name == noise else []
    terms = (each for each in equation.summands if each.role == "noise" and each.of == noise)
    factors += [each.factor for each in terms if each.under is None and each.part is None]
    return ufl.as_ufl(sum(map(s, factors)))
