"""Equations as PETSc's matrices, on one rank or on several that share a mesh."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from spdefenics.blocks.block import Array, new_block
from spdefenics.blocks.factor import is_symmetric
from spdefenics.runtime.layout import Layout
from spdefenics.solvers.ksp import BlockKsp
from spdefenics.solvers.scaling import equilibrate, scaled, sizes_by_unknown
from spdefenics.solvers.solver import Equations, Options, Solve, SolveFailed
from spdefenics.solvers.spread import added_up

# Across ranks, neither multigrid nor incomplete factors can be relied on for coupled unknowns.
_MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


class IterativeSolver:
    """Gives each group of equations a `BlockKsp`. Calls are collective on a shared mesh.

    `varies` says that the matrix will soon be replaced.
    """

    def __init__(
        self,
        equations: Equations,
        options: Options,
        *,
        varies: bool = False,
        in_blocks: bool = True,
    ) -> None:
        def solver_of(group: Equations) -> _Group | _Coupled:
            (rows,) = group.groups
            layout = group.layout.of(rows)
            if len(layout.names) == 1:
                return _Group(group, options, layout, in_blocks)
            # MUMPS for each sample and step would use up MPI's communicators.
            chosen = options or (_MUMPS if layout.is_shared and not varies else {})
            return _Coupled(group, layout, lambda x: _Group(x, chosen, layout, in_blocks))

        self._solvers = [solver_of(replace(equations, groups=[rows])) for rows in equations.groups]

    def bind(self, rhs: Array, out: Array) -> Solve:
        solves = [solver.bind(rhs, out) for solver in self._solvers]

        def solve(count: int) -> None:
            for of_group in solves:
                of_group(count)

        return solve


class _Group:
    """Adds up the ranks' shares of one group's matrix and loads, and solves. The ghost rows get the
    solution too."""

    def __init__(
        self, equations: Equations, options: Options, layout: Layout, in_blocks: bool
    ) -> None:
        (rows,), coupled = equations.groups, len(layout.names) > 1
        self._rows, self._layout = rows, layout
        share = sparse.csr_array(equations.matrix[rows][:, rows])
        definite = layout.all(not coupled and is_symmetric(share) and share.diagonal().min() > 0)
        sums = layout.combine(equations.sums_within(rows))[layout.owned]
        matrix = added_up(share, layout)
        del share  # the hierarchy needs its memory
        self.ksp = BlockKsp(
            matrix, options, definite=definite, coupled=coupled, row_sums=sums, in_blocks=in_blocks
        )

    def bind(self, rhs: Array, out: Array) -> Solve:
        rows, layout = self._rows, self._layout
        solve_owned, ghosts = self.ksp.bind(rhs, out, rows[layout.owned]), rows[~layout.owned]

        def solve(count: int) -> None:
            layout.combine(rhs, within=rows)
            # Only the rank that holds a load which is not finite knows its row, so it raises.
            if len(bad := np.flatnonzero(~np.isfinite(rhs[:, :count]).all(axis=1)[rows])):
                lane, place = np.argwhere(~np.isfinite(rhs[rows[bad], :count].T))[0]
                raise SolveFailed(int(lane), row=int(rows[bad[place]]))
            layout.team.meet()
            solve_owned(count)
            out[ghosts] = 0
            layout.combine(out, within=rows)

        return solve if layout.is_shared else solve_owned


class _Coupled:
    """Solves for several unknowns at once. One norm over all would see only the largest, so this
    equilibrates the equations, and solves again for any line whose own residual is too large."""

    def __init__(
        self, equations: Equations, layout: Layout, make: Callable[[Equations], _Group]
    ) -> None:
        (rows,) = equations.groups
        self._rows, self._layout = rows, layout
        whole, self._unknowns = equations.layout, layout.unknown_of
        sizes = self._whole(sizes_by_unknown(equations.matrix[rows][:, rows], self._unknowns))
        counts = self._total(np.eye(len(layout.names))[self._unknowns])
        by_row, by_unknown = equilibrate(sizes, counts, self._total)
        self._by_row, self._by_column = by_row[:, None], by_unknown[self._unknowns, None]
        self._sizes = layout.largest(self._by_row * sizes * by_unknown)

        left, right = np.ones((2, whole.size))
        left[rows] = by_row
        for name, scale in zip(layout.names, by_unknown, strict=True):
            right[whole.slices[name]] = scale
        matrix = scaled(equations.matrix, left, right)
        self._solver = make(
            replace(equations, matrix=matrix, row_sums=left * right * equations.row_sums)
        )
        self._parts = [
            sparse.csr_array(part[rows][:, rows]) for part in whole.within_and_between(matrix)
        ]

    def bind(self, rhs: Array, out: Array) -> Solve:
        rows, load, largest = self._rows, new_block(*rhs.shape), self._layout.largest
        inner, tolerance = self._solver.bind(load, load), self._solver.ksp.tolerance

        def solve(count: int) -> None:
            b = self._by_row * rhs[rows, :count]
            x, residual, of_load = np.zeros_like(b), b, largest(self._whole(b))
            for _ in range(len(self._layout.names) + 2):
                load[rows, :count] = residual
                inner(count)
                x += load[rows, :count]
                within, cross = (part @ x for part in self._parts)
                residual = b - within - cross
                allowed = tolerance * (of_load + largest(self._whole(within)))
                allowed += 1e-14 * self._sizes @ largest(x)
                if not (unmet := largest(self._whole(residual)) > allowed).any():
                    out[rows, :count], out[rows, count:] = self._by_column * x, 0
                    return
                residual *= unmet[self._unknowns]
            raise SolveFailed(int(unmet.any(axis=0).argmax()), "one line's residual does not fall")

        return solve

    def _whole(self, shares: Array) -> Array:
        """Return the sum of the ranks' shares of some rows."""
        return self._layout.combine(shares.copy())

    def _total(self, values: Array) -> Array:
        return np.asarray(self._layout.sum(values[self._layout.owned].sum(axis=0)))
