"""Lines with no time derivative, which hold at every time.

A scheme takes them along as rows without mass. That keeps a step implicit in their unknowns, but
leaves their explicit terms a step behind. So they are then solved again, for the new state.
"""

import functools
from collections.abc import Sequence
from graphlib import TopologicalSorter

import numpy as np
from scipy.sparse.csgraph import connected_components

from spdefenics.blocks.block import Array, in_turn
from spdefenics.fem.admissible import Lanes
from spdefenics.model.problem import Problem
from spdefenics.model.terms import LINEAR
from spdefenics.runtime.errors import ComputationError, InputError
from spdefenics.solvers.solver import SolveFailed
from spdefenics.stepping.algebra import Part, State, residual
from spdefenics.stepping.censor import HUGE
from spdefenics.stepping.discrete import DiscreteSystem
from spdefenics.stepping.free_constants import FreeConstants, not_unique
from spdefenics.stepping.linearisation import Residual
from spdefenics.stepping.loads import Loads
from spdefenics.stepping.mixing import mixed
from spdefenics.stepping.newton import Newton
from spdefenics.stepping.nonlinear import TOLERANCE, Nonlinear, relative
from spdefenics.stepping.step_solver import StepSolve, StepSolver

_CONTRACTION = 0.6  # corrections that shrink more slowly than this are left to Newton's method
_ITERATIONS = 60
_RENEWAL = 40  # iterations of limited lines with one Jacobian


class Constraints:
    """Solves the lines without dt for their unknowns, given the others in `u`.

    Only lines that need each other are solved together. So one that merely defines a quantity,
    such as a stress, follows the others and takes no iteration.
    """

    def __init__(self, system: DiscreteSystem) -> None:
        u, loads, context = system.u, system.loads, system.context
        problem, self._u, self._dirichlet = loads.symbols.problem, u.block, context.dirichlet
        self._held = u.layout.marks(problem.static_unknowns)[self._dirichlet.fixed]
        change, order = u.like(), _in_order(problem, context.free_constants)
        self._stages = [_stage(names, system, change) for names in order]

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


def _stage(names: Sequence[str], system: DiscreteSystem, change: State) -> "_Stage":
    loads = system.loads.of_rows(names)
    if upwinded := system.transport and system.transport.upwinded(loads):
        return _LimitedStage(names, system, change, upwinded, loads)
    return _Stage(names, system, change, loads)


