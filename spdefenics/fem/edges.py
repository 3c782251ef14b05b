"""The pairs of nodes that share a cell, with what a limiter needs to know of their geometry."""

from functools import cached_property

import numpy as np
from scipy import sparse

from spdefenics.fem.space import Space


class Edges:
    """Lists them in the order of `places`, the pattern of the space's matrices. Collective.

    On a shared mesh one rank has each edge, while each has its share of the weights.

    Attributes:
        entries: The layout of a matrix's entries.
        ends: [edge, 4]: the nodes i < j, and the places of the entries ij and ji.
        vectors: [edge, axis], from i to j. They do not jump across a periodic seam.
        weights: [entry, axis + 1]. Times uⱼ − uᵢ, they add up to the gradient at i, and then to the
            mean rise of its neighbours above the tangent there.
        counts: How many edges each node has.
        reach: [node, axis]: how far its neighbours lie, at most.
    """

    def __init__(self, space: Space, places: sparse.csr_array) -> None:
        layout, (rows, columns) = space.layout, places.tocoo().coords
        keys, dofs = rows.astype(np.int64) * space.dofs + columns, space.dofmap.astype(np.int64)
        by_cell = np.searchsorted(keys, dofs[:, :, None] * space.dofs + dofs[:, None, :])
        points = space.domain.cell_points(space.nodes)
        axes, count = points.shape[2], dofs.shape[1]
        offsets, self.weights = np.zeros((len(keys), axes)), np.zeros((len(keys), axes + 1))
        slopes, volumes = (
            np.asarray(space.element.tabulate(1, space.nodes))[1:, ..., 0],
            np.zeros(space.dofs),
        )
        for node in range(count):
            tangents = slopes[:, node] @ points
            metric = tangents @ tangents.mT
            volume = np.sqrt(np.linalg.det(metric))
            gradients = (np.linalg.inv(metric) @ tangents).mT @ slopes[:, node]
            shares = np.dstack([gradients.mT, np.full(dofs.shape, 1 / (count - 1))])
            np.add.at(self.weights, by_cell[:, node], volume[:, None, None] * shares)
            volumes += np.bincount(dofs[:, node], volume, space.dofs)
            offsets[by_cell[:, node]] = points - points[:, [node]]
        self.weights /= layout.combine(volumes)[rows, None]
        centres, self.reach = np.zeros((2, space.dofs, axes))
        np.add.at(centres, rows, self.weights[:, [-1]] * offsets)
        self.weights[:, -1] -= np.vecdot(layout.combine(centres)[rows], self.weights[:, :-1])
        np.maximum.at(self.reach, rows, abs(offsets))
        layout.combine(self.reach, np.maximum)

        self.entries = layout.of_pairs(rows, columns)
        kept = (layout.numbers[rows] < layout.numbers[columns]) & self.entries.owned
        i, j = rows[kept], columns[kept]
        mirrored = np.searchsorted(keys, j.astype(np.int64) * space.dofs + i)
        self.ends = np.column_stack([i, j, np.flatnonzero(kept), mirrored]).astype(np.int32)
        self.vectors = offsets[kept]
        self.counts = layout.combine(1.0 * np.bincount(np.r_[i, j], minlength=space.dofs))

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        """1 between the two ends of each of this rank's edges."""
        shape, (i, j) = (len(self.reach),) * 2, self.ends.T[:2]
        return sparse.csr_array((np.ones(2 * len(i)), (np.r_[i, j], np.r_[j, i])), shape)
