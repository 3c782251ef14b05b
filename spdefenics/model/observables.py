"""What a study measures along each path."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from spdefenics.model import values
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.groups import Kind, group_name
from spdefenics.model.problem import Problem
from spdefenics.runtime.errors import InputError


@dataclass(frozen=True)
class Integral:
    """An integral over the domain, a region or a part of the boundary."""

    integrand: Coefficient
    region: str | None = None
    boundary: str | None = None


@dataclass(frozen=True)
class PointValue:
    """An unknown's value at a point."""

    point: tuple[float, ...]
    unknown: str


@dataclass(frozen=True)
class Extremum:
    """The largest (sign 1) or least (sign -1) value in space, and if `running` up to now."""

    of: Coefficient
    sign: int
    region: str | None = None
    running: bool = False


@dataclass(frozen=True)
class FirstPassage:
    """The first time that another observable is above (sign 1) or below (sign -1) a threshold."""

    watched: str
    threshold: float
    sign: int


@dataclass(frozen=True)
class Exceedance:
    """The probability, at each point, of being above (sign 1) or below (sign -1) a threshold."""

    of: Coefficient
    threshold: float
    sign: int


Observable = Integral | PointValue | Extremum | FirstPassage | Exceedance
type Jump = Literal["passage", "test"] | None

_OPTIONS = {
    "integral": ("region", "boundary"),
    "at": ("of",),
    "max": ("region", "running"),
    "min": ("region", "running"),
    "first_passage": ("above", "below"),
    "probability": ("above", "below"),
}
_KEYS = {key: None for kind, options in _OPTIONS.items() for key in (kind, *options)}


def parse_observables(problem: Problem, observe: Mapping[str, Any] | None) -> dict[str, Observable]:
    """Read the [observe] table, or the same as a dict."""
    stated = values.table("observe", {} if observe is None else observe)
    for name in stated:
        if not name.strip() or not name.isprintable():
            raise values.wrong("observe", name, "a name of printable characters")
    observables = {name: _read(problem, f"observe.{name}", each) for name, each in stated.items()}
    for name, each in observables.items():
        if isinstance(each, FirstPassage):
            key = f"observe.{name}.first_passage"
            watched = values.choice(key, each.watched, observables)
            if isinstance(observables[watched], FirstPassage | Exceedance):
                raise values.wrong(key, watched, "the name of an integral, a point or an extremum")
            observables[name] = dataclasses.replace(each, watched=watched)
    return observables


def describe_observables(observables: Mapping[str, Observable]) -> dict[str, Any]:
    """Return the observables as a problem file's table."""
    return {name: _table(each, "stated") for name, each in observables.items()}


def identify_observables(observables: Mapping[str, Observable]) -> list[Any]:
    """Return what tells these observables from any others, however they are spelt."""
    return [[name, _table(each, "identity")] for name, each in observables.items()]


def jumps(observable: Observable) -> Jump:
    """Say by what, if anything, a slight change in a path can change the observable a lot."""
    if isinstance(observable, FirstPassage):
        return "passage"
    if isinstance(observable, PointValue):
        return None
    of = observable.integrand if isinstance(observable, Integral) else observable.of
    return "test" if of.tests_an_unknown else None


def _table(each: Observable, spelling: str) -> dict[str, Any]:
    return {
        key: getattr(value, spelling) if isinstance(value, Coefficient) else value
        for key, value in _described(each).items()
        if value is not None
    }


def _described(each: Observable) -> dict[str, Any]:
    if isinstance(each, Integral):
        return {"integral": each.integrand, "region": each.region, "boundary": each.boundary}
    if isinstance(each, PointValue):
        return {"at": list(each.point), "of": each.unknown}
    if isinstance(each, Extremum):
        kind = "max" if each.sign > 0 else "min"
        return {kind: each.of, "region": each.region, "running": each.running}
    side = {"above" if each.sign > 0 else "below": each.threshold}
    if isinstance(each, FirstPassage):
        return {"first_passage": each.watched} | side
    return {"probability": each.of} | side


def _read(problem: Problem, key: str, stated: Any) -> Observable:
    read = problem._vocabulary.coefficient
    if not isinstance(stated, Mapping):
        return Integral(read(key, stated, "integral"))
    entry = {k: v for k, v in values.table(key, stated, _KEYS).items() if v is not None}
    kind = _one_of(key, entry, *_OPTIONS)
    value, where = entry.pop(kind), f"{key}.{kind}"
    for option in entry:
        if option not in _OPTIONS[kind]:
            raise InputError(
                f"{key}.{option}: it does not go with {kind}, which takes "
                f"{' or '.join(_OPTIONS[kind])}."
            )

    def group(of: Kind) -> str | None:
        return group_name(f"{key}.{of}", problem.domain, of, entry[of]) if of in entry else None

    if kind == "integral":
        if len(entry) > 1:
            _one_of(key, entry, "region", "boundary")
        role = "boundary integral" if "boundary" in entry else "integral"
        return Integral(read(where, value, role), group("region"), group("boundary"))
    if kind == "at":
        if "of" not in entry and len(problem.unknowns) > 1:
            raise InputError(f'{key}.of: say which unknown, as in of = "{problem.unknowns[0]}".')
        unknown = values.choice(f"{key}.of", entry.get("of", problem.unknowns[0]), problem.unknowns)
        return PointValue(_point(problem, where, value), unknown)
    if kind in ("max", "min"):
        running = values.flag(f"{key}.running", entry.get("running", False))
        sign = 1 if kind == "max" else -1
        return Extremum(read(where, value, "field"), sign, group("region"), running)
    side = _one_of(key, entry, "above", "below")
    threshold = values.number(f"{key}.{side}", entry[side], problem.parameters)
    sign = 1 if side == "above" else -1
    if kind == "first_passage":
        return FirstPassage(values.text(where, value), threshold, sign)
    return Exceedance(read(where, value, "field"), threshold, sign)


def _one_of(key: str, entry: Mapping[str, Any], *choices: str) -> str:
    present = [each for each in choices if each in entry]
    if len(present) != 1:
        found = " and ".join(present) or "none"
        raise InputError(f"{key}: give exactly one of {', '.join(choices)}; it has {found}.")
    return present[0]


def _point(problem: Problem, key: str, stated: Any) -> tuple[float, ...]:
    domain = problem.domain
    point = [values.number(key, each, problem.parameters) for each in values.items(key, stated)]
    if len(point) != domain.dim:
        raise values.wrong(key, stated, f"one coordinate for each axis of the {domain.dim}D domain")
    if domain.locate(np.array([point]))[0][0] < 0:
        nodes = domain.mesh.geometry.x[:, : domain.dim]
        nearest = nodes[np.abs(nodes - point).sum(axis=1).argmin()]
        raise InputError(
            f"{key}: the point {point} is outside the domain's mesh. Move it inside; the nearest "
            f"node is at [{', '.join(f'{x:.10g}' for x in nearest)}]."
        )
    return tuple(point)
