"""`sweep`: `simulate`'s job at every point of a grid of parameters, on the same random numbers."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from spdefenics.model import values
from spdefenics.model.canonical import canonical
from spdefenics.model.entries import leaves
from spdefenics.model.problem import Problem
from spdefenics.model.terms import LINEAR
from spdefenics.model.time_grid import TimeGrid
from spdefenics.noise.fields import Field
from spdefenics.observers.kinds import describe_observables, parse_observables
from spdefenics.observers.observable import Observable
from spdefenics.planning.conflicts import refuse_conflicts
from spdefenics.planning.method import chosen_method
from spdefenics.planning.setup import Setup
from spdefenics.planning.step_choice import chosen_grid
from spdefenics.results.header import Header
from spdefenics.results.record import Record, digest, labels
from spdefenics.results.sweep import Sweep
from spdefenics.runtime.errors import Error, InputError
from spdefenics.runtime.files import Location
from spdefenics.sampling.tally import Tally
from spdefenics.solvers.direct import sharing_factors
from spdefenics.stepping.paths import Paths
from spdefenics.studies.budget import budget_of
from spdefenics.studies.driver import Request, Round, Rounds, Run, Study, drive
from spdefenics.studies.keywords import takes_settings
from spdefenics.studies.methods import recording
from spdefenics.studies.methods.datasets import begin_dataset

# By noise and by whether its solves are direct: a digest of its kind, and its field.
type _Fields = dict[tuple[str, bool], tuple[str, Field]]

# What is kept of each point's simulation, at T.
_OF_POINT = ("observable_mean", "observable_stderr", "mean", "variance", "probability")
_OF_CURVES = ("curve_x", "curve_mean", "curve_stderr")
_MOST_POINTS = 10_000


@takes_settings()
def sweep(
    problem: Problem,
    parameters: Mapping[str, Sequence[float]],
    *,
    observe: Mapping[str, Any] | None = None,
    budget: bool = True,
    out: Location | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **stated: Any,
) -> Sweep:
    """Return every observable at T, for every combination of some parameters' values.

    Collective. Each combination has the samples that `simulate` would give it with this seed and
    these steps. They share their time grid and their random numbers, so differences between them
    have small errors. Other arguments are those of `simulate`.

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
        >>> result = spde.sweep(problem, {"k": [1, 2, 4]}, observe={"energy": "u**2"})
        >>> result.mean("energy").shape, result.sensitivity("energy")["stderr"].shape
        ((3,), (2,))
    """
    options = {"parameters": parameters, "budget": budget}
    return drive(SweepStudy, Request(problem, stated, observe, options, out, overwrite, progress))


@dataclass(frozen=True)
class Point:
    """One combination of values, the `index`-th with the last parameter changing fastest."""

    index: int
    values: Mapping[str, float]
    problem: Problem
    observables: Mapping[str, Observable]

    @classmethod
    def of(cls, index: int, problem: Problem, chosen: Mapping[str, float], observe: Any) -> "Point":
        """State the problem and its observables again, with these values."""
        with _errors_at(chosen):
            varied = problem.with_parameters(chosen)
            return cls(index, chosen, varied, parse_observables(varied, observe))

    @property
    def label(self) -> str:
        return _label(self.values)

    def identity(self) -> str:
        """Return what tells its numbers from another point's."""
        problem, observe = self.problem, describe_observables(self.observables)
        return digest(canonical(problem.describe(), problem.unknowns, problem.domain, observe))

    def operator(self) -> str:
        """Return what is equal for points that have the same matrices, and the same spectrum."""
        parts: list[Any] = [self.problem.T]
        drivers = [driver.operator for driver in self.problem.drivers.values()]
        for equation in (*self.problem.equations.values(), *drivers):
            parts += [t.factor.identity for t in equation.terms if t.factor and t.role in LINEAR]
            parts += [(t.unknown, t.label, sorted(t.reads.arguments)) for t in equation.terms]
        return digest(parts)


