"""Iterative solves for several unknowns. One norm over all would see only the largest."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np
from scipy import sparse

from spdefenics.blocks.block import Array, new_block
from spdefenics.runtime.numbering import Numbering
from spdefenics.solvers.scaling import equilibrate, scaled, sizes_by_unknown
from spdefenics.solvers.solver import Equations, Solve, SolveFailed, Solver, own_and_cross


class IterativeSolver(Solver, Protocol):
    """Solves one group, to a `tolerance` of the load."""

    tolerance: float


type Make = Callable[[Equations], IterativeSolver]


class ByUnknown:
    """Gives each group a solver of its own. `dofs` tells how a team shares the mesh."""

    def __init__(self, equations: Equations, make: Make, dofs: Numbering | None) -> None:
        groups = (replace(equations, groups=[rows]) for rows in equations.groups)
        self._solvers = [
            _Coupled(group, make, dofs) if group.coupled else make(group) for group in groups
        ]

    def bind(self, rhs: Array, out: Array) -> Solve:
        solves = [solver.bind(rhs, out) for solver in self._solvers]

        def solve(count: int) -> None:
            for of_group in solves:
                of_group(count)

        return solve


class _Coupled:
    """Solves the equilibrated equations, and again for any line whose own residual is too large."""

    def __init__(self, equations: Equations, make: Make, dofs: Numbering | None) -> None:
        (rows,) = equations.groups
        self._rows, self._numbering = rows, dofs.of(rows) if dofs else Numbering(len(rows))
        unknowns = np.unique(rows // equations.dofs, return_inverse=True)[1]
        self._unknowns, self._firsts = unknowns, np.unique(unknowns, return_index=True)[1]
        sizes = self._whole(sizes_by_unknown(equations.matrix[rows][:, rows], unknowns))
        counts = self._total(1.0 * (unknowns[:, None] == np.arange(len(self._firsts))))
        by_row, by_unknown = equilibrate(sizes, counts, self._total)
        self._by_row, self._by_column = by_row[:, None], by_unknown[unknowns, None]
        self._sizes = self._largest(self._by_row * sizes * by_unknown)

        left, right = np.ones(len(equations.row_sums)), np.ones(equations.unknowns)
        left[rows], right[rows[self._firsts] // equations.dofs] = by_row, by_unknown
        right = np.repeat(right, equations.dofs)
        matrix = scaled(equations.matrix, left, right)
        self._solver = make(
            replace(equations, matrix=matrix, row_sums=left * right * equations.row_sums)
        )
        self._parts = [
            sparse.csr_array(part[rows][:, rows]) for part in own_and_cross(matrix, equations.dofs)
        ]

    def bind(self, rhs: Array, out: Array) -> Solve:
        rows, load = self._rows, new_block(*rhs.shape)
        inner = self._solver.bind(load, load)

        def solve(count: int) -> None:
            b = self._by_row * rhs[rows, :count]
            x, residual, of_load = np.zeros_like(b), b, self._largest(self._whole(b))
            for _ in range(len(self._firsts) + 2):
                load[rows, :count] = residual
                inner(count)
                x += load[rows, :count]
                own, cross = (part @ x for part in self._parts)
                residual = b - own - cross
                allowed = self._solver.tolerance * (of_load + self._largest(self._whole(own)))
                allowed += 1e-14 * self._sizes @ self._largest(x)
                if not (unmet := self._largest(self._whole(residual)) > allowed).any():
                    out[rows, :count], out[rows, count:] = self._by_column * x, 0
                    return
                residual *= unmet[self._unknowns]
            raise SolveFailed(int(unmet.any(axis=0).argmax()), "one line's residual does not fall")

        return solve

    def _whole(self, shares: Array) -> Array:
        """Return the sum of the ranks' shares of some rows."""
        return self._numbering.combine(shares.copy())

    def _total(self, values: Array) -> Array:
        return np.asarray(self._numbering.team.sum(values[self._numbering.owned].sum(axis=0)))

    def _largest(self, values: Array) -> Array:
        """Return the largest magnitude in each unknown's rows."""
        return self._numbering.team.max(np.maximum.reduceat(abs(values), self._firsts))
