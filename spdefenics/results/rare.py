"""The result of `rare`."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xarray as xr

from spdefenics.model import values
from spdefenics.results import paraview
from spdefenics.results.heading import heading, paragraph, stepping
from spdefenics.results.result import Drawings, Result
from spdefenics.results.schema import record_of
from spdefenics.results.tables import Measured, Table, counted, printable, write_csv
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.files import Location, Writer
from spdefenics.runtime.numbers import evenly_chosen
from spdefenics.runtime.parallel import IS_ROOT

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SNAPSHOTS = 4
_TYPICAL = "a typical path"


class RareEvent(Result):
    """The probability that a passage happens by T, and a path on which it does.

    `data["probability"]` and `data["probability_stderr"]` are for earlier times too.
    """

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
    def interval(self) -> tuple[float, float]:
        """A 95% interval: Student's, on the logarithm, since the runs are skewed to the right."""
        from scipy.special import stdtrit

        if math.isnan(self.stderr):
            return math.nan, math.nan
        factor = math.exp(stdtrit(self.data.sizes["run"] - 1, 0.975) * self.stderr / self.value)
        return self.value / factor, min(self.value * factor, 1.0)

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
        return path.assign_coords({axis: ("dof", each) for axis, each in along})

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

        path = self.path()
        if times is None and self.domain.ambient_dim > 1:  # most happens near the end
            times = list(float(path["time"][-1]) * np.linspace(0.4, 1, _SNAPSHOTS))
        if times is not None:
            path = path.sel(time=np.unique(times), method="nearest").drop_duplicates("time")
        if unknown is not None:
            path = path.sel(unknown=[self._unknown(unknown)])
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

        (file, frames, fps), angles = movies.checked(file, frames, fps), self._angles(view)
        values.choice("what", what, ("path",))
        path = self.path().sel(unknown=[self._unknown(unknown)] if unknown else slice(None))
        shown = evenly_chosen(path.sizes["time"], frames)
        if IS_ROOT:
            reel = movies.of_path(path.isel(time=shown), _TYPICAL)
            movies.write(self._fields, reel, file, angles, fps)
        return file

    def _frame(self, time: float | None) -> int:
        """Return the path's frame that is nearest to a time."""
        kept = self._kept_times()
        return -1 if time is None else int(np.abs(kept - values.number("time", time)).argmin())

    def _advantage_of(self, other: xr.Dataset) -> str | None:
        is_as_long = record_of(other)["samples"] == self._record["samples"]
        if is_as_long and "path" in other and "path" not in self.data:
            return "a path to the event"
        return super()._advantage_of(other)

    def _gist(self) -> str:
        return f"P({self._record['quantity']}) = {Measured(self.value, self.stderr)}"

    def _findings(self) -> dict[str, Any]:
        data = self.data
        return {
            "event": self._record["quantity"],
            "score": data["score"].item(),
            "interval": self.interval,
            "runs": data.sizes["run"],
            "particles": self._record["solver"]["block_width"],
            "path_time": data["field_time"][-1] if "path" in data else None,
        }

    def _sections(self) -> list[str]:
        record, found = self._record, self._findings()
        facts = stepping(record)
        facts["samples"] = (
            f"{counted(found['runs'], 'run')} of {found['particles']:,} paths that climb "
            f"{printable(found['score'])}, seed {record['settings']['seed']}"
        )
        sections = [heading("Rare event", record, facts)]
        if not self.value > 0:
            return [*sections, f"No path reached {printable(found['event'])}."]
        low, high = self.interval
        share = self.stderr / self.value
        row = [found["event"], Measured(self.value, self.stderr), f"{low:.3g} to {high:.3g}", share]
        header = ["event", f"probability by T = {record['T']:g}", "95% interval", "relative error"]
        note = "The event is looked for after each step, so shorter steps find it more often."
        if "path" in self.data:
            note += f" The typical path gets there at t = {float(found['path_time']):.4g}."
        return [*sections, Table(header, [row]).text(), paragraph(note)]

    def _files(self) -> dict[str, Writer]:
        data = self.data
        columns = [
            data[name].values.tolist() for name in ("time", "probability", "probability_stderr")
        ]
        header = ["time", "probability", "stderr"]
        files: dict[str, Writer] = {
            "rare.csv": lambda path: write_csv(path, header, zip(*columns, strict=True))
        }
        if "path" not in data:
            return files
        # Every frame is a file, so ParaView gets a few of them.
        shown = data.isel(field_time=slice(None, None, -(1 + data.sizes["field_time"] // 20)))
        shown = shown.sortby("field_time")
        arrays = {f"path_{n}": shown["path"].sel(unknown=n).values for n in self._names("unknown")}
        times = shown["field_time"].values.tolist()
        return files | paraview.writers(lambda: self._fields, times, arrays)

    def _drawings(self) -> Drawings:
        from spdefenics.results.pictures.rare import draw_rare

        drawings: Drawings = {"rare.png": lambda: draw_rare(self.data)}
        if "path" in self.data:
            drawings["path.png"] = lambda: self.plot_path(view=self._view)
        return drawings
