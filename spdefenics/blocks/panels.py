"""Matrices that change while their pattern stays: products and factors, for a whole block."""

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from spdefenics.blocks.block import LANES, Array, Operation, Rows, bind, in_turn, new_block
from spdefenics.blocks.compiler import c_library
from spdefenics.blocks.elimination import factor_pattern, postorder

type Integers = NDArray[np.int64]

_COLUMNS = 4  # of a panel, at most
_LONGEST_CHAIN = 16  # as in the C
_UPDATE_COST = 60  # in multiplications, of beginning one


def _library(shared: bool) -> ctypes.CDLL:
    return c_library(Path(__file__).with_suffix(".c"), "#define SHARED\n" if shared else "")


def new_values(rows: int, width: int) -> Array:
    """Return a block, or for a width of 1 the single column that all samples share."""
    return np.zeros((rows, 1)) if width == 1 else new_block(rows, width)


def weighted_sum(constant: Array, terms: Sequence[tuple[float, Array]], out: Array) -> Operation:
    """Bind `out = constant[:, None] + Σ factor * values`, for `new_values` of either kind."""
    shared = [(factor, x[:, 0]) for factor, x in terms if x.shape[1] == 1]
    common = out[:, 0] if out.shape[1] == 1 else np.empty(len(out))

    def add_shared() -> None:
        common[:] = constant
        for factor, column in shared:
            np.add(common, factor * column, out=common)

    if out.shape[1] == 1:
        return add_shared
    factors = np.array([factor for factor, x in terms if x.shape[1] > 1], float)
    arrays = common, len(factors), factors, [x for _, x in terms if x.shape[1] > 1], out
    return in_turn([add_shared, bind(_library(False).add_up, *out.shape[::-1], *arrays)])


@dataclass(eq=False)
class Matrices:
    """A matrix for each sample of a block, or one for all if `entries` has a single column.

    Attributes:
        places: The pattern. Its values count from 1, and say which row of `entries` is meant.
        entries: [entry, sample].
        row_sums: The rows' true sums, [row, sample], where they are known.
        version: A counter that is raised whenever the numbers change.
    """

    places: sparse.csr_array
    entries: Array
    row_sums: Array | None
    version: int = 0

    @property
    def shape(self) -> tuple[int, int]:
        return self.places.shape

    @property
    def shared(self) -> bool:
        return self.entries.shape[1] == 1

    def of_sample(self, lane: int) -> tuple[sparse.csr_array, Array]:
        """Return one sample's matrix and its row sums."""
        lane = 0 if self.shared else lane
        pattern = self.places.indices.copy(), self.places.indptr.copy()
        matrix = sparse.csr_array((self.entries[self.places.data - 1, lane], *pattern), self.shape)
        sums = matrix.sum(axis=1) if self.row_sums is None else self.row_sums[:, lane].copy()
        return matrix, sums

    def product(
        self, factor: float, x: Array, out: Array, part: tuple[Rows, Rows] | None = None
    ) -> Operation:
        """Bind `out += factor * matrix @ x`, or the share in that of some rows and columns."""
        numbers = self.entries, self.row_sums if part is None else None, np.array([factor], float)
        multiply = _library(self.shared).multiply
        return bind(multiply, x.shape[1], *self._lists(part), *numbers, x, out)

    def backward_error(self, b: Array, x: Array, columns: Rows, rows: Rows) -> Callable[[], Array]:
        """Bind each sample's max |b − A x| / max (|b| + |A| |x|), with A = matrix[rows, columns].

        It is 0 only if b and x are, and NaN if x is not finite.
        """
        result, width = new_block(1, x.shape[1]), x.shape[1]
        arrays = *self._lists((rows, columns)), self.entries, b, x, result
        measure = bind(_library(self.shared).backward_error, width, *arrays)

        def errors() -> Array:
            measure()
            return result[0]

        return errors

    def _lists(self, part: tuple[Rows, Rows] | None) -> tuple[Any, ...]:
        places = self.places
        if part is not None:
            size = self.shape[0]
            rows, columns = (np.bincount(indices, minlength=size) for indices in part)
            places = sparse.csr_array(places * rows[:, None] * columns)
            places.eliminate_zeros()
        used = np.flatnonzero(np.diff(places.indptr)).astype(np.int32)
        start = np.append(places.indptr[used], places.nnz).astype(np.int64)
        columns, numbers = (
            indices.astype(np.int32) for indices in (places.indices, places.data - 1)
        )
        return len(used), used, start, columns, numbers


