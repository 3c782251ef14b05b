"""The figure of a sweep: each observable and its slope, against one parameter."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spdefenics.results.heading import samples_shown
from spdefenics.results.pictures.canvas import (
    COLOURS,
    Z_95,
    house_style,
    literal,
    ordered_colours,
    panels,
)
from spdefenics.results.pictures.scales import value_range
from spdefenics.runtime.numbers import evenly_chosen

_MOST_OBSERVABLES, _MOST_LINES = 4, 8

type Lines = tuple[xr.DataArray, xr.DataArray, xr.Dataset]  # mean, its error, and the sensitivity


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
    rest = (
        f"; the first {len(shown)} of {len(observables):,} observables"
        if len(observables) > len(shown)
        else ""
    )
    figure.suptitle(f"{samples_shown(record)}, 95% intervals{rest}")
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
