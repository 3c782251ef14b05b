"""Named parts of a domain: how they are spelt, and which cells or facets they hold."""

import warnings
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from spdefenics.domain.domain import Domain
from spdefenics.model import values
from spdefenics.runtime.errors import InputError, StudyWarning

type Kind = Literal["boundary", "region"]
type Indices = NDArray[np.int32]


class Place(Protocol):
    """Some cells or facets, where a term is integrated."""

    @property
    def kind(self) -> Kind: ...

    def indices(self, domain: Domain) -> Indices:
        """Return them in a domain, or in any refinement of it."""


@dataclass(frozen=True)
class Subset:
    """A named group, or with no name the whole, less the groups that were claimed before it."""

    kind: Kind
    name: str | None
    claimed: tuple[str, ...]

    def indices(self, domain: Domain) -> Indices:
        """Return its cells or facets in a domain, or in any refinement of it."""
        indices = _members(domain, self.kind, self.name)
        if claimed := [_members(domain, self.kind, name) for name in self.claimed]:
            indices = np.setdiff1d(indices, np.concatenate(claimed))
        return indices.astype(np.int32)


WHOLE_DOMAIN, WHOLE_BOUNDARY = Subset("region", None, ()), Subset("boundary", None, ())


@dataclass(frozen=True)
class Rim:
    """The exterior facets of a `wall` that are sides of a region's cells."""

    wall: Place
    region: Place
    kind: Kind = "boundary"

    def indices(self, domain: Domain) -> Indices:
        """Return its facets in a domain, or in any refinement of it."""
        topology = domain.mesh.topology
        topology.create_connectivity(domain.dim, domain.dim - 1)
        sides = topology.connectivity(domain.dim, domain.dim - 1).array.reshape(domain.cells, -1)
        exterior = np.intersect1d(self.wall.indices(domain), domain.exterior_facets)
        return exterior[np.isin(exterior, sides[self.region.indices(domain)])]


@dataclass(frozen=True)
class Without:
    """The facets of a `wall` that belong to none of some `others`."""

    wall: Place
    others: tuple[Place, ...]
    kind: Kind = "boundary"

    def indices(self, domain: Domain) -> Indices:
        """Return its facets in a domain, or in any refinement of it."""
        others = np.concatenate([other.indices(domain) for other in self.others])
        return np.setdiff1d(self.wall.indices(domain), others)


@dataclass(frozen=True)
class Beside:
    """The cells of a region that touch some `walls`."""

    walls: tuple[Place, ...]
    region: Place
    kind: Kind = "region"

    def indices(self, domain: Domain) -> Indices:
        """Return its cells in a domain, or in any refinement of it."""
        topology, dim = domain.mesh.topology, domain.dim
        topology.create_connectivity(dim - 1, 0)
        corners = topology.connectivity(dim - 1, 0)
        facets = np.concatenate([wall.indices(domain) for wall in self.walls])
        on_walls = corners.array.reshape(corners.num_nodes, -1)[facets]
        cells = self.region.indices(domain)
        vertices = topology.connectivity(dim, 0).array.reshape(domain.cells, -1)[cells]
        return cells[np.isin(vertices, on_walls).any(axis=1)]


def group_name(key: str, domain: Domain, kind: Kind, written: Any, *, inner: bool = False) -> str:
    """Return one spelling for all the names and numbers of the same cells or facets.

    With `inner`, a boundary may be a group of facets inside the domain.
    """
    if isinstance(written, bool) or not isinstance(written, str | int | np.integer):
        raise values.wrong(key, written, f"the name or number of a {kind}")
    try:
        members = _members(domain, kind, str(written), inner=inner)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    names = domain.boundary_names if kind == "boundary" else domain.region_names
    with warnings.catch_warnings(action="ignore", category=StudyWarning):  # about other groups
        for name in names:
            if np.array_equal(_members(domain, kind, name), members):
                return name
    for name in domain.interface_names if kind == "boundary" else ():
        if np.array_equal(domain.facets(name), members):
            return name
    return str(written)


def _members(domain: Domain, kind: Kind, name: str | None, *, inner: bool = True) -> Indices:
    if kind == "boundary":
        return domain.exterior_facets if name is None else domain.boundary(name, inner=inner)
    return np.arange(domain.cells, dtype=np.int32) if name is None else domain.region(name)
