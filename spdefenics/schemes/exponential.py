"""Exponential Euler, with exp(−kA) as a rational function that holds for any stiffness."""

import functools

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from spdefenics.blocks.block import Array, Operation
from spdefenics.schemes.rational import X, rational_step
from spdefenics.stepping.system import System

_SOLVES = 12


class Exponential:
    """Uⁿ = exp(−kA) Uⁿ⁻¹ + A⁻¹(1 − exp(−kA)) f + S g ΔW."""

    memoryless = True

    def bind(self, s: System, k: float) -> list[Operation]:
        gamma, decay, noise = on_real_axis() if s.only_decays() else on_half_plane()
        return rational_step(s, k, gamma, decay, noise)


@functools.cache
def on_real_axis() -> tuple[float, Chebyshev, Chebyshev]:
    """Return γ, exp(−z) within 3e-6 for all z ≥ 0, and the S that gives a mode its variance."""
    gamma, x = 0.12, (1 + np.cos(np.pi * (np.arange(400) + 0.5) / 400)) / 2
    z = (1 / x - 1) / gamma  # k times an eigenvalue of A

    def fitted(values: Array, slope: float) -> Chebyshev:
        """Fit by least squares, but exactly at z = ∞, and with the right slope at z = 0."""
        exact, free = X * (1 + (1 + slope / gamma) * (1 - X)), X * (1 - X) ** 2
        rest = Chebyshev.fit(x, (values - exact(x)) / free(x), _SOLVES - 3, X.domain, w=free(x))
        return exact + free * rest

    return gamma, fitted(np.exp(-z), -1), fitted(np.sqrt(-np.expm1(-2 * z) / (2 * z)), -0.5)


@functools.cache
def on_half_plane() -> tuple[float, Chebyshev, Chebyshev]:
    """Return γ, an L-stable R of order 6 that is within 5e-4 for z ≥ 0, and S = (1 − R)/z.

    Convection and waves have complex z, where a fit along the real axis would grow.
    """
    gamma, order, y = 0.11, 6, Polynomial([0, 1])  # y = 1 − X
    geometric = Polynomial(np.ones(order + 1))
    series = term = Polynomial([1.0])
    for n in range(1, order + 1):
        term = (term * -y * geometric / (gamma * n)).cutdeg(order)
        series = series + term
    series = (series * geometric ** (_SOLVES - order)).cutdeg(order)
    decay = X ** (_SOLVES - order) * series(1 - X)
    return gamma, decay, gamma * X * ((1 - decay) // (1 - X))
