"""One unknown's equation: its terms, its boundary conditions and its u0 by region."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from spdefenics.domain.domain import Domain
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.expressions.arithmetic import is_literal
from spdefenics.model.groups import Indices, Place, Subset
from spdefenics.model.noise import Noise
from spdefenics.model.placeholders import Reads, Symbol
from spdefenics.model.terms import Label, Term, stated


@dataclass(frozen=True)
class Region:
    """A part of the domain, and the initial value there."""

    part: Subset
    u0: Coefficient

    def cells(self, domain: Domain) -> Indices:
        """Return its cells in the problem's domain, or in any refinement of it."""
        return self.part.indices(domain)


@dataclass(frozen=True)
class Condition:
    """What is stated on a part of the boundary: u = dirichlet, or a grad(u).n + robin u = flux.

    A total_flux has -(b.n) u on the left too, and with `pde` a noise adds to the flux. On inner
    facets the flux is the sum over both sides, and so a source. `gives_way` names the line that
    u = dirichlet takes the place of, if that is another unknown's. An inflow is the value of u
    where a flow enters; elsewhere the flow leaves freely.
    """

    part: Subset
    data: Mapping[str, Coefficient]
    gives_way: str | None = None

    @property
    def dirichlet(self) -> Coefficient | None:
        return self.data.get("dirichlet")

    @property
    def inflow(self) -> Coefficient | None:
        return self.data.get("inflow")

    @property
    def is_total(self) -> bool:
        return "total_flux" in self.data

    @property
    def stated(self) -> dict[str, Any]:
        """What the user wrote, by key. A flux that is left out is 0."""
        written = {key: value.stated for key, value in self.data.items()}
        is_whole = self.dirichlet or self.inflow or self.is_total
        return written if is_whole else {"flux": 0.0} | written

    def terms(self, unknown: str, w: Symbol) -> Iterator[Term]:
        """Yield <robin w, v> and <flux, v> for an unknown's line. `w` may be another's."""
        if robin := self.data.get("robin"):
            label: Label | None = "robin" if w.name == unknown else None
            yield from stated(unknown, "stiffness", self.part, robin, w, label)
        if flux := self.data.get("total_flux" if self.is_total else "flux"):
            yield from stated(unknown, "drift", self.part, flux, 1, "flux")

    def facets(self, domain: Domain) -> Indices:
        """Return its facets in the problem's domain, or in any refinement of it."""
        return self.part.indices(domain)


@dataclass(frozen=True, eq=False)
class Equation:
    """The regions divide the cells, and the conditions the exterior facets; defaults come last.

    Each term over cells lies in one region. A term that is 0 is left out.
    """

    name: str
    terms: tuple[Term, ...]
    conditions: tuple[Condition, ...]
    regions: tuple[Region, ...]

    @functools.cached_property
    def evolves(self) -> bool:
        """Whether the unknown has a time derivative."""
        return any(term.role == "mass" for term in self.terms)

    @property
    def diffusive(self) -> bool:
        """Whether it has a positive definite a."""
        return bool(self.letters("a"))

    @property
    def stays_in_place(self) -> bool:
        """Whether nothing moves it in space, so that each point has its own equation."""
        is_local = all(term.is_pointwise and not term.differentiates for term in self.terms)
        return is_local and not self.reads.grad

    @property
    def is_plain(self) -> bool:
        """Whether the letters say all of it."""
        return self.evolves and all(term.label for term in self.terms)

    @property
    def coefficients(self) -> list[Coefficient]:
        """All that it holds."""
        held = [term.factor for term in self.terms]
        held += [wall.dirichlet or wall.inflow for wall in self.conditions]
        return [*filter(None, held), *(region.u0 for region in self.regions)]

    @functools.cached_property
    def reads(self) -> Reads:
        """What its terms, its u0 and its Dirichlet data depend on."""
        return Reads.union([*(t.reads for t in self.terms), *(c.reads for c in self.coefficients)])

    @property
    def noise_names(self) -> list[str]:
        """The noises, or their components, that drive it."""
        return sorted(self.reads.noises)

    @property
    def coupled_with(self) -> frozenset[str]:
        """The other unknowns in its implicit terms."""
        return self.reads.arguments - {self.name}

    @property
    def varying_stiffness(self) -> list[Coefficient]:
        """Those of its a and robin that vary, so that their operator has no one spectrum."""
        return [factor for factor in self.letters("a", "robin") if factor.reads.varies]

    def letters(self, *labels: Label) -> list[Coefficient]:
        """Return the coefficients of some letters, wherever they are not 0."""
        return [term.factor for term in self.terms if term.label in labels and term.factor]

    def letter(self, label: Label, place: Place) -> Coefficient | None:
        """Return a letter's coefficient in a region or on a wall, unless it is 0 there."""
        return next((t.factor for t in self.terms if t.label == label and t.place == place), None)

    def capacity(self, place: Place) -> Coefficient | None:
        """Return the factor of the unknown's own differential in a region, unless it is 1."""
        for term in self.terms:
            if term.role == "mass" and term.place == place and self.name in term.reads.arguments:
                return (
                    None if term.factor and is_literal(term.factor.expression, 1) else term.factor
                )
        return None

    def flow_varies(self, place: Place) -> bool:
        """Say whether a region's Péclet number depends on t, on the unknowns or on the sample."""
        a, b = self.letter("a", place), self.letter("b", place)
        return b is not None and (b.reads.varies or (a is not None and a.reads.varies))


@dataclass(frozen=True)
class Driver:
    """A noise, as the equations use it. It refuses an operator that does not suit it.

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

    def __post_init__(self) -> None:
        operator = self.operator
        is_held = any(condition.dirichlet for condition in operator.conditions)
        sealed = not is_held and all(robin.reads.varies for robin in operator.letters("robin"))
        self.noise.check_operator(operator.name, diffusive=operator.diffusive, sealed=sealed)


@dataclass(frozen=True)
class Reading:
    """What a front, the letters or the text, makes of a problem's arguments.

    `noise` is what was stated for it, checked, and `statement` holds the lines of `pde`. `Problem`
    describes the other fields.
    """

    equations: dict[str, Equation]
    drivers: dict[str, Driver]
    operator: Equation
    noise: Noise | Mapping[str, Noise] | None
    starts: Mapping[str, str] = field(default_factory=dict)
    statement: Any = None
