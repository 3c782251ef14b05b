"""The figure of a dataset: its first few samples."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spdefenics.results.field_space import FieldSpace
from spdefenics.results.heading import samples_shown
from spdefenics.results.pictures import scales
from spdefenics.results.pictures.canvas import COLOURS, house_style, literal, panels
from spdefenics.results.pictures.sheets import Maps, Panel
from spdefenics.results.pictures.views import Angles
from spdefenics.results.schema import record_of

_SAMPLES, _CURVES, _MOST_ARRAYS, _MOST_NUMBERS = 3, 6, 4, 100_000


@house_style()
def draw_samples(fields: FieldSpace, data: xr.Dataset, angles: Angles = None) -> Figure:
    """Draw arrays (sample, ...) of one moment: maps, curves, or for numbers a histogram."""
    arrays = list(data.data_vars.values())
    when = f"$t$ = {float(data['time']):.4g}, " if "time" in data.coords else ""
    title = f"{when}from {samples_shown(record_of(data))}"
    is_line = fields.domain.ambient_dim == 1
    if not is_line and (on_mesh := [array for array in arrays if "dof" in array.dims]):
        sheet = Maps(fields, [_maps(array) for array in on_mesh[:_MOST_ARRAYS]], angles)
        sheet.show(0, title)
        return sheet.figure
    if on_grid := [array for array in arrays if "y" in array.dims][:_MOST_ARRAYS]:
        figure, axes = panels(len(on_grid), min(_SAMPLES, data.sizes["sample"]), 3.9, 3.1)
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


def _maps(array: xr.DataArray) -> list[Panel]:
    first, name = array[:_SAMPLES].load(), literal(str(array.name))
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
    for values, colour in zip(array[:_CURVES].values, COLOURS, strict=False):
        axes.plot(x[order], values[order], color=colour, lw=1)
    axes.set(title=f"the first samples of {name}", xlabel="$x$", xmargin=0)
    axes.grid()
