"""One unknown's equation: its coefficients by region, its boundary conditions and its noise."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from spdefenics.domain.domain import Domain
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.expressions.vocabulary import Vocabulary
from spdefenics.model.groups import Indices, Part, divide, group_name
from spdefenics.model.noise import Noise
from spdefenics.runtime.errors import InputError

TERMS = ("a", "b", "c", "f", "g", "u0")
BOUNDARY_TERMS = ("dirichlet", "flux", "robin")

type Entry = Mapping[str, Coefficient | dict[str, Coefficient]]  # for all unknowns, or by unknown


@dataclass(frozen=True)
class Piece:
    """The coefficients in one part of the domain."""

    part: Part
    a: Coefficient
    b: Coefficient
    c: Coefficient
    f: Coefficient
    g: Coefficient
    u0: Coefficient

    def cells(self, domain: Domain) -> Indices:
        """Return its cells in the problem's domain, or in any refinement of it."""
        return self.part.indices(domain)


@dataclass(frozen=True)
class Condition:
    """u = dirichlet, or else a grad(u).n + robin u = flux, on one part of the boundary."""

    part: Part
    dirichlet: Coefficient | None
    flux: Coefficient
    robin: Coefficient

    def facets(self, domain: Domain) -> Indices:
        """Return its facets in the problem's domain, or in any refinement of it."""
        return self.part.indices(domain)


@dataclass(frozen=True)
class Equation:
    """The pieces divide the cells, and the conditions the exterior facets; defaults come last."""

    name: str
    noise: Noise | None
    diffusive: bool
    pieces: tuple[Piece, ...]
    conditions: tuple[Condition, ...]

    def identity(self) -> dict[str, Any]:
        """Return what tells this equation from any other, fit for JSON."""
        return {
            "noise": self.noise and self.noise.identity(),
            "pieces": [[each.part.name, _identities(vars(each))] for each in self.pieces],
            "conditions": [[each.part.name, _identities(vars(each))] for each in self.conditions],
        }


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
    pieces = _pieces(name, vocabulary.domain, base | _share(name, terms), regions)
    diffusive = _is_diffusive(pieces, in_system=len(vocabulary.unknowns) > 1)
    conditions = _conditions(name, vocabulary, boundaries, diffusive)
    driven = [piece.g for piece in pieces if not piece.g.is_zero]
    if driven and noise is None:
        raise InputError(f"{driven[0].key}: {name} has no noise. Add noise.{name}, or leave g out.")
    equation = Equation(name, noise if driven else None, diffusive, pieces, conditions)
    _check_noise(equation)
    return equation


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


def _identities(terms: Mapping[str, Any]) -> dict[str, Any]:
    return {term: each.identity for term, each in terms.items() if isinstance(each, Coefficient)}


def _pieces(
    name: str, domain: Domain, base: dict[str, Coefficient], regions: Mapping[str, Entry]
) -> tuple[Piece, ...]:
    stated: dict[str | None, dict[str, Coefficient]] = {None: base}
    claims = []
    for written, entry in regions.items():
        group = group_name(f"region.{written}", domain, "region", written)
        if share := _share(name, entry):
            stated[written] = base | share
            claims.append((written, group, _identities(stated[written])))
    return tuple(Piece(part, **stated[each]) for each, part in divide(domain, "region", claims))


def _is_diffusive(pieces: tuple[Piece, ...], *, in_system: bool) -> bool:
    zero = [piece.a for piece in pieces if piece.a.is_zero]
    if zero and not (in_system and len(zero) == len(pieces)):
        raise InputError(
            f"{zero[0].key}: 0 is not positive definite. Give a positive value; a = 0 is allowed "
            "only for an unknown of a system, and then in the whole domain."
        )
    return not zero


def _conditions(
    name: str, vocabulary: Vocabulary, boundaries: Mapping[str, Entry], diffusive: bool
) -> tuple[Condition, ...]:
    def complete(written: str, share: dict[str, Coefficient]) -> dict[str, Any]:
        key = f"boundary.{written}"
        if "dirichlet" in share and len(share) > 1:
            raise InputError(
                f"{share['dirichlet'].key}: it fixes {name}, so flux and robin cannot apply there "
                "too. Keep one kind of condition."
            )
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
        group = group_name(f"boundary.{written}", vocabulary.domain, "boundary", written)
        if share:
            stated[written] = complete(written, share)
            claims.append((written, group, _identities(stated[written])))
    parts = divide(vocabulary.domain, "boundary", claims)
    return tuple(Condition(part, **stated[written]) for written, part in parts)


def _check_noise(equation: Equation) -> None:
    sealed = all(each.dirichlet is None and each.robin.is_zero for each in equation.conditions)
    if equation.noise is not None:
        equation.noise.check_operator(equation.name, diffusive=equation.diffusive, sealed=sealed)
