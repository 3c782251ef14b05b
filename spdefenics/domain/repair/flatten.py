"""Give a mesh that was saved in three dimensions the coordinates of its own line or plane.

A curved mesh keeps those of its space: x and y for a curve in the xy plane, and else z too.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spdefenics.domain.geometry import require_finite, show
from spdefenics.domain.grid import Grid

type Warn = Callable[[str], None]  # told of each change that the user should know about

_FLAT = 1e-6  # of the mesh's size: loose enough for coordinates in single precision


def flattened(grid: Grid, warn: Warn) -> Grid:
    points, dim = grid.points, grid.cell.dim
    require_finite(points)
    if points.shape[1] == dim:
        return grid
    spans = np.ptp(points, axis=0)
    tolerance = _FLAT * spans.max()
    if (spans[dim:] <= tolerance).all():
        return replace(grid, points=points[:, :dim].copy())
    centred = points - points.mean(axis=0)
    directions = np.linalg.eigh(centred.T @ centred)[1]  # the mesh spans the last `dim`
    if np.abs(centred @ directions[:, :-dim]).max() > tolerance:
        is_in_xy = (spans[2:] <= tolerance).all()
        return replace(grid, points=points[:, :2].copy()) if is_in_xy else grid
    # The new axes are the old ones, in their order, as seen in the mesh's line or plane.
    projector = directions[:, -dim:] @ directions[:, -dim:].T
    axes: list[np.ndarray] = []
    for axis in range(len(projector)):
        if len(axes) < dim and projector[axis, axis] > 1e-3:
            axes.append(np.round(projector[axis] / np.sqrt(projector[axis, axis]), 14) + 0.0)
            projector = projector - np.outer(axes[-1], axes[-1])
    warn(
        f"The mesh does not lie {'along the x axis' if dim == 1 else 'in the xy plane'}, so "
        + " and ".join(
            f"{name} is measured along {show(a)}" for name, a in zip("xy", axes, strict=False)
        )
        + "."
    )
    return replace(grid, points=points @ np.transpose(axes))
