"""An implicit Euler stage of the whole equation, with a length for each sample."""

import numpy as np

from spdefenics.blocks.block import Array, Operation, in_turn
from spdefenics.fem.admissible import Lanes
from spdefenics.fem.landmarks import Barriers, typical_size
from spdefenics.model.terms import LINEAR
from spdefenics.runtime.layout import Layout
from spdefenics.stepping.algebra import Part, State, Sum
from spdefenics.stepping.discrete import DiscreteSystem
from spdefenics.stepping.jacobian import Jacobian
from spdefenics.stepping.linearisation import Residual
from spdefenics.stepping.region import Region
from spdefenics.stepping.storage import Storage

ROUNDING = 1e-11  # of an unknown's size

_ITERATIONS, _MOST_CUTS = 10, 60  # one that is cut short, or makes headway, counts a quarter
_SLOW = 0.2  # corrections that shrink by less than this get a new Jacobian
_BALANCED = 1e-2  # of the first residual
_STALLING = 1e4  # times rounding, within which an iteration may stall
_SHORT_OF_IT = 0.01  # the share of its distance from a barrier that a node keeps


def rate_of(x: State, after: float) -> Sum:
    """Return the drift less the operator, at a time inside the step."""
    operator = [(-1.0, Part(role, x, after, at=x, inwards=0)) for role in LINEAR[1:]]
    return Sum([(1.0, Part("drift", x, after)), (1.0, Part("correction", x, after)), *operator])


def jittered(u: Array) -> Array:
    """Return a state with errors a thousand times those of rounding, equal on ghost rows."""
    return u * (1 + ROUNDING / 2 * np.sin(u.view(np.int64) % 1009))


class Tolerance:
    """How far the unknowns may be off in one step of the run.

    That is a share of their size, or if it is less, of how far they have moved in that step. So
    neither a unit nor an offset has any effect. Arrays are [unknown, sample].

    Attributes:
        least: What no shorter step would mend: rounding in other unknowns, and chatter.
        unknown: What the forcing leaves open within an inner step.
        seen: Their largest sizes in any inner step, whether that was accepted or not.
    """

    _SMALL = 0.1  # of an unknown's size; smaller values are judged like this one
    _NEWTON = 0.05  # the share of Newton's method in the error

    def __init__(self, layout: Layout, width: int, stretch: float) -> None:
        self._layout = layout
        self._of_size, self._of_change = 1e-3 * stretch**3, 4e-3 * stretch**3
        self.least, self.unknown, self.seen, self._changes = np.zeros((4, len(layout.names), width))

    def of_iteration(self, sizes: Array, moves: Array) -> tuple[Array, Array]:
        """Return the tolerance of an iteration with some first moves, and that of rounding."""
        sizes, changes = np.maximum(sizes, moves), np.maximum(self._changes, moves)
        least = np.minimum(self._of_size * self._SMALL * sizes, self._of_change * changes)
        floor = self.least + ROUNDING / 10 * sizes + 1e-300
        return self._NEWTON * least + 1e-3 * self.unknown + floor, floor

    def judge(self, errors: Array, start: Array, end: Array, old: Array, lanes: Lanes) -> Array:
        """Return each sample's largest ratio of an inner step's error to the tolerance."""
        layout, values = self._layout, np.maximum(abs(start), abs(end))
        sizes, self._latest = (
            layout.largest(values),
            np.fmax(self._changes, layout.largest(end - old)),
        )
        np.fmax(self.seen, sizes, out=self.seen, where=lanes)
        # An unknown that starts from 0 has no size but that of longer attempts.
        floor = self.unknown + 3 * self.least + 1e-8 * self.seen + 1e-300
        values *= self._of_size
        values += (self._of_size * self._SMALL * sizes + floor)[layout.unknown_of]
        np.minimum(values, (self._of_change * self._latest + floor)[layout.unknown_of], out=values)
        return np.asarray(layout.largest(errors / values).max(axis=0))

    def accept(self, lanes: Lanes) -> None:
        """Note that the inner step that was judged last counts, for some samples."""
        np.copyto(self._changes, self._latest, where=lanes)


