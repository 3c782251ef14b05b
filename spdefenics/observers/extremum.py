"""`{ max = "u" }` and `{ min = "u" }`."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from spdefenics.model.coefficient import Coefficient
from spdefenics.observers.entry import Entry
from spdefenics.observers.observable import Jump, Measure, Observable
from spdefenics.observers.probe import Probe


@dataclass(frozen=True)
class Extremum(Observable):
    """The largest (sign 1) or least (sign -1) value in space, and if `running` up to now."""

    of: Coefficient
    sign: int
    region: str | None = None
    running: bool = False

    options = dict.fromkeys(("max", "min"), ("region", "running"))
    can_be_shared = True

    @classmethod
    def read(cls, entry: Entry) -> Self:
        sign = 1 if entry.kind == "max" else -1
        return cls(entry.coefficient("field"), sign, entry.group("region"), entry.flag("running"))

    def table(self) -> dict[str, Any]:
        kind = "max" if self.sign > 0 else "min"
        return {kind: self.of, "region": self.region, "running": self.running}

    def bind(self, probe: Probe) -> Measure:
        nodal = probe.nodal(self.of, region=self.region)
        team, extreme = probe.symbols.space.team, np.maximum if self.sign > 0 else np.minimum

        def now() -> Any:  # a rank may have no node of a region
            own = extreme.reduce(nodal(), initial=-self.sign * np.inf)
            return own if team.size == 1 else extreme.reduce(team.everyones(own))

        if not self.running:
            return lambda t: now()
        so_far = probe.previous()
        return lambda t: extreme(now(), so_far) if t else now()

    def weak_order(self, beta: float, degree: int) -> float:
        """An extremum has only the strong order, and looking at the steps alone costs √k."""
        return min(beta, 1.0 if self.running else 2.0)

    @property
    def jumps(self) -> Jump:
        return "test" if self.of.tests_an_unknown else None

    @property
    def latches(self) -> bool:
        return self.running

    @property
    def is_local(self) -> bool:
        return self.of.is_one_name

    def cost(self, dofs: float) -> float:
        return dofs
