"""What the kinds share that state their covariance between any two points."""

import functools
import itertools
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.domain.domain import Domain
from spdefenics.model.noise import Modes
from spdefenics.noise.bases.cache import cached
from spdefenics.noise.bases.karhunen import LANDMARKS, MOST_KERNEL_MODES, karhunen_loeve, losses
from spdefenics.noise.cost import Cost, MeshSize
from spdefenics.noise.fields import BasisField, Field
from spdefenics.noise.kind import Kind
from spdefenics.noise.report import NoiseReport
from spdefenics.noise.site import Site
from spdefenics.runtime.errors import InputError


@dataclass(frozen=True, kw_only=True)
class PointwiseNoise(Kind):
    """Noise in the Karhunen-Loève basis of `covariance`."""

    can_be_shared: ClassVar[bool] = True
    _periods: Array | None = field(default=None, init=False, repr=False, compare=False)

    @abstractmethod
    def covariance(self, points: Array, others: Array) -> Array:
        """Return the covariance [n, m] between points [n, dim] and others [m, dim]."""

    def warnings(self, built: Field) -> Iterator[str]:
        space, means = built.space, []
        some = slice(None, None, max(1, space.domain.cells // 50))
        for points in space.domain.cell_points(space.nodes, some):
            among = self.covariance(points, points)
            diagonal = np.trace(among) * (len(points) - 1)
            means.append((among.sum() - np.trace(among)) / diagonal if diagonal > 0 else 1.0)
        if np.median(means) < 0.5**space.degree:  # the correlation between a typical cell's nodes
            yield (
                f"{self.key}: the mesh is coarser than the correlation length, so the noise acts "
                "as if it were correlated over a whole cell, and too strongly. Refine the mesh."
            )

    def _examine(self, domain: Domain) -> str:
        self._set(_periods=domain.periods if len(domain.periods) else None)
        return ""

    def _distances(self, points: Array, others: Array, metric: Array | None = None) -> Array:
        """Return the distances [n, m] between `points @ metric` and `others @ metric`."""
        from scipy.spatial.distance import cdist

        metric = np.eye(points.shape[1]) if metric is None else metric
        ends = points @ metric, others @ metric
        if self._periods is None:
            return cdist(*ends)
        return cdist(*(rolled_up(end, self._periods @ metric) for end in ends))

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
        probes = self.covariance(points, points[:: max(1, len(points) // 3)])
        q, vectors, variance = cached(
            (self.identity(), self._periods, probes, points, weights, count),
            lambda: karhunen_loeve(self.covariance, points, weights, count, nodes),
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
        in_python = any(callable(getattr(self, name)) for name in self.formulas)
        report = NoiseReport(
            kind=self.kind,
            modes=len(q),
            regularity=self.regularity(site.space.domain.dim, site.smoothing),
            truncated_variance=worst,
            overall_loss=overall,
            variances=q if in_python else None,
        )
        return report, q, vectors


def rolled_up(points: Array, periods: Array) -> Array:
    """Return the points in a larger space, where each of periods[period, axis] is a circle.

    Short distances are kept, and long ones become chords. A kernel of the chord stays positive
    semi-definite, which one of the shortest way round does not.
    """
    turns = points @ np.linalg.pinv(periods)
    windings, lengths = _circles(tuple(map(tuple, periods @ periods.T)))
    angles, radii = 2 * np.pi * turns @ windings.T, lengths / (2 * np.pi)
    return np.hstack([points - turns @ periods, radii * np.cos(angles), radii * np.sin(angles)])


@functools.lru_cache(16)
def _circles(products: tuple[tuple[float, ...], ...]) -> tuple[Array, Array]:
    """Write the periods' Gram matrix as Σ length² n nᵀ over whole vectors n, the shortest that
    will do (Selling's decomposition). Periods at right angles have one circle each."""
    gram = np.array(products)
    base = np.vstack([np.eye(len(gram)), -np.ones(len(gram))])
    pairs = list(itertools.combinations(range(len(base)), 2))
    scale = np.sqrt(gram.diagonal())
    while True:
        sizes = abs(base) @ scale
        overlaps = {(i, j): base[i] @ gram @ base[j] for i, j in pairs}
        acute = [(i, j) for i, j in pairs if overlaps[i, j] > 1e-12 * sizes[i] * sizes[j]]
        if not acute:
            break
        i, j = acute[0]
        rest = np.delete(np.arange(len(base)), [i, j])
        base[rest] += 2 / len(rest) * base[i]
        base[i] *= -1
    # Each winding is 1 on one vector of the pair, -1 on the other and 0 on the rest.
    unit = np.eye(len(base))
    windings = [np.linalg.solve(base[:-1], (unit[i] - unit[j])[:-1]) for i, j in pairs]
    return np.array(windings).round(), np.sqrt([max(0, -overlaps[pair]) for pair in pairs])
