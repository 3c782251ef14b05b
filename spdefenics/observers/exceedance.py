"""`{ probability = "u", above = 1 }`: a map of probabilities."""

from dataclasses import dataclass
from typing import Any, ClassVar

from spdefenics.model.coefficient import Coefficient
from spdefenics.observers.entry import Entry, Threshold
from spdefenics.observers.observable import Jump, Measure, Observable
from spdefenics.observers.probe import Probe


@dataclass(frozen=True)
class Exceedance(Observable):
    """Whether, at each node, an expression lies beyond a threshold."""

    of: Coefficient
    threshold: Threshold

    options: ClassVar = {"probability": ("above", "below")}
    shape = "map"

    @classmethod
    def read(cls, entry: Entry) -> Observable:
        threshold = entry.threshold()
        return cls(entry.coefficient("field"), threshold)

    def table(self) -> dict[str, Any]:
        return {"probability": self.of} | self.threshold.table()

    def bind(self, probe: Probe) -> Measure:
        nodal = probe.nodal(self.of)
        return lambda t: self.threshold.is_passed_by(probe.finite(nodal(), t))

    def weak_order(self, beta: float, degree: int) -> float:
        return min(2 * beta, 2.0)

    @property
    def jumps(self) -> Jump:
        return "test"

    def cost(self, dofs: float) -> float:
        return dofs
