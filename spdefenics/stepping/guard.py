"""The guard: it finds the samples for which the fast step was unsound, and takes theirs again.

The corrector's change over the step's own is about k|∂f/∂u|/2. Where that is not small, the change
that one more corrector would make tells the error. Neither has a unit, or depends on other samples.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import cast

import numpy as np

from spdefenics.blocks.block import Array, Operation, bind, in_turn
from spdefenics.blocks.compiler import c_library
from spdefenics.fem.admissible import Lanes
from spdefenics.fem.landmarks import Barriers, chatter
from spdefenics.solvers.solver import SolveFailed
from spdefenics.stepping.algebra import State, Sum
from spdefenics.stepping.discrete import DiscreteSystem, Postponed
from spdefenics.stepping.implicit_stage import ROUNDING
from spdefenics.stepping.robust import RobustStep
from spdefenics.stepping.scheme import is_guarded
from spdefenics.stepping.second_look import SecondLook
from spdefenics.stepping.system import System

# Shares of a step's change, which Heun's error reaches at k|∂f/∂u| = 0.28 and at 1.4.
_MOST_ERROR, _MOST_IF_COMPARED = 0.02, 0.5
_OF_BEND = 0.25  # so that the second step of a start like t³ passes
_MOST_PARTS = 64  # into which a step is halved; the robust step costs about as many fast ones
_HALVES_STIFFNESS = {False: 0.08, True: 0.15}  # k|∂f/∂u|/2 of such a part, without noise and with
_DEAR = 1000  # rows, from which a factor for each sample is dear in 2D and 3D
_UNDERSHOOT = 1e-3  # of an unknown's size
_GAP, _CHANGE, _SIZE, _KINDS = 0, 1, 2, 7  # rows of the extremes in `guard.c`


def prefers_halving(s: DiscreteSystem) -> bool:
    """Say whether a mildly stiff sample is to halve its fast step, and not take the robust one.

    With noise that is more accurate, since a bridge fills in its path, and on large meshes cheaper.
    """
    is_large = s.layout.space.domain.dim > 1 and s.layout.total > _DEAR
    return is_guarded(s.settings, s.resolution.scheme) and (is_large or bool(s.problem.drivers))


def robust_step(s: System) -> Operation:
    """Bind the robust step for all samples."""
    system, k, is_limited = s.discrete, s.k, s.discrete.is_limited

    def step() -> None:
        booked = [account.lost for account in system.accounts]
        _robust(system, is_limited)(system, system.u.block, system.in_use, k, booked)

    return step


def _robust(s: DiscreteSystem, is_limited: bool) -> RobustStep:
    if is_limited not in s.robust:
        s.robust[is_limited] = RobustStep(s, is_limited)
    return cast(RobustStep, s.robust[is_limited])


class Guard:
    """Runs a `fast` step, which solves with `left` and leaves the `old` state and a `predictor`."""

    def __init__(
        self, s: System, fast: Sequence[Operation], left: Sum, old: State, predictor: State
    ) -> None:
        self._s, self._k, self._left = s.discrete, s.k, left
        self._fast, self._old, self._predictor = in_turn(fast), old, predictor
        self._is_limited = s.discrete.is_limited
        self._look = SecondLook(s.discrete, s.k, left, old, predictor)
        self._barriers, self._chatter = Barriers(s.problem), chatter(s.problem)
        resolution = s.discrete.resolution
        self._halves_stiffness = _HALVES_STIFFNESS[bool(s.problem.drivers)] * resolution.stretch
        self._may_halve = prefers_halving(s.discrete)
        self._extremes = np.zeros((_KINDS, len(old.layout.names), s.width))
        usual = min(_MOST_ERROR * resolution.stretch**2, _MOST_IF_COMPARED)
        self._most_error = _MOST_IF_COMPARED if resolution.is_compared else usual
        self._suspicion = np.array([1, -(self._most_error**0.5), -100 * ROUNDING])
        self._first = self._extremes[: _SIZE + 1].reshape(_SIZE + 1, -1)
        # An unknown without dt lags by a whole change at any step, and is solved for again. So it
        # counts only by what it does to the others, and is watched only if they read it explicitly.
        names, read = old.layout.names, s.problem.reads_of(s.problem.unknowns).unknowns
        self._evolves = np.isin(names, s.problem.static_unknowns, invert=True)[:, None]
        self._is_watched = np.repeat(self._evolves[:, 0] | np.isin(names, [*read]), s.width)
        measure, stride = c_library(Path(__file__).with_suffix(".c")).extremes, self._first.shape[1]
        self._measure = in_turn(
            [
                bind(measure, s.width, len(u), old[name], predictor[name], u, stride, out)
                for (name, u), out in zip(s.u.by_unknown.items(), self._extremes[0], strict=True)
            ]
        )

    def __call__(self) -> None:
        s = self._s
        booked = [account.lost.copy() for account in s.accounts]
        flagged = self._run(booked)
        self._measure()
        if s.layout.is_shared:
            self._extremes[:] = s.layout.max(np.nan_to_num(self._extremes, nan=np.inf))
        excess = np.dot(self._suspicion, self._first) * self._is_watched
        has_checks = self._barriers or s.rejections or s.was_unsound.any()
        if flagged is None and excess.max() <= 0 and not has_checks:
            return
        with np.errstate(all="ignore"):
            flagged, is_far = self._judge(excess.reshape(-1, s.width), flagged)
            np.copyto(s.was_unsound[0], flagged, where=s.wanted & (s.cursor.parts == 1))
            if self._may_halve and is_far.any():
                flagged &= ~self._postpone(is_far, booked)
        if flagged.any():
            _robust(s, self._is_limited)(s, self._old.block, flagged, self._k, booked)

    def _run(self, booked: list[Array]) -> Lanes | None:
        """Take the fast step. If it breaks down for some samples, spare those, and return them."""
        s, breakdowns = self._s, self._s.breakdowns
        if not s.censor:
            try:
                self._fast()
                return None
            except SolveFailed:
                self._restore(booked)
        with breakdowns.watching(~s.in_use), np.errstate(all="ignore"):
            while True:
                try:
                    self._fast()
                    return ~breakdowns.alive
                except SolveFailed as failure:
                    if not breakdowns.alive[failure.lane]:
                        raise
                    breakdowns.fail(np.arange(s.width) == failure.lane)
                    self._restore(booked)

    def _restore(self, booked: list[Array], lanes: Lanes | bool = True) -> None:
        np.copyto(self._s.u.block, self._old.block, where=lanes)
        for account, before in zip(self._s.accounts, booked, strict=True):
            np.copyto(account.lost, before, where=lanes)

    def _judge(self, excess: Array, broken: Lanes | None) -> tuple[Lanes, Lanes]:
        """Return the samples whose step was unsound, and by unknown those whose error tells so."""
        s, extremes = self._s, self._extremes
        used, flagged = s.in_use, ~np.isfinite(excess).all(axis=0)
        if broken is not None:
            flagged |= s.layout.sum(broken.astype(int)) > 0
            s.u.block[:, flagged & used] = np.nan
        if self._barriers:
            slack, (below, above, least, most) = ROUNDING * extremes[_SIZE], extremes[_SIZE + 1 :]
            # Elements of degree 2 undershoot a little by themselves, but then go no further.
            margin = _UNDERSHOOT * extremes[_SIZE]
            low, high = self._barriers.around(margin - below, above - margin)
            for before, after in ((below + low, least + low), (above - high, most - high)):
                flagged |= (after > 1.5 * before.clip(0) + slack).any(axis=0)
        is_far = self._is_far(excess > 0, used & ~flagged)
        for rejects in s.rejections:
            flagged |= rejects()
        return (flagged | is_far.any(axis=0)) & used, is_far

    def _is_far(self, is_suspect: Lanes, lanes: Lanes) -> Lanes:
        """Say, by unknown, for which of some samples a second look shows too large an error."""
        s, look, (gap, change) = self._s, self._look, self._extremes[[_GAP, _CHANGE]]
        lags = (is_suspect & ~self._evolves).any(axis=0)
        is_far = (is_suspect | lags) & self._evolves & lanes
        is_wide = is_far & (gap > change / 4)
        if (suspects := is_far.any(axis=0)).any():
            error = look.error(suspects)
            # Two correctors may agree on either side of a hump. A start from rest is all gap.
            if (is_humped := is_wide & (gap < 0.9 * change)).any():
                error = np.maximum(error, np.where(is_humped, _OF_BEND * look.bend(suspects), 0))
            error -= self._most_error * change + self._chatter
            if (is_far & (error > 0)).any() and (s.problem.drivers or len(gap) > 1):
                error -= look.allowance(suspects)
            is_far &= ~(error <= 0)
        # A stiff step may also land by chance in another well, where the drift is the same.
        was_unsound = (s.was_unsound > 0) & (s.cursor.parts == 1)  # its parts fit its stiffness
        is_wary = (is_wide | was_unsound) & lanes & ~is_far.any(axis=0)
        is_wary &= self._evolves & (gap > ROUNDING * self._extremes[_SIZE])
        if is_wary.any():
            is_far |= is_wary & (look.contraction(is_wary.any(axis=0)) > 1)
        return np.asarray(is_far)

    def _postpone(self, is_far: Lanes, booked: list[Array]) -> Lanes:
        """Ask for shorter fast steps where a few will do, and say for which samples."""
        s = self._s
        stiffness = np.where(is_far, self._look.stiffness(), 0).max(axis=0)
        steps = (stiffness / self._halves_stiffness).clip(2)
        halves = is_far.any(axis=0) & (steps * s.cursor.parts <= _MOST_PARTS)
        if halves.any():
            self._restore(booked, halves)
            s.most_parts = max(s.most_parts, steps[halves].max() * s.cursor.parts)
            s.postponed.append(Postponed(np.where(halves, steps, 0), self._old.block))
        return np.asarray(halves)
