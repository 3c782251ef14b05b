"""What a mesh file holds, whatever its format, before it is checked."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from spdefenics.domain.io.cell_types import SHAPES, NodeOrder
from spdefenics.domain.io.parsing import damaged
from spdefenics.runtime.errors import InputError, suggest

AXISYMMETRIC = (
    "Its elements are axisymmetric, but are read as plane. For the body of revolution, weight "
    'the equation by the radius x, as in "x*du = div(x*grad(u))*dt".'
)


class ElementBlock(NamedTuple):
    """Elements of one type."""

    shape: str
    nodes: np.ndarray  # [element, local node]
    labels: np.ndarray  # what the file calls the elements
    ids: np.ndarray  # their positions among all of the file's; a split cell's pieces share one

    @property
    def dim(self) -> int:
        return SHAPES[self.shape].dim

    @property
    def corners(self) -> np.ndarray:
        return self.nodes[:, : SHAPES[self.shape].node_counts[0]]

    @property
    def degree(self) -> int:
        return 1 if self.nodes.shape == self.corners.shape else 2

    def take(self, rows: np.ndarray) -> "ElementBlock":
        return ElementBlock(self.shape, self.nodes[rows], self.labels[rows], self.ids[rows])

    def labelled(self, labels: np.ndarray) -> "ElementBlock":
        return self.take(np.isin(self.labels, labels))


def joined(blocks: Sequence[ElementBlock]) -> ElementBlock:
    shapes, *arrays = zip(*blocks, strict=True)
    return ElementBlock(shapes[0], *map(np.concatenate, arrays))


class StoredArray(NamedTuple):
    """A file's values on nodes or on elements."""

    on: Literal["point", "cell"]
    values: np.ndarray  # [row] or [row, component]
    keys: np.ndarray  # each row's node number, or element label


@dataclass
class Elements:
    """A file's nodes, elements and groups. Nodes go by the file's own `numbers` throughout.

    Attributes:
        groups: The elements' ids, in parts, by the group's dimension and number.
        modelled_dim: That of the geometry which was meshed, if the file tells.
        node_sets: Each names the facets between its nodes.
        periodic: Reads the rows of (node, its copy) for each part that is declared periodic.
        arrays: One that is read on demand cannot keep the mesh from loading.
        warnings: What the user should know of how the file was read.
    """

    points: np.ndarray
    numbers: np.ndarray
    blocks: list[ElementBlock] = field(default_factory=list)
    groups: dict[tuple[int, int], list] = field(default_factory=lambda: defaultdict(list))
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    modelled_dim: int = 0
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    node_set_numbers: dict[str, int] = field(default_factory=dict)
    periodic: Callable[[], list[np.ndarray]] | None = None
    arrays: dict[str, StoredArray | Callable[[], StoredArray]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    count: int = 0  # of the elements so far

    @property
    def dim(self) -> int:
        return max((block.dim for block in self.blocks if len(block.nodes)), default=0)

    def add(
        self, shape: str, nodes: np.ndarray, labels: np.ndarray, order: NodeOrder | None = None
    ) -> ElementBlock:
        """Add elements whose nodes are in VTK's order, or else in the format's `order`."""
        if (count := nodes.shape[1]) not in SHAPES[shape].node_counts:
            raise InputError(f"it has {shape} elements of {count} nodes. Save it at order 1 or 2.")
        if order and shape in order:
            nodes = nodes[:, order[shape][:count]]
        ids = self.count + np.arange(len(nodes))
        self.count += len(ids)
        self.blocks.append(
            ElementBlock(shape, nodes.astype(np.int64), labels.astype(np.int64), ids)
        )
        return self.blocks[-1]

    def tag(self, block: ElementBlock, numbers: np.ndarray) -> None:
        """Put each element of a block in the group that `numbers` gives it."""
        order = np.argsort(numbers, kind="stable")
        distinct, starts = np.unique(numbers[order], return_index=True)
        for number, rows in zip(distinct.tolist(), np.split(order, starts)[1:], strict=True):
            self.groups[block.dim, number].append(block.ids[rows])

    def new_group(self, name: str, dim: int, preferred: int = 1) -> int:
        """Return the first number from `preferred` on that no group has, and give it a name."""
        for number in itertools.count(preferred):
            if (dim, number) not in self.names and (dim, number) not in self.groups:
                break
        self.names[dim, number] = name
        return number

    def add_set(self, name: str, labels: np.ndarray, lowest_dim: int = 0) -> None:
        """Put the elements with these labels in a new group, one for each of their dimensions."""
        parts = defaultdict(list)
        for block in self.blocks:
            if block.dim >= lowest_dim and len(ids := block.labelled(labels).ids):
                parts[block.dim].append(ids)
        for dim, members in parts.items():
            self.groups[dim, self.new_group(name, dim)] = members

    def members(self, dim: int) -> dict[int, np.ndarray]:
        """Return the ids in each group of a dimension, by ascending number."""
        keys = sorted(key for key, parts in self.groups.items() if key[0] == dim and parts)
        return {number: np.concatenate(self.groups[dim, number]) for _, number in keys}

    def array(self, name: str) -> StoredArray:
        if name not in self.arrays:
            raise InputError(
                f"it has no point or cell array {name!r}. {suggest(name, self.arrays)}"
            )
        array = self.arrays[name]
        return array if isinstance(array, StoredArray) else array()

    def row_finder(self) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function that turns nodes' numbers into their rows of `points`."""
        order = np.argsort(self.numbers, kind="stable")
        known = self.numbers[order]
        if (known[1:] == known[:-1]).any():
            raise damaged("two nodes have the same number")

        def rows(nodes: np.ndarray) -> np.ndarray:
            places = np.searchsorted(known, nodes)
            if (places == len(known)).any() or (known[places] != nodes).any():
                raise damaged("an element or a set uses a node that is not listed")
            return order[places]

        return rows
