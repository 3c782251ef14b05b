"""A depth-buffered rasteriser of triangles.

matplotlib has no depth buffer, blends colours where values should be blended, and is slow on large
meshes. Here the mesh is rasterised once, and each field then costs one sparse product.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from spdefenics.results.field_space import Array

type Indices = NDArray[np.integer]
type Visible = Callable[[Indices, Array], NDArray[np.bool_]]

_BATCH = 2**19  # pixels that are tested at once, which bounds the memory


@dataclass(frozen=True)
class Raster:
    """For each pixel, bottom row first, the nearest triangle (or -1) and its vertices' weights."""

    triangle: Indices
    depth: Array
    weights: sparse.csr_array
    extent: tuple[float, float, float, float]

    def image(self, values: Array) -> Array:
        """Return the image of values at the vertices, NaN where there is no triangle."""
        pixels = (self.weights @ values).reshape(self.depth.shape)
        return np.where(self.triangle < 0, np.nan, pixels)


def rasterise(
    points: Array, triangles: Indices, shape: tuple[int, int], visible: Visible | None = None
) -> Raster:
    """Rasterise triangles whose points are (right, up, towards the eye), into (rows, columns).

    `visible(triangles, barycentric)` may cut parts of triangles away.
    """
    low, high = points[:, :2].min(axis=0), points[:, :2].max(axis=0)
    size = np.array(shape[::-1])
    corners = ((points[:, :2] - low) / (high - low) * size - 0.5)[triangles]
    first = np.ceil(corners.min(axis=1) - 1e-9).astype(np.int64)
    box = np.floor(corners.max(axis=1) + 1e-9).astype(np.int64) - first + 1
    sides = corners[:, 1:] - corners[:, :1]
    area = _cross(sides[:, 0], sides[:, 1])
    counts = np.where(np.abs(area) > 1e-12, box[:, 0] * box[:, 1], 0)
    ends = np.cumsum(counts)

    nearest = np.full(size.prod(), -1)
    depth = np.full(size.prod(), -np.inf)
    weights = np.zeros((size.prod(), 3))
    for start in range(0, ends[-1], _BATCH):
        candidate = np.arange(start, min(start + _BATCH, ends[-1]))
        owner = np.searchsorted(ends, candidate, side="right")
        row, column = np.divmod(candidate - (ends - counts)[owner], box[owner, 0])
        xy = first[owner] + np.column_stack([column, row])
        offset = xy - corners[owner, 0]
        s = _cross(offset, sides[owner, 1]) / area[owner]
        t = _cross(sides[owner, 0], offset) / area[owner]
        inside = np.minimum(np.minimum(s, t), 1 - s - t) >= -1e-9
        owner, pixel = owner[inside], (xy[:, 1] * size[0] + xy[:, 0])[inside]
        barycentric = np.column_stack([1 - s - t, s, t])[inside]
        height = np.einsum("nk,nk->n", barycentric, points[triangles[owner], 2])
        if visible is not None:
            height[~visible(owner, barycentric)] = np.nan
        np.fmax.at(depth, pixel, height)
        won = np.flatnonzero(height == depth[pixel])
        won = won[np.unique(pixel[won], return_index=True)[1]]
        nearest[pixel[won]], weights[pixel[won]] = owner[won], barycentric[won]

    matrix = combinations(weights, triangles[nearest], len(points))
    extent = (low[0], high[0], low[1], high[1])
    return Raster(nearest.reshape(shape), depth.reshape(shape), matrix, extent)


def combinations(weights: Array, columns: Indices, size: int) -> sparse.csr_array:
    """Return the matrix whose row i has `weights[i]` in `columns[i]`."""
    starts = np.arange(len(weights) + 1) * weights.shape[1]
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(weights), size))


def _cross(a: Array, b: Array) -> Array:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
