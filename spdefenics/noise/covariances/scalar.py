"""One Brownian motion for the whole domain."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from spdefenics.model.noise import Modes
from spdefenics.noise.cost import Cost, MeshSize
from spdefenics.noise.fields import BasisField, Field
from spdefenics.noise.kind import Kind
from spdefenics.noise.report import NoiseReport
from spdefenics.noise.site import Site


@dataclass(frozen=True, kw_only=True)
class ScalarNoise(Kind):
    """One Brownian motion, the same at every point.

    Args:
        vector: Whether there is an independent one for each axis.
    """

    kind: ClassVar[str] = "scalar"
    can_be_shared: ClassVar[bool] = True
    modes: Modes = field(default=1, init=False, repr=False)

    def more_modes(self, modes: Modes) -> Modes:
        return modes

    def _cost(self, size: MeshSize, modes: Modes) -> Cost:
        return Cost(held=8 * size.dofs, normals=1)

    def _build(self, site: Site, modes: Modes) -> Field:
        report = NoiseReport(kind=self.kind, modes=1)
        return BasisField(site.space, report, np.ones(1), np.ones((site.space.dofs, 1)))
