"""The result of `rare`."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import scipy
import xarray as xr

from spdefenics.model import values
from spdefenics.results import paraview, whole_error
from spdefenics.results.heading import heading, paragraph, stepping
from spdefenics.results.record import record_of
from spdefenics.results.result import Drawings, Result, Selection
from spdefenics.results.tables import Measured, Tabular, counted, printable
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.files import Location, Writer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SNAPSHOTS = 4
_TYPICAL = "a typical path"


class RareEvent(Result):
    """The probability that a passage happens by T, and a path on which it does.

    `data["probability"]` and `data["probability_stderr"]` are for earlier times too.
    """

    FILE_NAMES = ("rare.csv", *paraview.FILE_NAMES, "rare.png", "path.png")
    _OF_FIELDS = "path.png"

    @property
    def value(self) -> float:
        """The probability. It is 0, with a `stderr` of NaN, if no path got there."""
        return float(self.data["probability"][-1])

    @property
    def stderr(self) -> float:
        """Its standard error, from the spread of independent runs."""
        return float(self.data["probability_stderr"][-1])

    @property
    def error(self) -> float:
        """The whole error: sampling, steps, mesh and modes. It is NaN if a part is not known."""
        return math.hypot(self.stderr, self.value * whole_error.besides_sampling(self.data))

    @property
    def interval(self) -> tuple[float, float]:
        """A 95% interval: Student's, on the logarithm, since the runs are skewed to the right.

        With a budget it covers the whole error.
        """
        if math.isnan(self.stderr):
            return math.nan, math.nan
        student = scipy.special.stdtrit(self.data.sizes["run"] - 1, 0.975)
        reach = student * self.stderr / self.value
        low, high = self.value * np.exp(whole_error.widened(0.0, (-reach, reach), self.data))
        return float(low), min(float(high), 1.0)

    @property
    def converged(self) -> bool:
        """Whether the tolerance was met."""
        return bool(self._record["converged"])

    def path(self) -> xr.DataArray:
        """Return a path drawn from those that reach the event, as (unknown, time, dof).

        It ends with the step in which the event happens. The observables along it are in
        `data["path_observables"]`.
        """
        if "path" not in self.data:
            why = "The study was stopped" if self.partial else "No path reached the event"
            raise InputError(f"{why}, so there is no path to it. See the result's table.")
        along = zip("xyz", self.data["dof_coordinates"].values.T, strict=False)
        path = self.data["path"].rename(field_time="time")
        return path.assign_coords({axis: ("dof", coordinates) for axis, coordinates in along})

    def plot_path(
        self,
        file: Location | None = None,
        *,
        times: Sequence[float] | None = None,
        unknown: str | None = None,
        view: Sequence[float] | None = None,
    ) -> "Figure":
        """Draw that path: over space and time in 1D, else at the frames nearest to `times`."""
        from spdefenics.results.pictures import canvas, field_plots

        path = self.path().sel(unknown=self._unknowns(unknown))
        if (
            times is None and self.domain.ambient_dim > 1
        ):  # most of the change comes just before the event
            times = list(float(path["time"][-1]) * np.linspace(0.4, 1, _SNAPSHOTS))
        if times is not None:
            path = path.sel(time=np.unique(times), method="nearest").drop_duplicates("time")
        figure = field_plots.draw_path(self._fields, path, self._angles(view), _TYPICAL)
        return canvas.written(figure, file)

    def movie(
        self,
        file: Location,
        what: Literal["path"] = "path",
        *,
        unknown: str | None = None,
        view: Sequence[float] | None = None,
        frames: int = 101,
        fps: float | None = None,
    ) -> Path:
        """Write that path as an `.mp4` or a `.gif`. See `Simulation.movie`."""
        from spdefenics.results.pictures import movies

        values.choice("what", what, ("path",))
        path = self.path().sel(unknown=self._unknowns(unknown))
        scene = partial(movies.of_path, path, _TYPICAL)
        return movies.film(self._fields, scene, file, self._angles(view), frames, fps)

    def _advantage_of(self, other: xr.Dataset) -> str | None:
        is_as_long = record_of(other)["samples"] == self._record["samples"]
        if is_as_long and "path" in other and "path" not in self.data:
            return "a path to the event"
        if is_as_long and "budget_error" in other and "budget_error" not in self.data:
            return "an error budget"
        return super()._advantage_of(other)

    def _gist(self) -> str:
        return f"P({self._record['quantity']}) = {self._measured}"

    @property
    def _measured(self) -> Measured:
        return Measured(self.value, self.error if "budget_error" in self.data else self.stderr)

    def _findings(self) -> dict[str, Any]:
        data, absolute = self.data, self.data.copy()
        for key in {"budget_error", "budget_stderr"} & {*data}:  # these are stored as shares
            absolute[key] = self.value * data[key]
        return {
            **whole_error.entry(absolute, self.stderr),
            "event": self._record["quantity"],
            "score": data["score"].item(),
            "interval": self.interval,
            "runs": data.sizes["run"],
            "particles": self._record["solver"]["block_width"],
            "path_time": data["field_time"][-1] if "path" in data else None,
        }

    def _sections(self) -> list[str]:
        record, findings = self._record, self._findings()
        facts = stepping(record)
        facts["samples"] = (
            f"{counted(findings['runs'], 'run')} of {findings['particles']:,} paths that climb "
            f"{printable(findings['score'])}, seed {record['settings']['seed']}"
        )
        sections = [heading("Rare event", record, facts)]
        if not self.value > 0:
            return [*sections, f"No path reached {printable(findings['event'])}."]
        low, high = self.interval
        value = self._measured
        row = [findings["event"], value, f"{low:.3g} to {high:.3g}", value.stderr / self.value]
        header = ["event", f"probability by T = {record['T']:g}", "95% interval", "relative error"]
        entries = {findings["event"]: findings | {"stderr": self.stderr}}
        notes = [whole_error.legend("budget" in findings)]
        notes += whole_error.notes(entries, record, "Lower rare.tolerance.")
        if "path" in self.data:
            notes.append(f"The typical path gets there at t = {float(findings['path_time']):.4g}.")
        tables = Tabular(header, [row]).text(), whole_error.table(entries)
        return [*sections, *tables, "\n".join(map(paragraph, notes))]

    def _files(self) -> dict[str, Writer]:
        data = self.data
        rows = np.transpose([data["time"], data["probability"], data["probability_stderr"]])
        table = Tabular(["time", "probability", "stderr"], rows.tolist())
        files: dict[str, Writer] = {"rare.csv": table.write_csv}
        if "path" in data:  # every frame is a file, so ParaView gets about 20, up to the last
            stride = 1 + data.sizes["field_time"] // 20
            shown = data.isel(field_time=slice(None, None, -stride)).sortby("field_time")
            files |= self._paraview(shown, {"path": "path"})
        return files

    def _drawings(self, selection: Selection) -> Drawings:
        from spdefenics.results.pictures.estimates import draw_rare

        time, unknown, view = selection
        times = None if time is None else [values.number("time", time)]
        drawings: Drawings = {"rare.png": lambda: draw_rare(self.data)}
        if "path" in self.data:
            drawings["path.png"] = lambda: self.plot_path(times=times, unknown=unknown, view=view)
        return drawings
