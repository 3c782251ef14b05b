"""Any cell of any degree as straight simplices on its nodes, and plane cuts through them."""

import numpy as np
from dolfinx import fem
from scipy import sparse
from scipy.spatial import Delaunay

from spdefenics.results.field_space import Array
from spdefenics.results.pictures.raster import Indices, combinations

# The edges that a cut's triangles end on, by how many of a tetrahedron's sorted nodes are below it.
_CUT_EDGES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


def of_cells(space: fem.FunctionSpace) -> Indices:
    """Return the nodes of simplices that fill the mesh."""
    pattern = _tiling(space.element.interpolation_points)
    return space.dofmap.list[:, pattern].reshape(-1, pattern.shape[1])


def of_facets(space: fem.FunctionSpace, facets: Indices) -> Indices:
    """Return the nodes of simplices that cover these facets."""
    topology = space.mesh.topology
    dim = topology.dim
    to_cells = topology.connectivity(dim - 1, dim)
    cells = to_cells.array[to_cells.offsets[facets]]
    of_cell = topology.connectivity(dim, dim - 1).array.reshape(len(space.dofmap.list), -1)
    sides = (of_cell[cells] == facets[:, None]).argmax(axis=1)
    parts = []
    for side, closure in enumerate(space.ufl_element().entity_closure_dofs[dim - 1]):
        pattern = np.array(closure)[_tiling(space.element.interpolation_points[closure])]
        parts.append(space.dofmap.list[cells[sides == side]][:, pattern].reshape(-1, dim))
    return np.concatenate(parts)


def cut(tetrahedra: Indices, level: Array) -> sparse.csr_array:
    """Return the triangles on which `level` is zero: each three rows weigh the nodes into one."""
    below = (level < 0)[tetrahedra].sum(axis=1)
    parts = []
    for count, edges in _CUT_EDGES.items():
        crossed = tetrahedra[below == count]
        ordered = np.take_along_axis(crossed, np.argsort(level[crossed], axis=1), axis=1)
        parts.append(ordered[:, np.array(edges)].reshape(-1, 2))
    ends = np.concatenate(parts)
    share = level[ends[:, 0]] / (level[ends[:, 0]] - level[ends[:, 1]])
    return combinations(np.column_stack([1 - share, share]), ends, len(level))


def _tiling(points: Array) -> Indices:
    """Split the hull of reference points, which may lie in a plane or on a line."""
    centred = points - points.mean(axis=0)
    _, spread, directions = np.linalg.svd(centred, full_matrices=False)
    local = centred @ directions[spread > 1e-9].T
    if local.shape[1] == 1:
        order = np.argsort(local[:, 0])
        return np.column_stack([order[:-1], order[1:]])
    simplices = Delaunay(local).simplices
    volumes = np.linalg.det(local[simplices[:, 1:]] - local[simplices[:, :1]])
    return simplices[np.abs(volumes) > 1e-9]
