"""The result of `sweep`."""

import functools
import math
from collections.abc import Container, Iterator
from typing import Any

import numpy as np
import xarray as xr

from spdefenics.results import whole_error
from spdefenics.results.heading import heading, paragraph, stepping
from spdefenics.results.result import Drawings, Result, Selection
from spdefenics.results.tables import Cell, Measured, Tabular, counted, printable, set_apart
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.files import Writer

_MOST_ROWS = 200


class Sweep(Result):
    """Observables at T over a grid of parameter values. Arrays have a dimension for each parameter.

    A first passage counts as min(time, T). `data` lists the points in one dimension, `point`, with
    the last parameter changing fastest; it also has each point's fields and curves.
    """

    FILE_NAMES = ("sweep.csv", "differences.csv", "sweep.png")

    @property
    def parameters(self) -> dict[str, list[float]]:
        """Each parameter's values."""
        columns = self.data["parameter_values"].values.T.tolist()
        named = zip(self._names("parameter"), columns, strict=True)
        return {name: list(dict.fromkeys(column)) for name, column in named}

    def mean(self, name: str) -> xr.DataArray:
        """Return an observable's mean at every combination."""
        return self._gridded("observable_mean", name)

    def stderr(self, name: str) -> xr.DataArray:
        """Return the standard error of each mean."""
        return self._gridded("observable_stderr", name)

    def error(self, name: str) -> xr.DataArray:
        """Return each mean's whole error, of sampling, steps, mesh and modes; NaN if unknown."""
        return self._gridded("observable_error", name)

    def samples(self, name: str) -> xr.DataArray:
        """Return each sample's value, (parameters..., sample). A passage yet to happen is inf."""
        return self._gridded("observable_samples", name)

    def difference(self, name: str, parameter: str | None = None) -> xr.Dataset:
        """Return the change of the mean from each of a parameter's values to the next.

        It has `value`, `stderr` and the whole `error`, at the midpoints. They are those of each
        sample's change, and gain from common random numbers. A parameter so named gains a "_".
        """
        return self._at_midpoints(name, parameter, value="value", stderr="stderr", error="error")

    def sensitivity(self, name: str, parameter: str | None = None) -> xr.Dataset:
        """Return `difference` over the change in the parameter: a central difference quotient."""
        errors = {key: f"sensitivity_{key}" for key in ("stderr", "error")}
        return self._at_midpoints(name, parameter, value="sensitivity", **errors)

    @functools.cached_property
    def _errors(self) -> xr.Dataset:
        """The dataset with each mean's whole error, and with what follows its ± in tables."""
        sampling = self.data["observable_stderr"].where(self.data["unsure"] == "")
        whole = np.hypot(sampling, whole_error.besides_sampling(self.data))
        shown = whole if "budget_error" in self.data else sampling
        return self.data.assign(observable_error=whole, shown=shown)

    def _gridded(self, variable: str, name: str) -> xr.DataArray:
        grid = self.parameters
        listed = self._errors[variable].sel(observable=self._named("observable", name))
        dims = [*grid, *(_unused(str(dim), grid) for dim in listed.dims[1:])]
        shape = (*map(len, grid.values()), *listed.shape[1:])
        return xr.DataArray(listed.values.reshape(shape).copy(), grid, dims, name=name)

    def _at_midpoints(self, name: str, parameter: str | None, **keys: str) -> xr.Dataset:
        """Return some of the `_differences` on the grid, with `keys` as their names."""
        grid = self.parameters
        varied = [other for other, ticks in grid.items() if len(ticks) > 1] or list(grid)
        if parameter is None and len(varied) > 1:
            raise InputError(f"Several parameters vary, so name one: {', '.join(varied)}.")
        parameter = self._named("parameter", varied[0] if parameter is None else parameter)
        differences, ticks = self._differences(name, parameter), np.array(grid[parameter])
        axes = (grid | {parameter: (ticks[1:] + ticks[:-1]) / 2}).values()
        dims = [_unused(other, grid) if other in keys else other for other in grid]
        shape = [len(axis) for axis in axes]
        return xr.Dataset(
            {label: (dims, differences[key].reshape(shape)) for label, key in keys.items()},
            dict(zip(dims, axes, strict=True)),
        )

    def _differences(self, name: str, parameter: str) -> dict[str, Any]:
        """Return an observable's change between the points that are neighbours in a parameter."""
        data, axis = self.data, self._names("parameter").index(parameter)
        points = np.arange(data.sizes["point"]).reshape(data["parameter_counts"].values)
        before, after = np.delete(points, -1, axis).ravel(), np.delete(points, 0, axis).ravel()
        samples = data["observable_samples"].sel(observable=self._named("observable", name)).values
        samples = np.where(np.isinf(samples), data["T"].values[:, None], samples)
        value, stderr = np.full((2, len(before)), np.nan)
        spread_of_one = np.nan if data["random"].values.any() else 0
        for pair, changes in enumerate(samples[after] - samples[before]):
            if count := len(changes := changes[~np.isnan(changes)]):
                spread = changes.std(ddof=1) if count > 1 else spread_of_one
                # An event that no sample's change has met may still depend on the parameter.
                distinct = np.unique(samples[before[pair], :count])
                if not changes.any() and len(distinct) <= max(2, count / 2):
                    spread = spread_of_one
                value[pair], stderr[pair] = changes.mean(), spread / math.sqrt(count)
        error = np.nan * stderr
        if "budget_error" in data:
            parts = data["budget_error"].sel(observable=name).values
            error = np.hypot(stderr, whole_error.discretisation(parts[after] - parts[before]))
        ticks = data["parameter_values"].values[:, axis]
        gaps = ticks[after] - ticks[before]
        change = {"from": before, "to": after, "value": value, "stderr": stderr, "error": error}
        slope = {f"sensitivity_{key}": change[key] / abs(gaps) for key in ("stderr", "error")}
        return change | {"sensitivity": value / gaps} | slope

    def _advantage_of(self, other: xr.Dataset) -> str | None:
        theirs, ours = int(other["count"].sum()), int(self.data["count"].sum())
        if theirs == ours and "budget_error" in other and "budget_error" not in self.data:
            return "an error budget"
        return f"{theirs:,} samples in all against {ours:,}" if theirs > ours else None

    def _gist(self) -> str:
        return (
            f"{counted(self.data.sizes['point'], 'point')} in {', '.join(self.parameters)}, "
            f"observables {self._names('observable')}"
        )

    def _findings(self) -> dict[str, Any]:
        grid, observables = self.parameters, {}
        for name in self._names("observable"):
            data = self._errors.sel(observable=name)
            means, errors = data["observable_mean"].values, data["observable_error"].values
            observables[name] = {
                "mean": means,
                "stderr": data["observable_stderr"],
                "error": errors,
                "interval": means[:, None] + whole_error.Z_95 * np.outer(data["shown"], [-1, 1]),
                "unsure": [why or None for why in data["unsure"].values.tolist()],
                "differences": {other: self._differences(name, other) for other in grid},
            }
        points = [dict(zip(grid, row, strict=True)) for row in self.data["parameter_values"].values]
        return {"parameters": grid, "points": points, "observables": observables}

    def _means(self, stderr: xr.DataArray) -> Iterator[tuple[list[float], list[Measured]]]:
        """Yield each point, with every observable's mean."""
        columns = self.data["parameter_values"], self.data["observable_mean"], stderr
        for point, means, errors in zip(*(x.values.tolist() for x in columns), strict=True):
            yield point, list(map(Measured, means, errors))

    def _slopes(
        self, parameter: str, error: str
    ) -> Iterator[tuple[list[float], list[float], list[Measured]]]:
        """Yield each pair of neighbouring points, with every observable's sensitivity."""
        columns = [self._differences(name, parameter) for name in self._names("observable")]
        points = self.data["parameter_values"].values.tolist()
        for i in range(len(columns[0]["from"]) if columns else 0):
            slopes = [Measured(x["sensitivity"][i], x[f"sensitivity_{error}"][i]) for x in columns]
            yield points[columns[0]["from"][i]], points[columns[0]["to"][i]], slopes

    def _sections(self) -> list[str]:
        record, grid, names = self._record, self.parameters, self._names("observable")
        facts = stepping(record)
        if len(np.unique(self.data["T"])) > 1:
            facts["time"] = facts["time"].split(" to T")[0] + " to each point's T"
        facts["samples"] += "; the same random numbers at each point"
        points, has_budget = self._means(self._errors["shown"]), "budget_error" in self.data
        rows: list[list[Cell]] = [[*map(_span, at, at), *means] for at, means in points]
        header = [*set_apart(list(grid), names, "parameters."), *names]
        sections = [heading("Sweep", record, facts), _shortened(header, rows)]
        for name in grid:
            pairs = self._slopes(name, "error" if has_budget else "stderr")
            rows = [[*map(_span, at, to), *slopes] for at, to, slopes in pairs]
            if rows:
                title = f"Change for each unit of {printable(name)}, from paired samples:"
                sections.append(f"{title}\n{_shortened(header, rows)}")
        if others := [*self._names("event"), *self._names("curve")]:
            sections.append(paragraph(f"No numbers, so in the data only: {', '.join(others)}."))
        notes = whole_error.notes(self._worst_points(), record) if has_budget else ()
        return [*sections, "\n".join(map(paragraph, [whole_error.legend(has_budget), *notes]))]

    def _worst_points(self) -> dict[str, Any]:
        """Return each observable's errors at the point where they are largest, or not known."""
        entries = {}
        for name in self._names("observable"):
            data = self._errors.sel(observable=name)
            data = data.isel(point=np.nan_to_num(data["observable_error"], nan=np.inf).argmax())
            values = zip(self.parameters, data["parameter_values"].values, strict=True)
            where = " and ".join(f"{key} = {value:.10g}" for key, value in values)
            entries[f"{name} at {where}"] = whole_error.entry(
                data, float(data["observable_stderr"])
            )
        return entries

    def _files(self) -> dict[str, Writer]:
        grid, names = list(self.parameters), self._names("observable")
        means: Iterator[list[Cell]] = (
            [*at, name, mean.value, mean.stderr]
            for at, row in self._means(self.data["observable_stderr"])
            for name, mean in zip(names, row, strict=True)
        )
        slopes: Iterator[list[Cell]] = (
            [*at, parameter, to[axis], name, slope.value, slope.stderr]
            for axis, parameter in enumerate(grid)
            for at, to, row in self._slopes(parameter, "stderr")
            for name, slope in zip(names, row, strict=True)
        )

        def writer(rows: Iterator[list[Cell]], *header: str) -> Writer:
            return Tabular([*set_apart(grid, header, "parameters."), *header], rows).write_csv

        of_slopes = ("parameter", "to", "observable", "sensitivity", "stderr")
        return {
            "sweep.csv": writer(means, "observable", "mean", "stderr"),
            "differences.csv": writer(slopes, *of_slopes),
        }

    def _drawings(self, selection: Selection) -> Drawings:
        from spdefenics.results.pictures.estimates import draw_sweep

        def draw() -> Any:
            grid = self.parameters
            along = max(grid, key=lambda name: len(grid[name]))
            observables = {
                name: (self.mean(name), self._gridded("shown", name), self.sensitivity(name, along))
                for name in self._names("observable")
            }
            return draw_sweep(observables, along, self._record)

        return {"sweep.png": draw}


def _unused(name: str, taken: Container[str]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name


def _span(start: float, end: float) -> str:
    return f"{start:.10g}" if start == end else f"{start:.10g} to {end:.10g}"


def _shortened(header: list[str], rows: list[list[Cell]]) -> str:
    rest = f"\n{len(rows) - _MOST_ROWS:,} more are in the JSON." if len(rows) > _MOST_ROWS else ""
    return Tabular(header, rows[:_MOST_ROWS]).text() + rest
