"""One unknown's equation: its coefficients by region, its boundary conditions and its noise."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from spdefenics.domain.domain import Domain
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.expressions.vocabulary import Vocabulary
from spdefenics.model.groups import Indices, Part, divide, group_name
from spdefenics.model.noise import Noise
from spdefenics.runtime.errors import InputError

TERMS = ("a", "b", "c", "f", "g", "u0")
LETTERS = ("m", *TERMS)
BOUNDARY_TERMS = ("dirichlet", "flux", "robin")

type Entry = Mapping[str, Coefficient | dict[str, Coefficient]]  # for all unknowns, or by unknown


@dataclass(frozen=True)
class Piece:
    """The coefficients in one part of the domain. With no `m`, the factor of du is 1."""

    part: Part
    a: Coefficient
    b: Coefficient
    c: Coefficient
    f: Coefficient
    g: Coefficient
    u0: Coefficient
    m: Coefficient | None = None

    @property
    def flow_varies(self) -> bool:
        """Whether it has a Péclet number that depends on t, on the unknowns or on the sample."""
        return not self.b.is_zero and (self.a.varies or self.b.varies)

    def cells(self, domain: Domain) -> Indices:
        """Return its cells in the problem's domain, or in any refinement of it."""
        return self.part.indices(domain)


@dataclass(frozen=True)
class Condition:
    """u = dirichlet, or else a grad(u).n + robin u = flux, on one part of the boundary.

    If `is_total`, the flux holds the flow's part too: -(b.n) u stands on the left. On inner facets
    it is the sum over both sides, and so a source.

    With `pde`, `noise` adds to the flux, and `gives_way` names the line that u = dirichlet takes
    the place of, if that is another unknown's.
    """

    part: Part
    dirichlet: Coefficient | None
    flux: Coefficient
    robin: Coefficient
    noise: Coefficient | None = None
    gives_way: str | None = None
    is_total: bool = False

    def facets(self, domain: Domain) -> Indices:
        """Return its facets in the problem's domain, or in any refinement of it."""
        return self.part.indices(domain)


@dataclass(frozen=True)
class Summand:
    """A term of `pde` that no letter states: ∂/∂x[under] (factor ∂/∂x[along] of).

    `of` is an unknown for the roles "mass", "stiffness" and "transport", which stand on the left
    side. It is a noise or one component of it for "noise", and missing for "drift". A term on a
    `part` of the boundary stands in the flux.
    """

    role: Literal["mass", "stiffness", "transport", "drift", "noise"]
    factor: Coefficient
    of: str | None = None
    along: int | None = None
    under: int | None = None
    part: Part | None = None

    def identity(self) -> str:
        """Return what tells this term from any other."""
        where = self.part and [self.part.name]
        return repr((self.role, self.factor.identity, self.of, self.along, self.under, where))


@dataclass(frozen=True)
class Equation:
    """The pieces divide the cells, and the conditions the exterior facets; defaults come last.

    Attributes:
        noise: What g multiplies, under the name `noise_name`.
        evolves: Whether the unknown has a time derivative. Its factor is 1 unless `summands`
            holds the mass.
        summands: The terms besides those of the letters.
    """

    name: str
    noise: Noise | None
    diffusive: bool
    pieces: tuple[Piece, ...]
    conditions: tuple[Condition, ...]
    noise_name: str | None = None
    evolves: bool = True
    summands: tuple[Summand, ...] = ()

    @property
    def noise_names(self) -> list[str]:
        """The noises, or their components, that drive it."""
        names = [self.noise_name, *(each.of for each in self.summands if each.role == "noise")]
        return [name for name in dict.fromkeys(names) if name]

    @property
    def coefficients(self) -> list[Coefficient]:
        """All that it holds."""
        stated = [each for part in (*self.pieces, *self.conditions) for each in vars(part).values()]
        stated += [each.factor for each in self.summands]
        return [each for each in stated if isinstance(each, Coefficient)]

    @property
    def coupled_with(self) -> set[str]:
        """The other unknowns in its implicit terms."""
        return {each.of for each in self.summands if each.of and each.role != "noise"} - {self.name}

    @property
    def varying_stiffness(self) -> list[Coefficient]:
        """Those of its a and robin that vary, so that their operator has no one spectrum."""
        stated = [*(each.a for each in self.pieces), *(each.robin for each in self.conditions)]
        return [each for each in stated if each.varies]

    @property
    def is_plain(self) -> bool:
        """Whether the letters say all of it."""
        return self.evolves and not self.summands

    def capacity(self, piece: Piece) -> Coefficient | None:
        """Return the factor of the unknown's own differential in a piece, or None for 1."""
        own = (each.factor for each in self.summands if (each.role, each.of) == ("mass", self.name))
        return piece.m or next(own, None)

    def identity(self) -> dict[str, Any]:
        """Return what tells this equation from any other, fit for JSON."""
        identity: dict[str, Any] = {
            "noise": self.noise and self.noise.identity(),
            "pieces": [[each.part.name, _identities(vars(each))] for each in self.pieces],
            "conditions": [[each.part.name, _identities(vars(each))] for each in self.conditions],
        }
        if self.noise_name not in (None, self.name) or not self.is_plain:
            summands = sorted(each.identity() for each in self.summands)
            identity["pde"] = [self.noise_name, self.evolves, summands]
        return identity


@dataclass(frozen=True)
class Driver:
    """A noise, as the equations use it.

    Attributes:
        noise: Its covariance.
        stream: The number of its random numbers' stream.
        operator: The equation to whose a and boundary conditions a spectrum refers.
        smoothing: How many derivatives the solution has more than the noise.
        under_divergence: Whether it stands under a div, and on no boundary.
    """

    noise: Noise
    stream: int
    operator: Equation
    smoothing: float
    under_divergence: bool = False

    def components(self, name: str, axes: int) -> list[str]:
        """Return the names by which terms refer to it."""
        return [f"{name}[{axis}]" for axis in range(axes)] if self.noise.vector else [name]

    def identity(self) -> list[Any]:
        """Return what tells it from any other, fit for JSON."""
        return [self.noise.identity(), self.stream, self.operator.name]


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
    return checked(Equation(name, driver[0], diffusive, pieces, conditions, driver[1]))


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


def _identities(terms: Mapping[str, Any]) -> dict[str, Any]:
    found = {term: each.identity for term, each in terms.items() if isinstance(each, Coefficient)}
    return found | ({"is_total": True} if terms.get("is_total") else {})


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
            claims.append((written, group, _identities(stated[written])))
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
