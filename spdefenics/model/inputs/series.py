"""From values by their times to a `Table`, which remembers where its gaps are."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spdefenics.model import values
from spdefenics.model.inputs.entry import KINDS_OF_VALUES, DataEntry
from spdefenics.model.inputs.gaps import coded, missing_rows, real
from spdefenics.model.inputs.sheet import TIME
from spdefenics.model.inputs.table import BRIDGE, Array, DataWarning, Table
from spdefenics.model.inputs.ticks import to_ticks
from spdefenics.runtime.errors import InputError

TOO_SHORT = "a series needs two rows or more. Write a constant as a number."
_ZONE = 'name the clock\'s zone, as in timezone = "Europe/Berlin"'


def of_object(entry: DataEntry, value: Any) -> Table:
    """Read a Series, or the column of a DataFrame by its column of times or else by its index."""
    if isinstance(frame := value, pd.DataFrame):
        if not frame.columns.is_unique:
            raise entry.error("two of its columns have one name. Rename one.")
        columns = list(frame)
        times = [entry.chosen("time", columns)] if "time" in entry else []
        if frame.index.name is None and frame.index.dtype.kind == "i" and len(columns) > 1:
            times += [column for column in columns if TIME.fullmatch(str(column))]
            times += [column for column in columns if frame[column].dtype.kind in "Mm"]
        names = {place: [str(x)] for place, x in enumerate(columns) if x not in times[:1]}
        value = frame.iloc[:, entry.position("column", names)]
        value = value.set_axis(pd.Index(frame[times[0]])) if times else value
    if not isinstance(value, pd.Series):
        raise values.wrong(entry.key, value, KINDS_OF_VALUES)
    texts = [""] * len(value)
    if value.dtype.kind == "O":
        texts = [cell.strip() if isinstance(cell, str) else "" for cell in value]
        value = value.map(_or_gap)
    return read(entry, value, texts)


def read(entry: DataEntry, series: pd.Series, texts: list[str], lines: Sequence[int] = ()) -> Table:
    """Read values by their times. An index that is called x, y or z is that axis.

    `texts` are the values as they are spelled, and `lines` their places in a file.
    """

    def at(row: Any) -> str:
        return (
            f"{entry.key}, line {lines[row]}" if lines else f"{entry.key}, at {series.index[row]}"
        )

    def gap(row: Any) -> tuple[str, str]:
        if is_code[row]:
            true = "If it is a true value, give missing = []"
            return f"{at(row)}: the value {numbers[row]:g} marks a gap", f"{BRIDGE}. {true}"
        if not (text := texts[row][:40]):
            return f"{at(row)}: its value is missing", BRIDGE
        remedy = "Write it as a plain number" if is_garbled[row] else BRIDGE
        return f"{at(row)}: {text!r} is no number", remedy

    if len(series) < 2:
        raise entry.error(f"{TOO_SHORT}")
    ticks = to_ticks(entry, series.index)
    numbers = real(entry, series.to_numpy())
    for row in np.flatnonzero(np.isnan(ticks)):
        raise InputError(f"{at(row)}: its time is missing. Fill it in, or take the row out.")
    is_code = coded(entry, numbers)
    is_gap = is_code | np.isnan(numbers)
    is_garbled = np.isnan(numbers)  # a reading such as <0.1 or (3.5), which must not be skipped
    is_garbled[is_garbled] = [bool(re.match(r"[^#]*\d", texts[i])) for i in is_garbled.nonzero()[0]]
    rows = np.arange(len(series))[:: -1 if ticks[-1] < ticks[0] else 1]
    if entry.skips_gaps:
        rows = rows[(~is_gap | is_garbled)[rows]]
    if is_gap.all() or len(rows) < 2:
        raise InputError(
            f"{gap(is_gap.argmax())[0]}, and too few rows have a value. Choose another column, or "
            "take the units and notes out of this one."
        )
    if wrong := _disorder(ticks[rows], numbers[rows]):
        summer = f" If summer time ends there, {_ZONE}." if _is_local(entry, series.index) else ""
        raise InputError(f"{at(rows[wrong[0]])}: {wrong[1]}{summer}")
    gaps = {int(place): gap(rows[place]) for place in np.flatnonzero(is_gap[rows])}
    axis = str(series.index.name).lower()
    axis, ticks = axis if axis in ("x", "y", "z") else "t", ticks[rows]
    warnings = (*_summer_time(entry, series.index[rows], ticks),)
    warnings += (*missing_rows(entry, ticks),) if axis == "t" else ()
    known = np.where(is_gap, np.nan, numbers)[rows]
    return Table(
        entry.key, (axis,), (ticks,), known, entry.interpolation, gaps=gaps, warnings=warnings
    )


def _or_gap(value: Any) -> Any:
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return np.nan


def _disorder(ticks: Array, numbers: Array) -> tuple[int, str] | None:
    """Return the first row that is out of order, and why."""
    steps = np.diff(ticks)
    is_wrong = (steps < 0) | np.append(False, (steps[1:] == 0) & (steps[:-1] == 0))
    is_doubled = len(ticks) % 2 == 0 and not steps[::2].any() and np.diff(numbers)[::2].any()
    if is_doubled or not steps.any():
        return 1, (
            "every time stands more than once. Keep one station's rows, or name the columns of "
            'the date and the clock, as in time = ["day", "hour"], date_format = "%Y-%m-%d %H".'
        )
    if is_wrong.any():
        return int(is_wrong.argmax()) + 1, (
            "its time does not follow the one before. Sort the rows, with dates if they pass "
            "midnight; a time may stand twice, for a jump."
        )
    return None


def _is_local(entry: DataEntry, index: pd.Index) -> bool:
    """Tell whether the times are dates in a zone that is not known."""
    return isinstance(index, pd.DatetimeIndex) and not index.tz and "timezone" not in entry


def _summer_time(entry: DataEntry, index: pd.Index, ticks: Array) -> Iterator[DataWarning]:
    """Warn of an hour that is repeated or left out on a night when clocks are changed."""
    if not _is_local(entry, index):
        return
    steps = np.diff(index) / np.timedelta64(1, "h")
    for row in np.flatnonzero((abs(steps - np.median(steps)) == 1) & (np.median(steps) <= 1)):
        date = index[row]
        if date.weekday() == 6 and date.hour < 3 and date.month in (3, 4, 9, 10, 11):
            text = (
                f"{entry.key}: its clock seems to change for summer time after {date}, which moves "
                f'the later rows by an hour. If so, {_ZONE}; if not, give timezone = "UTC".'
            )
            end = np.inf if ticks[row] >= 0 else ticks[row + 1]
            yield DataWarning(ticks[row], end, "summer time", text)
