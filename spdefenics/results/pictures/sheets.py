"""Panels of fields, laid out once and then filled with any frame: curves in 1D, else maps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colorizer import Colorizer, ColorizingArtist
from matplotlib.figure import Figure

from spdefenics.results.field_space import Array, FieldSpace
from spdefenics.results.pictures import scales, simplices
from spdefenics.results.pictures.canvas import COLOURS, Z_95, band, panels
from spdefenics.results.pictures.views import Angles, Solid, draw_compass, view_of

_MOST_COLUMNS = 4
_BROAD = 1.5  # width over height, above which four panels go two by two
_WIDE = 3  # width over height, above which panels go one above another


@dataclass(frozen=True)
class Panel:
    """A field [frame, dof] to draw. In 1D, `stderr` gives it a 95% band."""

    title: str
    values: Array
    colours: Colorizer
    stderr: Array | None = None


type Rows = Sequence[Sequence[Panel]]


def wrapped(row: Sequence[Panel], columns: int = _MOST_COLUMNS) -> list[Sequence[Panel]]:
    """Break a long row into several."""
    return [row[start : start + columns] for start in range(0, len(row), columns)]


class Profiles:
    """Fields on a line."""

    def __init__(self, fields: FieldSpace, rows: Rows) -> None:
        self.figure, axes = panels(len(rows), max(map(len, rows)), 4.2, 3.1)
        self._fields, self._placed = fields, _placed(axes, rows)
        x = fields.display_space.tabulate_dof_coordinates()[:, 0]
        # The segments' ends from left to right, with a NaN wherever the domain has a gap.
        segments = simplices.of_cells(fields.display_space)
        segments = np.take_along_axis(segments, np.argsort(x[segments], axis=1), axis=1)
        self._nodes = nodes = segments[np.argsort(x[segments[:, 0]])].ravel()
        self._gaps = 2 * np.flatnonzero(nodes[2::2] != nodes[1:-1:2]) + 2
        self._x = np.insert(x[nodes], self._gaps, np.nan)
        for ax, panel in self._placed:
            ax.set(title=panel.title, xlabel="$x$", xmargin=0)
            ax.grid()

    def add(self, frame: int, colour: Any, label: str | None = None) -> None:
        """Draw a frame over those that are there."""
        for ax, panel in self._placed:
            middle = self._curve(panel.values[frame])
            ax.plot(self._x, middle, color=colour, label=label)
            if panel.stderr is not None:
                band(ax, self._x, middle, Z_95 * self._curve(panel.stderr[frame]), colour)

    def show(self, frame: int, title: str) -> None:
        """Draw one frame alone, on axes that fit all frames."""
        for ax, panel in self._placed:
            _empty(ax)
            if ax.get_autoscaley_on():
                reach = 0 if panel.stderr is None else Z_95 * np.nan_to_num(panel.stderr)
                ends = np.array([panel.values - reach, panel.values + reach])
                low, high = scales.value_range(ends)
                ax.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
        self.add(frame, COLOURS[0])
        self.set_title(title)

    def set_title(self, title: str) -> None:
        """Set the figure's title, which also says what any bands are."""
        stderr = self._placed[0][1].stderr
        banded = stderr is not None and (stderr > 0).any()
        self.figure.suptitle(f"{title}; bands are 95% intervals" if banded else title)

    def _curve(self, values: Array) -> Array:
        return np.insert(self._fields.displayed(values)[self._nodes], self._gaps, np.nan)


class Maps:
    """Fields with two or three coordinates, each beside its colour bar."""

    def __init__(self, fields: FieldSpace, rows: Rows, angles: Angles) -> None:
        self._view = view = view_of(fields, angles)
        stacked, flat = view.aspect > _WIDE, fields.domain.ambient_dim == 2
        width = 7.5 if stacked else min(3.1 * np.sqrt(view.aspect), 4.2 * view.aspect)
        size = max(width + 1.6, 2.8), width / view.aspect + (0.85 if flat else 0.5)
        if stacked:
            rows = [[panel] for row in rows for panel in row]
        elif view.aspect > _BROAD:
            rows = [part for row in rows for part in (wrapped(row, 2) if len(row) == 4 else [row])]
        self.figure, axes = panels(len(rows), max(map(len, rows)), *size)
        self._placed = _placed(axes, rows)
        for ax, panel in self._placed:
            ax.set_title(panel.title)
            bar = ax.inset_axes((1 + 0.12 / width, 0, 0.13 / width, 1))
            scale = ax.figure.colorbar(ColorizingArtist(panel.colours), cax=bar)
            scale.outline.set_linewidth(0.5)
            bar.yaxis.get_offset_text().set(x=0, ha="left")
        if not flat:
            draw_compass(axes[-1, 0], angles)

    def show(self, frame: int, title: str) -> Figure:
        """Draw one frame alone."""
        for ax, panel in self._placed:
            _empty(ax)
            self._view.draw(ax, panel.values[frame], panel.colours)
        cut = isinstance(self._view, Solid)
        self.figure.suptitle(f"{title}; a quarter is cut away" if cut else title)
        return self.figure


def _placed(axes: np.ndarray, rows: Rows) -> list[tuple[Axes, Panel]]:
    """Pair axes with panels, and remove the axes that a short row leaves empty."""
    pairs: list[tuple[Axes, Panel]] = []
    for line, row in zip(axes, rows, strict=True):
        pairs += zip(line, row, strict=False)
        for spare in line[len(row) :]:
            spare.remove()
    return pairs


def _empty(axes: Axes) -> None:
    for artist in (*axes.images, *axes.collections, *axes.lines):
        artist.remove()
