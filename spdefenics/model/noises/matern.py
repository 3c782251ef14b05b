"""Noise with the Matérn covariance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from spdefenics.domain.domain import Domain
from spdefenics.model import values
from spdefenics.model.noise import Array, Modes, is_infinite, read_modes
from spdefenics.model.noises.pointwise import PointwiseNoise
from spdefenics.runtime.errors import InputError


@dataclass(frozen=True, kw_only=True)
class MaternNoise(PointwiseNoise):
    """Noise with the Matérn covariance, in scikit-learn's convention.

    C = variance 2^(1-ν) / Γ(ν) s^ν K_ν(s), with s = √(2ν) distance / length. Smoothness ν = ½
    gives variance * exp(-distance / length), and ν = inf the Gaussian kernel. On a surface, or
    across a periodic domain rolled up into circles, the distance is the straight chord.

    Args:
        length: The correlation length, or one for each axis.
        smoothness: ν, above 0.
        variance: The variance at each point, per unit time.
        angle: Turns the axes of `length` anticlockwise, in radians. 2D only.
        modes: How many Karhunen-Loève modes to keep, or "all". Chosen if left out.
        vector: Whether there is an independent copy for each axis.
    """

    kind: ClassVar[str] = "matern"
    numeric: ClassVar[tuple[str, ...]] = ("length", "smoothness", "variance", "angle")
    length: float | Sequence[float]
    smoothness: float = 1.5
    variance: float = 1.0
    angle: float = 0.0
    modes: Modes = None

    def __post_init__(self) -> None:
        super().__post_init__()
        lengths = [
            values.positive("noise.length", x) for x in values.items("noise.length", self.length)
        ]
        infinite = is_infinite(self.smoothness)
        self._set(
            length=tuple(lengths) if values.is_list(self.length) else lengths[0],
            smoothness=math.inf
            if infinite
            else values.positive("noise.smoothness", self.smoothness),
            variance=values.positive("noise.variance", self.variance),
            angle=values.number("noise.angle", self.angle),
            modes=read_modes(self.modes),
        )
        if 30 < self.smoothness < math.inf:
            raise values.wrong("noise.smoothness", self.smoothness, "at most 30, or inf")
        if self.angle and len(lengths) != 2:
            raise InputError(
                "noise.angle: it needs two lengths, in 2D. Give length = [along, across]."
            )

    def regularity(self, dim: int, smoothing: float) -> float | None:
        return self.smoothness + smoothing if self.smoothness < math.inf else None

    def covariance(self, points: Array, others: Array) -> Array:
        """Return the covariance [n, m] between points [n, dim] and others [m, dim]."""
        axes = np.eye(points.shape[1])
        if self.angle:
            cos, sin = math.cos(self.angle), math.sin(self.angle)
            axes = np.array([[cos, -sin], [sin, cos]])
        distances = self._distances(points, others, axes / np.asarray(self.length))
        return self.variance * _matern(self.smoothness, distances)

    def _examine(self, domain: Domain) -> str:
        if isinstance(self.length, tuple) and len(self.length) != domain.ambient_dim:
            expected = f"one length, or {domain.ambient_dim} in {domain.ambient_dim}D"
            raise values.wrong(f"{self.key}.length", list(self.length), expected)
        return super()._examine(domain)


def _matern(nu: float, distance: Array) -> Array:
    if nu == math.inf:
        return np.exp(-0.5 * distance**2)
    s = math.sqrt(2 * nu) * distance
    if nu == 0.5:
        return np.exp(-s)
    if nu == 1.5:
        return (1 + s) * np.exp(-s)
    if nu == 2.5:
        return (1 + s * (1 + s / 3)) * np.exp(-s)
    from scipy.special import kv

    with np.errstate(all="ignore"):
        result = 2 ** (1 - nu) / math.gamma(nu) * s**nu * kv(nu, s)
    return np.where(np.isfinite(result), result, s < 1)  # 0 times infinity, at either end
