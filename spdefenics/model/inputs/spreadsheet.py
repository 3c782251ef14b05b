"""A series from a CSV file, as spreadsheets and loggers save it. What is in doubt is refused."""

import csv
import io
import re
import warnings
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from spdefenics.model import values
from spdefenics.runtime.errors import InputError, suggest

_TIME = r"(?i)\s*(t|time|date|date.?time|time.?stamp)\s*([(\[].*)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_VALUE = rf"(?i)[-+(]?[.,]?\d[-+\d.,:/ 'etz)]*(?:[ap]m|utc)?|.*\b{_MONTH}\b[-.,/ ]+\d[-\d.,:/ ]*"
_CLOCK = r"\d+:\d\d(?::\d\d(?:\.\d+)?)?"
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[{0}]\d{{3}})+"
_TIDY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_TIDY |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}  # East Asian forms of ASCII
_MOST_COLUMNS = 2000
_ENDS = 300  # rows at either end, among which titles, headers and notes are looked for


class Sheet:
    """The cells of a file, by line number: the `headers`, and under them the `rows`."""

    def __init__(self, key: str, text: str, options: Mapping[str, Any]) -> None:
        self._key, self._options = key, options
        lines = text.translate(_TIDY).replace("\r\n", "\n").replace("\r", "\n").split("\n")
        self._delimiter = _delimiter(lines)
        cells = self._cells(lines)
        ends = cells.loc[cells.index[:_ENDS].union(cells.index[-_ENDS:])]
        is_value = ends.map(lambda cell: bool(re.fullmatch(_VALUE, cell[:100]))).astype(bool)
        is_first = (ends != "").cumsum(axis=1).eq(1)
        is_row = (is_value & is_first).any(axis=1) & (is_value.sum(axis=1) > 1)
        if not is_row.any():
            self.refuse(None, "it has no row with a time and a value. Give each in its own column.")
        is_header = ~is_value.any(axis=1) & (ends.iloc[:, 1:] != "").any(axis=1)
        self.headers = ends[is_header & (ends.index < is_row.idxmax())]
        start = self.headers.index[-1] + 1 if len(self.headers) else is_value.any(axis=1).idxmax()
        end = is_value.any(axis=1)[::-1].idxmax()  # notes may follow
        rows = cells.loc[start:end]
        named = (self.headers != "").any()
        self.rows = rows.loc[:, (rows != "").any() | named]
        if named.any() and (beyond := (rows.loc[:, named[::-1].idxmax() + 1 :] != "")).any().any():
            self.refuse(
                beyond.any(axis=1).idxmax(),
                "it has more cells than the header. If those are decimal commas, separate the "
                "columns by semicolons.",
            )

    def refuse(self, line: int | None, reason: str) -> NoReturn:
        raise InputError(f"{self._key}{f', line {line}' * bool(line)}: {reason}") from None

    def series(self, name: str) -> pd.Series:
        """Return the column that is meant, by its times. `attrs["lines"]` has their numbers."""
        clocks = self._time_columns()
        others = [each for each in self.rows.columns if each not in clocks]
        if len(others) > 1 and others[0] < clocks[0] and not self._names(others[0]):
            del others[0]  # the row numbers that pandas and R write
        if not others:
            self.refuse(None, "it has no column of values beside its times.")
        if "column" in self._options:
            column = self._column("column", others)
        elif len(found := [c for c in others if values.find(name, self._names(c))] or others) == 1:
            (column,) = found
        else:
            choices = ", ".join(repr((self._names(c) or [c + 1])[0]) for c in others[:10])
            self.refuse(None, f"say which column is meant, as column. Choose from: {choices}.")
        times = self.rows[clocks[0]].str.cat(self.rows[clocks[1:]], sep=" ")
        for what, cells in (("time", times.str.strip()), ("value", self.rows[column])):
            if (cells == "").any():
                self.refuse((cells == "").idxmax(), f"its {what} is missing. Fill in the gap.")
        is_dated = "date_format" in self._options or not _is_number(times.iloc[0])
        mark = self._decimal_mark(pd.concat([self.rows[column], times[: 0 if is_dated else None]]))
        index = self._dates(times) if is_dated else self._numbers(times, mark)
        series = pd.Series(self._numbers(self.rows[column], mark).to_numpy(), pd.Index(index))
        series.index.name = next(iter(self._names(clocks[0])), None)
        series.attrs["lines"] = self.rows.index.to_numpy()
        return series

    def _cells(self, lines: list[str]) -> pd.DataFrame:
        if self._delimiter == " ":
            lines = [" ".join(line.split()) for line in lines]
        # A comment may be the header, as numpy writes it, but is never a row.
        lines = [re.sub(r"^\s*#\s*(?:[-+.\d].*)?", "", x) if "#" in x else x for x in lines]
        reader = csv.reader(
            io.StringIO("\n".join(lines)), delimiter=self._delimiter, skipinitialspace=True
        )
        try:
            numbered = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            self.refuse(reader.line_num, f"it cannot be read as CSV ({error}).")
        rows = {line: row for line, row in numbered if any(row)}
        if max(map(len, rows.values()), default=0) > _MOST_COLUMNS:
            self.refuse(None, f"it has over {_MOST_COLUMNS} columns. Give each time its own row.")
        return pd.DataFrame(list(rows.values()), list(rows), dtype=object).fillna("").astype(str)

    def _names(self, column: int) -> list[str]:
        """Return a column's names, with and without a unit in brackets."""
        written = [each for each in self.headers[column] if each]
        return list(dict.fromkeys(written + [re.split(r"\s*[(\[]", each)[0] for each in written]))

    def _column(self, option: str, columns: list[int]) -> int:
        wanted = str(self._options[option])
        found = [c for c in columns if values.find(wanted, self._names(c))]
        found = found or [c for c in columns if wanted == str(c + 1)]
        if len(found) != 1:
            advice = suggest(wanted, [name for c in columns for name in self._names(c)[:1]])
            advice = "Give its number instead." if found or not len(self.headers) else advice
            raise InputError(f"{self._key}.{option}: no single column is {wanted!r}. {advice}")
        return found[0]

    def _time_columns(self) -> list[int]:
        columns = list(self.rows.columns)
        if "time" in self._options:
            return [self._column("time", columns)]
        # A column called T is more likely a temperature.
        named = [
            column
            for column in columns
            if any(re.fullmatch(_TIME, each) for each in self._names(column))
            and "T" not in self._names(column)
        ]
        if len(named) == 2 and self.rows[named[1]].str.fullmatch(_CLOCK).all():
            return named
        return (named or columns)[:1]

    def _decimal_mark(self, cells: pd.Series) -> str:
        if "decimal" in self._options:
            return values.choice(f"{self._key}.decimal", self._options["decimal"], (".", ","))
        cells = cells[cells.str.contains("[.,]")]
        last = cells.str.extract(r"([.,])[^.,]*$")[0]
        may_group = cells.str.fullmatch(f"{_GROUPED.format('.')}|{_GROUPED.format(',')}")
        if not may_group.all():
            return str(last[~may_group].iloc[0])
        if len(cells) and (self._delimiter == ";" or (last == ",").any()):
            self.refuse(
                cells.index[0],
                f"in {cells.iloc[0]!r}, the mark may be a decimal one or divide thousands. Give "
                'decimal = "," or decimal = ".".',
            )
        return "."

    def _numbers(self, cells: pd.Series, mark: str) -> pd.Series:
        dividers = ",.".replace(mark, "") + " '"
        grouped = cells.str.fullmatch(rf"{_GROUPED.format(dividers)}(?:[{mark}]\d*)?")
        plain = cells.mask(grouped, cells.str.replace(f"[{dividers}]", "", regex=True))
        fits = plain.str.fullmatch(
            rf"[-+]?(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)(?:[eE][-+]?\d+)?"
        )
        if not fits.all():
            self.refuse(
                fits.idxmin(),
                f"{cells[fits.idxmin()][:40]!r} is no number with the decimal mark {mark!r}. Fill "
                "in a gap, and take out units, totals and notes.",
            )
        return plain.str.replace(mark, ".").map(float)  # pandas' own parser rounds differently

    def _dates(self, cells: pd.Series) -> pd.Series:
        if cells.str.fullmatch(_CLOCK).all() and "date_format" not in self._options:
            return pd.to_timedelta(cells.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True))
        readings = [_parsed(cells, formats) for formats in self._date_formats(cells)]
        whole = [each for each in readings if each.notna().all()]
        if not whole:
            line = max((each.isna().idxmax() for each in readings), default=cells.index[0])
            self.refuse(
                line,
                f"{cells[line][:40]!r} is neither a number nor a date like the others. Take out "
                'totals and notes, or give the dates\' form, as in date_format = "%d.%m.%y".',
            )
        ordered = [x for x in whole if x.is_monotonic_increasing or x.is_monotonic_decreasing]
        if len(ordered) > 1 and (differs := ordered[0] != ordered[1]).any():
            self.refuse(
                differs.idxmax(),
                f"in {cells[differs.idxmax()]!r}, the day or the month may come first. Say which, "
                'as in date_format = "%d/%m/%Y".',
            )
        return (ordered or whole)[0]

    def _date_formats(self, cells: pd.Series) -> list[list[str]]:
        """Return the formats of each way to read the dates. Midnight often has one of its own."""
        if "date_format" in self._options:
            return [[values.text(f"{self._key}.date_format", self._options["date_format"])]]
        if re.match(r"\d{4}-\d\d-\d\d", cells.iloc[0]):
            return [["ISO8601"]]
        shapes = cells.str.replace(r"\d+", "0", regex=True).str.replace(
            r"[^\W\d]{3,}", "m", regex=True
        )
        with warnings.catch_warnings(action="ignore"):
            examples = cells.groupby(shapes).head(3)[:30]
            guesses = {guess_datetime_format(x, first) for x in examples for first in (True, False)}
        formats = sorted(each for each in guesses if each and not re.match(r"%Y.%d", each))
        day_first = [re.sub(r"^%m(.)%d", r"%d\1%m", each) for each in formats]
        month_first = [re.sub(r"^%d([-/])%m", r"%m\1%d", each) for each in day_first]
        return [day_first, month_first]


