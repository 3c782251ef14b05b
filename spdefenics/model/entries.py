"""A problem's tables of coefficients by region and boundary, and each unknown's share of them."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from spdefenics.domain.domain import Domain
from spdefenics.model import values
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.equation import Condition
from spdefenics.model.expressions.vocabulary import Vocabulary
from spdefenics.model.groups import Kind, Subset, group_name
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


def by_region(name: str, domain: Domain, defaults: Share, entries: Entries) -> dict[Subset, Share]:
    """Return an unknown's data in each region: its own, or the whole's, or else the defaults."""
    rest = defaults | share_of(name, entries.whole)
    shares = {group: share_of(name, entry) for group, entry in entries.regions.items()}
    return _divided(
        domain, "region", rest, {g: share and rest | share for g, share in shares.items()}
    )


def read_conditions(
    name: str, vocabulary: Vocabulary, shares: Mapping[str, Share], *, held: bool
) -> tuple[Condition, ...]:
    """Return an unknown's conditions. Where nothing is stated, it is `held` at 0 or sealed."""
    domain, named = vocabulary.domain, dict(shares)
    zero = vocabulary.coefficient("boundary.default.dirichlet", 0, "dirichlet")
    rest = named.pop("default", None) or ({"dirichlet": zero} if held else {})
    for written, share in shares.items():
        key = f"boundary.{written}"
        if "dirichlet" in share and len(share) > 1:
            others = " and ".join(term for term in share if term != "dirichlet")
            raise InputError(
                f"{share['dirichlet'].key}: it fixes {name}, so {others} cannot apply there too. "
                "Keep one kind of condition."
            )
        if "flux" in share and "total_flux" in share:
            raise InputError(f"{key}: total_flux is flux with the flow's part. Keep one of them.")
        group = written in named and group_name(key, domain, "boundary", written, inner=True)
        for term, value in share.items() if group in domain.interface_names else ():
            if term == "total_flux" or value.reads.normal:
                raise InputError(
                    f"{value.key}: these facets lie inside the domain, and so have no outward "
                    "normal. State a source on them as flux, and a loss as robin."
                )
    return tuple(Condition(*part) for part in _divided(domain, "boundary", rest, named).items())


def _divided(
    domain: Domain, kind: Kind, rest: Share, shares: Mapping[str, Share]
) -> dict[Subset, Share]:
    """Divide the cells or facets between the groups that state something, with the rest last.

    Groups may overlap only where they state the same. Empty parts are left out.
    """
    groups = {key: group_name(f"{kind}.{key}", domain, kind, key, inner=True) for key in shares}
    claims = sorted((key for key in shares if shares[key]), key=groups.__getitem__)
    members = [Subset(kind, groups[key], ()).indices(domain) for key in claims]
    owners = np.full(max((indices.max(initial=0) for indices in members), default=0) + 1, -1)
    parts = {}
    for number, (key, indices) in enumerate(zip(claims, members, strict=True)):
        earlier = [claims[owner] for owner in np.unique(owners[indices]) if owner >= 0]
        for other in earlier:
            if _meaning(shares[other]) != _meaning(shares[key]):
                raise InputError(
                    f"{kind}.{key}: it overlaps {kind}.{other}, which states something else. "
                    "Give both the same data, or use groups that do not overlap."
                )
        owners[indices[owners[indices] < 0]] = number
        parts[Subset(kind, groups[key], tuple(groups[other] for other in earlier))] = shares[key]
    parts[Subset(kind, None, tuple(groups[key] for key in claims))] = rest
    return {part: share for part, share in parts.items() if part.indices(domain).size}


def _meaning(share: Share) -> dict[str, Any]:
    """Return what a share states, however it is spelt. A flux or a robin of 0 states nothing."""
    return {
        key: value.identity
        for key, value in share.items()
        if not (value.is_zero and key in ("flux", "robin"))
    }
