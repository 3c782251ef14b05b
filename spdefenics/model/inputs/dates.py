"""Dates and clock times, as people and loggers spell them. What is ambiguous is refused.

A cell is split into its day, its time of day and its zone, since pandas reads neither 24:00 nor
offsets that change. pandas then reads the days, in each form that fits them.
"""

import re
from collections.abc import Callable
from typing import NoReturn

import numpy as np
import pandas as pd

type Refuse = Callable[[int, str], NoReturn]  # a row, for a reason

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_WEEKDAY = r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*"
# Its groups are three numbers, the last one's fraction, and the a or p of AM or PM.
_CLOCK = r"(\d+)(?::(\d\d)(?::(\d\d))?([.,]\d+)?|(?= ?[ap]\.?m\b))(?: ?([ap])\.?m\b\.?)?"
_ZONE = r" ?(?:(?:utc|gmt)?([-+]\d\d?):?(\d\d)?\b|(?!min)([a-z]{1,4})\b)"  # an offset, or a name
_DAY = r"(?:1[789]|2[01])\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
CLOCK = re.compile(rf"(?i)(?:\d{{1,6}} days?,? ?)?{_CLOCK}(?:{_ZONE})?")
COMPACT = re.compile(rf"{_DAY}(?:(?:[01]\d|2[0-4])(?:[0-5]\d){{0,2}})?")  # YYYYMMDD[hh[mm[ss]]]
DATE = re.compile(  # how a cell with a date starts
    rf"(?i)(?:{_WEEKDAY}\W+)?(?:\d{{1,4}}([-/.]) ?\d\d?\1 ?(?:\d\d?|\d{{4}})(?![\d.]\d|,\d+$|\d)"
    rf"|\d{{4}}[-/年]\d(?!\d\d\d)|\d\d?[-/]\d{{4}}$|\d{{8}}[ T:_]\d|\d{{8}}-\d{{4}}"
    rf"|(?:\d+\w{{0,2}}\W*)?{_MONTH}[-.,/ ]*\d[-\w.,:/+ ]*$)"
)
_WITHOUT_COLONS = re.compile(  # a day, and then hh, hhmm or hhmmss
    r"^(\d{8}[-T :_]?|\d{4}-\d\d-\d\d[T ])(\d\d)(\d\d)?(\d\d)?(?![:\d]| ?[APap])"
)
_TIME_OF_DAY = re.compile(rf"(?i)(?:(?<![\d:])|(?<=\d{{4}}:)){_CLOCK}(?:{_ZONE})?")
_DAYS = re.compile(r"(\d+ days?)?")  # before a clock, as pandas writes a duration
_DAY_FIRST = ("%d %m %Y", "%d %m %y", "%d %b %Y", "%d %b %y")
_MONTH_FIRST = ("%m %d %Y", "%m %d %y", "%b %d %Y", "%b %d %y", "%m %Y", "%b %Y")
_YEAR_FIRST = ("%Y %m %d", "%y %m %d", "%Y %b %d", "%Y %m", "%Y %b", "%Y%m%d")


def has_clock(cell: str) -> bool:
    return bool(_TIME_OF_DAY.search(cell[:100]) or _WITHOUT_COLONS.match(cell))


def durations(cells: list[str], in_minutes: bool, refuse: Refuse) -> pd.TimedeltaIndex:
    """Read clock times. With `in_minutes`, two numbers are minutes and seconds."""
    days, clocks, offsets = _split(cells, refuse, in_minutes)
    for row, day in enumerate(days):
        if not (CLOCK.fullmatch(cells[row][:100]) and _DAYS.fullmatch(day)):
            refuse(row, f"{cells[row][:40]!r} is no clock time. Take out totals and notes.")
    if offsets is not None and offsets.nunique() > 1:
        refuse(int((offsets != offsets[0]).argmax()), "its offset differs. Write all times alike.")
    return clocks + np.array([int(day.partition(" ")[0] or 0) for day in days], "m8[D]")


