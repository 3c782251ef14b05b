"""Chooses the columns of a table that state its times, and joins them."""

import re
from dataclasses import dataclass

from spdefenics.model.inputs import dates
from spdefenics.model.inputs.entry import DataEntry
from spdefenics.model.inputs.sheet import TIME, Sheet

_COUNTER = r"(?i)#|n|no\.?|nr\.?|id|index|row|record"
_CLOCK = r"(?i).*(time|zeit|tijd|heure|clock|hh:?mm).*|tid|h?ora|hours|utc|gmt|[a-z]{1,2}[sde]t"
_HOUR = "(?i)hour|hh|hr|stunde|uur"
_PARTS = {
    "%Y": "(?i)year|yr|yy|yyyy|jahr",
    "%m": "(?i)month|mon|mo|mm|monat",
    "%d": "(?i)day|dd|dy|tag",
    "%j": "(?i)doy|day.?of.?(the.?)?year|julian.?day|jday",
}


@dataclass
class Times:
    """The `columns` that state the times, and each row's time as one text.

    Attributes:
        kind: "date", "clock" or "number".
        form: That of the dates, if only the columns' names tell it.
    """

    columns: list[int]
    cells: list[str]
    kind: str = "date"
    form: str | None = None

    def add(self, columns: list[int], cells: list[str]) -> None:
        self.columns += columns
        self.cells = [f"{old} {new}".strip() for old, new in zip(self.cells, cells, strict=True)]


def find(sheet: Sheet) -> Times:
    """Return the times: as stated, or by the columns' names, or by what they hold."""
    entry = sheet.entry
    stated = entry.items("time") if "time" in entry else []
    columns = [DataEntry(entry.name, {"time": x}).position("time", sheet.names) for x in stated]
    times = _joined(sheet, columns) if columns[1:] else _completed(sheet, columns)
    half = max(times.columns) + 1  # between spaces, AM and PM get a column of their own
    if sheet.kinds.get(half) == "text" and {*map(str.upper, sheet.cells(half))} <= {"AM", "PM"}:
        times.add([half], sheet.cells(half))
    return times


def _completed(sheet: Sheet, stated: list[int]) -> Times:
    """Take one column of times, and add the date or the time of day that it lacks."""
    dated = [column for column, kind in sheet.kinds.items() if kind == "date"]
    dated.sort(key=lambda column: not _varies(sheet, column))
    parts = _from_parts(sheet)
    days = _joined(sheet, dated[:1]) if dated else parts
    main = stated[0] if stated else _main_column(sheet, days)
    times = _joined(sheet, [main])
    kind = sheet.kinds[main]
    # A clock alone counts from midnight, which does for a single day unless `start` is a date.
    starts_at_date = dates.DATE.match(str(sheet.entry.options.get("start")))
    if kind == "clock" and days and (starts_at_date or len({*days.cells}) > 1):
        days.add([main], times.cells)
        return days
    if parts and main in parts.columns and ("unit" in sheet.entry or _repeats(times.cells)):
        return _with_clock(sheet, parts)
    if kind == "date" or "%" in str(sheet.entry.options.get("date_format")):
        return _with_clock(sheet, times)
    numbered = [column for column in sheet.called(_PARTS["%d"]) if _varies(sheet, column)]
    has_hours = sheet.called(_HOUR) or "clock" in sheet.kinds.values()
    is_split = kind == "clock" or (main in numbered and has_hours and _repeats(times.cells))
    if numbered and is_split and not stated:
        sheet.refuse(
            None,
            "its times are split into a day's number and a clock. Give dates, or one column of "
            "numbers; if one column has them all, name it as time.",
        )
    if kind == "clock" or (kind == "number" and "date_format" not in sheet.entry):
        times.kind = kind
    return times


