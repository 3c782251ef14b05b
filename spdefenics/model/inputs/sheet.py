"""Finds the table among a file's cells: below the titles and headers, and above the notes."""

import re
from collections import Counter
from typing import NoReturn

from spdefenics.model.inputs import dates
from spdefenics.model.inputs.cells import ENDS, Cells
from spdefenics.model.inputs.entry import DataEntry
from spdefenics.runtime.errors import InputError

# The name of a column of times. A column called T is more likely a temperature.
TIME = re.compile(r"(?!T\b)(?i:t|time|date|date.?time|time.?stamp)\s*([(\[].*)?")
_NUMBER = re.compile(r"(?i)[-+(]?[.,]?\d[-+\d.,' e)]*")


class Sheet:
    """A table's `rows`, with the numbers of their `lines`.

    Attributes:
        kinds: What each column mostly holds. Numbers such as 20240131 are dates. Columns with no
            name and no content are left out.
        names: Each column's names in the headers, with and without a unit in brackets.
    """

    def __init__(self, entry: DataEntry, cells: Cells) -> None:
        self.entry, self.delimiter = entry, cells.delimiter
        lines = list(cells.rows)
        ends = sorted({*lines[: 2 * ENDS], *lines[-ENDS:]})
        kinds = {line: [*map(_kind, cells.rows[line])] for line in ends}
        headers, start, end = _layout(entry, cells, kinds)
        self.lines = [line for line in lines if start <= line <= end and line not in cells.comments]
        self.rows = [cells.rows[line] for line in self.lines]
        named = [column + 1 for row in headers for column, cell in enumerate(row) if cell]
        width = max(named, default=len(self.rows[0]))
        for index, row in enumerate(self.rows if headers or self.delimiter == "," else []):
            if any(row[width:]):
                self.refuse(
                    index,
                    "it has more cells than the header or the first row. If those are decimal "
                    "commas, separate the columns by semicolons. If not, name each in a header.",
                )
        longest = max(map(len, self.rows))
        if self.delimiter == " ":  # names with spaces in them would stand over the wrong columns
            headers = [row if len(row) <= longest else row[:1] for row in headers]
        headers.sort(key=lambda row: row.count("") - len(row))  # the fullest first
        sample = [kinds[line] for line in self.lines if line in kinds]
        self.kinds: dict[int, str] = {}
        self.names: dict[int, list[str]] = {}
        for column in range(max([longest, *map(len, headers)])):
            names, counts = _filled(headers, column), Counter(_filled(sample, column))
            if names or counts:
                bare = [re.split(r"\s*[(\[]", name)[0] for name in names]
                self.names[column] = list(dict.fromkeys(names + bare))
                self.kinds[column] = max(counts, key=counts.__getitem__, default="")
            numbers = _filled(self.rows[:: 1 + len(self.rows) // ENDS], column)
            if sum(bool(dates.COMPACT.fullmatch(cell)) for cell in numbers) > 0.7 * len(numbers):
                self.kinds[column] = "date"

    def refuse(self, row: int | None, reason: str) -> NoReturn:
        where = "" if row is None else f", line {self.lines[row]}"
        raise InputError(f"{self.entry.key}{where}: {reason}") from None

    def cells(self, column: int) -> list[str]:
        return [row[column] if column < len(row) else "" for row in self.rows]

    def called(self, pattern: str | re.Pattern[str]) -> list[int]:
        """Return the columns that have a name like this."""
        is_like = re.compile(pattern).fullmatch
        return [column for column, names in self.names.items() if any(map(is_like, names))]


def _layout(
    entry: DataEntry, cells: Cells, kinds: dict[int, list[str]]
) -> tuple[list[list[str]], int, int]:
    """Return the headers, and the table's first and last line. `kinds` are the cells', by line.

    An unclear line, such as a total, counts as a row, so that it is refused and not skipped.
    """
    headers = [line for line in kinds if _is_header(cells.rows[line], kinds[line])]
    kinds = {line: row for line, row in kinds.items() if line not in cells.comments}
    anchors = {line: _anchor(row) for line, row in kinds.items() if _values(row) > 1}
    if not anchors:
        raise entry.error("it has no row with a time and a value. Give each its own column.")
    usual = Counter(reversed(anchors.values())).most_common(1)[0][0]
    rows = [line for line in anchors if anchors[line] == usual]

    # A few lines that look like rows are titles, if they stand above the name of the times, or
    # are unlike the last row and stand above the first header that is as wide as that.
    last = kinds[rows[-1]]
    named = [line for line in headers if any(map(TIME.fullmatch, cells.rows[line]))]
    wide = [line for line in headers if sum(map(bool, cells.rows[line])) >= sum(map(bool, last))]
    titles = [line for line in rows if line < (named or wide or [0])[0]]
    are_titles = named or all(_values(kinds[line]) != _values(last) for line in titles)
    first = rows[len(titles) if are_titles and len(titles) <= min(3, len(rows) / 2) else 0]
    headers = [line for line in headers if line < first]
    below = [line for line in kinds if line > max(headers, default=0) and _values(kinds[line])]

    # A note may start with a number or a date too, but has only text beside it, and stands apart.
    timed = [line for line in below if _values(kinds[line][usual[0] : usual[0] + 1])]
    apart = [line for line in timed if line - 1 not in kinds and "text" in kinds[line]]
    end = max({*timed} - {line for line in apart if _values(kinds[line]) == 1})
    while "number" in kinds.get(end + 1, []):
        end += 1
    return [cells.rows[line] for line in headers], below[0], end


def _kind(cell: str) -> str:
    """Return "date", "clock", "number" or "text", or "" for an empty cell."""
    cell = cell[:100]
    if dates.CLOCK.fullmatch(cell):
        return "clock"
    if dates.DATE.match(cell):
        return "date"
    return "number" if _NUMBER.fullmatch(cell) else cell and "text"


def _anchor(kinds: list[str]) -> tuple[int, bool]:
    """Return what rows share in spite of gaps: the column of the first time, or else number."""
    times = [column for column, kind in enumerate(kinds) if kind in ("date", "clock")]
    return times[0] if times else kinds.index("number"), bool(times)


def _is_header(row: list[str], kinds: list[str]) -> bool:
    """A header has only text, or numbers such as depths beside the name of the times."""
    is_named = bool(TIME.fullmatch(row[0])) and not {"date", "clock"} & {*kinds}
    return any(row[1:]) and (is_named or not _values(kinds))


def _values(kinds: list[str]) -> int:
    """Count the numbers, dates and clock times."""
    return sum(kind not in ("", "text") for kind in kinds)


def _filled(rows: list[list[str]], column: int) -> list[str]:
    return [row[column] for row in rows if column < len(row) and row[column]]
