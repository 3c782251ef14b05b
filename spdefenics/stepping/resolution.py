"""Where a level lives, and what steps it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from spdefenics.blocks.block import Array
from spdefenics.fem.space import Space
from spdefenics.model.time_grid import TimeGrid
from spdefenics.noise.fields import Field
from spdefenics.solvers.solver import Options
from spdefenics.stepping.scheme import Scheme


@dataclass(frozen=True)
class Rates:
    """How fast the linear terms move plane waves, per unit of time. A mode is a wave if it turns
    faster than it decays.

    Attributes:
        of_noise: The fastest mode, at the noise's typical wavenumber.
        filling: The same, of the modes that are no waves.
        slowest, fastest: The same, at the longest and at the shortest wavelength.
        frequency: That of the waves that hold most of the noise's variance.
        damping: The slowest decay of any wave.
        fastest_wave, wave_decay: The highest frequency and the slowest decay, with the drift.
        longest_wave: The frequency at the longest wavelength, with the drift.
        conserves: Whether some wave hardly decays in a period.
    """

    of_noise: float = 0.0
    filling: float = 0.0
    slowest: float = 0.0
    fastest: float = 0.0
    frequency: float = 0.0
    damping: float = math.inf
    fastest_wave: float = 0.0
    wave_decay: float = math.inf
    longest_wave: float = 0.0
    conserves: bool = False

    def has_lasting_waves(self, k: float) -> bool:
        """Say whether damping would take away a wave that outlasts several steps of size k."""
        return k * self.wave_decay < 0.25 and (self.conserves or k * self.fastest_wave > 0.5)

    def outlasts_modes(self, k: float) -> bool:
        """Say whether there is noise, and a step of size k is long even for the longest modes."""
        return self.filling > 0 and k * self.slowest > 2

    def to_settle(self, k: float) -> float:
        """Return the rate up to which modes need inner steps, in a run with steps of size k."""
        return self.fastest if self.outlasts_modes(k) or self.has_lasting_waves(k) else self.filling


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
    rates: Rates = Rates()  # found only for a scheme that takes inner steps
    may_be_set: bool = False  # whether the user may set the state between two steps
    is_compared: bool = False  # whether finer levels measure the error of its steps
    # The steps that a sample chooses for itself are so many times their usual size. Levels that
    # all took the same ones would agree, and hide those steps' error.
    stretch: float = 1.0

    @property
    def steps(self) -> int:
        """The number of time steps."""
        return self.grid.steps

    def with_even_steps(self, steps: int) -> "Resolution":
        """Return the same resolution with so many equal steps."""
        return replace(self, grid=TimeGrid.even(self.grid.T, steps))