class SweepStudy(Study[Sweep]):
    """One round for each point. Those with one operator run in a row, and share its factors."""

    name, function, result_class = "sweep", staticmethod(sweep), Sweep
    varies_problem = True

    def __init__(self, request: Request, stored: Record | None = None) -> None:
        grid = _parse_grid(request.problem, request.options["parameters"])
        self._points = points = _points_of(request.problem, grid, request.observe)
        self._method: dict[str, Any] = {}
        super().__init__(replace(request, problem=points[0].problem), stored)
        refuse_conflicts(self.setup, self.name, self.features)  # these are no one point's fault
        self._setups: dict[int, Setup] = {}
        self._stated = settings = {**request.settings, **self._method}
        self._budgets: dict[int, xr.Dataset] = {}
        for point in points:
            with _errors_at(point.values):
                setup = Setup(point.problem, settings, point.observables)
                refuse_conflicts(setup, self.name, self.features)
            self._setups[point.index] = setup
        # A value of 0 may switch the noise off, and that point must still pair with the others.
        self._samples = max(setup.samples for setup in self._setups.values())
        self._warned: dict[str, list[str]] = {}  # the points' labels, by a text without numbers
        self.options = {"parameters": list(grid.items()), "varied": _varied(points)}
        self.record = {"samples_requested": self._samples, "layout": {"grid": grid, "points": {}}}

    @staticmethod
    def read_section(section: dict[str, Any]) -> dict[str, Any]:
        return {"parameters": section}

    def choose(self, checked: Mapping[str, Any]) -> Mapping[str, Any]:
        """All points have one method, so that they differ by their parameters alone."""
        problems = [point.problem for point in self._points]
        self._method = chosen_method(problems, {**checked, **super().choose(checked)})
        return self._method

    def choose_steps(self) -> None:
        """One grid serves all points. It is chosen at the corners of the parameters' ranges."""
        if self.setup.settings.steps is None and not self.stored:
            grid, ranges = None, self.record["layout"]["grid"]
            corners = [
                point
                for point in self._points
                if all(x in (min(ranges[n]), max(ranges[n])) for n, x in point.values.items())
            ]
            for point in corners:
                with _errors_at(point.values):
                    setup = Setup(point.problem, self._stated)
                    setup.resolver.spaces = self.setup.resolver.spaces
                    grid = grid and TimeGrid.of_runs(grid.runs, point.problem.T)
                    label = self.label(f"choosing the steps at {point.label}")
                    own = chosen_grid(setup, grid and grid.coarsened(), label=label).grid
                grid = grid if grid and grid.steps > own.steps else own
                self.setup.grid = TimeGrid.of_runs(grid.runs, self.setup.problem.T)
        else:
            super().choose_steps()
        for setup in self._setups.values():
            setup.grid = TimeGrid.of_runs(self.setup.grid.runs, setup.problem.T)

    def job(self, paths: Paths) -> recording.Recording:
        return recording.Recording(self._at_point, paths, self._layout)

    def rounds(self, run: Run) -> Rounds:
        if run.earlier:
            self.record["layout"]["points"] = run.earlier["layout"]["points"]
        by_operator = defaultdict(list)
        for point in self._points:
            by_operator[point.operator()].append(point)
        for points in by_operator.values():
            fields: _Fields = {}
            with sharing_factors():
                for point in points:
                    with _errors_at(point.values):
                        yield from self._point_round(run, point, fields)
        for first, *rest in self._warned.values():
            if rest:
                more = f"; and {len(rest) - 5:,} more" if len(rest) > 5 else ""
                is_everywhere = len(rest) + 1 == len(self._points)
                where = "every point" if is_everywhere else "; ".join(rest[:5]) + more
                self.setup.review.warn(f"A warning that was given at {first} holds at {where} too.")

    def _point_round(self, run: Run, point: Point, fields: _Fields) -> Rounds:
        """Sample a point, with those of the `fields` that fit it, and leave its own there."""
        name, described = f"point{point.index}", self.record["layout"]["points"]
        self._at_point = setup = self._setups.pop(point.index)
        setup.memory, setup.resolver.spaces = self.setup.memory, self.setup.resolver.spaces
        setup.measures = self.setup.measures  # the result lists those of all points
        setup.review.announce = lambda message: self._warn(point, message)
        if name in described:
            setup.resolver.recall(described[name])
        kinds = {noise: digest(kind.identity()) for noise, kind in setup.noises.items()}
        setup.resolver.built = {
            key: field for key, (kind, field) in fields.items() if kinds.get(key[0]) == kind
        }
        fields.clear()  # frees the other bases first

        self._layout = recording.layout(setup, name) | {"series_steps": [setup.grid.steps]}
        needs = recording.needs(setup, self._layout, self._samples, copies=len(self._points))
        plan, level = setup.finest(needs)
        fields |= {(n, plan.direct): (kinds[n], field) for n, field in level.fields.items()}
        self.review(setup, level)
        sampler = run.sampler(name, self.job, plan, [level], at_most=self._samples, setup=setup)
        described[name] = {
            "T": point.problem.T,
            "random": bool(setup.noises),
            "layout": sampler.job.layout,
            "cells": level.space.whole_cells,
            "noises": {noise: {"modes": f.report.modes} for noise, f in level.fields.items()},
        }
        label = f"{point.label} ({len(self._points) - len(self._setups)} of {len(self._points)})"
        yield Round({sampler: self._samples}, label)
        recording.review(setup, _header_of(run.header(), name), run.tallies[name])
        described[name]["unsure"] = setup.review.unsure
        del sampler
        if self.has_budget:
            budget = budget_of(run, setup, level, run.tallies[name], f"_{name}")
            self._budgets[point.index] = yield from budget.rounds()

    def _warn(self, point: Point, message: str) -> None:
        """Give a warning only at the first point that earns one of its kind."""
        places = self._warned.setdefault(re.sub(r"[-+]?\d[\d.,]*(e[-+]?\d+)?", "", message), [])
        if not places:
            self.setup.review.warn(f"At {point.label}: {message}")
        if point.label not in places:
            places.append(point.label)

    @staticmethod
    def dataset(header: Header, tallies: Mapping[str, Tally]) -> xr.Dataset:
        """What is not finished is NaN."""
        grid = header.record["layout"]["grid"]
        table = np.stack(np.meshgrid(*grid.values(), indexing="ij"), axis=-1).reshape(-1, len(grid))
        parts = [_point_dataset(header, tallies, f"point{index}") for index in range(len(table))]
        stacked = xr.concat(parts, "point", join="outer", combine_attrs="drop")
        data = begin_dataset(header, int(stacked["count"].min())).merge(stacked)
        return data.assign_coords(parameter=list(grid)).assign(
            parameter_values=(("point", "parameter"), table),
            parameter_counts=("parameter", [len(listed) for listed in grid.values()]),
            dof_coordinates=(("dof", "axis"), header.coordinates),
        )

    def result(self, header: Header, tallies: Mapping[str, Tally]) -> Sweep:
        data = self.dataset(header, tallies)
        if budgets := [budget for _, budget in sorted(self._budgets.items())]:
            data = data.merge(xr.concat(budgets, "point"))
        return Sweep(data, domain=header.domain)


