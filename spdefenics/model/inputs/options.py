"""The options of one entry of `[data]`, and the choice among a file's columns, sheets or bands."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from spdefenics.model import values
from spdefenics.runtime.errors import InputError, suggest

type Options = Mapping[str, Any]
type Names = Mapping[int, Sequence[str]]  # of each choice, by its position from 0


def chosen[T](key: str, option: str, name: str, choices: list[T], options: Options) -> T:
    """Return the choice that is meant, by the rules of `position`."""
    names = {place: [str(choice)] for place, choice in enumerate(choices)}
    return choices[position(key, option, name, names, options)]


def position(key: str, option: str, name: str, names: Names, options: Options) -> int:
    """Return the choice that `option` states by its name, its number from 1 or its first word.

    Without the option, it is the one that has the data's `name`, or the only one.
    """
    wanted = str(options.get(option, name))
    found = [place for place in names if wanted in names[place]]
    found = found or [place for place in names if values.find(wanted, names[place])]
    if option in options:
        starts = re.compile(rf"(?i){re.escape(wanted)}\W").match
        found = found or [place for place in names if wanted == str(place + 1)]
        found = found or [place for place in names if any(map(starts, names[place]))]
    else:
        found = found or list(names)
    if len(found) != 1:
        labels = [
            next((label for label in names[place] if len(label) < 40), str(place + 1))
            for place in (found or list(names))[:20]
        ]
        advice = suggest("" if found else wanted, labels)
        raise InputError(
            f"{key}.{option}: say which {option} is meant, by name or number. {advice}"
        )
    return found[0]
