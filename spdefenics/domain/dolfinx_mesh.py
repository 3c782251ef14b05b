"""Between grids and DOLFINx meshes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import basix.ufl
import dolfinx
import dolfinx.cpp as cpp
import numpy as np
import ufl
from mpi4py import MPI
from mpi4py.util import pkl5

from spdefenics.domain import periodic
from spdefenics.domain.grid import Grid, Group, label_sets
from spdefenics.domain.reference import SHAPES, Indices, reference_cell
from spdefenics.runtime.errors import InputError


def to_mesh(grid: Grid) -> dolfinx.mesh.Mesh:
    """Build the mesh from its parts, since `create_mesh` would reorder the cells."""
    cell, kind, comm = grid.cell, dolfinx.mesh.CellType[grid.cell.shape], MPI.COMM_SELF
    corners = periodic.representatives(grid)[grid.corners] if grid.seams else grid.corners
    is_vertex = np.zeros(len(grid.points), dtype=bool)
    is_vertex[corners] = True
    vertices = (np.cumsum(is_vertex, dtype=np.int32) - 1)[corners]
    topology = cpp.mesh.Topology(
        kind,
        dolfinx.common.IndexMap(comm, int(is_vertex.sum())),
        dolfinx.common.IndexMap(comm, len(grid.cells)),
        cpp.graph.AdjacencyList_int32(np.ascontiguousarray(vertices)),
        np.arange(len(grid.cells)),
    )
    element = basix.ufl.element("Lagrange", cell.shape, cell.degree, shape=grid.points.shape[1:])
    geometry = dolfinx.mesh.create_geometry(
        dolfinx.common.IndexMap(comm, len(grid.points)),
        np.ascontiguousarray(grid.cells, dtype=np.int32),
        dolfinx.fem.coordinate_element(element.basix_element),  # type: ignore[call-arg]
        np.ascontiguousarray(grid.points),
        np.arange(len(grid.points)),
    )
    mesh = cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object)
    return _with_facets(dolfinx.mesh.Mesh(mesh, ufl.Mesh(element)))


def _with_facets(mesh: dolfinx.mesh.Mesh) -> dolfinx.mesh.Mesh:
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    mesh.topology.create_connectivity(dim, dim - 1)
    return mesh


def side_facets(mesh: dolfinx.mesh.Mesh) -> Indices:
    """Return the facet number of every side."""
    return mesh.topology.connectivity(mesh.topology.dim, mesh.topology.dim - 1).array


def is_usable(mesh: dolfinx.mesh.Mesh, grid: Grid) -> bool:
    """Whether the mesh can serve as it is: serial, in double precision, with the grid's axes."""
    geometry = mesh.geometry
    return (
        mesh.comm.size == 1 and geometry.dim == grid.points.shape[1] and geometry.x.dtype == float
    )


def from_mesh(
    mesh: dolfinx.mesh.Mesh,
    cell_tags: Any = None,
    facet_tags: Any = None,
    names: Mapping[str, tuple[int, int]] | None = None,
) -> Grid:
    """Collective over the mesh's ranks. `names` gives each name's dimension and number.

    The points keep the mesh's geometric dimension.
    """
    topology, geometry, dim = mesh.topology, mesh.geometry, mesh.topology.dim
    shapes = [kind.name for kind in topology.entity_types[dim]]
    if len(shapes) > 1 or shapes[0] not in SHAPES:
        raise InputError(
            f"it has {' and '.join(shapes)} cells. Use one of {', '.join(SHAPES)}, "
            "or pass the mesh file, whose cells are then split."
        )
    cell = reference_cell(shapes[0], min(geometry.cmaps[0].degree, 2))
    if geometry.dofmaps[0].shape[1] != len(cell.nodes):
        raise InputError("its geometry is not Lagrange of order 1 or 2. Remake it at order 2.")
    _with_facets(mesh)
    owned = topology.index_map(dim).size_local
    nodes = geometry.index_map()
    to_global = nodes.local_to_global(np.arange(len(geometry.x), dtype=np.int32))
    first_cell = topology.index_map(dim).local_range[0]
    vertices = topology.connectivity(dim, 0).array.reshape(-1, len(cell.vertices))[:owned]
    part = (
        topology.index_map(0).local_to_global(vertices.ravel()),
        geometry.x[: nodes.size_local, : geometry.dim].astype(np.float64),
        to_global[geometry.dofmaps[0][:owned]],
        _original_cells(mesh)[:owned],
        _tagged("cell_tags", cell_tags, mesh, dim, np.arange(owned), first_cell),
        _tagged(
            "facet_tags",
            facet_tags,
            mesh,
            dim - 1,
            side_facets(mesh)[: owned * len(cell.facets)],
            first_cell * len(cell.facets),
        ),
    )
    parts = [part] if mesh.comm.size == 1 else pkl5.Intracomm(mesh.comm).allgather(part)
    joined = map(np.concatenate, zip(*parts, strict=True))
    vertices, points, cells, original, regions, boundaries = joined
    if not len(cells):
        raise InputError("it has no cells. Mesh the geometry first.")

    def groups(pairs: Indices, of_dim: int) -> tuple[Group, ...]:
        named = {number: name for name, (d, number) in (names or {}).items() if d == of_dim}
        return tuple(
            Group(named.get(number) or str(number), number, pairs[pairs[:, 0] == number, 1])
            for number in np.unique(pairs[:, 0]).tolist()
        )

    grid = Grid(cell, points, cells, groups(regions, dim), groups(boundaries, dim - 1))
    grid = _with_seams(grid, vertices)
    if mesh.comm.size == 1:
        return grid.renumbered()
    return _in_serial_order(grid.reordered(np.argsort(original)), geometry.dim)


