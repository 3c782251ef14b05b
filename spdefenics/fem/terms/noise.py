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
    """Return ½ Σₗ gₗ ∂g/∂uₗ Σ qⱼ eⱼ², for each noise and the lines l that it drives."""
    names = s.problem.equations[unknown].noise_names
    growths = {name: half_growth(s, unknown, piece, name, name) for name in names}
    return sum(each * variance(s, name) for name, each in growths.items() if each is not None)


def half_growth(s: Symbols, unknown: str, piece: Piece, noise: str, mover: str) -> Any:
    """Return half the rate at which the noise `mover` changes the factor of `noise`, or None.

    Where m follows the unknowns, the factor is g/m, and the rate is multiplied by m again.
    """
    equations, parts = s.problem.equations, []
    g = _factor(s, equations[unknown], piece, noise)
    own = equations[unknown].capacity(piece)
    scale = s(own) if own and not own.uses.isdisjoint(s.u) else 1
    g = g / scale
    for name, other in equations.items():
        if mover in other.noise_names and s.u[name] in extract_coefficients(g):
            driven = (each for each in other.pieces if not each.g.is_zero)
            there = piece if name == unknown else next(driven, other.pieces[0])
            push, m = _factor(s, other, there, mover), other.capacity(there)
            push = push / s(m) if m else push
            # Where g = 0 its slope may be infinite, as a root's is.
            parts.append(ufl.conditional(ufl.eq(push, 0), 0.0, 0.5 * push * slope(g, s.u[name])))
    return scale * sum(parts) if parts else None


def variance(s: Symbols, noise: str) -> Any:
    """Return Σ qⱼ eⱼ². Where that is not known, ΔW²/k stands in: it is its mean."""
    return s.variance[noise] if noise in s.variance else s.dW[noise] ** 2 / s.k


def _factor(s: Symbols, equation: Equation, piece: Piece, noise: str) -> Any:
    """Return what multiplies a noise at each point, in one line."""
    factors = [piece.g] if equation.noise_name == noise else []
    terms = (each for each in equation.summands if each.role == "noise" and each.of == noise)
    factors += [each.factor for each in terms if each.under is None and each.part is None]
    return ufl.as_ufl(sum(map(s, factors)))
