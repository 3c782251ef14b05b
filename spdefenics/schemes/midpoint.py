"""The implicit midpoint rule, which keeps quadratic invariants such as a wave's energy."""

import numpy as np

from spdefenics.blocks.block import Array, Operation, in_turn
from spdefenics.schemes.orders import Orders, Roughness, first_order
from spdefenics.solvers.solver import SolveFailed
from spdefenics.stepping.algebra import Sum
from spdefenics.stepping.system import System

_TOLERANCE, _ROUNDING = 1e-13, 1e-10  # of the state; below the second, stalling is no fault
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
    it has converged, so its value does not depend on the others.
    """

    def dot(a: Array, b: Array) -> Array:
        return np.asarray(s.team.sum(np.einsum("ij,ij->j", a, b)))

    active, relaxation = np.arange(guess.shape[1]) < s.count, np.ones(guess.shape[1])
    before, last = None, np.full(len(active), np.inf)
    for _ in range(_MOST_ITERATIONS):
        try:
            improve()
        except SolveFailed as failure:
            raise (
                failure if before is None else SolveFailed(failure.lane, advice=_DIVERGES)
            ) from None
        change = better - guess
        gap, size = np.sqrt(dot(change, change)), np.sqrt(dot(better, better))
        if before is not None:
            turn = change - before
            ratio = dot(before, turn) / dot(turn, turn)
            relaxation = np.clip(np.nan_to_num(-relaxation * ratio, nan=1), 0.01, 1.5)
        np.add(guess, relaxation * change, out=guess, where=active)
        active &= ~(gap / (size + 1e-300) <= np.where(gap < last, _TOLERANCE, _ROUNDING))
        if not active.any():
            return
        before, last = change, gap
    raise SolveFailed(int(active.argmax()), advice=_DIVERGES)
