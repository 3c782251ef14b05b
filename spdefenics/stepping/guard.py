"""The guard: it finds the samples for which the fast step was unsound, and takes theirs again.

The corrector's change over the step's own is about k|∂f/∂u|/2. Where that is not small, the change
that one more corrector would make tells the error. Neither has a unit, or depends on other samples.
"""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from spdefenics.blocks.block import Array, Operation, bind, in_turn
from spdefenics.blocks.compiler import c_library
from spdefenics.fem.admissible import Lanes
from spdefenics.fem.landmarks import Barriers, chatter
from spdefenics.solvers.solver import SolveFailed
from spdefenics.stepping.algebra import Part, State, Sum
from spdefenics.stepping.discrete import DiscreteSystem
from spdefenics.stepping.implicit_stage import ROUNDING, jittered, rate_of
from spdefenics.stepping.robust import RobustStep
from spdefenics.stepping.system import System

_MOST_ERROR = 0.02  # of a step's change, which Heun's method reaches at k|∂f/∂u| = 0.28
_OF_NOISE = 0.1  # more is allowed of the noise's part in it, whose path is not known either
_UNDERSHOOT = 1e-3  # of an unknown's size
_GAP, _CHANGE, _SIZE, _KINDS = 0, 1, 2, 7  # rows of the extremes in `guard.c`
_SUSPICION = np.array([1, -(_MOST_ERROR**0.5), -100 * ROUNDING])


def robust_step(s: System) -> Operation:
    """Bind the robust step for all samples."""
    discrete, k = s.discrete, s.k
    is_limited = discrete.is_limited
    return lambda: _retake(discrete, discrete.u.block, _in_use(discrete), k, is_limited)


def _in_use(s: DiscreteSystem) -> Lanes:
    used = s.wanted & (np.arange(s.width) < s.cursor.count)
    return used & s.censor.alive if s.censor else used


def _retake(s: DiscreteSystem, old: Array, lanes: Lanes, k: float, is_limited: bool) -> None:
    if is_limited not in s.robust:
        s.robust[is_limited] = RobustStep(s, is_limited)
    s.robust[is_limited](s, old, lanes, k)


