"""Lets any solver of one fixed matrix serve matrices that change."""

from collections.abc import Callable, Iterable

import numpy as np

from spdefenics.blocks.block import LANES, Array, new_block
from spdefenics.blocks.factor import Singular
from spdefenics.runtime.errors import ComputationError
from spdefenics.solvers.solver import Equations, Solve, SolveFailed, Solver, VaryingEquations

_SINGULAR = (
    "Its matrix is singular. Check that a does not vanish where nothing else determines the "
    "solution, and that k c is not near -1."
)


class OneByOneSolver:
    """Has `make` set a solver up for each sample, or one if they share a matrix, at each change."""

    def __init__(self, equations: VaryingEquations, make: Callable[[Equations], Solver]) -> None:
        self._equations, self._make = equations, make
        self._version, self._solves = -1, dict[int, Solve]()
        self._rhs, self._out = (new_block(equations.matrices.shape[0], LANES) for _ in range(2))

    def bind(self, rhs: Array, out: Array) -> Solve:
        solve = self.bind_lanes(rhs, out)
        return lambda count: solve(range(count))

    def bind_lanes(self, rhs: Array, out: Array) -> Callable[[Iterable[int]], None]:
        """Bind the solve for any choice of samples."""
        rows = self._equations.rows

        def solve(lanes: Iterable[int]) -> None:
            for lane in map(int, lanes):
                if len(bad := rows[~np.isfinite(rhs[rows, lane])]):
                    raise SolveFailed(lane, row=int(bad[0]))
                self._rhs[rows, 0] = rhs[rows, lane]
                try:
                    self._solve_of(lane)(1)
                except SolveFailed as failure:
                    failure.lane = lane
                    raise
                except ComputationError as error:
                    why = _SINGULAR if isinstance(error, Singular) else str(error)
                    raise SolveFailed(lane, advice=why) from None
                out[rows, lane] = self._out[rows, 0]

        return solve

    def _solve_of(self, lane: int) -> Solve:
        matrices = self._equations.matrices
        if self._version != matrices.version:
            self._version, self._solves = matrices.version, {}
        if (lane := 0 if matrices.shared else lane) not in self._solves:
            own = Equations(*matrices.of_sample(lane), [self._equations.rows], self._equations.dim)
            self._solves[lane] = self._make(own).bind(self._rhs, self._out)
        return self._solves[lane]
