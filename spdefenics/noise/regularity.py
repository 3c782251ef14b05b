"""What a noise's spectrum implies: its regularity, the theorem's rates, the variance left out."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spdefenics.fem.blocks import Array


@dataclass(frozen=True, kw_only=True)
class NoiseReport:
    """`regularity` is β* = r + 1 − d/2, and None for noise that is as smooth as one likes."""

    kind: str
    modes: int | str
    eigenvalues: Array | None = None
    regularity: float | None = None
    truncated_variance: float | None = 0.0

    def summary(self) -> dict[str, Any]:
        """Return the report, with the rates h^β and k^(min(β, 1)/2), fit for JSON."""
        beta = 2.0 if self.regularity is None else min(self.regularity, 2.0)
        return vars(self) | {
            "eigenvalues": None if self.eigenvalues is None else self.eigenvalues.tolist(),
            "space_rate": beta if beta > 0 else None,
            "time_rate": min(beta, 1.0) / 2 if beta > 0 else None,
        }


def decay(eigenvalues: Array, q: Array) -> float | None:
    """Fit q ~ λ^-r to the upper half of a spectrum; None if it ends or is too short to tell."""
    lam, q = eigenvalues[len(q) // 2 :], q[len(q) // 2 :]
    if len(q) < 4 or q.min() <= 0 or lam[0] <= 0 or lam[-1] < 1.01 * lam[0]:
        return None
    return float(-np.polyfit(np.log(lam), np.log(q), 1)[0])


def truncated_share(
    eigenvalues: Array, q: Array, *, r: float, shift: float, dim: int, T: float, modes: int
) -> float:
    """Estimate the share of E‖u(T)‖², for additive noise, in the modes after the first `modes`.

    Weyl's law, λⱼ ~ j^(2/dim), continues the eigenvalues that are known. It needs β* > 0.
    """

    def response(lam: Array) -> Array:
        lam = np.maximum(lam, 1e-12 / T)
        return -np.expm1(-2 * lam * T) / (2 * lam)

    last = max(eigenvalues[-1], 1e-12 / T)

    def beyond(count: int) -> float:
        j = np.geomspace(count + 0.5, 1e12, 400)
        lam = last * (j / len(q)) ** (2 / dim)
        density = j * q[-1] * ((shift + lam) / (shift + last)) ** -r * response(lam)
        return float(np.trapezoid(density, np.log(j)) + density[-1] / (2 * (r + 1) / dim - 1))

    return beyond(modes) / (q @ response(eigenvalues) + beyond(len(q)))
