"""Lenient readers of single values. Each takes the key that its error message should name."""

import reprlib
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np

from spdefenics.model.expressions.reader import Names, read_scalar, tidy
from spdefenics.runtime.errors import InputError, suggest
from spdefenics.runtime.numbers import finite, whole
from spdefenics.runtime.numbers import is_list as is_list
from spdefenics.runtime.numbers import wrong as wrong

_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def number(key: str, value: Any, parameters: Mapping[str, float] | None = None) -> float:
    """Read a finite number, or a constant expression such as "2*pi"."""
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if isinstance(value, str):
        try:
            value = float(tidy(value))
        except ValueError:
            value = float(read_scalar(key, value, Names(parameters or {})))
    return finite(key, value)


def positive(key: str, value: Any, parameters: Mapping[str, float] | None = None) -> float:
    """Read a number above zero."""
    if (result := number(key, value, parameters)) <= 0:
        raise wrong(key, value, "a number above 0")
    return result


def non_negative(key: str, value: Any) -> float:
    """Read a number that is zero or more."""
    if (result := number(key, value)) < 0:
        raise wrong(key, value, "a number that is 0 or more")
    return result


def count(key: str, value: Any, minimum: int = 1, maximum: int = 2**63 - 1) -> int:
    """Read a whole number, which may be written as 1e3, 64.0 or "2^10"."""
    if isinstance(value, str):
        with suppress(ValueError):
            value = int(value)  # a float would round a long seed
    return whole(
        key, value if isinstance(value, Integral) else number(key, value), minimum, maximum
    )


def flag(key: str, value: Any) -> bool:
    """Read true or false."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str) and _plain(value) in _FLAGS:
        return _FLAGS[_plain(value)]
    raise wrong(key, value, "true or false")


def text(key: str, value: Any) -> str:
    """Read text that is not empty."""
    if not isinstance(value, str) or not value.strip():
        raise wrong(key, value, "text in quotes")
    return value


def choice(key: str, value: Any, choices: Collection[str]) -> str:
    """Read one of `choices`, in any letter case and with - for _."""
    if not isinstance(value, str):
        raise wrong(key, value, f"one of: {', '.join(choices)}")
    if (spelt := find(value, choices)) is None:
        raise InputError(f"{key}: {reprlib.repr(value)} is not known. {suggest(value, choices)}")
    return spelt


def items(key: str, value: Any) -> list[Any]:
    """Read a list that is not empty. A single value is a list of one."""
    if not is_list(value):
        return [value]
    if isinstance(value, range) and value[10**7 :]:  # it takes no memory until it is listed
        raise wrong(key, value, "at most 10,000,000 values")
    if len(value) == 0:
        raise wrong(key, value, "at least one value")
    return list(value)


def table(key: str, value: Any, keys: Collection[str] | None = None) -> dict[str, Any]:
    """Read a table. Given `keys`, it may hold only those, and comes back spelt as they are."""
    if not isinstance(value, Mapping):
        raise wrong(key, value, "a table of names and values")
    result: dict[str, Any] = {}
    for written, item in value.items():
        name = str(written)
        where = f"{key}.{name}" if key else name
        if keys is not None:
            if (spelt := find(name, keys)) is None:
                raise InputError(f"{where}: this key is not known. {suggest(name, keys)}")
            name = spelt
        if name in result:
            raise InputError(f"{where}: this key is given twice. Keep one.")
        result[name] = item
    return result


def find(word: str, choices: Iterable[str]) -> str | None:
    """Return the choice that a word spells: exactly, or else alone up to case and hyphens."""
    alike = [choice for choice in choices if _plain(choice) == _plain(word)]
    if word in alike:
        return word
    return alike[0] if len(alike) == 1 else None


def _plain(word: str) -> str:
    word = unicodedata.normalize("NFKC", tidy(word))
    return word.casefold().replace("-", "_").replace(" ", "_").replace("ô", "o")
