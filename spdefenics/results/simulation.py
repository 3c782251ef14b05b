"""The result of `simulate`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xarray as xr
from dolfinx import fem

from spdefenics.domain.domain import Domain
from spdefenics.model import values
from spdefenics.model.problem import Problem
from spdefenics.results import observables, paraview, statistics
from spdefenics.results.field_space import Array
from spdefenics.results.heading import heading, stepping
from spdefenics.results.identity import StoredRun
from spdefenics.results.record import survivors, time_grid
from spdefenics.results.replay import replay, require_same_problem, require_same_scheme
from spdefenics.results.result import Drawings, Result, Selection, require_among
from spdefenics.results.statistics import Curve, Histogram, Moment, Quantile, TimeAverage
from spdefenics.results.tables import counted
from spdefenics.runtime.errors import InputError, warn
from spdefenics.runtime.files import Location, Writer
from spdefenics.runtime.numbers import evenly_chosen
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

    FILE_NAMES = (
        *("observables.csv", "samples.csv", "budget.csv", "curves.csv", *paraview.FILE_NAMES),
        *("fields.png", "observables.png", "curves.png", "probability.png"),
    )

    def __init__(
        self,
        data: xr.Dataset,
        *,
        domain: Domain | None = None,
        problem: Problem | None = None,
        scheme: object = None,
    ) -> None:
        super().__init__(data, domain=domain)
        self._problem, self._scheme = problem, scheme

    @property
    def failed(self) -> int:
        """How many samples failed, which `failures="censor"` lets a run outlast."""
        return len(self.failed_samples)

    @property
    def failed_samples(self) -> list[int]:
        """Their indices."""
        if "failure_time" not in self.data:
            return []
        return list(self.data["sample"].values[self.data["failure_time"].notnull()].tolist())

    def mean(self, unknown: str | None = None, *, time: float | None = None) -> fem.Function:
        """Return the sample mean of the solution, a function on `domain.mesh`."""
        return self._function("mean", self._unknown(unknown), time)

    def variance(self, unknown: str | None = None, *, time: float | None = None) -> fem.Function:
        """Return the unbiased sample variance at each node."""
        return self._function("variance", self._unknown(unknown), time)

    def mean_stderr(self, unknown: str | None = None, *, time: float | None = None) -> fem.Function:
        """Return the standard error of the mean at each node."""
        field = self.variance(unknown, time=time)
        field.x.array[:] = np.sqrt(field.x.array / max(survivors(self._record), 1))
        field.name = f"stderr_{self._unknown(unknown)}"
        return field

    def probability(self, name: str, *, time: float | None = None) -> Any:
        """Return the share of samples in which a `probability` observable holds.

        For a field that is a function, with the share at each node. For a number it is a
        `Probability` at T, with an exact 95% interval; so it is for a first passage's happening.
        """
        observable = self.data.sel(observable=name) if name in self._names("observable") else {}
        if not (observable.get("is_probability") or observable.get("is_passage")):
            return self._function("probability", self._named("event", name), time)
        if time is not None:
            raise InputError(
                f"time: {name!r} is a number, of which only T has an interval. Its series is in "
                'data["observable_mean"].'
            )
        samples = self._known(name)
        if observable["is_passage"]:
            return statistics.probability(samples < np.inf, random=self._record["random"])
        return observables.chance_of(self.data.sel(observable=name), samples == 1, self._record)

    def time_average(self, name: str) -> TimeAverage:
        """Return a `time_average` observable, with an error that holds for a single path too."""
        return observables.time_average(self.data, self._named("average", name))

    def spectrum(self, name: str) -> Curve:
        """Return a `spectrum` observable: the power by wavenumber, or by eigenvalue."""
        return self._curve("spectrum", name)

    def correlation(self, name: str) -> Curve:
        """Return a `correlation` observable: the covariance by distance."""
        return self._curve("correlation", name)

    def samples(self, name: str) -> Array:
        """Return an observable at T, or else a random number, for each sample.

        A passage that has not happened is inf, and what a failed sample leaves unknown is NaN.
        """
        if name in self._names("random_number") and name not in self._names("observable"):
            return self.data["random_samples"].sel(random_number=name).values.copy()
        name = self._named("observable", name)
        return self.data["observable_samples"].sel(observable=name).values.copy()

    def quantile(self, name: str, q: float) -> Quantile:
        """Return an observable's quantile at T, with a distribution-free 95% interval."""
        if not 0 <= (q := values.number("q", q)) <= 1:
            raise values.wrong("q", q, "a number from 0 to 1, such as 0.5 for the median")
        exact = observables.is_exact(self.data, self._record)
        return statistics.quantile(self._known(name), q, exact=exact)

    def histogram(self, name: str, *, bins: int | Sequence[float] | None = None) -> Histogram:
        """Return an observable's histogram at T. `bins` is a count or the edges."""
        return statistics.histogram(self._known(name), bins)

    def moment(self, name: str, order: float) -> Moment:
        """Return E[X^order] for an observable at T; for a first passage, X is min(time, T).

        Warns when a few samples dominate: the true moment may then lie far above the interval.
        """
        order = values.positive("order", order)
        samples = self._known(name)
        censored = np.isinf(samples)
        samples[censored] = self._record["T"]
        moment = statistics.moment(samples, order)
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
        elif IS_ROOT and name in self._record["unsure"] and order >= 1:
            warn(
                f"The samples of {name!r} are too few even for its mean, so the true moment may "
                "lie far outside the interval. Take more samples."
            )
        exact = observables.is_exact(self.data, self._record)
        return Moment(moment.value, 0.0, (moment.value, moment.value)) if exact else moment

    def extreme(self, name: str, *, which: Literal["max", "min"] | None = None) -> int:
        """Return the index of the sample with the largest value, or with the earliest passage."""
        samples = self.samples(name)
        if not np.isfinite(samples).any():
            raise InputError(f"No sample has a value of {name!r}. Raise T, or take more samples.")
        usual = "min" if self.data["is_passage"].sel(observable=name) else "max"
        smallest = values.choice("which", which or usual, ("max", "min")) == "min"
        return int(self.data["sample"][(np.nanargmin if smallest else np.nanargmax)(samples)])

    def path(
        self,
        index: int,
        *,
        times: Sequence[float] | None = None,
        problem: Problem | None = None,
        scheme: object = None,
    ) -> xr.DataArray:
        """Compute one sample again from its seed, as an array (unknown, time, dof).

        Its random inputs are among the coordinates: `path["k"]`, or for a field `path["Y"]`.
        A loaded result needs `problem` if that held Python functions, which files do not keep,
        and `scheme` if that was your own.
        """
        index = values.count("index", index, 0, self._record["samples_requested"] - 1)
        if problem is not None:
            require_same_problem(problem, StoredRun.of_result(self.data, self.domain))
        if scheme is not None:
            require_same_scheme(scheme, self._record)
        kept, states, drawn = replay(
            self.data, self.domain, problem or self._problem, index, times, scheme or self._scheme
        )
        nodes = self.data["dof_coordinates"].values[:, : self.domain.ambient_dim].T
        coordinates: dict[str, Any] = {
            "unknown": self._names("unknown"),
            "time": kept,
            "sample": index,
            **{axis: ("dof", along) for axis, along in zip("xyz", nodes, strict=False)},
        }
        labels = {n: f"random_{n}" if n in {*coordinates, "dof"} else n for n in drawn}
        coordinates |= {labels[n]: ("dof", x) if len(x) > 1 else x[0] for n, x in drawn.items()}
        return xr.DataArray(states, coordinates, ("unknown", "time", "dof"), name="path")

    def plot_path(
        self,
        index: int,
        file: Location | None = None,
        *,
        times: Sequence[float] | None = None,
        problem: Problem | None = None,
        scheme: object = None,
        unknown: str | None = None,
        view: Sequence[float] | None = None,
    ) -> "Figure":
        """Draw one sample: over space and time in 1D, and as snapshots in 2D and 3D."""
        from spdefenics.results.pictures import canvas, field_plots

        angles, shown = self._angles(view), self._unknowns(unknown)
        if times is None:
            is_line = self.domain.ambient_dim == 1
            times = self._even_times(_SPACE_TIME_FRAMES + 1 if is_line else _SNAPSHOTS)
        replayed = self.path(index, times=times, problem=problem, scheme=scheme)
        figure = field_plots.draw_path(self._fields, replayed.sel(unknown=shown), angles)
        return canvas.written(figure, file)

    def movie(
        self,
        file: Location,
        what: Literal["path", "mean", "spread"] = "path",
        *,
        index: int | None = None,
        unknown: str | None = None,
        view: Sequence[float] | None = None,
        frames: int = 101,
        fps: float | None = None,
        problem: Problem | None = None,
        scheme: object = None,
    ) -> Path:
        """Write a field over time as an `.mp4` or a `.gif`, on rank 0, and return the file's path.

        Args:
            what: "path" computes a sample again. "mean" and "spread", the standard deviation,
                show the fields that `simulate` kept at its `times`.
            index: The path's sample; the first if left out.
            unknown: The one to show; all if left out.
            view: In 3D, the eye's azimuth and elevation in degrees.
            frames: The most frames, spread evenly over the steps or the kept times.
            fps: Frames a second. By default the movie lasts about five seconds.
            problem, scheme: As for `path`.
        """
        from spdefenics.results.pictures import movies

        shown = values.choice("what", what, ("path", "mean", "spread"))
        names = self._unknowns(unknown)
        if shown != "path" and index is not None:
            raise InputError(f"index: the {shown} is over all samples. Leave the index out.")

        def scene(frames: int) -> movies.Scene:
            if shown != "path":
                return movies.of_statistic(self.data.sel(unknown=names), shown, frames)
            times = self._even_times(frames)
            path = self.path(index or 0, times=times, problem=problem, scheme=scheme)
            return movies.of_path(path.sel(unknown=names), f"sample {int(path['sample'])}", frames)

        return movies.film(self._fields, scene, file, self._angles(view), frames, fps)

    def _even_times(self, most: int) -> list[float]:
        grid = time_grid(self._record)
        return grid.reported_times(evenly_chosen(grid.steps + 1, most)).tolist()

    def _known(self, name: str) -> Array:
        return statistics.known(self.samples(name))

    def _curve(self, kind: str, name: str) -> Curve:
        curves = observables.curves(self.data)
        return curves[require_among(kind, name, [n for n in curves if curves[n].kind == kind])]

    def _advantage_of(self, other: xr.Dataset) -> str | None:
        end, our_end = float(other["field_time"][-1]), float(self.data["field_time"][-1])
        if end != our_end:  # one of the two runs was continued to a later T
            return f"T = {end:g}" if end > our_end else None
        loses_budget = "budget_error" in other and "budget_error" not in self.data
        if loses_budget and other.sizes["sample"] == self.data.sizes["sample"]:
            return "an error budget"
        return super()._advantage_of(other)

    def _gist(self) -> str:
        record = self._record
        return (
            f"{counted(record['samples'], 'sample')}, {record['dim']}D, "
            f"{counted(record['cells'], 'cell')}, T = {record['T']:g}, "
            f"observables {self._names('observable')}"
        )

    def _findings(self) -> dict[str, Any]:
        return {
            **({"failed_samples": self.failed_samples} if "failed" in self._record else {}),
            "field_times": self.data["field_time"],
            "observables": observables.summary(self.data, self._record),
        }

    def _sections(self) -> list[str]:
        title = heading("Simulation", self._record, stepping(self._record))
        return [title, *observables.sections(self.data, self._record)]

    def _files(self) -> dict[str, Writer]:
        fields = {name: name for name in ("mean", "variance", "path", "probability")}
        return observables.writers(self.data) | self._paraview(self.data, fields)

    def _drawings(self, selection: Selection) -> Drawings:
        from spdefenics.results.pictures.field_plots import draw_probabilities, draw_statistics
        from spdefenics.results.pictures.series import draw_curves, draw_observables

        data, view = self._selected(selection), selection.view
        drawings: Drawings = {"fields.png": lambda: draw_statistics(self._fields, data, view)}
        if self._names("observable"):
            drawings["observables.png"] = lambda: draw_observables(data)
        if self._names("curve"):
            drawings["curves.png"] = lambda: draw_curves(data)
        if self._names("event"):
            drawings["probability.png"] = lambda: draw_probabilities(self._fields, data, view)
        return drawings
