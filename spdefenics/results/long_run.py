"""A simulation's time averages, spectra and correlations: as objects, JSON, tables and CSV."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from spdefenics.observers.time_average import ENOUGH_PATHS
from spdefenics.results.heading import paragraph
from spdefenics.results.record import lasting
from spdefenics.results.schema import labels, record_of
from spdefenics.results.statistics import Array
from spdefenics.results.tables import Cell, Measured, Table, printable, write_csv
from spdefenics.runtime.files import Writer

_MOST_ROWS = 8
_FEW_PATHS_95 = 2.1  # Student's t for the twenty independent values that such an error rests on
_DRAINING = ("euler", "imex-euler", "milstein")
_MEASURES = {"spectrum": "power", "correlation": "covariance"}


@dataclass(frozen=True)
class TimeAverage:
    """A mean over samples, and over the time since `after`.

    `autocorrelation_time` is the integral of the series' autocorrelation over positive lags.
    """

    value: float
    stderr: float
    autocorrelation_time: float
    after: float
    drifts: bool


@dataclass(frozen=True, eq=False)
class Curve:
    """A spectrum or a correlation: `mean` ± `stderr` at each `x`.

    `axis` says whether `x` is a wavenumber, an eigenvalue or a distance. A spectrum's `mean` is the
    power of one mode, and `modes` counts those that share an `x`. `after` is None if it is of T.
    """

    kind: str
    axis: str
    x: Array
    mean: Array
    stderr: Array
    modes: Array | None
    after: float | None

    @property
    def measure(self) -> str:
        """What `mean` is: a power or a covariance."""
        return _MEASURES[self.kind]


def time_average(data: xr.Dataset, name: str) -> TimeAverage:
    """Return one of a dataset's time averages."""
    own = data.sel(observable=name, average=name).isel(time=-1)
    numbers = ("observable_mean", "observable_stderr", "autocorrelation_time", "average_after")
    value, stderr, time, after = (float(own[each]) for each in numbers)
    return TimeAverage(value, stderr, time, after, bool(own["average_drifts"]))


def curves(data: xr.Dataset, kind: str | None = None) -> dict[str, Curve]:
    """Return a dataset's curves by name, or those of one kind."""
    found = {}
    for name in labels(data, "curve"):
        own = data.sel(curve=name)
        used, after = np.isfinite(own["curve_x"].values), float(own["curve_after"])
        x, mean, stderr, modes = (
            own[f"curve_{each}"].values[used] for each in ("x", "mean", "stderr", "modes")
        )
        found[name] = Curve(
            own["curve_kind"].item(),
            own["curve_axis"].item(),
            x,
            mean,
            stderr,
            modes.astype(int) if np.isfinite(modes).all() else None,
            None if math.isnan(after) else after,
        )
    return {name: each for name, each in found.items() if kind in (None, each.kind)}


def with_findings(data: xr.Dataset, observables: dict[str, Any]) -> dict[str, Any]:
    """Add the curves, and what is known of the time averages, to the summary's observables."""
    found = dict(observables)
    for name in labels(data, "average"):
        average = time_average(data, name)
        keys = ("after", "autocorrelation_time", "drifts")
        found[name] = found[name] | {key: getattr(average, key) for key in keys}
        if lasting(record_of(data)) < ENOUGH_PATHS:  # the error comes from within the paths
            reach = _FEW_PATHS_95 * average.stderr
            found[name]["interval"] = average.value - reach, average.value + reach
    for name, curve in curves(data).items():
        found[name] = {
            "kind": curve.kind,
            "after": curve.after,
            curve.axis: curve.x,
            "mean": curve.mean,
            "stderr": curve.stderr,
        } | ({} if curve.modes is None else {"modes": curve.modes})
    return found


def sections(data: xr.Dataset) -> Iterator[str]:
    """Yield a table of the time averages, and a few rows of each curve."""
    if averages := {name: time_average(data, name) for name in labels(data, "average")}:
        rows: list[list[Cell]] = [
            [name, Measured(each.value, each.stderr), each.after, each.autocorrelation_time]
            for name, each in averages.items()
        ]
        yield Table(["over time", "mean", "after", "autocorrelation time"], rows).text()
    for name, curve in curves(data).items():
        shown = np.unique(np.geomspace(1, len(curve.x), _MOST_ROWS).round().astype(int) - 1)
        rows = [[float(curve.x[i]), Measured(curve.mean[i], curve.stderr[i])] for i in shown]
        title = f"{printable(name)}: {curve.kind} {when(curve, record_of(data)['T'])}"
        if len(shown) < len(curve.x):
            title += f" ({len(shown)} of {len(curve.x)} rows)"
        yield f"{title}\n{Table([curve.axis, curve.measure], rows).text()}"
    record = record_of(data)
    if curves(data) and record["noise"] and record["settings"]["scheme"] in _DRAINING:
        is_bounded = record["problem"].keys() & {"lower", "upper"}
        other = "" if is_bounded else ', or run.scheme = "crank-nicolson"'
        yield paragraph(
            "Euler's steps take the power out of waves that decay within a few steps. To see the "
            f"short waves, take more steps{other}."
        )


def when(curve: Curve, end: float) -> str:
    """Say of which times a curve is."""
    return f"at T = {end:g}" if curve.after is None else f"from t = {curve.after:g} to {end:g}"


def writers(data: xr.Dataset) -> dict[str, Writer]:
    """Return the writer of all the curves' rows."""
    found = curves(data)
    rows = [
        [name, curve.axis, *row]
        for name, curve in found.items()
        for row in np.transpose([curve.x, curve.mean, curve.stderr]).tolist()
    ]
    header = ["observable", "axis", "x", "mean", "stderr"]
    return {"curves.csv": lambda path: write_csv(path, header, rows)} if found else {}
