"""What puts a stated noise on a mesh. Nothing else in a run tells the kinds apart.

A kind takes the builder of its base class, so one that states a covariance needs none here.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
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
from spdefenics.noise.bases.cache import cached
from spdefenics.noise.bases.eigenbasis import operator_eigenpairs
from spdefenics.noise.bases.karhunen import LANDMARKS, MOST_KERNEL_MODES, karhunen_loeve, losses
from spdefenics.noise.bases.truncation import DEFAULT_LOSS, decay, truncated_share
from spdefenics.noise.cost import Cost, MeshSize
from spdefenics.noise.fields import BasisField, Field, MatrixField, NumberField
from spdefenics.noise.processes.poisson import PointField, most_points
from spdefenics.noise.report import NoiseReport
from spdefenics.noise.site import Site
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.parallel import together

MOST_IN_FULL = 5000  # dofs up to which a full basis is found where no sparse method exists
# For a spectral noise whose `modes` is left out:
TRIAL_MODES, MOST_BY_DEFAULT = 32, 256
MOST_UNTRUNCATED = {2: 300_000, 3: 40_000}  # dofs up to which the choice may be "all"


@functools.singledispatch
def builder_of(noise: Noise) -> "Builder[Any]":
    """Return what puts a noise, or a random input, on a mesh."""
    raise NotImplementedError(f"No builder is registered for {type(noise).__name__}.")


class Builder[N: Noise](ABC):
    """Makes one kind's fields, on any mesh."""

    def __init__(self, noise: N) -> None:
        self.noise, self.key = noise, noise.key

    def capacity(self, site: Site) -> int:
        """Return how many modes the mesh holds."""
        return site.space.layout.total

    def choose_modes(self, site: Site) -> Modes:
        """Return the modes to keep where none are stated, or None if only `build` can tell."""
        return None

    def cost(self, size: MeshSize, modes: Modes) -> Cost:
        """Return the memory that `build` and its field will take."""
        cost = self._cost(size, modes)
        if not self.noise.vector:
            return cost
        further = size.dim - 1
        rows = cost.rows + further * size.dofs
        return replace(cost, normals=size.dim * cost.normals, rows=rows)

    def build(self, site: Site, modes: Modes) -> Field:
        """Collective. Return the field, cut at the `modes` that are stated or chosen."""
        self._require_capacity(self.capacity(site), modes)
        built = self._build(site, modes)
        built.copies = site.space.domain.ambient_dim if self.noise.vector else 1
        return built

    def warnings(self, built: Field) -> Iterator[str]:
        """Yield the warnings that are peculiar to this kind."""
        return iter(())

    @abstractmethod
    def _cost(self, size: MeshSize, modes: Modes) -> Cost:
        """Return the cost of one copy."""

    @abstractmethod
    def _build(self, site: Site, modes: Modes) -> Field:
        """Collective. Return the field of one copy."""

    def _report(self, site: Site, modes: int, **more: Any) -> NoiseReport:
        regularity = self.noise.regularity(site.space.domain.dim, site.smoothing)
        return NoiseReport(kind=self.noise.kind, modes=modes, regularity=regularity, **more)

    def _require_capacity(self, most: int, modes: Modes) -> None:
        if most == 0:
            raise InputError(
                f"{self.key}: the mesh has no node inside its Dirichlet boundary, so it holds no "
                "mode. Use a finer mesh."
            )
        if isinstance(modes, int) and modes > most:
            raise InputError(
                f"{self.key}.modes: {modes} is more than the {most} that this mesh holds. "
                f'Give at most {most} or "all", or use a finer mesh.'
            )
        if modes == "all" and most > MOST_IN_FULL and not self.noise.needs_no_basis:
            raise InputError(
                f'{self.key}.modes: "all" would take a dense {most} x {most} matrix; only '
                "(shift + A)^-r has a sparse method. Give a number of modes, or leave it out."
            )


@builder_of.register(SpectralNoise)
class _SpectralBuilder(Builder[SpectralNoise]):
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


@builder_of.register(PointwiseNoise)
class _PointwiseBuilder(Builder[PointwiseNoise]):
    """Needs nothing of the site but its nodes and their weights."""

    def warnings(self, built: Field) -> Iterator[str]:
        space, means = built.space, []
        some = slice(None, None, max(1, space.domain.cells // 50))
        for points in space.domain.cell_points(space.nodes, some):
            among = self.noise.covariance(points, points)
            diagonal = np.trace(among) * (len(points) - 1)
            means.append((among.sum() - np.trace(among)) / diagonal if diagonal > 0 else 1.0)
        if np.median(means) < 0.5**space.degree:  # the correlation between a typical cell's nodes
            yield (
                f"{self.key}: the mesh is coarser than the correlation length, so the noise acts "
                "as if it were correlated over a whole cell, and too strongly. Refine the mesh."
            )

    def _cost(self, size: MeshSize, modes: Modes) -> Cost:
        count = size.dofs if modes == "all" else min(size.dofs, modes or MOST_KERNEL_MODES)
        landmarks = min(size.dofs, max(LANDMARKS, 2 * count))
        workspace = 16 * size.dofs * count + 60 * landmarks**2
        return Cost(shared=8 * size.dofs * count, workspace=workspace, normals=count)

    def _build(self, site: Site, modes: Modes) -> Field:
        count = site.space.layout.total if modes == "all" else modes
        return BasisField.shared(site.space, lambda: self._basis(site, count))

    def _basis(self, site: Site, count: int | None) -> tuple[NoiseReport, Array, Array]:
        points, weights, nodes = site.space.coordinates, site.weights, site.space.layout
        # A kernel in Python may depend on anything, so the key holds its values on this very mesh.
        probes = self.noise.covariance(points, points[:: max(1, len(points) // 3)])
        q, vectors, variance = cached(
            (self.noise.identity(), self.noise.periods, probes, points, weights, count),
            lambda: karhunen_loeve(self.noise.covariance, points, weights, count, nodes),
            nodes,
        )
        # Modes of a true covariance never add up to more than it.
        excess = np.einsum("ij,ij,j->i", vectors, vectors, q) - variance
        if not excess.max() <= 1e-4 * nodes.max(variance.max()):
            raise InputError(
                f"{self.key}: the covariance is not positive semi-definite on this mesh, as near "
                f"{points[excess.argmax()].round(6).tolist()}, so no noise has it. Try a known "
                'kernel, such as "exp(-distance/0.1)".'
            )
        overall = float(1 - q.sum() / nodes.sum(weights @ variance))
        worst = float(losses(q, vectors, variance, weights, nodes)[-1])
        if overall < 1e-9:  # all modes are there, and the rest is rounding
            overall = worst = 0.0
        in_python = any(callable(getattr(self.noise, name)) for name in self.noise.formulas)
        variances = q if in_python else None
        report = self._report(
            site, len(q), truncated_variance=worst, overall_loss=overall, variances=variances
        )
        return report, q, vectors


@builder_of.register(PoissonNoise)
class _PoissonBuilder(Builder[PoissonNoise]):
    """Projects the masses on the unknown's space."""

    def warnings(self, built: Field) -> Iterator[str]:
        if built.report.regularity is None:
            yield (
                f"{self.key}: point masses give u no finite energy here, so its variance at a "
                "point, its extrema and integrals such as u^2 grow as the mesh is refined. "
                "Observe integrals that are linear in u."
            )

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
