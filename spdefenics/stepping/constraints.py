"""Lines with no time derivative, which hold at every time.

A scheme takes them along as rows without mass. That keeps a step implicit in their unknowns, but
leaves their explicit terms a step behind. So they are then solved again, for the new state.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from spdefenics.blocks.block import Array, in_turn
from spdefenics.fem.terms.term import LINEAR
from spdefenics.runtime.errors import ComputationError, InputError
from spdefenics.solvers.newton import TOLERANCE, Newton
from spdefenics.solvers.solver import SolveFailed
from spdefenics.stepping.algebra import Part, State
from spdefenics.stepping.free_constants import require_solvable
from spdefenics.stepping.system import System

_CONTRACTION = 0.6  # of the corrections, beyond which Newton's method is sooner
_ITERATIONS = 60


class Constraints:
    """Solves a system's lines without dt for their unknowns, given the others in `s.u`.

    Nonlinear ones are iterated with the matrix of their linear part, for the whole block. Samples
    for which that is slow, or fails, go on by Newton's method.
    """

    def __init__(self, s: System) -> None:
        problem, dofs = s.problem, s.resolution.space.dofs
        self._s, self._names = s, problem.static_unknowns
        self._is_linear = problem.static_uses.isdisjoint(self._names)
        self._rows = s.dirichlet.free_rows(self._names)
        self._held = np.isin(s.dirichlet.fixed // dofs, [*map(problem.unknowns.index, self._names)])
        self._rhs, self._change = (State(problem.unknowns, dofs, s.width) for _ in range(2))
        self._loads = loads = s.loads.of_rows(self._names)
        residual = s.drift(s.u, corrected=False) - s.operator(s.u)
        self._load = in_turn(loads.bind(residual, self._rhs))
        self._newton: Newton | None = None
        self._solve: Callable[[Array | None, int], None] | None = None
        try:
            matrix = loads.linear([(1.0, Part(role, at=s.u)) for role in LINEAR[1:]])
            solver = s.constrained_solver(matrix, self._names, checked=True)
            self._solve = solver.bind(self._rhs.block, self._change.block)
            if s.censor:
                self._solve = s.censor.before_solve(self._rhs.block, self._solve)
        except ComputationError as failure:
            if self._is_linear:
                raise InputError(
                    f"equation.pde: the lines without dt do not determine "
                    f"{' and '.join(self._names)}, given the other unknowns, or rounding spoils "
                    "their matrix. Check that each line can be solved for its own unknown, with "
                    "its boundary conditions."
                ) from failure
            if not problem.is_steady:
                raise InputError(
                    "equation.pde: a step holds only the linear terms of the lines without dt, "
                    f"and those do not determine {' and '.join(self._names)}. Give the nonlinear "
                    "term a linear part of about its slope, as in 2*v + explicit(v^2 - 2*v)."
                ) from failure
        loads.forget_matrices()

    def __call__(self, t: float, count: int) -> None:
        """Solve at a time, for the first `count` samples."""
        u, dirichlet = self._s.u.block, self._s.dirichlet
        self._loads.clock[()] = t
        u[dirichlet.fixed[self._held]] = dirichlet.at(t)[self._held]
        if self._is_linear:
            assert self._solve is not None
            u[self._rows] = 0  # so that the answer does not depend on them, even by rounding
            self._load()
            self._solve(None, count)
            u[self._rows] = self._change.block[self._rows]
            return
        if "unknowns" in self._loads.varying.uses("stiffness"):
            self._leave_zero()
        if free := self._s.free_constants:  # corrections have a zero mean, so the start must too
            u -= (free.means != 0).T @ (free.means @ u / free.means.sum(axis=1)[:, None])
        with np.errstate(all="ignore"):
            lanes = self._iterate(count) if self._solve else np.arange(count)
            if len(lanes := lanes[self._alive(count)[lanes]]):
                self._by_newton(lanes)
        self._loads.varying.inspect(self._alive(count))

    def _alive(self, count: int) -> NDArray[np.bool_]:
        return (self._s.censor.alive if self._s.censor else np.ones(count, bool))[:count]

    def _leave_zero(self) -> None:
        """An a(u) often vanishes at 0. So with no other guess, start from the Dirichlet data."""
        s, dofs = self._s, self._s.resolution.space.dofs
        for name in self._names:
            rows = s.dirichlet.free_rows([name])
            held = s.dirichlet.fixed[s.dirichlet.fixed // dofs == s.problem.unknowns.index(name)]
            if len(held) and len(lanes := np.flatnonzero(~s.u.block[rows].any(axis=0))):
                level = s.u.block[held].mean(axis=0)[lanes]
                s.u.block[np.ix_(rows, lanes)] = np.where(level != 0, level, 1e-3)

    def _iterate(self, count: int) -> NDArray[np.intp]:
        """Iterate, and return the samples that are left at their start."""
        assert self._solve is not None
        u, rows, rhs = self._s.u.block, self._rows, self._rhs.block
        start, last = u[rows], np.full(u.shape[1], np.inf)
        floor = 1e-6 * abs(start).max(axis=0, initial=0)
        going, failed = np.arange(u.shape[1]) < count, np.zeros(u.shape[1], bool)
        for _ in range(_ITERATIONS):
            self._load()
            failed |= going & ~(abs(rhs).max(axis=0) < 1e100)
            going &= ~failed
            rhs[:, ~going] = 0
            try:
                self._solve(None, count)
            except SolveFailed:  # a matrix that follows u may be unfit on the way
                break
            change = self._change.block[rows]
            u[rows] += change
            size = abs(change).max(axis=0, initial=0)
            going &= size > TOLERANCE * np.maximum(abs(u[rows]).max(axis=0, initial=0), floor)
            failed |= going & (size > _CONTRACTION * last)
            going, last = going & ~failed, size
            if not going.any():
                break
        failed |= going
        u[rows] = np.where(failed, start, u[rows])
        return np.flatnonzero(failed)

    def _by_newton(self, lanes: NDArray[np.intp]) -> None:
        s, free = self._s, self._s.free_constants
        if self._newton is None:
            neighbours = s.resolution.space.neighbours
            border = (free.means, free.sources) if free else None
            self._newton = Newton(self._residual, s.u.block, self._rows, neighbours, border)
        data = abs(self._residual()[self._rows][:, lanes]).sum(axis=0).max()
        lost = self._newton(lanes, go_on=bool(s.censor))
        if s.censor:
            s.censor.fail(np.isin(np.arange(s.width), lost))
        elif len(lost):
            raise SolveFailed(
                int(lost[0]),
                advice=f"Newton's method found no solution for {' and '.join(self._names)}. There "
                "may be none; or start it nearer, with a guess as u0.",
            )
        if free and len(lanes := np.setdiff1d(lanes, lost)):
            require_solvable(free, (free.sources != 0) @ self._residual()[:, lanes], data)

    def _residual(self) -> Array:
        self._load()
        self._s.dirichlet.give_way(self._rhs.block)
        return self._rhs.block
