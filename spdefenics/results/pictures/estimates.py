"""Figures of estimated numbers: by level, for a rare event, and over a sweep's parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spdefenics.results.field_space import Array
from spdefenics.results.heading import samples_shown
from spdefenics.results.pictures.canvas import (
    COLOURS,
    INK,
    Z_95,
    house_style,
    literal,
    logarithmic,
    ordered_colours,
    panels,
)
from spdefenics.results.pictures.scales import value_range
from spdefenics.results.record import record_of
from spdefenics.results.tables import Measured, counted
from spdefenics.results.whole_error import besides_sampling
from spdefenics.runtime.numbers import evenly_chosen

_FINE, _DIFFERENCE = r"$P_\ell$", r"$P_\ell - P_{\ell-1}$"
_DECADES = 8
_MOST_OBSERVABLES, _MOST_LINES = 4, 8

type Lines = tuple[xr.DataArray, xr.DataArray, xr.Dataset]  # mean, its error, and the sensitivity


@house_style()
def draw_levels(data: xr.Dataset) -> Figure:
    """Draw, by level: variance, mean, samples, cost, kurtosis and the consistency check."""
    record = record_of(data)
    figure, axes = panels(2, 3, 3.7, 2.9, sharex=True)
    variance, mean, samples, kurtosis, consistency, cost = axes.ravel()
    levels = data["level"].values

    def by_level(key: str) -> Array:
        return data[f"level_{key}"].values.astype(float)

    def titled(title: str, key: str) -> str:
        rate = (record["rates"] or {}).get(key)
        return title if rate is None else f"{title} (rate {rate:.2f})"

    count = np.maximum(by_level("samples"), 1)
    for prefix, start, style in (
        ("fine_", 0, {"label": _FINE, "color": COLOURS[1], "marker": "s"}),
        ("", 1, {"label": _DIFFERENCE, "color": COLOURS[0], "marker": "o"}),
    ):
        spread = by_level(f"{prefix}variance")
        size, reach = np.abs(by_level(f"{prefix}mean")), Z_95 * np.sqrt(spread / count)
        variance.plot(levels[start:], spread[start:], **style)
        mean.errorbar(levels[start:], size[start:], reach[start:], **style)
    samples.plot(levels, by_level("samples"), "o-", color=COLOURS[0])
    cost.plot(levels, by_level("cost"), "o-", color=COLOURS[0])
    for ax, title in (
        (variance, titled("variance", "variance")),
        (mean, titled("|mean|", "bias")),
        (samples, "samples"),
        (cost, titled("cost of a sample", "cost")),
    ):
        ax.set_title(title)
        logarithmic(ax)
    variance.legend()
    mean.legend()

    kurtosis.plot(levels[1:], by_level("kurtosis")[1:], "o-", color=COLOURS[0])
    _mark(kurtosis, 3, "Gaussian", f"kurtosis of {_DIFFERENCE}")
    consistency.plot(levels[1:], by_level("consistency")[1:], "o-", color=COLOURS[0])
    _mark(consistency, 1, "limit", "consistency check")
    for ax in axes.ravel():
        ax.grid()
    for ax in axes[-1]:
        ax.set(xlabel=r"level $\ell$", xticks=levels)

    value, *errors = np.array([record[key] for key in ("value", "stderr", "bias")], dtype=float)
    state = "" if record["converged"] else " (tolerance not met)"
    figure.suptitle(f"{literal(record['quantity'])} = {Measured(value, np.hypot(*errors))}{state}")
    return figure


def _mark(axes: Axes, level: float, label: str, title: str) -> None:
    axes.axhline(level, color=INK, lw=0.8, ls="--", label=label)
    axes.set(title=title, ylim=(0, 1.25 * max(axes.get_ylim()[1], level)))
    axes.legend(loc="upper left")


@house_style()
def draw_rare(data: xr.Dataset) -> Figure:
    """Draw the probability by each time, the runs' estimates, and a path to the event."""
    record = record_of(data)
    event, time = record["quantity"], data["time"].values
    mean, stderr = data["probability"].values, data["probability_stderr"].values
    figure, ((over_time, runs, *rest),) = panels(1, 3 if "path" in data else 2)
    over_time.set(title=f"probability of {literal(event)} by $t$", xlabel="$t$", xlim=(0, time[-1]))
    runs.set(title="each run's estimate, over their mean", ylabel="runs")
    if not mean[-1] > 0:
        figure.suptitle(f"no path of {counted(data.sizes['run'], 'run')} reached {literal(event)}")
        return figure
    seen = mean > mean[-1] * 10.0**-_DECADES
    factor = np.exp(Z_95 * stderr[seen] / mean[seen])
    over_time.semilogy(time[seen], mean[seen], color=COLOURS[0])
    over_time.fill_between(
        time[seen], mean[seen] / factor, mean[seen] * factor, fc=COLOURS[0], alpha=0.25
    )
    over_time.grid()
    ratios = data["run_estimate"].values / mean[-1]
    runs.hist(ratios, 24, range=(0, 1.01 * ratios.max()), color=COLOURS[0])
    for axes in rest:
        passage = record["observe"][event]
        watched = passage["first_passage"]
        along = data["path_observables"].sel(observable=watched)
        axes.plot(data["field_time"], along, color=COLOURS[1])
        axes.axhline(passage.get("above", passage.get("below")), color=INK, lw=0.7, ls="--")
        axes.set(title=f"{literal(watched)} on a typical path", xlabel="$t$", xlim=(0, time[-1]))
        axes.grid()
    rest = besides_sampling(data) if "budget_error" in data else 0
    estimate = Measured(mean[-1], np.hypot(stderr[-1], mean[-1] * rest))
    partial = " (partial run)" if record["partial"] else ""
    figure.suptitle(
        f"{estimate}, from {counted(data.sizes['run'], 'run')}{partial}; the band is 95%"
    )
    return figure


