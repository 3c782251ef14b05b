"""Figures of fields: their statistics, probabilities of events, paths, and a dataset's samples."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colorizer import Colorizer
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from spdefenics.results.field_space import FieldSpace
from spdefenics.results.heading import samples_shown
from spdefenics.results.pictures import scales
from spdefenics.results.pictures.canvas import (
    COLOURS,
    house_style,
    literal,
    ordered_colours,
    panels,
)
from spdefenics.results.pictures.sheets import Maps, Panel, Profiles, Rows, wrapped
from spdefenics.results.pictures.views import Angles
from spdefenics.results.record import labels, record_of, survivors
from spdefenics.runtime.numbers import evenly_chosen

_MOST_CURVES = 7
_MOST_EVENTS = 8
_RARE = 0.25
_FIRST_MAPS, _FIRST_CURVES, _MOST_ARRAYS, _MOST_NUMBERS = 3, 6, 4, 100_000


@house_style()
def draw_statistics(fields: FieldSpace, data: xr.Dataset, angles: Angles = None) -> Figure:
    """Draw the mean, the standard deviation and one path, in a row for each unknown."""
    rows = []
    for unknown in labels(data, "unknown"):
        path = data["path"].sel(unknown=unknown).values
        title = f"sample {record_of(data)['path_sample']} of {literal(unknown)}"
        of_path = Panel(title, path, scales.signed(path[-1]))
        rows.append([*moment_panels(data, unknown, -1), of_path])
    if not (data["variance"].values > 0).any():  # nothing is random, so the mean says all
        rows = [row[:1] for row in rows]
    return _figure(fields, rows, data, angles)


def moment_panels(data: xr.Dataset, unknown: str, frames: int | slice) -> tuple[Panel, Panel]:
    """Return a simulation's mean and standard deviation, with colours that suit some `frames`."""
    moments, name = data.sel(unknown=unknown), literal(unknown)
    mean, spread = moments["mean"].values, np.sqrt(moments["variance"].values)
    stderr = spread / np.sqrt(max(survivors(record_of(data)), 1))
    return (
        Panel(f"mean of {name}", mean, scales.signed(mean[frames]), stderr),
        Panel(f"standard deviation of {name}", spread, scales.positive(spread[frames])),
    )


@house_style()
def draw_mean(fields: FieldSpace, data: xr.Dataset, angles: Angles = None) -> Figure:
    """Draw a multilevel mean and its standard error, in a row for each unknown."""
    rows = []
    for unknown in labels(data, "unknown"):
        mean, stderr = (data[key].sel(unknown=[unknown]).values for key in ("mean", "mean_stderr"))
        of_mean = Panel(f"mean of {literal(unknown)}", mean, scales.signed(mean), stderr)
        rows.append([of_mean, Panel("its standard error", stderr, scales.positive(stderr))])
    return _figure(fields, rows, data, angles)


@house_style()
def draw_probabilities(fields: FieldSpace, data: xr.Dataset, angles: Angles = None) -> Figure:
    """Draw the probability of each event."""
    events, row = labels(data, "event"), []
    for event in events[:_MOST_EVENTS]:
        values = np.atleast_2d(data["probability"].sel(event=event))
        # A rare event gets a scale of its own, or its map would be blank.
        top = largest if 0 < (largest := values[-1].max()) < _RARE else 1
        colours = Colorizer("YlOrRd", Normalize(0, top))
        row.append(Panel(f"probability of {literal(event)}", values, colours))
    rest = f"; the first {len(row)} of {len(events):,} events" if len(events) > len(row) else ""
    return _figure(fields, wrapped(row), data, angles, rest)


