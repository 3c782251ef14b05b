"""`{ first_passage = "NAME", above = 1 }`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.observers.entry import Entry, Threshold
from spdefenics.observers.observable import Jump, Measure, Observable
from spdefenics.observers.probe import Probe


@dataclass(frozen=True)
class FirstPassage(Observable):
    """The first time that another observable reaches a threshold, and inf until then."""

    watched: str
    threshold: Threshold

    options: ClassVar = {"first_passage": ("above", "below")}
    can_be_shared = True
    is_passage = True

    @classmethod
    def read(cls, entry: Entry) -> Self:
        threshold = entry.threshold()
        return cls(entry.watched()[0], threshold)

    def table(self) -> dict[str, Any]:
        return {"first_passage": self.watched} | self.threshold.table()

    def bind(self, probe: Probe) -> Measure:
        now, before = probe.current(self.watched), probe.previous(self.watched)
        found, level = probe.previous(), self.threshold.level
        reaches = np.greater_equal if self.threshold.sign > 0 else np.less_equal

        def measure(t: float) -> Array:
            if t == 0:
                return np.where(reaches(now, level), 0, np.inf)
            first = reaches(now, level) & (found == np.inf)
            if not first.any():
                return found
            # Rounding up to a whole step would bias the time, alike on neighbouring levels.
            return np.where(first, t - probe.k * (now - level) / (now - before), found)

        return measure

    def weak_order(self, beta: float, degree: int) -> float:
        """Looking at the steps alone costs √k."""
        return min(beta, 1.0)

    @property
    def jumps(self) -> Jump:
        return "passage"

    @property
    def latches(self) -> bool:
        return True

    def settled(self, own: Array, others: Mapping[str, Array]) -> Any:
        return own < np.inf