def read(
    cells: list[str], stated: str | None, has_start: bool, refuse: Refuse
) -> tuple[pd.DatetimeIndex, pd.TimedeltaIndex | None]:
    """Return what the clock showed, and if the cells say so, by how much that is ahead of UTC."""
    if stated or re.fullmatch(r"(\d{4}-\d\d-\d\d([T ][\d:.]{5,15})?){2}", cells[0] + cells[-1]):
        whole = _parsed(cells, stated or "ISO8601")  # the quick way, where there are no offsets
        if whole.notna().all() and whole.tz is None:
            return whole, None
    days, clocks, offsets = _split(cells, refuse)
    rows, distinct = pd.factorize(np.array(days, object))
    if stated:
        forms = [re.sub(r"[ T:_,]*%[HIXT].*", "", stated)]  # the day's part of it
    else:
        distinct = [_words(day) for day in distinct]
        forms = [*_DAY_FIRST, *_MONTH_FIRST, *_YEAR_FIRST]
        forms = [form for form in forms if not _parsed(distinct[:1], form).hasnans]
        if re.match(r"\d\d?\.\s*\d+\.", days[0]):  # with points, the day is first
            forms = [form for form in forms if form in _DAY_FIRST]
    readings = {form: _parsed(list(distinct), form)[rows] + clocks for form in forms}
    fitting = {form: reading for form, reading in readings.items() if not reading.hasnans}
    if not fitting:
        row = max((int(reading.isna().argmax()) for reading in readings.values()), default=0)
        refuse(
            row,
            f"{cells[row][:40]!r} is neither a number nor a date like the others. Take out "
            'titles, totals and notes, or give the dates\' form, as in date_format = "%d.%m.%y".',
        )
    first, *others = _likely(fitting, offsets, "/" in days[0])
    for other in others:
        # Without a start, only the times since the first row matter.
        differs = other != first if has_start else other - other[0] != first - first[0]
        if differs.any():
            mark = next((mark for mark in "/-. " if mark in days[0]), "")
            choices = " or ".join(f'"{form.replace(" ", mark)}"' for form in fitting)
            refuse(
                int(differs.argmax()),
                f"in {cells[differs.argmax()]!r}, the day or the month may come first. Say which, "
                f"as date_format = {choices}.",
            )
    return first, offsets


def _likely(
    readings: dict[str, pd.DatetimeIndex], offsets: pd.TimedeltaIndex | None, has_slashes: bool
) -> list[pd.DatetimeIndex]:
    """Return the ways to read the dates that the order and the spacing of the rows leave."""
    steps = {
        form: np.diff(reading if offsets is None else reading - offsets) / np.timedelta64(1, "D")
        for form, reading in readings.items()
    }
    tests: list[Callable[[str], bool]] = [
        # The rows are in order, but for the hour that is repeated when summer time ends.
        lambda form: steps[form].min() > -0.05 or steps[form].max() <= 0,
        lambda form: abs(steps[form]).max() < 1,  # a log runs on through midnight, with no leap
        lambda form: not (has_slashes and form == "%y %m %d" and abs(steps[form]).max() >= 365),
    ]
    for test in tests:
        readings = {form: reading for form, reading in readings.items() if test(form)} or readings
    return list(readings.values())


def _split(
    cells: list[str], refuse: Refuse, in_minutes: bool = False
) -> tuple[list[str], pd.TimedeltaIndex, pd.TimedeltaIndex | None]:
    """Return each cell's day as text, its time of day, and its offset."""
    days, clocks, zones = [], [], []
    for cell in cells:
        cell = cell[:100]
        if digits := _WITHOUT_COLONS.match(cell):
            day, *clock = digits.groups("00")
            cell = f"{day.rstrip('-T :_')} {':'.join(clock)}{cell[digits.end() :]}"
        match = _TIME_OF_DAY.search(cell)
        since = _microseconds(match, in_minutes) if match else None
        if match and since is not None and (since <= 86400e6 or not match.start()):
            cell = cell[: match.start()].rstrip(" T:_,@-") + cell[match.end() :]
        days.append(cell)
        clocks.append(since or 0)
        zones.append(_zone(*match.group(6, 7, 8)) if match else None)
    times, distinct = pd.TimedeltaIndex(np.array(clocks, "m8[us]")), {*zones}
    if all(isinstance(zone, int) for zone in distinct):
        return days, times, pd.TimedeltaIndex(np.array(zones, "m8[m]"))
    if len(distinct - {None}) > 1 or any(isinstance(zone, int) for zone in distinct):
        row = next(row for row, zone in enumerate(zones) if zone != zones[0])
        refuse(row, "its time zone is not stated as in the row before. Give all rows an offset.")
    return days, times, None


def _microseconds(clock: re.Match[str], in_minutes: bool) -> int | None:
    """Return the time since midnight, or None if no clock shows it."""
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


def _zone(hours: str | None, minutes: str | None, name: str | None) -> int | str | None:
    """Return the offset in minutes, or a name such as CET, which may mean several."""
    if hours:
        return 60 * int(hours) + int(hours[0] + (minutes or "0"))
    return 0 if name and name.upper() in ("Z", "UTC", "GMT") else name


def _words(day: str) -> str:
    """Return a date's numbers and its month's first letters, with single spaces between them."""
    day = re.sub(rf"{_WEEKDAY}|(?<=\d)(?:st|nd|rd|th)\b|[年月日]", " ", day.lower())
    words = re.findall(r"\d+|[^\W\d]+", day)
    return " ".join(word[:3] if word.isalpha() else word for word in words)


def _parsed(cells: list[str], form: str) -> pd.DatetimeIndex:
    """Return NaT for what is no date of this form. pandas would take "now" for one."""
    try:
        if form and {"now", "today"}.isdisjoint(cells):
            return pd.to_datetime(cells, format=form, errors="coerce").as_unit("us")
    except (ValueError, re.error):  # the form itself is none, or the offsets differ
        pass
    return pd.DatetimeIndex(np.full(len(cells), "NaT", "M8[us]"))
