"""Lines with no time derivative, which hold at every time.

A scheme takes them along as rows without mass. That keeps a step implicit in their unknowns, but
leaves their explicit terms a step behind. So they are then solved again, for the new state.
"""

import functools
from collections.abc import Sequence
from graphlib import TopologicalSorter

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from spdefenics.blocks.block import Array, Operation, in_turn
from spdefenics.model.problem import Problem
from spdefenics.model.terms import LINEAR
from spdefenics.runtime.errors import ComputationError, InputError
from spdefenics.solvers.differences import Differences, Integral
from spdefenics.solvers.newton import TOLERANCE, Magnitudes, Newton, relative
from spdefenics.solvers.solver import SolveFailed
from spdefenics.stepping.algebra import Part, State, residual
from spdefenics.stepping.censor import HUGE
from spdefenics.stepping.free_constants import FreeConstants, not_unique
from spdefenics.stepping.loads import Loads
from spdefenics.stepping.step_solver import SolveContext, StepSolve, StepSolver

_CONTRACTION = 0.6  # corrections that shrink more slowly than this are left to Newton's method
_ITERATIONS = 60


class Constraints:
    """Solves the lines without dt for their unknowns, given the others in `u`.

    Only lines that need each other are solved together. So one that merely defines a quantity,
    such as a stress, follows the others and takes no iteration.
    """

    def __init__(self, u: State, loads: Loads, context: SolveContext) -> None:
        problem, self._u, self._dirichlet = loads.symbols.problem, u.block, context.dirichlet
        self._held = u.layout.marks(problem.static_unknowns)[self._dirichlet.fixed]
        states, order = (u, u.like(), u.like()), _in_order(problem, context.free_constants)
        self._stages = [_Stage(names, loads.of_rows(names), context, *states) for names in order]

    def __call__(self, t: float, count: int) -> None:
        """Solve at a time, for the first `count` samples."""
        self._u[self._dirichlet.fixed[self._held]] = self._dirichlet.at(t)[self._held]
        for stage in self._stages:
            stage(t, count)