def _header_of(header: Header, point: str) -> Header:
    """Return the header that a simulation of one point would have."""
    described = header.record["layout"]["points"][point]
    changes = {key: described[key] for key in ("T", "random", "layout")}
    return replace(header, record=header.record | changes)


def _point_dataset(header: Header, tallies: Mapping[str, Tally], point: str) -> xr.Dataset:
    described = header.record["layout"]["points"]
    if point not in described:  # it is not begun, and takes the first one's shapes
        point, tallies = "point0", {}
    whole = recording.dataset(_header_of(header, point), tallies)
    part = whole[[*_OF_POINT, *(name for name in _OF_CURVES if name in whole)]]
    part = part.isel(time=-1, field_time=-1, drop=True)
    if "bin" in part.dims:
        part = part.assign_coords(bin=np.arange(part.sizes["bin"]))
    requested, count = np.arange(header.record["samples_requested"]), whole.sizes["sample"]
    unsure = described[point].get("unsure", {}) if count else {}
    flaws = np.array([unsure.get(name, "") for name in labels(whole, "observable")], str)
    return part.assign(
        observable_samples=whole["observable_samples"].reindex(sample=requested),
        count=count,
        T=described[point]["T"],
        random=described[point]["random"],
        unsure=("observable", flaws),
    )


