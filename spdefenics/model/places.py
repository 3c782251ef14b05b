"""One unknown's share of what was stated by region and by boundary, for either front."""

from collections.abc import Mapping

from spdefenics.domain.domain import Domain
from spdefenics.model.entries import Entries, Share, share_of
from spdefenics.model.equation import Condition
from spdefenics.model.expressions.vocabulary import Vocabulary
from spdefenics.model.groups import Kind, Subset, divide, group_name
from spdefenics.runtime.errors import InputError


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
    claims = []
    for written, share in shares.items():
        group = group_name(f"{kind}.{written}", domain, kind, written, inner=True)
        # A flux or a robin of 0 says no more than one that is left out.
        said = {k: v for k, v in share.items() if not (v.is_zero and k in ("flux", "robin"))}
        if share:
            claims.append((written, group, {key: value.identity for key, value in said.items()}))
    parts = divide(domain, kind, claims)
    return {part: rest if written is None else shares[written] for written, part in parts}
