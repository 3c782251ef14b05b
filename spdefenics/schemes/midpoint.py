"""The implicit midpoint rule, which keeps quadratic invariants such as a wave's energy."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from spdefenics.blocks.block import Array, Operation, in_turn
from spdefenics.fem.admissible import Lanes
from spdefenics.solvers.solver import SolveFailed
from spdefenics.stepping.algebra import Part, State, Sum
from spdefenics.stepping.linearisation import Residual
from spdefenics.stepping.newton import Newton
from spdefenics.stepping.nonlinear import Nonlinear
from spdefenics.stepping.scheme import Orders, Roughness, first_order
from spdefenics.stepping.system import System

_TOLERANCE, _ROUNDING = 1e-13, 1e-10  # of an unknown; below the second, stalling is no fault
_MOST, _MOST_IF_PLAIN = 50, 400  # iterations, before Newton's method takes over
_DIVERGES = "The iteration of the midpoint rule does not converge. Take more steps."


class Midpoint:
    """Every term is taken at the mean of the old and the new state; Itô noise at the old one."""

    memoryless = accountable = corrects_drift = True

    def orders(self, noise: Roughness) -> Orders:
        if not noise.present:
            return Orders(2.0, 2.0)
        return Orders(
            first_order(noise).strong, min(noise.regularity, 1.0 if noise.multiplicative else 2.0)
        )

    def bind(self, s: System, k: float) -> list[Operation]:
        known, mean, rhs, better = (s.scratch() for _ in range(4))
        old, implicit = Sum(), k / 2 * s.drift(mean, after=k / 2, corrected=False)
        is_ito = s.problem.calculus == "ito" and bool(s.problem.drivers)
        midway, moves = (not is_ito and s.reads_unknowns(role) for role in ("noise", "mass"))
        if moves:
            implicit += s.mass(s.u, at=mean)
        else:
            old += s.mass(s.u)
        if midway:
            implicit += s.noise(mean, after=k / 2) / 2
        else:
            old += s.noise(s.u, after=k / 2) / 2
        left = s.mass(at=mean if moves else s.u) + k / 2 * s.operator(after=k / 2, at=mean)
        solve = s.solver(left, rhs, better, after={0: 0.5, k: 0.5})
        improve = in_turn([s.load(known + implicit, rhs), solve])
        start = [s.load(old, known), s.load(s.u, mean)]
        if not (midway or moves or s.reads_unknowns("drift") or s.reads_unknowns("operator")):
            return [*start, improve, s.load(2 * better - s.u, s.u)]
        applied = Sum([(x, replace(cast(Part, part), state=mean)) for x, part in left.summands])
        by_newton = _by_newton(s, known + implicit - applied, mean)

        def converge() -> None:
            if (lost := _iterate(improve, mean.block, better.block, s)).any():
                by_newton(lost)
                improve()  # outflow follows this

        return [*start, converge, s.note_equal(mean, better), s.load(2 * mean - s.u, s.u)]


def _by_newton(s: System, total: Sum, mean: State) -> Callable[[Lanes], None]:
    """Return what finds some samples' `mean` at which a sum is 0. It binds on first need."""
    loads, dirichlet = s.discrete.loads, s.discrete.dirichlet
    residual = Residual.of(loads, mean, total, dirichlet.free, dirichlet.sources)
    context = replace(s.discrete.context, bounds={})
    newton = functools.cache(lambda: Newton(Nonlinear(residual, context)))

    def solve(lanes: Lanes) -> None:
        np.copyto(mean.block, s.u.block, where=lanes)
        data = dirichlet.at(s.t) / 2 + dirichlet.at(s.t + s.k) / 2
        mean.block[dirichlet.fixed] = np.where(lanes, data, mean.block[dirichlet.fixed])
        if (lost := newton()(lanes)).any():
            if not (censor := s.discrete.censor):
                raise SolveFailed(int(lost.argmax()), advice=_DIVERGES)
            censor.fail(lost)

    return solve


@np.errstate(all="ignore")
def _iterate(improve: Operation, guess: Array, better: Array, s: System) -> Lanes:
    """Find the fixed point of `improve`, which makes `better` from `guess`, with a shared factor.
    Return the samples for which that fails.

    Aitken's relaxation lets it converge under transport noise too. A sample stops changing once
    it has converged, so its value does not depend on the others. Each unknown is measured against
    its own size.
    """
    shape, dot = (len(s.u.by_unknown), s.width), s.u.layout.dot

    def rounding() -> Array:
        """Return how far rounding in the guess moves each unknown."""
        kept, shift = guess.copy(), better.copy()
        guess[:] *= 1 + 1e-14 * (2 + np.sin(kept.view(np.int64) % 1009))  # equal on ghost rows
        _failures(improve, s)
        guess[:], shift[:] = kept, shift - better
        return np.sqrt(dot(shift, shift))

    active, relaxation = np.arange(shape[1]) < s.count, np.ones(shape[1])
    before, last = None, np.full(shape, np.inf)
    floor = np.full(shape, 1e-300)
    lost, most = np.zeros_like(active), _MOST_IF_PLAIN if s.discrete.settings.plain else _MOST
    improve()
    for iteration in range(most):
        while iteration and (failed := _failures(improve, s) & active).any():
            lost, active = lost | failed, active & ~failed
            np.copyto(guess, s.u.block, where=failed)
        change = better - guess
        gaps, sizes = np.sqrt(dot(change, change)), np.sqrt(dot(better, better))
        # An unknown that is zero but for rounding never settles, so its size gets a floor.
        slow = active & (gaps > np.maximum(last / 10, _ROUNDING * np.maximum(sizes, floor))).any(0)
        if iteration % 8 == 2 and len(gaps) > 1 and slow.any():
            floor = np.where(slow, np.fmax(floor, 1e13 * rounding()), floor)
        sizes = np.maximum(sizes, floor)
        if before is not None:
            turn = change - before
            along, square = ((dot(x, turn) / sizes / sizes).sum(axis=0) for x in (before, turn))
            relaxation = np.clip(np.nan_to_num(-relaxation * along / square, nan=1), 0.01, 1.5)
        np.add(guess, relaxation * change, out=guess, where=active)
        gap, last_gap = (gaps / sizes).max(axis=0), (last / sizes).max(axis=0)
        active &= ~(gap <= np.where(gap < last_gap, _TOLERANCE, _ROUNDING))
        if not active.any():
            break
        before, last = change, gaps
    return lost | active


def _failures(improve: Operation, s: System) -> Lanes:
    """Run an iteration, and return samples at which it failed. They are not censored yet."""
    censor = s.discrete.censor
    before = censor.failed.copy() if censor else np.zeros(s.width)
    try:
        improve()
    except SolveFailed as failure:
        return np.asarray(np.arange(s.width) == failure.lane)
    if not censor:
        return np.zeros(s.width, bool)
    failed, censor.failed[:] = censor.failed != before, before
    return np.asarray(failed)
