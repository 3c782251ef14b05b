"""A series from a table, as spreadsheets and loggers save it. What is ambiguous is refused."""

import itertools
import re
import statistics
from collections.abc import Iterable

import numpy as np
import pandas as pd

from spdefenics.model.inputs import dates, series, time_columns
from spdefenics.model.inputs.cells import Cells, Typed
from spdefenics.model.inputs.entry import DataEntry
from spdefenics.model.inputs.sheet import Sheet
from spdefenics.model.inputs.table import Array, Table
from spdefenics.model.inputs.ticks import with_offsets

_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[{0}]\d{{3}})+"
_DIGITS = re.compile(r"[-+]?[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)?")
_WITH_TENTHS = re.compile(r"\d+:\d\d[.,]\d+")
_TOTAL = "Take out titles, totals and notes"


def read(entry: DataEntry, cells: Cells) -> Table:
    """Return the column that is meant, by its times."""
    sheet = Sheet(entry, cells)
    if len(sheet.rows) < 2:
        sheet.refuse(None, series.TOO_SHORT)
    times = time_columns.find(sheet)
    written = _readings(sheet, times.columns)
    if "" in times.cells:
        sheet.refuse(times.cells.index(""), f"its time is missing. {_TOTAL}, or fill it in.")
    mark = _decimal_mark(sheet, [written, times.cells] if times.kind == "number" else [written])
    if times.kind == "number":
        index = pd.Index(_numbers(sheet, times.cells, mark))
        for row in np.flatnonzero(~np.isfinite(index)).tolist():
            advice = 'or for dates give their form, as in date_format = "%d.%m.%y"'
            sheet.refuse(row, f"{times.cells[row][:40]!r} is no number. {_TOTAL}, {advice}.")
    elif times.kind == "clock":
        index = dates.durations(times.cells, _in_minutes(sheet, times), sheet.refuse)
    else:
        if re.fullmatch(r"(\d{8}){2}", times.cells[0] + str(entry.options.get("start"))):
            # A start and times of YYYYMMDD count days.
            entry = DataEntry(entry.name, {"unit": "day", **entry.options})
        index = _dates(sheet, times)
    index.name = next(iter(sheet.names[times.columns[0]]), None)
    kept = ~_events(sheet, written, index)
    by_time = pd.Series(_numbers(sheet, written, mark), index)[kept]
    texts, lines = [*itertools.compress(written, kept)], [*itertools.compress(sheet.lines, kept)]
    return series.read(entry, by_time, texts, lines)


def _readings(sheet: Sheet, times: list[int]) -> list[str]:
    """Return the cells of the column of values."""
    names = {column: names for column, names in sheet.names.items() if column not in times}
    if not names:
        sheet.refuse(None, "it has no column of values beside its times.")
    if "column" not in sheet.entry:
        # Before the times stand a station's name, or the row numbers that pandas and R write.
        labels = [c for c in names if c < times[0] and sheet.kinds[c] == "text"]
        labels += [c for c in names if sheet.kinds[c] in ("date", "clock")]
        labels += [0] if names.get(0) == [] else []
        names = {column: names[column] for column in names if column not in labels} or names
    cells = sheet.cells(sheet.entry.position("column", names))
    if sheet.delimiter != " ":
        return cells
    # Between spaces, an empty cell moves the others left, so a short row has no sure reading.
    usual = statistics.mode(map(len, sheet.rows))
    last = max((c for c in range(usual) if sheet.kinds.get(c) != "text"), default=0)
    return [cell if len(row) > last else "" for cell, row in zip(cells, sheet.rows, strict=True)]


def _decimal_mark(sheet: Sheet, columns: Iterable[list[str]]) -> str:
    if "decimal" in sheet.entry:
        return sheet.entry.choice("decimal", (".", ","))
    may_group = re.compile(f"{_GROUPED.format('.')}|{_GROUPED.format(',')}")
    ambiguous = None
    for row, cell in itertools.chain(*map(enumerate, columns)):
        if ("." in cell or "," in cell) and not isinstance(cell, Typed) and _DIGITS.fullmatch(cell):
            if not may_group.fullmatch(cell):
                return max(".,", key=cell.rfind)
            if not ambiguous and ("," in cell or sheet.delimiter == ";"):
                ambiguous = row, cell
    if ambiguous:
        sheet.refuse(
            ambiguous[0],
            f"in {ambiguous[1]!r}, the mark may be a decimal one or divide thousands. Give "
            'decimal = "," or decimal = ".".',
        )
    return "."


