"""The noises that have no covariance to state: one Brownian motion, and point masses."""

from dataclasses import dataclass, field
from typing import ClassVar

from spdefenics.model import values
from spdefenics.model.noise import Modes, Noise
from spdefenics.runtime.errors import InputError


@dataclass(frozen=True, kw_only=True)
class ScalarNoise(Noise):
    """One Brownian motion, the same at every point.

    Args:
        vector: Whether there is an independent one for each axis.
    """

    kind: ClassVar[str] = "scalar"
    modes: Modes = field(default=1, init=False, repr=False)


@dataclass(frozen=True, kw_only=True)
class PoissonNoise(Noise):
    """Unit point masses, at uniformly random times and places. They are not compensated, so the
    noise has the mean `rate` dt; g sets their size.

    Args:
        rate: How many fall on average, per unit of volume and of time.

    Example:
        >>> PoissonNoise(rate=3).describe()
        {'kind': 'poisson', 'rate': 3.0}
    """

    kind: ClassVar[str] = "poisson"
    numeric: ClassVar[tuple[str, ...]] = ("rate",)
    gaussian: ClassVar[bool] = False
    can_be_shared: ClassVar[bool] = False
    needs_no_basis: ClassVar[bool] = True
    rate: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(rate=values.positive("noise.rate", self.rate))
        if self.vector:
            raise InputError(
                "noise.vector: poisson noise is a scalar. State one noise for each component."
            )

    def regularity(self, dim: int, smoothing: float) -> float | None:
        """It is white noise's. Where that is not positive, linear observables still converge."""
        return beta if (beta := smoothing - dim / 2) > 0 else None

    def is_trace_class(self, dim: int) -> bool:
        return False