def _delimiter(lines: list[str]) -> str:
    """Return the first delimiter that most rows have. A comma, which may be a mark, is last."""
    rows = [line.strip(" ") for line in [*filter(None, lines)][-_ENDS:] if re.search(r"\d", line)]
    for mark in "\t;|":
        if 2 * sum(mark in row for row in rows) > len(rows):
            return mark
    spaced = sum(bool(re.fullmatch(r"[-+\d.,eE]*\d( +[-+\d.,eE]*\d)+", row)) for row in rows)
    return "," if 2 * spaced <= len(rows) and any("," in row for row in rows[-3:]) else " "


def _is_number(text: str) -> bool:
    is_date = re.fullmatch(r"\d\d?\.\d\d?\.\d+", text)
    return not is_date and bool(re.fullmatch(r"[-+]?[\d.,' ]+(?:[eE][-+]?\d+)?", text))


def _parsed(cells: pd.Series, formats: list[str]) -> pd.Series:
    found = pd.Series(np.datetime64("NaT", "us"), cells.index)
    for each in formats:
        try:
            dates = pd.to_datetime(cells, format=each, errors="coerce", utc=True)
        except (ValueError, re.error):  # the format itself is none
            continue
        found = found.fillna(dates.dt.tz_localize(None))
    return found
