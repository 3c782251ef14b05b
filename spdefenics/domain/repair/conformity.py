"""Check that cells fit together: a crack or an overlap would silently change the equation."""

import numpy as np

from spdefenics.domain.geometry import determinants, show
from spdefenics.domain.grid import Grid
from spdefenics.domain.io.elements import ElementBlock
from spdefenics.domain.locate import distances, pull_back
from spdefenics.domain.reference import Floats, Indices
from spdefenics.domain.repair.flatten import Warn
from spdefenics.runtime.errors import InputError

_COINCIDENT = 1e-6  # of the shortest edge at either node
_JOIN = "In gmsh, join the parts with Coherence or BooleanFragments, and mesh again."


def merge_coincident(points: Floats, cells: list[ElementBlock], warn: Warn) -> Indices:
    """Return for each node the first one that lies in the same place."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    shortest = np.full(len(points), np.inf)
    for block in cells:
        corners = block.corners
        lengths = np.full(len(corners), np.inf)
        for a, b in zip(corners.T, np.roll(corners, 1, axis=1).T, strict=True):
            edge = np.linalg.norm(points[a] - points[b], axis=1)
            np.minimum(lengths, edge, out=lengths, where=edge > 0)
        lengths[np.isinf(lengths)] = 0
        np.minimum.at(shortest, block.nodes.ravel(), np.repeat(lengths, block.nodes.shape[1]))
    used = np.flatnonzero(np.isfinite(shortest))
    # Exact copies go first: a tree cannot divide them, and would take quadratic time.
    order = np.lexsort(points[used].T)
    is_new = np.concatenate([[True], np.diff(points[used[order]], axis=0).any(axis=1)])
    distinct = used[order[is_new]]
    merged = np.arange(len(points))
    merged[used[order]] = distinct[np.cumsum(is_new) - 1]

    tree = KDTree(points[distinct], balanced_tree=False)
    reach = _COINCIDENT * shortest[distinct]
    gaps, near = tree.query(points[distinct], k=8, distance_upper_bound=reach.max())
    node, rank = np.nonzero(gaps[:, 1:] < reach[:, None])
    if len(node):
        links = coo_array((np.ones(len(node)), (node, near[node, rank + 1])), (len(distinct),) * 2)
        clusters = connected_components(links, directed=False)[1]
        first = np.arange(len(points))
        first[distinct] = distinct[np.unique(clusters, return_index=True)[1]][clusters]
        merged = first[merged]
    if len(moved := np.flatnonzero(merged != np.arange(len(points)))):
        warn(
            f"{len(moved)} duplicate nodes, the first at {show(points[moved[0]])}, were merged, "
            "so the cells on either side are joined. If a slit is meant, give it a width."
        )
    return merged


def require_conforming(grid: Grid, labels: Indices) -> None:
    """`labels` gives each side's facet."""
    cell, width = grid.cell, len(grid.cell.facets)
    sharing = np.bincount(labels)[labels]

    def refuse(sides: Indices, fault: str, remedy: str) -> None:
        if len(sides):
            raise InputError(f"{fault} near {show(grid.side_centres(sides)[0])}. {remedy}")

    overlap = "If the file is whole, a surface or volume was meshed twice, or the mesh is tangled."
    if not grid.is_embedded:  # curves and surfaces may branch, and need not have two faces
        refuse(np.flatnonzero(sharing > 2), "more than two cells share a facet", overlap)
        # Two neighbours must lie on opposite sides of their facet.
        imbalance = np.abs(np.bincount(labels, _turns(grid)))[labels]
        refuse(np.flatnonzero(imbalance > 1), "cells overlap", overlap)
    exterior = np.flatnonzero(sharing == 1)
    touching = _touching(grid, exterior // width, exterior % width)
    refuse(exterior[touching], "cells touch or overlap without sharing their nodes", _JOIN)
    if cell.degree == 2:
        on_facet = cell.facet_levels(cell.nodes).T == 0
        sums = (grid.cells @ on_facet.T.astype(np.int64)).ravel()
        differs = np.bincount(labels, sums)[labels] != sharing * sums
        refuse(np.flatnonzero(differs), "cells do not share their second-order nodes", _JOIN)


def _turns(grid: Grid) -> Floats:
    """Return +1 or -1 for each side: on which hand of its facet the cell lies."""
    cell = grid.cell
    signs = np.sign(determinants(cell, grid.points, grid.cells).sum(axis=1))
    turns = np.empty((len(grid.cells), len(cell.facets)))
    for index, facet in enumerate(cell.facets):
        frame = np.vstack([cell.vertices[facet[1 : cell.dim]], cell.vertices.mean(axis=0)])
        outward = np.sign(np.linalg.det(frame - cell.vertices[facet[0]]))
        nodes = grid.cells[:, facet]
        if cell.dim == 3:  # compare the two neighbours of the lowest node, going round the facet
            ring = nodes[:, [0, 1, 3, 2]] if len(facet) == 4 else nodes
            lowest, rows = ring.argmin(axis=1), np.arange(len(ring))
            nodes = np.stack([ring[rows, (lowest + 1) % len(facet)], ring[rows, lowest - 1]], 1)
        handed = np.sign(nodes[:, 1] - nodes[:, 0]) if cell.dim > 1 else 1
        turns[:, index] = signs * outward * handed
    return turns.ravel()


def _touching(grid: Grid, owners: Indices, facets: Indices) -> np.ndarray:
    """Return which exterior facets have their centre in, or on, another cell."""
    from scipy.spatial import KDTree

    cell = grid.cell
    weights = cell.values(cell.vertices[cell.facets].mean(axis=1))[facets]
    centres = np.einsum("fn,fnx->fx", weights, grid.points[grid.cells[owners]])
    middles = sum(grid.points[column] for column in grid.corners.T) / np.float64(len(cell.vertices))
    count = min(4 * cell.dim, len(middles))
    tree = KDTree(middles, balanced_tree=False)
    near = tree.query(centres, k=np.arange(1, count + 1))[1]
    touching = np.zeros(len(owners), dtype=bool)
    for others in near.T:
        at, outside = pull_back(grid, others, centres)
        if grid.is_embedded:
            sizes = np.linalg.norm(middles[owners] - centres, axis=1)
            outside = np.maximum(outside, distances(grid, others, at, centres) / sizes)
        touching |= (others != owners) & (outside < _COINCIDENT)
    return touching
