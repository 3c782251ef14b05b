"""The whole error of a mean: its standard error together with an error budget."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from spdefenics.blocks.block import Array
from spdefenics.results.record import Record, labels
from spdefenics.results.tables import Cell, Measured, Tabular

SOURCES = ("steps", "mesh", "modes")
Z_95 = 1.96
_ROUNDING = 1e-9  # of a value, with what solvers and quadrature leave
_REMEDIES = {
    "samples": "Raise run.samples.",
    "steps": "Raise run.steps, or leave it out.",
    "mesh": "Raise run.refine.",
    "modes": "Keep more of the noise's modes, unless the truncated noise is your model.",
}

type Entries = Mapping[str, Mapping[str, Any]]  # by observable, its part of a summary


def discretisation(errors: Array, stderrs: Array | float = 0.0) -> Array:
    """Return the root-mean-square error from signed errors[..., source] and their own errors.

    Errors of opposite signs are not known well enough to cancel.
    """
    bias = np.maximum(errors.sum(axis=-1) ** 2, (errors**2).sum(axis=-1))
    return np.asarray(np.sqrt(bias + (0 * errors + np.square(stderrs)).sum(axis=-1)))


def besides_sampling(data: xr.Dataset) -> Array:
    """Return the `discretisation` error in a dataset. It is NaN without a budget."""
    if "budget_error" not in data:
        return np.array(np.nan)
    return discretisation(data["budget_error"].values, data["budget_stderr"].values)


def widened(value: float, interval: tuple[float, float], data: xr.Dataset) -> tuple[float, float]:
    """Return a 95% interval for the whole error, given that for sampling alone."""
    if "budget_error" not in data:
        return interval
    if math.isnan(rest := float(besides_sampling(data))):
        return -math.inf, math.inf
    rest = max(rest, _ROUNDING * abs(value))
    below, above = (math.hypot(end - value, Z_95 * rest) for end in interval)
    return value - below, value + above


def entry(data: xr.Dataset, sampling: float) -> dict[str, Any]:
    """Return one observable's `error`, its parts by source, and the source to refine first."""
    found: dict[str, Any] = {"error": float(np.hypot(sampling, besides_sampling(data)))}
    if "budget_error" not in data:
        return found
    budget = {
        source: {key: float(data[f"budget_{key}"].loc[source]) for key in ("error", "stderr")}
        for source in labels(data, "source")
    }
    sizes = {source: abs(part["error"]) for source, part in budget.items()}
    unmeasured = [source for source, size in sizes.items() if math.isnan(size)]
    sizes = {source: size for source, size in (sizes | {"samples": sampling}).items() if size > 0}
    largest = unmeasured[0] if unmeasured else max(sizes, key=sizes.__getitem__, default=None)
    has_advice = largest in budget and "budget_advice" in data  # version 1 stored none
    advice = data["budget_advice"].loc[largest].item() if has_advice else None
    return found | {"budget": budget, "refine_first": largest, "advice": advice or None}


def measured(entry: Mapping[str, Any]) -> Measured:
    """Return a mean with its whole error, or without a budget with its standard error."""
    error = entry["error" if "budget" in entry else "stderr"]
    return Measured(entry["mean"], math.nan if entry.get("unsure") else error)


def legend(has_budget: bool) -> str:
    """Say what ± means."""
    if has_budget:
        return "± is the whole root-mean-square error, of sampling, steps, mesh and modes."
    return "± is one standard error, of sampling alone; run.budget adds steps, mesh and modes."


def table(entries: Entries) -> str:
    """Return the errors by source."""
    sources, rows = next(iter(entries.values())).get("budget", ()), []
    for name, entry in entries.items() if sources else ():
        errors: list[Cell] = [
            "?" if math.isnan(part["error"]) else _part(part) for part in entry["budget"].values()
        ]
        rows.append([name, *errors, float(f"{entry['stderr']:.2g}")])
    return Tabular(["error due to", *sources, "samples"], rows).text()


def _part(part: Mapping[str, float]) -> Cell:
    is_exact = part["stderr"] <= 1e-3 * abs(part["error"])
    return float(f"{part['error']:.2g}") if is_exact else Measured(part["error"], part["stderr"])


def notes(entries: Entries, record: Record, remedy: str = _REMEDIES["samples"]) -> Iterator[str]:
    """Name each observable's largest error and what to change, or say why a part is not known.

    `remedy` is that for the samples.
    """
    remedies, names = _REMEDIES | {"samples": remedy}, defaultdict(list)
    if record.get("time_grid"):
        remedies["steps"] = f"State run.steps, as more than {record['settings']['steps']:,}."
    for name, entry in entries.items():
        is_exact = entry["error"] < _ROUNDING * abs(entry.get("mean", 0))
        if (source := entry.get("refine_first")) and not is_exact:
            advice, part = entry["advice"], entry["budget"].get(source)
            if part and math.isnan(part["error"]):
                why = f": {advice}" if advice else "."
                names[f"the error from the {source} is not known{why}"].append(name)
            else:
                advice = advice or remedies[source]
                names[f"most error is due to the {source}. {advice}"].append(name)
    yield from (f"{', '.join(alike)}: {note}" for note, alike in names.items())