class ImplicitStage:
    """Moves `x` until it has stored `owed + length × (rate + forcing)`, by Newton's method.

    A stage that fails is shortened, so the iteration is not damped, and keeps its Jacobian while
    that serves. What it leaves unbalanced stays in `owed`, and is made up for in the next stage.

    Attributes:
        rate: The drift less the operator, at `x`.
        owed: The load that has come in, less what `x` has stored.
    """

    def __init__(self, s: DiscreteSystem) -> None:
        self._s, self._layout, self.x = s, s.layout, s.u
        self.rate, self.owed, self._move, self._stored = (s.u.like() for _ in range(4))
        self._storage = Storage(s.loads, s.u, self._move, self._stored)
        self.has_capacity = self._storage.is_curved
        self._mass_at, self._factors = s.u.like(), np.ones(s.width)
        mass = Sum([(-1.0, Part("mass", s.u, at=self._mass_at, inwards=0))])
        rows, sources = s.dirichlet.free, s.dirichlet.sources
        total = rate_of(s.u, 0.0)
        self._jacobian = Jacobian(
            Residual(s.loads, s.u, total, mass, self._factors, rows, sources), s.context
        )
        self.barriers, self._middle, self._used = Barriers(s.problem), 0.0, np.zeros(s.width, bool)
        sizes = [typical_size(s.problem, name) for name in s.layout.names]
        self._nearly_0 = 1e-7 * np.array(sizes)[s.layout.unknown_of, None]
        self._region = Region(s.loads, s.u, s.layout.names, {})
        # Near a pole, a root or a peak of m, a small correction may stand for a large residual.
        self._is_steep = self.has_capacity or bool(self._region.dividing or self.barriers)
        self._bound: dict[float, tuple[Operation, Operation]] = {}
        self.jacobians = self.solves = 0

    def begin(self, middle: float) -> None:
        """Take up a step from the present `x`, with the data of a time in it."""
        if middle not in self._bound:
            rate = in_turn(self._s.loads.bind(rate_of(self.x, middle), self.rate))
            self._bound[middle] = rate, self._storage.bind(middle)
        self._middle, (self._evaluate, self._store) = middle, self._bound[middle]
        self.owed.block.fill(0)
        self._region.note_sides()
        self._evaluate()

    def renew(self, lanes: Lanes, lengths: Array, used: Lanes | None = None) -> None:
        """Take some samples' Jacobians at `x`. From now on, only those `used` have any."""
        for state in (self._jacobian.point, self._mass_at):
            np.copyto(state.block, self.x.block, where=lanes)
        if self.has_capacity:  # m is often 0 or infinite just at 0
            np.copyto(self._mass_at.block, self._nearly_0, where=self._mass_at.block == 0)
        np.divide(1, lengths, out=self._factors, where=lanes)
        self._used = self._used if used is None else used.copy()
        clock = self._s.loads.clock
        start = float(clock)
        clock[()] = start + self._middle  # so that one Jacobian serves steps of all sizes
        try:
            self._jacobian.renew(self._used)
        finally:
            clock[()] = start
        self.jacobians += 1

    def response(self, load: Array, lanes: Lanes, out: Array | None = None) -> Array:
        """Return how far a rate moves `x` in the stage whose Jacobian was taken last."""
        out = np.empty_like(load) if out is None else out
        self._s.dirichlet.give_way(load)
        is_finite = self._layout.min(np.isfinite(load.sum(axis=0)).astype(int)) > 0
        self._jacobian.solve(load, out, lanes & is_finite)
        if not is_finite.all():
            out[:, lanes & ~is_finite] = np.nan
        self.solves += 1
        return out

    def stored_by(self, move: Array) -> Array:
        """Return the load that a small move to `x` takes."""
        self._move.block[:] = move
        self._store()
        return self._stored.block

    def rounding(self, lanes: Lanes) -> Array:
        """Return how far rounding moves each unknown, which may be all that there is of one."""
        x, rate = self.x.block.copy(), self.rate.block.copy()
        self.x.block[:] = jittered(x)
        self._evaluate()
        shift = self.response(self.rate.block - rate, lanes)
        self.x.block[:], self.rate.block[:] = x, rate
        return 10 * np.nan_to_num(self._layout.largest(shift), posinf=0)

    def hold(self, values: Array, lanes: Lanes) -> None:
        """Move the rows with Dirichlet data to some values."""
        fixed, move, x = self._s.dirichlet.fixed, self._move.block, self.x.block
        while True:
            move.fill(0)
            move[fixed] = np.where(lanes, values - x[fixed], 0)
            is_cut = self._storage.shorten().any() and self._layout.all(np.isfinite(move).all())
            self._apply()
            if not is_cut:
                break
        x[fixed] = np.where(lanes, values, x[fixed])
        self._evaluate()

    def ranges(self, slack: Array) -> tuple[Array, Array]:
        """Return the barriers round `x`. It may be past them by a `slack[unknown, sample]`."""
        parts, layout = self.x.by_unknown.values(), self._layout
        least = layout.min(np.array([u.min(axis=0) for u in parts]))
        most = layout.max(np.array([u.max(axis=0) for u in parts]))
        return self.barriers.around(least + slack, most - slack)

    def __call__(
        self, lanes: Lanes, lengths: Array, forcing: Array, allowed: Tolerance, exact: Lanes
    ) -> Lanes:
        """Solve for some samples, to rounding for those that are `exact`. Return the solved."""
        layout, x, move = self._layout, self.x.block, self._move.block
        going, solved, was_blocked = lanes.copy(), np.zeros_like(lanes), np.zeros_like(lanes)
        last, tries = np.full(len(lanes), np.inf), np.zeros(len(lanes))
        stale = lanes & (abs(self._factors * lengths - 1) > 0.2)
        sizes = layout.largest(x)
        limits = self.ranges(ROUNDING * sizes) if self.barriers else None
        for iteration in range(_MOST_CUTS):
            if (stale := stale & going).any():
                self.renew(stale, lengths)
            residual = self.owed.block / lengths
            residual += self.rate.block
            residual += forcing
            moves = layout.largest(self.response(residual, going, move))
            if not iteration:
                tolerances, strict = allowed.of_iteration(sizes, moves)
                imbalances = self._is_steep and _BALANCED * self._imbalances(residual)
            size = (moves / tolerances).max(axis=0)
            ratio = size / last
            if iteration:
                # Once it is within the tolerance, rounding may stall it.
                has_stalled = (stale & (ratio > 0.9)) | (tries >= _ITERATIONS)
                is_exact = (moves <= np.where(has_stalled, _STALLING, 1) * strict).all(axis=0)
                done = going & (size <= 1) & (~exact | is_exact)
                if self._is_steep and done.any():
                    is_balanced = self._imbalances(residual) <= imbalances
                    done &= is_balanced.all(axis=0) | (is_exact & ~was_blocked)
                solved |= done
                going &= ~done
            going &= np.isfinite(size) & (tries < _ITERATIONS) & ~(stale & (ratio > 4))
            if not going.any():
                break
            move[:, ~going] = 0
            is_cut = self._storage.shorten() > 0
            if limits:
                cuts = self._keep_within(limits, tolerances, going & was_blocked)
                is_cut |= (cuts > strict).any(axis=0)
                was_blocked = cuts.any(axis=0)
            if self._region.dividing:
                is_cut |= self._keep_sides()
            self._apply()
            self._evaluate()
            stale = is_cut | (ratio > np.where(exact, _SLOW / 10, _SLOW))
            last, tries = (
                np.where(is_cut, np.inf, size),
                tries + np.where(is_cut | (ratio < 0.7), 0.25, 1),
            )
        return solved

    def _imbalances(self, residual: Array) -> Array:
        """Return a residual's largest magnitudes on the free rows, by unknown."""
        residual[self._s.dirichlet.fixed] = 0
        return np.asarray(self._layout.largest(self._layout.combine(residual)))

    def _apply(self) -> None:
        self.x.block += self._move.block
        self._store()
        self.owed.block -= self._stored.block

    def _keep_sides(self) -> Lanes:
        """Shorten the move until it passes no pole, and say for which samples it was cut."""
        x, move, start = self.x.block, self._move.block, self.x.block.copy()
        is_cut = np.zeros(x.shape[1], bool)
        for _ in range(_MOST_CUTS):
            x += move
            crossed, x[:] = self._region.crossed(), start
            if not (crossed := crossed & self._layout.largest(move).any(axis=0)).any():
                break
            move[:, crossed] /= 3
            is_cut |= crossed
        return is_cut

    def _keep_within(self, limits: tuple[Array, Array], tolerances: Array, lanes: Lanes) -> Array:
        """Stop the move short of the barriers, and return the largest cuts.

        If nothing else is left to move, the equation does drive nodes across, and the limits widen.
        """
        layout, x, move = self._layout, self.x.block, self._move.block
        down, up = ((1 - _SHORT_OF_IT) * (limit[layout.unknown_of] - x) for limit in limits)
        short = np.clip(move, np.minimum(down, 0), np.maximum(up, 0))
        cuts = layout.largest(move - short)
        move[:] = short
        is_blocked = (cuts > 0) & lanes & (layout.largest(move) <= tolerances).all(axis=0)
        if is_blocked.any():
            for limit, wider in zip(limits, self.ranges(-2 * tolerances), strict=True):
                np.copyto(limit, wider, where=is_blocked)
        return np.asarray(cuts)