def _numbers(sheet: Sheet, cells: list[str], mark: str) -> Array:
    """Return NaN for text. Python's float reads the numbers, since pandas' rounds differently."""
    dividers = ",.".replace(mark, "") + " '"
    plain = re.compile(rf"[-+]?(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)(?:[eEdD][-+]?\d+)?")
    grouped = re.compile(rf"{_GROUPED.format(dividers)}(?:[{mark}]\d*)?")

    def number(row: int, cell: str) -> float:
        if isinstance(cell, Typed) and _DIGITS.fullmatch(cell):
            return float(cell)
        if plain.fullmatch(cell):
            return float(cell.replace(",", ".").lower().replace("d", "e"))
        if grouped.fullmatch(cell):
            return float(re.sub(f"[{dividers}]", "", cell).replace(",", "."))
        if _DIGITS.fullmatch(cell):  # so the mark may be the wrong one for all
            reason = f"is no number with the decimal mark {mark!r}. Write all numbers alike"
            sheet.refuse(row, f"{cell[:40]!r} {reason}.")
        return np.nan

    return np.fromiter(itertools.starmap(number, enumerate(cells)), float, len(cells))


def _dates(sheet: Sheet, times: time_columns.Times) -> pd.DatetimeIndex:
    form = times.form
    is_typed = isinstance(sheet.cells(times.columns[0])[0], Typed)
    if "date_format" in sheet.entry and not (is_typed and dates.DATE.match(times.cells[0])):
        form = sheet.entry.text("date_format")
    clock, offsets = dates.read(times.cells, form, "start" in sheet.entry, sheet.refuse)
    return clock if offsets is None else with_offsets(sheet.entry, clock, offsets)


def _in_minutes(sheet: Sheet, times: time_columns.Times) -> bool:
    """Tell whether 01:30 is a minute and a half."""
    if "date_format" in sheet.entry:
        return sheet.entry.choice("date_format", ("hh:mm", "mm:ss")) == "mm:ss"
    names = " ".join(sheet.names[times.columns[0]]).lower()
    if re.search(r"\bh\w*:m", names):
        return False
    if re.search(r"\bm\w*:s", names) or any(map(_WITH_TENTHS.fullmatch, times.cells)):
        return True
    unit = str(sheet.entry.options.get("unit")).lower()
    is_stopwatch = re.search(r"\b(min|sec|s\b)", names) or "second" in unit
    if is_stopwatch and re.fullmatch(r"0+:\d\d", times.cells[0]):
        sheet.refuse(
            1,
            f"{times.cells[1]!r} may be hours and minutes, or minutes and seconds. Give "
            'date_format = "hh:mm" or date_format = "mm:ss".',
        )
    return False


def _events(sheet: Sheet, written: list[str], index: pd.Index) -> np.ndarray:
    """Mark the rows in which a logger notes an event between two readings. They are no gaps.

    Such a row has no reading, fills a column that readings leave empty, and is out of step.
    """
    is_empty = np.array([not cell for cell in written])
    is_event = np.zeros(len(written), bool)
    if not 0 < is_empty.sum() < len(written) - 2:
        return is_event
    for column in sheet.kinds:
        is_filled = np.array([*map(bool, sheet.cells(column))])
        if is_filled[~is_empty].mean() < 0.5:
            is_event |= is_filled & is_empty
    times = index.to_numpy(float) if index.dtype == float else index.asi8.astype(float)
    readings = np.r_[-np.inf, np.sort(times[~is_empty]), np.inf]
    usual = np.quantile(np.diff(readings[1:-1]), 0.5, method="lower")
    following = readings.searchsorted(times).clip(1, len(readings) - 1)
    nearest = np.minimum(times - readings[following - 1], readings[following] - times)
    return is_event & (nearest < 0.85 * usual)
