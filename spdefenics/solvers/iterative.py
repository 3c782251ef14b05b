"""Equations as PETSc's matrices, on one rank or on several that share a mesh."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from spdefenics.blocks.block import Array, new_block
from spdefenics.blocks.factor import is_symmetric
from spdefenics.runtime.numbering import Numbering
from spdefenics.solvers.ksp import BlockKsp
from spdefenics.solvers.scaling import equilibrate, scaled, sizes_by_unknown
from spdefenics.solvers.solver import Equations, Options, Solve, SolveFailed, own_and_cross
from spdefenics.solvers.spread import added_up

# Across ranks, neither multigrid nor incomplete factors can be relied on for coupled unknowns.
_MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


class IterativeSolver:
    """Gives each group of equations a `BlockKsp`. Calls are collective over the team of `dofs`.

    `varies` says that the matrix will soon be replaced.
    """

    def __init__(
        self,
        equations: Equations,
        options: Options,
        dofs: Numbering | None = None,
        *,
        varies: bool = False,
        in_blocks: bool = True,
    ) -> None:
        def solver_of(group: Equations) -> _Group | _Coupled:
            (rows,) = group.groups
            numbering = dofs.of(rows) if dofs else Numbering(len(rows))
            if not group.coupled:
                return _Group(group, options, numbering, in_blocks)
            # MUMPS for each sample and step would use up MPI's communicators.
            chosen = options or (_MUMPS if numbering.team.size > 1 and not varies else {})
            return _Coupled(group, numbering, lambda x: _Group(x, chosen, numbering, in_blocks))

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
        self, equations: Equations, options: Options, numbering: Numbering, in_blocks: bool
    ) -> None:
        (rows,), coupled = equations.groups, equations.coupled
        self._rows, self._numbering = rows, numbering
        share = sparse.csr_array(equations.matrix[rows][:, rows])
        definite = numbering.team.all(
            not coupled and is_symmetric(share) and share.diagonal().min() > 0
        )
        sums = numbering.combine(equations.sums_within(rows))[numbering.owned]
        matrix = added_up(share, numbering)
        del share  # the hierarchy needs its memory
        self.ksp = BlockKsp(
            matrix, options, definite=definite, coupled=coupled, row_sums=sums, in_blocks=in_blocks
        )

    def bind(self, rhs: Array, out: Array) -> Solve:
        rows, numbering = self._rows, self._numbering
        solve_owned, ghosts = self.ksp.bind(rhs, out, rows[numbering.owned]), rows[~numbering.owned]

        def solve(count: int) -> None:
            numbering.combine(rhs, within=rows)
            # The rank that holds a load which is not finite fails first, as it knows the place.
            if len(bad := np.flatnonzero(~np.isfinite(rhs[:, :count]).all(axis=1)[rows])):
                lane, place = np.argwhere(~np.isfinite(rhs[rows[bad], :count].T))[0]
                raise SolveFailed(int(lane), row=int(rows[bad[place]]))
            numbering.team.meet()
            solve_owned(count)
            out[ghosts] = 0
            numbering.combine(out, within=rows)

        return solve if numbering.team.size > 1 else solve_owned


class _Coupled:
    """Solves for several unknowns at once. One norm over all would see only the largest, so this
    equilibrates the equations, and solves again for any line whose own residual is too large."""

    def __init__(
        self, equations: Equations, numbering: Numbering, make: Callable[[Equations], _Group]
    ) -> None:
        (rows,) = equations.groups
        self._rows, self._numbering = rows, numbering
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
        inner, tolerance = self._solver.bind(load, load), self._solver.ksp.tolerance

        def solve(count: int) -> None:
            b = self._by_row * rhs[rows, :count]
            x, residual, of_load = np.zeros_like(b), b, self._largest(self._whole(b))
            for _ in range(len(self._firsts) + 2):
                load[rows, :count] = residual
                inner(count)
                x += load[rows, :count]
                within, cross = (part @ x for part in self._parts)
                residual = b - within - cross
                allowed = tolerance * (of_load + self._largest(self._whole(within)))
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
