"""The cells of a CSV file or of a workbook's sheet, as text, by their line numbers."""

import csv
import datetime
import io
import itertools
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from spdefenics.domain.io.isolation import read_isolated
from spdefenics.domain.io.parsing import read_text
from spdefenics.model.inputs.entry import DataEntry
from spdefenics.model.inputs.library_calls import read_sheets
from spdefenics.runtime.errors import InputError

ENDS = 300  # rows at either end, among which titles, headers and notes are looked for
_MOST_COLUMNS = 2000
_TIDY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_TIDY |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}  # East Asian forms of ASCII
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])\s*(?:[-+.\d].*)?")  # #N/A and #REF! are cells
_UNIT = re.compile(r"(?<=[^\W\d]) (?=[(\[])")  # the space in "time (s)" divides no columns


class Typed(str):
    """A workbook's number or date, in Python's exact spelling, to which no option applies."""


@dataclass
class Cells:
    """The rows that are not empty. Of `comments`, one may be the header, as numpy writes it."""

    rows: dict[int, list[str]]
    delimiter: str | None = None
    comments: set[int] = field(default_factory=set)


def of_text(entry: DataEntry, path: Path) -> Cells:
    """Split a text file at its commas, semicolons, tabs, bars or spaces."""
    try:
        lines = read_text(path).translate(_TIDY).split("\n")
    except InputError as error:
        raise entry.error(error) from None
    comments = {n for n, line in enumerate(lines, 1) if "#" in line and _COMMENT.match(line)}
    for number in comments:
        lines[number - 1] = _COMMENT.sub("", lines[number - 1], 1)
    delimiter = _delimiter([line for n, line in enumerate(lines, 1) if line and n not in comments])
    if delimiter == " ":
        lines = [_UNIT.sub("", " ".join(line.split())) for line in lines]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    rows = {}
    try:
        for written in reader:
            if any(row := [*map(str.strip, written)]):
                rows[reader.line_num] = row
    except csv.Error as error:
        raise InputError(f"{entry.key}, line {reader.line_num}: it is no CSV ({error}).") from None
    if max(map(len, rows.values()), default=0) > _MOST_COLUMNS:
        raise entry.error(f"it has over {_MOST_COLUMNS} columns. Give each time its own row.")
    return Cells(rows, delimiter, comments)


def of_workbook(entry: DataEntry, path: Path) -> Cells:
    """Read the sheet that is meant."""
    try:
        book = read_isolated(path, read_sheets, path)
    except InputError as error:
        raise entry.error(error) from None
    sheet = book[entry.chosen("sheet", list(book))]
    return Cells({n: row for n, raw in enumerate(sheet, 1) if any(row := [*map(_text, raw)])})


def _text(cell: Any) -> str:
    if isinstance(cell, str | bool):
        return str(cell).translate(_TIDY).strip()
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return Typed(f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}")
    return Typed(str(cell).removesuffix(" 00:00:00"))


def _delimiter(lines: list[str]) -> str:
    """Return the first delimiter that most rows have. Commas come last: they may be decimal."""
    rows = [re.sub(r'"[^"]*"', "0", x).strip(" ") for x in lines[-ENDS:] if re.search(r"\d", x)]
    numeric = [row for row in rows if sum(map(str.isdigit, row)) > sum(map(str.isalpha, row))]
    groups = [rows, numeric] if len(numeric) > 1 else [rows]  # titles may outnumber the rows
    for group, mark in itertools.product(groups, "\t;|"):
        if 2 * sum(mark in row for row in group) > len(group):
            return mark
    spaced = sum(bool(re.fullmatch(r"[-+\d.,eE]*\d( +[-+\d.,eE]*\d)+", row)) for row in rows)
    has_commas = any(2 * sum("," in row for row in x) > len(x) for x in [*groups, rows[-3:]])
    return "," if has_commas and 2 * spaced <= len(rows) else " "
