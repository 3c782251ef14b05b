"""Put a covariance kernel on a mesh: by a short basis, or else by a sparse root."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.model.noise import Modes
from spdefenics.model.noises.pointwise import PointwiseNoise
from spdefenics.noise.bases.cache import cached
from spdefenics.noise.bases.karhunen import (
    LANDMARKS,
    MOST_KERNEL_MODES,
    karhunen_loeve,
    losses,
    may_be_cut,
)
from spdefenics.noise.bases.truncation import (
    DEFAULT_LOSS,
    only_diffuses,
    smoothed_losses,
)
from spdefenics.noise.bases.vecchia import Root
from spdefenics.noise.builder import MOST_IN_FULL, Builder
from spdefenics.noise.conditional import ConditionalField, packed_root
from spdefenics.noise.cost import Cost, MeshSize
from spdefenics.noise.fields import BasisField, Field
from spdefenics.noise.report import NoiseReport
from spdefenics.noise.site import Site
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.shared_memory import found_and_shared

_SHORT = (64, 128, 256)  # modes of a basis that is much quicker than the sparse root
_WEIGHTS = {1: 100, 2: 300, 3: 700}  # for each node, in a kernel's sparse root


class KernelBuilder(Builder[PointwiseNoise]):
    """Builds any noise that states its covariance between two points."""

    def warnings(self, built: Field) -> Iterator[str]:
        if isinstance(built, ConditionalField) and built.root.error > 2 * DEFAULT_LOSS:
            yield (
                f"{self.key}: its correlations are off by up to {built.root.error:.2g}, since "
                "near nodes say too little of far ones under this kernel. State a number of modes."
            )

    def _cost(self, size: MeshSize, modes: Modes) -> Cost:
        count = size.dofs if modes == "all" else min(size.dofs, modes or MOST_KERNEL_MODES)
        if self._is_sparse(modes, size.whole_dofs, size.plain):
            count = _WEIGHTS[size.dim]
            weights = 8 * size.whole_dofs * count
            return Cost(
                shared=weights, workspace=2 * weights, normals=size.whole_dofs, rows=size.whole_dofs
            )
        landmarks = min(size.dofs, max(LANDMARKS, 2 * count))
        workspace = 16 * size.dofs * count + 60 * landmarks**2
        return Cost(shared=8 * size.dofs * count, workspace=workspace, normals=count)

    def choose_modes(self, site: Site) -> Modes:
        """Keep 99% of each node's variance: by at most 512 modes, or else by the whole field.

        Where diffusion smooths the noise, a short basis that keeps 99% of the solution's will do.
        """
        if site.space.plain:
            return None
        nodes, points = site.space.layout, site.space.coordinates
        if may_be_cut(self.noise.covariance, nodes.every(1, points)):
            q, vectors, variance = self._karhunen_loeve(site, None)
            kept = np.einsum("ij,ij,j->i", vectors, vectors, q)
            is_kept = kept >= (1 - DEFAULT_LOSS) * variance - 1e-9 * nodes.max(variance.max())
            if nodes.all(is_kept.all()) and len(q) <= MOST_KERNEL_MODES:
                return None
        if nodes.total > MOST_KERNEL_MODES and only_diffuses(site):
            shares = smoothed_losses(site, *self._karhunen_loeve(site, _SHORT[-1]))
            for count in _SHORT:
                if shares[:count][-1] <= DEFAULT_LOSS:
                    return count
        return nodes.total

    def _is_sparse(self, modes: Modes, dofs: float, plain: bool) -> bool:
        """A stated number of modes is part of the model. Any other long basis is not worth it."""
        if plain or modes is None or isinstance(self.noise.modes, int):
            return False
        return dofs > MOST_IN_FULL if modes == "all" else min(modes, dofs) > MOST_KERNEL_MODES

    def _has_sparse_method(self, site: Site) -> bool:
        return not site.space.plain

    def _build(self, site: Site, modes: Modes) -> Field:
        space = site.space
        if not self._is_sparse(modes, space.layout.total, space.plain):
            count = space.layout.total if modes == "all" else modes
            return BasisField.shared(space, lambda: self._basis(site, count))

        def find() -> tuple[Array, list[Any]]:
            try:
                weights, *rest = packed_root(self.noise, space, site.base_cells)
            except np.linalg.LinAlgError:
                raise self._not_definite("") from None
            return weights, rest

        weights, rest = found_and_shared(find)
        deviations = self.noise.deviations(space.coordinates)
        report = self._report(site, space.layout.total)
        return ConditionalField(space, report, Root.unpacked(weights, *rest), deviations)

    def _karhunen_loeve(self, site: Site, count: int | None) -> tuple[Array, ...]:
        points, weights, nodes = site.space.coordinates, site.weights, site.space.layout
        return cached(
            (*self.noise.fingerprint(points), weights, count),
            lambda: karhunen_loeve(self.noise.covariance, points, weights, count, nodes),
            nodes,
        )

    def _not_definite(self, where: str) -> InputError:
        return InputError(
            f"{self.key}: the covariance is not positive semi-definite on this mesh{where}, so no "
            'noise has it. Try a known kernel, such as "exp(-distance/0.1)".'
        )

    def _basis(self, site: Site, count: int | None) -> tuple[NoiseReport, Array, Array]:
        points, weights, nodes = site.space.coordinates, site.weights, site.space.layout
        q, vectors, variance = self._karhunen_loeve(site, count)
        # Modes of a true covariance never add up to more than it.
        excess = np.einsum("ij,ij,j->i", vectors, vectors, q) - variance
        if not excess.max() <= 1e-4 * nodes.max(variance.max()):
            raise self._not_definite(f", as near {points[excess.argmax()].round(6).tolist()}")
        overall = float(1 - q.sum() / nodes.sum(weights @ variance))
        worst = float(losses(q, vectors, variance, weights, nodes)[-1])
        if overall < 1e-9:  # all modes are there, and the rest is rounding
            overall = worst = 0.0
        is_chosen = not (site.space.plain or self.noise.modes)
        if worst > DEFAULT_LOSS and is_chosen and only_diffuses(site):
            overall = worst = float(smoothed_losses(site, q, vectors, variance)[-1])
        in_python = any(callable(getattr(self.noise, name)) for name in self.noise.formulas)
        variances = q if in_python else None
        report = self._report(
            site, len(q), truncated_variance=worst, overall_loss=overall, variances=variances
        )
        return report, q, vectors
