"""Find the cell that holds a point, and the point's reference coordinates in it."""

import dolfinx
import numpy as np

from spdefenics.domain.geometry import largest_diameter
from spdefenics.domain.grid import Grid
from spdefenics.domain.reference import Floats, Indices, reference_cell

OUTSIDE, ELSEWHERE = -1, -2  # in place of a cell; the second is in another rank's share
_TOLERANCE = 1e-8  # in reference coordinates


class Locator:
    """`reach` is how far from a curve or surface a point may lie, and still count as on it."""

    def __init__(self, grid: Grid, mesh: dolfinx.mesh.Mesh, reach: float) -> None:
        self._grid, self._mesh = grid, mesh
        self._reach = reach if grid.is_embedded else 0
        self._h = largest_diameter(grid)
        padding = _TOLERANCE * self._h + 2 * _bulge(grid) + self._reach
        self._tree = dolfinx.geometry.bb_tree(mesh, grid.cell.dim, padding=padding)

    def locate(self, points: Floats) -> tuple[Indices, Floats]:
        grid = self._grid
        cells, reference, beyond = self._nearest(self._tree, points)
        missed = beyond > (self._reach or _TOLERANCE)
        cells[missed], reference[missed] = OUTSIDE, 0
        if grid.curves and grid.boundaries and (gap := missed & _within_curves(grid, points)).any():
            # Between the polygon and the true curve, the nearest cell's edge stands in.
            sides = np.concatenate([group.members for group in grid.boundaries])
            rim = np.unique(sides // len(grid.cell.facets)).astype(np.int32)
            tree = dolfinx.geometry.bb_tree(
                self._mesh, grid.cell.dim, padding=self._h / 2, entities=rim
            )
            cells[gap], near, _ = self._nearest(tree, points[gap])
            reference[gap] = grid.cell.clipped(near)
        return cells, reference

    def _nearest(
        self, tree: dolfinx.geometry.BoundingBoxTree, points: Floats
    ) -> tuple[Indices, Floats, Floats]:
        """Return each point's best cell, its coordinates there, and how far outside they lie.

        On a curve or surface that is a distance in space, and elsewhere one in the reference cell.
        """
        grid = self._grid
        cells = np.full(len(points), OUTSIDE, dtype=np.int32)
        reference, beyond = np.zeros((len(points), grid.cell.dim)), np.full(len(points), np.inf)
        for start in range(0, len(points), 2**14):
            batch = points[start : start + 2**14]
            padded = np.pad(batch, [(0, 0), (0, 3 - batch.shape[1])])
            links = dolfinx.geometry.compute_collisions_points(tree, padded)
            counts = np.diff(links.offsets)
            if not counts.any():
                continue
            owners = np.repeat(np.arange(len(batch)), counts)
            at, outside = pull_back(grid, links.array, batch[owners])
            if grid.is_embedded:
                at = grid.cell.clipped(at)
                outside = distances(grid, links.array, at, batch[owners])
            best = np.lexsort((links.array, outside, owners))[links.offsets[:-1][counts > 0]]
            rows = start + owners[best]
            cells[rows], reference[rows] = links.array[best], at[best]
            beyond[rows] = outside[best]
        return cells, reference, beyond


def pull_back(grid: Grid, cells: Indices, points: Floats) -> tuple[Floats, Floats]:
    """Invert the coordinate map by Newton's method, which takes one step on an affine cell.

    A point beside a curve or surface is projected onto it.
    """
    cell, nodes = grid.cell, grid.points[grid.cells[cells]]
    thickness = np.sort(np.ptp(nodes, axis=1), axis=1)[:, -cell.dim]
    rounding = 4 * np.spacing(np.abs(points).max(axis=1)) / thickness
    points, nodes = points - nodes[:, 0], nodes - nodes[:, :1]
    at = np.tile(cell.vertices.mean(axis=0), (len(points), 1))
    active = np.arange(len(points))
    for _ in range(30):
        residual = points[active] - np.einsum("pn,pnx->px", cell.values(at[active]), nodes[active])
        jacobian = (cell.gradients(at[active]) @ nodes[active]).transpose(0, 2, 1)
        if grid.is_embedded:
            residual = np.einsum("pxr,px->pr", jacobian, residual)
            jacobian = jacobian.transpose(0, 2, 1) @ jacobian
        # Outside its cell a map may be singular. Such a point takes a step and is tried again.
        jacobian[np.linalg.det(jacobian) == 0] = np.eye(cell.dim)
        step = np.linalg.solve(jacobian, residual[..., None])[..., 0]
        at[active] = (at[active] + step).clip(-2, 3)
        active = active[(np.abs(step).max(axis=1) > _TOLERANCE) & (not cell.is_affine)]
        if not len(active):
            break
    outside = cell.facet_levels(at).max(axis=1) - rounding
    outside[active] = np.inf
    return at, outside


def distances(grid: Grid, cells: Indices, reference: Floats, points: Floats) -> Floats:
    """Return how far each point lies from the place with these reference coordinates."""
    places = np.einsum("pn,pnx->px", grid.cell.values(reference), grid.points[grid.cells[cells]])
    return np.linalg.norm(places - points, axis=1)


def _bulge(grid: Grid) -> float:
    """Return how far second-order nodes lie from the straight cell."""
    if grid.cell.degree == 1:
        return 0.0
    weights = reference_cell(grid.cell.shape, 1).values(grid.cell.nodes)
    corners = grid.points[grid.corners]
    offsets = (
        grid.points[nodes] - w @ corners for nodes, w in zip(grid.cells.T, weights, strict=True)
    )
    return float(max(np.abs(offset).max() for offset in offsets))


def _within_curves(grid: Grid, points: Floats) -> np.ndarray:
    outer, *holes = (np.linalg.norm(points / radii, axis=1) for radii in grid.curves)
    return np.all([outer <= 1 + _TOLERANCE, *(r >= 1 - _TOLERANCE for r in holes)], axis=0)
