"""What drives the robust step besides the mean rate: the noise's load, and the data's trend.

Times are shares of the step, and differ between samples.
"""

from collections.abc import Sequence

import numpy as np

from spdefenics.blocks.block import Array, in_turn
from spdefenics.fem.admissible import Lanes
from spdefenics.stepping.algebra import Part, State, Sum
from spdefenics.stepping.binding import Meter
from spdefenics.stepping.discrete import DiscreteSystem
from spdefenics.stepping.implicit_stage import ImplicitStage, rate_of

# A steady forcing would leave a mode with kλ ≫ 1 only 2/kλ of its variance. So the noise comes in
# pieces: when the time _LEFT[j] is left, the share _TO_COME[j] of it is. These are fitted so that
# every mode has its stationary variance, within 8%.
_LEFT = np.array([1, 0.8, *(0.2 / 4.0 ** np.arange(14)), 0])
_TO_COME = np.array([1, 0.63, *(0.86 * np.sqrt(_LEFT[2:]))])
_END = len(_LEFT) - 1
_OF_TREND = 0.05
_SLIGHT = 0.15  # once a stage would damp the noise by less than this, the rest is one piece


class _Load:
    """A sum's `block`, and what of it is `lost` through each meter's wall."""

    def __init__(self, s: DiscreteSystem, total: Sum, meters: Sequence[Meter]) -> None:
        out = s.u.like()
        self.block, self._load = out.block, in_turn(s.loads.bind(total, out))
        self._meters = [meter.rate(total) for meter in meters]

    def __call__(self) -> None:
        self._load()
        self.lost = np.array([meter() for meter in self._meters])


class Forcing:
    """The forcing in a step whose data are read round the time `middle`. The noise reads `old`."""

    def __init__(
        self, s: DiscreteSystem, old: State, middle: float, meters: Sequence[Meter]
    ) -> None:
        self._layout, self._rows = s.layout, s.dirichlet.free[s.layout.owned[s.dirichlet.free]]
        noise, mean = Sum([(1.0, Part("noise", old, middle))]), rate_of(s.u, middle)
        self._noise = _Load(s, noise, meters) if s.problem.drivers else None
        # With its trend, a stiff unknown ends in balance with the data of the step's end.
        has_trend = any(t.reads.t for t in s.problem.terms if t.role not in ("noise", "mass"))
        trend = 2 * (rate_of(s.u, 1.5 * middle) - mean)
        self._trend = _Load(s, trend, meters) if has_trend else None
        self._meters = [meter.rate(mean) for meter in meters]
        self._piece, self._following = np.zeros((2, s.width), int)

    def begin(self, k: float) -> None:
        """Take up a step of size k."""
        self._k, self._piece[:], self._following[:] = k, 0, 1 if self._noise else _END
        if self._noise:
            self._noise()

    @property
    def goal(self) -> Array:
        """The time at which each sample's present piece ends."""
        return 1 - _LEFT[self._following]

    def prepare(self, stage: ImplicitStage, lanes: Lanes, lengths: Array) -> Array:
        """Take up an inner step, whose stages have some lengths. Return how far each unknown is
        uncertain anyway, since the forcing only stands in for the noise's path and the data's."""
        uncertain = np.zeros(())
        if self._trend:
            self._trend()
            uncertain = _OF_TREND * self._layout.largest(
                stage.response(self._trend.block.copy(), lanes)
            )
        if not self._noise:
            return uncertain
        shares, times = (x[self._piece] - x[self._following] for x in (_TO_COME, _LEFT))
        self._strength = shares / (self._k * times)
        self._push = self._strength * self._noise.block
        response = stage.response(self._push.copy(), lanes)
        stiffness = lengths * self._total(self._push) / self._total(stage.stored_by(response))
        stiffness = np.nan_to_num(stiffness, nan=1, posinf=1)  # of a load that is 0
        self._rate = (stiffness - 1) / lengths
        return np.asarray(uncertain + self._layout.largest(response) * np.sqrt(stiffness.clip(1)))

    def at(self, t: Array) -> Array:
        """Return the load."""
        push = self._push if self._noise else np.zeros(())
        return push + (2 * t - 1) * self._trend.block if self._trend else push

    def losses(self, t: Array) -> Array:
        """Return the rates of loss through the walls, [meter, sample], the mean rate's included."""
        losses = np.array([meter() for meter in self._meters]).reshape(-1, len(t))
        if self._noise and self._meters:
            losses += self._strength * self._noise.lost
        if self._trend and self._meters:
            losses += (2 * t - 1) * self._trend.lost
        return losses

    def go_on(self, lanes: Lanes, gamma: float) -> None:
        """Give some samples, which have reached their goals, their next pieces."""
        if self._noise:
            piece = self._piece = np.where(lanes, self._following, self._piece)
            is_stiff = gamma * self._k * _LEFT[piece] * self._rate > _SLIGHT
            self._following[lanes] = np.where(is_stiff | (piece == 1), piece + 1, _END)[lanes]

    def _total(self, load: Array) -> Array:
        """Return the sum of a load's magnitudes."""
        rows = abs(self._layout.combine(load.copy())[self._rows])
        return np.asarray(self._layout.sum(rows.sum(axis=0)))
