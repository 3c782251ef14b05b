"""The result of `estimate`."""

import math
from typing import Any

import xarray as xr
from dolfinx import fem

from spdefenics.results import paraview
from spdefenics.results.heading import heading, paragraph
from spdefenics.results.record import record_of
from spdefenics.results.result import Drawings, Result, Selection, text_file
from spdefenics.results.tables import Cell, Measured, Tabular, counted, printable
from spdefenics.results.whole_error import Z_95
from spdefenics.runtime.files import Writer

_SIZES = ("cells", "dofs", "steps", "modes", "samples")
_MOMENTS = ("mean", "variance", "fine_mean", "fine_variance", "cost", "kurtosis", "consistency")
_PARTS = ("mean", "stderr", "bias")


class Estimate(Result):
    """A multilevel Monte Carlo estimate of an observable's expectation at T."""

    FILE_NAMES = (
        *("levels.csv", "observables.csv", "levels.tex", *paraview.FILE_NAMES),
        *("levels.png", "fields.png", "probability.png"),
    )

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
    def error(self) -> float:
        """The whole root-mean-square error, of `stderr` and `bias`; NaN if it is not known."""
        is_unsure = self._record["quantity"] in self._record["unsure"]
        return math.nan if is_unsure else math.hypot(self.stderr, self.bias)

    @property
    def converged(self) -> bool:
        """Whether the estimated root-mean-square error is within the tolerance."""
        return bool(self._record["converged"])

    def mean(self, unknown: str | None = None) -> fem.Function:
        """Return the multilevel estimate of the mean at T, a function on the finest mesh."""
        return self._function("mean", self._unknown(unknown))

    def mean_stderr(self, unknown: str | None = None) -> fem.Function:
        """Return the standard error of `mean` at each node."""
        return self._function("mean_stderr", self._unknown(unknown), label="stderr")

    def probability(self, name: str) -> fem.Function:
        """Return the multilevel estimate of a `probability` observable at T."""
        return self._function("probability", self._named("event", name))

    def _advantage_of(self, other: xr.Dataset) -> str | None:
        theirs, ours = record_of(other), math.hypot(self.stderr, self.bias)
        error = math.hypot(_number(theirs["stderr"]), _number(theirs["bias"]))
        if theirs["quantity"] == self._record["quantity"] and ours < error:
            return None
        if (levels := other.sizes["level"]) > self.data.sizes["level"]:
            return f"{levels} levels against {self.data.sizes['level']}"
        return super()._advantage_of(other)

    def _gist(self) -> str:
        state = "" if self.converged else ", not converged"
        estimate = f"{self._record['quantity']!r} = {Measured(self.value, self.error)}"
        return f"{estimate}, {counted(self.data.sizes['level'], 'level')}{state}"

    def _findings(self) -> dict[str, Any]:
        levels, observables = [], {}
        for index, number in enumerate(self.data["level"].values.tolist()):
            level = {key: self.data[f"level_{key}"].item(index) for key in (*_SIZES, *_MOMENTS)}
            count = level["samples"]
            level["stderr"] = math.sqrt(level["variance"] / count) if count else math.nan
            levels.append({"level": number} | level)
        for index, name in enumerate(self._names("observable")):
            entry = {key: float(self.data[f"observable_{key}"][index]) for key in _PARTS}
            unsure = self._record["unsure"].get(name)
            error = math.nan if unsure else math.hypot(entry["stderr"], entry["bias"])
            interval = [entry["mean"] + sign * Z_95 * error for sign in (-1, 1)]
            observables[name] = entry | {"error": error, "interval": interval, "unsure": unsure}
        return {"levels": levels, "observables": observables, "error": self.error}

    def _tables(self) -> list[Tabular]:
        """Return the table of the observables, and that of the levels."""
        findings = self._findings()
        observables: list[list[Cell]] = [
            [name, Measured(entry["mean"], entry["error"]), float(f"{entry['bias']:.2g}")]
            for name, entry in findings["observables"].items()
        ]
        sizes = ["level", "cells", "steps", "modes", "samples"]
        checks = ["variance", "cost", "kurtosis", "consistency"]
        levels: list[list[Cell]] = [
            [
                *(int(level[key]) if level[key] or key != "modes" else math.nan for key in sizes),
                Measured(level["mean"], level["stderr"]),
                *(float(level[key]) for key in checks),
            ]
            for level in findings["levels"]
        ]
        header = [f"at T = {self._record['T']:g}", "mean", "bias"]
        return [Tabular(header, observables), Tabular([*sizes, "mean", *checks], levels)]

    def _verdict(self) -> str:
        record, error = self._record, math.hypot(self.stderr, self.bias)
        reached = f"RMS error {error:.2g}" if math.isfinite(error) else "RMS error not yet known"
        cause = f" (stopped by {record['stopped_by']})" if record["stopped_by"] else ""
        verdict = "met" if self.converged else f"NOT met{cause}"
        return f"{_number(record['tolerance']):.3g}, {verdict}: {reached}"

    def _method(self) -> str:
        method = self._record["method"]
        first, last = method["base_level"], self.data.sizes["level"] - 1
        parts = [
            method["scheme"],
            "lumped" if method["lumped"] else "not lumped",
            *method["measures"],
            f"steps times {method['step_ratio']} a level",
            f"the sum of levels {first} to {last}" if first < last else f"level {last} alone",
            "extrapolated" if method["extrapolated"] else "not extrapolated",
        ]
        return ("chosen: " if method["auto"] else "") + ", ".join(parts)

    def _sections(self) -> list[str]:
        record, settings, name = self._record, self._record["settings"], self._record["quantity"]
        bias = f"{self.bias:.2g}" if math.isfinite(self.bias) else "unknown"
        estimate = Measured(self.value, self.error)
        title = f"Multilevel estimate of {printable(name)}: {estimate}, bias {bias}"
        facts = {
            "time": f"{settings['scheme']} to T = {record['T']:g}",
            "samples": f"{int(self.data['level_samples'].sum()):,}, seed {settings['seed']}",
            "tolerance": self._verdict(),
            "method": self._method(),
        }
        if record["saving"]:
            facts["saving"] = f"{record['saving']:.3g} times over plain Monte Carlo (cost model)"
        fitted = (record["rates"] or {}).items()
        if rates := [f"{key} {rate:.2f}" for key, rate in fitted if rate is not None]:
            facts["rates"] = f"{', '.join(rates)} (log2 per level)"
        legend = (
            "± is the whole error, and for a level one standard error. A level's mean, variance "
            "and kurtosis are those of its difference from the level below; its cost is for one "
            "sample. Consistency should be under 1."
        )
        tables = [table.text() for table in self._tables()]
        return [heading(title, record, facts), *tables, paragraph(legend)]

    def _files(self) -> dict[str, Writer]:
        levels, observables, _ = self._findings().values()
        rows = [[name, *(entry[key] for key in _PARTS)] for name, entry in observables.items()]
        fields = {"mean": "mean", "stderr": "mean_stderr", "probability": "probability"}
        by_level = [list(level.values()) for level in levels]
        return {
            "levels.csv": Tabular(list(levels[0]), by_level).write_csv,
            "observables.csv": Tabular(["observable", *_PARTS], rows).write_csv,
            "levels.tex": text_file(lambda: "\n\n".join(map(Tabular.latex, self._tables()))),
            **self._paraview(self.data, fields | {"stderr_probability": "probability_stderr"}),
        }

    def _drawings(self, selection: Selection) -> Drawings:
        from spdefenics.results.pictures.estimates import draw_levels
        from spdefenics.results.pictures.field_plots import draw_mean, draw_probabilities

        data, view = self._selected(selection), selection.view
        drawings: Drawings = {
            "levels.png": lambda: draw_levels(data),
            "fields.png": lambda: draw_mean(self._fields, data, view),
        }
        if self._names("event"):
            drawings["probability.png"] = lambda: draw_probabilities(self._fields, data, view)
        return drawings


def _number(value: float | None) -> float:
    return math.nan if value is None else float(value)
