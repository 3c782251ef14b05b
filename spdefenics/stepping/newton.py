"""Newton's method for a block of samples. Each sample is damped, and stops, by itself.

A step is judged by the correction that would follow it with the same Jacobian, as in Deuflhard's
natural monotonicity test. That depends on the units of no line, and is the next step if the
Jacobian is kept.
"""

import functools
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spdefenics.blocks.block import Array, clear_rows, in_turn
from spdefenics.fem.admissible import Lanes
from spdefenics.model.bounds import Range
from spdefenics.solvers.scaling import reciprocal
from spdefenics.solvers.solver import Rows
from spdefenics.stepping.algebra import State, Sum
from spdefenics.stepping.jacobian import Jacobian
from spdefenics.stepping.linearisation import Residual
from spdefenics.stepping.loads import Loads
from spdefenics.stepping.region import Region
from spdefenics.stepping.step_solver import SolveContext

TOLERANCE = 1e-10  # of the last correction, relative to its unknown

_ROUNDING = 1e-7  # a correction this small need not shrink any more
_DECADES = 60  # on either side of 1, among which the size of an unknown at 0 is looked for
_LONGEST_REACH = 1e4  # of a step of the continuation, in sizes of the unknowns
_RUNAWAY = 1e12  # growth of the residual, at which the continuation is given up


class _Effort(NamedTuple):
    iterations: int
    trials: int  # of shorter steps, in each iteration
    crawls: int  # iterations whose step was cut to under a tenth


_BRIEF, _PATIENT = _Effort(10, 3, 1), _Effort(200, 12, 25)


class Exchange(NamedTuple):
    """Equations that are not the unknowns' own: `rows` hold those of their `sources`, less
    `links @ x`."""

    rows: Rows
    sources: Rows
    links: sparse.csr_array


