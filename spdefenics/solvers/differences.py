"""Jacobians by differences, for a whole block of samples in a few evaluations of its residual."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from spdefenics.blocks.block import Array
from spdefenics.runtime.layout import Layout
from spdefenics.solvers.solver import Rows

_DIFFERENCE = 1e-7  # of an unknown's size
_DECADES = 60  # on either side of 1, among which the size of an unknown at 0 is looked for


class Integrals(Protocol):
    """The integrals of the unknowns that a residual reads from `values`, each [1, sample]."""

    @property
    def values(self) -> Sequence[Array]: ...

    def held(self) -> AbstractContextManager[None]:
        """Keep the residual from bringing the values up to date."""

    def shares(self) -> Array:
        """Return what each node adds to them, as [integral, row of u, sample]."""


class Jacobian(NamedTuple):
    """That of minus the residual: sparse `slopes`, plus `responses @ weights` from integrals."""

    slopes: Array  # [entry]
    responses: Array  # [row, integral]
    weights: Array  # [integral, row]


class Differences:
    """Differentiates `residual()` by `u[rows]`. The arguments are those of `Newton`.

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
        integrals: Integrals | None,
    ) -> None:
        self._residual, self._u, self._rows, self._integrals = residual, u, rows, integrals
        part = layout.of(rows)
        self.unknowns, self._dofs = part.unknown_of, [layout.sizes[name] for name in part.names]
        self.lines = np.unique(lines, return_inverse=True)[1]
        self._around, self.entries = neighbours, sparse.coo_array(neighbours[:, rows])
        self._colours = _colours(sparse.csr_array(self._around.T))

    def jacobians(
        self, start: Array, residual: Array, sizes: Array, lanes: NDArray[np.intp]
    ) -> list[Jacobian]:
        """Return some samples' Jacobians at `start`, where they have this `residual`."""
        (row, column), integrals = self.entries.coords, self._integrals
        change, values = _DIFFERENCE * sizes[self.unknowns], integrals.values if integrals else ()
        slopes = np.empty((len(row), len(lanes)))
        weights, responses = np.zeros((2, len(values), *start.shape))
        self._u[self._rows] = start
        if integrals:
            self._residual()
            shares = integrals.shares()
        # An integral would tie each row to every colour's nodes, so it is held meanwhile.
        with integrals.held() if integrals else nullcontext():
            for colour in range(self._colours.max() + 1):
                nodes = self._colours == colour
                self._u[self._rows] = start + change * nodes[:, None]
                chosen = nodes[column]
                fall = (residual - self._residual())[row[chosen]] / change[column[chosen]]
                slopes[chosen] = fall[:, lanes]
                for index, rise in enumerate(integrals.shares() - shares if integrals else ()):
                    weights[index, nodes] = self._around[nodes] @ rise / change[nodes]
            self._u[self._rows] = start
            for value, weight, response in zip(values, weights, responses, strict=True):
                kept = value.copy()
                value += (step := np.maximum(_DIFFERENCE * abs(kept), abs(weight * change).sum(0)))
                response[:], value[:] = (residual - self._residual()) / step, kept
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
                self._u[self._rows] = start + change * nodes
                return self.by_line(np.nan_to_num(self._residual() - residual, nan=np.inf))

            lost = np.isin(np.arange(len(size)), lanes)
            if not (lost := lost & ~(shown(_DIFFERENCE * size) > 1e-11 * of_lines).any(0)).any():
                continue
            low = np.maximum(np.log10(size), -_DECADES)
            high, fallback = np.full(len(size), float(_DECADES)), 10**low
            for _ in range(8):
                middle = (low + high) / 2
                rivals = ((shown(lost * 10**middle) >= of_lines) & (of_lines > 0)).any(axis=0)
                low, high = np.where(rivals, low, middle), np.where(rivals, middle, high)
            size[lost] = np.where(high < _DECADES, 10**high, fallback)[lost]
            # A smooth change of the same effect is larger by up to 1/h².
            reach[unknown, lost] = np.where(high < _DECADES, self._dofs[unknown] * size, np.inf)[
                lost
            ]
        return sizes, reach

    def block_sizes(self, slopes: Array) -> Array:
        """Return a Jacobian's largest entries, as [line, unknown]."""
        row, column = self.entries.coords
        blocks = np.zeros((self.lines.max() + 1, self.unknowns.max() + 1))
        np.maximum.at(blocks, (self.lines[row], self.unknowns[column]), abs(slopes))
        return blocks

    def by_line(self, values: Array) -> Array:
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
