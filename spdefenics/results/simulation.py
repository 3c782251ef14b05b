"""The result of `simulate`."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xarray as xr
from dolfinx import fem

from spdefenics.domain.domain import Domain
from spdefenics.model import values
from spdefenics.model.problem import Problem
from spdefenics.results import long_run, observables, paraview, statistics
from spdefenics.results.field_space import Array
from spdefenics.results.heading import heading, stepping
from spdefenics.results.replay import replay, require_same_problem
from spdefenics.results.result import Drawings, Result
from spdefenics.results.statistics import Histogram, Moment, Quantile
from spdefenics.results.tables import counted
from spdefenics.runtime.errors import InputError, suggest, warn
from spdefenics.runtime.files import Location, Writer
from spdefenics.runtime.parallel import IS_ROOT

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SPACE_TIME_FRAMES = 400
_SNAPSHOTS = 4


class Simulation(Result):
    """Fields and observables over Monte Carlo samples.

    Methods that take a `time` accept one of the times at which fields were kept, by default the
    last. `unknown` may be left out unless the problem is a system.
    """

    def __init__(
        self, data: xr.Dataset, *, domain: Domain | None = None, problem: Problem | None = None
    ) -> None:
        super().__init__(data, domain=domain)
        self._problem = problem

    def mean(self, unknown: str | None = None, *, time: float | None = None) -> fem.Function:
        """Return the sample mean of the solution, a function on `domain.mesh`."""
        return self._function("mean", "unknown", self._unknown(unknown), time)

    def variance(self, unknown: str | None = None, *, time: float | None = None) -> fem.Function:
        """Return the unbiased sample variance at each node."""
        return self._function("variance", "unknown", self._unknown(unknown), time)

    def mean_stderr(self, unknown: str | None = None, *, time: float | None = None) -> fem.Function:
        """Return the standard error of the mean at each node."""
        field = self.variance(unknown, time=time)
        field.x.array[:] = np.sqrt(field.x.array / max(self._record["samples"], 1))
        field.name = f"stderr_{self._unknown(unknown)}"
        return field

    def probability(self, name: str, *, time: float | None = None) -> Any:
        """Return the share of samples in which a `probability` observable holds.

        For a field that is a function, with the share at each node. For a number it is a
        `Probability` at T, with an exact 95% interval; so it is for a first passage's happening.
        """
        own = self.data.sel(observable=name) if name in self._names("observable") else {}
        if not (own.get("is_probability") or own.get("is_passage")):
            return self._function("probability", "event", self._named("event", name), time)
        if time is not None:
            raise InputError(
                f"time: {name!r} is a number, of which only T has an interval. Its series is in "
                'data["observable_mean"].'
            )
        samples = self.samples(name)
        holds = samples < np.inf if own["is_passage"] else samples == 1
        return statistics.probability(holds, random=self._record["random"])

    def time_average(self, name: str) -> long_run.TimeAverage:
        """Return a `time_average` observable, with an error that holds for a single path too."""
        return long_run.time_average(
            self.data, self._among("time average", name, self._names("average"))
        )

    def spectrum(self, name: str) -> long_run.Curve:
        """Return a `spectrum` observable: the power by wavenumber, or by eigenvalue."""
        found = long_run.curves(self.data, "spectrum")
        return found[self._among("spectrum", name, found)]

    def correlation(self, name: str) -> long_run.Curve:
        """Return a `correlation` observable: the covariance by distance."""
        found = long_run.curves(self.data, "correlation")
        return found[self._among("correlation", name, found)]

    def samples(self, name: str) -> Array:
        """Return an observable at T for each sample; a censored first passage is inf."""
        name = self._named("observable", name)
        return self.data["observable_samples"].sel(observable=name).values.copy()

    def quantile(self, name: str, q: float) -> Quantile:
        """Return an observable's quantile at T, with a distribution-free 95% interval."""
        if not 0 <= (q := values.number("q", q)) <= 1:
            raise values.wrong("q", q, "a number from 0 to 1, such as 0.5 for the median")
        found = statistics.quantile(self.samples(name), q)
        return Quantile(found.value, (found.value, found.value)) if self._is_exact else found

    def histogram(self, name: str, *, bins: int | Sequence[float] | None = None) -> Histogram:
        """Return an observable's histogram at T. `bins` is a count or the edges."""
        return statistics.histogram(self.samples(name), bins)

    def moment(self, name: str, order: float) -> Moment:
        """Return E[X^order] for an observable at T; for a first passage, X is min(time, T).

        Warns when a few samples dominate: the true moment may then lie far above the interval.
        """
        order = values.positive("order", order)
        samples = self.samples(name)
        censored = np.isinf(samples)
        samples[censored] = self._record["T"]
        found = statistics.moment(samples, order)
        if IS_ROOT and censored.any():
            warn(
                f"{name!r} is censored in {censored.sum():,} of {counted(len(samples), 'sample')}, "
                "so this is a moment of min(time, T). Raise T to see the rest."
            )
        if IS_ROOT and (few := statistics.dominant(samples, order)):
            warn(
                f"A few samples dominate the moment of order {order:g} of {name!r}: half of it "
                f"comes from {few:,} of {len(samples):,}. Its true value may lie far outside the "
                "interval. Take more samples or a lower order."
            )
        elif IS_ROOT and name in self._record.get("unsure", {}) and order >= 1:
            warn(
                f"The samples of {name!r} are too few even for its mean, so the true moment may "
                "lie far outside the interval. Take more samples."
            )
        return Moment(found.value, 0.0, (found.value, found.value)) if self._is_exact else found

    def extreme(self, name: str, *, which: Literal["max", "min"] | None = None) -> int:
        """Return the index of the sample with the largest value, or with the earliest passage."""
        samples = self.samples(name)
        if not np.isfinite(samples).any():
            raise InputError(f"No sample has a value of {name!r}. Raise T, or take more samples.")
        usual = "min" if self.data["is_passage"].sel(observable=name) else "max"
        smallest = values.choice("which", which or usual, ("max", "min")) == "min"
        return int(self.data["sample"][samples.argmin() if smallest else samples.argmax()])

    def path(
        self, index: int, *, times: Sequence[float] | None = None, problem: Problem | None = None
    ) -> xr.DataArray:
        """Compute one sample again from its seed, as an array (unknown, time, dof).

        A loaded result needs `problem` if that held Python functions, which files do not keep.
        """
        index = values.count("index", index, 0, self._record["samples_requested"] - 1)
        if problem is not None:
            require_same_problem(problem, self._record)
        kept, states = replay(self._record, self.domain, problem or self._problem, index, times)
        nodes = self.data["dof_coordinates"].values[:, : self.domain.ambient_dim].T
        coordinates: dict[str, Any] = {
            "unknown": self._names("unknown"),
            "time": kept,
            "sample": index,
            **{axis: ("dof", along) for axis, along in zip("xyz", nodes, strict=False)},
        }
        return xr.DataArray(states, coordinates, ("unknown", "time", "dof"), name="path")

    def plot_path(
        self,
        index: int,
        file: Location | None = None,
        *,
        times: Sequence[float] | None = None,
        problem: Problem | None = None,
    ) -> "Figure":
        """Draw one sample: over space and time in 1D, and as snapshots in 2D and 3D."""
        from spdefenics.results.pictures import canvas, field_plots

        if times is None:
            steps = self._record["settings"]["steps"]
            frames = _SPACE_TIME_FRAMES if self.domain.ambient_dim == 1 else _SNAPSHOTS - 1
            shown = np.unique(np.linspace(0, steps, frames + 1).round())
            times = (shown / steps * self._record["T"]).tolist()
        replayed = self.path(index, times=times, problem=problem)
        return canvas.written(field_plots.draw_path(self._fields, replayed), file)

    @property
    def _is_exact(self) -> bool:
        """Whether nothing is random, so that one sample is the whole distribution."""
        return self._record["noise"] is None and not self.data["variance"].values.any()

    def _among(self, kind: str, name: str, names: Collection[str]) -> str:
        if name not in names:
            raise InputError(f"The result has no {kind} {name!r}. {suggest(str(name), names)}")
        return name

    def _function(self, what: str, dimension: str, name: str, time: float | None) -> fem.Function:
        field = self.data[what].sel({dimension: name}).isel(field_time=self._frame(time))
        return self._fields.function(field.values, f"{what}_{name}")

    def _frame(self, time: float | None) -> int:
        kept = self.data["field_time"].values
        if time is None:
            return len(kept) - 1
        # A time that was asked for is kept at the nearest step, and answers to both, as printed.
        known = np.append(kept, self._record["settings"].get("times") or [])
        time = values.number("time", time)
        if np.abs(known - time).min() > 1e-5 * self._record["T"]:
            raise InputError(
                f"No field was kept at time {time!r}, only at "
                f"{', '.join(f'{t:.10g}' for t in kept)}. Add it to `times` and run again."
            )
        return int(np.abs(kept - time).argmin())

    def _gist(self) -> str:
        record = self._record
        return (
            f"{counted(record['samples'], 'sample')}, {record['dim']}D, "
            f"{counted(record['cells'], 'cell')}, T = {record['T']:g}, "
            f"observables {self._names('observable')}"
        )

    def _findings(self) -> dict[str, Any]:
        numbers = observables.findings(self.data, self.quantile, self._record)
        return {
            "field_times": self.data["field_time"],
            "observables": long_run.with_findings(self.data, numbers),
        }

    def _sections(self) -> list[str]:
        record = self._record
        title = heading("Simulation", record, stepping(record))
        numbers = observables.findings(self.data, self.quantile, record)
        return [title, *observables.sections(numbers, record), *long_run.sections(self.data)]

    def _files(self) -> dict[str, Writer]:
        data = self.data
        arrays = {
            f"{what}_{name}": data[what].sel({dimension: name}).transpose("field_time", ...).values
            for what, dimension in (
                ("mean", "unknown"),
                ("variance", "unknown"),
                ("path", "unknown"),
                ("probability", "event"),
            )
            for name in self._names(dimension)
        }
        frames = paraview.writers(lambda: self._fields, data["field_time"].values.tolist(), arrays)
        return observables.writers(data) | frames

    def _drawings(self) -> Drawings:
        from spdefenics.results.pictures import field_plots, series

        data = self.data
        drawings: Drawings = {"fields.png": lambda: field_plots.draw_statistics(self._fields, data)}
        if self._names("observable"):
            drawings["observables.png"] = lambda: series.draw_observables(data)
        if self._names("event"):
            drawings["probability.png"] = lambda: field_plots.draw_probabilities(self._fields, data)
        return drawings
