"""What puts a stated noise on a mesh. Nothing else in a run tells the kinds apart.

A kind takes the builder of its base class, so one that states a covariance needs none here.
"""

import functools
from typing import Any

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.fem.space import Space
from spdefenics.model.noise import Modes, Noise
from spdefenics.model.noises.law import Law
from spdefenics.model.noises.pointwise import PointwiseNoise
from spdefenics.model.noises.simple import PoissonNoise, ScalarNoise
from spdefenics.model.noises.spectral import CellwiseNoise, SpectralNoise
from spdefenics.noise import untruncated
from spdefenics.noise.bases.eigenbasis import operator_eigenpairs
from spdefenics.noise.bases.truncation import (
    DEFAULT_LOSS,
    decay,
    truncated_share,
)
from spdefenics.noise.builder import MOST_IN_FULL, Builder
from spdefenics.noise.cost import Cost, MeshSize
from spdefenics.noise.fields import BasisField, Field, MatrixField, NumberField
from spdefenics.noise.kernel_builder import KernelBuilder
from spdefenics.noise.processes.poisson import PointField, most_points
from spdefenics.noise.report import NoiseReport
from spdefenics.noise.site import Site
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.parallel import together

# For a spectral noise whose `modes` is left out:
TRIAL_MODES, MOST_BY_DEFAULT = 32, 256
MOST_UNTRUNCATED = {2: 300_000, 3: 40_000}  # dofs up to which the choice may be "all", if plain
_MOST_ENTRIES = 5e7  # of the basis that is chosen for a spectrum of the user's own


@functools.singledispatch
def builder_of(noise: Noise) -> Builder[Any]:
    """Return what puts a noise, or a random input, on a mesh."""
    raise NotImplementedError(f"No builder is registered for {type(noise).__name__}.")


