"""A series from a table, as spreadsheets and loggers save it. What is in doubt is refused."""

import itertools
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from spdefenics.model import values
from spdefenics.model.inputs import dates, series, time_columns
from spdefenics.model.inputs.cells import Cells, Typed
from spdefenics.model.inputs.options import Options
from spdefenics.model.inputs.sheet import Sheet
from spdefenics.model.inputs.table import Array, Table
from spdefenics.model.inputs.ticks import with_offsets

_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[{0}]\d{{3}})+"
_DIGITS = re.compile(r"[-+]?[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)?")
_TOTAL = "Take out totals and notes"


def read(key: str, name: str, cells: Cells, options: Options) -> Table:
    """Return the column that is meant, by its times."""
    sheet = Sheet(key, cells)
    times = time_columns.find(sheet, options)
    column = _value_column(sheet, name, times.columns, options)
    if "" in times.cells:
        sheet.refuse(times.cells.index(""), f"its time is missing. {_TOTAL}, or fill it in.")
    if len(sheet.rows) < 2:
        sheet.refuse(None, "a series needs two rows or more. Write a constant as a number.")
    written = _readings(sheet, column)
    mark = _decimal_mark(sheet, [written, *[times.cells] * (not times.are_dates)], options)
    numbers = _numbers(sheet, written, mark)
    if times.are_dates:
        index, options = _dates(sheet, times, options)
    else:
        index = pd.Index(_numbers(sheet, times.cells, mark))
        for row in np.flatnonzero(~np.isfinite(index)).tolist():
            advice = 'or for dates give their form, as in date_format = "%d.%m.%y"'
            sheet.refuse(row, f"{times.cells[row][:40]!r} is no number. {_TOTAL}, {advice}.")
    kept = ~_events(sheet, written, index)
    index.name = next(iter(sheet.names(times.columns[0])), None)
    by_line = pd.Series(written, sheet.lines, dtype=object)
    return series.read(key, pd.Series(numbers, index)[kept], options, by_line[kept])


def _value_column(sheet: Sheet, name: str, times: list[int], options: Options) -> int:
    others = [column for column in sheet.kinds if column not in times]
    if "column" in options:
        return sheet.column("column", options["column"], others)
    found = [column for column in others if values.find(name, sheet.names(column))]
    # Before the times stand a station's name, or the row numbers that pandas and R write.
    labels = [c for c in others if c < times[0] and (sheet.kinds[c] == "text" or not c)]
    labels = [c for c in labels if sheet.kinds[c] == "text" or not sheet.names(c)]
    labels += [c for c in others if sheet.kinds[c] in ("date", "clock")]
    found = found or [column for column in others if column not in labels] or others
    if not found:
        sheet.refuse(None, "it has no column of values beside its times.")
    if len(found) > 1:
        choices = ", ".join(map(repr, sheet.labels(found[:10])))
        sheet.refuse(None, f"say which column is meant, as column. Choose from: {choices}.")
    return found[0]


def _readings(sheet: Sheet, column: int) -> list[str]:
    """Return a column's cells. Between spaces, an empty cell would move the others left."""
    cells = sheet.cells(column)
    if sheet.delimiter != " ":
        return cells
    numeric = [c for c, what in sheet.kinds.items() if what != "text" and c < sheet.width]
    last = max(numeric, default=0)
    return [cell if len(row) > last else "" for cell, row in zip(cells, sheet.rows, strict=True)]


def _decimal_mark(sheet: Sheet, columns: Iterable[list[str]], options: Options) -> str:
    if "decimal" in options:
        return values.choice(f"{sheet.key}.decimal", options["decimal"], (".", ","))
    may_group = re.compile(f"{_GROUPED.format('.')}|{_GROUPED.format(',')}")
    doubted = None
    for row, cell in itertools.chain(*map(enumerate, columns)):
        if ("." in cell or "," in cell) and not isinstance(cell, Typed) and _DIGITS.fullmatch(cell):
            if not may_group.fullmatch(cell):
                return max(".,", key=cell.rfind)
            if not doubted and ("," in cell or sheet.delimiter == ";"):
                doubted = row, cell
    if doubted:
        sheet.refuse(
            doubted[0],
            f"in {doubted[1]!r}, the mark may be a decimal one or divide thousands. Give "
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


def _dates(sheet: Sheet, times: time_columns.Times, options: Options) -> tuple[pd.Index, Options]:
    """Return dates or durations, and the options by which they become t."""
    cells, stated = times.cells, options.get("date_format")
    if stated is not None:
        stated = values.text(f"{sheet.key}.date_format", stated)
    if (
        len(times.columns) == 1
        and sheet.kinds[times.columns[0]] == "clock"
        and "%" not in (stated or "")
    ):
        in_minutes = _in_minutes(sheet, times, stated, options)
        return dates.durations(cells, in_minutes, sheet.refuse), options
    if isinstance(sheet.cells(times.columns[0])[0], Typed) and dates.DATE.match(cells[0]):
        stated = None
    if re.fullmatch(r"(\d{8}){2}", cells[0] + str(options.get("start"))):
        options = {"unit": "day", **options}  # as numbers, YYYYMMDD count days too
    clock, offsets = dates.read(cells, stated, "start" in options, sheet.refuse)
    if offsets is None:
        return clock, options
    return with_offsets(sheet.key, clock, offsets, options), options


def _in_minutes(
    sheet: Sheet, times: time_columns.Times, stated: str | None, options: Options
) -> bool:
    """Tell whether 01:30 is a minute and a half."""
    if stated is not None:
        return values.choice(f"{sheet.key}.date_format", stated, ("hh:mm", "mm:ss")) == "mm:ss"
    names = " ".join(sheet.names(times.columns[0])).lower()
    if re.search(r"\bh\w*:m", names):
        return False
    if re.search(r"\bm\w*:s", names) or any(
        re.fullmatch(r"\d+:\d\d[.,]\d+", x) for x in times.cells
    ):
        return True
    is_stopwatch = re.fullmatch(r"0+:\d\d", times.cells[0]) and (
        "second" in str(options.get("unit")).lower() or re.search(r"\b(min|sec|s\b)", names)
    )
    if is_stopwatch:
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
    found = np.zeros(len(written), bool)
    if not 0 < is_empty.sum() < len(written) - 2:
        return found
    for column in sheet.kinds:
        is_filled = np.array([*map(bool, sheet.cells(column))])
        if is_filled[~is_empty].mean() < 0.5:
            found |= is_filled & is_empty
    times = index.to_numpy(float) if index.dtype == float else index.asi8.astype(float)
    readings = np.r_[-np.inf, np.sort(times[~is_empty]), np.inf]
    usual = np.quantile(np.diff(readings[1:-1]), 0.5, method="lower")
    following = readings.searchsorted(times).clip(1, len(readings) - 1)
    nearest = np.minimum(times - readings[following - 1], readings[following] - times)
    return found & (nearest < 0.85 * usual)
