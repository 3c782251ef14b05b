"""Observables that compare with a threshold: first passages and probabilities."""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar, Self, cast

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.model import values
from spdefenics.model.coefficient import Coefficient
from spdefenics.observers.crossings import passings
from spdefenics.observers.observable import Entry, Measure, Observable, Threshold
from spdefenics.observers.probe import Probe
from spdefenics.observers.spatial import field_motion, is_kicked_at_nodes
from spdefenics.runtime.errors import InputError, suggest


class FirstPassage(Observable):
    """`{ first_passage = "NAME", above = 1 }`: when an observable gets there; inf until then."""

    options: ClassVar = {"first_passage": ("above", "below")}
    can_be_shared = is_passage = latches = True
    jumps = "passage"

    def __init__(self, watched: str, threshold: Threshold, of: Observable | None = None) -> None:
        self.watched, self.threshold, self._of = watched, threshold, of
        self.sees_crossings = bool(of and of.is_kicked)
        self.stated = {"first_passage": watched, **threshold.table()}

    @classmethod
    def read(cls, entry: Entry) -> Self:
        threshold, (name, of) = entry.threshold(), entry.watched()
        return cls(name, threshold, of)

    def bind(self, probe: Probe) -> Measure:
        now, before = probe.current(self.watched), probe.previous(self.watched)
        passage, level = probe.previous(), self.threshold.level
        reaches = np.greater_equal if self.threshold.sign > 0 else np.less_equal
        sign, of = self.threshold.sign, self._of
        reached = probe.reached(sign, probe.motion(of.motion if of and of.is_kicked else None))

        def measure(t: float) -> Array:
            marks = np.where(passage == np.inf, level, sign * np.inf)
            is_there = reaches(reached(now, t, marks), level)
            if t == 0:
                return np.where(is_there, 0, np.inf)
            first = is_there & (passage == np.inf)
            if not first.any():
                return passage
            # Rounding up to a whole step would bias the time, alike on neighbouring levels.
            # A path that crossed and came back is reflected at the threshold.
            end = np.where(reaches(now, level), now, 2 * level - now)
            return np.where(first, t - probe.k * (end - level) / (end - before), passage)

        return measure

    def corrected_order(self, beta: float, degree: int) -> float:
        return self._of.path_order(beta, degree) if self._of else self.weak_order(beta, degree)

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
            self.sees_crossings = self.running and is_kicked_at_nodes(entry.problem, field)
            return
        # Until it happens a passage's time is inf, so "ever above" would always hold.
        self.name, self.watched = entry.watched(passages=not self.running)
        self.stated = {"probability": self.name, **options, "running": self.running}
        self.is_event, self.sees_crossings = True, self.running and self.watched.is_kicked
        if self.running or self.watched.latches:
            self.jumps = "passage"

    def bind(self, probe: Probe) -> Measure:
        if not self.is_event:
            return self._bind_map(probe)
        now, threshold = probe.current(self.name), self.threshold
        if not self.running:
            return lambda t: threshold.is_passed_by(now)
        so_far, motion = probe.previous(), self.watched.motion if self.sees_crossings else None
        reached = probe.reached(threshold.sign, probe.motion(motion))

        def measure(t: float) -> Array:
            marks = np.where(so_far, threshold.sign * np.inf, threshold.level)
            return np.asarray(np.maximum(so_far, threshold.is_passed_by(reached(now, t, marks))))

        return measure

    def _bind_map(self, probe: Probe) -> Measure:
        nodal, threshold, nodes = probe.nodal(self.of), self.threshold, len(probe.coordinates)

        def holds(t: float) -> Any:
            return threshold.is_passed_by(probe.finite(nodal(), t))

        if not self.running:
            return holds
        ever: Any = probe.state(nodes, dtype=bool)
        motion = probe.motion(
            functools.partial(field_motion, self.of) if self.sees_crossings else None
        )
        if not (motion and any(map(threshold.is_passed_by, motion.range))):
            return lambda t: np.logical_or(ever, holds(t), out=ever)
        before, close = probe.state(nodes), cast(Any, probe.state(nodes, dtype=bool))
        mark, cursor = (
            passings(motion, threshold.sign, threshold.level, before, close),
            probe.level.system.cursor,
        )

        def measure(t: float) -> Any:
            now = probe.finite(nodal(), t)
            if t == 0:
                before[:], ever[:] = now, threshold.is_passed_by(now)
            else:
                mark(now, cursor.step == 1, ever)
            return ever

        return measure

    def weak_order(self, beta: float, degree: int) -> float:
        """Looking at the steps alone costs √k."""
        order = self.watched.weak_order(beta, degree) if self.is_event else min(2 * beta, 2.0)
        return min(order, beta, 1.0) if self.running else order

    def corrected_order(self, beta: float, degree: int) -> float:
        if self.is_event:
            order = self.watched.path_order if self.running else self.watched.corrected_order
            return order(beta, degree)
        return min(beta, 2.0) if self.sees_crossings else self.weak_order(beta, degree)

    def settled(self, value: Array, others: Mapping[str, Array]) -> Any:
        if self.running:
            return value == 1
        return self.watched.is_passage and others[self.name] < np.inf

    def cost(self, dofs: float) -> float:
        return 0 if self.is_event else dofs * (3 if self.sees_crossings else 1)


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
