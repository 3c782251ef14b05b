"""A kernel's whole field at the nodes, where a short basis would lose too much of it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from spdefenics.blocks.block import Array, Matrix, Operation, new_block, product
from spdefenics.fem.space import Space
from spdefenics.fem.transfer import injection, prolongation
from spdefenics.model.noises.pointwise import PointwiseNoise, rolled_up
from spdefenics.noise.bases.cache import cached
from spdefenics.noise.bases.vecchia import Indices, Root, sparse_root
from spdefenics.noise.cost import NORMAL
from spdefenics.noise.fields import Field


@dataclass(eq=False)
class ConditionalField(Field):
    """`deviations[dof]` times `root` z. Ranks that share the mesh each draw the whole field."""

    root: Root
    deviations: Array

    @property
    def size(self) -> int:
        return len(self.root.order)

    @property
    def work(self) -> float:
        weights = sum(group.weights.size for group in self.root.groups)
        return self.copies * (weights + NORMAL * self.size)

    def exact_coupling(self, coarse: Field) -> list[Matrix] | None:
        """A finer mesh's root begins with the coarser one's."""
        return [] if isinstance(coarse, ConditionalField) else None

    def colour(self, normals: Array, out: Array) -> list[Operation]:
        groups, width = self.root.groups, out.shape[1]
        values = new_block(self.size, width)
        gathered = new_block(max(len(group.given) for group in groups), width)
        operations: list[Operation] = [functools.partial(np.copyto, values, normals)]
        for rows, given, weights in groups:
            part = gathered[: len(given)]
            operations.append(functools.partial(values.take, given, 0, part, "clip"))
            operations.append(product(weights, part, values[rows]))
        return [*operations, product(self._to_dofs, values, out)]

    def shares_of(self, load: Array) -> Array:
        """Return what each normal adds to the field's products with load[dof, ...]."""
        return self.root.multiply_transposed(self.space.layout.sum(self._to_dofs.T @ load))

    def variance_of(self, load: Array) -> Callable[[], Array]:
        return lambda: np.square(self.shares_of(load)).sum(axis=0)

    @functools.cached_property
    def nodal_variance(self) -> Array:
        return self.deviations**2

    @functools.cached_property
    def _to_dofs(self) -> sparse.csr_array:
        rows = np.argsort(self.root.order)[self.space.layout.numbers]
        entries = self.deviations, rows, np.arange(len(rows) + 1)
        return sparse.csr_array(entries, (len(rows), self.size))


def packed_root(noise: PointwiseNoise, space: Space, base_cells: float) -> tuple[Any, ...]:
    """Collective. Return the `packed` root of a noise's correlations. On a mesh with more than
    `base_cells` it begins with that of the mesh that this one was refined from."""
    nodes = space.layout
    points, start = nodes.every(1, space.coordinates), None
    if space.whole_cells > base_cells and (cut := space.domain.refinement):
        coarse = Space(cut.parent, space.degree)
        start = Root.unpacked(*packed_root(noise, coarse, base_cells))
        start = start._replace(order=injection(prolongation(coarse, space)).indices[start.order])

    def compute() -> tuple[Any, ...]:
        deviations = noise.deviations(points)
        scale = np.divide(1, deviations, np.zeros(len(points)), where=deviations > 0)

        def correlation(these: Indices, those: Indices) -> Array:
            return (
                noise.covariance(points[these], points[those]) * scale[these, None] * scale[those]
            )

        places = points if noise.periods is None else rolled_up(points, noise.periods)
        return sparse_root(correlation, places, start).packed()

    key = "root", *noise.fingerprint(points), start.order if start else None
    return cached(key, lambda: nodes.once(compute), nodes)