@builder_of.register(SpectralNoise)
class _SpectralBuilder(Builder[SpectralNoise]):
    """Takes the operator and the boundary from the site's forms."""

    def capacity(self, site: Site) -> int:
        return site.free_count

    def choose_modes(self, site: Site) -> Modes:
        """Keep 99% of the solution's variance: by at most 256 modes, or else by all.

        A spectrum of the user's own has no sparse method, so it takes as many as it needs.
        """
        size, dim, plain = site.free_count, site.space.domain.dim, site.space.plain
        if size <= MOST_BY_DEFAULT or self.noise.r == 0 or (dim == 1 and self.noise.r is not None):
            return "all"
        counts = [TRIAL_MODES, 64, 128, MOST_BY_DEFAULT]
        if self.noise.r is None:
            if plain:
                return MOST_BY_DEFAULT
            most = max(MOST_BY_DEFAULT, min(size - 1, _MOST_ENTRIES / size))
            counts = [count for count in (MOST_BY_DEFAULT, 512, 1024, 2048, 4096) if count <= most]
        eigenvalues, vectors = self._eigenpairs(site, TRIAL_MODES)
        for count in counts:
            if self._loss(site, eigenvalues, vectors, count)[1] <= DEFAULT_LOSS:
                return count
        if self.noise.r is None:
            return "all" if size <= MOST_IN_FULL else counts[-1]
        return "all" if size <= MOST_UNTRUNCATED[dim] or not plain else MOST_BY_DEFAULT

    def _cost(self, size: MeshSize, modes: Modes) -> Cost:
        if modes is None:  # choosing them takes a trial basis
            modes = TRIAL_MODES
        if modes == "all" and self.noise.r is not None and not untruncated.prefers_basis(size):
            return untruncated.cost(size, self.noise.r)
        return Cost.of_eigenbasis(size, size.dofs if modes == "all" else min(modes, size.dofs))

    def _build(self, site: Site, modes: Modes) -> Field:
        size = site.size(site.free_count)
        if modes == "all" and self.noise.r is not None and not untruncated.prefers_basis(size):
            return self._untruncated(site, self.noise.r)
        count = modes if isinstance(modes, int) else site.free_count
        return BasisField.shared(site.space, lambda: self._basis(site, count))

    def _untruncated(self, site: Site, r: float) -> Field:
        def spectrum(count: int) -> tuple[Array, Array]:
            eigenvalues, vectors = self._eigenpairs(site, count)
            self.noise.weights(eigenvalues[:1])  # refuses an eigenvalue of 0
            return self.noise.shift + eigenvalues, vectors

        report = self._report(site, site.free_count)
        with together():
            stiffness = site.forms.stiffness(laplacian=self._takes_laplacian(site))
            operator = stiffness + self.noise.shift * site.space.mass
        return untruncated.power_field(
            site, report, operator, r, spectrum, shifted=self.noise.shift > 0
        )

    def _basis(self, site: Site, count: int) -> tuple[NoiseReport, Array, Array]:
        eigenvalues, vectors = self._eigenpairs(site, count)
        q, listed = self.noise.weights(eigenvalues), isinstance(self.noise.spectrum, tuple)
        r = self.noise.r if self.noise.r is not None or listed else decay(eigenvalues, q)
        whole = listed or len(q) == site.free_count
        overall, worst = (0.0, 0.0) if whole else self._loss(site, eigenvalues, vectors, len(q))
        report = NoiseReport(
            kind=self.noise.kind,
            modes=len(q),
            eigenvalues=eigenvalues,
            regularity=None if r is None else r + site.smoothing - site.space.domain.dim / 2,
            truncated_variance=worst,
            overall_loss=overall,
            variances=q if callable(self.noise.spectrum) else None,
        )
        return report, q, vectors

    def _loss(
        self, site: Site, eigenvalues: Array, vectors: Array, count: int
    ) -> tuple[float, float]:
        laplacian = self._takes_laplacian(site)
        spectrum = self.noise.unchecked_weights
        return truncated_share(site, eigenvalues, vectors, spectrum, count, laplacian=laplacian)

    def _takes_laplacian(self, site: Site) -> bool:
        if self.noise.operator == "problem" and not site.forms.equation.diffusive:
            raise InputError(f'{self.key}.operator: a = 0 has no spectrum. Set it to "laplacian".')
        varying = site.forms.equation.varying_stiffness
        # White noise is white in any basis.
        if varying and self.noise.operator == "problem" and self.noise.r != 0:
            raise InputError(
                f"{self.key}.operator: {varying[0].key} depends on t, the unknowns or the sample, "
                'so the problem\'s operator has no one spectrum. Set operator = "laplacian".'
            )
        return self.noise.operator == "laplacian" or bool(varying)

    def _eigenpairs(self, site: Site, count: int) -> tuple[Array, Array]:
        laplacian, direct = self._takes_laplacian(site), site.direct_eigenproblem
        return operator_eigenpairs(site.forms, count, laplacian=laplacian, direct=direct)


builder_of.register(PointwiseNoise, KernelBuilder)


@builder_of.register(PoissonNoise)
class _PoissonBuilder(Builder[PoissonNoise]):
    """Projects the masses on the unknown's space."""

    def _cost(self, size: MeshSize, modes: Modes) -> Cost:
        points = most_points(self.noise.rate * size.volume_by_step)
        return Cost(
            held=60 * size.cell_nodes,
            normals=(size.dim + 2) * points,
            rows=3 * size.dofs + (6 * size.cell_nodes / size.cells + 3 * size.dim + 8) * points,
            solvers=0 if size.lumped else 1,
        )

    def _build(self, site: Site, modes: Modes) -> Field:
        report = self._report(site, site.space.dofs)
        return PointField(site.space, report, self.noise.rate, site.direct)


@builder_of.register(ScalarNoise)
class _ScalarBuilder(Builder[ScalarNoise]):
    def _cost(self, size: MeshSize, modes: Modes) -> Cost:
        return Cost(held=8 * size.dofs, normals=1)

    def _build(self, site: Site, modes: Modes) -> Field:
        return BasisField(
            site.space, self._report(site, 1), np.ones(1), np.ones((site.space.dofs, 1))
        )


@builder_of.register(Law)
class _LawBuilder(Builder[Law]):
    def _cost(self, size: MeshSize, modes: Modes) -> Cost:
        return Cost(normals=1)

    def _build(self, site: Site, modes: Modes) -> Field:
        return NumberField(site.space, self._report(site, 1), self.noise.transform)


@builder_of.register(CellwiseNoise)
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
