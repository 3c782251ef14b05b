"""Dirichlet data: which rows they fix, at what values, and which equations they replace."""

from collections.abc import Collection

import numpy as np
from scipy import sparse

from spdefenics.blocks.block import Array
from spdefenics.fem.matrices import Assembled
from spdefenics.fem.probes import NodalValues
from spdefenics.fem.symbols import Symbols
from spdefenics.fem.wall_means import WallMeans
from spdefenics.runtime.errors import InputError
from spdefenics.solvers.solver import Rows


class Dirichlet:
    """All unknowns' data. Where two conditions meet, the earlier one holds.

    A condition usually replaces its own row's equation. One that `gives_way` names another
    unknown's line instead, and the fixed row's equation moves into the place of that line.

    Attributes:
        fixed, free: The rows with data, and the others.
        dropped: For each fixed row, the row whose equation it replaces.
        means: What stands for data that the nodes or a step's ends would miss.
        sources: For each row, the row whose equation it then holds.
    """

    def __init__(self, symbols: Symbols) -> None:
        self.layout = layout = symbols.layout
        self._t, self.means, stated = symbols.t, WallMeans(symbols), []
        for name, space in layout.spaces.items():
            for condition in reversed(symbols.problem.equations[name].conditions):
                if (data := condition.dirichlet) is not None:
                    facets = condition.facets(space.domain)
                    stated.append(
                        (name, data, condition.gives_way, facets, space.facet_dofs(facets))
                    )

        replaces = np.full(layout.size, -1, np.int32)
        for name, _, _, _, dofs in stated:
            replaces[layout.rows(name, dofs)] = layout.rows(name, dofs)
        for name, _, line, _, dofs in stated:
            if line is not None and layout.spaces[line] is layout.spaces[name]:
                replaces[layout.rows(name, dofs)] = layout.rows(line, dofs)
        self.fixed = np.flatnonzero(replaces >= 0).astype(np.int32)
        self.free = np.flatnonzero(replaces < 0).astype(np.int32)
        layout.require_some_on_each_rank(self.free)
        # Two unknowns may claim one line at a corner. Each then replaces its own.
        claims = replaces[self.fixed]
        self.dropped = np.where(np.bincount(claims)[claims] > 1, self.fixed, claims)
        self._moved, self._places = (
            rows[np.argsort(layout.node_of[rows], kind="stable")]
            for rows in (
                np.setdiff1d(self.fixed, self.dropped),
                np.setdiff1d(self.dropped, self.fixed),
            )
        )
        self.sources = np.arange(layout.size, dtype=np.int32)
        self.sources[self._places] = self._moved

        self.is_zero = all(data.is_zero for _, data, *_ in stated)
        self.varies = any(data.reads.t for _, data, *_ in stated)
        self._parts, self._count, blocks = [], 0, []
        for name, data, _, facets, dofs in [] if self.is_zero else stated:
            space, where = layout.spaces[name], np.searchsorted(self.fixed, layout.rows(name, dofs))
            drawn = [symbols.random[used].block for used in data.reads.random]
            values = NodalValues(
                space, symbols(self.means(data, space, facets)), space.ds(facets), dofs
            )
            self._parts.append((data.key, where, values, bool(drawn)))
            blocks += drawn
        self.is_random = bool(blocks)
        width = next((block.shape[1] for block in blocks if block is not None), 1)
        self._values = np.zeros((len(self.fixed), width))
        self._evaluate(0.0)

    def at(self, t: float) -> Array:
        """Return the values at a time, [fixed row, 1 or sample], in an array that is reused."""
        has_switched = self.means.can_be_held and self.means.switch(t)
        if has_switched or (self.varies and t != self._t.value):
            self._evaluate(t)
        return self._values

    def renew(self, count: int) -> None:
        """Take up new random inputs, of which the first `count` are in use."""
        if self.is_random:
            self._count = count
            self._evaluate(0.0)

    def free_rows(self, names: Collection[str]) -> Rows:
        """Return the rows of some unknowns that those unknowns' own lines determine."""
        marks = self.layout.marks(names)
        return self.free[(marks & marks[self.sources])[self.free]]

    def give_way(self, rhs: Array) -> None:
        """Move the fixed rows' equations to the places of those that give way."""
        if len(self._moved):
            rhs[self._places] = rhs[self._moved]

    def given_way(self, left: Assembled) -> Assembled:
        """Return a matrix with its rows moved likewise."""
        if not len(self._moved):
            return left
        matrix, sums = sparse.csr_array(left.matrix[self.sources]), left.row_sums.copy()
        sums[self._places] = self.layout.within_and_between(matrix)[0].sum(axis=1)[self._places]
        return Assembled(matrix, sums)

    def _evaluate(self, t: float) -> None:
        self._t.value[...] = t
        for key, where, values, is_random in self._parts:
            part = values()
            self._values[where] = part if is_random else part[:, :1]
            if not np.isfinite(part[:, : self._count if is_random else 1]).all():
                inputs = ", for every value of its random inputs" if is_random else ""
                raise InputError(
                    f"{key} is not finite at t = {t:.6g}. Make it so at every node{inputs}."
                )
