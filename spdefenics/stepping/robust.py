"""The robust step: L-stable inner steps of the whole equation, of each sample's own sizes.

They are those of Alexander's diagonally implicit method of order 2. The samples that need them are
gathered into a narrow block, so that a few cost little.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import psutil

from spdefenics.blocks.block import LANES, Array, new_block
from spdefenics.blocks.factor import factor_entries
from spdefenics.fem.admissible import Lanes, is_inspected
from spdefenics.fem.landmarks import chatter
from spdefenics.model.terms import LINEAR, Term
from spdefenics.runtime.memory import memory_limit
from spdefenics.runtime.parallel import node
from spdefenics.solvers.solver import Inadmissible, SolveFailed
from spdefenics.stepping.algebra import Part
from spdefenics.stepping.censor import HUGE
from spdefenics.stepping.discrete import DiscreteSystem
from spdefenics.stepping.forcing import Forcing
from spdefenics.stepping.implicit_stage import ROUNDING, ImplicitStage, Tolerance

_GAMMA = 1 - 0.5**0.5
_ERROR = 0.138  # the local error, over the step times the rates' second divided difference
_EULER_ERROR = 0.4  # likewise for two Euler steps, and the rates' difference
_ENTRIES = 2**13  # of a block, beyond which a wider one saves little time
_SMALL = 5e7  # bytes, for which there is always room
_SHORTEST = 1e-12  # of the step. An error that so short an inner step still has is a jump
_MOST_ATTEMPTS = 20_000
_CANNOT_STORE = (
    "No state stores what comes in or goes out. Look for values at which the factor of the time "
    "derivative is not positive, and for a full domain with no outlet."
)


def _width(rows: float, width: int) -> int:
    """Return how many samples of a block take the robust step together."""
    return int(np.clip(_ENTRIES // rows // LANES * LANES, LANES, width))


def _factors_fit(s: DiscreteSystem, width: int) -> bool:
    """Say whether there is room for so many factors. A run's plan has none, since few need it."""
    space, used = s.layout.space, psutil.Process().memory_info().rss
    needed = 16 * width * len(s.layout.names) ** 2 * factor_entries(space.dofs, space.domain.dim)
    if s.settings.memory_gb is not None:
        return needed < max(1e9 * s.settings.memory_gb - used, _SMALL)
    free = min(psutil.virtual_memory().available, memory_limit() - used)
    return needed < max(0.8 * free / node()[0].size, _SMALL)


def _may_vanish(term: Term) -> Term:
    """Let a capacity that follows the unknowns pass its inspection at 0, as in saturated soil."""
    if term.role != "mass" or not (term.factor and term.reads.unknowns):
        return term
    return replace(term, factor=replace(term.factor, expression=term.factor.expression + 1e-300))


class _Attempt(NamedTuple):
    """An inner step: who solved its stages, its error[row, sample], and its losses by meter."""

    solved: Lanes
    error: Array
    lost: Array


