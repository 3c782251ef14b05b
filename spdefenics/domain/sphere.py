"""The surface of a sphere, as an icosahedron whose faces are cut into equal triangles."""

import math

import numpy as np

from spdefenics.domain.capacity import require_fit
from spdefenics.domain.grid import Grid
from spdefenics.domain.reference import Floats, Indices, reference_cell

_MEAN_EDGE = 1.2  # on the unit sphere, times the number of cuts


def sphere(h: float, radius: float) -> Grid:
    cuts = max(2, math.ceil(_MEAN_EDGE * radius / h - 1e-9))
    require_fit(math.log10(20) + 2 * math.log10(cuts), 2, f"domain.h = {h:g}", "Use a larger h.")
    corners, faces = _icosahedron()
    lattice, triangles = _cut_triangle(cuts)
    # A node is a whole-numbered mix of the 12 corners, so that faces share theirs exactly.
    mixes = lattice @ np.eye(len(corners), dtype=np.int32)[faces]
    mixes, nodes = np.unique(mixes.reshape(-1, len(corners)), axis=0, return_inverse=True)
    points = sum(np.outer(mix, corner) for mix, corner in zip(mixes.T, corners, strict=True))
    points = radius * points / np.linalg.norm(points, axis=1, keepdims=True)
    cells = nodes.reshape(len(faces), -1)[:, triangles].reshape(-1, 3)
    return Grid(reference_cell("triangle", 1), points, cells, curves=((radius,) * 3,)).renumbered()


def _icosahedron() -> tuple[Floats, Indices]:
    """Return corners at the poles and on two rings of five, and faces that turn outwards."""
    # Square roots round alike on every machine, which sines need not: the fingerprint stays.
    root = math.sqrt(5)
    cos36, cos72 = (root + 1) / 4, (root - 1) / 4
    sin36, sin72 = math.sqrt(1 - cos36 * cos36), math.sqrt(1 - cos72 * cos72)
    turns = [(1, 0), (cos72, sin72), (-cos36, sin36), (-cos36, -sin36), (cos72, -sin72)]
    north = np.array([(0, 0, root), *((2 * x, 2 * y, 1) for x, y in turns)])
    i = np.arange(5)
    here, after, below = 1 + i, 1 + (i + 1) % 5, 7 + (i + 3) % 5
    faces = np.vstack([np.column_stack(f) for f in [(0 * i, here, after), (here, below, after)]])
    return np.vstack([north, -north]), np.vstack([faces, (faces[:, ::-1] + 6) % 12])


def _cut_triangle(cuts: int) -> tuple[Indices, Indices]:
    """Return a triangle's lattice points, as weights that sum to `cuts`, and its pieces."""
    i, j = np.nonzero(np.add.outer(np.arange(cuts + 1), np.arange(cuts + 1)) <= cuts)
    number = np.full((cuts + 2, cuts + 2), -1)
    number[i, j] = np.arange(len(i))
    right, up, far = number[i + 1, j], number[i, j + 1], number[i + 1, j + 1]
    triangles = np.column_stack([number[i, j], right, up, right, far, up]).reshape(-1, 3)
    weights = np.column_stack([cuts - i - j, i, j]).astype(np.int32)
    return weights, triangles[(triangles >= 0).all(axis=1)]
