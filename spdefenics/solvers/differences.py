"""Jacobians by differences, for a whole block of samples in a few evaluations of its residual.

Differences need no further kernel. They also find an unknown's scale where its exact slope is 0 or
infinite, as that of u³ or √u is at the usual start, u = 0.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from spdefenics.blocks.block import Array
from spdefenics.runtime.layout import Layout
from spdefenics.solvers.solver import Rows

_DIFFERENCE = 1e-7  # of an unknown's size
_DECADES = 60  # on either side of 1, among which the size of an unknown at 0 is looked for


class Integral(NamedTuple):
    """An integral of the unknowns, which a residual reads."""

    value: Array  # [1, sample]
    shares: Callable[[], Array]  # what each node adds to it, [row of u, sample]


class Jacobian(NamedTuple):
    """That of minus the residual: sparse `slopes`, plus `responses @ weights` from integrals."""

    slopes: Array  # [entry]
    responses: Array  # [row, integral]
    weights: Array  # [integral, row]


class Differences:
    """Differentiates `residual()[rows]` by `u[rows]`.

    `lines` numbers the equation that each row holds, and `neighbours[i]` marks the rows of `u` on
    which the residual in `rows[i]` may depend. `held()` is the residual with the `integrals` left
    at their present values.

    Attributes:
        unknowns, lines: For each row, the number of its unknown and of its equation, from 0.
        entries: The Jacobians' pattern.
    """

    def __init__(
        self,
        residual: Callable[[], Array],
        u: Array,
        rows: Rows,
        lines: Rows,
        layout: Layout,
        neighbours: sparse.csr_array,
        integrals: Sequence[Integral] = (),
        held: Callable[[], Array] | None = None,
    ) -> None:
        self.residual, self._held = lambda: residual()[rows], lambda: (held or residual)()[rows]
        self.u, self.rows, self.layout, self._integrals = u, rows, layout, integrals
        part = layout.of(rows)
        self.unknowns, self._dofs = part.unknown_of, [layout.sizes[name] for name in part.names]
        self.lines = np.unique(lines, return_inverse=True)[1]
        self.neighbours, self.entries = neighbours, sparse.coo_array(neighbours[:, rows])
        self._colours = _colours(sparse.csr_array(neighbours.T))

    def jacobians(
        self, start: Array, residual: Array, sizes: Array, lanes: NDArray[np.intp]
    ) -> list[Jacobian]:
        """Return some samples' Jacobians at `start`, where they have this `residual`."""
        (row, column), integrals = self.entries.coords, self._integrals
        change, slopes = _DIFFERENCE * sizes[self.unknowns], np.empty((len(row), len(lanes)))
        weights, responses = np.zeros((2, len(integrals), *start.shape))
        self.u[self.rows] = start
        if integrals:
            self.residual()  # brings their values up to date
        shares = [integral.shares().copy() for integral in integrals]
        # An integral would tie each row to every colour's nodes, so it is held meanwhile.
        for colour in range(self._colours.max() + 1):
            nodes = self._colours == colour
            self.u[self.rows] = start + change * nodes[:, None]
            chosen = nodes[column]
            fall = (residual - self._held())[row[chosen]] / change[column[chosen]]
            slopes[chosen] = fall[:, lanes]
            for integral, share, weight in zip(integrals, shares, weights, strict=True):
                weight[nodes] = self.neighbours[nodes] @ (integral.shares() - share) / change[nodes]
        self.u[self.rows] = start
        for (value, _), weight, response in zip(integrals, weights, responses, strict=True):
            kept = value.copy()
            value += (step := np.maximum(_DIFFERENCE * abs(kept), abs(weight * change).sum(0)))
            response[:], value[:] = (residual - self._held()) / step, kept
        slopes, responses, weights = map(np.nan_to_num, (slopes, responses, weights))
        return [
            Jacobian(slopes[:, place], responses[..., lane].T, weights[..., lane])
            for place, lane in enumerate(lanes)
        ]

    def sizes(
        self, start: Array, residual: Array, sizes: Array, lanes: NDArray[np.intp]
    ) -> tuple[Array, Array]:
        """Return the unknowns' sizes, and how far a step may move them.

        Where a small share of a size does not show in the residual, as at 0, it is replaced by the
        least change at single nodes that rivals the residual.
        """
        sizes, reach = sizes.copy(), 2 * sizes
        of_lines = self.by_line(residual)
        for unknown, size in enumerate(sizes):
            chosen = self.unknowns == unknown
            nodes = (chosen & (self._colours == self._colours[chosen.argmax()]))[:, None]

            def shown(change: Array, nodes: Array = nodes) -> Array:
                self.u[self.rows] = start + change * nodes
                return self.by_line(np.nan_to_num(self.residual() - residual, nan=np.inf))

            is_seen = (shown(_DIFFERENCE * size) > 1e-11 * of_lines).any(axis=0)
            if not (unseen := np.isin(np.arange(len(size)), lanes) & ~is_seen).any():
                continue
            low = np.maximum(np.log10(size), -_DECADES)
            high, fallback = np.full(len(size), float(_DECADES)), 10**low
            for _ in range(8):
                middle = (low + high) / 2
                rivals = ((shown(unseen * 10**middle) >= of_lines) & (of_lines > 0)).any(axis=0)
                low, high = np.where(rivals, low, middle), np.where(rivals, middle, high)
            is_rivalled = high < _DECADES
            size[unseen] = np.where(is_rivalled, 10**high, fallback)[unseen]
            # A smooth change of the same effect is larger by up to 1/h².
            smooth = np.where(is_rivalled, self._dofs[unknown] * size, np.inf)
            reach[unknown, unseen] = smooth[unseen]
        return sizes, reach

    def block_sizes(self, slopes: Array) -> Array:
        """Return a Jacobian's largest entries, as [line, unknown]."""
        row, column = self.entries.coords
        blocks = np.zeros((self.lines.max() + 1, self.unknowns.max() + 1))
        np.maximum.at(blocks, (self.lines[row], self.unknowns[column]), abs(slopes))
        return blocks

    def by_line(self, values: Array) -> Array:
        """Return the largest magnitudes of values[row, ...], as [line, ...]."""
        lines = range(self.lines.max() + 1)
        return np.array([abs(values[self.lines == line]).max(axis=0) for line in lines])


def _colours(pattern: sparse.csr_array) -> NDArray[np.intp]:
    """Number the columns so that those with one number share no row."""
    near = sparse.csr_array(abs(pattern).T @ abs(pattern))
    colours = np.full(pattern.shape[1], -1)
    for column in range(len(colours)):
        used = set(colours[near.indices[near.indptr[column] : near.indptr[column + 1]]].tolist())
        colours[column] = min(set(range(len(used) + 1)) - used)
    return colours
