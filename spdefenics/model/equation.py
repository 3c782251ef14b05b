"""One unknown's equation: its coefficients by region, its boundary conditions and its noise."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from spdefenics.domain.domain import Domain
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.groups import Indices, Part
from spdefenics.model.noise import Noise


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
