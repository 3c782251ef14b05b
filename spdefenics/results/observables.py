"""A simulation's observables and error budget, as a summary, as tables and as CSV files."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from spdefenics.results.heading import paragraph
from spdefenics.results.schema import labels
from spdefenics.results.statistics import Array, Quantile, known, moment, probability
from spdefenics.results.tables import Cell, Measured, Table, counted, set_apart, write_csv
from spdefenics.runtime.files import Writer

_QUANTILES = {"5%": 0.05, "50%": 0.5, "95%": 0.95}


def findings(
    data: xr.Dataset, quantile: Callable[[str, float], Quantile], record: Mapping[str, Any]
) -> dict[str, Any]:
    """Return, by observable, what is known of it at T."""
    found, random = {}, record.get("random", True)
    for name in labels(data, "observable"):
        own = data.sel(observable=name)
        entry: dict[str, Any] = {
            "mean": float(own["observable_mean"][-1]),
            "stderr": float(own["observable_stderr"][-1]),
            "unsure": record.get("unsure", {}).get(name),
            "quantiles": {},
        }
        samples = known(own["observable_samples"].values)
        if "failed" in record:
            entry["left_out"] = record["samples"] - len(samples)
        entry["interval"] = _interval(samples, entry, record["T"])
        for label, q in _QUANTILES.items():
            at = quantile(name, q)
            entry["quantiles"][label] = asdict(at) | {"stderr": at.stderr}
        if own["is_passage"]:
            entry["censored"] = int(np.isinf(own["observable_samples"]).sum())
            entry["mean_of"] = "min(time, T)"
            entry["probability"] = asdict(probability(samples < math.inf, random=random))
        if own.get("is_probability"):
            chance = probability(samples == 1, random=random)
            entry |= {"interval": chance.interval, "count": chance.count}
        if "budget_error" in own:
            entry["budget"] = _budget(own)
            entry["refine_first"] = _largest(entry["budget"], entry["stderr"])
            if "budget_advice" in own and entry["refine_first"] in entry["budget"]:
                entry["advice"] = (
                    str(own["budget_advice"].sel(source=entry["refine_first"]).item()) or None
                )
        found[name] = entry
    return found


def sections(found: Mapping[str, Any], record: Mapping[str, Any]) -> list[str]:
    """Return the table of observables with its notes, and the error budget if there is one."""
    if not found:
        return []
    rows: list[list[Cell]] = [
        [
            name,
            Measured(entry["mean"], math.nan if entry["unsure"] else entry["stderr"]),
            *(
                "> T" if at["value"] == math.inf else Measured(at["value"], at["stderr"])
                for at in entry["quantiles"].values()
            ),
        ]
        for name, entry in found.items()
        if "count" not in entry
    ]
    table = Table([f"at T = {record['T']:g}", "mean", "5%", "median", "95%"], rows)
    legend = "± is one standard error."
    if any(str(cell).endswith("?") for row in rows for cell in row[1:]):
        legend = "± is one standard error; ? marks one that these samples cannot give"
        legend += " (5% takes 72)." if record["samples"] < 72 else "."
    if record.get("random") is False:
        values: list[list[Cell]] = [[name, entry["mean"]] for name, entry in found.items()]
        table = Table([f"at T = {record['T']:g}", "value"], values)
        legend = (
            "Without noise there is no sampling error; run.budget gives that of mesh and steps."
        )
    notes = "\n".join(map(paragraph, [legend, *_notes(found, record)]))
    budgets = {name: entry for name, entry in found.items() if "budget" in entry}
    tables = [table, _probability_table(found, record)]
    shown = [each.text() for each in tables if each.rows]
    return [*shown, notes, _budget_table(budgets).text() if budgets else ""]


def writers(data: xr.Dataset) -> dict[str, Writer]:
    """Return the writers of the series, of the samples at T and of the error budget."""
    names, numbers = labels(data, "observable"), labels(data, "random_number")
    if not names and not numbers:
        return {}

    def rows(along: str, *variables: str) -> Iterator[list[Any]]:
        for name in names:
            columns = [data[v].sel(observable=name).values.tolist() for v in variables]
            for row in zip(data[along].values.tolist(), *columns, strict=True):
                yield [name, *row]

    def samples() -> Iterator[list[Any]]:
        values = data["observable_samples"].transpose("sample", "observable").values
        if numbers:
            values = np.hstack([values, data["random_samples"].values.T])
        for index, row in zip(data["sample"].values.tolist(), values, strict=True):
            yield [index, *row.tolist()]

    header = ["sample", *set_apart(names, ["sample"], "observe.")]
    header += set_apart(numbers, header, "random.")
    files: dict[str, Writer] = {
        "observables.csv": lambda path: write_csv(
            path,
            ["observable", "time", "mean", "stderr"],
            rows("time", "observable_mean", "observable_stderr"),
        ),
        "samples.csv": lambda path: write_csv(path, header, samples()),
    }
    if "budget_error" in data:
        files["budget.csv"] = lambda path: write_csv(
            path,
            ["observable", "source", "error", "stderr"],
            rows("source", "budget_error", "budget_stderr"),
        )
    return files


def _interval(samples: Array, entry: Mapping[str, Any], T: float) -> tuple[float, float]:
    """Return the mean's 95% interval, which has no ends if its standard error is unsure."""
    if entry["unsure"]:
        return -math.inf, math.inf
    if entry["stderr"] == 0:
        return entry["mean"], entry["mean"]
    return moment(np.where(np.isinf(samples), T, samples), 1).interval


