"""Noise with a covariance kernel that the user writes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from spdefenics.domain.domain import Domain
from spdefenics.model import values
from spdefenics.model.digest import digest_values
from spdefenics.model.expressions.array_formula import ArrayFormula
from spdefenics.model.noise import Array, Modes, read_modes
from spdefenics.model.noises.pointwise import PointwiseNoise
from spdefenics.runtime.errors import InputError


@dataclass(frozen=True, kw_only=True)
class KernelNoise(PointwiseNoise):
    """Noise with the user's own covariance kernel, which must be positive semi-definite.

    On a surface, or across a periodic domain rolled up into circles, `distance` is the straight
    chord. In the coordinates, a periodic domain's kernel must be periodic itself.

    Args:
        kernel: A function of two arrays of points, x[dim, ...] and y[dim, ...], that broadcast;
            or an expression in `distance` and the coordinates x1, y1, z1, x2, y2, z2.
        modes: How many Karhunen-Loève modes to keep, or "all". Chosen if left out.
        vector: Whether there is an independent copy for each axis.

    Example:
        >>> noise = KernelNoise(kernel=lambda x, y: np.minimum(x[0], y[0]))
    """

    kind: ClassVar[str] = "kernel"
    formulas: ClassVar[tuple[str, ...]] = ("kernel",)
    kernel: Callable[[Array, Array], Any] | str
    modes: Modes = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (callable(self.kernel) or isinstance(self.kernel, str)):
            raise values.wrong("noise.kernel", self.kernel, "an expression or a function")
        self._set(modes=read_modes(self.modes))

    def covariance(self, points: Array, others: Array) -> Array:
        """Return the covariance [n, m] between points [n, dim] and others [m, dim]."""
        result = self._unchecked_covariance(points, others)
        if not np.isfinite(result).all():
            i, j = np.argwhere(~np.isfinite(result))[0]
            raise InputError(
                f"{self.key}.kernel: it is {result[i, j]} between {points[i].tolist()} and "
                f"{others[j].tolist()}. Make it finite everywhere, at distance 0 too."
            )
        return result

    def _unchecked_covariance(self, points: Array, others: Array) -> Array:
        def compute() -> Any:
            x, y = points.T[:, :, None].copy(), others.T[:, None, :].copy()
            if callable(self.kernel):
                return self.kernel(x, y)
            names = _coordinates(len(x))
            variables = dict(zip(names, [*x, *y], strict=True))
            variables["distance"] = self._distances(points, others)
            return self._formula(len(x))(variables)

        return self._call("kernel", (len(points), len(others)), compute)

    def _formula(self, dim: int) -> ArrayFormula:
        variables = ["distance", *_coordinates(dim)]
        return ArrayFormula(f"{self.key}.kernel", str(self.kernel), self._parameters, variables)

    def _examine(self, domain: Domain) -> str:
        super()._examine(domain)
        nodes = np.unique(domain.mesh.geometry.x[:, : domain.ambient_dim], axis=0)
        probes = nodes[np.linspace(0, len(nodes) - 1, min(len(nodes), 128), dtype=int)]
        matrix = self.covariance(probes, probes)
        scale = np.abs(matrix).max()
        if np.abs(matrix - matrix.T).max() > 1e-10 * scale:
            raise InputError(f"{self.key}.kernel: it must not change when its two points swap.")
        for period in domain.periods:
            if abs(self.covariance(probes + period, probes) - matrix).max() > 1e-6 * scale:
                raise InputError(
                    f"{self.key}.kernel: the domain repeats after {period.round(6).tolist()}, but "
                    "the kernel does not. Write it in `distance`, which is periodic here, or in "
                    "periodic functions of the coordinates."
                )
        if scale == 0 or np.linalg.eigvalsh(matrix / scale)[0] < -1e-6:
            raise InputError(
                f"{self.key}.kernel: it is zero or not positive semi-definite, so no noise has "
                'this covariance. Try a known kernel, such as "exp(-distance/0.1)".'
            )
        if isinstance(self.kernel, str):
            return self._formula(domain.ambient_dim).digest
        near = nodes[0] + np.geomspace(1e-8, 1, 128)[:, None] * (nodes[1] - nodes[0])
        return digest_values(np.vstack([matrix, self._unchecked_covariance(near, probes)]))


def _coordinates(dim: int) -> list[str]:
    return [f"{axis}{point}" for point in "12" for axis in "xyz"[:dim]]
