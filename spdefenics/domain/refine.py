"""Uniform refinement. A child's vertices are among its parent's second-order nodes."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import basix
import numpy as np

from spdefenics.domain.geometry import determinants
from spdefenics.domain.grid import Grid, Group, label_sets
from spdefenics.domain.reference import Floats, Indices, reference_cell
from spdefenics.runtime.layout import Layout

# "ij" is the midpoint of vertices i and j.
_TRIANGLES = "00 01 02, 01 11 12, 02 12 22, 12 02 01"
_TETRAHEDRA = (
    "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33,"
    "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23"
)
_CUTS = ((0, 1, 2, 3), (0, 2, 1, 3), (0, 1, 3, 2))  # relabellings; each cuts from "02" to "13"
_LEAST_SHARE = 0.3  # of its size that a cell keeps when nodes move onto a curve


@dataclass(frozen=True, eq=False)
class Refinement[Parent]:
    """How the cells of a refined domain lie in those of its parent.

    Cell `i` lies in cell `parent_cells[i]`, where its vertices have the reference coordinates
    `patterns[kinds[i]]`, of shape [vertex, axis].
    """

    parent: Parent
    parent_cells: Indices
    patterns: Floats
    kinds: Indices


@functools.cache
def patterns(shape: str) -> Floats:
    """Return the children's vertices as [kind, vertex, axis] in the parent's reference cell."""
    vertices = reference_cell(shape, 1).vertices
    if shape not in ("triangle", "tetrahedron"):
        return (vertices[:, None] + vertices) / 2
    table, cuts = (_TRIANGLES, [(0, 1, 2)]) if shape == "triangle" else (_TETRAHEDRA, _CUTS)
    ends = np.array([[list(map(int, pair)) for pair in row.split()] for row in table.split(",")])
    return np.concatenate([vertices[np.array(cut)[ends]].mean(axis=2) for cut in cuts])


def refine(grid: Grid) -> tuple[Grid, Indices, Indices]:
    """Return the nested finer grid, each child's parent, and each child's kind."""
    cell, shapes = grid.cell, patterns(grid.cell.shape)
    parents, kinds = _children(grid)
    lattice = reference_cell(cell.shape, 2).nodes
    local = np.abs(shapes[:, :, None] - lattice).sum(axis=-1).argmin(axis=-1)
    nodes, points = grid.cells, grid.points
    if cell.degree == 1:
        nodes = _second_order_nodes(cell.shape, nodes)
        points = np.empty((nodes.max() + 1, points.shape[1]))
        _place(points, nodes, grid, np.arange(len(nodes)), lattice)
    cells = nodes[parents[:, None], local[kinds]]
    if cell.degree == 2:
        cells = _second_order_nodes(cell.shape, cells)
        points = np.empty((cells.max() + 1, points.shape[1]))
        for kind, shape in enumerate(shapes):
            at = reference_cell(cell.shape, 1).values(lattice) @ shape
            _place(points, cells[kinds == kind], grid, parents[kinds == kind], at)
    regions = tuple(
        group._replace(members=np.flatnonzero(np.isin(parents, group.members)))
        for group in grid.regions
    )
    boundaries, seams = (sides(grid, groups, kinds) for groups in (grid.boundaries, grid.seams))
    return Grid(cell, points, cells, regions, boundaries, seams=seams).renumbered(), parents, kinds


def nesting(domain: Any, parent: Any, counts: list[int]) -> Refinement[Any]:
    """Return how a box's simplices lie in those of a box of `counts` bricks, which it halves."""
    corners, frames = (grid.points[grid.corners] for grid in (domain._grid, parent._grid))
    low, size = frames.min(axis=(0, 1)), np.ptp(frames, axis=(0, 1)) / counts

    def bricks(simplices: Floats) -> Any:
        return np.ravel_multi_index(((simplices.mean(axis=1) - low) // size).astype(int).T, counts)

    candidates = np.argsort(bricks(frames)).reshape(np.prod(counts), -1)[bricks(corners)]
    inverses = np.linalg.inv(frames[:, 1:] - frames[:, :1])
    offsets = corners.mean(axis=1, keepdims=True) - frames[candidates, 0]
    centres = np.einsum("cpi,cpij->cpj", offsets, inverses[candidates])
    depths = np.minimum(centres.min(axis=-1), 1 - centres.sum(axis=-1))
    cells = candidates[np.arange(len(corners)), depths.argmax(axis=1)]
    places = (corners - frames[cells, :1]) @ inverses[cells]
    halves = np.rint(2 * places).astype(np.int64)
    codes = halves.reshape(len(cells), -1) @ 3 ** np.arange(halves[0].size)
    _, first, kinds = np.unique(codes, return_index=True, return_inverse=True)
    return Refinement(parent, cells, halves[first] / 2, kinds)


def in_ancestor(domain: Any, ancestor: Any, cells: Indices, at: Floats) -> tuple[Indices, Floats]:
    """Return the cells and reference coordinates that places have in a domain's `ancestor`."""
    linear = reference_cell(domain._grid.cell.shape, 1)
    while domain is not ancestor:
        cut = domain.refinement
        at = np.einsum("nv,nvd->nd", linear.values(at), cut.patterns[cut.kinds[cells]])
        cells, domain = cut.parent_cells[cells], cut.parent
    return cells, at


def _children(grid: Grid) -> tuple[Indices, Indices]:
    count = 2**grid.cell.dim
    parents = np.repeat(np.arange(len(grid.cells), dtype=np.int32), count)
    kinds = np.tile(np.arange(count, dtype=np.int32), len(grid.cells))
    if grid.cell.shape == "tetrahedron":
        kinds += count * _shortest_cuts(grid)[parents]
    return parents, kinds


def _shortest_cuts(grid: Grid) -> Indices:
    """Cutting each inner octahedron along its shortest diagonal keeps the shapes from decaying."""
    lengths = []
    for cut in _CUTS:
        a, b, c, d = (grid.points[grid.cells[:, vertex]] for vertex in cut)
        diagonal = (a - b) + (c - d)
        # The slant settles ties whatever the rounding, and keeps a cube's usual pattern.
        slant = diagonal @ np.array([1.0, 1.1, 1.3])
        lengths.append(np.einsum("ij,ij->i", diagonal, diagonal) - 1e-4 * slant**2)
    return np.argmin(lengths, axis=0).astype(np.int32)


def _second_order_nodes(shape: str, corners: Indices) -> Indices:
    """Add a node on each edge, quadrilateral and hexahedron, shared between neighbours."""
    columns, count = [corners], int(corners.max()) + 1
    for entities in basix.topology(basix.CellType[shape])[1:]:
        if len(entities[0]) == 3:
            break
        labels = label_sets(corners[:, entities].reshape(-1, len(entities[0])))
        columns.append(count + labels.reshape(len(corners), -1))
        count += int(labels.max()) + 1
    return np.hstack(columns, dtype=np.int32)


def _place(points: Floats, nodes: Indices, grid: Grid, parents: Indices, at: Floats) -> None:
    """Place node `nodes[i, j]` at the image of `at[j]` in cell `parents[i]`."""
    # The weights are multiples of 2^-9: rounding to them makes the sums the same everywhere.
    weights = np.round(grid.cell.values(at) * 2**9) / 2**9
    cells = grid.cells[parents]
    for column, row in zip(nodes.T, weights, strict=True):
        points[column] = sum(row[j] * grid.points[cells[:, j]] for j in np.flatnonzero(row))


def sides(grid: Grid, coarse: tuple[Group, ...], kinds: Indices) -> tuple[Group, ...]:
    """Return the children's sides that lie on each group's."""
    cell, width = grid.cell, len(grid.cell.facets)
    # lies_on[kind, child's facet, parent's facet]
    lies_on = (cell.facet_levels(patterns(cell.shape)[:, cell.facets]) == 0).all(axis=2)
    groups = []
    for group in coarse:
        owners, facets = np.divmod(group.members, width)
        children = owners[:, None] * 2**cell.dim + np.arange(2**cell.dim)
        side, child, facet = np.nonzero(lies_on[kinds[children], :, facets[:, None]])
        groups.append(group._replace(members=np.sort(children[side, child] * width + facet)))
    return tuple(groups)


def snapped(grid: Grid, curves: tuple[tuple[float, ...], ...], nodes: Layout) -> Grid:
    """Move the boundary or the closed surface onto the curves, unless that would crush a cell."""
    shift = np.zeros_like(grid.points)
    rims = [nodes.with_ghosts(grid.side_corners(group.members)) for group in grid.boundaries]
    for radii, rim in zip(curves, rims or [np.arange(len(shift), dtype=np.int32)], strict=True):
        start = grid.points[rim]
        shift[rim] = start / np.linalg.norm(start / radii, axis=1, keepdims=True) - start
    cells = grid.cells[shift.any(axis=1)[grid.cells].any(axis=1)]
    before = determinants(grid.cell, grid.points, cells)
    while True:
        after = determinants(grid.cell, grid.points + shift, cells)
        crushed = (after / before < _LEAST_SHARE).any(axis=1)
        if not nodes.any(crushed.any()):
            return replace(grid, points=grid.points + shift, curves=curves)
        shift[nodes.with_ghosts(cells[crushed])] /= 2
