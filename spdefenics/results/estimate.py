"""The result of `estimate`."""

import math
from typing import Any

import xarray as xr
from dolfinx import fem

from spdefenics.results import paraview
from spdefenics.results.heading import heading, paragraph
from spdefenics.results.result import Drawings, Result, text_file
from spdefenics.results.schema import record_of
from spdefenics.results.tables import Cell, Measured, Table, counted, printable, write_csv
from spdefenics.runtime.files import Writer

_BY_LEVEL = (
    *("cells", "dofs", "steps", "modes", "samples", "mean", "variance"),
    *("fine_mean", "fine_variance", "cost", "kurtosis", "consistency"),
)


class Estimate(Result):
    """A multilevel Monte Carlo estimate of an observable's expectation at T."""

    @property
    def value(self) -> float:
        """The estimate."""
        return _number(self._record["value"])

    @property
    def stderr(self) -> float:
        """The estimate's standard error."""
        return _number(self._record["stderr"])

    @property
    def bias(self) -> float:
        """The estimated discretisation error of the finest level; NaN if it is not yet known."""
        return _number(self._record["bias"])

    @property
    def converged(self) -> bool:
        """Whether the estimated root-mean-square error is within the tolerance."""
        return bool(self._record["converged"])

    def mean(self, unknown: str | None = None) -> fem.Function:
        """Return the multilevel estimate of the mean at T, a function on the finest mesh."""
        name = self._unknown(unknown)
        return self._fields.function(self.data["mean"].sel(unknown=name).values, f"mean_{name}")

    def mean_stderr(self, unknown: str | None = None) -> fem.Function:
        """Return the standard error of `mean` at each node."""
        name = self._unknown(unknown)
        values = self.data["mean_stderr"].sel(unknown=name).values
        return self._fields.function(values, f"stderr_{name}")

    def probability(self, name: str) -> fem.Function:
        """Return the multilevel estimate of a `probability` observable at T."""
        field = self.data["probability"].sel(event=self._named("event", name))
        return self._fields.function(field.values, f"probability_{name}")

    def _levels(self) -> list[dict[str, Any]]:
        columns = {key: self.data[f"level_{key}"].values.tolist() for key in _BY_LEVEL}
        levels = [
            {"level": level} | {key: column[index] for key, column in columns.items()}
            for index, level in enumerate(self.data["level"].values.tolist())
        ]
        for level in levels:
            count = level["samples"]
            level["stderr"] = math.sqrt(level["variance"] / count) if count else math.nan
        return levels

    def _observables(self) -> dict[str, dict[str, float]]:
        return {
            name: {
                key: float(self.data[f"observable_{key}"].sel(observable=name))
                for key in ("mean", "stderr", "bias")
            }
            for name in self._names("observable")
        }

    def _level_table(self) -> Table:
        sizes = ["level", "cells", "steps", "modes", "samples"]
        checks = ["variance", "cost", "kurtosis", "consistency"]
        rows = [
            [
                *(int(level[key]) if level[key] or key != "modes" else math.nan for key in sizes),
                Measured(level["mean"], level["stderr"]),
                *(float(level[key]) for key in checks),
            ]
            for level in self._levels()
        ]
        return Table([*sizes, "mean", *checks], rows)

    def _observable_table(self) -> Table:
        rows: list[list[Cell]] = [
            [name, self._measured(name, own["mean"], own["stderr"]), float(f"{own['bias']:.2g}")]
            for name, own in self._observables().items()
        ]
        return Table([f"at T = {self._record['T']:g}", "mean", "bias"], rows)

    def _measured(self, name: str, mean: float, stderr: float) -> Measured:
        return Measured(mean, math.nan if name in self._record.get("unsure", {}) else stderr)

    def _verdict(self) -> str:
        record = self._record
        error = math.hypot(self.stderr, self.bias)
        found = f"RMS error {error:.2g}" if math.isfinite(error) else "RMS error not yet known"
        if self.converged:
            return f"{record['tolerance']:.3g}, met: {found}"
        cause = f" (stopped by {record['stopped_by']})" if record.get("stopped_by") else ""
        return f"{_number(record['tolerance']):.3g}, NOT met{cause}: {found}"

    def _advantage_of(self, other: xr.Dataset) -> str | None:
        theirs, ours = record_of(other), math.hypot(self.stderr, self.bias)
        error = math.hypot(_number(theirs["stderr"]), _number(theirs["bias"]))
        if theirs["quantity"] == self._record["quantity"] and ours < error:
            return None
        if (levels := other.sizes["level"]) > self.data.sizes["level"]:
            return f"{levels} levels against {self.data.sizes['level']}"
        return super()._advantage_of(other)

    def _method(self, method: dict[str, Any]) -> str:
        first, last = method["base_level"], self.data.sizes["level"] - 1
        parts = [
            method["scheme"],
            "lumped" if method["lumped"] else "not lumped",
            f"steps times {method['step_ratio']} a level",
            f"the sum of levels {first} to {last}" if first < last else f"level {last} alone",
            "extrapolated" if method["extrapolated"] else "not extrapolated",
        ]
        return ("chosen: " if method["auto"] else "") + ", ".join(parts)

    def _gist(self) -> str:
        state = "" if self.converged else ", not converged"
        estimate = f"{self._record['quantity']!r} = {Measured(self.value, self.stderr)}"
        return f"{estimate}, {counted(self.data.sizes['level'], 'level')}{state}"

    def _findings(self) -> dict[str, Any]:
        unsure = self._record.get("unsure", {})
        found = {n: own | {"unsure": unsure.get(n)} for n, own in self._observables().items()}
        return {"levels": self._levels(), "observables": found}

    def _sections(self) -> list[str]:
        record, settings = self._record, self._record["settings"]
        bias = f"{self.bias:.2g}" if math.isfinite(self.bias) else "unknown"
        title = (
            f"Multilevel estimate of {printable(record['quantity'])}: "
            f"{self._measured(record['quantity'], self.value, self.stderr)}, bias {bias}"
        )
        facts = {
            "time": f"{settings['scheme']} to T = {record['T']:g}",
            "samples": f"{int(self.data['level_samples'].sum()):,}, seed {settings['seed']}",
            "tolerance": self._verdict(),
        }
        if method := record.get("method"):
            facts["method"] = self._method(method)
        if record.get("saving"):
            facts["saving"] = f"{record['saving']:.3g} times over plain Monte Carlo (cost model)"
        if rates := {k: v for k, v in (record.get("rates") or {}).items() if v is not None}:
            listed = ", ".join(f"{key} {rate:.2f}" for key, rate in rates.items())
            facts["rates"] = f"{listed} (log2 per level)"
        legend = (
            "± is one standard error. A level's mean, variance and kurtosis are those of its "
            "difference from the level below; its cost is for one sample. Consistency should be "
            "under 1."
        )
        tables = [self._observable_table().text(), self._level_table().text()]
        return [heading(title, record, facts), *tables, paragraph(legend)]

    def _files(self) -> dict[str, Writer]:
        levels = self._levels()
        observables: list[list[Any]] = [
            [name, *own.values()] for name, own in self._observables().items()
        ]
        values = {
            f"{label}_{name}": self.data[variable].sel({dimension: name}).values[None]
            for label, variable, dimension in (
                ("mean", "mean", "unknown"),
                ("stderr", "mean_stderr", "unknown"),
                ("probability", "probability", "event"),
                ("stderr_probability", "probability_stderr", "event"),
            )
            for name in self._names(dimension)
        }
        return {
            "levels.csv": lambda path: write_csv(
                path, ["level", *_BY_LEVEL, "stderr"], [list(level.values()) for level in levels]
            ),
            "observables.csv": lambda path: write_csv(
                path, ["observable", "mean", "stderr", "bias"], observables
            ),
            "levels.tex": text_file(
                lambda: f"{self._observable_table().latex()}\n\n{self._level_table().latex()}"
            ),
            **paraview.writers(lambda: self._fields, [self._record["T"]], values),
        }

    def _drawings(self) -> Drawings:
        from spdefenics.results.pictures import field_plots, levels

        data = self.data
        drawings: Drawings = {
            "levels.png": lambda: levels.draw_levels(data),
            "fields.png": lambda: field_plots.draw_mean(self._fields, data, self._view),
        }
        if self._names("event"):
            drawings["probability.png"] = lambda: field_plots.draw_probabilities(
                self._fields, data, self._view
            )
        return drawings


def _number(value: float | None) -> float:
    return math.nan if value is None else float(value)
