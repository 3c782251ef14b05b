"""The figures of a simulation's observables: means over time, histograms at T, and curves."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spdefenics.results import statistics
from spdefenics.results.heading import samples_shown
from spdefenics.results.observables import curves, when
from spdefenics.results.pictures.canvas import (
    COLOURS,
    INK,
    Z_95,
    band,
    house_style,
    literal,
    ordered_colours,
    panels,
)
from spdefenics.results.record import labels, record_of
from spdefenics.runtime.numbers import evenly_chosen

_MOST_BAND_POINTS = 2000
_MOST_OVERVIEW_POINTS = 100
_MOST_IN_DETAIL = 8  # each takes a third of a second to draw


@house_style()
def draw_observables(data: xr.Dataset) -> Figure:
    """Draw two panels for each observable; of many, for the first few, below an overview."""
    names, record = labels(data, "observable"), record_of(data)
    crowded = len(names) > _MOST_IN_DETAIL
    count = min(len(names), _MOST_IN_DETAIL)
    abreast = math.ceil(math.sqrt(count / 4))
    figure, axes = panels(math.ceil(count / abreast), 2 * abreast, 4.2, 2.5)
    pairs = axes.reshape(-1, 2)
    if crowded:
        _overview(pairs[0, 0], pairs[0, 1], data)
        pairs, names = pairs[1:], names[: count - 1]
    for (left, right), name in zip(pairs, names, strict=False):
        observable = data.sel(observable=name)
        if observable["is_passage"] or observable.get("is_probability"):
            _probability(left, observable, literal(name))
        else:
            _series(left, observable, literal(name))
        left.set(xlabel="$t$", xmargin=0)
        left.grid()
        _histogram(right, observable, literal(name), record["T"])
    for spare in pairs[len(names) :].ravel():
        spare.remove()
    rest = f"; the first {len(names)} observables in detail" if crowded else ""
    figure.suptitle(f"{samples_shown(record)}, with 95% intervals{rest}")
    return figure


@house_style()
def draw_curves(data: xr.Dataset) -> Figure:
    """Draw a panel for each curve, with its band."""
    by_name, record = curves(data), record_of(data)
    abreast = min(len(by_name), 3)
    figure, axes = panels(math.ceil(len(by_name) / abreast), abreast)
    for panel, (name, curve) in zip(axes.ravel(), by_name.items(), strict=False):
        _curve(panel, curve)
        panel.set_title(f"{literal(name)}, {when(curve, record['T'])}")
    for spare in axes.ravel()[len(by_name) :]:
        spare.remove()
    figure.suptitle(f"{samples_shown(record)}, with 95% intervals")
    return figure


def _curve(axes: Axes, curve: statistics.Curve) -> None:
    # Logarithmic axes cannot show the constant mode, or a power that is zero but for rounding.
    visible = (curve.x > 0) & (curve.mean > 1e-24 * np.nanmax(curve.mean, initial=0))
    logarithmic = curve.kind == "spectrum" and visible.sum() > 1
    columns = np.array([curve.x, curve.mean, curve.stderr])
    x, mean, stderr = columns[:, visible] if logarithmic else columns
    axes.plot(x, mean, ".-", color=COLOURS[0], ms=3.5)
    if logarithmic:
        axes.set(xscale="log", yscale="log")
        axes.set_ylim(mean.min() / 2, 2 * mean.max())
    else:
        axes.axhline(0, color=INK, lw=0.6)
    band(axes, x, mean, Z_95 * stderr)
    axes.set(xlabel=curve.axis, ylabel=curve.measure)
    axes.grid()


def _overview(left: Axes, right: Axes, data: xr.Dataset) -> None:
    """Draw all the means over time, and at T, in the order of the table."""
    times, means = data["time"].values, data["observable_mean"].values
    thin = evenly_chosen(len(times), _MOST_OVERVIEW_POINTS)
    lines = np.stack(np.broadcast_arrays(times[thin], means[:, thin]), axis=-1)
    colours = ordered_colours(len(means)).tolist()
    left.add_collection(LineCollection(list(lines), colors=colours, linewidths=0.6))
    left.autoscale()
    left.set(title=f"all {len(means):,} means", xlabel="$t$", xmargin=0)
    number, reach = 1 + np.arange(len(means)), Z_95 * data["observable_stderr"].values[:, -1]
    right.vlines(number, means[:, -1] - reach, means[:, -1] + reach, colors=colours, lw=0.6)
    right.scatter(number, means[:, -1], s=6, c=colours)
    right.set(title=f"all means at $t$ = {times[-1]:g}", xlabel="observable, in order")
    right.xaxis.set_major_locator(MaxNLocator(6, integer=True))


def _series(axes: Axes, observable: xr.Dataset, name: str) -> None:
    times, mean = observable["time"].values, observable["observable_mean"].values
    reach = Z_95 * observable["observable_stderr"].values
    thin = evenly_chosen(len(times), _MOST_BAND_POINTS)
    band(axes, times[thin], mean[thin], reach[thin])
    axes.plot(times, mean, color=COLOURS[0])
    axes.set_title(f"mean of {name}")


def _probability(axes: Axes, observable: xr.Dataset, name: str) -> None:
    """Draw a share of the samples with Wilson's interval, which holds near 0."""
    times, share = observable["time"].values, observable["observable_mean"].values.clip(0, 1)
    if observable["is_passage"]:
        passages = np.sort(statistics.known(observable["observable_samples"].values))
        times, name = np.linspace(0, times[-1], _MOST_BAND_POINTS), f"{name} by $t$"
        share = np.searchsorted(passages, times, side="right") / max(len(passages), 1)
    count = max(int(observable["observable_samples"].count()), 1)
    middle = (count * share + Z_95**2 / 2) / (count + Z_95**2)
    reach = Z_95 * np.sqrt(count * share * (1 - share) + Z_95**2 / 4) / (count + Z_95**2)
    if record_of(observable)["random"]:
        band(axes, times, middle, reach)
    axes.plot(times, share, color=COLOURS[0])
    axes.set_title(f"probability of {name}")


def _histogram(axes: Axes, observable: xr.Dataset, name: str, end: float) -> None:
    samples = statistics.known(observable["observable_samples"].values)
    histogram = statistics.histogram(samples, None)
    centres, reach = (histogram.edges[1:] + histogram.edges[:-1]) / 2, Z_95 * histogram.stderr
    axes.stairs(histogram.counts, histogram.edges, fill=True, color=COLOURS[0], alpha=0.45)
    axes.errorbar(centres, histogram.counts, reach, fmt="none", ecolor=INK, lw=0.6, capsize=0)
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.set(ylabel="samples", ylim=(0, None if histogram.counts.any() else 1))
    if observable["is_passage"]:
        axes.set(title=f"{name}: {histogram.censored:,} censored", xlabel="$t$", xlim=(0, end))
    else:
        axes.set(title=f"{name} at $t$ = {end:g}")
        axes.xaxis.set_major_locator(MaxNLocator(6))
