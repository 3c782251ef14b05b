"""Solves on a mesh that a team shares: the ranks' matrices and loads are added up for PETSc."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from spdefenics.blocks.block import Array
from spdefenics.blocks.factor import is_symmetric, to_petsc
from spdefenics.runtime.numbering import Numbering
from spdefenics.solvers.ksp import BlockKsp
from spdefenics.solvers.solver import Equations, Options, Solve, SolveFailed

# Neither multigrid nor incomplete factors can be relied on for coupled unknowns.
_FOR_COUPLED = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


class SharedSolver:
    """Takes a rank's shares of the matrix and the loads, and gives all copies the solution.

    `dofs` numbers the rows of one unknown. Every call is collective over its team.
    """

    def __init__(
        self,
        equations: Equations,
        options: Options | None,
        dofs: Numbering,
        *,
        in_blocks: bool = True,
        varies: bool = False,
    ) -> None:
        self._rows = rows = np.concatenate(equations.groups)
        self._numbering = numbering = dofs.of(rows)
        team, share = dofs.team, sparse.csr_array(equations.matrix[rows][:, rows])
        coupled = equations.coupled
        definite = team.all(is_symmetric(share) and share.diagonal().min() > 0) and not coupled
        sums = numbering.combine(equations.sums_within(rows))[numbering.owned]
        matrix = added_up(share, numbering)
        del share  # the hierarchy needs its memory
        # MUMPS for each sample and step would use up the communicators.
        options = options or (_FOR_COUPLED if coupled and not varies else {})
        self._core = BlockKsp(
            matrix, options, definite=definite, coupled=coupled, row_sums=sums, in_blocks=in_blocks
        )
        self.tolerance = self._core.tolerance

    def bind(self, rhs: Array, out: Array) -> Solve:
        rows, numbering = self._rows, self._numbering
        core = self._core.bind(rhs, out, rows[numbering.owned])
        copies = rows[~numbering.owned]

        def solve(count: int) -> None:
            numbering.combine(rhs, within=rows)
            if len(bad := np.flatnonzero(~np.isfinite(rhs[:, :count]).all(axis=1)[rows])):
                lane, place = np.argwhere(~np.isfinite(rhs[rows[bad], :count].T))[0]
                raise SolveFailed(int(lane), row=int(rows[bad[place]]))
            numbering.team.meet()
            core(count)
            out[copies] = 0
            numbering.combine(out, within=rows)

        return solve


def added_up(share: sparse.csr_array, numbering: Numbering) -> PETSc.Mat:
    """Collective. Return the sum of the ranks' shares. Each rank has its owned rows, in order."""
    if numbering.team.size == 1:
        return to_petsc(share)
    team, owned = numbering.team, numbering.owned
    starts = np.cumsum([0, *team.everyones(np.count_nonzero(owned))])
    places = numbering.spread(np.arange(*starts[team.rank : team.rank + 2], dtype=PETSc.IntType))
    owners = np.searchsorted(starts, places, side="right") - 1
    wide = sparse.csr_array(
        (share.data, places[share.indices], share.indptr), (len(owned), numbering.total)
    )
    sent = (np.flatnonzero(owners == rank) for rank in range(team.size))
    rows, parts = zip(*team.exchanged([(places[x], wide[x]) for x in sent]), strict=True)
    rows_here, size = np.concatenate(rows) - starts[team.rank], np.count_nonzero(owned)
    adding = np.ones(len(rows_here)), (rows_here, np.arange(len(rows_here)))
    own = sparse.csr_array(adding, (size, len(rows_here))) @ sparse.vstack(parts, format="csr")
    own.sort_indices()
    arrays = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    team.meet()
    return PETSc.Mat().createAIJ(((size, numbering.total),) * 2, csr=arrays, comm=team.comm)
