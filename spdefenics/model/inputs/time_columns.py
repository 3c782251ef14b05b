"""Chooses the columns of a table that state its times, and joins them."""

import re
from dataclasses import dataclass

from spdefenics.model import values
from spdefenics.model.inputs import dates
from spdefenics.model.inputs.options import Options
from spdefenics.model.inputs.sheet import TIME, Sheet

_COUNTER = r"(?i)#|n|no\.?|nr\.?|id|index|row|record"
_CLOCK = r"(?i).*(time|zeit|tijd|heure|clock|hh:?mm).*|tid|h?ora|hours?|utc|gmt|[a-z]{1,2}[sde]t"
_PARTS = {
    "year": "(?i)year|yr|yy|yyyy|jahr",
    "month": "(?i)month|mon|mo|mm|monat",
    "day": "(?i)day|dd|dy|tag",
    "day of year": "(?i)doy|day.?of.?(the.?)?year|julian.?day|jday",
    "hour": "(?i)hour|hh|hr|stunde",
    "minute": "(?i)minute|mn|mi|min|mm",
    "second": "(?i)second|sec|ss",
}


@dataclass
class Times:
    """The `columns` that state the times, and each row's time as one text."""

    columns: list[int]
    cells: list[str]
    are_dates: bool = True


def find(sheet: Sheet, options: Options) -> Times:
    """Return the times: as stated, or by the columns' names, or by what they hold."""
    times = _times(sheet, options)
    following = max(times.columns) + 1
    if sheet.kinds.get(following) == "text" and dates.has_clock(times.cells[0]):
        halves = sheet.cells(following)
        if {half.upper() for half in halves} <= {"AM", "PM"}:
            return Times([*times.columns, following], _joined([times.cells, halves]))
    return times


def _times(sheet: Sheet, options: Options) -> Times:
    dated = [c for c in sheet.kinds if _has_dates(sheet, c)]
    dated.sort(key=lambda column: not _varies(sheet, column))
    if "time" in options:
        stated = values.items(f"{sheet.key}.time", options["time"])
        columns = [sheet.column("time", name, list(sheet.kinds)) for name in stated]
        if len(columns) > 1:
            return Times(columns, _joined([sheet.cells(column) for column in columns]))
        (main,) = columns
    else:
        main = _main_column(sheet, dated, options)
    cells = sheet.cells(main)
    if sheet.kinds[main] == "clock":
        # The clock alone counts from midnight, which does for a single day.
        has_date = bool(dates.DATE.match(str(options.get("start", ""))))
        if dated and (_varies(sheet, dated[0]) or has_date):
            return Times([dated[0], main], _joined([sheet.cells(dated[0]), cells]))
    elif main in dated or "date_format" in options:
        return _with_clock(sheet, Times([main], cells))
    if sheet.kinds[main] in ("clock", "number") and (parts := _from_parts(sheet, main, options)):
        return parts
    days = [c for c in sheet.called(_PARTS["day"]) if sheet.kinds[c] == "number"]
    if days and "time" not in options and _varies(sheet, days[0]):
        has_hours = sheet.called(_PARTS["hour"]) or "clock" in sheet.kinds.values()
        repeats = main in days and len({*cells}) < len(cells)
        if sheet.kinds[main] == "clock" or (repeats and has_hours):
            sheet.refuse(
                None,
                "its times are split into a day's number and a clock. Give dates, or one column "
                "of numbers; if one column has them all, name it as time.",
            )
    return Times([main], cells, sheet.kinds[main] != "number")


def _main_column(sheet: Sheet, dated: list[int], options: Options) -> int:
    named = sheet.called(TIME)
    filled = [c for c, what in sheet.kinds.items() if what and not _is_label(sheet, c)]
    first = (named or filled or list(sheet.kinds))[0]
    if sheet.kinds[first] != "number" or first in dated or "date_format" in options:
        return first if named or first in dated or not dated else dated[0]
    is_counter = not named and (not sheet.names(first) or first in sheet.called(_COUNTER))
    if "unit" in options or is_counter or not _varies(sheet, first):
        clocks = [c for c in filled if sheet.kinds[c] == "clock"]
        years = [] if named else sheet.called(_PARTS["year"])
        if found := dated + years + clocks:
            return found[0]
    return first


