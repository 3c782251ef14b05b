"""The figure of a rare event: its probability over time, the runs, and the path to it."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from spdefenics.results.pictures.canvas import COLOURS, INK, Z_95, house_style, literal, panels
from spdefenics.results.schema import record_of
from spdefenics.results.tables import Measured, counted

_DECADES = 8


@house_style()
def draw_rare(data: xr.Dataset) -> Figure:
    """Draw the probability by each time, the runs' estimates, and a path to the event."""
    record = record_of(data)
    event, time = record["quantity"], data["time"].values
    mean, stderr = data["probability"].values, data["probability_stderr"].values
    figure, ((over_time, runs, *rest),) = panels(1, 2 + ("path" in data))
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
    estimate = Measured(mean[-1], stderr[-1])
    partial = " (partial run)" if record["partial"] else ""
    figure.suptitle(
        f"{estimate}, from {counted(data.sizes['run'], 'run')}{partial}; the band is 95%"
    )
    return figure
