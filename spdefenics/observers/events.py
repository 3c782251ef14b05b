"""Observables that compare with a threshold: first passages and probabilities."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.model import values
from spdefenics.model.coefficient import Coefficient
from spdefenics.observers.observable import Entry, Measure, Observable, Threshold
from spdefenics.observers.probe import Probe
from spdefenics.runtime.errors import InputError, suggest


class FirstPassage(Observable):
    """`{ first_passage = "NAME", above = 1 }`: when an observable gets there; inf until then."""

    options: ClassVar = {"first_passage": ("above", "below")}
    can_be_shared = is_passage = latches = True
    jumps = "passage"

    def __init__(self, watched: str, threshold: Threshold) -> None:
        self.watched, self.threshold = watched, threshold
        self.stated = {"first_passage": watched, **threshold.table()}

    @classmethod
    def read(cls, entry: Entry) -> Self:
        return cls(threshold=entry.threshold(), watched=entry.watched()[0])

    def bind(self, probe: Probe) -> Measure:
        now, before = probe.current(self.watched), probe.previous(self.watched)
        passage, level = probe.previous(), self.threshold.level
        reaches = np.greater_equal if self.threshold.sign > 0 else np.less_equal

        def measure(t: float) -> Array:
            if t == 0:
                return np.where(reaches(now, level), 0, np.inf)
            first = reaches(now, level) & (passage == np.inf)
            if not first.any():
                return passage
            # Rounding up to a whole step would bias the time, alike on neighbouring levels.
            return np.where(first, t - probe.k * (now - level) / (now - before), passage)

        return measure

    def settled(self, value: Array, others: Mapping[str, Array]) -> Any:
        return value < np.inf


class Exceedance(Observable):
    """`{ probability = …, above = 1 }`: whether something is, or if `running` ever was, beyond.

    Of another observable it is a number, and of an expression a map.
    """

    options: ClassVar = {"probability": ("above", "below", "running")}
    can_be_shared = True

    def __init__(self, entry: Entry) -> None:
        text = entry.value if isinstance(entry.value, str) else ""
        name = values.find(text, entry.names)
        if name and not entry.options and isinstance(entry.lookup(name), FirstPassage):
            raise InputError(
                f"{entry.key}: {name} is a time, so say by when it is to happen, as in "
                f"below = {entry.problem.T:.12g}."
            )
        self.threshold, self.running = entry.threshold(), entry.flag("running")
        self.latches, self.jumps, options = self.running, "test", self.threshold.table()
        if (field := _field(entry, text, name is not None)) is not None:
            self.of, self.shape = field, "map"
            self.stated = {"probability": field, **options, "running": self.running or None}
            return
        # Until it happens a passage's time is inf, so "ever above" would always hold.
        self.name, self.watched = entry.watched(passages=not self.running)
        self.stated = {"probability": self.name, **options, "running": self.running}
        self.is_event = True
        if self.running or self.watched.latches:
            self.jumps = "passage"

    def bind(self, probe: Probe) -> Measure:
        if self.is_event:
            now = probe.current(self.name)
            if not self.running:
                return lambda t: self.threshold.is_passed_by(now)
            so_far = probe.previous()
            return lambda t: np.maximum(so_far, self.threshold.is_passed_by(now))
        nodal = probe.nodal(self.of)

        def holds(t: float) -> Any:
            return self.threshold.is_passed_by(probe.finite(nodal(), t))

        if not self.running:
            return holds
        ever = probe.state(len(probe.coordinates), dtype=bool)
        return lambda t: np.logical_or(ever, holds(t), out=ever)

    def weak_order(self, beta: float, degree: int) -> float:
        """Looking at the steps alone costs √k."""
        order = self.watched.weak_order(beta, degree) if self.is_event else min(2 * beta, 2.0)
        return min(order, beta, 1.0) if self.running else order

    def settled(self, value: Array, others: Mapping[str, Array]) -> Any:
        if self.running:
            return value == 1
        return self.watched.is_passage and others[self.name] < np.inf

    def cost(self, dofs: float) -> float:
        return 0 if self.is_event else dofs


def _field(entry: Entry, text: str, names_an_observable: bool) -> Coefficient | None:
    """Return the entry's expression, or None if it means an observable.

    A name of both an observable and an unknown or a parameter means the latter.
    """
    try:
        field = entry.coefficient("field")
    except InputError as error:
        if names_an_observable:
            return None
        if not text.isidentifier():
            raise
        raise InputError(
            f"{entry.where}: {text!r} is not known as a field or as an observable. "
            f"{suggest(text, [*entry.problem.unknowns, *entry.names])}"
        ) from error
    is_field = field.reads or not names_an_observable or values.find(text, entry.problem.parameters)
    return field if is_field else None
