"""Lets any solver of one fixed matrix serve matrices that change."""

import functools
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
    """At each change, has `make` set a solver up for each sample; or one for the whole block, if
    the samples share a matrix."""

    def __init__(self, equations: VaryingEquations, make: Callable[[Equations], Solver]) -> None:
        self._equations, self._make = equations, make
        self._version, self._solves = -1, dict[tuple[int, int, int], Solve]()
        self._rhs, self._out = (new_block(equations.matrices.shape[0], LANES) for _ in range(2))

    def bind(self, rhs: Array, out: Array) -> Solve:
        if self._equations.matrices.shared:
            return functools.partial(self._solve, 0, rhs, out)
        by_lane = self.bind_lanes(rhs, out)
        return lambda count: by_lane(range(count))

    def bind_lanes(self, rhs: Array, out: Array) -> Callable[[Iterable[int]], None]:
        """Bind the solve for any choice of samples."""
        rows = self._equations.rows

        def solve(lanes: Iterable[int]) -> None:
            for lane in map(int, lanes):
                self._rhs[rows, 0] = rhs[rows, lane]
                if self._equations.lenient and not self._equations.layout.any(
                    self._rhs[rows].any()
                ):
                    out[rows, lane] = 0  # most of a block may have converged
                    continue
                try:
                    if len(bad := rows[~np.isfinite(rhs[rows, lane])]):
                        raise SolveFailed(lane, row=int(bad[0]))
                    self._solve(lane, self._rhs, self._out, 1)
                except SolveFailed as failure:
                    failure.lane, self._out[:, 0] = lane, np.nan
                    if not self._equations.lenient:
                        raise
                out[rows, lane] = self._out[rows, 0]

        return solve

    def _solve(self, lane: int, rhs: Array, out: Array, count: int) -> None:
        """Solve with one sample's matrix. If no solver takes it, that sample has failed."""
        matrices = self._equations.matrices
        if self._version != matrices.version:
            self._version, self._solves = matrices.version, {}
        key = 0 if matrices.shared else lane, id(rhs), id(out)
        try:
            if key not in self._solves:
                self._solves[key] = self._solver_of(lane).bind(rhs, out)
            self._solves[key](count)
        except ComputationError as error:
            advice = _SINGULAR if isinstance(error, Singular) else str(error)
            raise SolveFailed(lane, advice=advice) from None

    def _solver_of(self, lane: int) -> Solver:
        varying = self._equations
        matrix, sums = varying.matrices.of_sample(lane)
        if varying.matrices.row_sums is None:
            sums = varying.layout.within_and_between(matrix)[0].sum(axis=1)
        return self._make(Equations(matrix, sums, [varying.rows], varying.dim, varying.layout))
