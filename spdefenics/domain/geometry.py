"""Sizes of cells, from the coordinate map alone: nothing here is compiled."""

import itertools
from collections.abc import Iterator

import basix
import numpy as np

from spdefenics.domain.grid import Grid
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
    for start in range(0, len(cells), step):
        nodes = points[cells[start : start + step]]
        yield (gradients @ (nodes - nodes[:, :1])).reshape(-1, len(at), cell.dim, cell.dim)


def _probes(cell: Cell) -> Floats:
    return cell.nodes[:1] if cell.is_affine else cell.nodes


def determinants(cell: Cell, points: Floats, cells: Indices) -> Floats:
    """Return the Jacobian determinant as [cell, node]; one column where it is constant."""
    parts = _jacobians(cell, points, cells, _probes(cell))
    return np.concatenate([np.linalg.det(part) for part in parts])


def volume(grid: Grid) -> float:
    cell = grid.cell
    degree = cell.dim * (cell.degree - 1) if cell.is_simplex else cell.dim * cell.degree - 1
    at, weights = map(np.asarray, basix.make_quadrature(basix.CellType[cell.shape], degree))
    parts = _jacobians(cell, grid.points, grid.cells, at)
    return float(sum(np.abs(np.linalg.det(part) @ weights).sum() for part in parts))


def largest_diameter(grid: Grid) -> float:
    pairs = itertools.combinations(grid.corners.T, 2)
    edges = (grid.points[a] - grid.points[b] for a, b in pairs)
    return float(np.sqrt(max(np.einsum("ij,ij->i", edge, edge).max() for edge in edges)))


def require_valid_cells(grid: Grid, labels: Indices | None = None) -> None:
    """Refuse cells of no size and cells that fold over. `labels` are the file's numbers."""
    cell, signs = grid.cell, []
    for part in _jacobians(cell, grid.points, grid.cells, _probes(cell)):
        size, scale = np.linalg.det(part), np.linalg.norm(part, axis=-1).prod(axis=-1)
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
