"""Sizes of cells, from the coordinate map alone: nothing here is compiled."""

import itertools
from collections.abc import Iterator

import basix
import numpy as np

from spdefenics.domain.grid import Grid, label_sets
from spdefenics.domain.reference import Cell, Floats, Indices
from spdefenics.runtime.errors import InputError

MEASURES = {1: "length", 2: "area", 3: "volume"}
_FLAT = 1e-12  # a Jacobian this small, relative to the product of its rows, is rounding error


def show(point: Floats) -> str:
    return "(" + ", ".join(f"{x:.6g}" for x in point) + ")"


def _jacobians(cell: Cell, points: Floats, cells: Indices, at: Floats) -> Iterator[Floats]:
    """Yield [cell, point, reference axis, axis] for a few cells at a time."""
    gradients = cell.gradients(at).reshape(-1, len(cell.nodes))
    step = max(1, 2**16 // len(at))
    for start in range(0, max(len(cells), 1), step):
        nodes = points[cells[start : start + step]]
        jacobians = gradients @ (nodes - nodes[:, :1])
        yield jacobians.reshape(len(nodes), len(at), cell.dim, nodes.shape[2])


def _orientations(jacobians: Floats) -> Floats:
    """Return a curve's tangent or a surface's normal, as long as the map stretches it."""
    first = jacobians[..., 0, :]
    return first if jacobians.shape[-2] == 1 else np.cross(first, jacobians[..., 1, :])


def _determinants(jacobians: Floats) -> Floats:
    """Return [cell, point]. On a curve or surface, it is negative only where a cell turns back."""
    if jacobians.shape[-2] == jacobians.shape[-1]:
        return np.linalg.det(jacobians)
    directions = _orientations(jacobians)
    agreement = np.einsum("cpx,cx->cp", directions, directions.sum(axis=1))
    return np.copysign(np.linalg.norm(directions, axis=-1), agreement)


def _probes(cell: Cell) -> Floats:
    return cell.nodes[:1] if cell.is_affine else cell.nodes


def determinants(cell: Cell, points: Floats, cells: Indices) -> Floats:
    """Return the Jacobian determinant as [cell, node]; one column where it is constant."""
    parts = _jacobians(cell, points, cells, _probes(cell))
    return np.concatenate([_determinants(part) for part in parts])


def volume(grid: Grid) -> float:
    cell = grid.cell
    degree = cell.dim * (cell.degree - 1) if cell.is_simplex else cell.dim * cell.degree - 1
    if grid.is_embedded and not cell.is_affine:
        degree += 6  # the determinant is a square root, which no rule integrates exactly
    at, weights = map(np.asarray, basix.make_quadrature(basix.CellType[cell.shape], degree))
    parts = _jacobians(cell, grid.points, grid.cells, at)
    return float(sum(np.abs(_determinants(part) @ weights).sum() for part in parts))


def sharpest_bend(grid: Grid) -> float:
    """Return the largest angle, in degrees, by which a curve or surface turns from cell to cell."""
    corners = grid.points[grid.side_corners()]
    centres = np.repeat(grid.points[grid.corners].mean(axis=1), len(grid.cell.facets), axis=0)
    inward = centres - corners[:, 0]
    if grid.cell.dim == 2:
        edge = corners[:, 1] - corners[:, 0]
        inward -= edge * ((inward * edge).sum(axis=1) / (edge * edge).sum(axis=1))[:, None]
    inward /= np.linalg.norm(inward, axis=1, keepdims=True)
    labels = label_sets(grid.side_corners())
    sums = np.linalg.norm([np.bincount(labels, column) for column in inward.T], axis=0)
    return float(
        np.degrees(2 * np.arcsin(min(1, sums[np.bincount(labels) == 2].max(initial=0) / 2)))
    )


def largest_diameter(grid: Grid) -> float:
    pairs = itertools.combinations(grid.corners.T, 2)
    edges = (grid.points[a] - grid.points[b] for a, b in pairs)
    return float(np.sqrt(max(np.einsum("ij,ij->i", edge, edge).max() for edge in edges)))


def require_valid_cells(grid: Grid, labels: Indices | None = None) -> None:
    """Refuse cells of no size and cells that fold over. `labels` are the file's numbers."""
    cell, signs = grid.cell, []
    for part in _jacobians(cell, grid.points, grid.cells, _probes(cell)):
        size, scale = _determinants(part), np.linalg.norm(part, axis=-1).prod(axis=-1)
        signs.append(np.sign(size) * (np.abs(size) > _FLAT * scale))
    sign = np.concatenate(signs)
    # A straight corner of a quadrilateral is harmless, so only a change of sign is a fold.
    for faulty, fault in (
        (~sign.any(axis=1), f"has zero {MEASURES[cell.dim]}"),
        (np.ptp(sign, axis=1) == 2, "folds over itself"),
    ):
        if faulty.any():
            first = int(faulty.argmax())
            centre = grid.points[grid.corners[first]].mean(axis=0)
            raise InputError(
                f"element {first if labels is None else labels[first]}, near {show(centre)}, "
                f"{fault} ({faulty.sum()} in all). Remake or optimise the mesh there."
            )


def require_finite(points: Floats) -> None:
    if not (np.abs(points) < 1e50).all():
        raise InputError("a node's coordinate is not finite, or is beyond 1e50. Remake the mesh.")
