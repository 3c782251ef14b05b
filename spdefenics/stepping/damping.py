"""Newton's iteration for a block of samples, each of which is damped, and stops, by itself.

A step is judged by the correction that would follow it with the same Jacobian, as in Deuflhard's
natural monotonicity test. That depends on the units of no line, and it is the next step if the
Jacobian is kept.
"""

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.fem.admissible import Lanes
from spdefenics.solvers.scaling import reciprocal
from spdefenics.stepping.nonlinear import TOLERANCE, Nonlinear, relative

_ROUNDING = 1e-7  # a correction this small need not shrink any more
_ITERATIONS, _TRIALS = 200, 12
_MOST_CRAWLS = 25  # steps that are cut to under a tenth

_DECADES = 60  # on either side of 1, among which the size of an unknown at 0 is looked for
_REACHES = 1e-12, 1e4  # of a step in pseudo-time, in sizes of the unknowns
_RUNAWAY = 1e12  # growth of the residual, at which there is no steady state to come to


class Damped:
    """One attempt at some samples, from their present values. If `wary`, it passes no pole."""

    _MOST_GROWTH = 1  # of a correction that points the same way as the last

    def __init__(self, equations: Nonlinear, lanes: Lanes, *, wary: bool) -> None:
        self._equations, self._is_wary = equations, wary
        self._x, self._layout, self._region = equations.x, equations.layout, equations.region
        self._step, self._next, self._start = equations.work
        self._region.project(lanes)
        if wary:
            self._region.note_sides()
        self._going, self._solved = lanes & equations.evaluate(), np.zeros_like(lanes)
        self._stale = self._going.copy()  # the samples that need a new Jacobian
        self._held, self._is_system = equations.held, bool(equations.is_sought.sum() > 1)
        self._floors = np.zeros((len(self._layout.names), len(lanes)))
        self._crawls = np.zeros(len(lanes), int)

    def __call__(self) -> Lanes:
        """Iterate, and return the samples that are solved."""
        equations, layout, going = self._equations, self._layout, self._going
        negligible = np.where(going, 1e-16 * layout.largest(self._x), 0)
        # The edge of a region at a bound may move by only one node in an iteration.
        for _ in range(_ITERATIONS + bool(self._region.bounded) * 2 * round(layout.nodes_across)):
            magnitudes = layout.largest(self._x)
            if (fallen := equations.settle_zeros(magnitudes, negligible)).any():
                self._stale |= fallen
                going &= equations.evaluate()
            self._finish(equations.is_exact)
            if not going.any():
                break
            self._note_held_nodes()
            if (self._stale & going).any():
                self._renew(magnitudes)
            changes, sizes = layout.largest(self._step), np.maximum(magnitudes, self._floors)
            size, is_regular = relative(changes, sizes), np.isfinite(changes).all(axis=0)
            is_near = self._is_near(going & is_regular & (size <= _ROUNDING))
            if (is_done := is_near & (size <= TOLERANCE)).any():
                np.add(self._x, self._step, out=self._x, where=is_done)
                self._region.project(is_done)
                self._finish(is_done)
            if not going.any():
                break
            scales = np.maximum(sizes, changes)
            weights = np.where(equations.is_sought & (scales > 0), 1 / scales, 0)
            shares, ratios = self._search(going & is_regular, weights, size)
            self._finish(is_near & self._stale & (ratios >= 0.9) & np.isfinite(ratios))
            self._adapt(shares, ratios, size)
            self._step, self._next = self._next, self._step
        return self._solved

    def _is_near(self, lanes: Lanes) -> Lanes:
        """Say which of some samples with a small step have a small error too.

        At a root's edge the slope is so steep that a step is small whatever the residual.
        """
        is_doubtful = lanes.any() and self._region.bounded
        return lanes & self._equations.is_balanced() if is_doubtful else lanes

    def _finish(self, lanes: Lanes) -> None:
        self._solved |= lanes & self._going
        self._going &= ~lanes

    def _note_held_nodes(self) -> None:
        now, before = (np.False_ if x is None else x for x in (self._equations.held, self._held))
        if np.ndim(changed := now ^ before):
            self._stale |= self._layout.sum(changed.sum(axis=0)) > 0
        self._held = self._equations.held

    def _damping(self, magnitudes: Array) -> Array | None:
        """Return the diffusion[row, sample] that is added to the Jacobian, if any."""
        return None

    def _renew(self, magnitudes: Array) -> None:
        jacobian, damping = self._equations.jacobian, self._damping(magnitudes)
        np.copyto(jacobian.point.block, self._x, where=self._stale)
        self._region.move_inside(jacobian.point, self._stale)
        jacobian.renew(self._going, self._held, damping, measures=self._is_system)
        jacobian.solve(self._equations.loaded, self._step, self._going)
        if self._is_system:
            # An unknown may be mere rounding, as v is in a flow along x. So its size is at least a
            # small share of that at which it would rival the other terms of some line.
            blocks = jacobian.block_sizes
            rivals = (blocks * magnitudes).sum(axis=1, keepdims=True) / blocks
            least = np.nan_to_num(rivals.min(0, where=blocks > 0, initial=np.inf), posinf=0)
            np.copyto(self._floors, 1e-3 * least, where=self._stale)

    def _adapt(self, shares: Array, ratios: Array, size: Array) -> None:
        """Give up the samples that hardly move, and keep a Jacobian if few more steps will do."""
        self._crawls += self._stale & (shares < 0.1)
        self._going &= ~(self._stale & (shares == 0)) & (self._crawls < _MOST_CRAWLS)
        rates = np.where(self._stale, 2 * ratios, ratios)
        self._stale = ~((shares == 1) & (rates < 0.5) & (size * ratios * rates**4 <= TOLERANCE))

    def _is_forward(self, weights: Array) -> Lanes:
        """Say which steps may be taken even if they do not converge quickly."""
        return self._going

    def _search(self, lanes: Lanes, weights: Array, size: Array) -> tuple[Array, Array]:
        """Move some samples along their steps as far as is sound, and find the next corrections.

        Return the shares that were taken, and how long those corrections are beside the steps.
        """
        equations, step, following, start = self._equations, self._step, self._next, self._start

        def product(x: Array, y: Array) -> Array:
            return np.asarray((self._layout.dot(x, y) * weights * weights).sum(axis=0))

        step[:, ~lanes] = 0
        np.copyto(start, self._x)
        length, is_forward = product(step, step), self._is_forward(weights)
        shares, searching, ratios = lanes.astype(float), lanes.copy(), np.full(len(lanes), np.inf)
        for trial in range(_TRIALS + 1):
            move = step if np.array_equal(shares, lanes) else np.multiply(step, shares, following)
            np.add(start, move, out=self._x)
            self._region.hold_back(start, np.minimum(size, 0.5), lanes)
            is_sound = lanes & equations.evaluate()
            if self._is_wary:
                is_sound &= ~self._region.crossed()
            equations.jacobian.solve(equations.loaded, following, is_sound)
            ratio = np.where(is_sound, np.sqrt(product(following, following) / length), np.inf)
            ratios = np.where(searching, ratio, ratios)
            is_good = ratios <= 1 - shares / 4
            if (searching & ~is_good).any():  # a step that falls short has done no harm
                is_good |= (product(following, step) > 0) & (ratios < self._MOST_GROWTH)
            searching &= ~(is_good & (is_forward | (ratios < 0.2)))
            if not searching.any():
                break
            # Where a step is too long, the next correction grows like its square.
            cuts = np.where(np.isfinite(ratios), np.clip(0.5 / np.sqrt(ratios), 1 / 16, 0.5), 0.25)
            may_go_on = self._stale & is_forward & (trial < _TRIALS - 1)
            shares = np.where(searching, may_go_on * cuts * shares, shares)
            searching &= may_go_on
        return shares, ratios


