"""The implicit midpoint rule, which keeps quadratic invariants such as a wave's energy."""

import numpy as np

from spdefenics.blocks.block import Array, Operation, in_turn
from spdefenics.solvers.solver import SolveFailed
from spdefenics.stepping.algebra import Sum
from spdefenics.stepping.scheme import Orders, Roughness, first_order
from spdefenics.stepping.system import System

_TOLERANCE, _ROUNDING = 1e-13, 1e-10  # of an unknown; below the second, stalling is no fault
_MOST_ITERATIONS = 400
_DIVERGES = "The iteration of the midpoint rule does not converge. Take more steps."


class Midpoint:
    """Every term is taken at the mean of the old and the new state; Itô noise at the old one."""

    implicit = memoryless = accountable = True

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
        return [
            *start,
            lambda: _iterate(improve, mean.block, better.block, s),
            s.note_equal(mean, better),
            s.load(2 * mean - s.u, s.u),
        ]


@np.errstate(all="ignore")
def _iterate(improve: Operation, guess: Array, better: Array, s: System) -> None:
    """Find the fixed point of `improve`, which makes `better` from `guess`.

    Aitken's relaxation lets it converge under transport noise too. A sample stops changing once
    it has converged, so its value does not depend on the others. Each unknown is measured against
    its own size.
    """
    shape, dot = (len(s.u.by_unknown), s.width), s.u.layout.dot

    def rounding() -> Array:
        """Return how far rounding in the guess moves each unknown."""
        kept, shift = guess.copy(), better.copy()
        guess[:] *= 1 + 1e-14 * (2 + np.sin(kept.view(np.int64) % 1009))  # equal on ghost rows
        improve()
        guess[:], shift[:] = kept, shift - better
        return np.sqrt(dot(shift, shift))

    active, relaxation = np.arange(shape[1]) < s.count, np.ones(shape[1])
    before, last = None, np.full(shape, np.inf)
    floor = np.full(shape, 1e-300)
    for iteration in range(_MOST_ITERATIONS):
        try:
            improve()
        except SolveFailed as failure:
            raise (
                failure if before is None else SolveFailed(failure.lane, advice=_DIVERGES)
            ) from None
        change = better - guess
        gaps, sizes = np.sqrt(dot(change, change)), np.sqrt(dot(better, better))
        # An unknown that is zero but for rounding never settles, so its size gets a floor.
        slow = active & (gaps > np.maximum(last / 10, _ROUNDING * np.maximum(sizes, floor))).any(0)
        if iteration % 8 == 2 and len(gaps) > 1 and slow.any():
            floor = np.where(slow, np.maximum(floor, 1e13 * rounding()), floor)
        sizes = np.maximum(sizes, floor)
        if before is not None:
            turn = change - before
            along, square = ((dot(x, turn) / sizes / sizes).sum(axis=0) for x in (before, turn))
            relaxation = np.clip(np.nan_to_num(-relaxation * along / square, nan=1), 0.01, 1.5)
        np.add(guess, relaxation * change, out=guess, where=active)
        gap, last_gap = (gaps / sizes).max(axis=0), (last / sizes).max(axis=0)
        active &= ~(gap <= np.where(gap < last_gap, _TOLERANCE, _ROUNDING))
        if not active.any():
            return
        before, last = change, gaps
    raise SolveFailed(int(active.argmax()), advice=_DIVERGES)