class _Stage:
    """Solves some lines together.

    Nonlinear ones are first iterated with the matrix of their linear part, which the samples often
    share. Those for which that is slow, or ends beyond a bound or a pole, go to Newton's method.
    """

    def __init__(
        self, names: Sequence[str], system: DiscreteSystem, change: State, loads: Loads
    ) -> None:
        u, context = system.u, system.context
        problem, layout, dirichlet = loads.symbols.problem, loads.layout, context.dirichlet
        self._names, self._loads, self._layout = names, loads, layout
        self._u, self._change = u.block, change.block
        self._dirichlet, self._censor = dirichlet, context.censor
        self._is_linear = problem.reads_of(names).unknowns.isdisjoint(names)
        self._rows = dirichlet.free_rows(names)
        self._free = context.free_constants and context.free_constants.within(self._rows)
        is_held = all(layout.any(layout.marks([name])[dirichlet.fixed].any()) for name in names)
        self._checks_uniqueness = problem.is_steady and not (is_held or self._free)
        stated = Residual.of(loads, u, residual(u), self._rows, dirichlet.sources)
        self._equations = Nonlinear(stated, context)
        self._newton = Newton(self._equations, keeps_signs=not system.settings.plain)
        self._solve: StepSolve | None = None
        try:
            matrix = loads.linear([(1.0, Part(role, at=u)) for role in LINEAR[1:]])
            solver = StepSolver(matrix, names, context, checked=True)
            self._solve = solver.bind(self._equations.loaded, change.block)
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
        u, region = self._u, self._equations.region
        self._loads.clock[()] = t
        self._require_data_within_bounds(t, count)
        if self._is_linear and not (self._free and self._free.kept):
            assert self._solve is not None
            u[self._rows] = 0  # so that the answer does not depend on them, even by rounding
            self._equations.load()
            self._solve(None, count)
            u[self._rows] = self._change[self._rows]
            if not (region.bounds and (region.exceeded() & self._alive(count)).any()):
                region.project(self._alive(count))
                return
        if not self._layout.any(len(self._rows)):
            return
        if self._loads.varying.read_unknowns("stiffness") or region.singular:
            self._leave_zero()
        if self._free:  # corrections have a zero mean, so the start must have the right one
            self._free.remove_means(u)
        guess = self._layout.largest(u) if self._checks_uniqueness else None
        if (unsolved := self._converge(count)).any():
            if not self._censor:
                raise self._failure(int(unsolved.argmax()))
            self._censor.fail(unsolved)
        self._loads.varying.inspect(self._alive(count)[:count])
        if guess is not None and self._alive(1)[0]:
            self._checks_uniqueness = False
            self._require_isolated(guess)

    def _alive(self, count: int) -> Lanes:
        used = np.arange(self._u.shape[1]) < count
        return used & self._censor.alive if self._censor else used

    def _require_data_within_bounds(self, t: float, count: int) -> None:
        fixed = self._dirichlet.fixed
        for name, (lower, upper) in self._equations.region.bounds.items():
            data = self._u[fixed[self._layout.marks([name])[fixed]], :count]
            if (np.maximum(lower - data, data - upper) > 1e-11 * abs(data).max(initial=0)).any():
                raise InputError(
                    f"boundary: at t = {t:.6g} the Dirichlet data of {name} are not between "
                    f"{lower:g} and {upper:g}, as its bounds or the roots in its line need. Keep "
                    "them within that range."
                )

    def _failure(self, lane: int) -> SolveFailed:
        if self._newton.forced[lane]:
            names = " or ".join(self._equations.region.bounds)
            return SolveFailed(
                lane,
                advice=f"The equation drives {names} past equation.lower or equation.upper, or to "
                "where a root is not real, so no solution lies within them. Move the bound, or let "
                "the source that points outwards vanish there.",
            )
        is_finite = np.isfinite(self._equations.residual()[:, lane])
        is_guessed = self._layout.any(self._u[self._rows, lane].any())
        if is_guessed and not self._layout.all(is_finite.all()):
            return SolveFailed(lane, row=next(map(int, np.flatnonzero(~is_finite)), None))
        return SolveFailed(
            lane,
            advice=f"Newton's method found no solution for {' and '.join(self._names)}. "
            "There may be none; or start it nearer, with a guess as u0.",
        )

    def _leave_zero(self) -> None:
        """Start a sample that has no guess from the mean Dirichlet value, as a(0) is often 0,
        and a root or a pole is steepest there."""
        u, fixed, layout = self._u, self._dirichlet.fixed, self._layout
        for name in self._names:
            rows = self._dirichlet.free_rows([name])
            held = fixed[(layout.marks([name]) & layout.owned)[fixed]]
            if count := layout.sum(len(held)):
                lanes = np.flatnonzero(layout.sum(np.count_nonzero(u[rows], axis=0)) == 0)
                u[np.ix_(rows, lanes)] = layout.sum(u[held].sum(axis=0))[lanes] / count

    def _require_isolated(self, guess: Array) -> None:
        """Refuse one of a family of solutions: perturbed and solved again, it does not return.

        Near u = 0, a perturbation relative to u may be lost in a term such as exp(u). So one that
        is relative to the guess, or to 1, must stay too.
        """
        u, rows, largest = self._u, self._rows, self._layout.largest
        solved, sizes = u.copy(), largest(u)
        larger = np.maximum(np.maximum(sizes, guess), 1)
        for push in 1e-3 * np.array([larger, np.where(sizes > 0, sizes, 1e30)]):
            u[rows] += push[self._layout.unknown_of[rows]]
            is_solved = not self._converge(1).any()
            moved, u[:] = (largest(u - solved) / push)[:, 0], solved
            if not (is_solved and 0.01 < moved.max() < 100):
                return
        raise not_unique(self._layout.names[int(moved.argmax())])

    @np.errstate(all="ignore")
    def _converge(self, count: int) -> Lanes:
        """Solve for the first `count` samples, and return those with no solution."""
        lanes = self._iterate(count) if self._solve else self._alive(count)
        if not (lanes := lanes & self._alive(count)).any():
            return lanes
        if (free := self._free) is None:
            return self._newton(lanes)
        data = (free.lines @ abs(self._equations.residual()[:, lanes])).max(axis=1)
        unsolved = self._newton(lanes)
        if (solved := lanes & ~unsolved).any():
            free.require_solvable(free.lines @ self._equations.residual()[:, solved], data)
        return unsolved

    def _iterate(self, count: int) -> Lanes:
        """Iterate, and return the samples that are left at their start."""
        assert self._solve is not None
        u, rhs, largest = self._u, self._equations.loaded, self._layout.largest
        start, negligible, region = u.copy(), 1e-16 * largest(u), self._equations.region
        region.note_sides()
        going, failed = np.arange(u.shape[1]) < count, np.zeros(u.shape[1], bool)
        last = np.full((1, u.shape[1]), np.inf)
        for iteration in range(_ITERATIONS):
            self._equations.load()
            failed |= going & ~(largest(rhs).max(axis=0) < HUGE)
            going &= ~failed
            rhs[:, ~going] = 0
            self._change.fill(0)
            try:
                self._solve(None, count)
            except SolveFailed:  # a matrix that follows u may be unfit on the way
                break
            u += self._change
            changes, sizes = largest(self._change), largest(u)
            self._equations.settle_zeros(sizes, negligible)
            size = relative(changes, sizes)
            going &= ~(size <= TOLERANCE)
            if iteration >= len(self._names):  # by then a change has reached every unknown
                failed |= going & ~(size <= _CONTRACTION * relative(last, sizes))
            going, last = going & ~failed, changes
            if not going.any():
                break
        failed |= going | region.exceeded() | region.crossed()
        np.copyto(u, start, where=failed)
        region.project(~failed)
        return failed


