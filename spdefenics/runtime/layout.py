"""`Layout`: which rows of a block belong to which unknown, and to which rank.

It is the only code that computes rows from unknowns and nodes. It is also how code outside the
solvers reaches the other ranks of a shared mesh, so such code need not know if there are any.
"""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from spdefenics.runtime.ghosts import Ghosts, Indices
from spdefenics.runtime.team import SOLO, Team, cannot_share, too_few_cells

type Values = NDArray[Any]

_FOLD = 32


class Layout:
    """The rows of some unknowns, one unknown after the other.

    `sizes` has each unknown's count of nodes; a number stands for one unknown with no name. On a
    shared mesh these are one rank's rows, there are `ghosts` for each unknown, and whatever
    concerns the whole mesh is collective.

    Attributes:
        names: The unknowns.
        slices: Each unknown's rows.
        size: How many rows this rank has.
        total: How many rows the whole mesh has.
        is_shared: Whether ranks share the mesh. Only the one that `is_first_rank` stores results.
        sum, max, min: Reduce a number or an array, entry by entry, over the mesh's ranks.
        any, all: Say whether something is true on some of those ranks, or on all.
        add_up: Replaces an array by its `sum`.
        of_all_ranks: Returns a list of the objects that the ranks pass.
        together: A context. If its body raises on one of the ranks, it does on all.
    """

    def __init__(
        self, sizes: Mapping[str, int] | int, team: Team = SOLO, ghosts: Sequence[Ghosts] = ()
    ) -> None:
        self.sizes = dict(sizes) if isinstance(sizes, Mapping) else {"": sizes}
        self.names, self.slices, self.size = tuple(self.sizes), dict[str, slice](), 0
        for name, size in self.sizes.items():
            self.slices[name] = slice(self.size, self.size + size)
            self.size += size
        self.team, self.ghosts, self.is_shared = team, ghosts, team.size > 1
        self.is_first_rank = team.is_leader
        self.total = sum(part.total for part in ghosts) if ghosts else self.size
        self.sum, self.max, self.min, self.add_up = team.sum, team.max, team.min, team.allreduce
        self.any, self.all = team.any, team.all
        self.of_all_ranks, self.together = team.allgather, team.together

    # Unknowns and nodes

    @functools.cached_property
    def unknown_of(self) -> NDArray[np.int32]:
        """The number of each row's unknown."""
        return np.repeat(np.arange(len(self.names), dtype=np.int32), list(self.sizes.values()))

    @functools.cached_property
    def node_of(self) -> NDArray[np.int32]:
        """Each row's node, among those of its unknown."""
        return np.concatenate([np.arange(size, dtype=np.int32) for size in self.sizes.values()])

    def rows(self, name: str, nodes: Indices | slice = slice(None)) -> NDArray[np.int32]:
        """Return an unknown's rows at some nodes, by default all."""
        return np.arange(self.slices[name].start, self.slices[name].stop, dtype=np.int32)[nodes]

    def names_of(self, rows: Indices) -> list[str]:
        """Return the unknowns that have some of these rows."""
        return [self.names[number] for number in np.unique(self.unknown_of[rows])]

    def marks(self, names: Collection[str]) -> NDArray[np.bool_]:
        """Return which rows belong to some unknowns."""
        return np.array([name in names for name in self.names])[self.unknown_of]

    def split[T: Values](self, values: T) -> dict[str, T]:
        """Return views of values[row, ...], by unknown."""
        return {name: values[rows] for name, rows in self.slices.items()}  # type: ignore[misc]

    def within_and_between(
        self, matrix: sparse.csr_array
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Split a matrix into the entries within an unknown, and those between two."""
        if len(self.names) == 1:
            return matrix, sparse.csr_array(matrix.shape)
        entries = matrix.tocoo()
        is_within = self.unknown_of[entries.row] == self.unknown_of[entries.col]
        within, between = (
            sparse.csr_array((entries.data[x], (entries.row[x], entries.col[x])), matrix.shape)
            for x in (is_within, ~is_within)
        )
        return within, between

    def embedded(
        self, pattern: sparse.csr_array, values: Values, row: str, column: str
    ) -> sparse.csr_array:
        """Return the matrix of all rows that has `values` in the pattern of one block."""
        i, j = pattern.tocoo().coords
        places = i + self.slices[row].start, j + self.slices[column].start
        return sparse.csr_array((values, places), (self.size, self.size))

    def of(self, rows: Indices) -> "Layout":
        """Return the layout of `values[rows]`, which leaves out the unknowns that have no row.

        The rows come unknown by unknown. Each rank that holds one of them must list it.
        """
        counts = np.bincount(self.unknown_of[rows], minlength=len(self.names))
        kept = np.flatnonzero(self.sum(counts)).tolist() if len(counts) > 1 else [0]
        sizes, ghosts = {self.names[number]: int(counts[number]) for number in kept}, []
        if self.ghosts:
            nodes = np.split(self.node_of[rows], np.cumsum(counts))
            ghosts = [self.ghosts[number].of(nodes[number]) for number in kept]
        return Layout(sizes, self.team, ghosts)

    def of_pairs(self, first: Indices, second: Indices) -> "Layout":
        """Collective. Return the layout of values for some pairs of rows, as a matrix has."""
        if not self.ghosts:
            return Layout(len(first))
        keys, team = np.column_stack([self.numbers[first], self.numbers[second]]), self.team
        ghosts = Ghosts(team, keys, np.arange(len(keys)) * team.size + team.rank)
        return Layout(len(keys), team, [ghosts])

    # Reductions over the whole mesh

    def largest(self, values: Values, names: Sequence[str] | None = None) -> Values:
        """Return the largest magnitudes of values[row, ...], as [unknown, ...], of some or all."""
        parts = self.slices.values() if names is None else map(self.slices.get, names)
        largest = np.array([_largest(abs(values[rows])) for rows in parts])
        return self.max(largest) if self.is_shared else largest

    def dot(self, x: Values, y: Values) -> Values:
        """Return the inner products of two states [row, sample], as [unknown, sample]."""
        if self.is_shared:
            x = x * self.owned[:, None]
        if len(self.names) == 1:  # a step may take dozens, so the usual case is spared the list
            products = np.einsum("is,is->s", x, y)[None]
        else:
            products = np.array([np.einsum("is,is->s", x[r], y[r]) for r in self.slices.values()])
        return self.sum(products) if self.is_shared else products

    def once[T](self, compute: Callable[[], T]) -> T:
        """Return what one rank computes for all, so that they agree to the last bit."""
        return self.team.bcast(compute() if self.team.is_leader else None)  # type: ignore[return-value]

    def require_whole(self, feature: str) -> None:
        """Refuse a feature if the mesh is shared."""
        if self.is_shared:
            raise cannot_share(feature)

    def require_some_on_each_rank(self, rows: Indices) -> None:
        """Refuse a division of the mesh that leaves an unknown `rows` on some ranks only."""
        has_rows = np.isin(np.arange(len(self.names)), self.unknown_of[rows])
        if np.any(self.sum(has_rows.astype(int)) % self.team.size):
            raise too_few_cells(self.team)

    # Ghost rows

    @functools.cached_property
    def owned(self) -> NDArray[np.bool_]:
        """Marks the rows that are no ghosts."""
        if not self.ghosts:
            return np.ones(self.size, bool)
        return np.concatenate([part.owned for part in self.ghosts])

    @functools.cached_property
    def numbers(self) -> Indices:
        """Each row's number on the whole mesh, which does not depend on the ranks."""
        if not self.ghosts:
            return np.arange(self.size)
        starts = np.cumsum([0, *(part.total for part in self.ghosts)])
        return np.concatenate([part.numbers + starts[i] for i, part in enumerate(self.ghosts)])

    def combine[T: Values](
        self, values: T, operation: np.ufunc = np.add, within: Indices | None = None
    ) -> T:
        """Give a row and its ghosts the sum of their values[row, ...], or the like, in place.

        `within` says where the rows are, if `values` has others too.
        """
        for ghosts, rows in zip(self.ghosts, self.slices.values(), strict=False):
            if within is None:
                ghosts.combine(values[rows], operation)
            else:
                ghosts.combine(values, operation, within[rows])
        return values

    def spread(self, owned: Values) -> Values:
        """Return values[row, ...], given those of the owned rows."""
        if not self.ghosts:
            return owned
        values = np.zeros((self.size, *owned.shape[1:]), owned.dtype)
        values[self.owned] = owned
        return self.combine(values)

    def with_ghosts(self, rows: Indices) -> NDArray[np.int32]:
        """Return, ascending, the rows that are among `rows` here or on another rank."""
        marks = np.zeros(self.size, np.int8)
        marks[rows] = 1
        return np.flatnonzero(self.combine(marks, np.maximum)).astype(np.int32)

    def gathered(self, values: Values) -> Values:
        """Return the whole mesh's values[..., row] on the first rank, and no row on the others."""
        if not self.ghosts:
            return values
        whole = np.empty((*values.shape[:-1], self.total * self.team.is_leader), values.dtype)
        for rows, part in self.team.gather((self.numbers[self.owned], values[..., self.owned])):
            whole[..., rows] = part
        return whole

    def every(self, stride: int, values: Values) -> Values:
        """Return `whole[::stride]` of values[row, ...], on all ranks."""
        if not self.ghosts:
            return values[::stride]
        chosen = self.owned & (self.numbers % stride == 0)
        parts = self.of_all_ranks((self.numbers[chosen], values[chosen]))
        numbers, joined = map(np.concatenate, zip(*parts, strict=True))
        return np.asarray(joined[np.argsort(numbers)])


def _largest(sizes: Values) -> Values:
    """NumPy is slow to reduce many short rows, so they are first folded into longer ones."""
    if sizes.ndim == 2 and len(sizes) > 8 * _FOLD and sizes.shape[1] < 64:
        folded = len(sizes) - len(sizes) % _FOLD
        most = np.maximum.reduce(sizes[:folded].reshape(folded // _FOLD, -1))
        sizes = np.concatenate([most.reshape(_FOLD, -1), sizes[folded:]])
    return np.asarray(np.maximum.reduce(sizes, initial=0))