def _main_column(sheet: Sheet, days: Times | None) -> int:
    """Return the column named as the time, or the first. Dates win over row or station numbers."""
    named = sheet.called(TIME)
    filled = [column for column in sheet.kinds if not _is_label(sheet, column)]
    first = (named or filled or list(sheet.kinds))[0]
    if named and sheet.kinds[first] != "number":
        return first
    is_counter = not named and (not sheet.names[first] or first in sheet.called(_COUNTER))
    is_time = sheet.kinds[first] == "number" and not is_counter and _varies(sheet, first)
    if (is_time and "unit" not in sheet.entry) or (named and "date_format" in sheet.entry):
        return first
    clocks = [column for column in filled if sheet.kinds[column] == "clock"]
    return (days.columns if days else clocks or [first])[0]


def _from_parts(sheet: Sheet) -> Times | None:
    """Join a column of years with those of months and days, or of days of the year."""
    for form in ("%Y %m %d", "%Y %j", "%Y %m"):
        parts = [sheet.called(_PARTS[part]) for part in form.split()]
        if all(parts):
            times = _joined(sheet, [columns[0] for columns in parts])
            times.form = form if "%j" in form else None
            return times
    return None


def _with_clock(sheet: Sheet, days: Times) -> Times:
    """Add the time of day to dates that have none."""
    are_months = len(days.columns) == 2 and not days.form
    if are_months or any(map(dates.has_clock, days.cells[:50])):
        return days
    others = [column for column in sheet.kinds if column not in days.columns]
    repeats = _repeats(days.cells)
    named = sheet.called(_HOUR) + sheet.called(_CLOCK)
    if not repeats:
        # With one row a day, a clock elsewhere may be a reading, such as the time of the peak.
        beside = [min(days.columns) - 1, max(days.columns) + 1, *sheet.called(TIME)]
        others = [c for c in others if c in beside and (c in named or not sheet.names[c])]
    named = [column for column in named if column in others]
    if clocks := [column for column in named + others if sheet.kinds[column] == "clock"]:
        days.add(clocks[:1], [cell or "?" for cell in sheet.cells(clocks[0])])
        return days
    hours = sheet.cells(named[0]) if named else [""]
    are_whole = all(map(str.isdigit, hours))
    if are_whole and max(map(len, hours)) == 4 and (repeats or named[0] in sheet.called(_HOUR)):
        days.add(named[:1], [f"{cell[:-2] or 0}:{cell[-2:]:0>2}" for cell in hours])  # HHMM
    elif are_whole and named[0] in sheet.called(_HOUR):
        days.add(*_from_hours(sheet, named[0]))
    elif named and repeats:
        both = [column + 1 for column in (*days.columns, named[0])]
        sheet.refuse(
            None,
            f"its dates repeat, and {hours[0][:40]!r} is no clock time. Name the columns and their "
            f'form, as in time = {both}, date_format = "%Y-%m-%d %H".',
        )
    return days


def _from_hours(sheet: Sheet, hour: int) -> tuple[list[int], list[str]]:
    """Return the column of hours and those of minutes and seconds after it, and the clock times."""
    minute = "(?i)minutes?|min|mn|mi"
    if hour in sheet.called("(?i)hh"):  # after any other name, mm may be millimetres
        minute += "|mm"
    if hour + 1 not in sheet.called(minute):
        return [hour], [f"{cell}:00" for cell in sheet.cells(hour)]
    columns = [*range(hour, hour + (3 if hour + 2 in sheet.called("(?i)seconds?|sec|ss") else 2))]
    rows = zip(*map(sheet.cells, columns), strict=True)
    return columns, [":".join(cell.zfill(2) if cell else "?" for cell in row) for row in rows]


def _joined(sheet: Sheet, columns: list[int]) -> Times:
    times = Times(columns[:1], sheet.cells(columns[0]))
    for column in columns[1:]:
        times.add([column], sheet.cells(column))
    return times


def _is_label(sheet: Sheet, column: int) -> bool:
    """Tell a station's name or a flag from dates in a spelling that is not known."""
    if sheet.kinds[column] not in ("text", ""):
        return False
    cells = sheet.cells(column)[:50]
    return len({cell for cell in cells if re.search(r"\d", cell)}) <= max(1, len(cells) / 2)


def _varies(sheet: Sheet, column: int) -> bool:
    return len({*sheet.cells(column)}) > 1


def _repeats(cells: list[str]) -> bool:
    return len({*cells}) < len(cells)