class _LimitedStage(_Stage):
    """Solves the `upwinded` lines, and then iterates with their matrix to the `limited` ones."""

    def __init__(
        self,
        names: Sequence[str],
        system: DiscreteSystem,
        change: State,
        upwinded: Loads,
        limited: Loads,
    ) -> None:
        super().__init__(names, system, change, upwinded)
        self._state, self._residual = system.u, system.u.like()
        self._load = in_turn(limited.bind(residual(system.u), self._residual))

    def __call__(self, t: float, count: int) -> None:
        super().__call__(t, count)
        unsolved = mixed(
            self._state, functools.partial(self._correction, count), self._alive(count)
        )
        self._equations.region.project(self._alive(count))
        if self._censor:
            self._censor.fail(unsolved)
        elif unsolved.any():
            raise self._failure(int(unsolved.argmax()))

    def _correction(self, count: int, iteration: int, lanes: Lanes) -> Array:
        self._load()
        np.multiply(self._residual.block, lanes, out=(load := self._equations.loaded))
        np.nan_to_num(load, copy=False, nan=0, posinf=0, neginf=0)
        if self._is_linear and self._solve:
            self._change.fill(0)
            self._solve(None, count)
            return self._change
        if iteration % _RENEWAL == 0:
            np.copyto(self._equations.jacobian.point.block, self._u)
            self._equations.jacobian.renew(lanes)
        self._dirichlet.give_way(load)
        self._equations.jacobian.solve(load, self._change, lanes)
        return self._change
