"""`{ probability = "NAME", above = 1 }`: the probability of a number's lying beyond a threshold."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.observers.entry import Threshold
from spdefenics.observers.observable import Jump, Measure, Observable
from spdefenics.observers.probe import Probe


@dataclass(frozen=True)
class Probability(Observable):
    """1 where another observable lies beyond a threshold, or if `running` ever has; else 0.

    It shares its key with `Exceedance`, which reads both.
    """

    name: str
    watched: Observable
    threshold: Threshold
    running: bool

    is_event = can_be_shared = True

    def table(self) -> dict[str, Any]:
        return {"probability": self.name, **self.threshold.table(), "running": self.running}

    def bind(self, probe: Probe) -> Measure:
        now = probe.current(self.name)
        if not self.running:
            return lambda t: self.threshold.is_passed_by(now)
        so_far = probe.previous()
        return lambda t: np.maximum(so_far, self.threshold.is_passed_by(now))

    def weak_order(self, beta: float, degree: int) -> float:
        """Looking at the steps alone costs √k."""
        order = self.watched.weak_order(beta, degree)
        return min(order, beta, 1.0) if self.running else order

    @property
    def jumps(self) -> Jump:
        return "passage" if self.running or self.watched.latches else "test"

    @property
    def latches(self) -> bool:
        return self.running

    def settled(self, own: Array, others: Mapping[str, Array]) -> Any:
        return own == 1 if self.running else self.watched.is_passage and others[self.name] < np.inf
