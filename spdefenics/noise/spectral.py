"""A spectral noise on a mesh: in a truncated eigenbasis, or with all modes by sparse solves."""

import numpy as np
from scipy import sparse

from spdefenics.blocks.block import Array
from spdefenics.model.noise import Modes
from spdefenics.model.noises.spectral import SpectralNoise
from spdefenics.noise import untruncated
from spdefenics.noise.bases.cache import cached
from spdefenics.noise.bases.eigenbasis import least_linear_quotient, split_eigenpairs
from spdefenics.noise.bases.split import destroying
from spdefenics.noise.bases.truncation import DEFAULT_LOSS, decay, truncated_share
from spdefenics.noise.builder import Builder
from spdefenics.noise.cost import Cost, MeshSize
from spdefenics.noise.fields import BasisField, Field
from spdefenics.noise.report import NoiseReport
from spdefenics.noise.site import Site
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.parallel import found_once, together
from spdefenics.solvers.spread import added_up

# Where `modes` is left out:
TRIAL_MODES, MOST_BY_DEFAULT = 32, 256
MOST_UNTRUNCATED = {2: 300_000, 3: 40_000}  # dofs up to which the choice may be "all"


class SpectralBuilder(Builder[SpectralNoise]):
    """Takes the operator and the boundary from the site's forms."""

    def capacity(self, site: Site) -> int:
        return site.free_count

    def choose_modes(self, site: Site) -> Modes:
        """Keep 99% of the solution's variance: by at most 256 modes, or else by all."""
        size, dim = site.free_count, site.space.domain.dim
        if size <= MOST_BY_DEFAULT or self.noise.r == 0 or (dim == 1 and self.noise.r is not None):
            return "all"
        if self.noise.r is None:
            return MOST_BY_DEFAULT
        eigenvalues, vectors = self._eigenpairs(site, TRIAL_MODES)
        for count in (TRIAL_MODES, 64, 128, MOST_BY_DEFAULT):
            if self._loss(site, eigenvalues, vectors, count)[1] <= DEFAULT_LOSS:
                return count
        return "all" if size <= MOST_UNTRUNCATED[dim] else MOST_BY_DEFAULT

    def _cost(self, size: MeshSize, modes: Modes) -> Cost:
        if modes is None:  # what it takes to choose them
            modes = TRIAL_MODES
        if modes == "all" and self.noise.r is not None and not untruncated.prefers_basis(size):
            return untruncated.cost(size, self.noise.r)
        return Cost.of_eigenbasis(size, size.dofs if modes == "all" else min(modes, size.dofs))

    def _build(self, site: Site, modes: Modes) -> Field:
        modes = modes or found_once(lambda: self.choose_modes(site))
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
            operator = self._stiffness(site) + self.noise.shift * site.space.mass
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

    def _stiffness(self, site: Site) -> sparse.csr_array:
        if self.noise.operator == "problem" and not site.forms.equation.diffusive:
            raise InputError(f'{self.key}.operator: a = 0 has no spectrum. Set it to "laplacian".')
        return site.forms.stiffness(laplacian=self._takes_laplacian(site))

    def _takes_laplacian(self, site: Site) -> bool:
        varying = site.forms.equation.varying_stiffness
        # White noise is white in any basis.
        if varying and self.noise.operator == "problem" and self.noise.r != 0:
            raise InputError(
                f"{self.key}.operator: {varying[0].key} depends on t, the unknowns or the sample, "
                'so the problem\'s operator has no one spectrum. Set operator = "laplacian".'
            )
        return self.noise.operator == "laplacian" or bool(varying)

    def _eigenpairs(self, site: Site, count: int) -> tuple[Array, Array]:
        """Return at least `count` eigenvalues of A, and their vectors[dof, mode]."""
        space, free, direct = site.space, site.free, site.direct_eigenproblem
        whole = self._stiffness(site), space.mass
        stiffness, mass = (matrix[free][:, free] for matrix in whole)
        rows = space.layout.of(free)

        def compute() -> tuple[Array, Array]:
            scale = least_linear_quotient(*whole, space.coordinates, rows)
            with destroying(added_up(stiffness, rows), added_up(mass, rows)) as (K, M):
                numbers, dim = rows.numbers[rows.owned], space.domain.dim
                return split_eigenpairs(K, M, count, numbers, dim=dim, direct=direct, scale=scale)

        inputs = [stiffness, mass, count, direct]
        if rows.is_shared:
            inputs.append(rows.numbers)
        eigenvalues, inner = cached(inputs, compute, rows)
        vectors = np.zeros((space.dofs, len(eigenvalues)))
        vectors[free] = rows.spread(inner)
        return eigenvalues, vectors
