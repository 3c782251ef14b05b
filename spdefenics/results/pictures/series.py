"""The figure of a simulation's observables: means over time, and histograms at T."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spdefenics.results import statistics
from spdefenics.results.heading import samples_shown
from spdefenics.results.pictures.canvas import (
    COLOURS,
    INK,
    Z_95,
    literal,
    ordered_colours,
    panels,
    styled,
)
from spdefenics.results.schema import labels, record_of
from spdefenics.runtime.numbers import evenly_chosen

_MOST_BAND_POINTS = 2000
_MOST_OVERVIEW_POINTS = 100
_MOST_IN_DETAIL = 8  # each takes a third of a second to draw


@styled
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
        own = data.sel(observable=name)
        draw = _passed if own["is_passage"] else _holds if own.get("is_probability") else _series
        draw(left, own, literal(name))
        _histogram(right, own, literal(name), record["T"])
    for spare in pairs[len(names) :].ravel():
        spare.remove()
    rest = f"; the first {len(names)} observables in detail" if crowded else ""
    figure.suptitle(f"{samples_shown(record)}, with 95% intervals{rest}")
    return figure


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


def _series(axes: Axes, own: xr.Dataset, name: str) -> None:
    times, mean = own["time"].values, own["observable_mean"].values
    reach = Z_95 * own["observable_stderr"].values
    thin = evenly_chosen(len(times), _MOST_BAND_POINTS)
    axes.fill_between(
        times[thin], (mean - reach)[thin], (mean + reach)[thin], fc=COLOURS[0], alpha=0.25
    )
    axes.plot(times, mean, color=COLOURS[0])
    axes.set(title=f"mean of {name}", xlabel="$t$", xmargin=0)
    axes.grid()


def _passed(axes: Axes, own: xr.Dataset, name: str) -> None:
    passages = np.sort(statistics.known(own["observable_samples"].values))
    times = np.linspace(0, float(own["time"][-1]), _MOST_BAND_POINTS)
    passed = np.searchsorted(passages, times, side="right")
    _share(axes, own, times, passed / max(len(passages), 1))
    axes.set_title(f"probability of {name} by $t$")


def _holds(axes: Axes, own: xr.Dataset, name: str) -> None:
    _share(axes, own, own["time"].values, own["observable_mean"].values.clip(0, 1))
    axes.set_title(f"probability of {name}")


def _share(axes: Axes, own: xr.Dataset, times: statistics.Array, share: statistics.Array) -> None:
    """Draw a share of the samples with Wilson's interval, which holds near 0."""
    count = max(int(own["observable_samples"].count()), 1)
    middle = (count * share + Z_95**2 / 2) / (count + Z_95**2)
    reach = Z_95 * np.sqrt(count * share * (1 - share) + Z_95**2 / 4) / (count + Z_95**2)
    if record_of(own).get("random", True):
        axes.fill_between(times, middle - reach, middle + reach, fc=COLOURS[0], alpha=0.25)
    axes.plot(times, share, color=COLOURS[0])
    axes.set(xlabel="$t$", xmargin=0)
    axes.grid()


def _histogram(axes: Axes, own: xr.Dataset, name: str, end: float) -> None:
    found = statistics.histogram(statistics.known(own["observable_samples"].values), None)
    centres = (found.edges[1:] + found.edges[:-1]) / 2
    axes.stairs(found.counts, found.edges, fill=True, color=COLOURS[0], alpha=0.45)
    axes.errorbar(
        centres, found.counts, Z_95 * found.stderr, fmt="none", ecolor=INK, lw=0.6, capsize=0
    )
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.set(ylabel="samples", ylim=(0, None if found.counts.any() else 1))
    if own["is_passage"]:
        axes.set(title=f"{name}: {found.censored:,} censored", xlabel="$t$", xlim=(0, end))
    else:
        axes.set(title=f"{name} at $t$ = {end:g}")
        axes.xaxis.set_major_locator(MaxNLocator(6))
