"""What a noise's spectrum implies: its regularity, the theorem's rates, the variance left out."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.model.noise import MaternNoise, Noise, SpectralNoise


@dataclass(frozen=True, kw_only=True)
class NoiseReport:
    """`regularity` is β*, as below. `truncated_variance` is None if it is not known."""

    kind: str
    modes: int
    eigenvalues: Array | None = None
    regularity: float | None = None
    truncated_variance: float | None = None

    def summary(self) -> dict[str, Any]:
        """Return the report, with the rates h^β and k^(min(β, 1)/2), fit for JSON."""
        beta = 2.0 if self.regularity is None else min(self.regularity, 2.0)
        return vars(self) | {
            "eigenvalues": None if self.eigenvalues is None else self.eigenvalues.tolist(),
            "space_rate": beta if beta > 0 else None,
            "time_rate": min(beta, 1.0) / 2 if beta > 0 else None,
        }


@dataclass(frozen=True)
class Weyl:
    """Weyl's law for −div(a grad), where `volume` is the integral of det(a)^(−1/2)."""

    dim: int
    volume: float

    def wavenumber(self, j: Array) -> Array:
        """Return √λⱼ to leading order."""
        unit_ball = {1: 2, 2: np.pi, 3: 4 * np.pi / 3}[self.dim]
        return 2 * np.pi * (j / (unit_ball * self.volume)) ** (1 / self.dim)


def regularity(noise: Noise, dim: int, *, damped: bool) -> float | None:
    """Return β*, or None if it is unknown or endless. Diffusion, if it damps the noise, adds 1."""
    if isinstance(noise, SpectralNoise) and noise.r is not None:
        return noise.r + damped - dim / 2
    if isinstance(noise, MaternNoise) and noise.smoothness < np.inf:
        return noise.smoothness + damped
    return None


def decay(eigenvalues: Array, q: Array) -> float | None:
    """Fit q ~ λ^-r to the upper half of a spectrum; None if it ends or is too short to tell."""
    lam, q = eigenvalues[len(q) // 2 :], q[len(q) // 2 :]
    if len(q) < 4 or q.min() <= 0 or lam[0] <= 0 or lam[-1] < 1.01 * lam[0]:
        return None
    return float(-np.polyfit(np.log(lam), np.log(q), 1)[0])


def truncated_share(
    eigenvalues: Array, q: Array, *, modes: int, r: float, shift: float, weyl: Weyl, damping: float
) -> float:
    """Estimate the share of E‖u(T)‖², for additive noise, in the modes after the first `modes`.

    Mode j decays like exp(−damping λⱼ) by T. Weyl's law continues the eigenvalues that are
    known. It needs β* > 0.
    """
    floor = 1e-12 * float(weyl.wavenumber(np.ones(1))[0]) ** 2

    def response(lam: Array) -> Array:
        exponent = np.maximum(2 * damping * lam, 1e-300)
        return -np.expm1(-exponent) / exponent

    # The boundary adds a constant to √λ. The first modes show it with the least mesh error.
    first = np.sqrt(np.maximum(eigenvalues[:16], 0))
    offset = np.mean(first - weyl.wavenumber(np.arange(1.0, len(first) + 1)))
    last = max(eigenvalues[-1], floor)

    def beyond(count: int) -> float:
        j = np.geomspace(count + 0.5, 1e12, 400)
        lam = np.maximum((weyl.wavenumber(j) + offset) ** 2, floor)
        density = j * q[-1] * ((shift + lam) / (shift + last)) ** -r * response(lam)
        power = 2 * (r + (damping > 0)) / weyl.dim - 1
        return float(np.trapezoid(density, np.log(j)) + density[-1] / power)

    return float(beyond(modes) / (q @ response(eigenvalues) + beyond(len(q))))
