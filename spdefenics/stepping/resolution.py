"""Where a level lives, and what steps it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from spdefenics.blocks.block import Array
from spdefenics.fem.space import Space
from spdefenics.model.time_grid import TimeGrid
from spdefenics.noise.fields import Field
from spdefenics.solvers.solver import Options
from spdefenics.stepping.scheme import Scheme


@dataclass(frozen=True)
class Resolution:
    """A level's mesh, steps and method. Its noise and integrals are on `host`, perhaps finer."""

    space: Space
    host: Space
    grid: TimeGrid
    fields: Mapping[str, Field]
    tau: Mapping[str, Array]  # SUPG's weights on the cells of `space`, by unknown
    options: Options | None  # None for a direct solve
    scheme: Scheme

    @property
    def steps(self) -> int:
        """The number of time steps."""
        return self.grid.steps

    def with_even_steps(self, steps: int) -> "Resolution":
        """Return the same resolution with so many equal steps."""
        return replace(self, grid=TimeGrid.even(self.grid.T, steps))
