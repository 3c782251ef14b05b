"""Figures of fields: their statistics, probabilities of events, and single paths."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colorizer import Colorizer, ColorizingArtist
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure

from spdefenics.results.field_space import Array, FieldSpace
from spdefenics.results.pictures import simplices
from spdefenics.results.pictures.canvas import Z_95, literal, ordered_colours, panels, styled
from spdefenics.results.pictures.views import Solid, draw_compass, view_of
from spdefenics.results.schema import labels, record_of
from spdefenics.results.tables import counted

_MOST_CURVES = 7
_MOST_COLUMNS = 4
_RARE = 0.25
_BROAD = 1.5  # four panels of a broader domain go two by two
_WIDE = 3  # panels of a wider domain go one above another


@dataclass(frozen=True)
class Panel:
    """A field [time, dof] to draw. In 1D, `stderr` gives it a 95% band."""

    title: str
    values: Array
    colours: Colorizer
    stderr: Array | None = None


@styled
def draw_statistics(fields: FieldSpace, data: xr.Dataset) -> Figure:
    """Draw the mean, the standard deviation and one path, in a row for each unknown."""
    record = record_of(data)
    rows = []
    for unknown in labels(data, "unknown"):
        own, name = data.sel(unknown=unknown).transpose("field_time", ...), literal(unknown)
        mean, spread, path = own["mean"].values, np.sqrt(own["variance"].values), own["path"].values
        stderr = spread / np.sqrt(max(record["samples"], 1))
        sample = f"sample {record['path_sample']} of {name}"
        rows.append(
            [
                Panel(f"mean of {name}", mean, _signed(mean[-1]), stderr),
                Panel(f"standard deviation of {name}", spread, _positive(spread[-1])),
                Panel(sample, path, _signed(path[-1])),
            ]
        )
    if not (data["variance"].values > 0).any():  # all three panels would say the same, or nothing
        rows = [row[:1] for row in rows]
    return _figure(fields, rows, data["field_time"].values, _samples(data))


@styled
def draw_mean(fields: FieldSpace, data: xr.Dataset) -> Figure:
    """Draw a multilevel mean and its standard error, in a row for each unknown."""
    rows = []
    for unknown in labels(data, "unknown"):
        own, name = data.sel(unknown=unknown), literal(unknown)
        mean, stderr = own["mean"].values[None], own["mean_stderr"].values[None]
        rows.append(
            [
                Panel(f"mean of {name}", mean, _signed(mean), stderr),
                Panel("its standard error", stderr, _positive(stderr)),
            ]
        )
    return _figure(fields, rows, np.array([record_of(data)["T"]]), _samples(data))


@styled
def draw_probabilities(fields: FieldSpace, data: xr.Dataset) -> Figure:
    """Draw the probability of each event."""
    times = data["field_time"].values if "field_time" in data else np.array([record_of(data)["T"]])
    row = []
    for event in labels(data, "event"):
        values = data["probability"].sel(event=event).transpose(..., "dof").values
        values = values.reshape(len(times), -1)
        # A rare event gets a scale of its own, or its map would be blank.
        top = largest if 0 < (largest := values[-1].max()) < _RARE else 1
        colours = Colorizer("YlOrRd", Normalize(0, top))
        row.append(Panel(f"probability of {literal(event)}", values, colours))
    return _figure(fields, _wrapped(row), times, _samples(data))


@styled
def draw_path(fields: FieldSpace, path: xr.DataArray) -> Figure:
    """Draw one sample (unknown, time, dof): over space and time in 1D, else as snapshots."""
    times, title = path["time"].values, f"sample {int(path['sample'])}"
    unknowns = dict(zip(map(str, path["unknown"].values), path.values, strict=True))
    if fields.domain.ambient_dim > 1:
        rows = []
        for unknown, values in unknowns.items():
            row = [
                Panel(f"{literal(unknown)} at $t$ = {time:.4g}", field[None], colours)
                for time, field, colours in zip(
                    times, values, _snapshot_colours(values), strict=True
                )
            ]
            rows += _wrapped(row)
        return _maps(fields, rows, title)
    figure, axes = panels(1, len(unknowns), 5.6, 4)
    order = np.argsort(path["x"].values)
    for ax, (unknown, values) in zip(axes[0], unknowns.items(), strict=True):
        mesh = ax.pcolormesh(
            path["x"].values[order],
            times,
            values[:, order],
            colorizer=_peaked(values),
            shading="nearest",
            rasterized=True,
        )
        figure.colorbar(mesh, ax=ax)
        if len(times) > 1:
            ax.set(xlim=path["x"].values[order[[0, -1]]], ylim=times[[0, -1]])
        ax.set(xlabel="$x$", ylabel="$t$", title=f"{title} of {literal(unknown)}")
    return figure


def _figure(
    fields: FieldSpace, rows: Sequence[Sequence[Panel]], times: Array, title: str
) -> Figure:
    if fields.domain.ambient_dim > 1:
        return _maps(fields, rows, f"$t$ = {times[-1]:.4g}, {title}")
    figure, axes = panels(len(rows), max(map(len, rows)), 4.2, 3.1)
    space = fields.display_space
    x = space.tabulate_dof_coordinates()[:, 0]
    # The nodes from left to right, twice over, with a NaN wherever the domain has a gap.
    segments = simplices.of_cells(space)
    segments = np.take_along_axis(segments, np.argsort(x[segments], axis=1), axis=1)
    nodes = segments[np.argsort(x[segments[:, 0]])].ravel()
    gaps = 2 * np.flatnonzero(nodes[2::2] != nodes[1:-1:2]) + 2

    def curve(values: Array) -> Array:
        return np.insert(fields.displayed(values)[nodes], gaps, np.nan)

    along = np.insert(x[nodes], gaps, np.nan)
    shown = np.unique(np.linspace(0, len(times) - 1, _MOST_CURVES).round().astype(int))
    for ax, panel in _placed(axes, rows):
        for frame, colour in zip(shown, ordered_colours(len(shown)), strict=True):
            middle = curve(panel.values[frame])
            ax.plot(along, middle, color=colour, label=f"$t$ = {times[frame]:.4g}")
            if panel.stderr is not None:
                reach = Z_95 * curve(panel.stderr[frame])
                ax.fill_between(along, middle - reach, middle + reach, fc=colour, alpha=0.22)
        ax.set(title=panel.title, xlabel="$x$", xmargin=0)
        ax.grid()
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center")
    banded = rows[0][0].stderr is not None and (rows[0][0].stderr > 0).any()
    figure.suptitle(f"{title}; bands are 95% intervals" if banded else title)
    return figure


def _maps(fields: FieldSpace, rows: Sequence[Sequence[Panel]], title: str) -> Figure:
    view = view_of(fields)
    stacked = view.aspect > _WIDE
    width = 7.5 if stacked else min(3.1 * np.sqrt(view.aspect), 4.2 * view.aspect)
    size = (
        max(width + 1.6, 2.8),
        width / view.aspect + (0.85 if fields.domain.ambient_dim == 2 else 0.5),
    )
    if stacked:
        rows = [[panel] for row in rows for panel in row]
    elif view.aspect > _BROAD:
        rows = [part for row in rows for part in (_wrapped(row, 2) if len(row) == 4 else [row])]
    figure, axes = panels(len(rows), max(map(len, rows)), *size)
    for ax, panel in _placed(axes, rows):
        view.draw(ax, panel.values[-1], panel.colours)
        ax.set_title(panel.title)
        bar = ax.inset_axes((1 + 0.12 / width, 0, 0.13 / width, 1))
        scale = ax.figure.colorbar(ColorizingArtist(panel.colours), cax=bar)
        scale.outline.set_linewidth(0.5)
        bar.yaxis.get_offset_text().set(x=0, ha="left")
    if fields.domain.ambient_dim == 3:
        draw_compass(axes[-1, 0])
    if isinstance(view, Solid):
        title += "; a quarter is cut away"
    figure.suptitle(title)
    return figure


def _placed(axes: np.ndarray, rows: Sequence[Sequence[Panel]]) -> list[tuple[Axes, Panel]]:
    """Pair axes with panels, and remove the axes that a short row leaves empty."""
    pairs: list[tuple[Axes, Panel]] = []
    for line, row in zip(axes, rows, strict=True):
        pairs += zip(line, row, strict=False)
        for spare in line[len(row) :]:
            spare.remove()
    return pairs


def _wrapped(row: Sequence[Panel], columns: int = _MOST_COLUMNS) -> list[Sequence[Panel]]:
    return [row[start : start + columns] for start in range(0, len(row), columns)]


def _samples(data: xr.Dataset) -> str:
    record = record_of(data)
    return counted(record["samples"], "sample") + (" (partial run)" if record["partial"] else "")


def _range(values: Array) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    if high - low <= 1e-10 * abs(high):  # rounding errors are not worth a picture
        reach = 0.05 * abs(high) or 1.0
        return low - reach, high + reach
    return low, high


def _signed(values: Array) -> Colorizer:
    """Colour a field that has both signs, beyond a slight undershoot, symmetrically about zero."""
    low, high = _range(values)
    reach = max(-low, high)
    if min(-low, high) > 0.15 * reach:
        return Colorizer("RdBu_r", Normalize(-reach, reach))
    return Colorizer("viridis", Normalize(low, high))


def _peaked(values: Array) -> Colorizer:
    """Colour by the square root where a few tall peaks would leave all else dark."""
    low, high = _range(values)
    if low > -0.01 * high and np.quantile(values, 0.95) < 0.2 * high:
        return Colorizer("viridis", PowerNorm(0.5, max(low, 0), high))
    return _signed(values)


def _snapshot_colours(values: Array) -> list[Colorizer]:
    """Colour all times [time, dof] alike, unless a field would vanish beside the largest."""
    sizes = np.abs(values).max(axis=1)
    alike = ((sizes == 0) | (sizes >= sizes.max() / 4)).all()
    return [_signed(values if alike else field) for field in values]


def _positive(values: Array) -> Colorizer:
    return Colorizer("magma_r", Normalize(0, _range(values)[1]))
