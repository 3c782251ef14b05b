"""Observables that compare with a threshold: first passages and probabilities."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.model import values
from spdefenics.model.coefficient import Coefficient
from spdefenics.observers.observable import Entry, Jump, Measure, Observable, Threshold
from spdefenics.observers.probe import Probe
from spdefenics.runtime.errors import InputError, suggest


@dataclass(frozen=True)
class FirstPassage(Observable):
    """`{ first_passage = "NAME", above = 1 }`: when an observable gets there; inf until then."""

    watched: str
    threshold: Threshold

    options: ClassVar = {"first_passage": ("above", "below")}
    can_be_shared = is_passage = latches = True
    jumps = "passage"

    @classmethod
    def read(cls, entry: Entry) -> Self:
        threshold = entry.threshold()
        return cls(entry.watched()[0], threshold)

    def table(self) -> dict[str, Any]:
        return {"first_passage": self.watched} | self.threshold.table()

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

    def weak_order(self, beta: float, degree: int) -> float:
        """Looking at the steps alone costs √k."""
        return min(beta, 1.0)

    def settled(self, value: Array, others: Mapping[str, Array]) -> Any:
        return value < np.inf


@dataclass(frozen=True)
class Probability(Observable):
    """`{ probability = "NAME", above = 1 }`: whether an observable is, or ever was, beyond that.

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

    def settled(self, value: Array, others: Mapping[str, Array]) -> Any:
        return (
            value == 1 if self.running else self.watched.is_passage and others[self.name] < np.inf
        )


@dataclass(frozen=True)
class Exceedance(Observable):
    """`{ probability = "u", above = 1 }`: whether an expression is, or ever was, at each node."""

    of: Coefficient
    threshold: Threshold
    running: bool = False

    options: ClassVar = {"probability": ("above", "below", "running")}
    shape = "map"
    jumps = "test"
    can_be_shared = True

    @classmethod
    def read(cls, entry: Entry) -> Observable:
        """A name of both an observable and an unknown or a parameter means the latter."""
        text = entry.value if isinstance(entry.value, str) else ""
        is_name = (name := values.find(text, entry.names)) is not None
        if name and not entry.options and isinstance(entry.lookup(name), FirstPassage):
            raise InputError(
                f"{entry.key}: {name} is a time, so say by when it is to happen, as in "
                f"below = {entry.problem.T:.12g}."
            )
        threshold, running = entry.threshold(), entry.flag("running")
        try:
            of = entry.coefficient("field")
            if of.reads or not is_name or values.find(text, entry.problem.parameters):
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
    def latches(self) -> bool:
        return self.running

    def cost(self, dofs: float) -> float:
        return dofs
