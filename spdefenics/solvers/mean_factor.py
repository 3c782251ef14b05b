"""Block CG, preconditioned by the factors of the samples' mean matrix.

Where a factorisation costs as much as hundreds of solves, as in 3D, one for each sample and step
is a waste. The iteration goes on to rounding, so that the other samples leave no mark on a value.
"""

import functools

import numpy as np

from spdefenics.blocks.block import Array, new_block
from spdefenics.blocks.panel_layout import Panels
from spdefenics.blocks.panels import Factors, Matrices, new_values
from spdefenics.solvers.refactoring import RefactoringSolver
from spdefenics.solvers.solver import Solve, VaryingEquations

_TOLERANCE = 1e-14  # of the error's energy norm
_USUAL_ITERATIONS = 40
_MOST_CONTRAST = 1e6  # a contrast of diagonals, up to which CG is trusted


def iterations_for_a_factor(equations: VaryingEquations, panels: Panels) -> float:
    """Return how many iterations cost as much as a factorisation."""
    return panels.cost / (2 * panels.values + 10 * equations.matrices.places.nnz)


def is_worthwhile(equations: VaryingEquations, panels: Panels) -> bool:
    """Say whether this solver applies, and should beat `RefactoringSolver`."""
    applies = equations.symmetric and not equations.matrices.shared
    return applies and iterations_for_a_factor(equations, panels) > _USUAL_ITERATIONS


class MeanFactorSolver:
    """Iterates on some matrices until that has cost as much as their own factors, and then leaves
    them to `RefactoringSolver`. So a matrix that stays for many steps is factorised after all."""

    def __init__(self, equations: VaryingEquations, panels: Panels, budget: float) -> None:
        self._equations, self._panels, self._budget = equations, panels, budget
        matrices = equations.matrices
        self._mean = Matrices(matrices.places, new_values(len(matrices.entries), 1), None)
        self._factors = Factors(panels, self._mean, True, None)
        self._diagonal = matrices.places.diagonal()[equations.rows] - 1
        self._scale = new_block(matrices.shape[0], matrices.entries.shape[1])
        self._prepared: tuple[int, int] | None = None
        self._left, self._since_mean = 0.0, np.inf  # iterations

    @functools.cached_property
    def _direct(self) -> RefactoringSolver:
        return RefactoringSolver(self._equations, self._panels)

    def bind(self, rhs: Array, out: Array) -> Solve:
        rows, scale = self._equations.rows, self._scale
        x, r, z, p, q = (new_block(*out.shape) for _ in range(5))
        sweep, multiply = self._factors.sweep(z, z), self._equations.matrices.product(1, p, q)
        errors = self._equations.matrices.backward_error(rhs, out, rows, rows)
        directly = functools.cache(lambda: self._direct.bind(rhs, out))

        @np.errstate(all="ignore")
        def converges(count: int) -> bool:
            if self._left <= 0:
                return False
            x[:], r[:], p[:], r[rows] = 0, 0, 0, rhs[rows]
            sizes = abs(r).max(axis=0)
            going, first, last = (sizes != 0) & (np.arange(len(sizes)) < count), None, 1.0
            np.divide(r, sizes, out=r, where=going)
            while self._left > 0:
                np.multiply(scale, r, out=z)
                sweep(count)
                np.multiply(scale, z, out=z)
                energy = np.einsum("is,is->s", r, z)
                first = energy if first is None else first
                if not (energy[going] >= 0).all():
                    return False
                if not (going := going & (energy > _TOLERANCE**2 * first)).any():
                    out[rows, :count] = (sizes * x[rows])[:, :count]
                    return bool((errors()[:count] < 100 * _TOLERANCE).all())
                p[:], q[:] = np.where(going, z + energy / last * p, 0), 0
                multiply()
                step = np.where(going, energy / np.einsum("is,is->s", p, q), 0)
                x[:], r[:], last = x + step * p, r - step * q, energy
                self._left, self._since_mean = self._left - 1, self._since_mean + 1
            return False

        def solve(count: int) -> None:
            if self._prepared != (self._equations.matrices.version, count):
                self._prepare(count)
            if not converges(count):
                self._left = 0
                directly()(count)

        return solve

    @np.errstate(all="ignore")
    def _prepare(self, count: int) -> None:
        """Scale each sample's diagonal to the mean's, and renew that mean now and then."""
        matrices, rows = self._equations.matrices, self._equations.rows
        self._prepared, self._left = (matrices.version, count), self._budget
        diagonals = matrices.entries[self._diagonal, :count]
        if not 0 < diagonals.max() < _MOST_CONTRAST * diagonals.min():
            self._left = 0
            return
        if self._since_mean > 2 * self._budget:
            self._mean.entries[:, 0] = matrices.entries[:, :count].mean(axis=1)
            self._factors.update(1)
            self._since_mean = 0
        self._scale[rows, :count] = np.sqrt(self._mean.entries[self._diagonal] / diagonals)
