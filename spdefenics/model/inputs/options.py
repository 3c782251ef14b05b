"""The options of one entry of `[data]`, and the choice among a file's columns, sheets or bands."""

from collections.abc import Mapping
from typing import Any

from spdefenics.model import values
from spdefenics.runtime.errors import InputError, suggest

type Options = Mapping[str, Any]


def chosen(key: str, option: str, name: str, choices: list[Any], options: Options) -> Any:
    """Return what `option` names or numbers from 1, or else the only choice, or the data's own."""
    if len(choices) == 1 and option not in options:
        return choices[0]
    by_text = {str(choice): choice for choice in choices}
    by_number = {str(number): choice for number, choice in enumerate(choices, 1)}
    wanted = str(options.get(option, name))
    if (found := values.find(wanted, by_text)) is not None:
        return by_text[found]
    if wanted not in by_number:
        raise InputError(f"{key}.{option}: say which one is meant. {suggest(wanted, by_text)}")
    return by_number[wanted]
