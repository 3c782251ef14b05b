"""What every kind of noise needs to be put on a mesh."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from spdefenics.model.noise import Modes, Noise
from spdefenics.noise.cost import Cost, MeshSize
from spdefenics.noise.fields import Field
from spdefenics.noise.report import NoiseReport
from spdefenics.noise.site import Site
from spdefenics.runtime.errors import InputError

MOST_IN_FULL = 5000  # dofs up to which a full basis is found where no sparse method exists


class Builder[N: Noise](ABC):
    """Makes one kind's fields, on any mesh."""

    def __init__(self, noise: N) -> None:
        self.noise, self.key = noise, noise.key

    def capacity(self, site: Site) -> int:
        """Return how many modes the mesh holds."""
        return site.space.layout.total

    def choose_modes(self, site: Site) -> Modes:
        """Return the modes to keep where none are stated, or None if only `build` can tell."""
        return None

    def cost(self, size: MeshSize, modes: Modes) -> Cost:
        """Return the memory that `build` and its field will take."""
        cost = self._cost(size, modes)
        if not self.noise.vector:
            return cost
        further = size.dim - 1
        rows = cost.rows + further * size.dofs
        return replace(cost, normals=size.dim * cost.normals, rows=rows)

    def build(self, site: Site, modes: Modes) -> Field:
        """Collective. Return the field, cut at the `modes` that are stated or chosen."""
        self._require_capacity(site, modes)
        built = self._build(site, modes)
        built.copies = site.space.domain.ambient_dim if self.noise.vector else 1
        return built

    def warnings(self, built: Field) -> Iterator[str]:
        """Yield the warnings that are peculiar to this kind."""
        return iter(())

    @abstractmethod
    def _cost(self, size: MeshSize, modes: Modes) -> Cost:
        """Return the cost of one copy."""

    @abstractmethod
    def _build(self, site: Site, modes: Modes) -> Field:
        """Collective. Return the field of one copy."""

    def _report(self, site: Site, modes: int, **more: Any) -> NoiseReport:
        regularity = self.noise.regularity(site.space.domain.dim, site.smoothing)
        return NoiseReport(kind=self.noise.kind, modes=modes, regularity=regularity, **more)

    def _has_sparse_method(self, site: Site) -> bool:
        return self.noise.needs_no_basis

    def _require_capacity(self, site: Site, modes: Modes) -> None:
        if (most := self.capacity(site)) == 0:
            raise InputError(
                f"{self.key}: the mesh has no node inside its Dirichlet boundary, so it holds no "
                "mode. Use a finer mesh."
            )
        if isinstance(modes, int) and modes > most:
            raise InputError(
                f"{self.key}.modes: {modes} is more than the {most} that this mesh holds. "
                f'Give at most {most} or "all", or use a finer mesh.'
            )
        if modes == "all" and most > MOST_IN_FULL and not self._has_sparse_method(site):
            raise InputError(
                f'{self.key}.modes: "all" would take a dense {most} x {most} matrix. Give a '
                "number of modes, or leave it out."
            )
