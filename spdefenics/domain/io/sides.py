"""Boundaries that a file gives as numbered sides of its cells.

A format's `table` lists each shape's sides from 1 on, by their vertices, also from 1 on.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from spdefenics.domain.grid import label_sets
from spdefenics.domain.io.cell_types import SHAPES
from spdefenics.domain.io.elements import ElementBlock, Elements
from spdefenics.domain.io.parsing import damaged

type SideTable = Mapping[str, str]
type Blocks = Sequence[ElementBlock]
_BY_CORNERS = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}


def add_sides(
    elements: Elements, cells: Blocks, table: SideTable, side: int, labels: np.ndarray, group: int
) -> None:
    """Add side number `side` of the cells with these labels to a group of facets."""
    for block in cells:
        if len((owners := block.labelled(labels)).nodes):
            nodes = _corners(owners, table, side)
            if SHAPES[shape := _BY_CORNERS[nodes.shape[1]]].dim == elements.dim - 1:
                facets = elements.add(shape, nodes, owners.labels)
                elements.groups[facets.dim, group].append(facets.ids)


def free_sides(cells: Blocks, table: SideTable) -> dict[int, np.ndarray]:
    """Return, by the side's number, the labels of the cells that have no neighbour there."""
    numbers, labels, corners = [], [], []
    for block in cells:
        for side in range(1, len(table[block.shape].split()) + 1):
            nodes = _corners(block, table, side)
            numbers.append(np.full(len(nodes), side))
            labels.append(block.labels)
            corners.append(np.pad(nodes + 1, [(0, 0), (0, 4 - nodes.shape[1])]))
    facets, sides = label_sets(np.vstack(corners)), np.concatenate(numbers)
    is_free = np.bincount(facets)[facets] == 1
    return {side: np.concatenate(labels)[is_free & (sides == side)] for side in np.unique(sides)}


def _corners(cells: ElementBlock, table: SideTable, side: int) -> np.ndarray:
    sides = table.get(cells.shape, "").split()
    if not 1 <= side <= len(sides):
        raise damaged(f"it names side {side} of a {cells.shape}")
    return cells.nodes[:, [int(digit) - 1 for digit in sides[side - 1]]]
