"""Dirichlet data, and solves that respect it."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import sparse

from spdefenics.blocks.block import Array, clear_rows
from spdefenics.fem.forms import Forms
from spdefenics.fem.matrices import Assembled
from spdefenics.fem.probes import NodalValues
from spdefenics.runtime.errors import InputError
from spdefenics.solvers.solver import Rows, Solver, own_and_cross


class Dirichlet:
    """All unknowns' values on a state's rows `fixed`. At a corner, the earlier condition holds.

    The equations of the rows `dropped` give way. Where those are other rows, the equations of the
    fixed ones move to their places. `sources` has the row that each one's equation comes from.
    """

    def __init__(self, all_forms: Mapping[str, Forms]) -> None:
        symbols = next(iter(all_forms.values())).symbols
        space, self._t = symbols.space, symbols.t
        numbered = [(index * space.dofs, forms) for index, forms in enumerate(all_forms.values())]
        self.free = np.concatenate([offset + forms.free for offset, forms in numbered])
        self.fixed = np.delete(np.arange(len(numbered) * space.dofs, dtype=np.int32), self.free)
        stated = [
            (offset, condition, condition.dirichlet)
            for offset, forms in numbered
            for condition in reversed(forms.equation.conditions)
            if condition.dirichlet is not None
        ]
        self._names, self._dofs = list(all_forms), space.dofs
        self.dropped = self.fixed.copy()
        for offset, condition, _ in stated:
            if condition.gives_way is not None:
                dofs = space.facet_dofs(condition.facets(space.domain))
                line = self._names.index(condition.gives_way) * space.dofs
                self.dropped[np.searchsorted(self.fixed, offset + dofs)] = line + dofs
        # Two unknowns may claim one line at a corner. Each then takes the place of its own.
        twice = np.bincount(self.dropped)[self.dropped] > 1
        self.dropped[twice] = self.fixed[twice]
        self._moved, self._places = (
            rows[np.argsort(rows % space.dofs, kind="stable")]
            for rows in (
                np.setdiff1d(self.fixed, self.dropped),
                np.setdiff1d(self.dropped, self.fixed),
            )
        )
        self.sources = np.arange(len(numbered) * space.dofs, dtype=np.int32)
        self.sources[self._places] = self._moved
        self.is_zero = all(data.is_zero for *_, data in stated)
        self.varies = any("t" in data.uses for *_, data in stated)
        drawn = [symbols.random[n].block for *_, d in stated for n in d.uses & {*symbols.random}]
        width = next((block.shape[1] for block in drawn if block is not None), 1)
        self._values = np.zeros((len(self.fixed), width))
        self._count, self.is_random = 0, bool(drawn)
        self._parts = []
        for offset, condition, data in [] if self.is_zero else stated:
            facets = condition.facets(space.domain)
            dofs = space.facet_dofs(facets)
            values = NodalValues(space, symbols(data), space.ds(facets), dofs)
            where = np.searchsorted(self.fixed, offset + dofs)
            self._parts.append((data.key, where, values, not data.uses.isdisjoint(symbols.random)))
        self._evaluate(0.0)

    def at(self, t: float) -> Array:
        """Return the values at a time, [fixed row, 1 or sample], in an array that is reused."""
        if self.varies and t != self._t.value:
            self._evaluate(t)
        return self._values

    def renew(self, count: int) -> None:
        """Take up new random inputs, of which the first `count` are in use."""
        if self.is_random:
            self._count = count
            self._evaluate(0.0)

    def free_rows(self, names: Sequence[str]) -> Rows:
        """Return the rows that some unknowns' own equations determine."""
        numbers = [self._names.index(name) for name in names]
        rows = self.free[np.isin(self.free // self._dofs, numbers)]
        return np.setdiff1d(rows, self._places[~np.isin(self._moved // self._dofs, numbers)])

    def give_way(self, rhs: Array) -> None:
        """Move the fixed rows' equations to the places of those that give way."""
        if len(self._moved):
            rhs[self._places] = rhs[self._moved]

    def given_way(self, left: Assembled) -> Assembled:
        """Return a matrix with its rows moved likewise."""
        if not len(self._moved):
            return left
        matrix, sums = sparse.csr_array(left.matrix[self.sources]), left.row_sums.copy()
        sums[self._places] = own_and_cross(matrix, self._dofs)[0].sum(axis=1)[self._places]
        return Assembled(matrix, sums)

    def _evaluate(self, t: float) -> None:
        self._t.value[...] = t
        for key, where, values, is_random in self._parts:
            part = values()
            self._values[where] = part if is_random else part[:, :1]
            if not np.isfinite(part[:, : self._count if is_random else 1]).all():
                raise InputError(
                    f"{key} is not finite at t = {t:.6g}. Make it so at every node"
                    f"{', for every value of its random inputs' * is_random}."
                )


class ConstrainedSolver:
    """Solves `matrix out = rhs` on the free rows. With none, there is no `solver`.

    `prepare` does to the right-hand side what was done to the matrix.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        data: Dirichlet,
        solver: Solver | None,
        prepare: Callable[[Array], None] = lambda rhs: None,
    ) -> None:
        self._prepare = prepare
        self._fixed, self._solver = data.fixed, solver
        columns = sparse.csr_array(matrix[:, data.fixed])
        self._touched = np.flatnonzero(np.diff(columns.indptr))
        self._lift = columns[self._touched]

    def bind(self, rhs: Array, out: Array) -> Callable[[Array | None, int], None]:
        """Bind the solve. It takes the fixed rows' values, None for 0, and the samples in use."""
        free_solve = self._solver.bind(rhs, out) if self._solver else lambda count: None
        clear = clear_rows(self._fixed, out)

        def solve(values: Array | None, count: int) -> None:
            self._prepare(rhs)
            if values is None:
                free_solve(count)
                clear()
            else:
                rhs[self._touched] -= self._lift @ values
                free_solve(count)
                out[self._fixed] = values

        return solve
