"""What a mesh file holds, whatever its format, before it is checked."""

import itertools
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from dolfinx.mesh import CellType

from spdefenics.domain.grid import groups_by_number
from spdefenics.domain.reference import Floats, Indices
from spdefenics.runtime.errors import InputError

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

LARGEST_FILE = 2 * 10**9  # bytes
_SECOND_ORDER_COUNTS = {
    "interval": (3,),
    "triangle": (6,),
    "quadrilateral": (8, 9),
    "tetrahedron": (10,),
    "hexahedron": (20, 27),
}
# For each node of VTK's hexahedron, its place in Exodus's and Nastran's.
HEXAHEDRON_TO_VTK = np.r_[:12, 16:20, 12:16, 23, 24, 25, 26, 21, 22, 20]
AXISYMMETRIC = (
    "Its elements are axisymmetric, but are read as plane. For the body of revolution, weight "
    'the equation by the radius x, as in "x*du = div(x*grad(u))*dt".'
)

type Note = Callable[[str], None]  # told of each change that the user should know about


class ElementBlock(NamedTuple):
    """Elements of one type. Nodes are in Basix's order, and count from 0."""

    shape: str
    nodes: Indices  # [element, local node]
    labels: Indices  # what the file calls the elements, for messages
    groups: Mapping[int, Indices]  # rows of `nodes`, by the group's number


class StoredArray(NamedTuple):
    """A file's values on nodes or on elements."""

    on: Literal["point", "cell"]
    values: np.ndarray  # [row] or [row, component]
    keys: Indices | None = None  # each row's node, or element's label; by default 0, 1, ...


@dataclass
class Elements:
    points: Floats
    blocks: list[ElementBlock]
    names: dict[tuple[int, int], str] = field(default_factory=dict)  # by dimension and number
    modelled_dim: int = 0  # that of the geometry which was meshed, if the file tells
    # Reads the nodes that the file declares periodic: rows of (node, its copy) for each part.
    periodic: Callable[[], list[Indices]] | None = None
    node_sets: dict[str, Indices] = field(default_factory=dict)  # they name the facets between them
    node_set_numbers: dict[str, int] = field(default_factory=dict)  # if the file has any
    # Arrays are read on demand, so that one which is of no use cannot keep a mesh from loading.
    arrays: dict[str, Callable[[], StoredArray]] = field(default_factory=dict)

    def store(self, name: str, array: StoredArray) -> None:
        self.arrays[name] = lambda: array

    def name_group(self, name: str, dim: int, preferred: int = 1) -> int:
        """Return the first number from `preferred` on that no group has, and give it a name."""
        taken = {number for d, number in self.names if d == dim}
        taken.update(*(block.groups for block in self.blocks if DIMENSIONS[block.shape] == dim))
        number = next(n for n in itertools.count(preferred) if n not in taken)
        self.names[dim, number] = name
        return number

    def add_group(self, name: str, labels: Indices, lowest_dim: int = 0) -> None:
        """Put the elements with these labels in a new group, one for each of their dimensions."""
        numbers: dict[int, int] = {}
        for index, block in enumerate(self.blocks):
            dim = DIMENSIONS[block.shape]
            if dim >= lowest_dim and len(rows := np.flatnonzero(np.isin(block.labels, labels))):
                numbers[dim] = numbers.get(dim) or self.name_group(name, dim)
                self.blocks[index] = block._replace(groups={**block.groups, numbers[dim]: rows})


def joined(blocks: list[ElementBlock]) -> ElementBlock:
    groups, start = defaultdict(list), 0
    for block in blocks:
        for key, rows in block.groups.items():
            groups[key].append(start + rows)
        start += len(block.nodes)
    return ElementBlock(
        blocks[0].shape,
        np.concatenate([block.nodes for block in blocks]),
        np.concatenate([block.labels for block in blocks]),
        {key: np.concatenate(rows) for key, rows in groups.items()},
    )


def damaged(detail: str) -> InputError:
    return InputError(f"it is damaged: {detail}. Save or copy it again.")


def parse_numbers(text: bytes, where: str) -> Floats:
    try:
        with warnings.catch_warnings(action="error"):  # older NumPy only warns, and stops early
            return np.fromstring(text, sep=" ") if text.strip() else np.empty(0)
    except (ValueError, DeprecationWarning):
        raise damaged(f"{where} holds text that is not a number") from None


def whole(values: np.ndarray, where: str) -> Indices:
    if values.dtype.kind == "f" and not (
        (np.abs(values) < 2**53).all() and (values == np.floor(values)).all()
    ):
        raise damaged(f"{where} has a fraction where a whole number belongs")
    return values.astype(np.int64)


def run_length(numbers: np.ndarray, stride: int, key: slice, most: int) -> int:
    """Count the leading records of `stride` numbers that agree in the columns `key`."""
    most, count = min(most, len(numbers) // stride), 1
    while count < most:  # doubling keeps the work in proportion to the run
        count = min(2 * count, most)
        differs = (numbers[: count * stride].reshape(count, stride)[:, key] != numbers[key]).any(1)
        if differs.any():
            return int(differs.argmax())
    return count


def positions(numbers: Indices) -> Callable[[Indices], Indices]:
    """Return the function that turns nodes' numbers into their positions among `numbers`."""
    order = np.argsort(numbers, kind="stable")
    known = numbers[order]
    if (known[1:] == known[:-1]).any():
        raise damaged("two nodes have the same number")

    def position(nodes: Indices) -> Indices:
        places = np.searchsorted(known, nodes)
        if (places == len(known)).any() or (known[places] != nodes).any():
            raise damaged("an element uses a node that is not listed")
        return order[places]

    return position


def rows_by_number(numbers: Indices) -> dict[int, Indices]:
    """Return the rows that hold each number."""
    groups = groups_by_number(numbers, np.arange(len(numbers)), {})
    return {group.number: group.members for group in groups}


def local_order(permutation: Callable[[Any, int], Any], shape: str, count: int) -> Indices:
    """Return the columns that put a file's nodes in Basix's order, by a table of DOLFINx."""
    if count not in (VERTEX_COUNTS[shape], *_SECOND_ORDER_COUNTS.get(shape, ())):
        raise InputError(f"it has {shape} elements of {count} nodes. Save it at order 1 or 2.")
    if shape == "point":
        return np.arange(1)
    # An incomplete second-order cell lacks the last nodes of the complete one in either order.
    complete = {("quadrilateral", 8): 9, ("hexahedron", 20): 27}.get((shape, count), count)
    return np.array(permutation(CellType[shape], complete))[:count]
