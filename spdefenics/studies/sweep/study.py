"""`sweep`: `simulate` at every point of a grid of parameter values, on the same random numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from spdefenics.model.problem import Problem
from spdefenics.model.settings import takes_settings
from spdefenics.observers.kinds import describe_observables
from spdefenics.planning.plan import noises
from spdefenics.planning.resolver import require_problem
from spdefenics.results.header import Header
from spdefenics.results.record import extended
from spdefenics.results.schema import labels
from spdefenics.results.sweep import Sweep
from spdefenics.runtime.errors import Error
from spdefenics.runtime.files import Location
from spdefenics.runtime.parallel import together
from spdefenics.sampling.tally import Tally
from spdefenics.solvers.direct import sharing_factors
from spdefenics.stepping.paths import Paths
from spdefenics.studies.run import Run, running
from spdefenics.studies.setup import Setup
from spdefenics.studies.simulate import keepsakes, recording
from spdefenics.studies.simulate.study import plan_simulation
from spdefenics.studies.sweep.points import (
    Point,
    PointSetup,
    SharedByPoints,
    parse_grid,
    points_of,
    varied,
)
from spdefenics.studies.table import Study

# What is kept of each point's simulation, at T.
_OF_POINT = ("observable_mean", "observable_stderr", "mean", "variance", "probability")
_OF_CURVES = ("curve_x", "curve_mean", "curve_stderr")


@takes_settings()
def sweep(
    problem: Problem,
    parameters: Mapping[str, Sequence[float]],
    *,
    observe: Mapping[str, Any] | None = None,
    out: Location | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **stated: Any,
) -> Sweep:
    """Return every observable at T, for every combination of some parameters' values.

    Collective. Each combination has the samples that `simulate` would give it with this seed. They
    share their random numbers, so differences between them have small errors. Other arguments are
    those of `simulate`.

    Args:
        problem: The equation.
        parameters: For some of the problem's parameters, a list of values.
        observe: As for `simulate`.
        out: A folder for checkpoints and the result. The same call resumes or extends it.
        overwrite: Discard what `out` holds of ours, and start afresh.
        progress: Show a progress bar, if on a terminal.

    Example:
        >>> import spdefenics as spde
        >>> problem = spde.Problem(
        ...     spde.Domain.interval(8), g="k", noise=spde.SpectralNoise(r=1), parameters={"k": 1}
        ... )
        >>> result = spde.sweep(problem, {"k": [1, 2, 4]}, steps=10, observe={"energy": "u**2"})
        >>> result.mean("energy").shape, result.sensitivity("energy")["stderr"].shape
        ((3,), (2,))
    """
    with together():
        require_problem(problem)
        grid = parse_grid(problem, parameters)
        points = points_of(problem, grid, observe)
        setup = Setup.checked("sweep", points[0].problem, stated)
        described = describe_observables(points[0].observables)
        groups: dict[str, list[Point]] = {}
        for point in points:
            groups.setdefault(point.operator(), []).append(point)

    options = {"grid": list(grid.items()), "varied": varied(points)}
    with running(
        "sweep", setup, described, options, out=out, overwrite=overwrite, progress=progress
    ) as run:
        runner = _PointRunner(run, stated, grid, points)
        for group in groups.values():
            with sharing_factors():
                for point in group:
                    try:
                        runner.simulate(point)
                    except Error as error:
                        error.args = (f"At {point.label}: {error}",)
                        raise
        runner.shared.warn_of_repeats(len(points))
        header, tallies = runner.header, runner.tallies
        return run.finish(lambda: Sweep(dataset(header, tallies), domain=header.domain))


class _PointRunner:
    """Runs points one after another, each as a job of its own. The header is the first one's."""

    header: Header

    def __init__(
        self,
        run: Run,
        stated: Mapping[str, Any],
        grid: Mapping[str, Sequence[float]],
        points: Sequence[Point],
    ) -> None:
        self._run, self._stated = run, stated
        # A value of 0 may switch the noise off, and that point must still pair with the others.
        is_random = any(noises(point.problem) for point in points)
        self._points, self._samples = len(points), run.setup.settings.samples if is_random else 1
        self.shared, earlier = SharedByPoints(run.setup), run.earlier_record()
        self.tallies: dict[str, Tally] = {}
        begun = earlier["layout"]["points"] if earlier else {}
        self._layout: dict[str, Any] = {"grid": dict(grid), "points": begun}

    def simulate(self, point: Point) -> None:
        """Collective. Finish a point's samples, and keep their tally."""
        run, name, observables = self._run, f"point{point.index}", point.observables
        with together():
            setup = PointSetup(point, self._stated, self.shared)
            settings, samples = setup.settings, self._samples
            if before := self._layout["points"].get(name):
                setup.recall(before)
            kept = recording.layout(observables, settings.steps, [settings.steps])
            kept |= {"series_steps": [settings.steps], "job": name}
            # Every point's statistics are held until the end.
            whole = kept | {"field_steps": [settings.steps] * self._points}
            whole["observables"] = kept["observables"] * self._points
            plan = plan_simulation(setup, run.memory, whole, samples, observables)
        resolution = setup.resolve(settings.refine, settings.steps, plan)
        setup.review(resolution, observables)

        def job(width: int) -> recording.Recording:
            paths = Paths(point.problem, settings, [resolution], width=width)
            with together():
                setup.review_start(observables, paths)
                return recording.Recording(point.problem, observables, paths, kept)

        sampler = run.sampler(name, job, plan)
        run.require_at_most(sampler, samples)
        assert isinstance(sampler.job, recording.Recording)
        description = setup.describe(resolution)
        self._layout["points"][name] = {
            "T": point.problem.T,
            "random": description["random"],
            "layout": sampler.job.layout,
            "cells": description["cells"],
            "noises": {n: {"modes": x["modes"]} for n, x in description["noises"].items()},
        }
        if not self.tallies:
            own = {"samples_requested": samples, "layout": self._layout}
            self.header = run.header(resolution, plan, sampler.width, **own)
        run.commit(self.header)
        label = run.label(f"{point.label} ({len(self.tallies) + 1} of {self._points})")
        self.tallies[name] = tally = sampler.extend(samples, label=label)
        with together():
            recording.require_finite(tally)
            setup.warn(*keepsakes.doubts(_header_of(self.header, name), tally))
        for each, found in zip(kept["observables"], tally.per_sample("observables"), strict=True):
            found = np.where(np.isinf(found), point.problem.T, found)
            setup.review_samples(each, observables[each], found)
        self._layout["points"][name]["unsure"] = setup.unsure


