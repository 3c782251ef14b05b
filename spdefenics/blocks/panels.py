"""Matrices that change while their pattern stays: products and factors, for a whole block."""

import ctypes
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from spdefenics.blocks.block import LANES, Array, Operation, bind, new_block
from spdefenics.blocks.compiler import load_library, source_text
from spdefenics.blocks.elimination import factor_pattern

type Rows = NDArray[np.int32]

_COLUMNS = 4  # of a panel, at most


@functools.cache
def _library(shared: bool) -> ctypes.CDLL:
    text = "#define SHARED\n" * shared + source_text(Path(__file__).with_suffix(".c"))
    return load_library(text, lambda: text)


def new_values(rows: int, width: int) -> Array:
    """Return a block, or for a width of 1 the single column that all samples share."""
    return np.zeros((rows, 1)) if width == 1 else new_block(rows, width)


def weighted_sum(constant: Array, terms: Sequence[tuple[float, Array]], out: Array) -> Operation:
    """Bind `out = constant[:, None] + Σ factor * values`, for `new_values` of either kind."""
    shared = [(factor, each[:, 0]) for factor, each in terms if each.shape[1] == 1]
    blocks = [(factor, each) for factor, each in terms if each.shape[1] > 1]
    common = out[:, 0] if out.shape[1] == 1 else np.empty(len(out))
    factors = np.array([factor for factor, _ in blocks], float)
    pointers = np.array([each.ctypes.data for _, each in blocks], np.uintp)
    arrays = common, len(blocks), factors, pointers, out

    def add_up() -> None:
        common[:] = constant
        for factor, each in shared:
            np.add(common, factor * each, out=common)
        spread()

    spread = bind(_library(False).add_up, *out.shape[::-1], *arrays) if out.shape[1] > 1 else tuple
    vars(add_up)["keep_alive"] = blocks
    return add_up


@dataclass(eq=False)
class Matrices:
    """A matrix for each sample of a block, or one for all if `entries` has a single column.

    Attributes:
        places: The pattern. Its values count from 1, and say which row of `entries` is meant.
        entries: [entry, sample].
        row_sums: The rows' true sums, [row, sample], where they are known.
        version: Whoever changes the numbers raises it.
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
        lane *= not self.shared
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

    def backward_error(self, b: Array, x: Array, rows: Rows) -> Callable[[], Array]:
        """Bind each sample's max |b − A x| / max (|b| + |A| |x|), with A = matrix[rows, rows].

        It is 0 only if b and x are, and NaN if x is not finite.
        """
        found, width = new_block(1, x.shape[1]), x.shape[1]
        arrays = *self._lists((rows, rows)), self.entries, b, x, found
        measure = bind(_library(self.shared).backward_error, width, *arrays)

        def errors() -> Array:
            measure()
            return found[0]

        return errors

    def _lists(self, part: tuple[Rows, Rows] | None) -> tuple[Any, ...]:
        places = self.places
        if part is not None:
            size = self.shape[0]
            rows, columns = (np.bincount(each, minlength=size) for each in part)
            places = sparse.csr_array(places * rows[:, None] * columns)
            places.eliminate_zeros()
        used = np.flatnonzero(np.diff(places.indptr)).astype(np.int32)
        start = np.append(places.indptr[used], places.nnz).astype(np.int64)
        columns, numbers = (each.astype(np.int32) for each in (places.indices, places.data - 1))
        return len(used), used, start, columns, numbers


class Panels:
    """Where the factors of `places[rows, rows]` have entries, if `rows` are eliminated in turn.

    That pattern must be symmetric, and hold the diagonal.

    Attributes:
        order: `rows`, moved so that columns with one pattern are neighbours. That adds no entry.
        values: How many numbers a triangle holds.
        multiplications: About how many it takes to find one triangle.
    """

    def __init__(self, places: sparse.csr_array, rows: Rows) -> None:
        self.order = rows = rows[_postorder(factor_pattern(places[rows][:, rows])[0])]
        inner, size = sparse.csr_array(places[rows][:, rows]), len(rows)
        parent, start, row = factor_pattern(inner)
        counts, columns = np.diff(start), np.arange(size)
        self.multiplications = float(counts @ counts / 2)

        joins = np.append(False, (parent[:-1] == columns[1:]) & (counts[:-1] == counts[1:] + 1))
        begins = (columns - np.maximum.accumulate(columns * ~joins)) % _COLUMNS == 0
        first, panel_of = np.flatnonzero(begins), np.cumsum(begins) - 1
        widths, heights = np.diff(first, append=size), counts[first]
        self.row = row = row[np.repeat(begins, counts)]
        row_start, owner = _starts(heights), np.repeat(np.arange(len(first)), heights)
        self.values = int(widths @ heights)

        # Each entry on or below the diagonal, by column, with its mirror image.
        below, above = (sparse.csc_array(sparse.tril(each)) for each in (inner, inner.T))
        column = np.repeat(columns, np.diff(below.indptr))
        own = panel_of[column]
        depth = np.searchsorted(owner * size + row, own * size + below.indices) - row_start[own]
        to = depth * widths[own] + column - first[own]
        loads = np.column_stack([to, below.data - 1, above.data - 1])
        self.loads = np.pad(loads, [(0, 16), (0, 0)]).astype(np.int32)  # the C looks ahead

        # Each run of a panel's rows that are columns of one later panel.
        target = panel_of[row]
        runs = np.flatnonzero(np.diff(owner * size + target, prepend=-1))
        updates = np.column_stack(
            [owner[runs], runs - row_start[owner[runs]], np.diff(runs, append=len(row))]
        )
        later = target[runs] > owner[runs]
        targets = target[runs][later]
        self.updates = updates[later][np.argsort(targets, kind="stable")].astype(np.int32)

        first = np.append(first, size)
        update_start = _starts(np.bincount(targets, minlength=len(widths)))
        lists = first, row_start, _starts(widths * heights), below.indptr[first], update_start
        self.panels = np.column_stack(lists).astype(np.int64)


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

        lower, self._pivots = new_values(panels.values, width), new_values(size, width)
        self._triangles = lower, lower if symmetric else new_values(panels.values, width)
        self._work = new_block(size, LANES)
        self._factorise = bind(
            self._library.factorise,
            *self._pattern,
            *(panels.loads, panels.updates, width, matrices.entries, row_sums),
            *(*self._triangles, self._pivots, self._work, np.zeros(size, np.int32)),
        )

    def update(self, count: int) -> None:
        """Factorise the matrices of the first `count` samples, as they are now."""
        self._factorise(ctypes.c_int64(1 if self._shared else count))

    def sweep(self, rhs: Array, out: Array) -> Callable[[int], int]:
        """Bind the solve for some first samples, which returns the first that is not finite."""
        arrays = *self._pattern, *self._triangles, rhs.shape[1], rhs, out, self._work
        solve = bind(self._library.solve, *arrays)
        return lambda count: solve(ctypes.c_int64(count))


def _starts(counts: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.append(0, np.cumsum(counts))


def _postorder(parent: NDArray[np.int64]) -> NDArray[np.int32]:
    """Return a forest's nodes so that each subtree is one run, which ends with its root."""
    size = len(parent)
    edges = np.where(parent < 0, size, parent), np.arange(size)
    tree = sparse.csr_array((np.ones(size), edges), (size + 1, size + 1))
    return depth_first_order(tree, size, return_predecessors=False)[:0:-1]