@house_style()
def draw_sweep(observables: Mapping[str, Lines], along: str, record: Mapping[str, Any]) -> Figure:
    """Draw a column for each observable, with a line for each value of the other parameters."""
    shown = list(observables.items())[:_MOST_OBSERVABLES]
    figure, axes = panels(2, max(len(shown), 1), height=2.7, sharex=True)
    for (top, bottom), (name, (mean, stderr, slope)) in zip(axes.T, shown, strict=False):
        _lines(top, mean, stderr, along)
        names = dict(zip(slope["value"].dims, mean.dims, strict=True))  # as the user gave them
        _lines(bottom, slope["value"].rename(names), slope["stderr"].rename(names), along)
        top.set_title(literal(name))
        bottom.set(title=f"its change for each unit of {literal(along)}", xlabel=literal(along))
        if (x := mean[along].values).min() > 0 and x.max() >= 30 * x.min():
            top.set_xscale("log")
    handles, labels = axes[0, 0].get_legend_handles_labels()
    if labels:
        figure.legend(handles, labels, loc="outside right center")
    title = f"{samples_shown(record)}, 95% intervals"
    if len(observables) > len(shown):
        title += f"; the first {len(shown)} of {len(observables):,} observables"
    figure.suptitle(title)
    return figure


def _lines(axes: Axes, mean: xr.DataArray, stderr: xr.DataArray, along: str) -> None:
    mean, stderr = (array.sortby(along).transpose(..., along) for array in (mean, stderr))
    others = list(np.ndindex(mean.shape[:-1]))
    chosen = evenly_chosen(len(others), _MOST_LINES)
    colours: Any = ordered_colours(len(chosen)) if len(chosen) > 1 else COLOURS
    for index, colour in zip(chosen, colours, strict=False):
        line, reach = mean[others[index]], Z_95 * stderr[others[index]]
        label = ", ".join(f"{literal(str(dim))} = {float(line[dim]):g}" for dim in mean.dims[:-1])
        axes.errorbar(line[along], line, reach, fmt="o-", color=colour, label=label)
    low, high = value_range(np.concatenate([mean - stderr, mean + stderr], axis=None))
    if high - low > np.ptp(axes.get_ylim()):  # all values are equal but for rounding
        axes.set_ylim(low, high)
    axes.grid()