def _header_of(header: Header, point: str) -> Header:
    """Return the header that a simulation of one point would have."""
    own = header.record["layout"]["points"][point]
    changes = {key: own[key] for key in ("T", "random", "layout")}
    return replace(header, record=extended(header.record, **changes))


def dataset(header: Header, tallies: Mapping[str, Tally]) -> xr.Dataset:
    """Return a sweep's dataset. What is not finished is NaN."""
    layout, samples = header.record["layout"], header.record["samples_requested"]
    grid = layout["grid"]
    table = np.stack(np.meshgrid(*grid.values(), indexing="ij"), axis=-1).reshape(-1, len(grid))
    parts = []
    for index in range(len(table)):
        # A point that is not begun takes the first one's shapes, with no samples.
        name = f"point{index}" if f"point{index}" in layout["points"] else "point0"
        own = _header_of(header, name)
        whole = recording.dataset(own, tallies if name == f"point{index}" else {})
        part = whole[[*_OF_POINT, *(each for each in _OF_CURVES if each in whole)]]
        part = part.isel(time=-1, field_time=-1, drop=True)
        if "bin" in part.dims:
            part = part.assign_coords(bin=np.arange(part.sizes["bin"]))
        found = whole["observable_samples"].reindex(sample=np.arange(samples))
        more: dict[str, Any] = {"T": own.record["T"], "random": own.record["random"]}
        unsure = layout["points"][name].get("unsure", {}) if whole.sizes["sample"] else {}
        more["unsure"] = (
            "observable",
            np.array([unsure.get(n, "") for n in labels(whole, "observable")], str),
        )
        parts.append(part.assign(observable_samples=found, count=whole.sizes["sample"], **more))
    stacked = xr.concat(parts, "point", join="outer", combine_attrs="drop")
    return (
        recording.begin_dataset(header, int(stacked["count"].min()))
        .merge(stacked)
        .assign_coords(parameter=list(grid))
        .assign(
            parameter_values=(("point", "parameter"), table),
            parameter_counts=("parameter", [len(each) for each in grid.values()]),
            dof_coordinates=(("dof", "axis"), header.coordinates),
        )
    )


def _check(setup: Setup, observe: Any, stated: Mapping[str, Any]) -> None:
    points_of(setup.problem, parse_grid(setup.problem, stated["parameters"]), observe)


STUDY = Study(sweep, Sweep, dataset, lambda section: {"parameters": section}, _check)
