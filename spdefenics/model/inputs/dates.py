"""Dates and clock times, as people and loggers spell them. What is in doubt is refused."""

import re
from collections.abc import Callable
from typing import NoReturn

import numpy as np
import pandas as pd

type Refuse = Callable[[int, str], NoReturn]  # a row, for a reason

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_WEEKDAY = r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_CLOCK = r"(\d+)(?::(\d\d)(?::(\d\d))?([.,]\d+)?|(?= ?[ap]\.?m\b))(?: ?([ap])\.?m\b\.?)?"
_ZONE = r" ?(?:(?:utc|gmt)?([-+]\d\d?):?(\d\d)?\b|([a-z]{1,4})\b)"
_DAY = r"(?:1[789]|2[01])\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
_DAYS = r"(\d{1,6}) days?,? ?"  # as pandas writes a duration
_TIME_OF_DAY = re.compile(rf"(?i){_CLOCK}(?:{_ZONE})?")
CLOCK = re.compile(rf"(?i)(?:{_DAYS})?{_CLOCK}(?:{_ZONE})?")
COMPACT = re.compile(rf"{_DAY}(?:(?:[01]\d|2[0-4])(?:[0-5]\d){{0,2}})?")
DATE = re.compile(  # how a cell with a date starts
    rf"(?i)(?:{_WEEKDAY}\W+)?(?:\d{{1,4}}([-/.]) ?\d\d?\1 ?(?:\d\d?|\d{{4}})(?![\d.]\d|,\d+$|\d)"
    rf"|\d{{4}}[-/年]\d(?!\d\d\d)|\d\d?[-/]\d{{4}}$|\d{{8}}[ T:_]\d|\d{{8}}-\d{{4}}"
    rf"|(?:\d+\w{{0,2}}\W*)?{_MONTH}[-.,/ ]*\d[-\w.,:/+ ]*$)"
)
_DIGITS_ONLY = re.compile(
    r"^(\d{8}[-T :_]?|\d{4}-\d\d-\d\d[T ])(\d\d)(\d\d)?(\d\d)?(?![:\d]| ?[APap])"
)
_AFTER_DATE = re.compile(rf"(?i)(?:(?<![\d:])|(?<=\d{{4}}:)){_CLOCK}(?:{_ZONE})?")
_YEAR_FIRST = "%y %m %d"
_FORMATS = {  # by a date's shape, in which 9 is a number of one or two digits
    "Y 9 9": ["%Y %m %d"],
    "9 9 Y": ["%d %m %Y", "%m %d %Y"],
    "9 9 9": ["%d %m %y", "%m %d %y", _YEAR_FIRST],
    "Y b 9": ["%Y %b %d"],
    "9 b Y": ["%d %b %Y"],
    "9 b 9": ["%d %b %y"],
    "b 9 Y": ["%b %d %Y"],
    "b 9 9": ["%b %d %y"],
    "Y 9": ["%Y %m"],
    "9 Y": ["%m %Y"],
    "Y b": ["%Y %b"],
    "b Y": ["%b %Y"],
    "Y j": ["%Y %j"],
    "YY": ["%Y%m%d"],
}
_DAY_IN_MICROSECONDS = 86400 * 10**6


def has_clock(cell: str) -> bool:
    return bool(_AFTER_DATE.search(cell[:100]) or _DIGITS_ONLY.match(cell))


def durations(cells: list[str], in_minutes: bool, refuse: Refuse) -> pd.TimedeltaIndex:
    """Read clock times. With `in_minutes`, two numbers are minutes and seconds."""
    found, zones = [], set()
    for row, cell in enumerate(cells):
        days = re.match(_DAYS, cell) if "day" in cell else None
        match = _TIME_OF_DAY.fullmatch(cell, days.end() if days else 0)
        if not match or (since := _microseconds(match, in_minutes)) is None:
            refuse(row, f"{cell[:40]!r} is no clock time. Take out totals and notes.")
        zones.add(match.group(6, 7, 8))
        if len(zones) > 1:
            refuse(row, f"{cell[:40]!r} does not end as the times before it. Write all alike.")
        found.append(since + (int(days[1]) * _DAY_IN_MICROSECONDS if days else 0))
    return pd.TimedeltaIndex(np.array(found, "m8[us]"))


def read(
    cells: list[str], stated: str | None, has_start: bool, refuse: Refuse
) -> tuple[pd.DatetimeIndex, pd.TimedeltaIndex | None]:
    """Return what the clock showed, and if the cells say so, by how much that is ahead of UTC."""
    ends = cells[0] + cells[-1]
    if stated or re.fullmatch(r"(\d{4}-\d\d-\d\d([T ][\d:.]{5,15})?){2}", ends):
        whole = _parsed(cells, stated or "ISO8601")  # the quick way, where there are no offsets
        if whole.notna().all() and whole.tz is None:
            return whole, None
    days, clocks, offsets = _split(cells, refuse)
    rows, distinct = pd.factorize(np.array(days, object))
    if stated:
        formats = [re.sub(r"[ T:_,]*%[HIXT].*", "", stated)]
    else:
        distinct = [_words(day) for day in distinct]
        formats = _FORMATS.get(_shape(distinct[0]), [""])
        if re.match(r"\d+\.", days[0]):  # with points, the day is first
            formats = formats[:1]
    readings = {form: _parsed(list(distinct), form)[rows] + clocks for form in formats}
    if all(reading.hasnans for reading in readings.values()):
        row = max(int(reading.isna().argmax()) for reading in readings.values())
        refuse(
            row,
            f"{cells[row][:40]!r} is neither a number nor a date like the others. Take out "
            'totals and notes, or give the dates\' form, as in date_format = "%d.%m.%y".',
        )
    found = _likely(readings, offsets, "/" in days[0])
    origins = [reading[0] if not has_start else found[0][0] for reading in found]
    for reading, origin in zip(found[1:], origins[1:], strict=True):
        if (differs := reading - origin != found[0] - origins[0]).any():
            mark = next((x for x in "/-. " if x in days[0]), "")
            choices = [form.replace(" ", mark) for form in formats if readings[form].notna().all()]
            refuse(
                int(differs.argmax()),
                f"in {cells[differs.argmax()]!r}, the day or the month may come first. Say which, "
                "as date_format = " + " or ".join(f'"{form}"' for form in choices) + ".",
            )
    return found[0], offsets


