"""Lines with no time derivative, which hold at every time.

A scheme takes them along as rows without mass. That keeps a step implicit in their unknowns, but
leaves their explicit terms a step behind. So they are then solved again, for the new state.
"""

from collections.abc import Callable, Sequence
from graphlib import TopologicalSorter

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from spdefenics.blocks.block import Array, in_turn
from spdefenics.fem.terms.general import General
from spdefenics.fem.terms.term import LINEAR
from spdefenics.model.equation import Summand
from spdefenics.runtime.errors import ComputationError, InputError
from spdefenics.solvers.newton import TOLERANCE, Magnitudes, Newton, relative
from spdefenics.solvers.solver import SolveFailed
from spdefenics.stepping.algebra import Part, State
from spdefenics.stepping.censor import HUGE
from spdefenics.stepping.free_constants import not_unique
from spdefenics.stepping.loads import Loads
from spdefenics.stepping.system import System

_CONTRACTION = 0.6  # of the corrections, beyond which Newton's method is sooner
_ITERATIONS = 60


class Constraints:
    """Solves a system's lines without dt for their unknowns, given the others in `s.u`.

    Only lines that need each other are solved together. So one that merely defines a quantity,
    such as a stress, follows the others and takes no iteration.
    """

    def __init__(self, s: System) -> None:
        problem, dofs = s.problem, s.resolution.space.dofs
        numbers = [*map(problem.unknowns.index, problem.static_unknowns)]
        self._s, self._held = s, np.isin(s.dirichlet.fixed // dofs, numbers)
        rhs, change = (State(problem.unknowns, dofs, s.width) for _ in range(2))
        self._stages = [_Stage(s, names, rhs, change) for names in _in_order(s)]

    def __call__(self, t: float, count: int) -> None:
        """Solve at a time, for the first `count` samples."""
        dirichlet = self._s.dirichlet
        self._s.u.block[dirichlet.fixed[self._held]] = dirichlet.at(t)[self._held]
        for stage in self._stages:
            stage(t, count)


def _in_order(s: System) -> list[list[str]]:
    """Return the sets of lines that need each other, each after those that it needs."""
    names, equations = s.problem.static_unknowns, s.problem.equations
    reads = {name: s.problem.uses_of([name]) | equations[name].coupled_with for name in names}
    ties = [(name, c.gives_way) for name in names for c in equations[name].conditions]
    ties += s.free_constants.names if s.free_constants else []
    needs = np.array([[other in reads[name] for other in names] for name in names])
    needs |= np.array([[(p, q) in ties or (q, p) in ties for q in names] for p in names])
    labels = connected_components(needs, connection="strong")[1]
    earlier = {label: {*labels[needs[labels == label].any(axis=0)]} - {label} for label in labels}
    order = TopologicalSorter(earlier).static_order()
    return [[names[index] for index in np.flatnonzero(labels == label)] for label in order]


class _Stage:
    """Solves some lines together.

    Nonlinear ones are iterated with the matrix of their linear part, for the whole block. Samples
    for which that is slow, or fails, go on by Newton's method.
    """

    def __init__(self, s: System, names: Sequence[str], rhs: State, change: State) -> None:
        self._s, self._names, self._rhs, self._change = s, names, rhs.block, change.block
        self._is_linear = s.problem.uses_of(names).isdisjoint(names)
        self._rows, self._dofs = s.dirichlet.free_rows(names), s.resolution.space.dofs
        self._free = s.free_constants and s.free_constants.within(self._rows)
        numbers = [*map(s.problem.unknowns.index, names)]
        is_held = np.isin(numbers, s.dirichlet.fixed // self._dofs).all()
        self._may_slide = s.problem.is_steady and not (is_held or self._free)
        self._loads = loads = s.loads.of_rows(names)
        self._load = in_turn(loads.bind(s.drift(s.u, corrected=False) - s.operator(s.u), rhs))
        self._newton: Newton | None = None
        self._solve: Callable[[Array | None, int], None] | None = None
        try:
            matrix = loads.linear([(1.0, Part(role, at=s.u)) for role in LINEAR[1:]])
            solver = s.constrained_solver(matrix.within(numbers, self._dofs), names, checked=True)
            self._solve = solver.bind(rhs.block, change.block)
            if s.censor:
                self._solve = s.censor.before_solve(rhs.block, self._solve)
        except ComputationError as failure:
            if self._is_linear:
                raise InputError(
                    f"equation.pde: the lines without dt do not determine {' and '.join(names)}, "
                    "given the other unknowns: the solution is not unique, or there is none, or "
                    "rounding spoils their matrix. Check that each line can be solved for its own "
                    "unknown, with its boundary conditions."
                ) from failure
            if not s.problem.is_steady:
                raise InputError(
                    "equation.pde: a step holds only the linear terms of the lines without dt, "
                    f"and those do not determine {' and '.join(names)}. Give the nonlinear "
                    "term a linear part of about its slope, as in 2*v + explicit(v^2 - 2*v)."
                ) from failure
        loads.forget_matrices()

    def __call__(self, t: float, count: int) -> None:
        u = self._s.u.block
        self._loads.clock[()] = t
        if self._is_linear and not (self._free and self._free.kept):
            assert self._solve is not None
            u[self._rows] = 0  # so that the answer does not depend on them, even by rounding
            self._load()
            self._solve(None, count)
            u[self._rows] = self._change[self._rows]
            return
        if not len(self._rows):
            return
        if "unknowns" in self._loads.varying.uses("stiffness"):
            self._leave_zero()
        if free := self._free:  # corrections have a zero mean, so the start decides it
            shares = [name not in free.kept for name, _ in free.names] / free.means.sum(axis=1)
            u -= (free.means != 0).T @ (free.means @ u * shares[:, None])
        guess = Magnitudes(u, self._rows, self._dofs).of_state() if self._may_slide else None
        if len(lost := self._converge(count)):
            if not self._s.censor:
                raise SolveFailed(
                    int(lost[0]),
                    advice=f"Newton's method found no solution for {' and '.join(self._names)}. "
                    "There may be none; or start it nearer, with a guess as u0.",
                )
            self._s.censor.fail(np.isin(np.arange(self._s.width), lost))
        self._loads.varying.inspect(self._alive(count))
        if guess is not None and self._alive(1).all():
            self._may_slide = False
            self._require_isolated(guess)

    def _alive(self, count: int) -> NDArray[np.bool_]:
        return (self._s.censor.alive if self._s.censor else np.ones(count, bool))[:count]

    def _leave_zero(self) -> None:
        """An a(u) often vanishes at 0. So with no other guess, start from the Dirichlet data."""
        s = self._s
        for name in self._names:
            rows, fixed = s.dirichlet.free_rows([name]), s.dirichlet.fixed
            held = fixed[fixed // self._dofs == s.problem.unknowns.index(name)]
            if len(held) and len(lanes := np.flatnonzero(~s.u.block[rows].any(axis=0))):
                s.u.block[np.ix_(rows, lanes)] = s.u.block[held].mean(axis=0)[lanes]

    def _require_isolated(self, guess: Array) -> None:
        """Refuse a solution that has others arbitrarily near: it stays where it is pushed.

        Near 0 the equation may not feel a share of the solution, as exp(u) does not. So it must
        stay after larger pushes too.
        """
        u, rows = self._s.u.block, self._rows
        solved, measure = u.copy(), Magnitudes(u, rows, self._dofs)
        sizes = measure.of_state()
        larger = np.maximum(np.maximum(sizes, guess), 1)
        for push in 1e-3 * np.array([larger, np.where(sizes > 0, sizes, 1e30)]):
            u[rows] += push[measure.unknowns]
            try:
                is_solved = not len(self._converge(1))
            except SolveFailed:
                is_solved = False
            moved, u[:] = (measure.of((u - solved)[rows]) / push)[:, 0], solved
            if not (is_solved and 0.01 < moved.max() < 100):
                return
        raise not_unique(self._names[int(moved.argmax())])

    @np.errstate(all="ignore")
    def _converge(self, count: int) -> NDArray[np.intp]:
        """Solve for the first `count` samples, and return those with no solution."""
        lanes = self._iterate(count) if self._solve else np.arange(count)
        lanes = lanes[self._alive(count)[lanes]]
        return self._by_newton(lanes) if len(lanes) else lanes

    def _iterate(self, count: int) -> NDArray[np.intp]:
        """Iterate, and return the samples that are left at their start."""
        assert self._solve is not None
        u, rows, rhs = self._s.u.block, self._rows, self._rhs
        start, measure = u[rows], Magnitudes(u, rows, self._dofs)
        going, failed = np.arange(u.shape[1]) < count, np.zeros(u.shape[1], bool)
        last = np.full((1, u.shape[1]), np.inf)
        for iteration in range(_ITERATIONS):
            self._load()
            failed |= going & ~(abs(rhs).max(axis=0) < HUGE)
            going &= ~failed
            rhs[:, ~going] = 0
            try:
                self._solve(None, count)
            except SolveFailed:  # a matrix that follows u may be unfit on the way
                break
            u[rows] += (change := self._change[rows])
            changes, sizes = measure.of(change), measure.settle_zeros()
            size = relative(changes, sizes)
            going &= ~(size <= TOLERANCE)
            if iteration >= len(self._names):  # by then a change has reached every unknown
                failed |= going & ~(size <= _CONTRACTION * relative(last, sizes))
            going, last = going & ~failed, changes
            if not going.any():
                break
        failed |= going
        u[rows] = np.where(failed, start, u[rows])
        return np.flatnonzero(failed)

    def _by_newton(self, lanes: NDArray[np.intp]) -> NDArray[np.intp]:
        s, free = self._s, self._free
        if self._newton is None:
            lines = s.dirichlet.sources[self._rows] // self._dofs
            border = (free.means, free.sources) if free else None
            neighbours = s.resolution.space.neighbours
            integrals = _Integrals(s, self._loads) if self._loads.integrals.totals else None
            self._newton = Newton(
                self._residual, s.u.block, self._rows, lines, neighbours, border, integrals
            )
        if free is None:
            return self._newton(lanes)
        data = (free.marks @ abs(self._residual()[:, lanes])).max(axis=1)
        lost = self._newton(lanes)
        if len(solved := np.setdiff1d(lanes, lost)):
            free.require_solvable(free.marks @ self._residual()[:, solved], data)
        return lost

    def _residual(self) -> Array:
        self._load()
        self._s.dirichlet.give_way(self._rhs)
        return self._rhs


class _Integrals:
    """The integrals in some lines' loads, as Newton's method needs them."""

    def __init__(self, s: System, loads: Loads) -> None:
        self.values, self.held = [*loads.integrals.totals.values()], loads.integrals.held
        line, equation = next(iter(s.problem.equations.items()))
        self._found, self._line = State(s.problem.unknowns, s.resolution.space.dofs, s.width), line
        self._loads = []
        for name in loads.integrals.totals:
            summand = Summand("drift", s.problem.integrals[name])
            own = loads.of_terms([General(line, p, summand) for p in equation.pieces], loads.clock)
            self._loads.append(in_turn(own.bind(s.drift(s.u, corrected=False), self._found)))

    def shares(self) -> Array:
        found = []
        for load in self._loads:
            load()
            found.append(self._found[self._line].copy())
        return np.array(found)