def _in_order(problem: Problem, free: FreeConstants | None) -> list[list[str]]:
    """Return the sets of lines that need each other, each after those that it needs."""
    names, equations = problem.static_unknowns, problem.equations
    reads = {
        name: problem.reads_of([name]).unknowns | equations[name].coupled_with for name in names
    }
    ties = [(name, c.gives_way) for name in names for c in equations[name].conditions]
    ties += free.names if free else []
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

    def __init__(
        self,
        names: Sequence[str],
        loads: Loads,
        context: SolveContext,
        u: State,
        rhs: State,
        change: State,
    ) -> None:
        problem, layout, dirichlet = loads.symbols.problem, loads.layout, context.dirichlet
        self._names, self._loads, self._layout, self._state = names, loads, layout, u
        self._u, self._rhs, self._change = u.block, rhs.block, change.block
        self._dirichlet, self._censor = dirichlet, context.censor
        self._is_linear = problem.reads_of(names).unknowns.isdisjoint(names)
        self._rows = dirichlet.free_rows(names)
        self._free = context.free_constants and context.free_constants.within(self._rows)
        is_held = {*names} <= {*layout.names_of(dirichlet.fixed)}
        self._checks_uniqueness = problem.is_steady and not (is_held or self._free)
        self._operations = loads.bind(residual(u), rhs)
        self._load = in_turn(self._operations)
        self._solve: StepSolve | None = None
        try:
            matrix = loads.linear([(1.0, Part(role, at=u)) for role in LINEAR[1:]])
            solver = StepSolver(matrix, names, context, checked=True)
            self._solve = solver.bind(rhs.block, change.block)
        except ComputationError as failure:
            if self._is_linear:
                raise InputError(
                    f"equation.pde: the lines without dt do not determine {' and '.join(names)}, "
                    "given the other unknowns: the solution is not unique, or there is none, or "
                    "rounding spoils their matrix. Check that each line can be solved for its own "
                    "unknown, with its boundary conditions."
                ) from failure
            if not problem.is_steady:
                raise InputError(
                    "equation.pde: a step holds only the linear terms of the lines without dt, "
                    f"and those do not determine {' and '.join(names)}. Give the nonlinear "
                    "term a linear part of about its slope, as in 2*v + explicit(v^2 - 2*v)."
                ) from failure
        loads.forget_matrices()

    def __call__(self, t: float, count: int) -> None:
        u = self._u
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
        if self._loads.varying.read_unknowns("stiffness"):
            self._leave_zero()
        if self._free:  # corrections have a zero mean, so the start must have the right one
            self._free.remove_means(u)
        guess = self._measure.of_state() if self._checks_uniqueness else None
        if len(unsolved := self._converge(count)):
            if not self._censor:
                raise SolveFailed(
                    int(unsolved[0]),
                    advice=f"Newton's method found no solution for {' and '.join(self._names)}. "
                    "There may be none; or start it nearer, with a guess as u0.",
                )
            self._censor.fail(np.isin(np.arange(u.shape[1]), unsolved))
        self._loads.varying.inspect(self._alive(count))
        if guess is not None and self._alive(1).all():
            self._checks_uniqueness = False
            self._require_isolated(guess)

    @functools.cached_property
    def _measure(self) -> Magnitudes:
        return Magnitudes(self._u, self._rows, self._layout)

    def _alive(self, count: int) -> NDArray[np.bool_]:
        return (self._censor.alive if self._censor else np.ones(count, bool))[:count]

    def _leave_zero(self) -> None:
        """Start a sample that has no guess from the mean Dirichlet value, as a(0) is often 0."""
        u, fixed = self._u, self._dirichlet.fixed
        for name in self._names:
            rows, held = self._dirichlet.free_rows([name]), fixed[self._layout.marks([name])[fixed]]
            if len(held) and len(lanes := np.flatnonzero(~u[rows].any(axis=0))):
                u[np.ix_(rows, lanes)] = u[held].mean(axis=0)[lanes]

    def _require_isolated(self, guess: Array) -> None:
        """Refuse one of a family of solutions: perturbed and solved again, it does not return.

        Near u = 0, a perturbation relative to u may be lost in a term such as exp(u). So one that
        is relative to the guess, or to 1, must stay too.
        """
        u, rows = self._u, self._rows
        solved, measure = u.copy(), self._measure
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
        u, rows, rhs = self._u, self._rows, self._rhs
        start, measure = u[rows], self._measure
        measure.restart()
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
        if (free := self._free) is None:
            return self._newton(lanes)
        data = (free.lines @ abs(self._residual(self._load)[:, lanes])).max(axis=1)
        unsolved = self._newton(lanes)
        if len(solved := np.setdiff1d(lanes, unsolved)):
            free.require_solvable(free.lines @ self._residual(self._load)[:, solved], data)
        return unsolved

    @functools.cached_property
    def _newton(self) -> Newton:
        loads, layout, rows, free = self._loads, self._layout, self._rows, self._free
        integrands = loads.symbols.problem.integrals
        integrals = [
            Integral(value, loads.sources({layout.names[0]: integrands[name]}, self._state))
            for name, value in loads.integrals.items()
        ]
        held = in_turn([step for step in self._operations if step not in loads.integrating])
        differences = Differences(
            lambda: self._residual(self._load),
            self._u,
            rows,
            layout.unknown_of[self._dirichlet.sources[rows]],
            layout,
            layout.neighbours(rows),
            integrals,
            lambda: self._residual(held),
        )
        return Newton(differences, (free.means, free.sources) if free else ())

    def _residual(self, load: Operation) -> Array:
        load()
        self._dirichlet.give_way(self._rhs)
        return self._rhs
