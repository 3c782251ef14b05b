"""White noise as it stands under a divergence."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from spdefenics.fem.space import Space
from spdefenics.model.noise import Modes
from spdefenics.noise.cost import Cost, MeshSize
from spdefenics.noise.fields import Field, MatrixField
from spdefenics.noise.kind import Kind
from spdefenics.noise.report import NoiseReport
from spdefenics.noise.site import Site
from spdefenics.runtime.parallel import together


@dataclass(frozen=True, kw_only=True)
class CellwiseNoise(Kind):
    """White noise projected on a broken space that holds the test functions' gradients: for P1
    simplices, a constant in each cell. The load (dW, grad v) then has the stiffness matrix as its
    covariance, so the equilibrium is right down to the mesh's scale.

    Users state `r = 0`, and `SpectralNoise.under_divergence` returns this. The increment lives in
    `field.space.V`, which is not the unknowns' space.
    """

    kind: ClassVar[str] = "white"
    can_be_shared: ClassVar[bool] = True

    def regularity(self, dim: int, smoothing: float) -> float:
        return smoothing - dim / 2

    def remedy_for_roughness(self, shortfall: float) -> str:
        return f"Raise {self.key}.r above {shortfall:g}"

    @property
    def needs_no_basis(self) -> bool:
        return True

    def _cost(self, size: MeshSize, modes: Modes) -> Cost:
        values = size.cells if size.degree == 1 else size.cell_nodes
        return Cost(held=100 * values, normals=values, rows=size.dim * values)

    def _build(self, site: Site, modes: Modes) -> Field:
        domain = site.space.domain
        with together():
            # On a quadrilateral, a derivative along one axis keeps its degree along the other.
            degree = site.space.degree - domain.mesh.ufl_cell().is_simplex
            space = Space(domain, degree, broken=True)
            factors = np.linalg.cholesky(space.cell_masses())
            root = space.scatter(np.linalg.inv(factors.swapaxes(1, 2)))
        beta = self.regularity(domain.dim, site.smoothing)
        report = NoiseReport(
            kind=self.kind, modes=space.whole_cells * len(space.nodes), regularity=beta
        )
        free = np.arange(space.dofs, dtype=np.int32)
        return MatrixField(space, report, space.scatter(factors), free, root)