@contextmanager
def _errors_at(chosen: Mapping[str, float]) -> Iterator[None]:
    """Begin the message of an error with the values at which it arose."""
    try:
        yield
    except Error as error:
        error.args = (f"At {_label(chosen)}: {error}",)
        raise


def _parse_grid(problem: Problem, stated: Any) -> dict[str, list[float]]:
    """Return each parameter's values."""
    if not stated:
        raise InputError(
            "sweep: there is nothing to vary. List a parameter's values under [sweep], as in "
            'k = [1, 2, 4]; in Python, {"k": [1, 2, 4]}.'
        )
    for name in values.table("sweep", stated):
        if not problem.parameters:
            raise InputError(
                f"sweep.{name}: the problem has no parameters. State {name} under parameters, and "
                "use it in an expression or as a function's argument."
            )
    grid, count = {}, 1
    for name, listed in values.table("sweep", stated, problem.parameters).items():
        key = f"sweep.{name}"
        if (count := count * len(listed := values.items(key, listed))) > _MOST_POINTS:
            raise InputError(f"{key}: a sweep has at most {_MOST_POINTS:,} points. Take fewer.")
        grid[name] = [values.number(key, value) for value in listed]
        if len(set(grid[name])) < len(listed):
            raise InputError(f"{key}: a value is listed twice. Keep one.")
    return grid


def _points_of(problem: Problem, grid: Mapping[str, Sequence[float]], observe: Any) -> list[Point]:
    """Return every combination, and refuse a parameter that changes nothing."""
    if problem.with_parameters({}).identity() != problem.identity():
        raise InputError(
            "sweep: a function or data of this problem has changed since it was stated, so it "
            "cannot be stated again with other parameters. Build the Problem anew."
        )
    points = [
        Point.of(index, problem, dict(zip(grid, combination, strict=True)), observe)
        for index, combination in enumerate(itertools.product(*grid.values()))
    ]
    if not points[0].observables:
        raise InputError('observe: a sweep reports observables. Add one, such as energy = "u**2".')
    for name, listed in grid.items():
        lines: dict[Any, set[str]] = {}
        for point in points:
            others = tuple(value for key, value in point.values.items() if key != name)
            lines.setdefault(others, set()).add(point.identity())
        if all(len(identities) == 1 for identities in lines.values()):
            _require_used(points[-1], problem, name, 1.25 * listed[-1] + 0.125, observe)
    return points


def _varied(points: Sequence[Point]) -> dict[str, str]:
    """Return, by key, a digest of what else changes with the parameters: a noise's option, say, or
    a Python function. A record describes only the first point."""
    columns: dict[str, list[Any]] = {}
    for point in points:
        stated = point.problem.describe() | {"observe": describe_observables(point.observables)}
        for key, value in leaves(stated):
            columns.setdefault(key, []).append(value)
    for name in points[0].values:
        del columns[f"parameters.{name}"]
    return {
        key: digest(column)
        for key, column in columns.items()
        if column.count(column[0]) < len(points)
    }


def _require_used(point: Point, problem: Problem, name: str, other: float, observe: Any) -> None:
    moved = None
    with suppress(InputError):  # what is refused has an effect
        moved = Point.of(0, problem, {**point.values, name: other}, observe).identity()
    if moved == point.identity():
        raise InputError(
            f"sweep.{name}: nothing uses this parameter, so every value would give the same "
            "numbers. Use it in an expression, or name it among a function's arguments."
        )


def _label(chosen: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.10g}" for name, value in chosen.items())
