"""The figure of a simulation's spectra and correlations."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spdefenics.results.heading import samples_shown
from spdefenics.results.long_run import Curve, curves, when
from spdefenics.results.pictures.canvas import COLOURS, INK, Z_95, literal, panels, styled
from spdefenics.results.schema import record_of


@styled
def draw_curves(data: xr.Dataset) -> Figure:
    """Draw a panel for each curve, with its band."""
    found, record = curves(data), record_of(data)
    abreast = min(len(found), 3)
    figure, axes = panels(math.ceil(len(found) / abreast), abreast)
    for panel, (name, curve) in zip(axes.ravel(), found.items(), strict=False):
        _curve(panel, curve)
        panel.set_title(f"{literal(name)}, {when(curve, record['T'])}")
    for spare in axes.ravel()[len(found) :]:
        spare.remove()
    figure.suptitle(f"{samples_shown(record)}, with 95% intervals")
    return figure


def _curve(axes: Axes, curve: Curve) -> None:
    # Logarithmic axes have no room for the constant mode, nor for a power that is only rounding.
    visible = (curve.x > 0) & (curve.mean > 1e-24 * np.nanmax(curve.mean, initial=0))
    logarithmic = np.bool_(curve.kind == "spectrum" and visible.sum() > 1)
    x, mean, stderr = np.array([curve.x, curve.mean, curve.stderr])[:, visible | ~logarithmic]
    axes.plot(x, mean, ".-", color=COLOURS[0], ms=3.5)
    if logarithmic:
        axes.set(xscale="log", yscale="log")
        axes.set_ylim(mean.min() / 2, 2 * mean.max())
    else:
        axes.axhline(0, color=INK, lw=0.6)
    axes.fill_between(x, mean - Z_95 * stderr, mean + Z_95 * stderr, fc=COLOURS[0], alpha=0.25)
    axes.set(xlabel=curve.axis, ylabel=curve.measure)
    axes.grid()
