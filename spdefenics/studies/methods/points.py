"""The points of a sweep: a problem for each combination of values."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from spdefenics.model import values
from spdefenics.model.canonical import canonical
from spdefenics.model.entries import leaves
from spdefenics.model.problem import Problem
from spdefenics.model.terms import LINEAR
from spdefenics.observers.kinds import describe_observables, parse_observables
from spdefenics.observers.observable import Observable
from spdefenics.results.record import digest
from spdefenics.runtime.errors import Error, InputError

_MOST_POINTS = 10_000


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
        with errors_at(chosen):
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


@contextmanager
def errors_at(chosen: Mapping[str, float]) -> Iterator[None]:
    """Begin the message of an error with the values at which it arose."""
    try:
        yield
    except Error as error:
        error.args = (f"At {_label(chosen)}: {error}",)
        raise


def parse_grid(problem: Problem, stated: Any) -> dict[str, list[float]]:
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


def points_of(problem: Problem, grid: Mapping[str, Sequence[float]], observe: Any) -> list[Point]:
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


def varied(points: Sequence[Point]) -> dict[str, str]:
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