class Panels:
    """Where the factors of `places[rows, rows]` have entries, if `rows` are eliminated in turn.

    These are the lists that `panels.c` works through. The pattern must be symmetric, and hold the
    diagonal.

    Attributes:
        order: `rows`, moved so that columns with one pattern are neighbours. That adds no entry.
        values: How many numbers a triangle holds.
        cost: About how many multiplications it takes to find one triangle.
    """

    def __init__(self, places: sparse.csr_array, rows: Rows) -> None:
        self.order = rows = rows[postorder(places[rows][:, rows])]
        inner, size = sparse.csr_array(places[rows][:, rows]), len(rows)
        parent, start, row = factor_pattern(inner)
        counts, columns = np.diff(start), np.arange(size)

        joins = np.append(False, (parent[:-1] == columns[1:]) & (counts[:-1] == counts[1:] + 1))
        begins = (columns - np.maximum.accumulate(columns * ~joins)) % _COLUMNS == 0
        self._first, self._panel_of = np.flatnonzero(begins), np.cumsum(begins) - 1
        self._widths, heights = np.diff(self._first, append=size), counts[self._first]
        self.row, self._row_start = row[np.repeat(begins, counts)], _starts(heights)
        self._owner = np.repeat(np.arange(len(heights)), heights)
        self._value_start = _starts(self._widths * heights)
        self.values = int(self._value_start[-1])

        self.loads, loaded = self._loads(inner)
        self.updates, updated = self._updates(joins[self._first] & (self._widths == _COLUMNS))
        self.cost = float(counts @ counts / 2 + _UPDATE_COST * len(self.updates))
        lists = (np.bincount(part, minlength=len(heights)) for part in (loaded, updated))
        starts = np.append(self._first, size), self._row_start, self._value_start
        self.panels = np.column_stack([*starts, *map(_starts, lists)]).astype(np.int64)

    def _within_panel(self, row: Integers, column: Integers) -> Integers:
        """Return where some entries lie among the values of their own panels."""
        size, panel = len(self.order), self._panel_of[column]
        place = np.searchsorted(self._owner * size + self.row, panel * size + row)
        return (place - self._row_start[panel]) * self._widths[panel] + column - self._first[panel]

    def _loads(self, inner: sparse.csr_array) -> tuple[NDArray[np.int32], Integers]:
        """List each entry on or below the diagonal with its mirror image, and say its panel."""
        below, above = (sparse.csc_array(sparse.tril(part)) for part in (inner, inner.T))
        row, column = below.tocoo().coords
        loads = np.column_stack([self._within_panel(row, column), below.data - 1, above.data - 1])
        padded = np.pad(loads, [(0, 16), (0, 0)])  # the C looks ahead
        return padded.astype(np.int32), self._panel_of[column]

    def _updates(self, continues: NDArray[np.bool_]) -> tuple[NDArray[np.int32], Integers]:
        """List each run of a panel's rows that are columns of one later panel, and say which.

        A panel that `continues` the one before it joins that one's chain.
        """
        owner, target = self._owner, self._panel_of[self.row]
        begin = np.flatnonzero(np.diff(owner * len(self.order) + target, prepend=-1))
        count = np.diff(begin, append=len(owner))
        runs = np.flatnonzero(target[begin] > owner[begin])
        runs = runs[np.argsort(target[begin[runs]], kind="stable")]
        sources = owner[begin[runs]]
        heads = np.flatnonzero(~continues[sources] | (sources % _LONGEST_CHAIN == 0))
        begin, count, source = begin[runs[heads]], count[runs[heads]], sources[heads]
        chains = source, begin - self._row_start[source], count, np.diff(heads, append=len(runs))
        return np.column_stack(chains).astype(np.int32), target[begin]


def _starts(counts: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.append(0, np.cumsum(counts))


class Factors:
    """Room for the factors of some `Matrices`.

    Given the true `row_sums` of the part that is factorised, the elimination keeps them.
    """

    def __init__(
        self, panels: Panels, matrices: Matrices, symmetric: bool, row_sums: Array | None
    ) -> None:
        width, size = matrices.entries.shape[1], len(panels.order)
        self._shared, self._library = matrices.shared, _library(matrices.shared)
        self._pattern = len(panels.panels) - 1, panels.panels, panels.row, panels.order

        room = panels.values + 2 * _COLUMNS  # the C reads two rows too many
        lower, self._pivots = new_values(room, width), new_values(size, width)
        self._triangles = lower, lower if symmetric else new_values(room, width)
        self._work = new_block(size, LANES)
        self._factorise: Callable[..., None] = bind(
            self._library.factorise,
            *self._pattern,
            *(panels.loads, panels.updates, width, matrices.entries, row_sums),
            *(*self._triangles, self._pivots, self._work, np.zeros(size, np.int32)),
        )

    def update(self, count: int) -> None:
        """Factorise the matrices of the first `count` samples, as they are now."""
        self._factorise(ctypes.c_int64(1 if self._shared else count))

    @property
    def have_positive_pivots(self) -> bool:
        return bool(self._pivots.min() > 0)

    def sweep(self, rhs: Array, out: Array) -> Callable[[int], int]:
        """Bind the solve for some first samples, which returns the first that is not finite."""
        arrays = *self._pattern, *self._triangles, rhs.shape[1], rhs, out, self._work
        solve: Callable[..., int] = bind(self._library.solve, *arrays)
        return lambda count: solve(ctypes.c_int64(count))
