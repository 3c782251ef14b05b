"""The analysis of a pattern, done once: the lists that `panels.c` works through."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from spdefenics.blocks.elimination import factor_pattern, postorder

type Integers = NDArray[np.int64]

COLUMNS = 4  # of a panel, at most
_LONGEST_CHAIN = 16  # as in the C
_UPDATE_COST = 60  # in multiplications, of beginning one


class Panels:
    """Where the factors of `places[rows, rows]` have entries, if `rows` are eliminated in turn.

    That pattern must be symmetric, and hold the diagonal.

    Attributes:
        order: `rows`, moved so that columns with one pattern are neighbours. That adds no entry.
        values: How many numbers a triangle holds.
        cost: About how many multiplications it takes to find one triangle.
    """

    def __init__(self, places: sparse.csr_array, rows: NDArray[np.int32]) -> None:
        self.order = rows = rows[postorder(places[rows][:, rows])]
        inner, size = sparse.csr_array(places[rows][:, rows]), len(rows)
        parent, start, row = factor_pattern(inner)
        counts, columns = np.diff(start), np.arange(size)

        joins = np.append(False, (parent[:-1] == columns[1:]) & (counts[:-1] == counts[1:] + 1))
        begins = (columns - np.maximum.accumulate(columns * ~joins)) % COLUMNS == 0
        self._first, self._panel_of = np.flatnonzero(begins), np.cumsum(begins) - 1
        self._widths, heights = np.diff(self._first, append=size), counts[self._first]
        self.row, self._row_start = row[np.repeat(begins, counts)], _starts(heights)
        self._owner = np.repeat(np.arange(len(heights)), heights)
        self._value_start = _starts(self._widths * heights)
        self.values = int(self._value_start[-1])

        self.loads, loaded = self._loads(inner)
        self.updates, updated = self._updates(joins[self._first] & (self._widths == COLUMNS))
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
