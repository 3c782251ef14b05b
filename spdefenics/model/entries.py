"""A problem's tables of coefficients: reading them, and describing them again."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from spdefenics.model import values
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.noise import Noise
from spdefenics.runtime.errors import InputError

TERMS = ("a", "b", "c", "f", "g", "u0")
LETTERS = ("m", *TERMS)
BOUNDARY_KEYS = ("dirichlet", "flux", "robin", "total_flux", "noise")

type Entry = Mapping[str, Coefficient | dict[str, Coefficient]]  # for all unknowns, or by unknown
type Share = dict[str, Coefficient]  # what an entry states for one unknown
type ReadCoefficient = Callable[..., Coefficient]  # given the key, the value and the role


@dataclass(frozen=True)
class Entries:
    """What was stated for the `whole` domain, and for each region and boundary by name."""

    whole: Entry
    regions: Mapping[str, Entry]
    boundaries: Mapping[str, Entry]

    @classmethod
    def read(
        cls, whole: Any, region: Any, boundary: Any, unknowns: Sequence[str], read: ReadCoefficient
    ) -> Self:
        """Read the three tables."""

        def entry(key: str, table: Any, terms: Sequence[str]) -> Entry:
            result: dict[str, Any] = {}
            for term, value in values.table(key, table, terms).items():
                where, role = f"{key}.{term}", term.removeprefix("total_")
                if isinstance(value, Mapping):
                    result[term] = by_unknown(
                        where, value, unknowns, functools.partial(read, role=role)
                    )
                else:
                    result[term] = read(where, value, role)
            return result

        def by_group(key: str, tables: Any, terms: Sequence[str]) -> dict[str, Entry]:
            result: dict[str, Entry] = {}
            for name, table in values.table(key, {} if tables is None else tables).items():
                if not isinstance(table, Mapping) or not table:
                    expected = f"a table that sets {' or '.join(terms)}"
                    raise values.wrong(f"{key}.{name}", table, expected)
                if key == "boundary" and values.find(name, ["default"]):
                    name = "default"
                if name in result:
                    raise InputError(f"{key}.{name}: this key is given twice. Keep one.")
                result[name] = entry(f"{key}.{name}", table, terms)
            return result

        return cls(
            entry("equation", whole, LETTERS),
            by_group("region", region, LETTERS),
            by_group("boundary", boundary, BOUNDARY_KEYS),
        )

    def stated(self, term: str) -> list[Coefficient | dict[str, Coefficient]]:
        """Return what each of the entries states for a letter or a boundary's key."""
        entries = self.whole, *self.regions.values(), *self.boundaries.values()
        return [entry[term] for entry in entries if term in entry]


def share_of(unknown: str, entry: Entry, *, named_only: bool = False) -> Share:
    """Return what an entry states for one unknown; if `named_only`, what it states by name."""
    share = {}
    for term, value in entry.items():
        if isinstance(value, dict):
            if unknown in value:
                share[term] = value[unknown]
        elif not named_only:
            share[term] = value
    return share


def by_unknown[V](
    key: str, table: Any, unknowns: Sequence[str], read: Callable[..., V]
) -> dict[str, V]:
    """Read a table that names some of the unknowns, by `read(key, value)`."""
    if not table:
        raise InputError(f"{key}: the table is empty. Name an unknown in it, or leave it out.")
    named = values.table(key, table, unknowns)
    return {name: read(f"{key}.{name}", value) for name, value in named.items()}


def copied(value: Any) -> Any:
    """Copy tables and lists, which their owner may go on to change."""
    if isinstance(value, Mapping):
        return {key: copied(item) for key, item in value.items()}
    return [*map(copied, value)] if isinstance(value, list) else value


def described(value: Any) -> Any:
    """Return tables with their coefficients and noises as they were stated."""
    if isinstance(value, Mapping):
        return {key: described(item) for key, item in value.items()}
    if isinstance(value, Noise):
        return value.describe()
    return value.stated if isinstance(value, Coefficient) else value


def leaves(tables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the values of nested tables, with their dotted keys."""
    for key, value in tables.items():
        if isinstance(value, Mapping):
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