class Guard:
    """Runs a `fast` step, which solves with `left` and leaves the `old` state and a `predictor`."""

    def __init__(
        self, s: System, fast: Sequence[Operation], left: Sum, old: State, predictor: State
    ) -> None:
        self._s, self._k, self._left = s.discrete, s.k, left
        self._fast, self._old, self._predictor = in_turn(fast), old, predictor
        self._is_limited = s.discrete.is_limited
        self._scratches = functools.cache(lambda name: old.like())
        layout, self._barriers = old.layout, Barriers(s.problem)
        self._chatter = chatter(s.problem)
        self._extremes = np.zeros((_KINDS, len(layout.names), s.width))
        self._first = self._extremes[: len(_SUSPICION)].reshape(len(_SUSPICION), -1)
        measure = c_library(Path(__file__).with_suffix(".c")).extremes
        self._measure = in_turn(
            [
                bind(
                    measure,
                    s.width,
                    len(u),
                    old[name],
                    predictor[name],
                    u,
                    self._first.shape[1],
                    out,
                )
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
        excess = np.dot(_SUSPICION, self._first)
        if flagged is None and excess.max() <= 0 and not (self._barriers or s.rejections):
            return
        with np.errstate(all="ignore"):
            flagged = self._judge(excess.reshape(-1, s.width), flagged)
        if flagged.any():
            for account, before in zip(s.accounts, booked, strict=True):
                np.copyto(account.lost, before, where=flagged)
            _retake(s, self._old.block, flagged, self._k, self._is_limited)

    def _run(self, booked: list[Array]) -> Lanes | None:
        """Take the fast step. If it breaks down for some samples, spare those, and return them."""
        s, breakdowns = self._s, self._s.breakdowns
        if not s.censor:
            try:
                self._fast()
                return None
            except SolveFailed:
                self._restore(booked)
        with breakdowns.watching(~_in_use(s)), np.errstate(all="ignore"):
            while True:
                try:
                    self._fast()
                    return ~breakdowns.alive
                except SolveFailed as failure:
                    if not breakdowns.alive[failure.lane]:
                        raise
                    breakdowns.fail(np.arange(s.width) == failure.lane)
                    self._restore(booked)

    def _restore(self, booked: list[Array]) -> None:
        self._s.u.block[:] = self._old.block
        for account, before in zip(self._s.accounts, booked, strict=True):
            account.lost[:] = before

    def _judge(self, excess: Array, broken: Lanes | None) -> Lanes:
        s, extremes = self._s, self._extremes
        used, flagged = _in_use(s), ~np.isfinite(excess).all(axis=0)
        for lanes in [
            *([] if broken is None else [broken]),
            *(rejects() for rejects in s.rejections),
        ]:
            flagged |= lanes
        if self._barriers:
            slack, (below, above, least, most) = ROUNDING * extremes[_SIZE], extremes[_SIZE + 1 :]
            # Elements of degree 2 undershoot a little by themselves, but then go no further.
            margin = _UNDERSHOOT * extremes[_SIZE]
            low, high = self._barriers.around(margin - below, above - margin)
            for before, after in ((below + low, least + low), (above - high, most - high)):
                flagged |= (after > 1.5 * before.clip(0) + slack).any(axis=0)
        suspects = (excess > 0) & used & ~flagged
        if suspects.any():
            error = self._response(self._correction, ~suspects.any(axis=0))
            error -= _MOST_ERROR * extremes[_CHANGE] + self._chatter
            if (suspects & (error > 0)).any() and (s.problem.drivers or len(excess) > 1):
                error -= np.nan_to_num(self._response(self._allowance, ~suspects.any(axis=0)))
            flagged |= (suspects & ~(error <= 0)).any(axis=0)
        return flagged & used

    def _correction(self) -> Array:
        """Return the load of one more corrector."""
        return self._k / 2 * (self._rate(self._s.u.block) - self._rate(self._predictor.block))

    def _allowance(self) -> Array:
        """Return the load of what may be off anyway: a share of the noise, and rounding."""
        u = self._s.u.block
        load = _OF_NOISE * self._noise() if self._s.problem.drivers else 0
        return load + 30 * self._k * (self._rate(jittered(u)) - self._rate(u))

    def _rate(self, u: Array) -> Array:
        self._scratches("state").block[:] = u
        self._load_rate()
        return self._scratches("load").block.copy()

    def _noise(self) -> Array:
        self._load_noise()
        return self._scratches("load").block

    @functools.cached_property
    def _load_rate(self) -> Operation:
        total = rate_of(self._scratches("state"), self._k / 2)
        loads, transport = self._s.loads, self._s.transport
        # Halving has seen to a limited flow, at whose fronts the corrector always has much to do.
        loads = transport.without_flows(loads) if transport and self._is_limited else loads
        return in_turn(loads.bind(total, self._scratches("load")))

    @functools.cached_property
    def _load_noise(self) -> Operation:
        total = Sum([(1.0, Part("noise", self._old, self._k / 2))])
        return in_turn(self._s.loads.bind(total, self._scratches("load")))

    @functools.cached_property
    def _solve(self) -> Callable[[Array | None, int], None]:
        parts = [(x, part) for x, part in self._left.summands if isinstance(part, Part)]
        blocks = (self._scratches(name).block for name in ("load", "state"))
        return self._s.solver(parts).bind(*blocks)

    def _response(self, load: Callable[[], Array], spared: Lanes) -> Array:
        """Return how far a load moves each unknown, or NaN if it is not finite."""
        s = self._s
        self._scratches("load").block[:] = load()
        with s.breakdowns.watching(spared):
            self._solve(None, s.cursor.count)
            return np.where(
                s.breakdowns.alive, s.layout.largest(self._scratches("state").block), np.nan
            )
