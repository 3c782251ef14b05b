"""What every kind of observable says about itself, and how it reads its entry of [observe]."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np
import ufl

from spdefenics.blocks.block import Array
from spdefenics.fem.space import Space
from spdefenics.fem.symbols import Symbols
from spdefenics.model import values
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.groups import Kind, group_name
from spdefenics.model.problem import Problem
from spdefenics.observers.crossings import Motion
from spdefenics.observers.probe import Probe
from spdefenics.observers.volatility import Volatility
from spdefenics.runtime.errors import InputError

type Jump = Literal["passage", "test"] | None
type Measure = Callable[[float], Any]


@dataclass(frozen=True)
class Threshold:
    """Above (sign 1) or below (sign -1) a level."""

    level: float
    sign: int

    def table(self) -> dict[str, float]:
        """Return the option that states it."""
        return {"above" if self.sign > 0 else "below": self.level}

    def is_passed_by(self, measured: Any) -> Any:
        """Say which values lie strictly beyond it."""
        return measured > self.level if self.sign > 0 else measured < self.level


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
    lookup: Callable[[str], "Observable | None"]

    @property
    def where(self) -> str:
        """The key of `value`."""
        return f"{self.key}.{self.kind}" if self.kind else self.key

    def coefficient(self, role: str) -> Coefficient:
        """Read the value as an expression."""
        return self.problem.vocabulary.coefficient(self.where, self.value, role)

    def watched(self, *, passages: bool = False) -> tuple[str, "Observable"]:
        """Read the value as another observable that is a number, and return it with its name."""
        name = values.choice(self.where, values.text(self.where, self.value), self.names)
        other = self.lookup(name)
        if other is None or other.shape != "number" or (other.is_passage and not passages):
            expected = "the name of an integral, a point, an extremum or another number"
            raise values.wrong(self.where, name, f"{expected} that does not depend on this one")
        return name, other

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
    present = [choice for choice in choices if choice in table]
    if len(present) != 1:
        given = " and ".join(present) or "none"
        raise InputError(f"{key}: give exactly one of {', '.join(choices)}; it has {given}.")
    return present[0]


@dataclass(frozen=True)
class Totals:
    """A `Reduction` over `count` samples. `groups` is [1 + row, group], the counts first."""

    facts: Mapping[str, Any]
    count: int
    random: bool
    moments: Mapping[str, Array]
    groups: Array | None
    space: Callable[[], Space]

    def mean(self, name: str) -> Array:
        """Return the mean over samples of one of the summary's arrays."""
        return np.asarray(self.moments[name][0])

    def variance(self, name: str) -> Array:
        """Return its variance between samples, which one random sample cannot show."""
        squares = self.moments[name][1]
        if self.count > 1:
            return np.asarray(squares / (self.count - 1))
        return np.full_like(squares, np.nan if self.random else 0)


@dataclass(frozen=True)
class Conclusion:
    """Arrays by row, of which a number has one, and the signs that they are not long-run values."""

    mean: Array
    stderr: Array
    autocorrelation_time: Array = field(default_factory=lambda: np.full(1, np.nan))
    drift: float | None = None  # how far the series has moved, if it surely has
    too_short: bool = False


class Observable(ABC):
    """Something to measure along each path. A kind is a subclass that reads an `Entry`.

    Attributes:
        options: By each key that names this kind in [observe], the options that go with it.
        stated: The entry that states it, the kind's key first. An option that is None is left out.
        shape: What a sample gives: a number, whether an event holds at each node, or a curve.
            A curve's numbers come from its reduction alone.
        is_passage: Whether it is the time of an event, and so inf until that happens.
        is_event: Whether it is 1 or 0, so that its mean is a probability.
        can_be_shared: Whether it is right where ranks share the mesh, and each has some nodes.
        expands: Whether its mean's bias is a series in h and k, so that it can be extrapolated.
        jumps: By what, if anything, a slight change in a path can change it a lot.
        latches: Whether a single moment, such as t = 0, can decide its value for good.
        is_local: Whether it reads one name alone, where Dirichlet data or u0 may fix that.
        is_kicked: Whether noise drives it directly, so that it has a `motion` between steps.
        sees_crossings: Whether it follows one that `is_kicked`, and allows for that motion.
    """

    options: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    stated: dict[str, Any]
    shape: Literal["number", "map", "curve"] = "number"
    jumps: Jump = None
    is_passage = is_event = can_be_shared = expands = latches = is_local = False
    is_kicked = sees_crossings = False

    @classmethod
    def read(cls, entry: Entry) -> "Observable":
        """Return the observable that an entry with one of the keys of `options` states."""
        return cls(entry)  # type: ignore[call-arg]

    @abstractmethod
    def bind(self, probe: Probe) -> Measure:
        """Return the function of t that measures the probe's block: [sample], or [dof, sample]."""

    def motion(self, probe: Probe, volatility: Volatility) -> Motion:
        """Return how the noise moves it within a step, if it `is_kicked`."""
        raise NotImplementedError

    @classmethod
    def conclude(cls, totals: Totals) -> Conclusion:
        """Return what follows from all samples, if `bind` gave the probe a reduction."""
        raise NotImplementedError

    def weak_order(self, beta: float, degree: int) -> float:
        """Return the order in h of its mean's bias, when k shrinks like h².

        β ≤ 2 is the solution's regularity, which is also the strong order. The default is the least
        that any built-in kind has.
        """
        return min(beta, 1.0)

    def corrected_order(self, beta: float, degree: int) -> float:
        """Return its `weak_order` where crossings between steps are allowed for."""
        return self.weak_order(beta, degree)

    def path_order(self, beta: float, degree: int) -> float:
        """Return the `corrected_order` of its passages. By default nothing corrects those."""
        return min(self.corrected_order(beta, degree), beta, 1.0)

    def settled(self, value: Array, others: Mapping[str, Array]) -> Any:
        """Say for which samples its value is final, so that it counts even if they fail later."""
        return False

    def cost(self, dofs: float) -> float:
        """Return how many numbers it holds for each sample of a block, beyond a few."""
        return 0

    def integrands(self, symbols: Symbols) -> list[tuple[str, Any, ufl.Measure]]:
        """Return the key, integrand and measure of all that it integrates by quadrature."""
        return []

    def describe(self) -> Any:
        """Return it as it was stated, fit for JSON."""
        return {
            key: value.stated if isinstance(value, Coefficient) else value
            for key, value in self.stated.items()
            if value is not None
        }
