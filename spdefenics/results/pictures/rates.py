"""Figures of convergence studies: errors against h and k, against time, and against their cost."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from spdefenics.results.pictures.canvas import (
    COLOURS,
    MARKERS,
    Z_95,
    band,
    house_style,
    literal,
    logarithmic,
    ordered_colours,
    panels,
)
from spdefenics.results.rates import Rates, allowed_rate
from spdefenics.results.record import record_of
from spdefenics.results.tables import rate_interval

type Style = dict[str, Any]

_SYMBOLS = {"space": "h", "time": "k"}
_SIZES = {"space": "mesh size $h$", "time": "time step $k$"}
_NORM = r"\,\Vert U^n - U_{\mathrm{ref}}(t_n)\Vert$"
_MEASURES = {"error": r"$\max_n" + _NORM, "weighted_error": r"$\max_n\, t_n" + _NORM}
_MOST_POINTS = 1500
_MOST_TICKS = 7
_MOST_OBSERVABLES = 8
_BOUNDS = "\nAn open triangle is an upper bound: that error is within the sampling error."


@house_style()
def draw_rates(studies: Mapping[str, xr.Dataset]) -> Figure:
    """Draw a column for space and one for time, a row for each measure, a colour for each study."""
    measured = [axis for axis in _SIZES if any(f"{axis}_value" in s for s in studies.values())]
    figure, axes = panels(2, len(measured), 4.9, 3.8 + 0.2 * len(studies))
    for line, (measure, formula) in zip(axes, _MEASURES.items(), strict=True):
        for ax, axis in zip(line, measured, strict=True):
            entries = []
            for (label, data), style in zip(studies.items(), _styles(), strict=False):
                if f"{axis}_value" in data:
                    errors = data.sel(measure=measure)
                    entries += _errors(ax, errors, axis, literal(label), style)
            # The legend goes below the axes, with the studies first and then the theorem's slopes.
            handles, texts = zip(*entries[::2], *entries[1::2], strict=True)
            below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.17), "columnspacing": 1.2}
            ax.legend(handles, texts, ncols=2, **below)
            _log_log(ax)
            _mark_sizes(ax)
            ax.set(xlabel=_SIZES[axis], ylabel=formula)
            ax.set_title(f"{measure.replace('_', ' ')} in {axis}")
    partial = " (partial run)" if any(record_of(s)["partial"] for s in studies.values()) else ""
    figure.suptitle(f"Strong errors{partial}, with 95% intervals")
    return figure


@house_style()
def draw_history(data: xr.Dataset) -> Figure:
    """Draw each level's error against time, on logarithmic axes that show its start."""
    measured = [axis for axis in _SIZES if f"{axis}_history" in data]
    figure, axes = panels(1, len(measured), 4.9, 3.7)
    for ax, axis in zip(axes[0], measured, strict=True):
        levels = data[f"{axis}_level"].values
        for level, colour in zip(levels, ordered_colours(len(levels)), strict=True):
            errors = data.sel({f"{axis}_level": level})
            times, error = errors[f"{axis}_t"].values, errors[f"{axis}_history"].values
            shown = np.flatnonzero((times > 0) & (error > 0))
            if len(shown) > _MOST_POINTS:
                shown = shown[np.unique(np.geomspace(1, len(shown), _MOST_POINTS).astype(int)) - 1]
            times, error = times[shown], error[shown]
            reach = Z_95 * errors[f"{axis}_history_stderr"].values[shown]
            label = f"${_SYMBOLS[axis]}$ = {float(errors[f'{axis}_size']):.3g}"
            ax.plot(times, error, ".-" if len(shown) <= 16 else "-", color=colour, label=label)
            band(ax, times, error, reach, colour)
        _log_log(ax)
        _mark_times(ax)
        ax.set(xlabel="$t_n$", ylabel="$" + _NORM, title=f"levels in {axis}")
        ax.legend(loc="best")
    figure.suptitle("Error against time, with 95% intervals")
    return figure


@house_style()
def draw_weak(schemes: Sequence[Rates]) -> Figure:
    """Draw a row for each observable, against the size of the mesh and of the step."""
    return _compared(schemes, schemes[0].observables[:_MOST_OBSERVABLES], "size", "Weak errors")


@house_style()
def draw_cost(schemes: Sequence[Rates]) -> Figure:
    """Draw the strong error, and each weak one, against the operations that a path takes."""
    rows = [None, *schemes[0].observables[:_MOST_OBSERVABLES]]
    return _compared(schemes, rows, "cost", "Error against cost")


def _styles() -> Iterator[Style]:
    return ({"color": c, "marker": m} for c, m in zip(cycle(COLOURS), cycle(MARKERS)))


