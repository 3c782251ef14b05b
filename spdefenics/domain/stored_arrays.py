"""The point and cell arrays of a mesh file, as DOLFINx functions."""

from pathlib import Path

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from spdefenics.domain.dolfinx_mesh import to_mesh
from spdefenics.domain.grid import Grid
from spdefenics.domain.io.elements import StoredArray
from spdefenics.domain.io.parsing import damaged
from spdefenics.domain.io.read import read, reading
from spdefenics.domain.reference import Floats, Indices
from spdefenics.domain.repair.assemble import assemble
from spdefenics.runtime.errors import InputError


def read_array(path: Path, name: str, grid: Grid, mesh: Mesh) -> fem.Function:
    """Return a file's array on `mesh` if the file has its `grid`, and else on a new mesh."""
    elements = read(path)
    files_grid, nodes, labels = assemble(elements)
    cell = files_grid.cell
    if not all(
        map(np.array_equal, (grid.cells, grid.points), (files_grid.cells, files_grid.points))
    ):
        mesh = to_mesh(files_grid)
    with reading():
        array = elements.array(name)
    if array.on == "cell":
        degree, keys = 0, labels[:, None]
    elif nodes.max() < len(elements.points):
        degree, keys = cell.degree, elements.numbers[nodes]
    else:  # the centre nodes that were added to incomplete cells have no values
        degree, keys = 1, elements.numbers[nodes[:, : len(cell.vertices)]]
    values = _looked_up(name, array, keys)
    if values.shape[2] == 3:  # files pad vectors to three components
        axes = mesh.geometry.dim
        values = values if values[..., axes:].any() else values[..., :axes]
    width = values.shape[2]
    # Point data are continuous, unless they differ between the two ends of a period.
    for family in ("Lagrange", "DG") if degree else ("DG",):
        space = fem.functionspace(mesh, (family, degree, (width,) if width > 1 else ()))
        function = fem.Function(space, name=name)
        table = function.x.array.reshape(-1, width)
        table[space.dofmap.list] = values
        if np.abs(table[space.dofmap.list] - values).max() <= 1e-9 * np.abs(values).max():
            break
    return function


def _looked_up(name: str, array: StoredArray, keys: Indices) -> Floats:
    """Return [cell, node, component]."""
    known = array.keys
    if len(known) != len(array.values) or not len(known):
        raise damaged(f"its array {name!r} does not hold the values that it announces")
    order = np.argsort(known)
    rows = order[np.searchsorted(known[order], keys).clip(max=len(known) - 1)]
    values = np.asarray(array.values, dtype=np.float64).reshape(len(known), -1)[rows]
    if (gaps := (known[rows] != keys) | ~np.isfinite(values).all(axis=2)).any():
        raise InputError(
            f"its array {name!r} has no finite value in {gaps.any(axis=1).sum()} of the "
            f"{len(keys)} cells. Fill the gaps, and save it again."
        )
    return values
