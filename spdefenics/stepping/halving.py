"""Steps that each sample halves, until its limited flow and the guard allow them."""

import contextlib
import functools
from collections.abc import Callable, Sequence

import numpy as np

from spdefenics.blocks.block import Array, Operation, in_turn
from spdefenics.fem.admissible import Lanes
from spdefenics.model.time_grid import TimeGrid
from spdefenics.noise.processes.process import Process, View
from spdefenics.noise.streams import Philox, Source, Stream, StreamName
from spdefenics.solvers.solver import SolveFailed
from spdefenics.stepping.discrete import DiscreteSystem

# The most that a step times a node's rate may be, which on an interval is twice Courant's number.
# Up to 1 the range is sure to be kept, and only shocks were seen to leave it soon after.
_AT_SHOCKS, _OTHERWISE = 1.001, 1.3
_LEEWAY = 1.25  # by which the flow may speed up within a step
_MOST_STEPS, _MOST_STEPS_TO_REST = 2.0**22, 2.0**60  # into which a step is divided
_AT_REST = 1e-13  # a change, beside its unknown
_DRAWS = TimeGrid.even(2.0**31, 2**31)  # of steps of size 1


class Halving:
    """Chooses each sample's step. `bind(k)` returns the operations of a whole step.

    `ledgers` are the blocks besides the state to which a step adds.

    Attributes:
        origin: The noises' source, how their streams' names begin, and the block's first sample.
    """

    def __init__(
        self,
        s: DiscreteSystem,
        bind: Callable[[float], list[Operation]],
        ledgers: Sequence[Array],
    ) -> None:
        self._s, self._transport, self._bind, self._own_ledgers = s, s.transport, bind, ledgers
        self._clock, self._size = s.loads.clock, s.loads.symbols.k.value
        self._steps: dict[tuple[float, bool], Operation] = {}  # by size, and whether it is limited
        is_linear = s.transport and all(line.is_linear for line in s.transport.lines.values())
        most = _OTHERWISE if is_linear else _AT_SHOCKS
        # A capacity that follows the unknowns takes implicit steps, and may be 0.
        self._per_rate = 0 if s.loads.varying.read_unknowns("mass") else 1 / most
        self.origin: tuple[Source, StreamName, int] = Philox, (s.settings.seed, 0), 0
        self._may_rest = not (s.problem.drivers or s.problem.reads_of(s.problem.unknowns).t)

    def around(self, step: Sequence[Operation], k: float) -> Operation:
        """Bind a step of size k. The given one is limited if the transport `is_sure` to need it,
        and else serves the samples that do not."""
        self._steps[k, bool(self._transport and self._transport.is_sure)] = in_turn(step)
        return functools.partial(self._step, in_turn(step), k)

    def _step(self, unlimited: Operation, k: float) -> None:
        s, start = self._s, float(self._clock)
        needed = self._transport.needed(start + k / 2) if self._transport else None
        if needed is None or not needed.any():
            unlimited()
            if not s.postponed:
                return
            asked, needed = self._postponed(), np.zeros(s.width, bool)
            used = asked > 0
        else:
            used, asked = s.in_use, np.zeros(s.width)
        try:
            for is_limited in (False, True):
                if (lanes := used & (needed == is_limited)).any():
                    self._advance(start, k, 1, lanes, is_limited, asked)
        finally:
            self._clock[()], self._size[...], s.wanted[:], s.cursor.parts = start, k, True, 1

    def _postponed(self) -> Array:
        """Put back the samples whose step the guard has postponed, and return their steps."""
        if not self._s.postponed:
            return np.zeros(self._s.width)
        steps, old = self._s.postponed.pop()
        np.copyto(self._s.u.block, old, where=steps > 0)
        return steps

    @functools.cached_property
    def _before(self) -> Array:
        return self._s.u.like().block

    @property
    def _ledgers(self) -> list[Array]:
        return [*self._own_ledgers, *(account.lost for account in self._s.accounts)]

    def _try(self, step: Operation, lanes: Lanes) -> Callable[[Lanes], None]:
        """Take a step for some samples. Return what undoes it for all but some of them."""
        s, blocks = self._s, [self._s.u.block, *self._ledgers]
        np.copyto(self._before, s.u.block)
        before = [self._before, *(block.copy() for block in blocks[1:])]
        s.wanted[:] = lanes
        step()

        def keep(lanes: Lanes) -> None:
            for block, old in () if lanes.all() else zip(blocks, before, strict=True):
                np.copyto(block, old, where=~lanes)

        return keep

    def _advance(
        self, start: float, k: float, node: int, lanes: Lanes, is_limited: bool, asked: Array
    ) -> None:
        """Take the step `node` of the tree in which the halves of n are 2n and 2n + 1.

        The guard has `asked` for so many parts of it.
        """
        flow, steps = self._transport if is_limited else None, asked
        if flow:
            steps = np.fmax(asked, k * self._per_rate * flow.rates(start + k / 2))
        if (ready := lanes & ~(steps > 1)).any():
            self._clock[()], self._size[...] = start, k
            self._s.cursor.parts = 2 ** (node.bit_length() - 1)
            if flow:
                flow.prepare(start + k / 2, k, ready)
            keep = self._try(self._bound_step(k, is_limited), ready)
            ready &= (postponed := self._postponed()) == 0
            if flow:
                ready &= ~(k * self._per_rate * flow.rates_met() > _LEEWAY)
            keep(ready)
            asked = np.maximum(asked, postponed)
        if not (lanes := lanes & ~ready).any():
            return
        most = _MOST_STEPS_TO_REST if self._may_rest else _MOST_STEPS
        if (too_fast := lanes & (np.fmax(steps, 1) * 2.0 ** node.bit_length() > most)).any():
            raise SolveFailed(
                int(too_fast.argmax()),
                advice="Its flow crosses millions of cells in one step. Check that the velocity "
                "stays finite, and the units of T.",
            )
        wholes = {name: increment.copy() for name, increment in self._s.increments.items()}
        firsts = {name: self._first_half(name, k, node) for name in wholes}
        try:
            for name, increment in self._s.increments.items():
                increment[:] = firsts[name]
            rests = self._watch_for_rest() if self._may_rest and steps[lanes].max() > 16 else None
            self._advance(start, k / 2, 2 * node, lanes, is_limited, asked / 2)
            if rests and not (lanes := lanes & ~rests(lanes & (steps > 16))).any():
                return
            for name, increment in self._s.increments.items():
                np.subtract(wholes[name], firsts[name], out=increment)
            self._advance(start + k / 2, k / 2, 2 * node + 1, lanes, is_limited, asked / 2)
        finally:
            for name, increment in self._s.increments.items():
                increment[:] = wholes[name]

    def _bound_step(self, k: float, is_limited: bool) -> Operation:
        if (k, is_limited) not in self._steps:
            flow = self._transport if is_limited else None
            with flow.switched_on() if flow else contextlib.nullcontext():
                self._steps[k, is_limited] = in_turn(self._bind(k))
            self._s.loads.forget_matrices()
        return self._steps[k, is_limited]

    def _watch_for_rest(self) -> Callable[[Lanes], Lanes]:
        """Return what says which of some samples have not moved since, and books as much again for
        them. So a few long steps to a steady state cost no more than getting there."""
        u, ledgers = self._s.u, self._ledgers
        before, booked = u.block.copy(), [ledger.copy() for ledger in ledgers]

        def rests(lanes: Lanes) -> Lanes:
            changes, sizes = u.layout.largest(u.block - before), u.layout.largest(u.block)
            lanes = lanes & (changes <= _AT_REST * sizes).all(axis=0)
            for ledger, old in zip(ledgers, booked, strict=True):
                ledger += (ledger - old) * lanes
            return lanes

        return rests

    def _first_half(self, name: str, k: float, node: int) -> Array:
        """Return a noise's increment over a step's first half, by the Brownian bridge.

        Jumps fall together into one half. An increment that was supplied as 0 stays so.
        """
        cursor, whole = self._s.cursor, self._s.increments[name]
        place = [cursor.step, cursor.piece, node]
        number = 1 + int(np.random.SeedSequence(place).generate_state(1)[0]) // 2
        if noise := self._noises.get(name):
            noise.seek(self.origin[2])
            noise.advance(number)
            is_driven = self._s.layout.max(1.0 * whole.any(axis=0))
            return np.asarray(whole / 2 + k**0.5 / 2 * is_driven * noise.increments[0])
        self._coins.seek(self.origin[2])
        self._coins.draw(number, self._s.problem.drivers[name].stream)
        return np.asarray(whole * (self._coins.normals[0] > 0))

    @functools.cached_property
    def _noises(self) -> dict[str, Process]:
        (source, key, _), fields = self.origin, self._s.resolution.fields
        return {
            name: fields[name].process(
                source, (*key, driver.stream, 1), [View(fields[name], _DRAWS)], self._s.width
            )
            for name, driver in self._s.problem.drivers.items()
            if driver.noise.gaussian
        }

    @functools.cached_property
    def _coins(self) -> Stream:
        source, key, _ = self.origin
        return source((*key, 0, 0), 2, self._s.width, None)
