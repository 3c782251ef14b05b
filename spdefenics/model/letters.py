"""From the letters, regions and boundaries that were stated to one unknown's `Equation`."""

from collections.abc import Mapping
from typing import Any

from spdefenics.domain.domain import Domain
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.equation import Condition, Equation, Piece, identities
from spdefenics.model.expressions.vocabulary import Vocabulary
from spdefenics.model.groups import divide, group_name
from spdefenics.model.noise import Noise
from spdefenics.runtime.errors import InputError

TERMS = ("a", "b", "c", "f", "g", "u0")
LETTERS = ("m", *TERMS)
BOUNDARY_TERMS = ("dirichlet", "flux", "robin")
BOUNDARY_KEYS = (*BOUNDARY_TERMS, "total_flux", "noise")
type Entry = Mapping[str, Coefficient | dict[str, Coefficient]]  # for all unknowns, or by unknown


def build_equation(
    name: str,
    vocabulary: Vocabulary,
    terms: Entry,
    regions: Mapping[str, Entry],
    boundaries: Mapping[str, Entry],
    noise: Noise | None,
    g: float,
) -> Equation:
    """Pick one unknown's share of what was stated. `g` stands where none was."""
    defaults = dict.fromkeys(TERMS, 0.0) | {"a": 1.0, "g": g}
    base = {t: vocabulary.coefficient(f"equation.{t}", value, t) for t, value in defaults.items()}
    if noise is None:  # a g for all unknowns is meant for those that have noise
        terms, regions = (
            _without_shared_g(terms),
            {n: _without_shared_g(e) for n, e in regions.items()},
        )
    pieces = read_pieces(name, vocabulary, base, terms, regions)
    diffusive = _is_diffusive(pieces, in_system=len(vocabulary.unknowns) > 1)
    conditions = read_conditions(name, vocabulary, boundaries, diffusive=diffusive)
    driven = [piece.g for piece in pieces if not piece.g.is_zero]
    if driven and noise is None:
        raise InputError(f"{driven[0].key}: {name} has no noise. Add noise.{name}, or leave g out.")
    driver = (noise, name) if driven else (None, None)
    return checked(
        Equation(
            name,
            driver[0],
            diffusive,
            pieces,
            conditions,
            driver[1],
            symbols=vocabulary.placeholders,
        )
    )


def read_pieces(
    name: str,
    vocabulary: Vocabulary,
    letters: dict[str, Coefficient],
    terms: Entry,
    regions: Mapping[str, Entry],
) -> tuple[Piece, ...]:
    """Return an unknown's pieces, with `letters` for what was not stated."""
    base = {"u0": vocabulary.coefficient("equation.u0", 0, "u0")} | letters
    return _pieces(name, vocabulary.domain, base | _share(name, terms), regions)


def _share(name: str, entry: Entry, *, named_only: bool = False) -> dict[str, Coefficient]:
    share = {}
    for term, value in entry.items():
        if isinstance(value, dict):
            if name in value:
                share[term] = value[name]
        elif not named_only:
            share[term] = value
    return share


def _without_shared_g(entry: Entry) -> Entry:
    return {term: value for term, value in entry.items() if term != "g" or isinstance(value, dict)}


def _pieces(
    name: str, domain: Domain, base: dict[str, Coefficient], regions: Mapping[str, Entry]
) -> tuple[Piece, ...]:
    stated: dict[str | None, dict[str, Coefficient]] = {None: base}
    claims = []
    for written, entry in regions.items():
        group = group_name(f"region.{written}", domain, "region", written)
        if share := _share(name, entry):
            stated[written] = base | share
            claims.append((written, group, identities(stated[written])))
    return tuple(Piece(part, **stated[each]) for each, part in divide(domain, "region", claims))


def _is_diffusive(pieces: tuple[Piece, ...], *, in_system: bool) -> bool:
    zero = [piece.a for piece in pieces if piece.a.is_zero]
    if zero and not (in_system and len(zero) == len(pieces)):
        raise InputError(
            f"{zero[0].key}: 0 is not positive definite. Give a positive value; a = 0 is allowed "
            "only for an unknown of a system, and then in the whole domain."
        )
    return not zero


def read_conditions(
    name: str, vocabulary: Vocabulary, boundaries: Mapping[str, Entry], *, diffusive: bool
) -> tuple[Condition, ...]:
    """Return an unknown's conditions. If it is not `diffusive`, only those that name it apply."""

    def complete(written: str, share: dict[str, Coefficient]) -> dict[str, Any]:
        key = f"boundary.{written}"
        if "dirichlet" in share and len(share) > 1:
            others = " and ".join(term for term in share if term != "dirichlet")
            raise InputError(
                f"{share['dirichlet'].key}: it fixes {name}, so {others} cannot apply there too. "
                "Keep one kind of condition."
            )
        if "flux" in share and "total_flux" in share:
            raise InputError(f"{key}: total_flux is flux with the flow's part. Keep one of them.")
        if "total_flux" in share:
            share = {term.removeprefix("total_"): each for term, each in share.items()}
            return complete(written, share) | {"is_total": True}
        zeros = {term: vocabulary.coefficient(f"{key}.{term}", 0, term) for term in BOUNDARY_TERMS}
        return zeros | {"dirichlet": None} | share

    fixed = {"dirichlet": vocabulary.coefficient("boundary.default.dirichlet", 0, "dirichlet")}
    stated: dict[str | None, dict[str, Any]] = {
        None: complete("default", fixed if diffusive else {})
    }
    claims = []
    for written, entry in boundaries.items():
        share = _share(name, entry, named_only=not diffusive)
        if written == "default":
            if share:
                stated[None] = complete(written, share)
            continue
        key = f"boundary.{written}"
        group = group_name(key, vocabulary.domain, "boundary", written, inner=True)
        for term, each in share.items() if group in vocabulary.domain.interface_names else ():
            if term == "total_flux" or "facet normal" in each.uses:
                raise InputError(
                    f"{each.key}: these facets lie inside the domain, and so have no outward "
                    "normal. State a source on them as flux, and a loss as robin."
                )
        if share:
            stated[written] = complete(written, share)
            claims.append((written, group, identities(stated[written])))
    parts = divide(vocabulary.domain, "boundary", claims)
    return tuple(Condition(part, **stated[written]) for written, part in parts)


def checked(equation: Equation) -> Equation:
    """Return an equation if its operator suits its noise."""
    sealed = all(
        each.dirichlet is None and (each.robin.is_zero or each.robin.varies)
        for each in equation.conditions
    )
    if equation.noise is not None:
        equation.noise.check_operator(equation.name, diffusive=equation.diffusive, sealed=sealed)
    return equation