def _likely(
    readings: dict[str, pd.DatetimeIndex], offsets: pd.TimedeltaIndex | None, has_slashes: bool
) -> list[pd.DatetimeIndex]:
    """Return the ways to read the dates that the order and the spacing of the rows leave."""
    found = {form: reading for form, reading in readings.items() if not reading.hasnans}
    steps = {
        form: np.diff(reading if offsets is None else reading - offsets) / np.timedelta64(1, "D")
        for form, reading in found.items()
    }
    tests: list[Callable[[str], bool]] = [
        lambda form: steps[form].min() > -0.05 or steps[form].max() <= 0,  # summer time may end
        lambda form: abs(steps[form]).max() < 1,  # a log that runs on through midnight
        lambda form: not (has_slashes and form == _YEAR_FIRST and abs(steps[form]).max() >= 365),
    ]
    for test in tests:
        found = {form: reading for form, reading in found.items() if test(form)} or found
    return list(found.values())


def _split(
    cells: list[str], refuse: Refuse
) -> tuple[list[str], pd.TimedeltaIndex, pd.TimedeltaIndex | None]:
    """Return each cell's day as text, its time of day, and its offset."""
    days, clocks, zones = [], [], []
    for cell in cells:
        cell = cell[:100]
        if digits := _DIGITS_ONLY.match(cell):
            day, *clock = digits.groups("00")
            cell = f"{day.rstrip('-T :_')} {':'.join(clock)}{cell[digits.end() :]}"
        match = _AFTER_DATE.search(cell)
        since = _microseconds(match, False) if match else 0
        if match and since is not None and since <= _DAY_IN_MICROSECONDS:
            cell = cell[: match.start()].rstrip(" T:_,@-") + cell[match.end() :]
        days.append(cell)
        clocks.append(since or 0)
        zones.append(match.group(6, 7, 8) if match else None)
    minutes = {zone: _offset(*zone) if zone else None for zone in dict.fromkeys(zones)}
    names = {zone[2] for zone in minutes if zone and zone[2] and minutes[zone] is None}
    times, known = pd.TimedeltaIndex(np.array(clocks, "m8[us]")), [minutes[zone] for zone in zones]
    if len(names) <= 1 and {*known} == {None}:
        return days, times, None
    if None in known:
        row = next(row for row, zone in enumerate(zones) if row and zone != zones[row - 1])
        refuse(row, "its time zone is not stated as in the row before. Give all rows an offset.")
    return days, times, pd.TimedeltaIndex(np.array(known, "m8[m]"))


def _microseconds(clock: re.Match[str], in_minutes: bool) -> int | None:
    first, second, third, fraction, half = clock.group(1, 2, 3, 4, 5)
    parts = [int(first[:10]), int(second or 0), int(third or 0)]
    if parts[1] > 59 or parts[2] > 60 or parts[0] > (12 if half else 10**8):
        return None
    if half:
        parts[0] = parts[0] % 12 + 12 * (half in "pP")
    elif third is None and (in_minutes or fraction):
        parts = [0, *parts[:2]]
    seconds = 3600 * parts[0] + 60 * parts[1] + parts[2]
    return seconds * 10**6 + (int(fraction[1:7].ljust(6, "0")) if fraction else 0)


def _offset(hours: str | None, minutes: str | None, name: str | None) -> int | None:
    if hours:
        return 60 * int(hours) + int(hours[0] + (minutes or "0"))
    return 0 if name and name.upper() in ("Z", "UTC", "GMT") else None


def _words(day: str) -> str:
    """Return a date's numbers and its month's name, with single spaces between them."""
    day = re.sub(rf"{_WEEKDAY}|(?<=\d)(?:st|nd|rd|th)\b|[年月日]", " ", day.lower())
    return " ".join(
        word[:3] if word.isalpha() else word for word in re.findall(r"\d+|[^\W\d]+", day)
    )


def _shape(words: str) -> str:
    by_digits = {1: "9", 2: "9", 3: "j", 4: "Y", 8: "YY"}
    return " ".join("b" if x.isalpha() else by_digits.get(len(x), "") for x in words.split())


def _parsed(cells: list[str], form: str) -> pd.DatetimeIndex:
    """Return NaT for what is no date of this form. pandas would take "now" for one."""
    try:
        if form and {"now", "today"}.isdisjoint(cells):
            return pd.to_datetime(cells, format=form, errors="coerce").as_unit("us")
    except (ValueError, re.error):  # the form itself is none, or the offsets differ
        pass
    return pd.DatetimeIndex(np.full(len(cells), "NaT", "M8[us]"))
