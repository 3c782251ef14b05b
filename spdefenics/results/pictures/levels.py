"""The diagnostic figure of multilevel Monte Carlo."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spdefenics.results.field_space import Array
from spdefenics.results.pictures.canvas import (
    COLOURS,
    INK,
    Z_95,
    house_style,
    literal,
    logarithmic,
    panels,
)
from spdefenics.results.schema import record_of
from spdefenics.results.tables import Measured

_FINE, _DIFFERENCE = r"$P_\ell$", r"$P_\ell - P_{\ell-1}$"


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
    for prefix, label, start, colour in (
        ("fine_", _FINE, 0, COLOURS[1]),
        ("", _DIFFERENCE, 1, COLOURS[0]),
    ):
        spread = by_level(f"{prefix}variance")
        size, reach = np.abs(by_level(f"{prefix}mean")), Z_95 * np.sqrt(spread / count)
        style = {"color": colour, "label": label, "marker": "so"[start]}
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

    value, stderr = np.array([record["value"], record["stderr"]], dtype=float)
    state = "" if record["converged"] else " (tolerance not met)"
    figure.suptitle(f"{literal(record['quantity'])} = {Measured(value, stderr)}{state}")
    return figure


def _mark(axes: Axes, level: float, label: str, title: str) -> None:
    axes.axhline(level, color=INK, lw=0.8, ls="--", label=label)
    axes.set(title=title, ylim=(0, 1.25 * max(axes.get_ylim()[1], level)))
    axes.legend(loc="upper left")
