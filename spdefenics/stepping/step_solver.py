"""The solver of a step: each group of coupled unknowns gets the one that its terms ask for."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spdefenics.blocks.block import Array
from spdefenics.domain.subdomain import too_few_cells
from spdefenics.fem.matrices import Assembled
from spdefenics.fem.space import Space
from spdefenics.solvers.choice import solver_for
from spdefenics.solvers.solver import Equations, Rows, Solver
from spdefenics.stepping.censor import Censor
from spdefenics.stepping.dirichlet import ConstrainedSolver, Dirichlet
from spdefenics.stepping.free_constants import FreeConstants
from spdefenics.stepping.resolution import Resolution
from spdefenics.stepping.varying import Linear
from spdefenics.stepping.varying_group import VaryingGroup, pattern_of
from spdefenics.stepping.zero_mean import VaryingZeroMeanSolver, ZeroMeanSolver, springs_of


class StepSolver:
    """Solves `left out = rhs` on some free `rows`. Groups with no varying term keep one factor.

    Data that leave a `free` constant no solution are refused if `checked`.
    """

    def __init__(
        self,
        left: Linear,
        rows: Rows,
        resolution: Resolution,
        dirichlet: Dirichlet,
        free: FreeConstants | None,
        censor: Censor | None,
        *,
        checked: bool,
    ) -> None:
        self._fixed, self._censor = dirichlet.fixed, censor
        space = resolution.space
        dofs, dim = space.dofs, space.domain.dim
        make = functools.partial(solver_for, options=resolution.options, dofs=space.numbering)
        constant = dirichlet.given_way(left.constant.without_rounding(dofs))
        source = dirichlet.sources
        varies = pattern_of(left, len(source))[source]
        groups = coupled_rows(
            constant.matrix + varies if varies.nnz else constant.matrix, rows, space
        )

        self._varying: dict[VaryingGroup, Solver] = {}
        for each in (each for each in groups if varies[each].nnz):
            own = free and free.within(each)
            group = VaryingGroup(left, each, source, space, own and springs_of(own))
            self._varying[group] = (
                VaryingZeroMeanSolver(group.equations(dim), make, own, checked=checked)
                if own
                else make(group.equations(dim))
            )
            constant = _without(constant, each)

        solver: Solver | None = None
        if groups := [each for each in groups if not varies[each].nnz]:
            unknowns = len(source) // dofs
            equations = Equations(constant.matrix, constant.row_sums, groups, dim, unknowns)
            if own := free and free.within(np.concatenate(groups)):
                solver = ZeroMeanSolver(equations, resolution.options, own, checked=checked)
            else:
                solver = make(equations)
        self._constant = ConstrainedSolver(constant.matrix, dirichlet, solver, dirichlet.give_way)

    def bind(self, rhs: Array, out: Array) -> Callable[[Array | None, int], None]:
        """Bind the solve. It takes the fixed rows' values, None for 0, and the samples in use."""
        first = self._constant.bind(rhs, out)
        if not self._varying:
            return first
        stages = [
            (group.matrices.product(-1, out, rhs, (group.rows, self._fixed)), solver.bind(rhs, out))
            for group, solver in self._varying.items()
        ]
        everyone = np.ones(out.shape[1], bool)

        def solve(values: Array | None, count: int) -> None:
            for group in self._varying:  # before any solve, since the state they read may be `out`
                group.refresh((self._censor.alive if self._censor else everyone)[:count])
            first(values, count)
            for lift, own in stages:
                if values is not None:
                    lift()
                own(count)

        return solve


def coupled_rows(matrix: sparse.csr_array, free: Rows, space: Space) -> list[Rows]:
    """Divide the free rows between the groups of unknowns that the matrix connects."""
    count, unknowns = matrix.shape[0] // space.dofs, free // space.dofs
    is_free = np.bincount(unknowns, minlength=count) > 0
    if np.any(space.team.sum(is_free.astype(int)) % space.team.size):
        raise too_few_cells(space.team)
    if count == 1:
        return [free] if len(free) else []
    gather = sparse.kron(sparse.eye_array(count), np.ones((space.dofs, 1)), format="csr")
    links = space.team.sum((gather.T @ abs(matrix) @ gather).toarray())
    labels = connected_components(links != 0, directed=False)[1][unknowns]
    return [free[labels == label] for label in np.unique(labels)]


def _without(left: Assembled, rows: Rows) -> Assembled:
    kept = np.ones(len(left.row_sums))
    kept[rows] = 0
    return Assembled(sparse.csr_array(sparse.diags_array(kept) @ left.matrix), kept * left.row_sums)
