"""A simulation's observables and error budget, as objects, JSON, tables and CSV files."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from spdefenics.blocks.block import Array
from spdefenics.observers.time_average import ENOUGH_PATHS
from spdefenics.results import whole_error
from spdefenics.results.heading import paragraph
from spdefenics.results.record import Record, labels, survivors
from spdefenics.results.statistics import (
    Curve,
    Probability,
    TimeAverage,
    known,
    moment,
    probability,
    quantile,
)
from spdefenics.results.tables import (
    Cell,
    Measured,
    Tabular,
    counted,
    printable,
    set_apart,
)
from spdefenics.runtime.files import Writer
from spdefenics.schemes.registry import traits_by_name

_QUANTILES = {"5%": 0.05, "50%": 0.5, "95%": 0.95}
_MOST_ROWS = 8
_FEW_PATHS_95 = 2.1  # Student's t for 95%: an error from within paths rests on about 20 values


def is_exact(data: xr.Dataset, record: Record) -> bool:
    """Say whether nothing is random, so that one sample is the whole distribution."""
    return record["noise"] is None and not data["variance"].values.any()


def summary(data: xr.Dataset, record: Record) -> dict[str, Any]:
    """Return, by observable, all that is known of it."""
    entries = _at_end(data, record)
    for name in labels(data, "average"):
        average = time_average(data, name)
        keys = ("after", "autocorrelation_time", "drifts")
        entries[name] |= {key: getattr(average, key) for key in keys}
        if survivors(record) < ENOUGH_PATHS:  # the error comes from within the paths
            reach = _FEW_PATHS_95 * average.stderr
            interval, own = (
                (average.value - reach, average.value + reach),
                data.sel(observable=name),
            )
            entries[name]["interval"] = whole_error.widened(average.value, interval, own)
    for name, curve in curves(data).items():
        entries[name] = {
            "kind": curve.kind,
            "after": curve.after,
            curve.axis: curve.x,
            "mean": curve.mean,
            "stderr": curve.stderr,
        } | ({} if curve.modes is None else {"modes": curve.modes})
    return entries


def sections(data: xr.Dataset, record: Record) -> list[str]:
    """Return the tables at T with their notes, the error budget, and the tables over time."""
    if not (entries := _at_end(data, record)):
        return [*_long_run_sections(data, record)]
    numbers: list[list[Cell]] = []
    chances: list[list[Cell]] = []
    has_budget = "budget_error" in data
    for name, entry in entries.items():
        mean = whole_error.measured(entry)
        if not record["random"]:
            numbers.append([name, mean if has_budget else entry["mean"]])
        elif "count" in entry:
            interval = "{:.3g} to {:.3g}".format(*entry["interval"])
            chances.append([name, mean, interval, entry["count"]])
        else:
            numbers.append([name, mean, *map(_quantile_cell, entry["quantiles"].values())])
    columns, legend = ["mean", "5%", "median", "95%"], whole_error.legend(has_budget)
    if not record["random"]:
        columns = ["value"]
        legend = legend if has_budget else "run.budget gives the error of the mesh and the steps."
    elif numbers:
        legend += " A quantile's is that of sampling." if has_budget else ""
        if any(str(cell).endswith("?") for row in numbers for cell in row[2:]):
            legend += " ? marks one that these samples cannot give"
            legend += " (5% takes 72)." if record["samples"] < 72 else "."
    corner = f"at T = {record['T']:g}"
    return [
        Tabular([corner, *columns], numbers).text(),
        Tabular([corner, "probability", "95% interval", "seen"], chances).text(),
        whole_error.table(entries),
        "\n".join(map(paragraph, [legend, *_notes(entries, record)])),
        *_long_run_sections(data, record),
    ]


def writers(data: xr.Dataset) -> dict[str, Writer]:
    """Return the writers of the series, the samples at T, the error budget and the curves."""
    names, numbers = labels(data, "observable"), labels(data, "random_number")

    def by_observable(along: str, prefix: str, *keys: str) -> Writer:
        def rows() -> Iterator[list[Cell]]:
            for name in names:
                columns = [data[f"{prefix}_{key}"].loc[name].values.tolist() for key in keys]
                for row in zip(data[along].values.tolist(), *columns, strict=True):
                    yield [name, *row]

        return Tabular(["observable", along, *keys], rows()).write_csv

    def samples() -> Iterator[list[Any]]:
        values = data["observable_samples"].transpose("sample", "observable").values
        if numbers:
            values = np.hstack([values, data["random_samples"].values.T])
        for index, row in zip(data["sample"].values.tolist(), values, strict=True):
            yield [index, *row.tolist()]

    header = ["sample", *set_apart(names, ["sample"], "observe.")]
    header += set_apart(numbers, header, "random.")
    points = [
        [name, curve.axis, *point]
        for name, curve in curves(data).items()
        for point in np.transpose([curve.x, curve.mean, curve.stderr]).tolist()
    ]
    files = {}
    if names or numbers:
        files["observables.csv"] = by_observable("time", "observable", "mean", "stderr")
        files["samples.csv"] = Tabular(header, samples()).write_csv
    if points:
        columns = ["observable", "axis", "x", "mean", "stderr"]
        files["curves.csv"] = Tabular(columns, points).write_csv
    if "budget_error" in data:
        files["budget.csv"] = by_observable("source", "budget", "error", "stderr")
    return files


def chance_of(observable: xr.Dataset, holds: Any, record: Record) -> Probability:
    """Return the probability that an observable is, given in which samples it holds."""
    chance = probability(holds, random=record["random"])
    rest = float(whole_error.besides_sampling(observable))
    if math.isnan(rest):
        return chance
    low, high = whole_error.widened(chance.value, chance.interval, observable)
    error = math.hypot(chance.stderr, rest)
    return replace(chance, interval=(max(low, 0.0), min(high, 1.0)), error=error)


def time_average(data: xr.Dataset, name: str) -> TimeAverage:
    """Return one of a dataset's time averages."""
    at_end = data.sel(observable=name, average=name).isel(time=-1)
    keys = ("observable_mean", "observable_stderr", "autocorrelation_time", "average_after")
    value, stderr, time, after = (float(at_end[key]) for key in keys)
    error = math.hypot(stderr, whole_error.besides_sampling(at_end))
    return TimeAverage(value, stderr, time, after, bool(at_end["average_drifts"]), error)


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


