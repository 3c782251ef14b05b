"""One unknown's share of what was stated by region and by boundary, for either front."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from spdefenics.domain.domain import Domain
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.entries import Entry, share_of
from spdefenics.model.equation import Condition
from spdefenics.model.expressions.vocabulary import Vocabulary
from spdefenics.model.groups import Subset, divide, group_name
from spdefenics.model.placeholders import Symbol
from spdefenics.model.terms import Label, Term, stated
from spdefenics.runtime.errors import InputError

type Share = dict[str, Coefficient]  # what an entry states for one unknown


@dataclass(frozen=True)
class Boundary:
    """u = dirichlet, or else a grad(u).n + robin u = flux, as stated on a part of the boundary.

    On inner facets the flux is the sum over both sides, and so a source. With `pde`, `noise` adds
    to it.
    """

    part: Subset
    flux: Coefficient
    robin: Coefficient
    dirichlet: Coefficient | None = None
    noise: Coefficient | None = None
    is_total: bool = False

    def terms(self, unknown: str, w: Symbol) -> Iterator[Term]:
        """Yield <robin w, v> and <flux, v> for an unknown's line. `w` may be another's."""
        label: Label | None = "robin" if w.name == unknown else None
        yield from stated(unknown, "stiffness", self.part, self.robin, w, label)
        yield from stated(unknown, "drift", self.part, self.flux, 1, "flux")

    def condition(self, gives_way: str | None = None) -> Condition:
        """Return what it says besides its terms."""
        flux = "total_flux" if self.is_total else "flux"
        shown = {"dirichlet": self.dirichlet} if self.dirichlet else {flux: self.flux}
        shown |= {} if self.robin.is_zero else {"robin": self.robin}
        shown |= {"noise": self.noise} if self.noise else {}
        written = {key: value.stated for key, value in shown.items()}
        return Condition(self.part, self.dirichlet, written, self.is_total, gives_way)


def read_boundaries(
    name: str, vocabulary: Vocabulary, boundaries: Mapping[str, Entry], *, diffusive: bool
) -> tuple[Boundary, ...]:
    """Return an unknown's boundaries. If it is not `diffusive`, only those that name it apply."""

    def complete(written: str, share: Share) -> dict[str, Any]:
        key = f"boundary.{written}"
        if "dirichlet" in share and len(share) > 1:
            others = " and ".join(term for term in share if term != "dirichlet")
            raise InputError(
                f"{share['dirichlet'].key}: it fixes {name}, so {others} cannot apply there too. "
                "Keep one kind of condition."
            )
        if "flux" in share and "total_flux" in share:
            raise InputError(f"{key}: total_flux is flux with the flow's part. Keep one of them.")
        zeros = {
            term: vocabulary.coefficient(f"{key}.{term}", 0, term) for term in ("flux", "robin")
        }
        given = {term.removeprefix("total_"): value for term, value in share.items()}
        return {**zeros, **given, "is_total": "total_flux" in share}

    fixed = {"dirichlet": vocabulary.coefficient("boundary.default.dirichlet", 0, "dirichlet")}
    data: dict[str | None, dict[str, Any]] = {None: complete("default", fixed if diffusive else {})}
    claims = []
    for written, entry in boundaries.items():
        share = share_of(name, entry, named_only=not diffusive)
        if written == "default":
            if share:
                data[None] = complete(written, share)
            continue
        key = f"boundary.{written}"
        group = group_name(key, vocabulary.domain, "boundary", written, inner=True)
        for term, value in share.items() if group in vocabulary.domain.interface_names else ():
            if term == "total_flux" or value.reads.normal:
                raise InputError(
                    f"{value.key}: these facets lie inside the domain, and so have no outward "
                    "normal. State a source on them as flux, and a loss as robin."
                )
        if share:
            data[written] = complete(written, share)
            claims.append((written, group, _identities(data[written])))
    parts = divide(vocabulary.domain, "boundary", claims)
    return tuple(Boundary(part, **data[written]) for written, part in parts)


def by_region(
    name: str, domain: Domain, base: Share, regions: Mapping[str, Entry]
) -> dict[Subset, Share]:
    """Return an unknown's data in each region: `base`, unless the region says otherwise."""
    shares: dict[str | None, Share] = {None: base}
    claims = []
    for written, entry in regions.items():
        group = group_name(f"region.{written}", domain, "region", written)
        if share := share_of(name, entry):
            shares[written] = base | share
            claims.append((written, group, _identities(shares[written])))
    return {part: shares[written] for written, part in divide(domain, "region", claims)}


def _identities(data: Mapping[str, Any]) -> dict[str, Any]:
    return {key: getattr(value, "identity", value) for key, value in data.items()}
