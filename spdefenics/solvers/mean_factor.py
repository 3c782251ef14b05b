"""Block CG, preconditioned by the factors of the samples' mean matrix.

Where a factorisation costs as much as hundreds of solves, as in 3D, one for each sample and step
is a waste. The iteration goes on to rounding, so that a value does not depend on the other samples.
"""

import functools

import numpy as np
from mpi4py import MPI

from spdefenics.blocks.block import Array, Operation, in_turn, new_block
from spdefenics.blocks.panels import Factors, Matrices, Panels, new_values
from spdefenics.solvers.krylov import WORKSPACE_LOCK, Limits, Workspace, cg
from spdefenics.solvers.refactoring import RefactoringSolver
from spdefenics.solvers.solver import Solve, VaryingEquations

_TOLERANCE = 1e-14  # of the preconditioned residual
_USUAL_ITERATIONS = 40
_MOST_CONTRAST = 1e6  # between diagonal entries, up to which CG is trusted


def is_worthwhile(equations: VaryingEquations, panels: Panels) -> bool:
    """Say whether this solver applies, and should beat `RefactoringSolver`."""
    applies = equations.symmetric and not equations.matrices.shared
    return applies and _iterations_for_a_factor(equations, panels) > _USUAL_ITERATIONS


def _iterations_for_a_factor(equations: VaryingEquations, panels: Panels) -> int:
    return int(panels.cost / (2 * panels.values + 10 * equations.matrices.places.nnz))


class MeanFactorSolver:
    """Iterates on some matrices until that has cost as much as their own factors (or a `budget` of
    iterations), and then leaves them to `RefactoringSolver`. So a matrix that stays for many steps
    is factorised after all."""

    def __init__(self, equations: VaryingEquations, panels: Panels, budget: int = 0) -> None:
        self._equations, self._panels = equations, panels
        budget = budget or _iterations_for_a_factor(equations, panels)
        self._mean = _MeanFactors(equations, panels, budget)
        self._prepared: tuple[int, int] | None = None

    @functools.cached_property
    def _direct(self) -> RefactoringSolver:
        return RefactoringSolver(self._equations, self._panels)

    def bind(self, rhs: Array, out: Array) -> Solve:
        matrices, rows, mean = self._equations.matrices, self._equations.rows, self._mean
        work = Workspace(_Products(matrices), mean, out.shape[1])
        r, x = work.new(), work.new()
        iterate, errors = cg(work, mean.limits, r, x), matrices.backward_error(rhs, out, rows, rows)
        directly = functools.cache(lambda: self._direct.bind(rhs, out))

        @np.errstate(all="ignore")
        def converges(count: int) -> bool:
            load = rhs[rows, :count]
            sizes = abs(load).max(axis=0)  # scaling keeps the norms clear of overflow
            with WORKSPACE_LOCK:
                r.fill(0)
                r[rows, :count] = load / np.where(sizes == 0, 1, sizes)
                if not iterate()[:count].all():
                    return False
                out[rows, :count] = sizes * x[rows, :count]
            return bool((errors()[:count] < 100 * _TOLERANCE).all())

        def solve(count: int) -> None:
            if self._prepared != (matrices.version, count):
                self._prepared = matrices.version, count
                mean.update(count)
            if mean.limits.max_it <= 0 or not converges(count):
                mean.limits.max_it = 0
                directly()(count)

        return solve


class _Products:
    """Each sample's own matrix, as the operator of a Krylov method."""

    def __init__(self, matrices: Matrices) -> None:
        self._matrices = matrices
        self.comm: MPI.Comm = MPI.COMM_SELF
        self.rows = self.room = matrices.shape[0]

    def product(self, x: Array, out: Array) -> Operation:
        return in_turn([functools.partial(out.fill, 0), self._matrices.product(1, x, out)])


class _MeanFactors:
    """The preconditioner: factors of the mean matrix, scaled to each sample's diagonal.

    Each use counts down `limits.max_it`, the iterations that the present matrices have left.
    """

    def __init__(self, equations: VaryingEquations, panels: Panels, budget: int) -> None:
        self._matrices, self._rows, self._budget = equations.matrices, equations.rows, budget
        places, entries = self._matrices.places, self._matrices.entries
        self._mean = Matrices(places, new_values(len(entries), 1), None)
        self._factors = Factors(panels, self._mean, True, None)
        self._diagonal = places.diagonal()[self._rows] - 1
        self.room, self._scale = places.shape[0], new_block(places.shape[0], entries.shape[1])
        self.limits = Limits(restart=0, rtol=_TOLERANCE, atol=0, divtol=np.inf, max_it=0)
        self._count, self._age = 0, np.inf  # the age of the factors, in iterations

    @np.errstate(all="ignore")
    def update(self, count: int) -> None:
        """Take up the first `count` samples' new matrices, and renew their mean now and then."""
        diagonals = self._matrices.entries[self._diagonal, :count]
        if not 0 < diagonals.max() < _MOST_CONTRAST * diagonals.min():
            self.limits.max_it = 0
            return
        self._count, self.limits.max_it = count, self._budget
        if self._age > 2 * self._budget:
            self._mean.entries[:, 0] = self._matrices.entries[:, :count].mean(axis=1)
            self._factors.update(1)
            self._age = 0
        self._scale[self._rows, :count] = np.sqrt(self._mean.entries[self._diagonal] / diagonals)

    def bind(self, b: Array, x: Array) -> Operation:
        sweep = self._factors.sweep(x, x)

        def apply() -> None:
            np.multiply(self._scale, b, out=x)
            sweep(self._count)
            np.multiply(self._scale, x, out=x)
            self.limits.max_it -= 1
            self._age += 1

        return apply
