"""What every kind of noise answers. Nothing else tells the kinds apart."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar

from spdefenics.model.noise import Modes, Noise
from spdefenics.noise.cost import Cost, MeshSize
from spdefenics.noise.fields import Field
from spdefenics.noise.site import Site
from spdefenics.runtime.errors import InputError

MOST_IN_FULL = 5000  # dofs up to which a full basis is found where no sparse method exists


@dataclass(frozen=True, kw_only=True)
class Kind(Noise, ABC):
    """A stated noise that can be put on a mesh: `noise.build(Site(forms), noise.modes)`.

    A new kind is a subclass in a file of its own, and a line in `model.noise.KINDS`.
    """

    gaussian: ClassVar[bool] = True
    can_be_shared: ClassVar[bool] = False  # whether it can be built on a mesh that ranks share
    modes: Modes = field(default="all", init=False, repr=False)  # an option of some kinds

    def regularity(self, dim: int, smoothing: float) -> float | None:
        """Return β*, the derivatives that the solution has, or None if unknown or endless."""
        return None

    def remedy_for_roughness(self, shortfall: float) -> str:
        """Say how to raise the regularity by more than `shortfall`."""
        return f"Make {self.key} smoother"

    def is_trace_class(self, dim: int) -> bool:
        """Say whether the variance at a point stays finite as modes are added."""
        beta = self.regularity(dim, smoothing=0)
        return beta is None or beta > 0

    @property
    def needs_no_basis(self) -> bool:
        """Whether `modes = "all"` works on a mesh of any size."""
        return False

    def more_modes(self, modes: Modes) -> Modes:
        """Return the modes with which to compare `modes`, to see what their truncation costs."""
        if self.needs_no_basis:
            return "all"
        return 4 * modes if isinstance(modes, int) else modes

    def under_divergence(self) -> "Kind":
        """Return the noise to build in this one's place where it stands under a divergence."""
        return self

    def capacity(self, site: Site) -> int:
        """Return how many modes the mesh holds."""
        return site.space.layout.total

    def choose_modes(self, site: Site) -> Modes:
        """Return the modes to keep where none are stated, or None if only `build` can tell."""
        return None

    def cost(self, size: MeshSize, modes: Modes) -> Cost:
        """Return the memory that `build` and its field will take."""
        cost = self._cost(size, modes)
        if not self.vector:
            return cost
        further = size.dim - 1
        rows = cost.rows + further * size.dofs
        return replace(cost, normals=size.dim * cost.normals, rows=rows)

    def build(self, site: Site, modes: Modes) -> Field:
        """Collective. Return the field, cut at `modes`."""
        self._require_capacity(self.capacity(site), modes)
        built = self._build(site, modes)
        built.copies = site.space.domain.ambient_dim if self.vector else 1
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

    def _require_capacity(self, most: int, modes: Modes) -> None:
        if most == 0:
            raise InputError(
                f"{self.key}: the mesh has no node inside its Dirichlet boundary, so it holds no "
                "mode. Use a finer mesh."
            )
        if isinstance(modes, int) and modes > most:
            raise InputError(
                f"{self.key}.modes: {modes} is more than the {most} that this mesh holds. "
                f'Give at most {most} or "all", or use a finer mesh.'
            )
        if modes == "all" and most > MOST_IN_FULL and not self.needs_no_basis:
            raise InputError(
                f'{self.key}.modes: "all" would take a dense {most} x {most} matrix; only '
                "(shift + A)^-r has a sparse method. Give a number of modes, or leave it out."
            )
