"""Check the numbers that users pass, each under the key for its message; and thin out indices."""

import math
import numbers
import reprlib
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spdefenics.runtime.errors import InputError


def wrong(key: str, value: object, expected: str) -> InputError:
    """Return the error for a value that is not what its key takes."""
    return InputError(f"{key}: expected {expected}, got {reprlib.Repr(maxstring=60).repr(value)}.")


def is_list(value: Any) -> bool:
    """Say whether a value is a list, a tuple, a range or an array."""
    return isinstance(value, list | tuple | range) or (
        isinstance(value, np.ndarray) and value.ndim > 0
    )


def finite(key: str, value: Any) -> float:
    """Return a finite real number."""
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise wrong(key, value, "a number")
    with suppress(OverflowError):
        if math.isfinite(value):
            return float(value) + 0.0  # no negative zero
    raise wrong(key, value, "a finite number")


def whole(key: str, value: Any, minimum: int, maximum: float = math.inf) -> int:
    """Return a whole number, which may be written as 1e3 or 64.0."""
    exact = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    result = value if exact else finite(key, value)
    if result != int(result) or result < minimum:
        raise wrong(key, value, f"a whole number that is {minimum} or more")
    if result > maximum:
        raise wrong(key, value, f"a whole number that is at most {maximum}")
    return int(result)


def evenly_chosen(count: int, most: int) -> NDArray[np.intp]:
    """Return at most so many of the indices below `count`, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(most, count)).round().astype(np.intp))