@house_style()
def draw_path(
    fields: FieldSpace, path: xr.DataArray, angles: Angles = None, title: str = ""
) -> Figure:
    """Draw one sample (unknown, time, dof): over space and time in 1D, else as snapshots.

    Its random fields, the other coordinates along `dof`, follow.
    """
    inputs = {
        str(name): field.values
        for name, field in path.coords.items()
        if field.dims == ("dof",) and name not in ("x", "y", "z")
    }
    times, title = path["time"].values, title or f"sample {int(path['sample'])}"
    unknowns = dict(zip(map(str, path["unknown"].values), path.values, strict=True))
    if fields.domain.ambient_dim > 1:
        rows = []
        for unknown, values in unknowns.items():
            titles = [f"{literal(unknown)} at $t$ = {time:.4g}" for time in times]
            rows += wrapped([*map(Panel, titles, values[:, None], scales.for_snapshots(values))])
        of_inputs = [Panel(literal(name), x[None], scales.signed(x)) for name, x in inputs.items()]
        rows += wrapped(of_inputs)
        return Maps(fields, rows, angles).show(0, title)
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


@house_style()
def draw_samples(fields: FieldSpace, data: xr.Dataset, angles: Angles = None) -> Figure:
    """Draw arrays (sample, ...) of one moment: maps, curves, or for numbers a histogram."""
    arrays = list(data.data_vars.values())
    when = f"$t$ = {float(data['time']):.4g}, " if "time" in data.coords else ""
    title = f"{when}from {samples_shown(record_of(data))}"
    is_line = fields.domain.ambient_dim == 1
    if not is_line and (on_mesh := [array for array in arrays if "dof" in array.dims]):
        return Maps(fields, [*map(_maps, on_mesh[:_MOST_ARRAYS])], angles).show(0, title)
    if on_grid := [array for array in arrays if "y" in array.dims][:_MOST_ARRAYS]:
        figure, axes = panels(len(on_grid), min(_FIRST_MAPS, data.sizes["sample"]), 3.9, 3.1)
        for row, array in zip(axes, on_grid, strict=True):
            if "z" in array.dims:
                array = array.isel(z=array.sizes["z"] // 2)
            for ax, panel in zip(row, _maps(array), strict=True):
                image = ax.pcolormesh(
                    array["x"], array["y"], panel.values[0].T, colorizer=panel.colours
                )
                ax.set(title=panel.title, xlabel="$x$", ylabel="$y$", aspect="equal")
            figure.colorbar(image, ax=row)
        title += f"; at $z$ = {float(array['z']):.3g}" if "z" in array.coords else ""
    else:
        figure, axes = panels(1, min(len(arrays), _MOST_ARRAYS))
        for ax, array in zip(axes[0], arrays, strict=False):
            _curves(ax, array)
    figure.suptitle(title)
    return figure


def _figure(
    fields: FieldSpace, rows: Rows, data: xr.Dataset, angles: Angles, note: str = ""
) -> Figure:
    record = record_of(data)
    times, title = np.atleast_1d(data.get("field_time", record["T"])), samples_shown(record) + note
    if fields.domain.ambient_dim > 1:
        return Maps(fields, rows, angles).show(-1, f"$t$ = {times[-1]:.4g}, {title}")
    curves = Profiles(fields, rows)
    shown = evenly_chosen(len(times), _MOST_CURVES)
    for frame, colour in zip(shown, ordered_colours(len(shown)), strict=True):
        curves.add(frame, colour, f"$t$ = {times[frame]:.4g}")
    figure = curves.figure
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    curves.set_title(title)
    return figure


def _maps(array: xr.DataArray) -> list[Panel]:
    first, name = array[:_FIRST_MAPS].load(), literal(str(array.name))
    colours = scales.signed(first.values)
    return [
        Panel(f"sample {int(sample['sample'])} of {name}", sample.values[None], colours)
        for sample in first
    ]


def _curves(axes: Axes, array: xr.DataArray) -> None:
    name = literal(str(array.name))
    if "x" not in array.coords:
        numbers = array[: max(1, _MOST_NUMBERS // array[0].size)].values
        axes.hist(numbers.ravel(), 30, color=COLOURS[0])
        axes.set(xlabel=name, ylabel="count")
        return
    order = np.argsort(x := array["x"].values)
    for values, colour in zip(array[:_FIRST_CURVES].values, COLOURS, strict=False):
        axes.plot(x[order], values[order], color=colour, lw=1)
    axes.set(title=f"the first samples of {name}", xlabel="$x$", xmargin=0)
    axes.grid()
