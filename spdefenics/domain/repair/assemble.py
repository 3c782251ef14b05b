"""Turn a file's elements into a grid: choose the cells, mend what is harmless, refuse the rest."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spdefenics.domain import geometry, periodic
from spdefenics.domain.elements import (
    DIMENSIONS,
    VERTEX_COUNTS,
    ElementBlock,
    Elements,
    Note,
    damaged,
    joined,
)
from spdefenics.domain.grid import Grid, Group, label_sets
from spdefenics.domain.reference import Floats, Indices, reference_cell
from spdefenics.domain.repair import conformity
from spdefenics.domain.repair.flatten import flattened
from spdefenics.domain.repair.split import completed, needs_split, simplices
from spdefenics.runtime.errors import InputError

_SMOOTH = 60  # degrees between neighbouring cells; a sharper bend is a corner


class Assembled(NamedTuple):
    """A grid, and what the file calls its cells' nodes and its cells."""

    grid: Grid
    nodes: Indices  # [cell, local node]
    labels: Indices


def assemble(elements: Elements, note: Note, *, glue: bool = False) -> Assembled:
    """With `glue`, make the grid periodic as the file declares."""
    points = elements.points
    blocks = [block for block in elements.blocks if len(block.nodes)]
    dim = max((DIMENSIONS[block.shape] for block in blocks), default=0)
    if dim == 0:
        raise InputError("it holds no cells. Mesh the geometry before saving.")
    if dim == 1 < elements.modelled_dim:
        raise _only_boundary(elements.modelled_dim)
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(points) for block in blocks):
        raise damaged("an element uses a node that is not listed")
    if any(((nodes < 0) | (nodes >= len(points))).any() for nodes in elements.node_sets.values()):
        raise damaged("a set holds a node that is not listed")
    geometry.require_finite(points)
    cells = [block for block in blocks if DIMENSIONS[block.shape] == dim]
    facets = [block for block in blocks if DIMENSIONS[block.shape] == dim - 1 and block.groups]

    merged = conformity.merge_coincident(points, cells, note)
    cells, facets = ([b._replace(nodes=merged[b.nodes]) for b in some] for some in (cells, facets))
    if (
        max(map(_degree, facets), default=1) > _degree(cells[0])
        or len(set(map(_degree, cells))) > 1
    ):
        raise InputError("it mixes first- and second-order elements. Mesh it all at one order.")
    points, cells = completed(points, cells)
    if needs_split(cells):
        shapes = " and ".join(sorted({block.shape for block in cells}))
        note(f"Its {shapes} cells were split into {'triangles' if dim == 2 else 'tetrahedra'}.")
        cells = [simplices(block) for block in cells]
        facets = [simplices(_corners(block)) for block in facets]
    block = _distinct(joined(cells), note)
    cell = reference_cell(block.shape, _degree(block))
    if dim == 1:
        block = _left_to_right(points, block)

    grid = Grid(cell, points, block.nodes, _named(block.groups, elements, dim))
    side_labels, sides = _sides(grid, [_corners(block) for block in facets], note)
    grid = replace(grid, boundaries=_named(sides, elements, dim - 1))
    grid = _with_node_sets(grid, side_labels, elements, merged)
    if glue and elements.periodic:
        grid = periodic.as_declared(grid, [merged[link] for link in elements.periodic()])
    grid = flattened(grid.renumbered(), note)
    geometry.require_valid_cells(grid, block.labels)
    _require_meant(grid, elements.modelled_dim, note)
    conformity.require_conforming(grid, side_labels)
    order = _z_order(grid)
    return Assembled(grid.reordered(order), block.nodes[order], block.labels[order])


def _require_meant(grid: Grid, modelled_dim: int, note: Note) -> None:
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
    note(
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


def _degree(block: ElementBlock) -> int:
    return 1 + (block.nodes.shape[1] > VERTEX_COUNTS[block.shape])


def _corners(block: ElementBlock) -> ElementBlock:
    return block._replace(nodes=block.nodes[:, : VERTEX_COUNTS[block.shape]])


def _distinct(block: ElementBlock, note: Note) -> ElementBlock:
    """Keep one copy of each cell: MSH 2 and XDMF repeat a cell for each group that it is in."""
    labels = label_sets(_corners(block).nodes)
    kept = np.sort(np.unique(labels, return_index=True)[1])
    position = np.argsort(labels[kept])[labels]
    groups = {key: np.unique(position[rows]) for key, rows in block.groups.items()}
    is_loose = np.ones(len(labels), dtype=bool)
    for rows in block.groups.values():
        is_loose[rows] = False
    explained = np.concatenate([np.unique(position[is_loose]), *groups.values()])
    if len(extra := np.flatnonzero(np.bincount(position) > np.bincount(explained))):
        note(
            f"Element {block.labels[kept[extra[0]]]} is listed more than once ({len(extra)} such "
            "in all), and is counted once. Check that no cell is missing in its place."
        )
    return ElementBlock(block.shape, block.nodes[kept], block.labels[kept], groups)


def _left_to_right(points: Floats, block: ElementBlock) -> ElementBlock:
    """Orient intervals alike, which makes their matrices banded."""
    steps = points[block.nodes[:, 1]] - points[block.nodes[:, 0]]
    is_reversed = steps[:, np.abs(steps).sum(axis=0).argmax()] < 0
    nodes = block.nodes.copy()
    nodes[is_reversed, :2] = nodes[is_reversed, 1::-1]
    return block._replace(nodes=nodes)


def _sides(
    grid: Grid, facets: list[ElementBlock], note: Note
) -> tuple[Indices, dict[int, Indices]]:
    """Return a label for every side, shared by the two of one facet, and each group's sides."""
    corners = grid.side_corners()
    if any(block.nodes.shape[1] != corners.shape[1] for block in facets):
        raise damaged(f"it has boundary elements that are no facets of {grid.cell.shape} cells")
    if not facets:
        return label_sets(corners), {}
    tagged = joined(facets)
    sides, labels = np.split(label_sets(np.vstack([corners, tagged.nodes])), [len(corners)])
    grouped = np.unique(np.concatenate(list(tagged.groups.values())))
    strays = grouped[~np.isin(labels[grouped], sides)]
    if len(strays):
        centre = grid.points[tagged.nodes[strays[0]]].mean(axis=0)
        note(
            f"{len(strays)} boundary elements, the first near {geometry.show(centre)}, belong to "
            "no cell and were left out. If cells are missing there, put every surface or volume "
            "in a physical group; a curve or surface inside must be embedded in the mesh."
        )
    candidates = np.flatnonzero(np.isin(sides, labels))
    return sides, {
        key: candidates[np.isin(sides[candidates], labels[rows])]
        for key, rows in tagged.groups.items()
    }


def _with_node_sets(grid: Grid, side_labels: Indices, elements: Elements, merged: Indices) -> Grid:
    """Let each set of nodes name the exterior facets that it spans, or else the inner ones.

    A set keeps its number unless a group of facets has it. It never gets that of another set.
    """
    groups, stated = list(grid.boundaries), elements.node_set_numbers
    for name, nodes in elements.node_sets.items():
        sides = np.flatnonzero(np.isin(grid.side_corners(), merged[nodes]).all(axis=1))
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


def _named(members: Mapping[int, Indices], elements: Elements, dim: int) -> tuple[Group, ...]:
    return tuple(
        Group(elements.names.get((dim, key)) or str(key), key, members[key])
        for key in sorted(members)
        if len(members[key])
    )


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
