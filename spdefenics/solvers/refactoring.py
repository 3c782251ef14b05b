"""The direct solver for matrices that change: it finds their factors again, in a fixed pattern."""

import numpy as np
from scipy import sparse

from spdefenics.blocks.block import Array
from spdefenics.blocks.factor import ordered
from spdefenics.blocks.panels import Factors, Panels, new_values
from spdefenics.solvers.direct import DirectSolver
from spdefenics.solvers.one_by_one import OneByOneSolver
from spdefenics.solvers.solver import Solve, VaryingEquations

_GOOD, _GOOD_IF_LENIENT = 1e-11, 1e-9  # backward errors
_SMALL = 20_000  # rows


class RefactoringSolver:
    """Factorises whenever the matrices have changed: all samples' at once, or the one they share.

    It does not pivot, which is safe for a symmetric positive definite matrix. For any other, the
    first solve with new factors is checked by its residual, and samples that fail are left to
    `DirectSolver`.
    """

    def __init__(self, equations: VaryingEquations, panels: Panels) -> None:
        self._equations, matrices, rows = equations, equations.matrices, equations.rows
        self._sums = None
        if matrices.row_sums is not None:
            self._sums = new_values(*matrices.row_sums.shape)
            outside = np.setdiff1d(matrices.places.indices, rows)
            links = matrices.places[:, outside].tocoo()
            self._touched, link_rows = np.unique(links.row, return_inverse=True)
            self._links = links.data - 1
            self._by_row = sparse.csr_array(
                (np.ones(links.nnz), (link_rows, np.arange(links.nnz))),
                (len(self._touched), links.nnz),
            )
        self._factors = Factors(panels, matrices, equations.symmetric, self._sums)
        self._careful = OneByOneSolver(equations, DirectSolver)
        self._factorised: tuple[int, int] | None = None
        self._is_checked, self._inexact = False, np.zeros(0, int)

    def bind(self, rhs: Array, out: Array) -> Solve:
        matrices, rows = self._equations.matrices, self._equations.rows
        sweep, carefully = self._factors.sweep(rhs, out), self._careful.bind_lanes(rhs, out)
        lines = self._equations.layout.unknown_of[rows]  # each has its own units
        good = _GOOD_IF_LENIENT if self._equations.lenient else _GOOD
        errors = [
            matrices.backward_error(rhs, out, rows, rows[lines == n]) for n in np.unique(lines)
        ]

        def solve(count: int) -> None:
            if self._factorised != (matrices.version, count):
                self._factorise(count)
            first_bad = sweep(count)
            if not self._is_checked or first_bad < count:
                worst = np.max([of_line()[:count] for of_line in errors], axis=0)
                self._inexact = np.flatnonzero(~(worst <= good))
                self._is_checked = bool(worst.all())  # a load of 0 shows nothing
            if len(self._inexact):
                carefully(self._inexact)

        return solve

    def _factorise(self, count: int) -> None:
        matrices = self._equations.matrices
        if self._sums is not None:
            self._sums[:] = matrices.row_sums
            self._sums[self._touched] -= self._by_row @ matrices.entries[self._links]
        self._factors.update(count)
        self._factorised, self._inexact = (matrices.version, count), np.zeros(0, int)
        self._is_checked = self._equations.symmetric and self._factors.have_positive_pivots


def cheapest_panels(equations: VaryingEquations) -> Panels:
    """On small plane meshes, PETSc's own dissection often leaves fewer small panels than METIS."""
    places, rows, dim = equations.matrices.places, equations.rows, equations.dim
    choices = (True, False) if dim == 2 and len(rows) < _SMALL else (True,)
    orders = (ordered(places.astype(float), rows, dim, metis=metis) for metis in choices)
    return min((Panels(places, order) for order in orders), key=lambda panels: panels.cost)