def _compared(schemes: Sequence[Rates], rows: Sequence[str | None], x: str, title: str) -> Figure:
    measured, has_bounds = schemes[0].axes, False
    figure, axes = panels(len(rows), len(measured), 5.4, 3.5 + 0.18 * len(schemes))
    for line, observable in zip(axes, rows, strict=True):
        for ax, axis in zip(line, measured, strict=True):
            for scheme, style in zip(schemes, _styles(), strict=False):
                has_bounds |= _series(ax, scheme, axis, observable, x, style)
            ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.19))
            _log_log(ax)
            if x == "size":
                _mark_sizes(ax)
            ax.set_xlabel(_SIZES[axis] if x == "size" else "multiply-adds for one path")
            ax.set_ylabel("weak error" if observable else _MEASURES["error"])
            ax.set_title(f"{literal(observable or 'strong error')}, levels in {axis}")
    partial = " (partial run)" if record_of(schemes[0].data)["partial"] else ""
    figure.suptitle(f"{title}{partial}, with 95% intervals{_BOUNDS if has_bounds else ''}")
    return figure


def _series(
    axes: Axes, scheme: Rates, axis: str, observable: str | None, x: str, style: Style
) -> bool:
    """Draw one scheme's errors. Return whether any is drawn as a bound."""
    prefix = f"{axis}_weak" if observable else axis
    errors = scheme.data.sel({"observable": observable} if observable else {"measure": "error"})
    along, value = errors[f"{axis}_{x}"].values, errors[f"{prefix}_value"].values
    reach = Z_95 * errors[f"{prefix}_stderr"].values
    clear = errors[f"{prefix}_resolved"].values > 0 if observable else value > 0
    rate = f": {_fitted(errors, prefix) or 'no rate'}" if x == "size" else ""
    shown, label = np.where(clear, value, np.nan), literal(scheme.name) + rate
    bars = axes.errorbar(along, shown, reach, **style)
    bars.lines[0].set_label(f" {label}")  # a leading underscore would hide it
    bounded = ~clear & (value + reach > 0)
    axes.plot(along[bounded], (value + reach)[bounded], "v", color=style["color"], mfc="none")
    return bool(bounded.any())


def _errors(
    axes: Axes, errors: xr.Dataset, axis: str, label: str, style: Style
) -> list[tuple[Any, str]]:
    """Draw one study's errors and the theorem's slope; return a legend entry for each."""
    size, value = errors[f"{axis}_size"].values, errors[f"{axis}_value"].values
    value = np.where(value > 0, value, np.nan)
    bars = axes.errorbar(size, value, Z_95 * errors[f"{axis}_stderr"].values, **style)
    text = ": ".join(filter(None, [label, _fitted(errors, axis)])) or "measured"
    slope = allowed_rate(record_of(errors), axis)
    if slope is None or not errors.get("is_reference", True) or np.isfinite(value).sum() < 2:
        return [(bars.lines[0], text), (Line2D([], [], visible=False), "")]
    height = 1.35 * np.exp(np.nanmean(np.log(value / size**slope)))  # a little above the points
    (guide,) = axes.plot(size, height * size**slope, "--", color=style["color"], lw=0.9, alpha=0.75)
    source = "guide" if record_of(errors)["outside_theorem"] else "theorem"
    return [(bars.lines[0], text), (guide, f"{source}: {slope:.3g}")]


def _fitted(errors: xr.Dataset, prefix: str) -> str:
    """Return a legend's words for a rate, or "" if there is none."""
    rate, low, high = (
        float(errors[f"{prefix}_{key}"]) for key in ("rate", "rate_low", "rate_high")
    )
    interval = rate_interval(low, high)
    fit = f"rate {rate:.{3 if high - low < 0.05 else 2}f}" + (f" ({interval})" if interval else "")
    return fit if np.isfinite(rate) else ""


def _log_log(axes: Axes) -> None:
    """Make both axes logarithmic, where they have something to show."""
    logarithmic(axes)
    if any(len(np.asarray(line.get_xdata())) for line in axes.lines):
        axes.set_xscale("log")
    axes.grid()


def _mark_times(axes: Axes) -> None:
    """Label a short logarithmic axis at 1, 2 and 5: matplotlib's own labels overprint there."""
    low, high = axes.get_xlim()
    if axes.get_xscale() == "log" and high < 100 * low:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())


def _mark_sizes(axes: Axes) -> None:
    """Put the ticks at the levels, as powers of 2 if they all are such."""
    sizes = np.unique(np.concatenate([np.asarray(line.get_xdata()) for line in axes.lines]))
    powers = np.log2(sizes)
    if np.allclose(powers, powers.round()):
        axes.set_xticks(sizes, [f"$2^{{{power:.0f}}}$" for power in powers])
    elif len(sizes) <= _MOST_TICKS:
        axes.set_xticks(sizes, [f"{size:.3g}" for size in sizes])
    else:
        return
    axes.set_xticks([], minor=True)
