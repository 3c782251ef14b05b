"""A Matérn or kernel noise on a mesh, in its Karhunen-Loève basis."""

from collections.abc import Iterator

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.model.noise import Modes
from spdefenics.model.noises.pointwise import PointwiseNoise
from spdefenics.noise.bases.cache import cached
from spdefenics.noise.bases.karhunen import LANDMARKS, MOST_KERNEL_MODES, karhunen_loeve, losses
from spdefenics.noise.builder import Builder
from spdefenics.noise.cost import Cost, MeshSize
from spdefenics.noise.fields import BasisField, Field
from spdefenics.noise.report import NoiseReport
from spdefenics.noise.site import Site
from spdefenics.runtime.errors import InputError


class PointwiseBuilder(Builder[PointwiseNoise]):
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
