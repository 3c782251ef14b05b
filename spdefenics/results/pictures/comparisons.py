"""Figures of convergence studies: weak errors, and errors against their cost."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spdefenics.results.pictures.canvas import COLOURS, MARKERS, Z_95, literal, panels, styled
from spdefenics.results.pictures.rates import MEASURES, SIZES, fitted, log_log, mark_sizes
from spdefenics.results.rates import Rates
from spdefenics.results.schema import record_of

_MOST_OBSERVABLES = 8
_BOUNDS = "\nAn open triangle is an upper bound: that error is within the sampling error."


@styled
def draw_weak(schemes: Sequence[Rates]) -> Figure:
    """Draw a row for each observable, against the size of the mesh and of the step."""
    return _draw(schemes, schemes[0].observables[:_MOST_OBSERVABLES], "size", "Weak errors")


@styled
def draw_cost(schemes: Sequence[Rates]) -> Figure:
    """Draw the strong error, and each weak one, against the operations that a path takes."""
    rows = [None, *schemes[0].observables[:_MOST_OBSERVABLES]]
    return _draw(schemes, rows, "cost", "Error against cost")


def _draw(schemes: Sequence[Rates], rows: Sequence[str | None], x: str, title: str) -> Figure:
    measured, has_bounds = schemes[0].axes, False
    figure, axes = panels(len(rows), len(measured), 5.4, 3.5 + 0.18 * len(schemes))
    for line, observable in zip(axes, rows, strict=True):
        for ax, axis in zip(line, measured, strict=True):
            for each, colour, marker in zip(schemes, cycle(COLOURS), cycle(MARKERS), strict=False):
                has_bounds |= _series(ax, each, axis, observable, x, colour, marker)
            ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.19))
            log_log(ax)
            if x == "size":
                mark_sizes(ax)
            ax.set_xlabel(SIZES[axis] if x == "size" else "multiply-adds for one path")
            ax.set_ylabel("weak error" if observable else MEASURES["error"])
            ax.set_title(f"{literal(observable or 'strong error')}, levels in {axis}")
    partial = " (partial run)" if record_of(schemes[0].data)["partial"] else ""
    figure.suptitle(f"{title}{partial}, with 95% intervals{_BOUNDS if has_bounds else ''}")
    return figure


def _series(
    axes: Axes, scheme: Rates, axis: str, observable: str | None, x: str, colour: str, marker: str
) -> bool:
    """Draw one scheme's errors. Return whether any is drawn as a bound."""
    prefix = f"{axis}_weak" if observable else axis
    own = scheme.data.sel({"observable": observable} if observable else {"measure": "error"})
    along, value = own[f"{axis}_{x}"].values, own[f"{prefix}_value"].values
    reach = Z_95 * own[f"{prefix}_stderr"].values
    clear = own[f"{prefix}_resolved"].values > 0 if observable else value > 0
    rate = f": {fitted(own, prefix) or 'no rate'}" if x == "size" else ""
    shown, label = np.where(clear, value, np.nan), literal(scheme.name) + rate
    bars = axes.errorbar(along, shown, reach, color=colour, marker=marker)
    bars.lines[0].set_label(f" {label}")  # a leading underscore would hide it
    bounded = ~clear & (value + reach > 0)
    axes.plot(along[bounded], (value + reach)[bounded], "v", color=colour, markerfacecolor="none")
    return bool(bounded.any())
