"""Finds the table among a file's cells: below the titles and headers, and above the notes."""

import re
from collections import Counter
from typing import NoReturn

from spdefenics.model import values
from spdefenics.model.inputs import dates
from spdefenics.model.inputs.cells import ENDS, Cells
from spdefenics.runtime.errors import InputError, suggest

# A column called T is more likely a temperature.
TIME = re.compile(r"(?!T\b)(?i:t|time|date|date.?time|time.?stamp)\s*([(\[].*)?")
_NUMBER = re.compile(r"(?i)[-+(]?[.,]?\d[-+\d.,' e)]*")


def kind(cell: str) -> str:
    """Return "date", "clock", "number" or "text", or "" for an empty cell."""
    cell = cell[:100]
    if dates.CLOCK.fullmatch(cell):
        return "clock"
    if dates.DATE.match(cell):
        return "date"
    return "number" if _NUMBER.fullmatch(cell) else cell and "text"


class Sheet:
    """A table's `rows`, with the numbers of their `lines`.

    Attributes:
        kinds: What each column mostly holds. Columns with no name and no content are left out.
        width: How many cells most rows have.
    """

    def __init__(self, key: str, cells: Cells) -> None:
        self.key, self.delimiter = key, cells.delimiter
        lines = list(cells.rows)
        ends = sorted({*lines[: 2 * ENDS], *lines[-ENDS:]})
        kinds = {line: [*map(kind, cells.rows[line])] for line in ends}
        shapes = {line: _shape(kinds[line]) for line in ends if line not in cells.comments}
        first = self._first_row(cells, kinds, shapes)
        above = [line for line in ends if line < first]
        headers = [line for line in above if _is_header(cells.rows[line], kinds[line])]
        self._headers = [cells.rows[line] for line in headers]
        below = [line for line in shapes if line > max(headers, default=0)]
        start = next(
            line
            for line in below
            if _values(kinds[line]) or (headers and sum(map(bool, kinds[line])) > 1)
        )
        end = _last_row([line for line in below if line >= first], kinds, shapes[first])
        self.lines = [line for line in lines if start <= line <= end and line not in cells.comments]
        self.rows = [cells.rows[line] for line in self.lines]

        named = {c for header in self._headers for c, cell in enumerate(header) if cell}
        found: dict[int, Counter[str]] = {column: Counter() for column in named}
        for line in (line for line in shapes if start <= line <= end):
            for column, what in enumerate(kinds[line]):
                if what:
                    found.setdefault(column, Counter())[what] += 1
        self.kinds = {c: max(found[c], key=found[c].__getitem__, default="") for c in sorted(found)}
        self.width = Counter(map(len, self.rows)).most_common(1)[0][0]
        if named:
            self._check_width(max(named) + 1, "header")
        elif self.delimiter == ",":
            self._check_width(max(self.width, len(cells.rows[first])), "other rows")

    def _check_width(self, limit: int, standard: str) -> None:
        for index, row in enumerate(self.rows):
            if len(row) > limit and any(row[limit:]):
                self.refuse(
                    index,
                    f"it has more cells than the {standard}. If those are decimal commas, separate "
                    "the columns by semicolons. If not, name each column in a header.",
                )

    def _first_row(
        self, cells: Cells, kinds: dict[int, list[str]], shapes: dict[int, tuple[int, ...]]
    ) -> int:
        """Return the first line that has the table's shape. A title may have numbers too."""
        rows = [line for line in shapes if _values(kinds[line]) > 1]
        if not rows:
            self.refuse(None, "it has no row with a time and a value. Give each in its own column.")
        usual = Counter(shapes[line] for line in reversed(rows)).most_common(1)[0][0]
        rows = [line for line in rows if shapes[line] == usual]
        # A few such lines are titles if a header follows that names the time, or fits the rest.
        last = kinds[rows[-1]]
        for line in (line for line in kinds if _is_header(cells.rows[line], kinds[line])):
            titles = [row for row in rows if row < line]
            is_named = any(map(TIME.fullmatch, cells.rows[line]))
            is_unlike = titles and all(_values(kinds[row]) != _values(last) for row in titles)
            if line < rows[-1] and (is_named or (is_unlike and all(kinds[line][: len(last)]))):
                return rows[len(titles) if len(titles) <= min(3, len(rows) / 2) else 0]
            if kinds[line].count("text") >= len(last) and line + 1 == rows[0]:
                break  # the first row has its header
        return rows[0]

    def refuse(self, row: int | None, reason: str) -> NoReturn:
        where = "" if row is None else f", line {self.lines[row]}"
        raise InputError(f"{self.key}{where}: {reason}") from None

    def cells(self, column: int) -> list[str]:
        return [row[column] if column < len(row) else "" for row in self.rows]

    def names(self, column: int) -> list[str]:
        """Return a column's names, with and without a unit in brackets."""
        written = [row[column] for row in self._headers if column < len(row) and row[column]]
        return list(dict.fromkeys([*written, *map(_without_unit, written)]))

    def called(self, pattern: str | re.Pattern[str]) -> list[int]:
        """Return the columns that have a name like this."""
        return [c for c in self.kinds if any(re.fullmatch(pattern, n) for n in self.names(c))]

    def labels(self, columns: list[int]) -> list[str]:
        """Return what to call some columns: by the fullest header, or by number."""
        header = max(self._headers, key=lambda row: sum(map(bool, row)), default=[])
        names = [header[c] if header[c:] and header[c] else str(c + 1) for c in columns]
        return [name if len(name) < 40 else _without_unit(name)[:60] for name in names]

    def column(self, option: str, stated: object, columns: list[int]) -> int:
        """Return the one of `columns` that has this name, or number, or first word."""
        wanted = str(stated)
        found = [c for c in columns if values.find(wanted, self.names(c))]
        found = found or [c for c in columns if wanted == str(c + 1)]
        found = found or [c for c in self.called(rf"(?i){re.escape(wanted)}\W.*") if c in columns]
        if len(found) != 1:
            advice = suggest(wanted, self.labels(columns[:20]))
            advice = "Give its number instead." if found or not self._headers else advice
            raise InputError(f"{self.key}.{option}: no single column is {wanted!r}. {advice}")
        return found[0]


def _without_unit(name: str) -> str:
    return re.split(r"\s*[(\[]", name)[0]


def _values(kinds: list[str]) -> int:
    return sum(what not in ("", "text") for what in kinds)


def _shape(kinds: list[str]) -> tuple[int, ...]:
    """Return what a table's rows share in spite of gaps: where times stand, or the first number."""
    times = [-1 - column for column, what in enumerate(kinds) if what in ("date", "clock")]
    return tuple(times[:1] or [column for column, what in enumerate(kinds) if what == "number"][:1])


def _is_header(row: list[str], kinds: list[str]) -> bool:
    """Names may be numbers, such as depths, beside a column that is called the time."""
    is_named = bool(TIME.fullmatch(row[0])) and not {"date", "clock"} & {*kinds}
    return any(row[1:]) and (is_named or not _values(kinds))


def _last_row(lines: list[int], kinds: dict[int, list[str]], shape: tuple[int, ...]) -> int:
    """Return the line after which only notes follow. A total is no note, and so is refused."""
    column = shape[0] if shape[0] >= 0 else -1 - shape[0]
    timed = [line for line in lines if _values(kinds[line][column : column + 1])]
    apart = [line for line in timed if line - 1 not in kinds and "text" in kinds[line]]
    last = max({*timed} - {line for line in apart if _values(kinds[line]) == 1})
    while last + 1 in lines and "number" in kinds[last + 1]:
        last += 1
    return last
