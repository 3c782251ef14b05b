"""One entry of [observe], and readers of the options that several kinds share."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from spdefenics.model import values
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.groups import Kind, group_name
from spdefenics.model.problem import Problem
from spdefenics.runtime.errors import InputError


@dataclass(frozen=True)
class Threshold:
    """Above (sign 1) or below (sign -1) a level."""

    level: float
    sign: int

    def table(self) -> dict[str, float]:
        """Return the option that states it."""
        return {"above" if self.sign > 0 else "below": self.level}

    def is_passed_by(self, found: Any) -> Any:
        """Say which values lie strictly beyond it."""
        return found > self.level if self.sign > 0 else found < self.level


@dataclass(frozen=True)
class Entry:
    """`{kind = value, **options}`, as stated under `key`. `names` are those of all observables, and
    `lookup` returns one of them, or None if it is itself still being read."""

    problem: Problem
    key: str
    kind: str
    value: Any
    options: Mapping[str, Any]
    names: Collection[str]
    lookup: Callable[[str], Any]

    @property
    def where(self) -> str:
        """The key of `value`."""
        return f"{self.key}.{self.kind}" if self.kind else self.key

    def coefficient(self, role: str) -> Coefficient:
        """Read the value as an expression."""
        return self.problem._vocabulary.coefficient(self.where, self.value, role)

    def watched(self, *, passages: bool = False) -> tuple[str, Any]:
        """Read the value as another observable that is a number, and return it with its name."""
        name = values.choice(self.where, values.text(self.where, self.value), self.names)
        found = self.lookup(name)
        if found is None or found.shape != "number" or (found.is_passage and not passages):
            expected = "the name of an integral, a point, an extremum or another number"
            raise values.wrong(self.where, name, f"{expected} that does not depend on this one")
        return name, found

    def unknown(self) -> str:
        """Read the option of, which only a system needs."""
        key, unknowns = f"{self.key}.of", self.problem.unknowns
        if "of" not in self.options and len(unknowns) > 1:
            raise InputError(f'{key}: say which unknown, as in of = "{unknowns[0]}".')
        return values.choice(key, self.options.get("of", unknowns[0]), unknowns)

    def group(self, of: Kind) -> str | None:
        """Read the option region or boundary."""
        if of not in self.options:
            return None
        return group_name(f"{self.key}.{of}", self.problem.domain, of, self.options[of])

    def flag(self, option: str) -> bool:
        """Read an option that is false if left out."""
        return values.flag(f"{self.key}.{option}", self.options.get(option, False))

    def after(self) -> float | None:
        """Read the time from which to average."""
        if "after" not in self.options:
            return None
        key, T = f"{self.key}.after", self.problem.T
        time = values.number(key, self.options["after"], self.problem.parameters)
        if not 0 <= time < T:
            raise InputError(
                f"{key}: {time:.12g} leaves no time to average over. Give a time from 0 to below "
                f"T = {T:.12g}, or raise equation.T."
            )
        return time

    def threshold(self) -> Threshold:
        """Read the option above or below."""
        side = one_of(self.key, self.options, "above", "below")
        level = values.number(f"{self.key}.{side}", self.options[side], self.problem.parameters)
        return Threshold(level, 1 if side == "above" else -1)


def one_of(key: str, table: Mapping[str, Any], *choices: str) -> str:
    """Return the one of `choices` that a table has."""
    present = [each for each in choices if each in table]
    if len(present) != 1:
        found = " and ".join(present) or "none"
        raise InputError(f"{key}: give exactly one of {', '.join(choices)}; it has {found}.")
    return present[0]
