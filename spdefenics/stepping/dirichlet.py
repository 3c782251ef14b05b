"""Dirichlet data, and solves that respect it."""

import numpy as np
from scipy import sparse

from spdefenics.blocks.block import Array
from spdefenics.fem.forms import Forms
from spdefenics.fem.probes import NodalValues
from spdefenics.runtime.errors import InputError
from spdefenics.solvers.ksp import Solve


class Dirichlet:
    """One unknown's values on its dofs `fixed`. At a corner, the earlier condition holds."""

    def __init__(self, forms: Forms) -> None:
        space, self._t = forms.space, forms.symbols.t
        self.fixed = np.setdiff1d(np.arange(space.dofs), forms.free)
        stated = [(c, c.dirichlet) for c in forms.equation.conditions if c.dirichlet is not None]
        self.is_zero = all(data.is_zero for _, data in stated)
        self._varies = any("t" in data.uses for _, data in stated)
        self._values = np.zeros(len(self.fixed))
        self._parts = []
        for condition, data in [] if self.is_zero else reversed(stated):
            facets = condition.facets(space.domain)
            dofs = space.facet_dofs(facets)
            values = NodalValues(space, forms.symbols(data), space.ds(facets), dofs)
            self._parts.append((data.key, np.searchsorted(self.fixed, dofs), values))
        self._evaluate(0.0)

    def at(self, t: float) -> Array:
        """Return the values at a time."""
        if self._varies:
            self._evaluate(t)
        return self._values

    def _evaluate(self, t: float) -> None:
        self._t.value[...] = t
        for key, where, values in self._parts:
            self._values[where] = part = values()[:, 0]
            if not np.isfinite(part).all():
                raise InputError(f"{key} is not finite at t = {t:.6g}. Make it so at every node.")


class ConstrainedSolve:
    """Solves `matrix out = rhs` on the free dofs, with `out` equal to the data on the others."""

    def __init__(
        self, matrix: sparse.csr_array, data: Dirichlet, solve: Solve, rhs: Array, out: Array
    ) -> None:
        self._data, self._solve, self._rhs, self._out = data, solve, rhs, out
        if not data.is_zero:
            columns = sparse.csr_array(matrix[:, data.fixed])
            self._touched = np.flatnonzero(np.diff(columns.indptr))
            self._lift = columns[self._touched]

    def __call__(self, t: float, count: int) -> None:
        if self._data.is_zero:
            self._solve(count)
            return
        values = self._data.at(t)
        self._rhs[self._touched] -= (self._lift @ values)[:, None]
        self._solve(count)
        self._out[self._data.fixed] = values[:, None]
