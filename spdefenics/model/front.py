"""What the two ways to state equations, by letters and as text, have in common."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from spdefenics.model.coefficient import Coefficient
from spdefenics.model.entries import Entries
from spdefenics.model.equation import Driver, Equation
from spdefenics.model.expressions.vocabulary import Vocabulary
from spdefenics.model.noise import Noise

type ReadNoise = Callable[..., Noise]  # given the key and what was stated


@dataclass(frozen=True)
class Reading:
    """What a front makes of a problem's arguments. `Problem` describes the fields.

    `noise` is what was stated for it, checked, and `statement` holds the lines of `pde`.
    """

    equations: dict[str, Equation]
    drivers: dict[str, Driver]
    operator: Equation
    noise: Noise | Mapping[str, Noise] | None
    starts: Mapping[str, str] = field(default_factory=dict)
    statement: Any = None


class Front(Protocol):
    """It first finds the unknowns, and reads the equations once all names are known.

    Attributes:
        names: All that it gives a meaning, which no input may then have.
        letters: What it takes from the table of the whole domain.
        described: Its own keys of a problem's description.
    """

    unknowns: tuple[str, ...]
    names: Sequence[str]
    letters: Mapping[str, Any]
    described: Mapping[str, Any]

    def coefficient(self, vocabulary: Vocabulary, key: str, value: Any, role: str) -> Coefficient:
        """Read a value in one of the problem's tables, unless this front has no place for it."""

    def read(
        self, vocabulary: Vocabulary, entries: Entries, read_noise: ReadNoise, calculus: str
    ) -> Reading:
        """Return the equations."""