def _with_clock(sheet: Sheet, times: Times) -> Times:
    """Add the time of day to dates that have none."""
    if any(dates.has_clock(cell) for cell in times.cells[:50]):
        return times
    repeats = len({*times.cells}) < len(times.cells)
    # Where each day has one row, a clock elsewhere may be a reading, such as the time of the peak.
    beside = {min(times.columns) - 1, max(times.columns) + 1, *sheet.called(TIME)}
    allowed = [c for c in sheet.kinds if c not in times.columns and (repeats or c in beside)]
    named = [c for c in allowed if c in sheet.called(_CLOCK) or not sheet.names(c)]
    clocks = [c for c in named + allowed * repeats if sheet.kinds[c] == "clock"]
    hours = _columns(sheet, "hour", "minute", "second", taken=times.columns)
    if columns := clocks[:1]:
        clock = [cell or "?" for cell in sheet.cells(columns[0])]
    elif (columns := hours) and hours[0] in allowed:
        clock = _clock([sheet.cells(column) for column in hours])
    elif repeats and (columns := [c for c in named if c in beside and sheet.names(c)][:1]):
        if not _is_hhmm(cells := sheet.cells(columns[0])):
            both = [column + 1 for column in times.columns + columns]
            sheet.refuse(
                0,
                f"its dates repeat, and {cells[0][:40]!r} is no clock time. Name both columns and "
                f'their form, as in time = {both}, date_format = "%Y-%m-%d %H".',
            )
        clock = _clock([cells])
    else:
        return times
    return Times(times.columns + columns, _joined([times.cells, clock]))


def _is_hhmm(cells: list[str]) -> bool:
    is_clock = re.compile(r"\d{1,2}|([01]?\d|2[0-4])[0-5]\d").fullmatch
    return max(map(len, cells)) == 4 and all(map(is_clock, cells))


def _from_parts(sheet: Sheet, main: int, options: Options) -> Times | None:
    """Join the columns year, month, day and so on, if `main` is among them."""
    columns = _columns(sheet, "year", "month", "day", taken=[])
    ordinal = len(columns) == 1 and _columns(sheet, "year", "day of year", taken=[])
    columns = ordinal or columns
    if len(columns) < 2:
        return None
    parts = [sheet.cells(column) for column in columns]
    if ordinal:
        parts[1] = [day.zfill(3) for day in parts[1]]
    times = Times(columns, ["-".join(row) for row in zip(*parts, strict=True)])
    if ordinal or len(columns) == 3:
        times = _with_clock(sheet, times)
    cells = sheet.cells(main)
    is_alone = len({*cells}) == len(cells) and ("unit" not in options or main not in columns)
    return times if main in times.columns and not is_alone else None


def _columns(sheet: Sheet, *parts: str, taken: list[int]) -> list[int]:
    """Return the columns of as many of these parts, in order, as the table has."""
    found: list[int] = []
    for part in parts:
        named = [c for c in sheet.called(_PARTS[part]) if c not in found + taken]
        apart = [c for c in sheet.called("(?i)mm|min") if not {c - 1, c + 1} & {*found}]
        named = [c for c in named if c not in apart]  # those are millimetres, or a minimum
        if not named or not all(map(str.isalnum, sheet.cells(named[0])[:50])):
            break
        found.append(named[0])
    return found


def _clock(parts: list[list[str]]) -> list[str]:
    """Write hours, minutes and seconds, or hours as HHMM, as clock times."""
    if len(parts) == 1 and max(map(len, parts[0])) > 2:
        return [f"{cell[:-2] or 0}:{cell[-2:].zfill(2)}" if cell else "?" for cell in parts[0]]
    rows = zip(*parts, *[["0"] * len(parts[0])] * (len(parts) == 1), strict=True)
    return [":".join(cell.zfill(2) if cell else "?" for cell in row) for row in rows]


def _joined(columns: list[list[str]]) -> list[str]:
    return [" ".join(row).strip() for row in zip(*columns, strict=True)]


def _is_label(sheet: Sheet, column: int) -> bool:
    """Tell a station's name or a flag from dates in a spelling that is not known."""
    if sheet.kinds[column] != "text":
        return False
    cells = sheet.cells(column)[:50]
    return len({cell for cell in cells if re.search(r"\d", cell)}) <= max(1, len(cells) / 2)


def _varies(sheet: Sheet, column: int) -> bool:
    return len({*sheet.cells(column)}) > 1


def _has_dates(sheet: Sheet, column: int) -> bool:
    if sheet.kinds[column] != "number":
        return sheet.kinds[column] == "date"
    sample = [row[column] for row in sheet.rows[:: 1 + len(sheet.rows) // 200] if row[column:]]
    return sum(bool(dates.COMPACT.fullmatch(cell)) for cell in sample) > 0.7 * len(sample)
