"""One entry of `[data]`: its name, its options, and the errors that name it."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from spdefenics.model import values
from spdefenics.model.inputs.table import INTERPOLATIONS
from spdefenics.runtime.errors import InputError, suggest

KINDS_OF_VALUES = "a file's name, a pandas Series or an xarray DataArray"

type Names = Mapping[int, Sequence[str]]  # of each column, sheet or band, by its position from 0


@dataclass(frozen=True)
class DataEntry:
    name: str
    options: Mapping[str, Any]

    def __contains__(self, option: str) -> bool:
        return option in self.options

    @property
    def key(self) -> str:
        return f"data.{self.name}"

    @property
    def interpolation(self) -> str:
        return self.choice("interpolation", INTERPOLATIONS, "linear")

    @property
    def skips_gaps(self) -> bool:
        return self.choice("gaps", ("error", "skip"), "error") == "skip"

    def error(self, reason: object, option: str = "") -> InputError:
        return InputError(f"{self.key}.{option}: {reason}" if option else f"{self.key}: {reason}")

    def wrong(self, option: str, expected: str) -> InputError:
        return values.wrong(f"{self.key}.{option}", self.options.get(option), expected)

    def choice(self, option: str, choices: Collection[str], default: str = "") -> str:
        return values.choice(f"{self.key}.{option}", self.options.get(option, default), choices)

    def items(self, option: str) -> list[Any]:
        return values.items(f"{self.key}.{option}", self.options[option])

    def number(self, option: str, default: float) -> float:
        return values.number(f"{self.key}.{option}", self.options.get(option, default))

    def text(self, option: str) -> str:
        return values.text(f"{self.key}.{option}", self.options[option])

    def chosen[T](self, option: str, choices: list[T]) -> T:
        """Return the choice that is meant, by the rules of `position`."""
        return choices[self.position(option, {i: [str(x)] for i, x in enumerate(choices)})]

    def position(self, option: str, names: Names) -> int:
        """Return the choice that `option` states by its name, its number from 1 or its first word.

        Without the option, it is the one that has the entry's name, or the only one.
        """
        wanted = str(self.options.get(option, self.name))
        matches = [place for place in names if wanted in names[place]]
        matches = matches or [place for place in names if values.find(wanted, names[place])]
        if option in self:
            starts = re.compile(rf"(?i){re.escape(wanted)}\W").match
            matches = matches or [place for place in names if wanted == str(place + 1)]
            matches = matches or [place for place in names if any(map(starts, names[place]))]
        else:
            matches = matches or list(names)
        if len(matches) != 1:
            labels = [
                next((label for label in names[place] if len(label) < 40), str(place + 1))
                for place in (matches or list(names))[:20]
            ]
            advice = suggest("" if matches else wanted, labels)
            raise self.error(f"say which {option} is meant, by name or number. {advice}", option)
        return matches[0]
