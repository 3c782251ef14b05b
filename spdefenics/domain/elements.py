"""What a mesh file holds, whatever its format, before it is checked."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from dolfinx.mesh import CellType

from spdefenics.domain.grid import groups_by_number
from spdefenics.domain.reference import Floats, Indices
from spdefenics.errors import InputError

DIMENSIONS = {
    "point": 0,
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
    "prism": 3,
    "pyramid": 3,
}
VERTEX_COUNTS = dict(zip(DIMENSIONS, (1, 2, 3, 4, 4, 8, 6, 5), strict=True))

type GroupKey = int | str  # a group's number, or the name of a group that has none


class Block(NamedTuple):
    """Elements of one type. Nodes are in Basix's order, and count from 0."""

    shape: str
    nodes: Indices  # [element, local node]
    labels: Indices  # what the file calls the elements, for messages
    groups: dict[GroupKey, Indices]  # rows of `nodes`


@dataclass
class Elements:
    points: Floats
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)  # by dimension and number


def damaged(detail: str) -> InputError:
    return InputError(f"it is damaged: {detail}. Save or copy it again.")


def rows_by_number(numbers: Indices) -> dict[GroupKey, Indices]:
    """Return the rows that hold each number."""
    groups = groups_by_number(numbers, np.arange(len(numbers)), {})
    return {int(group.name): group.members for group in groups}


def local_order(permutation: Callable[[Any, int], Any], shape: str, count: int) -> Indices:
    """Return the columns that put a file's nodes in Basix's order, by a table of DOLFINx."""
    if shape == "point":
        return np.arange(1)
    # An incomplete second-order cell lacks the last nodes of the complete one in either order.
    complete = {("quadrilateral", 8): 9, ("hexahedron", 20): 27}.get((shape, count), count)
    return np.array(permutation(CellType[shape], complete))[:count]
