"""The start of an unknown with no u0, from that of one with no time derivative."""

import numpy as np
from scipy import sparse

from spdefenics.blocks.block import Array, in_turn
from spdefenics.runtime.errors import InputError
from spdefenics.solvers.newton import Newton
from spdefenics.solvers.solver import SolveFailed
from spdefenics.stepping.algebra import State
from spdefenics.stepping.system import System


class DerivedStart:
    """Solves the line of the unknown `given` for the unknown `sought`, at t = 0."""

    def __init__(self, s: System, given: str, sought: str) -> None:
        self._s, self._given, self._sought = s, given, sought
        space, names = s.resolution.space, s.problem.unknowns
        self._found = State(names, space.dofs, s.width)
        residual = s.drift(s.u, corrected=False) - s.operator(s.u)
        self._load = in_turn(s.loads.of_rows([given]).bind(residual, self._found))
        # Where Dirichlet data take the line's place, the start is the mean of its neighbours.
        dropped = s.dirichlet.dropped
        self._open = dropped[dropped // space.dofs == names.index(given)] % space.dofs
        links = sparse.csr_array((space.neighbours != 0).astype(float))
        self._excess = sparse.csr_array(links - sparse.diags_array(links.sum(axis=1)))[self._open]
        free = s.dirichlet.free
        self._rows = rows = free[free // space.dofs == names.index(sought)]
        lines = np.isin(rows % space.dofs, self._open).astype(np.int32)
        self._newton = Newton(self._residual, s.u.block, rows, lines, space.neighbours)

    def __call__(self, count: int) -> None:
        """Set the first `count` samples."""
        self._s.u.block[self._rows] = 0
        lanes = np.arange(count if self._s.problem.random else 1)
        try:
            is_solved = not len(self._newton(lanes))
        except SolveFailed:
            is_solved = False
        if not is_solved:
            raise InputError(
                f"equation.u0.{self._given}: no start of {self._sought} was found that gives it. "
                f"State u0 for {self._sought}."
            )
        if not self._s.problem.random:
            self._s.u[self._sought][:] = self._s.u[self._sought][:, :1].copy()

    def _residual(self) -> Array:
        self._load()
        rows = self._found[self._sought]
        rows[:] = self._found[self._given]
        rows[self._open] = self._excess @ self._s.u[self._sought]
        return self._found.block
