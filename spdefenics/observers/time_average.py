"""`{ time_average = "NAME", after = 10 }`."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

from spdefenics.blocks.block import Array
from spdefenics.observers.batches import Batches, conclude
from spdefenics.observers.entry import Entry
from spdefenics.observers.observable import Jump, Measure, Observable
from spdefenics.observers.probe import Probe
from spdefenics.observers.totals import Conclusion, Keepsake, Totals

_BATCHES = 256


@dataclass(frozen=True)
class TimeAverage(Observable):
    """Each sample's mean of another observable over the time since `after`."""

    name: str
    watched: Observable
    after: float

    options: ClassVar = {"time_average": ("after",)}
    can_be_shared = True

    @classmethod
    def read(cls, entry: Entry) -> Self:
        return cls(*entry.watched(), entry.after() or 0.0)

    def table(self) -> dict[str, Any]:
        return {"time_average": self.name, "after": self.after}

    def bind(self, probe: Probe) -> Measure:
        now, batches = probe.current(self.name), Batches(probe, 1, self.after, _BATCHES)
        probe.keepsake = Keepsake(
            batches.facts, lambda: {"mean": batches.mean(), **batches.summary()}
        )

        def measure(t: float) -> Array:
            batches.add(now, t)
            return batches.mean()[0]

        return measure

    @classmethod
    def conclude(cls, totals: Totals) -> Conclusion:
        return conclude(totals, totals.mean("mean"), totals.variance("mean"))

    def weak_order(self, beta: float, degree: int) -> float:
        return self.watched.weak_order(beta, degree)

    @property
    def jumps(self) -> Jump:
        return self.watched.jumps

    def cost(self, dofs: float) -> float:
        return 8 * _BATCHES
