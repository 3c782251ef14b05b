"""Turn a file's elements into a grid: choose the cells, mend what is harmless, refuse the rest."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType

from spdefenics.domain import geometry, periodic
from spdefenics.domain.grid import Grid, Group, label_sets
from spdefenics.domain.io.cell_types import SHAPES
from spdefenics.domain.io.elements import ElementBlock, Elements, joined
from spdefenics.domain.io.parsing import damaged
from spdefenics.domain.reference import Floats, Indices, reference_cell
from spdefenics.domain.repair import conformity
from spdefenics.domain.repair.flatten import Warn, flattened
from spdefenics.domain.repair.split import completed, simplices
from spdefenics.runtime.errors import InputError

_SMOOTH = 60  # degrees between neighbouring cells; a sharper bend is a corner


class AssembledGrid(NamedTuple):
    """A grid, and where its cells and their nodes are in the file."""

    grid: Grid
    nodes: Indices  # [cell, local node]: rows of the file's points
    labels: Indices


def assemble(
    elements: Elements, warn: Warn = lambda _: None, *, glue: bool = False
) -> AssembledGrid:
    """With `glue`, make the grid periodic as the file declares."""
    for message in elements.warnings:
        warn(message)
    points, dim, rows_of = elements.points, elements.dim, elements.row_finder()
    if dim == 0:
        raise InputError("it holds no cells. Mesh the geometry before saving.")
    if dim == 1 < elements.modelled_dim:
        raise _only_boundary(elements.modelled_dim)
    blocks = [block._replace(nodes=rows_of(_in_basix_order(block))) for block in elements.blocks]
    geometry.require_finite(points)
    cells = [block for block in blocks if block.dim == dim and len(block.ids)]
    is_grouped = _are_grouped(elements, dim - 1)
    facets = [block.take(is_grouped[block.ids]) for block in blocks if is_grouped[block.ids].any()]

    merged = conformity.merge_coincident(points, cells, warn)
    cells = [block._replace(nodes=merged[block.nodes]) for block in cells]
    degree = cells[0].degree
    if any(block.degree > degree for block in facets) or any(b.degree != degree for b in cells):
        raise InputError("it mixes first- and second-order elements. Mesh it all at one order.")
    facets = [block._replace(nodes=merged[block.corners]) for block in facets]
    points, cells = completed(points, cells)
    if len(shapes := {block.shape for block in cells}) > 1 or shapes & {"prism", "pyramid"}:
        pieces = "triangles" if dim == 2 else "tetrahedra"
        warn(f"Its {' and '.join(sorted(shapes))} cells were split into {pieces}.")
        cells, facets = [*map(simplices, cells)], [*map(simplices, facets)]
    block, regions = _distinct(joined(cells), elements, warn)
    if dim == 1:
        block = _left_to_right(points, block)

    grid = Grid(reference_cell(block.shape, degree), points, block.nodes, regions)
    side_labels, boundaries = _boundaries(grid, facets, elements, warn)
    node_sets = {name: merged[rows_of(nodes)] for name, nodes in elements.node_sets.items()}
    grid = replace(grid, boundaries=boundaries)
    grid = _with_node_sets(grid, side_labels, node_sets, elements.node_set_numbers)
    if glue and elements.periodic:
        links = [link[np.isin(link, elements.numbers).all(axis=1)] for link in elements.periodic()]
        grid = periodic.as_declared(grid, [merged[rows_of(link)] for link in links])
    grid = flattened(grid.renumbered(), warn)
    geometry.require_valid_cells(grid, block.labels)
    _require_meant(grid, elements.modelled_dim, warn)
    conformity.require_conforming(grid, side_labels)
    order = _z_order(grid)
    return AssembledGrid(grid.reordered(order), block.nodes[order], block.labels[order])


def _require_meant(grid: Grid, modelled_dim: int, warn: Warn) -> None:
    """Tell a surface to solve on from the boundary of a body whose cells were not saved."""
    dim = grid.cell.dim
    is_closed = grid.is_embedded and not len(grid.exterior_sides())
    if dim < modelled_dim:
        # Spheres and tori come with a volume in gmsh, whether or not it is wanted.
        if not is_closed or geometry.sharpest_bend(grid) > _SMOOTH:
            raise _only_boundary(modelled_dim)
    elif modelled_dim or not is_closed or geometry.sharpest_bend(grid) <= _SMOOTH:
        return
    shape, body = ("curve", "Surface") if dim == 1 else ("surface", "Volume")
    warn(
        f"It holds only a closed {shape}, and the equation is solved on that. If its inside is "
        f"meant, add a Physical {body} or set Mesh.SaveAll = 1, and mesh it in {dim + 1}D."
    )


def _only_boundary(modelled_dim: int) -> InputError:
    kind = "Surface" if modelled_dim == 2 else "Volume"
    return InputError(
        f"its geometry is {modelled_dim}D, but only elements of its boundary were saved. Add a "
        f"Physical {kind} or set Mesh.SaveAll = 1, and mesh it in {modelled_dim}D. To solve on "
        f"the boundary itself, remove the inside with Delete {{ {kind}{{:}}; }}."
    )


def _in_basix_order(block: ElementBlock) -> Indices:
    if block.dim == 0:
        return block.nodes
    # An incomplete second-order cell lacks the last nodes of the complete one in either order.
    count = block.nodes.shape[1]
    complete = count if block.degree == 1 else SHAPES[block.shape].node_counts[-1]
    return block.nodes[:, cell_perm_vtk(CellType[block.shape], complete)[:count]]


def _incidence(rows: Indices, columns: Indices, height: int, width: int) -> Any:
    from scipy.sparse import csr_array  # slow to import

    return csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), (height, width))


def _groups(elements: Elements, dim: int, covers: Any) -> tuple[Group, ...]:
    """Return a dimension's groups. The matrix `covers` marks each element's cells or sides."""
    groups = []
    for number, ids in elements.members(dim).items():
        if len(members := np.unique(covers[ids].indices).astype(np.int64)):
            groups.append(Group(elements.names.get((dim, number)) or str(number), number, members))
    return tuple(groups)


def _are_grouped(elements: Elements, dim: int) -> np.ndarray:
    """Mark the elements that are in a group of this dimension."""
    marks = np.zeros(elements.count, dtype=bool)
    for ids in elements.members(dim).values():
        marks[ids] = True
    return marks


def _distinct(
    block: ElementBlock, elements: Elements, warn: Warn
) -> tuple[ElementBlock, tuple[Group, ...]]:
    """Return one copy of each cell, and the regions. MSH 2 and XDMF repeat a cell for each."""
    labels = label_sets(block.corners)
    kept = np.sort(np.unique(labels, return_index=True)[1])
    cells = np.argsort(labels[kept])[labels]
    regions = _groups(elements, block.dim, _incidence(block.ids, cells, elements.count, len(kept)))
    is_loose = ~_are_grouped(elements, block.dim)[block.ids]
    explained = np.concatenate([np.unique(cells[is_loose]), *(group.members for group in regions)])
    if len(extra := np.flatnonzero(np.bincount(cells) > np.bincount(explained))):
        warn(
            f"Element {block.labels[kept[extra[0]]]} is listed more than once ({len(extra)} such "
            "in all), and is counted once. Check that no cell is missing in its place."
        )
    return block.take(kept), regions


def _left_to_right(points: Floats, block: ElementBlock) -> ElementBlock:
    """Orient intervals alike, which makes their matrices banded."""
    steps = points[block.nodes[:, 1]] - points[block.nodes[:, 0]]
    is_reversed = steps[:, np.abs(steps).sum(axis=0).argmax()] < 0
    nodes = block.nodes.copy()
    nodes[is_reversed, :2] = nodes[is_reversed, 1::-1]
    return block._replace(nodes=nodes)


def _boundaries(
    grid: Grid, facets: list[ElementBlock], elements: Elements, warn: Warn
) -> tuple[Indices, tuple[Group, ...]]:
    """Return a label for every side, shared by the two of one facet, and the groups of sides."""
    corners = grid.side_corners()
    if any(block.nodes.shape[1] != corners.shape[1] for block in facets):
        raise damaged(f"it has boundary elements that are no facets of {grid.cell.shape} cells")
    if not facets:
        return label_sets(corners), ()
    tagged = joined(facets)
    sides, labels = np.split(label_sets(np.vstack([corners, tagged.nodes])), [len(corners)])
    if len(strays := tagged.nodes[~np.isin(labels, sides)]):
        centre = grid.points[strays[0]].mean(axis=0)
        warn(
            f"{len(strays)} boundary elements, the first near {geometry.show(centre)}, belong to "
            "no cell and were left out. If cells are missing there, put every surface or volume "
            "in a physical group; a curve or surface inside must be embedded in the mesh."
        )
    count, covered = labels.max() + 1, np.flatnonzero(np.isin(sides, labels))
    to_labels = _incidence(tagged.ids, labels, elements.count, count)
    to_sides = _incidence(sides[covered], covered, count, len(sides))
    return sides, _groups(elements, tagged.dim, to_labels @ to_sides)


def _with_node_sets(
    grid: Grid, side_labels: Indices, node_sets: dict[str, Indices], stated: dict[str, int]
) -> Grid:
    """Let each set of nodes name the exterior facets that it spans, or else the inner ones.

    A set keeps its `stated` number unless a group of facets has it. It never gets another set's.
    """
    groups = list(grid.boundaries)
    for name, nodes in node_sets.items():
        sides = np.flatnonzero(np.isin(grid.side_corners(), nodes).all(axis=1))
        if (is_exterior := np.bincount(side_labels)[side_labels[sides]] == 1).any():
            sides = sides[is_exterior]
        if len(sides) and all(group.name != name for group in groups):
            taken = {group.number for group in groups}
            if (number := stated.get(name)) is None or number in taken:
                number = max(taken, default=0) + 1
                while number in stated.values():
                    number += 1
            groups.append(Group(name, number, sides))
    return replace(grid, boundaries=tuple(groups))


def _z_order(grid: Grid) -> Indices:
    """Order the cells along a space-filling curve, so that neighbours are near in memory."""
    dim = grid.points.shape[1]
    centres = sum(grid.points[column] for column in grid.corners.T)
    centres = np.asarray(centres) - np.min(centres, axis=0)
    if dim == 1:
        return np.argsort(centres[:, 0], kind="stable")
    # The odd factor keeps a regular mesh's centres off the bins' edges, where rounding decides.
    bins = (centres * (0.987654321 * 2**16 / (centres.max() or 1))).astype(np.int64)
    keys = np.zeros(len(bins), dtype=np.int64)
    for bit in range(16):
        for axis in range(dim):
            keys |= (bins[:, axis] >> bit & 1) << (bit * dim + axis)
    return np.argsort(keys, kind="stable")