def _probability_table(found: Mapping[str, Any], record: Mapping[str, Any]) -> Table:
    rows: list[list[Cell]] = [
        [
            name,
            Measured(entry["mean"], math.nan if entry["unsure"] else entry["stderr"]),
            "{:.3g} to {:.3g}".format(*entry["interval"]),
            entry["count"],
        ]
        for name, entry in found.items()
        if "count" in entry and record["random"]
    ]
    return Table([f"at T = {record['T']:g}", "probability", "95% interval", "seen"], rows)


def _budget(own: xr.Dataset) -> dict[str, dict[str, float]]:
    return {
        source: {
            "error": float(own["budget_error"].sel(source=source)),
            "stderr": float(own["budget_stderr"].sel(source=source)),
        }
        for source in labels(own, "source")
    }


def _largest(budget: Mapping[str, Mapping[str, float]], sampling: float) -> str | None:
    if unknown := [source for source, part in budget.items() if math.isnan(part["error"])]:
        return unknown[0]
    sizes = {source: abs(part["error"]) for source, part in budget.items()} | {"samples": sampling}
    known = {source: size for source, size in sizes.items() if size > 0}  # not NaN either
    return max(known, key=known.__getitem__, default=None)


def _budget_table(found: Mapping[str, Any]) -> Table:
    sources = list(next(iter(found.values()))["budget"])
    rows = [
        [
            name,
            *(
                "unknown" if math.isnan(part["error"]) else Measured(part["error"], part["stderr"])
                for part in entry["budget"].values()
            ),
            float(f"{entry['stderr']:.2g}"),
            entry["refine_first"] or "nothing",
        ]
        for name, entry in found.items()
    ]
    return Table(["error due to", *sources, "samples", "refine first"], rows)


def _notes(found: Mapping[str, Any], record: Mapping[str, Any]) -> Iterator[str]:
    if failed := record.get("failed"):
        yield f"These statistics leave out the {counted(failed, 'sample')} that failed."
    for name, entry in found.items():
        left_out = entry.get("left_out", 0)
        if left_out < record.get("failed", 0):
            yield (
                f"{name}: it was settled in {record['failed'] - left_out:,} of the failed samples "
                f"before they failed, so those count; {left_out:,} are left out."
            )
        if "censored" in entry:
            whole = counted(record["samples"] - left_out, "sample")
            yield (
                f"{name}: {entry['censored']:,} of {whole} censored (no passage by T); the mean is "
                "that of min(time, T)."
            )
            if record.get("random"):
                chance = entry["probability"]
                low, high = chance["interval"]
                yield (
                    f"{name}: it happens by T with probability {chance['value']:.3g}, in a 95% "
                    f"interval of {low:.3g} to {high:.3g}."
                )
        if entry.get("advice"):
            yield f"{name}: most error is due to the {entry['refine_first']}. {entry['advice']}"
        if target := (record.get("target_stderr") or {}).get(name):
            met = entry["stderr"] <= target and not entry["unsure"]
            verdict = "met" if met else "NOT met"
            yield f"{name}: the target standard error of {target:g} is {verdict}."
