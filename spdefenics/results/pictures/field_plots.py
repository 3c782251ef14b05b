"""Figures of fields: their statistics, probabilities of events, and single paths."""

import numpy as np
import xarray as xr
from matplotlib.colorizer import Colorizer
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from spdefenics.results.field_space import Array, FieldSpace
from spdefenics.results.heading import samples_shown
from spdefenics.results.pictures import scales
from spdefenics.results.pictures.canvas import literal, ordered_colours, panels, styled
from spdefenics.results.pictures.sheets import Curves, Maps, Panel, Rows, wrapped
from spdefenics.results.pictures.views import Angles
from spdefenics.results.record import lasting
from spdefenics.results.schema import labels, record_of
from spdefenics.runtime.numbers import evenly_chosen

_MOST_CURVES = 7
_MOST_EVENTS = 8
_RARE = 0.25


@styled
def draw_statistics(fields: FieldSpace, data: xr.Dataset, angles: Angles = None) -> Figure:
    """Draw the mean, the standard deviation and one path, in a row for each unknown."""
    record = record_of(data)
    rows = []
    for unknown in labels(data, "unknown"):
        own, name = data.sel(unknown=unknown).transpose("field_time", ...), literal(unknown)
        mean, spread, path = own["mean"].values, np.sqrt(own["variance"].values), own["path"].values
        stderr = spread / np.sqrt(max(lasting(record), 1))
        sample = f"sample {record['path_sample']} of {name}"
        rows.append(
            [
                Panel(f"mean of {name}", mean, scales.signed(mean[-1]), stderr),
                Panel(f"standard deviation of {name}", spread, scales.positive(spread[-1])),
                Panel(sample, path, scales.signed(path[-1])),
            ]
        )
    if not (data["variance"].values > 0).any():  # all three panels would say the same, or nothing
        rows = [row[:1] for row in rows]
    return _figure(fields, rows, data["field_time"].values, samples_shown(record_of(data)), angles)


@styled
def draw_mean(fields: FieldSpace, data: xr.Dataset, angles: Angles = None) -> Figure:
    """Draw a multilevel mean and its standard error, in a row for each unknown."""
    rows = []
    for unknown in labels(data, "unknown"):
        own, name = data.sel(unknown=unknown), literal(unknown)
        mean, stderr = own["mean"].values[None], own["mean_stderr"].values[None]
        rows.append(
            [
                Panel(f"mean of {name}", mean, scales.signed(mean), stderr),
                Panel("its standard error", stderr, scales.positive(stderr)),
            ]
        )
    return _figure(
        fields, rows, np.array([record_of(data)["T"]]), samples_shown(record_of(data)), angles
    )


@styled
def draw_probabilities(fields: FieldSpace, data: xr.Dataset, angles: Angles = None) -> Figure:
    """Draw the probability of each event."""
    times = data["field_time"].values if "field_time" in data else np.array([record_of(data)["T"]])
    events, row = labels(data, "event"), []
    for event in events[:_MOST_EVENTS]:
        values = data["probability"].sel(event=event).transpose(..., "dof").values
        values = values.reshape(len(times), -1)
        # A rare event gets a scale of its own, or its map would be blank.
        top = largest if 0 < (largest := values[-1].max()) < _RARE else 1
        colours = Colorizer("YlOrRd", Normalize(0, top))
        row.append(Panel(f"probability of {literal(event)}", values, colours))
    rest = f"; the first {len(row)} of {len(events):,} events" if len(events) > len(row) else ""
    return _figure(fields, wrapped(row), times, samples_shown(record_of(data)) + rest, angles)


@styled
def draw_path(
    fields: FieldSpace, path: xr.DataArray, angles: Angles = None, title: str = ""
) -> Figure:
    """Draw one sample (unknown, time, dof): over space and time in 1D, else as snapshots.

    Its random fields, the other coordinates along `dof`, follow.
    """
    inputs = {
        str(name): each.values
        for name, each in path.coords.items()
        if each.dims == ("dof",) and name not in ("x", "y", "z")
    }
    times, title = path["time"].values, title or f"sample {int(path['sample'])}"
    unknowns = dict(zip(map(str, path["unknown"].values), path.values, strict=True))
    if fields.domain.ambient_dim > 1:
        rows = []
        for unknown, values in unknowns.items():
            row = [
                Panel(f"{literal(unknown)} at $t$ = {time:.4g}", field[None], colours)
                for time, field, colours in zip(
                    times, values, scales.for_snapshots(values), strict=True
                )
            ]
            rows += wrapped(row)
        if inputs:
            rows += wrapped(
                [
                    Panel(literal(name), x[None], scales.for_snapshots(x[None])[0])
                    for name, x in inputs.items()
                ]
            )
        sheet = Maps(fields, rows, angles)
        sheet.show(0, title)
        return sheet.figure
    figure, axes = panels(1, len(unknowns) + len(inputs), 5.6, 4)
    order = np.argsort(path["x"].values)
    for ax, (name, values) in zip(axes[0][len(unknowns) :], inputs.items(), strict=True):
        ax.plot(path["x"].values[order], values[order])
        ax.set(xlabel="$x$", title=f"{title} of {literal(name)}")
    for ax, (unknown, values) in zip(axes[0], unknowns.items(), strict=False):
        mesh = ax.pcolormesh(
            path["x"].values[order],
            times,
            values[:, order],
            colorizer=scales.peaked(values),
            shading="nearest",
            rasterized=True,
        )
        figure.colorbar(mesh, ax=ax)
        if len(times) > 1:
            ax.set(xlim=path["x"].values[order[[0, -1]]], ylim=times[[0, -1]])
        ax.set(xlabel="$x$", ylabel="$t$", title=f"{title} of {literal(unknown)}")
    return figure


def _figure(fields: FieldSpace, rows: Rows, times: Array, title: str, angles: Angles) -> Figure:
    if fields.domain.ambient_dim > 1:
        sheet = Maps(fields, rows, angles)
        sheet.show(-1, f"$t$ = {times[-1]:.4g}, {title}")
        return sheet.figure
    curves = Curves(fields, rows)
    shown = evenly_chosen(len(times), _MOST_CURVES)
    for frame, colour in zip(shown, ordered_colours(len(shown)), strict=True):
        curves.add(frame, colour, f"$t$ = {times[frame]:.4g}")
    figure = curves.figure
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    curves.set_title(title)
    return figure
