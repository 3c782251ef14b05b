"""Boundaries that a file gives as numbered sides of its cells."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from spdefenics.domain.elements import VERTEX_COUNTS, ElementBlock, damaged, local_order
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
