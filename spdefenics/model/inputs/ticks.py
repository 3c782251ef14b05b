"""Coordinates as numbers: dates and durations count from `start`, in `unit`."""

import datetime
import re
import zoneinfo
from typing import Any

import pandas as pd

from spdefenics.model import values
from spdefenics.model.inputs.options import Options
from spdefenics.model.inputs.readings import real
from spdefenics.model.inputs.table import Array
from spdefenics.runtime.errors import InputError

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}
_SECONDS["year"] = 31557600  # 365.25 days
_MODEL_YEARS = {"360_day": 360, "noleap": 365, "all_leap": 366}  # in days


def ticks(key: str, index: pd.Index, options: Options) -> Array:
    """Return an axis' coordinates."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    calendar = getattr(index, "calendar", None)  # xarray's index of cftime dates has one
    if not calendar and index.inferred_type in ("date", "datetime"):
        stamps = [pd.Timestamp(date) for date in index]
        index = pd.DatetimeIndex([stamp.tz_localize(None) for stamp in stamps])
        if any(stamp.tzinfo for stamp in stamps):
            offsets = pd.TimedeltaIndex([stamp.tzinfo and stamp.utcoffset() for stamp in stamps])
            index = with_offsets(key, index, offsets, options)
    if "timezone" in options:
        index = _in_zone(key, index, options["timezone"])
    if not calendar and not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        numbers = real(key, index.to_numpy())
        if "unit" in options:
            raise InputError(
                f"{key}.unit: the times are plain numbers, which have the unit of t. Leave it out, "
                "and scale the argument if need be, as in rain(24*t). If they are dates in a "
                'table, such as 202401, give their form, as in date_format = "%Y%m".'
            )
        start = values.number(f"{key}.start", options.get("start", 0))
        return real(key, numbers - start)
    if "unit" not in options:
        raise InputError(
            f"{key}: its times are dates or clock times, such as {index[0]}, and t has no unit. "
            f'Say which of {", ".join(_SECONDS)} t counts, as in {{file = ..., unit = "day"}}.'
        )
    written = values.text(f"{key}.unit", options["unit"]).strip().lower().removesuffix("s")
    seconds = _SECONDS[name := values.choice(f"{key}.unit", written, _SECONDS)]
    if name == "year" and calendar in _MODEL_YEARS:
        seconds = _MODEL_YEARS[calendar] * _SECONDS["day"]
    try:
        elapsed = index - _start(key, index, options)
    except InputError:
        raise
    except (ValueError, TypeError, OverflowError):
        raise _no_start(key, options) from None
    return (elapsed / pd.Timedelta(seconds=seconds)).to_numpy(float)


def with_offsets(
    key: str, clock: pd.DatetimeIndex, offsets: pd.TimedeltaIndex, options: Options
) -> pd.DatetimeIndex:
    """Return dates in the zone whose offset holds at `start`, which may then do without one."""
    row = 0
    if "start" in options:
        row = int(abs(clock - _stated_date(key, options).tz_localize(None)).argmin())
    if not abs(offsets[row]) < pd.Timedelta(days=1):
        raise InputError(f"{key}: the offset from UTC at {clock[row]} is over a day. Correct it.")
    return (clock - offsets).tz_localize("UTC").tz_convert(datetime.timezone(offsets[row]))


def _in_zone(key: str, index: pd.Index, stated: Any) -> pd.DatetimeIndex:
    key += ".timezone"
    try:
        zone = zoneinfo.ZoneInfo(values.text(key, stated))
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise values.wrong(key, stated, 'a zone such as "Europe/Berlin"') from None
    if not isinstance(index, pd.DatetimeIndex):
        raise InputError(f"{key}: the times are no dates of the usual calendar. Leave it out.")
    if index.tz:
        return index.tz_convert(zone)
    order = -1 if index[-1] < index[0] else 1
    try:
        return index[::order].tz_localize(zone, ambiguous="infer")[::order]
    except ValueError as error:
        raise InputError(
            f"{key}: the times do not follow that zone's clock ({str(error).partition('. ')[0]}). "
            "Leave it out if the clock has no summer time, or give each time its offset."
        ) from None


def _start(key: str, index: pd.Index, options: Options) -> Any:
    if isinstance(index, pd.TimedeltaIndex):
        written = str(options.get("start", 0))
        if re.fullmatch(r"[\d.]*[1-9][\d.]*", written):  # pandas would take nanoseconds
            raise _no_start(key, options)
        return pd.Timedelta(written)
    if "start" not in options:
        return index.min()
    if calendar := getattr(index, "calendar", None):  # a model's, which may have 30 February
        import xarray as xr

        written = str(options["start"]).removesuffix("Z").removesuffix("+00:00")
        return xr.date_range(written, periods=1, calendar=calendar, use_cftime=True)[0]
    start = _stated_date(key, options)
    if index.tz:
        return start if start.tz else start.tz_localize(index.tz)
    if start.utcoffset():
        raise InputError(
            f"{key}.start: it has an offset from UTC, and the data's times have none. Give it as "
            "the data's own clock shows it, with no offset, or name that clock, as in "
            'timezone = "UTC".'
        )
    return start.tz_localize(None)


def _stated_date(key: str, options: Options) -> pd.Timestamp:
    try:
        if re.match(r"\s*\d", written := str(options["start"])):
            return pd.to_datetime(written, format="ISO8601")
    except (ValueError, OverflowError):
        pass
    raise _no_start(key, options)


def _no_start(key: str, options: Options) -> InputError:
    expected = 'a date of the data\'s calendar such as "2024-03-01", or for clock times "06:00:00"'
    return values.wrong(f"{key}.start", options.get("start"), expected)
