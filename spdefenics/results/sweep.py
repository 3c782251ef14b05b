"""The result of `sweep`."""

import math
from collections.abc import Container, Iterator
from typing import Any

import numpy as np
import xarray as xr

from spdefenics.results.field_space import Array
from spdefenics.results.heading import heading, paragraph, stepping
from spdefenics.results.result import Drawings, Result
from spdefenics.results.tables import (
    Cell,
    Measured,
    Table,
    counted,
    printable,
    set_apart,
    write_csv,
)
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.files import Writer

_MOST_ROWS = 200


class Sweep(Result):
    """Observables at T over a grid of parameter values. Arrays have a dimension for each parameter.

    A first passage counts as min(time, T). `data` lists the points in one dimension, `point`, with
    the last parameter changing fastest; it also has each point's fields and curves.
    """

    @property
    def parameters(self) -> dict[str, list[float]]:
        """Each parameter's values."""
        table = self.data["parameter_values"].values.T.tolist()
        names = self._names("parameter")
        return {name: list(dict.fromkeys(own)) for name, own in zip(names, table, strict=True)}

    def mean(self, name: str) -> xr.DataArray:
        """Return an observable's mean at every combination."""
        return self._gridded("observable_mean", name)

    def stderr(self, name: str) -> xr.DataArray:
        """Return the standard error of each mean."""
        return self._gridded("observable_stderr", name)

    def samples(self, name: str) -> xr.DataArray:
        """Return each sample's value, (parameters..., sample). A passage yet to happen is inf."""
        return self._gridded("observable_samples", name)

    def difference(self, name: str, parameter: str | None = None) -> xr.Dataset:
        """Return the change of the mean from each of a parameter's values to the next.

        It has `value` and `stderr`, at the midpoints. The error is that of each sample's change,
        so it gains from their common random numbers. A parameter of either name gains a "_".
        """
        return self._changes(name, parameter, per_unit=False)

    def sensitivity(self, name: str, parameter: str | None = None) -> xr.Dataset:
        """Return `difference` over the change in the parameter: a central difference quotient."""
        return self._changes(name, parameter, per_unit=True)

    def _gridded(self, variable: str, name: str) -> xr.DataArray:
        own, grid = (
            self.data[variable].sel(observable=self._named("observable", name)),
            self.parameters,
        )
        rest = [_unused(str(dim), grid) for dim in own.dims[1:]]
        shape = (*map(len, grid.values()), *own.shape[1:])
        return xr.DataArray(own.values.reshape(shape).copy(), grid, [*grid, *rest], name=name)

    def _changes(self, name: str, parameter: str | None, *, per_unit: bool) -> xr.Dataset:
        grid = self.parameters
        varied = [each for each, own in grid.items() if len(own) > 1] or list(grid)
        if parameter is None and len(varied) > 1:
            raise InputError(f"Several parameters vary, so name one: {', '.join(varied)}.")
        parameter = self._named("parameter", varied[0] if parameter is None else parameter)
        pairs = self._pairs(parameter)
        value, stderr = self._paired(name, *pairs) / (self._gaps(parameter) if per_unit else 1)
        own = np.array(grid[parameter])
        middles = grid | {parameter: (own[1:] + own[:-1]) / 2}
        shape = [len(each) for each in middles.values()]
        found = {"value": value, "stderr": abs(stderr)}
        dims = [_unused(name, grid) if name in found else name for name in grid]
        return xr.Dataset(
            {key: (dims, numbers.reshape(shape)) for key, numbers in found.items()},
            dict(zip(dims, middles.values(), strict=True)),
        )

    def _pairs(self, parameter: str) -> tuple[Any, Any]:
        """Return the points from which, and those to which, a parameter takes one step."""
        axis, counts = self._names("parameter").index(parameter), self.data["parameter_counts"]
        points = np.arange(self.data.sizes["point"]).reshape(counts.values)
        return np.delete(points, -1, axis).ravel(), np.delete(points, 0, axis).ravel()

    def _gaps(self, parameter: str) -> Array:
        before, after = self._pairs(parameter)
        own = self.data["parameter_values"].sel(parameter=parameter).values
        return np.asarray(own[after] - own[before])

    def _paired(self, name: str, before: Any, after: Any) -> Array:
        """Return the mean and the standard error of the samples' changes, [2, pair]."""
        data = self.data
        own = data["observable_samples"].sel(observable=self._named("observable", name)).values
        own = np.where(np.isinf(own), data["T"].values[:, None], own)
        found, random = np.full((2, len(before)), np.nan), data["random"].values.any()
        for pair, changes in enumerate(own[after] - own[before]):
            if count := len(changes := changes[~np.isnan(changes)]):
                alone = np.nan if random else 0
                spread = changes.std(ddof=1) if count > 1 else alone
                found[:, pair] = changes.mean(), spread / math.sqrt(count)
        return found

    def _advantage_of(self, other: xr.Dataset) -> str | None:
        theirs, ours = int(other["count"].sum()), int(self.data["count"].sum())
        return f"{theirs:,} samples in all against {ours:,}" if theirs > ours else None

    def _gist(self) -> str:
        return (
            f"{counted(self.data.sizes['point'], 'point')} in {', '.join(self.parameters)}, "
            f"observables {self._names('observable')}"
        )

    def _findings(self) -> dict[str, Any]:
        names, found = self._names("parameter"), {}
        for name in self._names("observable"):
            own, differences = self.data.sel(observable=name), {}
            for parameter in names:
                before, after = self._pairs(parameter)
                change, gaps = self._paired(name, before, after), self._gaps(parameter)
                differences[parameter] = {
                    "from": before,
                    "to": after,
                    "value": change[0],
                    "stderr": change[1],
                    "sensitivity": change[0] / gaps,
                    "sensitivity_stderr": change[1] / abs(gaps),
                }
            found[name] = {
                "mean": own["observable_mean"],
                "stderr": own["observable_stderr"],
                "unsure": [
                    why or None for why in self._unsure().sel(observable=name).values.tolist()
                ],
                "differences": differences,
            }
        table = self.data["parameter_values"].values
        points = [dict(zip(names, row, strict=True)) for row in table]
        return {"parameters": self.parameters, "points": points, "observables": found}

    def _unsure(self) -> xr.DataArray:
        """Say for each point and observable why its standard error cannot be trusted, or ""."""
        return self.data.get("unsure", xr.full_like(self.data["observable_mean"], "", str))

    def _rows(self, stderr: xr.DataArray) -> Iterator[tuple[list[float], list[Measured]]]:
        columns = self.data["parameter_values"], self.data["observable_mean"], stderr
        for point, means, errors in zip(*(each.values.tolist() for each in columns), strict=True):
            yield point, list(map(Measured, means, errors))

    def _steps(self, parameter: str) -> Iterator[tuple[list[float], list[float], list[Measured]]]:
        """Yield each pair of neighbouring points, with every observable's sensitivity."""
        (before, after), gaps = self._pairs(parameter), self._gaps(parameter)
        slopes = [self._paired(name, before, after) / gaps for name in self._names("observable")]
        table = self.data["parameter_values"].values.tolist()
        for pair, (i, j) in enumerate(zip(before, after, strict=True)):
            yield table[i], table[j], [Measured(x[0, pair], abs(x[1, pair])) for x in slopes]

    def _sections(self) -> list[str]:
        record, grid, names = self._record, self.parameters, self._names("observable")
        facts = stepping(record)
        if len(np.unique(self.data["T"])) > 1:
            facts["time"] = facts["time"].split(" to T")[0] + " to each point's T"
        facts["samples"] += "; the same random numbers at each point"
        means = self._rows(self.data["observable_stderr"].where(self._unsure() == ""))
        rows: list[list[Cell]] = [[*(f"{x:.10g}" for x in at), *own] for at, own in means]
        header = [*set_apart(list(grid), names, "parameters."), *names]
        sections = [heading("Sweep", record, facts), _shortened(header, rows)]
        for parameter in (each for each, own in grid.items() if len(own) > 1 and names):
            rows = [
                [*map(_span, start, end), *slopes] for start, end, slopes in self._steps(parameter)
            ]
            title = f"Change for each unit of {printable(parameter)}, from paired samples:"
            sections.append(f"{title}\n{_shortened(header, rows)}")
        if others := [*self._names("event"), *self._names("curve")]:
            sections.append(paragraph(f"No numbers, so in the data only: {', '.join(others)}."))
        return sections

    def _files(self) -> dict[str, Writer]:
        grid, names = list(self.parameters), self._names("observable")
        means: Iterator[list[Any]] = (
            [*at, name, each.value, each.stderr]
            for at, own in self._rows(self.data["observable_stderr"])
            for name, each in zip(names, own, strict=True)
        )
        slopes: Iterator[list[Any]] = (
            [*start, parameter, end[axis], name, each.value, each.stderr]
            for axis, parameter in enumerate(grid)
            for start, end, own in self._steps(parameter)
            for name, each in zip(names, own, strict=True)
        )
        of_means = ["observable", "mean", "stderr"]
        of_slopes = ["parameter", "to", "observable", "sensitivity", "stderr"]
        of_means, of_slopes = (
            set_apart(grid, own, "parameters.") + own for own in (of_means, of_slopes)
        )
        return {
            "sweep.csv": lambda path: write_csv(path, of_means, means),
            "differences.csv": lambda path: write_csv(path, of_slopes, slopes),
        }

    def _drawings(self) -> Drawings:
        from spdefenics.results.pictures.sweeps import draw_sweep

        def draw() -> Any:
            grid = self.parameters
            along = max(grid, key=lambda name: len(grid[name]))
            found = {
                name: (self.mean(name), self.stderr(name), self.sensitivity(name, along))
                for name in self._names("observable")
            }
            return draw_sweep(found, along, self._record)

        return {"sweep.png": draw}


def _unused(name: str, taken: Container[str]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name


def _span(start: float, end: float) -> str:
    return f"{start:.10g}" if start == end else f"{start:.10g} to {end:.10g}"


def _shortened(header: list[str], rows: list[list[Cell]]) -> str:
    rest = f"\n{len(rows) - _MOST_ROWS:,} more are in the JSON." if len(rows) > _MOST_ROWS else ""
    return Table(header, rows[:_MOST_ROWS]).text() + rest
