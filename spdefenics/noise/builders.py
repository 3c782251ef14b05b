"""The builder of each kind of noise, and those that are too small for a file of their own."""

from typing import Any

import numpy as np

from spdefenics.fem.space import Space
from spdefenics.model.noise import Modes, Noise
from spdefenics.model.noises.law import Law
from spdefenics.model.noises.pointwise import PointwiseNoise
from spdefenics.model.noises.simple import PoissonNoise, ScalarNoise
from spdefenics.model.noises.spectral import CellwiseNoise, SpectralNoise
from spdefenics.noise.builder import Builder
from spdefenics.noise.cost import Cost, MeshSize
from spdefenics.noise.fields import BasisField, Field, MatrixField, NumberField
from spdefenics.noise.pointwise import PointwiseBuilder
from spdefenics.noise.processes.poisson import PoissonBuilder
from spdefenics.noise.site import Site
from spdefenics.noise.spectral import SpectralBuilder
from spdefenics.runtime.parallel import together


class _ScalarBuilder(Builder[ScalarNoise]):
    def _cost(self, size: MeshSize, modes: Modes) -> Cost:
        return Cost(held=8 * size.dofs, normals=1)

    def _build(self, site: Site, modes: Modes) -> Field:
        return BasisField(
            site.space, self._report(site, 1), np.ones(1), np.ones((site.space.dofs, 1))
        )


class _LawBuilder(Builder[Law]):
    def _cost(self, size: MeshSize, modes: Modes) -> Cost:
        return Cost(normals=1)

    def _build(self, site: Site, modes: Modes) -> Field:
        return NumberField(site.space, self._report(site, 1), self.noise.transform)


class _CellwiseBuilder(Builder[CellwiseNoise]):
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
        report = self._report(site, space.whole_cells * len(space.nodes))
        free = np.arange(space.dofs, dtype=np.int32)
        return MatrixField(space, report, space.scatter(factors), free, root)


_BUILDERS: dict[type[Noise], type[Builder[Any]]] = {
    SpectralNoise: SpectralBuilder,
    PointwiseNoise: PointwiseBuilder,
    PoissonNoise: PoissonBuilder,
    ScalarNoise: _ScalarBuilder,
    CellwiseNoise: _CellwiseBuilder,
    Law: _LawBuilder,
}


def builder_of(noise: Noise) -> Builder[Any]:
    """Return what puts a noise, or a random input, on a mesh."""
    return next(builder(noise) for kind, builder in _BUILDERS.items() if isinstance(noise, kind))