class Newton:
    """Solves  total + factors[sample] scaled + known = 0  for the free rows of `names` in `x`.

    The sums are signed as drift − operator is. Parts that read `x` are differentiated, on first
    need. `factors` and `known` are filled in place. A node that the residual pushes against one of
    the `bounds` stays there.

    Attributes:
        load: Puts `total` into the block `loaded`.
    """

    def __init__(
        self,
        loads: Loads,
        total: Sum,
        x: State,
        context: SolveContext,
        scaled: Sum | None = None,
        names: Collection[str] | None = None,
        bounds: Mapping[str, Range] | None = None,
        exchange: Exchange | None = None,
    ) -> None:
        self._layout, self._context, self._x = (layout := x.layout), context, x.block
        dirichlet, names = context.dirichlet, layout.names if names is None else names
        rows, sources, links = exchange or (dirichlet.free_rows(names), dirichlet.sources, None)
        self.factors, self._rows = np.zeros(x.block.shape[1]), rows
        self._stated = Residual(
            loads, x, total, scaled or Sum(), self.factors, rows, sources, links
        )
        self.region = Region(
            loads,
            x,
            layout.of(rows).names,
            context.bounds if bounds is None else bounds,
        )
        self._lines, self._moved = layout.unknown_of[sources], rows[sources[rows] != rows]
        self._is_solved = np.isin(layout.names, layout.of(rows).names)[:, None]
        self._out = x.like()
        self.loaded, self.load = self._out.block, in_turn(loads.bind(total, self._out))
        self._clear = clear_rows(np.setdiff1d(np.arange(layout.size), rows), self.loaded)
        if scaled:
            self._scaled = x.like()
            self._load_scaled = in_turn(loads.bind(scaled, self._scaled))
        self._held: Lanes | None = None

    @functools.cached_property
    def known(self) -> State:
        """A load that is added to the residual."""
        return self._out.like()

    @functools.cached_property
    def jacobian(self) -> Jacobian:
        """The Jacobian, with the factors of each sample's last."""
        return Jacobian(self._stated, self._context)

    def residual(self) -> Array:
        """Return the residual at `x`, in an array that is reused. It is 0 on the other rows."""
        stated, out = self._stated, self.loaded
        self.load()
        if stated.scaled.summands:
            self._load_scaled()
            out += np.multiply(self.factors, self._scaled.block, out=self._scaled.block)
        if "known" in vars(self):
            out += self.known.block
        if stated.links is not None:
            out -= stated.links @ self._x
        if len(self._moved):
            out[self._moved] = out[stated.sources[self._moved]]
        self._clear()
        return out

    def solve(self, rhs: State, out: State, lanes: Lanes) -> None:
        """Solve with minus the last Jacobian. `out` is 0 in the other rows and samples."""
        self._context.dirichlet.give_way(rhs.block)
        self.jacobian.solve(rhs.block, out.block, lanes & self._is_finite(rhs.block))

    @np.errstate(all="ignore")
    def __call__(
        self,
        lanes: Lanes,
        tolerance: float = TOLERANCE,
        floors: Array | None = None,
        *,
        persist: bool = True,
        keep: bool = False,
    ) -> Lanes:
        """Solve for some samples, from their present values. Return those that failed.

        Those are left at their start. The tolerance is absolute for an unknown that is smaller than
        its `floors[unknown, sample]`. Unless it is to `persist`, it gives up after a few steps. To
        `keep` is to begin with the last Jacobian.
        """
        x, rows = self._x, self._rows
        self.region.project(lanes)
        guess = x.copy()
        attempt = functools.partial(self._iterate, tolerance=tolerance, floors=floors)

        def failures(lanes: Lanes, iterate: Callable[[Lanes], Lanes]) -> Lanes:
            if lanes.any():
                np.copyto(x, guess, where=(lanes := iterate(lanes)))
            return lanes

        effort = _PATIENT if persist else _BRIEF
        lost = failures(lanes, functools.partial(attempt, effort=effort, keep=keep))
        if not (persist and lost.any()):
            return lost
        lost = failures(lost, functools.partial(attempt, continues=True))
        # At 0 a logarithm has no value, and rounding may hide a weak slope. So try 1 as well.
        unguessed = lost & ~self._layout.sum(guess[rows].any(axis=0).astype(int)).astype(bool)
        for continues in False, True:
            x[np.ix_(rows, lost & unguessed)] = 1
            again = functools.partial(attempt, continues=continues)
            lost = lost & ~unguessed | failures(lost & unguessed, again)
        for continues in (False, True) if self.region.has_poles else ():
            # The solution may lie beyond a pole, or the pole be removable, as that of sin(u)/u is.
            lost = failures(lost, functools.partial(attempt, continues=continues, wary=False))
        return lost

    def _iterate(
        self,
        lanes: Lanes,
        tolerance: float,
        floors: Array | None,
        effort: _Effort = _PATIENT,
        *,
        keep: bool = False,
        continues: bool = False,
        wary: bool = True,
    ) -> Lanes:
        """Iterate, and return the samples that failed.

        The method that `continues` takes implicit steps of a pseudo-time, in which diffusion is the
        mass. By itself, that would let the residual move each unknown by `reach` times its size.
        One that is `wary` passes no pole.
        """
        x, layout, jacobian, region = self._x, self._layout, self.jacobian, self.region
        step, following, start = self._work
        region.project(lanes)
        if wary:
            region.note_sides()
        going = lanes & self._evaluate()
        lost, stale = lanes & ~going, going & (not keep)
        least = np.zeros((len(layout.names), len(lanes))) if floors is None else floors.copy()
        self._negligible = np.where(lanes, 1e-16 * layout.largest(x), 0)
        reach, crawls, damping = np.ones(len(lanes)), np.zeros(len(lanes), int), None
        if continues:
            probed, first = self._probed_sizes(going), self._by_line(self.loaded)
        held = None if self._held is None else self._held.copy()
        for iteration in range(effort.iterations):
            if not (going := going & (layout.largest(self.loaded).any(axis=0))).any():
                break
            magnitudes = layout.largest(x)
            if self._held is not None or held is not None:
                now = np.zeros(x.shape, bool) if self._held is None else self._held
                held = np.zeros(x.shape, bool) if held is None else held
                stale |= layout.sum((now != held).sum(axis=0)) > 0
                np.copyto(held, now, where=going)
            if (stale := stale & going).any() or not iteration:
                np.copyto(jacobian.point.block, x, where=stale)
                if continues:
                    totals = self._by_line(self.loaded)
                    lost |= (runaway := going & (totals >= _RUNAWAY * first).all(axis=0))
                    going &= ~runaway
                    radii = reach * np.maximum(np.maximum(magnitudes, least), probed)
                    damping = totals[self._lines] * reciprocal(radii)[layout.unknown_of]
                jacobian.renew(lanes, held, damping)
                if floors is None and self._is_solved.sum() > 1 and not continues:
                    np.copyto(least, self._floors(magnitudes), where=stale)
                jacobian.solve(self.loaded, step, going)
            changes = layout.largest(step)
            sizes = np.maximum(magnitudes, least)
            size = relative(changes, sizes)
            if (singular := going & ~np.isfinite(changes).all(axis=0)).any():
                step[:, singular] = changes[:, singular] = 0
            is_done = going & ~singular & (size <= tolerance) & (reach > 1e-3)
            if is_done.any():
                np.add(x, step, out=x, where=is_done)
                region.project(is_done)
                step[:, is_done] = 0
            if not (going := going & ~is_done).any():
                break

            scales = np.maximum(sizes, changes)
            weights = np.divide(self._is_solved, scales, np.zeros_like(scales), where=scales > 0)
            is_forward = np.ones(len(lanes), bool)
            if continues:
                pulls = layout.dot(step, self.loaded * jacobian.line_signs[self._lines])
                is_forward = (pulls * weights * reciprocal(totals)).sum(axis=0) > 0
            np.copyto(start, x)
            shares, ratios = self._search(
                going & ~singular, stale, weights, effort.trials, wary, is_forward, continues
            )
            is_stuck = going & (shares == 0)
            is_settled = going & stale & ~singular & (size <= _ROUNDING) & ~(ratios < 0.9)
            going &= ~(is_settled & (reach > 1e-3))
            if continues:
                growth = np.where(is_stuck, 0.1, np.where(shares < 1, shares, 4))
                reach = np.minimum(reach * growth, _LONGEST_REACH)
                gives_up = going & (reach < 1e-12)
            else:
                crawls += going & stale & (shares < 0.1)
                gives_up = going & stale & (is_stuck | (crawls >= effort.crawls))
                # The old Jacobian is kept if a few more steps with it should reach the tolerance.
                rates = np.where(stale, 2 * ratios, ratios)
                stale = ~((shares == 1) & (size * ratios * rates**4 <= tolerance) & (rates < 0.5))
            lost, going = lost | gives_up, going & ~gives_up
            np.multiply(following, going, out=step)
            np.nan_to_num(step, copy=False) if (is_stuck | lost).any() else None
        return lost | going

    def _search(
        self,
        lanes: Lanes,
        is_fresh: Lanes,
        weights: Array,
        trials: int,
        wary: bool,
        is_forward: Lanes,
        continues: bool,
    ) -> tuple[Array, Array]:
        """Move some samples along their steps, as far as is sound.

        Return the shares that were taken, 0 for none, and how long the following corrections are
        beside the steps.
        """
        (step, following, start), x, dot = self._work, self._x, self._layout.dot
        weights = weights**2
        length = (weights * dot(step, step)).sum(axis=0)
        shares, searching, ratios = (
            lanes.astype(np.float64),
            lanes.copy(),
            np.full(len(lanes), np.inf),
        )
        for trial in range(trials + 1):
            np.add(start, np.multiply(step, shares, out=following), out=x)
            settle_zeros(self._stated.x, self._rows, self._negligible)
            self.region.project(lanes)
            is_sound = lanes & self._evaluate()
            if wary:
                is_sound &= ~self.region.crossed()
            self.jacobian.solve(self.loaded, following, is_sound)
            ratio = np.sqrt((weights * dot(following, following)).sum(axis=0) / length)
            along = (weights * dot(following, step)).sum(axis=0) / length
            ratios = np.where(searching, np.where(is_sound, ratio, np.inf), ratios)
            is_good = ratios <= 1 - shares / 4
            is_good |= (along > 0) & (ratios < (2 if continues else 1))
            is_good &= is_forward | (ratios < 0.2)
            if not (searching := searching & ~is_good).any():
                break
            # Where the step is too long, the next correction grows like its square.
            cuts = np.where(np.isfinite(ratios), np.clip(0.5 / np.sqrt(ratios), 1 / 16, 0.5), 0.25)
            gives_up = ~(is_fresh & is_forward) | (trial == trials - 1)
            shares = np.where(searching, np.where(gives_up, 0, cuts * shares), shares)
            searching &= ~gives_up
        return shares, ratios

    @functools.cached_property
    def _work(self) -> tuple[Array, Array, Array]:
        return self._out.like().block, self._out.like().block, self._out.like().block

    def _evaluate(self) -> Lanes:
        """Find the residual, but for what the bounds bear. Say for which samples it is finite."""
        residual = self._layout.combine(self.residual())
        if (held := self.region.held(residual)) is not None:
            residual[held] = 0
        self._held = held
        if self._layout.is_shared:
            residual[~self._layout.owned] = 0
        return self._is_finite(residual)

    def _is_finite(self, block: Array) -> Lanes:
        return np.asarray(np.isfinite(self._layout.dot(block, block)).all(axis=0))

    def _by_line(self, values: Array) -> Array:
        """Return the mean magnitudes of values[row, sample], as [line, sample]."""
        layout = self._layout
        sums = [abs(values[self._lines == line]).sum(axis=0) for line in range(len(layout.names))]
        return np.asarray(layout.sum(np.array(sums)) * len(layout.names) / layout.total)

    def _floors(self, magnitudes: Array) -> Array:
        """Return a small share of the size at which each unknown would rival the rest of a line.

        An unknown may be mere rounding, as v is in a flow along x.
        """
        blocks = self.jacobian.block_sizes()
        rivals = (blocks * magnitudes).sum(axis=1, keepdims=True) / blocks
        return 1e-3 * np.nan_to_num(rivals.min(0, where=blocks > 0, initial=np.inf), posinf=0)

    def _probed_sizes(self, lanes: Lanes) -> Array:
        """Return the least rough change of each unknown that would rival the residual.

        That finds a scale where a slope is 0 or infinite, as that of u³ or √u is at u = 0.
        """
        x, layout = self._x, self._layout
        start, residual = x.copy(), self.loaded.copy()
        totals, sizes = self._by_line(residual), np.zeros((len(layout.names), len(lanes)))
        for unknown in np.flatnonzero(self._is_solved):
            rows = self._rows[layout.unknown_of[self._rows] == unknown]
            pattern = 0.75 + np.sin(layout.numbers[rows] ** 2.0)[:, None] / 4
            low, high = np.full((2, len(lanes)), float(_DECADES)) * [[-1], [1]]
            for _ in range(8):
                middle = (low + high) / 2
                x[rows] = start[rows] + pattern * lanes * 10**middle
                self._evaluate()
                changes = self._by_line(self.loaded - residual)
                rivals = (~(changes < totals) & (totals > 0)).any(axis=0)
                low, high = np.where(rivals, low, middle), np.where(rivals, middle, high)
            sizes[unknown], x[rows] = np.where(high < _DECADES, 10**high, 0), start[rows]
        self._evaluate()
        return sizes


def settle_zeros(x: State, rows: Rows, negligible: Array) -> Array:
    """Set to 0 on some rows, once, the unknowns that have fallen under `negligible`.

    Otherwise an iteration towards 0 would never meet a relative tolerance. Return the magnitudes
    of the unknowns, [unknown, sample].
    """
    sizes = x.layout.largest(x.block)
    if (fallen := sizes < negligible).any():
        x.block[rows] *= ~fallen[x.layout.unknown_of[rows]]
        negligible[fallen] = sizes[fallen] = 0
    return sizes


def relative(changes: Array, sizes: Array) -> Array:
    """Return each sample's largest ratio of an unknown's change to its size."""
    return np.divide(changes, sizes, out=np.zeros_like(changes), where=changes != 0).max(axis=0)
