"""The figure of a simulation's observables: means over time, and histograms at T."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spdefenics.results import statistics
from spdefenics.results.pictures.canvas import COLOURS, INK, Z_95, literal, panels, styled
from spdefenics.results.schema import labels, record_of
from spdefenics.results.tables import counted

_MOST_BAND_POINTS = 2000


@styled
def draw_observables(data: xr.Dataset) -> Figure:
    """Draw two panels for each observable."""
    names, record = labels(data, "observable"), record_of(data)
    abreast = math.ceil(math.sqrt(len(names) / 4))
    figure, axes = panels(math.ceil(len(names) / abreast), 2 * abreast, 4.2, 2.5)
    pairs = axes.reshape(-1, 2)
    for (left, right), name in zip(pairs, names, strict=False):
        own = data.sel(observable=name)
        _series(left, own, literal(name))
        _histogram(right, own, literal(name), record["T"])
    for spare in pairs[len(names) :].ravel():
        spare.remove()
    partial = " (partial run)" if record["partial"] else ""
    figure.suptitle(f"{counted(record['samples'], 'sample')}{partial}, with 95% intervals")
    return figure


def _series(axes: Axes, own: xr.Dataset, name: str) -> None:
    times, mean = own["time"].values, own["observable_mean"].values
    reach = Z_95 * own["observable_stderr"].values
    thin = np.unique(np.linspace(0, len(times) - 1, _MOST_BAND_POINTS).round().astype(int))
    axes.fill_between(
        times[thin], (mean - reach)[thin], (mean + reach)[thin], fc=COLOURS[0], alpha=0.25
    )
    axes.plot(times, mean, color=COLOURS[0])
    of = f"min({name}, $t$)" if own["is_passage"] else name
    axes.set(title=f"mean of {of}", xlabel="$t$", xmargin=0)
    axes.grid()


def _histogram(axes: Axes, own: xr.Dataset, name: str, end: float) -> None:
    found = statistics.histogram(own["observable_samples"].values, None)
    centres = (found.edges[1:] + found.edges[:-1]) / 2
    axes.stairs(found.counts, found.edges, fill=True, color=COLOURS[0], alpha=0.45)
    axes.errorbar(
        centres, found.counts, Z_95 * found.stderr, fmt="none", ecolor=INK, lw=0.6, capsize=0
    )
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.set(ylabel="samples", ylim=(0, None))
    if own["is_passage"]:
        axes.set(title=f"{name}: {found.censored:,} censored", xlabel="$t$", xlim=(0, end))
    else:
        axes.set(title=f"{name} at $t$ = {end:g}")
        axes.xaxis.set_major_locator(MaxNLocator(6))
