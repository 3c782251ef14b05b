"""Coordinates as numbers: dates and durations count from `start`, in `unit`."""

import datetime
import re
import warnings
import zoneinfo
from typing import Any

import pandas as pd

from spdefenics.model import values
from spdefenics.model.inputs.entry import DataEntry
from spdefenics.model.inputs.gaps import real
from spdefenics.model.inputs.table import Array
from spdefenics.runtime.errors import InputError

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}
_SECONDS["year"] = 31557600  # 365.25 days
_START = 'a date of the data\'s calendar such as "2024-03-01", or for clock times "06:00:00"'
_MODEL_YEARS = {"360_day": 360, "noleap": 365, "all_leap": 366}  # in days


def to_ticks(entry: DataEntry, index: pd.Index) -> Array:
    """Return an axis' coordinates."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    calendar = getattr(index, "calendar", None)  # xarray's index of cftime dates has one
    if not calendar and index.inferred_type in ("date", "datetime"):
        stamps = [pd.Timestamp(date) for date in index]
        index = pd.DatetimeIndex([stamp.tz_localize(None) for stamp in stamps])
        if any(stamp.tzinfo for stamp in stamps):
            offsets = pd.TimedeltaIndex([stamp.tzinfo and stamp.utcoffset() for stamp in stamps])
            index = with_offsets(entry, index, offsets)
    if "timezone" in entry:
        index = _in_zone(entry, index)
    if not calendar and not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        numbers = real(entry, index.to_numpy())
        if "unit" in entry:
            raise entry.error(
                "the times are plain numbers, which have the unit of t. Leave it out, "
                "and scale the argument if need be, as in rain(24*t). If they are dates in a "
                'table, such as 202401, give their form, as in date_format = "%Y%m".',
                "unit",
            )
        return real(entry, numbers - entry.number("start", 0))
    if "unit" not in entry:
        raise entry.error(
            f"its times are dates or clock times, such as {index[0]}, and t has no unit. "
            f'Say which of {", ".join(_SECONDS)} t counts, as in {{file = ..., unit = "day"}}.'
        )
    written = entry.text("unit").strip().lower().removesuffix("s")
    seconds = _SECONDS[name := values.choice(f"{entry.key}.unit", written, _SECONDS)]
    if name == "year" and calendar in _MODEL_YEARS:
        seconds = _MODEL_YEARS[calendar] * _SECONDS["day"]
    try:
        elapsed = index - _start(entry, index)
    except InputError:
        raise
    except (ValueError, TypeError, OverflowError):
        raise entry.wrong("start", _START) from None
    return (elapsed / pd.Timedelta(seconds=seconds)).to_numpy(float)


def cf_times(entry: DataEntry, coordinate: Any) -> pd.Index:
    """Return an xarray Variable's times. By CF's `units`, numbers may be dates or durations."""
    import xarray as xr  # slow to import, and of no use to a series

    units = str(coordinate.attrs.get("units", coordinate.encoding.get("units", ""))).strip()
    is_dated = " since " in units
    is_even = not re.match("(?i)month|year", units)  # months and years vary, so they stay numbers
    if coordinate.dtype.kind in "iuf" and units and ("unit" in entry or (is_dated and is_even)):
        try:
            if not is_dated:
                return pd.to_timedelta(coordinate.values, {"d": "D"}.get(units, units.lower()))
            with warnings.catch_warnings(action="ignore"):  # that it falls back on cftime
                coordinate = xr.coders.CFDatetimeCoder().decode(coordinate).load()
        except (ValueError, OverflowError):
            raise entry.error(
                f"its times count {units[:60]!r}, which is no fixed length of time, or has "
                "no date. Leave unit out, so that t counts as they do, or else give extent."
            ) from None
    index = coordinate.to_index_variable().to_index()
    if isinstance(index, pd.DatetimeIndex) and not index.tz and is_dated:
        # xarray gives CF's dates in UTC. The offset of their origin is the data's own clock.
        index = index.tz_localize("UTC")
        if offset := re.search(r":[\d.]+ ?([-+])(\d\d?):?(\d\d)?$", units):
            return index.tz_convert("{}{:0>2}:{}".format(*offset.groups("00")))
    return index


def with_offsets(
    entry: DataEntry, clock: pd.DatetimeIndex, offsets: pd.TimedeltaIndex
) -> pd.DatetimeIndex:
    """Return dates in the zone whose offset holds at `start`, which may then do without one."""
    row = 0
    if "start" in entry:
        row = int(abs(clock - _stated_date(entry).tz_localize(None)).argmin())
    if not abs(offsets[row]) < pd.Timedelta(days=1):
        raise entry.error(f"the offset from UTC at {clock[row]} is over a day. Correct it.")
    return (clock - offsets).tz_localize("UTC").tz_convert(datetime.timezone(offsets[row]))


def _in_zone(entry: DataEntry, index: pd.Index) -> pd.DatetimeIndex:
    try:
        zone = zoneinfo.ZoneInfo(entry.text("timezone"))
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise entry.wrong("timezone", 'a zone such as "Europe/Berlin"') from None
    if not isinstance(index, pd.DatetimeIndex):
        raise entry.error("the times are no dates of the usual calendar. Leave it out.", "timezone")
    if index.tz:
        return index.tz_convert(zone)
    order = -1 if index[-1] < index[0] else 1
    try:
        return index[::order].tz_localize(zone, ambiguous="infer")[::order]
    except ValueError as error:
        raise entry.error(
            f"the times do not follow that zone's clock ({str(error).partition('. ')[0]}). "
            "Leave it out if the clock has no summer time, or give each time its offset.",
            "timezone",
        ) from None


def _start(entry: DataEntry, index: pd.Index) -> Any:
    if isinstance(index, pd.TimedeltaIndex):
        written = str(entry.options.get("start", 0))
        if re.fullmatch(r"[\d.]*[1-9][\d.]*", written):  # pandas would take nanoseconds
            raise entry.wrong("start", _START)
        return pd.Timedelta(written)
    if "start" not in entry:
        return index.min()
    if calendar := getattr(index, "calendar", None):  # a model's, which may have 30 February
        import xarray as xr

        written = str(entry.options["start"]).removesuffix("Z").removesuffix("+00:00")
        return xr.date_range(written, periods=1, calendar=calendar, use_cftime=True)[0]
    start = _stated_date(entry)
    if index.tz:
        return start if start.tz else start.tz_localize(index.tz)
    if start.utcoffset():
        raise entry.error(
            "it has an offset from UTC, and the data's times have none. Give it as the data's own "
            'clock shows it, with no offset, or name that clock, as in timezone = "UTC".',
            "start",
        )
    return start.tz_localize(None)


def _stated_date(entry: DataEntry) -> pd.Timestamp:
    try:
        if re.match(r"\s*\d", written := str(entry.options["start"])):
            return pd.to_datetime(written, format="ISO8601")
    except (ValueError, OverflowError):
        pass
    raise entry.wrong("start", _START)
