"""What the guard measures of a step that looks suspicious. Each is bound on first need."""

import functools
from collections.abc import Callable

import numpy as np

from spdefenics.blocks.block import Array, Operation, in_turn
from spdefenics.fem.admissible import Lanes
from spdefenics.model.terms import LINEAR
from spdefenics.stepping.algebra import Part, State, Sum
from spdefenics.stepping.discrete import DiscreteSystem
from spdefenics.stepping.implicit_stage import jittered, rate_of

_OF_NOISE = 0.03  # the share of the noise's part in a step that is allowed as an error
_SMALL = 1e-3  # a share of the corrector's change, over which the drift is linear


class SecondLook:
    """Looks at a step of size k from `old` to `s.u`, which solved with `left`.

    Its methods return [unknown, sample] for some samples, with NaN for what is not finite.
    """

    def __init__(
        self, s: DiscreteSystem, k: float, left: Sum, old: State, predictor: State
    ) -> None:
        self._s, self._k, self._left, self._old, self._predictor = s, k, left, old, predictor
        self._is_limited = s.is_limited
        self._bound: dict[str, Operation] = {}

    def error(self, lanes: Lanes) -> Array:
        """Return how far one more corrector would move the unknowns."""
        change = self._lagging(self._s.u.block) - self._lagging(self._predictor.block)
        return self._response(self._k / 2 * change, lanes)

    def contraction(self, lanes: Lanes) -> Array:
        """Return by how much a corrector multiplies a small change of the old state."""
        gap = self._s.u.block - self._predictor.block
        return self._response(self._rise(gap), lanes) / self._s.layout.largest(gap)

    def bend(self, lanes: Lanes) -> Array:
        """Return how far Simpson's rule would move the unknowns from the trapezoidal one."""
        old, new = self._old.block, self._s.u.block
        bend = 2 * self._lagging((old + new) / 2) - self._lagging(old) - self._lagging(new)
        return self._response(self._k / 3 * bend, lanes)

    def allowance(self, lanes: Lanes) -> Array:
        """Return what may be off anyway: a share of the noise, and rounding in other unknowns."""
        s, u, rate = self._s, self._s.u.block, rate_of(self._states[0], self._k / 2)
        load = np.zeros_like(u)
        if len(s.layout.names) > 1:
            load += 30 * self._k * (self._at(jittered(u), "rate", rate) - self._at(u, "rate", rate))
        if s.problem.drivers:
            noise = Sum([(1.0, Part("noise", self._states[0], self._k / 2))])
            load += _OF_NOISE * self._at(self._old.block, "noise", noise)
        return np.nan_to_num(self._response(load, lanes))

    def stiffness(self) -> Array:
        """Return about k|∂f/∂u|/2, at the old state and on the way to the predictor."""
        layout, old, predictor = self._s.layout, self._old.block, self._predictor.block
        gap, mass = self._s.u.block - predictor, Sum([(1.0, Part("mass", self._states[0]))])
        sizes = []
        for load in (self._rise(gap), self._at(gap, "mass", mass)):
            load[self._s.dirichlet.fixed] = 0
            sizes.append(layout.largest(layout.combine(load)))
        return np.asarray(
            np.maximum(sizes[0] / sizes[1], layout.largest(gap) / layout.largest(predictor - old))
        )

    def _rise(self, move: Array) -> Array:
        """Return k/2 times the slope of the lagging terms at the old state, along a move."""
        old = self._old.block
        return self._k / 2 / _SMALL * (self._lagging(old + _SMALL * move) - self._lagging(old))

    def _lagging(self, u: Array) -> Array:
        """Return those terms at a state that the step does not solve for."""
        s, state, middle = self._s, self._states[0], self._k / 2
        total = Sum([(1.0, Part(role, state, middle)) for role in ("drift", "correction")])
        if s.loads.varying.read_unknowns(*LINEAR[1:]):
            total -= Sum([(1.0, Part(role, s.u, middle, at=state)) for role in LINEAR[1:]])
        return self._at(u, "lagging", total)

    def _at(self, u: Array, name: str, total: Sum) -> Array:
        (state, load), s = self._states, self._s
        if name not in self._bound:
            # Halving has seen to a limited flow, at whose fronts the corrector has much to do.
            is_limited = s.transport and self._is_limited
            loads = s.transport.without_flows(s.loads) if s.transport and is_limited else s.loads
            self._bound[name] = in_turn(loads.bind(total, load))
        state.block[:] = u
        self._bound[name]()
        return load.block.copy()

    @functools.cached_property
    def _states(self) -> tuple[State, State]:
        """A state and a load, which steps of all sizes share."""
        self._s.spares[:] = self._s.spares or [self._old.like(), self._old.like()]
        return self._s.spares[0], self._s.spares[1]

    @functools.cached_property
    def _solve(self) -> Callable[[Array | None, int], None]:
        parts = [(x, part) for x, part in self._left.summands if isinstance(part, Part)]
        return self._s.solver(parts).bind(self._states[1].block, self._states[0].block)

    def _response(self, load: Array, lanes: Lanes) -> Array:
        s, (out, rhs) = self._s, self._states
        rhs.block[:] = load
        with s.breakdowns.watching(~lanes):
            self._solve(None, s.cursor.count)
            is_finite = s.layout.sum((~s.breakdowns.alive).astype(int)) == 0
            return np.where(is_finite, s.layout.largest(out.block), np.nan)
