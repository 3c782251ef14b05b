"""A problem's tables of coefficients: reading them, and describing them again."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import ufl

from spdefenics.model import values
from spdefenics.model.coefficient import Coefficient, Unread
from spdefenics.model.expressions.vocabulary import Vocabulary
from spdefenics.model.letters import LETTERS, Entry
from spdefenics.model.noise import Noise
from spdefenics.runtime.errors import InputError


@dataclass(frozen=True)
class EntryReader:
    vocabulary: Vocabulary
    has_pde: bool

    def entries(self, key: str, entries: Any, terms: Sequence[str]) -> dict[str, Entry]:
        """Read a table for each region or boundary."""
        result: dict[str, Entry] = {}
        for name, entry in values.table(key, {} if entries is None else entries).items():
            if not isinstance(entry, Mapping) or not entry:
                raise values.wrong(
                    f"{key}.{name}", entry, f"a table that sets {' or '.join(terms)}"
                )
            if key == "boundary" and values.find(name, ["default"]):
                name = "default"
            if name in result:
                raise InputError(f"{key}.{name}: this key is given twice. Keep one.")
            result[name] = self.entry(f"{key}.{name}", entry, terms)
        return result

    def entry(self, key: str, entry: Any, terms: Sequence[str]) -> Entry:
        """Read one table, which may set `terms`."""
        result: dict[str, Coefficient | dict[str, Coefficient]] = {}
        for term, value in values.table(key, entry, terms).items():

            def read(key: str, value: Any, role: str = term) -> Coefficient:
                if self.has_pde and role in LETTERS and role != "u0":
                    raise InputError(
                        f"{key}: with pde, a region may set u0 only. Use where(...) in the line."
                    )
                if role != "noise":
                    return self.vocabulary.coefficient(key, value, role.removeprefix("total_"))
                if not self.has_pde:
                    raise InputError(f"{key}: noise on a boundary needs the equation as pde.")
                return Unread(key, values.text(key, value), ufl.zero())

            where, unknowns = f"{key}.{term}", self.vocabulary.unknowns
            is_table = isinstance(value, Mapping)
            result[term] = (
                by_unknown(where, value, unknowns, read) if is_table else read(where, value)
            )
        return result


def by_unknown[V](
    key: str, table: Any, unknowns: Sequence[str], read: Callable[[str, Any], V]
) -> dict[str, V]:
    """Read a table that names some of the unknowns."""
    if not table:
        raise InputError(f"{key}: the table is empty. Name an unknown in it, or leave it out.")
    named = values.table(key, table, unknowns)
    return {name: read(f"{key}.{name}", value) for name, value in named.items()}


def copied(value: Any) -> Any:
    """Copy tables and lists, which their owner may go on to change."""
    if isinstance(value, Mapping):
        return {key: copied(each) for key, each in value.items()}
    return [copied(each) for each in value] if isinstance(value, list) else value


def described(value: Any) -> Any:
    """Return tables with their coefficients and noises as they were stated."""
    if isinstance(value, Mapping):
        return {key: described(each) for key, each in value.items()}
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
