"""Boundaries that a file gives as numbered sides of its cells."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from spdefenics.domain.elements import VERTEX_COUNTS, ElementBlock, damaged, local_order
from spdefenics.domain.grid import label_sets
from spdefenics.domain.reference import Indices

_SHAPES = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}


def side_blocks(
    cells: Sequence[ElementBlock], table: Mapping[str, str], labels: Indices, side: int, group: int
) -> Iterator[ElementBlock]:
    """Yield side number `side` of the cells with these labels, as elements in `group`.

    `table` lists each shape's sides from 1 on, by their vertices in VTK's order, also from 1 on.
    """
    for block in cells:
        if not len(rows := np.flatnonzero(np.isin(block.labels, labels))):
            continue
        sides = table.get(block.shape, "").split()
        if not 1 <= side <= len(sides):
            raise damaged(f"it names side {side} of a {block.shape}")
        from_vtk = np.argsort(local_order(cell_perm_vtk, block.shape, VERTEX_COUNTS[block.shape]))
        vertices = from_vtk[[int(digit) - 1 for digit in sides[side - 1]]]
        shape = _SHAPES[len(vertices)]
        nodes = block.nodes[rows][:, vertices[local_order(cell_perm_vtk, shape, len(vertices))]]
        yield ElementBlock(shape, nodes, block.labels[rows], {group: np.arange(len(rows))})


def free_sides(cells: Sequence[ElementBlock], table: Mapping[str, str]) -> dict[int, Indices]:
    """Return, by the side's number, the labels of the cells that have no neighbour there."""
    numbers, labels, corners = [], [], []
    for block in cells:
        for side in range(1, len(table.get(block.shape, "").split()) + 1):
            (found,) = side_blocks([block], table, block.labels, side, 0)
            numbers.append(np.full(len(found.labels), side))
            labels.append(found.labels)
            corners.append(np.pad(found.nodes + 1, [(0, 0), (0, 4 - found.nodes.shape[1])]))
    facets, sides = label_sets(np.vstack(corners)), np.concatenate(numbers)
    is_free = np.bincount(facets)[facets] == 1
    return {side: np.concatenate(labels)[is_free & (sides == side)] for side in np.unique(sides)}
