"""`{ probability = "u", above = 1 }`: a map of probabilities."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from spdefenics.model import values
from spdefenics.model.coefficient import Coefficient
from spdefenics.observers.entry import Entry, Threshold
from spdefenics.observers.observable import Jump, Measure, Observable
from spdefenics.observers.probability import Probability
from spdefenics.observers.probe import Probe
from spdefenics.runtime.errors import InputError, suggest


@dataclass(frozen=True)
class Exceedance(Observable):
    """Whether, at each node, an expression lies beyond a threshold, or if `running` ever has."""

    of: Coefficient
    threshold: Threshold
    running: bool = False

    options: ClassVar = {"probability": ("above", "below", "running")}
    shape = "map"
    can_be_shared = True

    @classmethod
    def read(cls, entry: Entry) -> Observable:
        """A name of both an observable and an unknown or a parameter means the latter."""
        text = entry.value if isinstance(entry.value, str) else ""
        is_name = (name := values.find(text, entry.names)) is not None
        if name and not entry.options and getattr(entry.lookup(name), "is_passage", False):
            raise InputError(
                f"{entry.key}: {name} is a time, so say by when it is to happen, as in "
                f"below = {entry.problem.T:.12g}."
            )
        threshold, running = entry.threshold(), entry.flag("running")
        try:
            of = entry.coefficient("field")
            if of.uses or not is_name or values.find(text, entry.problem.parameters):
                return cls(of, threshold, running)
        except InputError as error:
            if not is_name and text.isidentifier():
                names = [*entry.problem.unknowns, *entry.names]
                raise InputError(
                    f"{entry.where}: {text!r} is not known as a field or as an observable. "
                    f"{suggest(text, names)}"
                ) from error
            if not is_name:
                raise
        # Until it happens a passage's time is inf, so "ever above" would always hold.
        return Probability(*entry.watched(passages=not running), threshold, running)

    def table(self) -> dict[str, Any]:
        return {"probability": self.of, **self.threshold.table(), "running": self.running or None}

    def bind(self, probe: Probe) -> Measure:
        nodal = probe.nodal(self.of)

        def holds(t: float) -> Any:
            return self.threshold.is_passed_by(probe.finite(nodal(), t))

        if not self.running:
            return holds
        ever = probe.state(len(probe.coordinates), dtype=bool)
        return lambda t: np.logical_or(ever, holds(t), out=ever)

    def weak_order(self, beta: float, degree: int) -> float:
        return min(beta, 1.0) if self.running else min(2 * beta, 2.0)

    @property
    def jumps(self) -> Jump:
        return "test"

    @property
    def latches(self) -> bool:
        return self.running

    def cost(self, dofs: float) -> float:
        return dofs