class RobustStep:
    """Takes a step again for some samples of a `wide` system. Making it is not collective."""

    def __init__(self, wide: DiscreteSystem, is_limited: bool) -> None:
        width = _width(wide.layout.total, wide.width)
        self._inputs = wide.increments | wide.drawn
        self._own = {name: new_block(len(x), width) for name, x in self._inputs.items()}
        resolution = wide.resolution
        if resolution.options is None and not _factors_fit(wide, width):
            resolution = replace(resolution, options={})
        self._s = s = DiscreteSystem(wide.problem, wide.settings, resolution, self._own, width)
        if s.transport:
            s.transport.is_on = is_limited
        self.stage, self._old = ImplicitStage(s), s.u.like()
        self._meters = [account.meter(s) for account in wide.accounts]
        self._evolves = ~s.layout.marks(s.problem.static_unknowns)[:, None]
        self._reads_time = any(term.reads.t for term in s.problem.terms)
        # Nonlinear storage and fluxes balance only as well as the last stage is solved.
        self._is_exact = bool(self.stage.barriers) or any(
            term.role == "mass" or term.reads.grad or not term.is_pointwise
            for term in s.problem.terms
            if term.reads.unknowns and term.role != "noise"
        )
        self._chatter = chatter(s.problem)
        self._forcings: dict[float, Forcing] = {}
        inspected = [_may_vanish(t) for t in s.loads.varying.terms if is_inspected(t)]
        varying = s.loads.of_terms(inspected, s.loads.clock).varying
        self._inspected = [x for role in LINEAR for x in varying.frozen(Part(role, at=s.u))]

    def __call__(
        self, wide: DiscreteSystem, old: Array, flagged: Lanes, k: float, booked: list[Array]
    ) -> None:
        """Put the step from `old` into the flagged samples of `wide.u`, and of the accounts, which
        had `booked` so much before it."""
        s, everyone = self._s, np.flatnonzero(flagged)
        s.loads.clock[()], s.cursor.step = wide.loads.clock, wide.cursor.step
        s.loads.symbols.k.value[...] = self._k = k
        middle = k / 2 * self._reads_time
        if middle not in self._forcings:
            self._forcings[middle] = Forcing(s, self._old, middle, self._meters)
        self._forcing = self._forcings[middle]
        for first in range(0, len(everyone), s.width):
            count = len(lanes := everyone[first : first + s.width])
            padded = np.resize(lanes, s.width)
            for name, block in self._inputs.items():
                self._own[name][:] = block[:, padded]
            s.take_up_inputs(count)
            s.u.block[:] = self._old.block[:] = old[:, padded]
            with np.errstate(all="ignore"):
                self.stage.begin(middle)
                self._forcing.begin(k)
                lost, failures = self._integrate(np.arange(s.width) < count)
                failures = self._inadmissible(middle, count, failures) or failures
                taken = np.flatnonzero(~self._is_left(wide.u.block[:, lanes], old is wide.u.block))
            wide.u.block[:, lanes[taken]] = s.u.block[:, taken]
            for account, before, losses in zip(wide.accounts, booked, lost, strict=True):
                account.lost[lanes[taken]] = before[lanes[taken]] + losses[taken]
            for failure in (failure for failure in failures if failure.lane in taken):
                failure.lane = int(lanes[failure.lane])
                if not wide.censor or isinstance(failure, Inadmissible):
                    raise failure
                wide.censor.fail(np.arange(wide.width) == failure.lane)

    def _is_left(self, fast: Array, is_only_step: bool) -> Lanes:
        """Say which samples keep their `fast` step, since a line without dt gives Newton's method
        no way to start. On a plateau, as in melting, only its lent linear part has a slope."""
        count, layout = fast.shape[1], self._s.layout
        if is_only_step or self._evolves.all():
            return np.zeros(count, bool)
        sizes = layout.largest(fast + 0 * self.stage.rate.block[:, :count])
        return np.asarray((self._reached[:count] == 0) & (sizes < HUGE).all(axis=0))

    def _integrate(self, active: Lanes) -> tuple[Array, list[SolveFailed]]:
        """Take inner steps to the step's end. Return the losses by meter, and who has failed."""
        s, stage, layout, old = self._s, self.stage, self._s.layout, self._old.block
        blocks = x, rate, owed = s.u.block, stage.rate.block, stage.owed.block
        fixed, failures = s.dirichlet.fixed, list[SolveFailed]()
        if not s.loads.clock:  # u0 may differ from the data
            stage.hold(s.dirichlet.at(0.0), active)
        self._held = x[fixed]
        self._shift = s.dirichlet.at(float(s.loads.clock) + self._k) - self._held
        self._is_shifting = layout.any(self._shift[:, active].any())
        lost = np.zeros((len(self._meters), s.width))
        allowed = Tolerance(layout, s.width, s.resolution.stretch)
        allowed.least += self._chatter
        t, h = np.zeros(s.width), np.ones(s.width)  # as shares of the step
        self._reached, is_stuck = t, ~np.isfinite(layout.sum(rate.sum(axis=0)))

        for attempt in range(_MOST_ATTEMPTS):
            failures += [self._blow_up(int(lane)) for lane in np.flatnonzero(active & is_stuck)]
            if not (active := active & ~is_stuck).any() or (failures and not s.censor):
                break
            goal = self._forcing.goal
            parts = np.ceil((goal - t) / h - 0.1).clip(1)
            h = np.where(active, (goal - t) / parts, 1)
            later = np.where(parts == 1, goal, t + h)
            before = [block.copy() for block in blocks]
            stage.renew(active, _GAMMA * self._k * h, active)
            if not attempt and len(layout.names) > 1:
                allowed.least += stage.rounding(active)
            allowed.unknown = self._forcing.prepare(stage, active, _GAMMA * self._k * h)
            solved, errors, losses = self._attempt(active, t, later, h, before, allowed)

            error = np.where(solved, allowed.judge(errors, before[0], x, old, solved), np.inf)
            accepted = solved & ((error <= 1) | (h < _SHORTEST))
            if not accepted.all():
                for block, kept in zip(blocks, before, strict=True):
                    np.copyto(block, kept, where=~accepted)
            allowed.accept(accepted)
            lost, t = np.where(accepted, lost + losses, lost), np.where(accepted, later, t)
            active, self._reached = active & (t < 1), t
            self._forcing.go_on(active & (t == goal), _GAMMA)
            h *= np.where(solved, np.nan_to_num(0.85 * error ** (-1 / 3)).clip(0.1, 8), 0.2)
            is_stuck = (h < 2e-16 * t) | (h < 1e-40) | (allowed.seen > HUGE).any(axis=0)
        else:
            advice = f"{_MOST_ATTEMPTS} inner steps do not reach that step's end. Take more steps."
            failures += [SolveFailed(int(lane), advice=advice) for lane in np.flatnonzero(active)]
        for total, meter in zip(lost, self._meters, strict=True):
            total += meter.withheld(owed)
        return lost, failures

    def _attempt(
        self,
        lanes: Lanes,
        t: Array,
        later: Array,
        h: Array,
        before: list[Array],
        allowed: Tolerance,
    ) -> _Attempt:
        """Take the two stages of an inner step of size h, from t to `later`."""
        stage, forcing, length = self.stage, self._forcing, self._k * h
        rate, owed = stage.rate.block, stage.owed.block

        def solve(lanes: Lanes, time: Array, lengths: Array, exact: Lanes) -> Lanes:
            if self._is_shifting:
                stage.hold(self._held + time * self._shift, lanes)
            return stage(lanes, lengths, forcing.at(time), allowed, exact)

        time = t + _GAMMA * h
        solved = solve(lanes, time, _GAMMA * length, np.zeros_like(lanes))
        # The second stage starts from an extrapolation. If that passes a barrier, it is an Euler
        # step instead, and the first one's forcing is moved so that the integral stays.
        is_euler = solved & self._overshoots(before[0])
        time = np.where(is_euler, t + (0.5 - (1 - _GAMMA)) / _GAMMA * h, time)
        weight = length * np.where(is_euler, _GAMMA, 1 - _GAMMA)
        rest, first = length - weight, rate.copy()
        owed += weight * (first + forcing.at(time))
        owed *= self._evolves
        lost = weight * forcing.losses(time)

        solved = solve(solved, later, rest, (later == 1) & self._is_exact)
        owed += rest * (rate + forcing.at(later))
        owed *= self._evolves
        lost += rest * forcing.losses(later)

        bend = _ERROR * ((before[1] - first) / _GAMMA + (rate - first) / (1 - _GAMMA))
        if is_euler.any():
            bend = np.where(is_euler, _EULER_ERROR * (rate - first), bend)
        bend *= self._evolves * (length / rest)
        return _Attempt(solved, stage.response(bend, solved) * self._evolves, lost)

    def _overshoots(self, start: Array) -> Lanes:
        """Say whose extrapolation from `start` through the first stage passes a barrier."""
        stage, layout = self.stage, self._s.layout
        if not stage.barriers:
            return np.zeros(start.shape[1], bool)
        slack = ROUNDING * layout.largest(start)
        low, high = (limit[layout.unknown_of] for limit in stage.ranges(slack))
        ahead = start + (1 / _GAMMA - 1) * (stage.x.block - start)
        return np.asarray((layout.largest(ahead - ahead.clip(low, high)) > slack).any(axis=0))

    def _inadmissible(self, middle: float, count: int, failures: list[SolveFailed]) -> list[Any]:
        """Return the failure, if any, of a coefficient that has left its range."""
        used, clock = np.ones(count, bool), self._s.loads.clock
        used[[failure.lane for failure in failures]] = not self._s.censor
        start = float(clock)
        clock[()] = start + middle
        try:
            for frozen in self._inspected:
                frozen.refresh()
                frozen.inspect(used)
        except Inadmissible as failure:
            return [failure]
        except SolveFailed:  # one that is not finite has failed already
            pass
        finally:
            clock[()] = start
        return []

    def _blow_up(self, lane: int) -> SolveFailed:
        """Return a failure at the row that has grown most, or that has no rate."""
        layout, old = self._s.layout, self._old.block[:, lane]
        x, rate = self.stage.x.block[:, lane], self.stage.rate.block[:, lane]
        sizes = layout.largest(old)
        growth = abs(x - old) / np.where(sizes > 0, sizes, 1)[layout.unknown_of]
        if self.stage.has_capacity and layout.all(np.isfinite(rate).all() and growth.max() < 1e3):
            return SolveFailed(lane, advice=_CANNOT_STORE)
        return SolveFailed(int(lane), row=int(np.where(np.isfinite(rate), growth, np.inf).argmax()))
