"""The kinds of observable, and the reading of [observe]. A new kind is one more of `KINDS`."""

from collections.abc import Mapping
from typing import Any

from spdefenics.model import values
from spdefenics.model.problem import Problem
from spdefenics.observers.correlation import Correlation
from spdefenics.observers.custom import Custom
from spdefenics.observers.events import Exceedance, FirstPassage
from spdefenics.observers.observable import Entry, Observable, one_of
from spdefenics.observers.outflow import Outflow
from spdefenics.observers.spatial import Extremum, PointValue, SpatialIntegral
from spdefenics.observers.spectrum import Spectrum
from spdefenics.observers.time_average import MeanOverTime
from spdefenics.runtime.errors import InputError

KINDS: list[type[Observable]] = [
    SpatialIntegral,
    PointValue,
    Extremum,
    FirstPassage,
    Exceedance,
    MeanOverTime,
    Spectrum,
    Correlation,
    Outflow,
]

BY_KEY = {key: kind for kind in KINDS for key in kind.options}
_KEYS = {word: None for key, kind in BY_KEY.items() for word in (key, *kind.options[key])}


def parse_observables(problem: Problem, observe: Mapping[str, Any] | None) -> dict[str, Observable]:
    """Read the [observe] table, or the same as a dict."""
    stated = values.table("observe", {} if observe is None else observe)
    for name in stated:
        if not name.strip() or not name.isprintable():
            raise values.wrong("observe", name, "a name of printable characters")
    observables: dict[str, Any] = {}

    def lookup(name: str) -> Any:
        if name not in observables:
            observables[name] = None  # what an observable sees that looks itself up
            key, value = f"observe.{name}", stated[name]
            if isinstance(value, Mapping):
                entry = Entry(problem, key, *_split(key, value), stated, lookup)
                observables[name] = BY_KEY[entry.kind].read(entry)
            elif hasattr(value, "bind"):
                observables[name] = Custom(key, value)
            else:
                entry = Entry(problem, key, "", value, {}, stated, lookup)
                observables[name] = SpatialIntegral(entry)
        return observables[name]

    return {name: lookup(name) for name in stated}


def describe_observables(observables: Mapping[str, Observable]) -> dict[str, Any]:
    """Return the observables as a problem file's table."""
    return {name: observable.describe() for name, observable in observables.items()}


def names_of(observables: Mapping[str, Observable], shape: str) -> list[str]:
    """Return the names of the observables of one shape."""
    return [name for name, observable in observables.items() if observable.shape == shape]


def scalar_names(observables: Mapping[str, Observable]) -> list[str]:
    """Return the names of the observables that are numbers."""
    return names_of(observables, "number")


def _split(key: str, stated: Mapping[str, Any]) -> tuple[str, Any, dict[str, Any]]:
    """Return an entry's kind, that key's value, and the options."""
    options = {k: v for k, v in values.table(key, stated, _KEYS).items() if v is not None}
    kind = one_of(key, options, *BY_KEY)
    value, allowed = options.pop(kind), BY_KEY[kind].options[kind]
    for option in options:
        if option not in allowed:
            takes = " or ".join(allowed) or "no option"
            raise InputError(f"{key}.{option}: it does not go with {kind}, which takes {takes}.")
    return kind, value, options
