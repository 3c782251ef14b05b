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
from spdefenics.results.tables import Cell, Measured, Tabular, printable
from spdefenics.runtime.files import Writer
from spdefenics.schemes.registry import traits_by_name

_MOST_ROWS = 8
_FEW_PATHS_95 = 2.1  # Student's t, since an error from within paths rests on about 20 values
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
    at_end = data.sel(observable=name, average=name).isel(time=-1)
    keys = ("observable_mean", "observable_stderr", "autocorrelation_time", "average_after")
    value, stderr, time, after = (float(at_end[key]) for key in keys)
    return TimeAverage(value, stderr, time, after, bool(at_end["average_drifts"]))


def curves(data: xr.Dataset) -> dict[str, Curve]:
    """Return a dataset's curves by name."""
    return {name: _curve(data.sel(curve=name)) for name in labels(data, "curve")}


def _curve(row: xr.Dataset) -> Curve:
    used, after = np.isfinite(row["curve_x"].values), float(row["curve_after"])
    x, mean, stderr, modes = (
        row[f"curve_{key}"].values[used] for key in ("x", "mean", "stderr", "modes")
    )
    counts = modes.astype(int) if np.isfinite(modes).all() else None
    kind, axis = row["curve_kind"].item(), row["curve_axis"].item()
    return Curve(kind, axis, x, mean, stderr, counts, None if math.isnan(after) else after)


def with_findings(data: xr.Dataset, observables: dict[str, Any]) -> dict[str, Any]:
    """Add the curves, and what is known of the time averages, to the summary's observables."""
    entries = dict(observables)
    for name in labels(data, "average"):
        average = time_average(data, name)
        keys = ("after", "autocorrelation_time", "drifts")
        entries[name] = entries[name] | {key: getattr(average, key) for key in keys}
        if lasting(record_of(data)) < ENOUGH_PATHS:  # the error comes from within the paths
            reach = _FEW_PATHS_95 * average.stderr
            entries[name]["interval"] = average.value - reach, average.value + reach
    for name, curve in curves(data).items():
        entries[name] = {
            "kind": curve.kind,
            "after": curve.after,
            curve.axis: curve.x,
            "mean": curve.mean,
            "stderr": curve.stderr,
        } | ({} if curve.modes is None else {"modes": curve.modes})
    return entries


def sections(data: xr.Dataset) -> Iterator[str]:
    """Yield a table of the time averages, and a few rows of each curve."""
    record, rows = record_of(data), list[list[Cell]]()
    for name in labels(data, "average"):
        average = time_average(data, name)
        mean = Measured(average.value, average.stderr)
        rows.append([name, mean, average.after, average.autocorrelation_time])
    yield Tabular(["over time", "mean", "after", "autocorrelation time"], rows).text()
    for name, curve in curves(data).items():
        shown = np.unique(np.geomspace(1, len(curve.x), _MOST_ROWS).round().astype(int) - 1)
        rows = [[float(curve.x[i]), Measured(curve.mean[i], curve.stderr[i])] for i in shown]
        title = f"{printable(name)}: {curve.kind} {when(curve, record['T'])}"
        if len(shown) < len(curve.x):
            title += f" ({len(shown)} of {len(curve.x)} rows)"
        yield f"{title}\n{Tabular([curve.axis, curve.measure], rows).text()}"
    if (
        labels(data, "curve")
        and record["noise"]
        and traits_by_name(record["settings"]["scheme"]).damps
    ):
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
    rows = [
        [name, curve.axis, *row]
        for name, curve in curves(data).items()
        for row in np.transpose([curve.x, curve.mean, curve.stderr]).tolist()
    ]
    header = ["observable", "axis", "x", "mean", "stderr"]
    return {"curves.csv": Tabular(header, rows).write_csv} if rows else {}
