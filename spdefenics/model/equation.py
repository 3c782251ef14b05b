"""One unknown's equation: its coefficients by region, its boundary conditions and its noise."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import ufl

from spdefenics.domain.domain import Domain
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.groups import Indices, Part, Place
from spdefenics.model.noise import Noise
from spdefenics.model.placeholders import Placeholders, Reads
from spdefenics.model.terms import LINEAR, ZERO, Label, Rule, Term, diffusion, stated, transport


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

    @property
    def stated(self) -> dict[str, Any]:
        """What was written, by key."""
        flux = "total_flux" if self.is_total else "flux"
        terms = {"dirichlet": self.dirichlet} if self.dirichlet else {flux: self.flux}
        terms |= {} if self.robin.is_zero else {"robin": self.robin}
        terms |= {"noise": self.noise} if self.noise else {}
        return {key: value.stated for key, value in terms.items()}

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
    symbols: Placeholders = field(kw_only=True)

    @functools.cached_property
    def terms(self) -> tuple[Term, ...]:
        """All of its terms."""
        return tuple(self._terms())

    def _terms(self) -> Iterator[Term]:
        name, w = self.name, self.symbols.w[self.name]
        for piece in self.pieces:
            part = piece.part
            if self.evolves and not any(each.role == "mass" for each in self.summands):
                one = Coefficient("equation", frozenset(), 1.0, 1.0, ufl.as_ufl(1.0), {})
                yield from stated(name, "mass", part, piece.m or one, w, "m")
            yield from diffusion(name, part, piece.a, w)
            yield from transport(name, part, piece.b, piece.c, w)
            yield from stated(name, "drift", part, piece.f, 1, "f")
            for each in self.summands:
                yield from () if each.part else self._general(each, part)
            if self.noise_name:
                dW = self.symbols.increment(self.noise_name)
                yield from stated(name, "noise", part, piece.g, dW, "g")
        for each in self.summands:
            yield from self._general(each, each.part) if each.part else ()
        for wall in self.conditions:
            yield from stated(name, "stiffness", wall.part, wall.robin, w, "robin")
            yield from stated(name, "drift", wall.part, wall.flux, 1, "flux")

    def _general(self, term: Summand, place: Part) -> Iterator[Term]:
        of: Any = 1
        if term.of:
            of = (
                self.symbols.increment(term.of) if term.role == "noise" else self.symbols.w[term.of]
            )
        of = of if term.along is None else ufl.grad(of)[term.along]
        raised = (term.factor.expression,) if term.role in LINEAR[1:] and not term.part else ()
        rule = Rule(term.along is None and term.under is None, raised)
        if term.under is None:
            yield from stated(self.name, term.role, place, term.factor, of, None, rule)
        elif not term.factor.is_zero:
            flux = -term.factor.expression * of
            vector = ufl.as_vector([flux * (i == term.under) for i in range(len(self.symbols.x))])
            yield Term(
                self.name, term.role, place, term.factor.key, ZERO, vector, rule, term.factor
            )

    @property
    def regions(self) -> tuple[Piece, ...]:
        """The parts that divide the cells, each with its u0."""
        return self.pieces

    @functools.cached_property
    def reads(self) -> Reads:
        """What its terms, its u0 and its Dirichlet data depend on."""
        return Reads.union([*(t.reads for t in self.terms), *(c.reads for c in self.coefficients)])

    def letter(self, label: Label, place: Place) -> Coefficient | None:
        """Return a letter's coefficient in a region or on a wall, unless it is 0 there."""
        return next((t.factor for t in self.terms if t.label == label and t.place == place), None)

    def letters(self, *labels: Label) -> list[Coefficient]:
        """Return the coefficients of some letters, wherever they are not 0."""
        return [term.factor for term in self.terms if term.label in labels and term.factor]

    def flow_varies(self, place: Place) -> bool:
        """Say whether a region's Péclet number depends on t, on the unknowns or on the sample."""
        a, b = self.letter("a", place), self.letter("b", place)
        return b is not None and (b.reads.varies or (a is not None and a.reads.varies))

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

    def capacity(self, place: Any) -> Coefficient | None:
        """Return the factor of the unknown's own differential in a region, or None for 1."""
        piece = next(each for each in self.pieces if each is place or each.part == place)
        own = (each.factor for each in self.summands if (each.role, each.of) == ("mass", self.name))
        return piece.m or next(own, None)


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


def identities(terms: Mapping[str, Any]) -> dict[str, Any]:
    """Return the identities of a piece's or a condition's coefficients, by name."""
    found = {term: each.identity for term, each in terms.items() if isinstance(each, Coefficient)}
    return found | ({"is_total": True} if terms.get("is_total") else {})