def _long_run_sections(data: xr.Dataset, record: Record) -> Iterator[str]:
    """Yield a table of the time averages, and a few rows of each curve."""
    rows: list[list[Cell]] = []
    for name in labels(data, "average"):
        average = time_average(data, name)
        mean = Measured(average.value, average.error if "budget_error" in data else average.stderr)
        rows.append([name, mean, average.after, average.autocorrelation_time])
    yield Tabular(["over time", "mean", "after", "autocorrelation time"], rows).text()
    for name, curve in curves(data).items():
        shown = np.unique(np.geomspace(1, len(curve.x), _MOST_ROWS).round().astype(int) - 1)
        rows = [[float(curve.x[i]), Measured(curve.mean[i], curve.stderr[i])] for i in shown]
        title = f"{printable(name)}: {curve.kind} {when(curve, record['T'])}"
        if len(shown) < len(curve.x):
            title += f" ({len(shown)} of {len(curve.x)} rows)"
        yield f"{title}\n{Tabular([curve.axis, curve.measure], rows).text()}"
    damps = traits_by_name(record["settings"]["scheme"]).damps
    if labels(data, "curve") and record["noise"] and damps:
        yield paragraph(
            "Euler's steps take the power out of waves that decay within a few steps. To see the "
            "short waves, take more steps, or leave out run.scheme."
        )


def when(curve: Curve, end: float) -> str:
    """Say of which times a curve is."""
    return f"at T = {end:g}" if curve.after is None else f"from t = {curve.after:g} to {end:g}"


def _at_end(data: xr.Dataset, record: Record) -> dict[str, Any]:
    """Return, by observable, what is known of it at T."""
    entries, exact = {}, is_exact(data, record)
    for name in labels(data, "observable"):
        observable = data.sel(observable=name)
        entries[name] = entry = dict[str, Any](
            mean=float(observable["observable_mean"][-1]),
            stderr=float(observable["observable_stderr"][-1]),
            unsure=record["unsure"].get(name),
            quantiles={},
        )
        samples = known(observable["observable_samples"].values)
        if "failed" in record:
            entry["left_out"] = record["samples"] - len(samples)
        entry["interval"] = _interval(samples, entry, record["T"])
        for label, q in _QUANTILES.items():
            at = quantile(samples, q, exact=exact)
            entry["quantiles"][label] = asdict(at) | {"stderr": at.stderr}
        entry["interval"] = whole_error.widened(entry["mean"], entry["interval"], observable)
        if observable["is_passage"]:
            entry |= {"censored": int(np.isinf(samples).sum()), "mean_of": "min(time, T)"}
            entry["probability"] = asdict(probability(samples < math.inf, random=record["random"]))
        if observable.get("is_probability"):
            chance = chance_of(observable, samples == 1, record)
            entry |= {"interval": chance.interval, "count": chance.count}
        entry |= whole_error.entry(observable, entry["stderr"])
        entry["error"] = math.nan if entry["unsure"] else entry["error"]
    return entries


def _interval(samples: Array, entry: Mapping[str, Any], T: float) -> tuple[float, float]:
    """Return the mean's 95% interval, which has no ends if its standard error is unsure."""
    if entry["unsure"]:
        return -math.inf, math.inf
    if entry["stderr"] == 0:
        return entry["mean"], entry["mean"]
    return moment(np.where(np.isinf(samples), T, samples), 1).interval


def _quantile_cell(at: Mapping[str, float]) -> Cell:
    return "> T" if at["value"] == math.inf else Measured(at["value"], at["stderr"])


def _notes(entries: whole_error.Entries, record: Record) -> Iterator[str]:
    if failed := record.get("failed", 0):
        yield f"These statistics leave out the {counted(failed, 'sample')} that failed."
    for name, entry in entries.items():
        if (left_out := entry.get("left_out", 0)) < failed:
            yield (
                f"{name}: it was settled in {failed - left_out:,} of the failed samples "
                f"before they failed, so those count; {left_out:,} are left out."
            )
        if "censored" in entry:
            whole = counted(record["samples"] - left_out, "sample")
            yield (
                f"{name}: {entry['censored']:,} of {whole} censored (no passage by T); the mean is "
                "that of min(time, T)."
            )
        if "censored" in entry and record["random"]:
            value, (low, high) = entry["probability"]["value"], entry["probability"]["interval"]
            yield (
                f"{name}: it happens by T with probability {value:.3g}, in a 95% interval of "
                f"{low:.3g} to {high:.3g}."
            )
        if target := (record["target_stderr"] or {}).get(name):
            verdict = "met" if entry["stderr"] <= target and not entry["unsure"] else "NOT met"
            yield f"{name}: the target standard error of {target:g} is {verdict}."
    yield from whole_error.notes(entries, record)