def _original_cells(mesh: dolfinx.mesh.Mesh) -> Indices:
    """Return where each of this rank's cells stood before the mesh was split between ranks."""
    if mesh.comm.size == 1:
        return np.arange(len(mesh.geometry.dofmaps[0]))
    try:
        return np.asarray(mesh.topology.original_cell_index)
    except RuntimeError:  # a submesh keeps no such record
        raise InputError(
            "it is a submesh that is split between MPI ranks, so the order of its cells would "
            "depend on their number. Make its parent on MPI.COMM_SELF."
        ) from None


def _with_seams(grid: Grid, vertices: Indices) -> Grid:
    """Keep a mesh periodic whose topology has one vertex, among `vertices`, for several nodes."""
    nodes = grid.corners.ravel()
    one_node = np.empty(vertices.max() + 1, dtype=nodes.dtype)
    one_node[vertices] = nodes
    if (one_node[vertices] == nodes).all():
        return grid
    sides = grid.exterior_sides()
    on_sides = replace(grid, cells=vertices.reshape(len(grid.cells), -1)).side_corners(sides)
    labels = label_sets(on_sides)
    order = np.argsort(labels, kind="stable")
    ordered = np.take_along_axis(grid.side_corners(sides), np.argsort(on_sides, axis=1), axis=1)
    twins = np.flatnonzero(np.diff(labels[order]) == 0)
    links = np.stack([ordered[order[twins]], ordered[order[twins + 1]]], axis=2)
    return periodic.as_declared(grid, list(links)) if len(links) else grid


def _tagged(
    key: str, tags: Any, mesh: dolfinx.mesh.Mesh, dim: int, entities: Indices, offset: int
) -> Indices:
    """Return (number, offset + i) for each tag on `entities[i]`."""
    if tags is None:
        return np.empty((0, 2), dtype=np.int64)
    if not isinstance(tags, dolfinx.mesh.MeshTags) or tags.dim != dim:
        raise InputError(f"{key} must be dolfinx.mesh.MeshTags of dimension {dim}.")
    if tags.topology is not mesh.topology._cpp_object:
        raise InputError(f"{key} belong to another mesh. Make them on this one.")
    if (tags.values % 1).any():
        raise InputError(f"{key} must have whole numbers as values.")
    pairs = [np.empty((0, 2), dtype=np.int64)]
    for number in np.unique(tags.values):
        members = np.flatnonzero(np.isin(entities, tags.indices[tags.values == number]))
        pairs.append(np.stack([np.full_like(members, number), members + offset], axis=1))
    return np.concatenate(pairs)


def _in_serial_order(grid: Grid, gdim: int) -> Grid:
    """Order the cells as DOLFINx would on one rank, so that the rank count changes no number."""
    element = basix.ufl.element("Lagrange", grid.cell.shape, grid.cell.degree, shape=(gdim,))
    cells = grid.cells.astype(np.int64)
    serial = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(element), grid.points)
    return grid.reordered(np.asarray(serial.topology.original_cell_index))
