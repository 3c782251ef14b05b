"""Measured values as floats, with NaN for each gap."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from spdefenics.model import values
from spdefenics.model.inputs.options import Options
from spdefenics.model.inputs.table import Array
from spdefenics.runtime.errors import InputError

_CODES = (-999, -9999, -99999, -999.9, -9999.9, 9.969209968386869e36)  # loggers', and NetCDF's own
# These may be true readings, so they count as codes only if they lie far from the other values.
_SUSPECTS = [-99, -99.9, -99.99, -999.25, -999.99, -9999.99, -999999, -6999, -7999]
_SUSPECTS += [-32767, -32768, -3.4028235e38]  # the least of a type
_SUSPECTS_OF_SERIES = [999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767]
_LARGEST = 1e300  # so that differences cannot overflow


def real(key: str, array: Any) -> Array:
    """Return a copy in floats, with NaN for what is missing or not finite."""
    try:
        if array.dtype.kind in "biufO":
            plain = np.where(pd.isna(array), np.nan, array) if array.dtype.kind == "O" else array
            found = np.array(plain, float, order="C")
            found[~(abs(found) < _LARGEST)] = np.nan
            return np.add(found, 0.0, found)  # so that -0 is 0
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{key}: it holds {array.dtype} where real numbers should be. Convert them.")


def coded(key: str, numbers: Array, options: Options, own: Iterable[float] = ()) -> np.ndarray:
    """Mark the values that are codes for a gap. `own` are those that the data declare."""
    if "missing" in options:
        stated = options["missing"] if values.is_list(options["missing"]) else [options["missing"]]
        codes = [values.number(f"{key}.missing", code) for code in stated]
        return _among(numbers, [*own, *codes, *(_CODES if codes else ())])
    found = _among(numbers, [*own, *_CODES])
    suspect = _among(numbers, _SUSPECTS + _SUSPECTS_OF_SERIES * (numbers.ndim == 1))
    if suspect.any() and (others := numbers[~(found | suspect | np.isnan(numbers))]).size:
        low, high = others.min(), others.max()
        floor = 0 if low >= 0 else 2 * low - high
        found |= suspect & ((numbers < floor) | (numbers > max(2 * high - low, 2 * high)))
    return found


def _among(numbers: Array, codes: Iterable[float]) -> np.ndarray:
    """Mark the numbers that equal a code, in double or in single precision."""
    with np.errstate(over="ignore"):
        both = np.append(exact := np.array([*codes], float), exact.astype(np.float32))
    low, high = np.fmin.reduce(numbers, None), np.fmax.reduce(numbers, None)
    return np.isin(numbers, np.unique(both[(low <= both) & (both <= high)]))
