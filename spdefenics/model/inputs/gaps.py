"""Measured values as floats, and the gaps among them."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from spdefenics.model import values
from spdefenics.model.inputs.entry import DataEntry
from spdefenics.model.inputs.table import Array, DataWarning

_CODES = (-999, -9999, -99999, -999.9, -9999.9, 9.969209968386869e36)  # loggers', and NetCDF's own
# These may be true readings, so they count as codes only if they lie far from the other values.
_SUSPECTS = [-99, -99.9, -99.99, -999.25, -999.99, -9999.99, -999999, -6999, -7999]
_SUSPECTS += [-32767, -32768, -3.4028235e38]  # the least of a type
_SUSPECTS_OF_SERIES = [*_SUSPECTS, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767]
_LARGEST = 1e300  # so that differences cannot overflow


def real(entry: DataEntry, array: Any) -> Array:
    """Return a copy in floats, with NaN for what is missing or not finite."""
    try:
        if array.dtype.kind in "biufO":
            plain = np.where(pd.isna(array), np.nan, array) if array.dtype.kind == "O" else array
            numbers = np.array(plain, float, order="C")
            numbers[~(abs(numbers) < _LARGEST)] = np.nan
            return np.add(numbers, 0.0, numbers)  # so that -0 is 0
    except (TypeError, ValueError, OverflowError):
        pass
    raise entry.error(f"it holds {array.dtype} where real numbers should be. Convert them.")


def coded(entry: DataEntry, numbers: Array, declared: Iterable[float] = ()) -> np.ndarray:
    """Mark the values that are codes for a gap. The data themselves may have `declared` some."""
    if "missing" in entry:
        stated = entry.options["missing"]
        stated = stated if values.is_list(stated) else [stated]
        codes = [values.number(f"{entry.key}.missing", code) for code in stated]
        return _among(numbers, [*declared, *codes, *(_CODES if codes else ())])
    is_code = _among(numbers, [*declared, *_CODES])
    is_suspect = _among(numbers, _SUSPECTS_OF_SERIES if numbers.ndim == 1 else _SUSPECTS)
    if is_suspect.any() and (others := numbers[~(is_code | is_suspect | np.isnan(numbers))]).size:
        low, high = others.min(), others.max()
        floor = 0 if low >= 0 else 2 * low - high
        is_code |= is_suspect & ((numbers < floor) | (numbers > max(2 * high - low, 2 * high)))
    return is_code


def missing_rows(entry: DataEntry, ticks: Array) -> Iterator[DataWarning]:
    """Warn of the intervals without a row, if the times are otherwise evenly spaced."""
    steps = np.diff(ticks)
    usual = np.median(steps)
    is_even = np.mean(abs(steps - usual) <= 0.12 * usual) >= 0.9  # as months are
    if usual and is_even and "interpolation" not in entry and not entry.skips_gaps:
        for row in sorted(np.flatnonzero(steps > 1.9 * usual), key=lambda row: -steps[row]):
            low, high = ticks[row : row + 2]
            text = (
                f"{entry.key}: its times are evenly spaced, but none lies between t = {low:.6g} "
                f"and {high:.6g}, so a straight line bridges that gap. Add the missing "
                'rows, or accept it with interpolation = "linear".'
            )
            # A run may touch the interval by rounding.
            yield DataWarning(low + 1e-6 * usual, high - 1e-6 * usual, "missing rows", text)


def _among(numbers: Array, codes: Iterable[float]) -> np.ndarray:
    """Mark the numbers that equal a code, in double or in single precision."""
    with np.errstate(over="ignore"):
        both = np.append(exact := np.array([*codes], float), exact.astype(np.float32))
    low, high = np.fmin.reduce(numbers, None), np.fmax.reduce(numbers, None)
    return np.isin(numbers, np.unique(both[(low <= both) & (both <= high)]))