class Continuation(Damped):
    """Takes implicit steps in a pseudo-time, and so comes to a stable solution.

    Diffusion stands in for the mass, so that a change spreads over any mesh at once. It is so
    strong that by itself it would let the residual move each unknown by its `reach`. So it fades
    with the residual, and the last steps are Newton's.
    """

    _MOST_GROWTH = 2

    def __init__(self, equations: Nonlinear, lanes: Lanes, *, wary: bool) -> None:
        super().__init__(equations, lanes, wary=wary)
        self._reach, self._first = np.ones(len(lanes)), equations.by_line(equations.loaded)
        self._least_sizes, self._totals = self._probed_sizes(), self._first

    def _is_near(self, lanes: Lanes) -> Lanes:
        return super()._is_near(lanes & (self._reach > 1e-3))

    def _damping(self, magnitudes: Array) -> Array:
        equations = self._equations
        self._totals = totals = equations.by_line(equations.loaded)
        self._going &= (totals < _RUNAWAY * self._first).any(axis=0)
        radii = self._reach * np.maximum(magnitudes, self._least_sizes)
        return totals[equations.lines] * reciprocal(radii)[self._layout.unknown_of]

    def _adapt(self, shares: Array, ratios: Array, size: Array) -> None:
        growth = np.where(shares == 0, 0.1, np.where(shares < 1, shares, 4))
        self._reach = np.minimum(self._reach * growth, _REACHES[1])
        self._going &= self._reach > _REACHES[0]

    def _is_forward(self, weights: Array) -> Lanes:
        """A step against the residual is too long for what grows in it, and runs backwards."""
        equations = self._equations
        signs = equations.jacobian.line_signs * reciprocal(self._totals)
        pulls = self._layout.dot(self._step, equations.loaded * signs[equations.lines])
        return np.asarray((pulls * weights).sum(axis=0) > 0)

    def _probed_sizes(self) -> Array:
        """Return the least rough change of each unknown that would rival the residual.

        That finds a scale where a slope is 0 or infinite, as that of u³ or √u is at u = 0.
        """
        equations, x, layout, totals = self._equations, self._x, self._layout, self._first
        start, residual, sizes = x.copy(), equations.loaded.copy(), np.zeros_like(totals)
        for unknown in np.flatnonzero(equations.is_sought):
            rows = equations.rows[layout.unknown_of[equations.rows] == unknown]
            pattern = equations.rough[rows] * self._going
            low, high = np.outer([-1.0, 1.0], np.full(x.shape[1], _DECADES))
            for _ in range(8):
                middle = (low + high) / 2
                x[rows] = start[rows] + pattern * 10**middle
                equations.evaluate()
                changes = equations.by_line(equations.loaded - residual)
                rivals = (~(changes < totals) & (totals > 0)).any(axis=0)
                low, high = np.where(rivals, low, middle), np.where(rivals, middle, high)
            sizes[unknown], x[rows] = np.where(high < _DECADES, 10**high, 0), start[rows]
        equations.evaluate()
        return sizes
