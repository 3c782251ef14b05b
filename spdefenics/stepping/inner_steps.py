"""Inner steps that start short and grow, in the first step and where the data change.

Crank–Nicolson's step keeps a mode's stationary variance, but with kλ ≫ 1 it takes kλ/8 steps to
reach it, and as long to forget a jump. A step near 2/λ does both at once, and damps no wave.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings
from spdefenics.model.stratonovich import lacks_ito_form
from spdefenics.noise.processes.process import Process
from spdefenics.stepping.jumps import DataJumps
from spdefenics.stepping.resolution import Resolution
from spdefenics.stepping.scheme import Scheme, traits_of

_LARGE = 10_000  # dofs from which a factor costs more than a dozen steps
_LIFETIMES = 4  # for so long a damped wave is followed
_MOST_STEPS, _MOST_WORK = 2**14, 2**25  # for that, and their product with the dofs


def takes_inner_steps(problem: Problem, settings: Settings, scheme: Scheme) -> bool:
    """Say whether a run's steps may be divided."""
    rings = traits_of(scheme).keeps_variances or lacks_ito_form(problem.calculus, problem.equations)
    return rings and not (settings.plain or problem.is_steady)


def ladder(resolution: Resolution, k: float) -> list[float]:
    """Return inner steps that add up to k. Each size is a whole multiple of the one before."""
    span = k * resolution.rates.to_settle(resolution.grid.longest) / 2
    if span <= 1:
        return [k]
    rungs = math.ceil(math.log(span, 4 if resolution.space.layout.total < _LARGE else 16))
    ratio = math.ceil(span ** (1 / rungs))
    sizes = [k / ratio**rung for rung in range(rungs, 0, -1)]
    return [sizes[0], *(size for size in sizes for _ in range(ratio - 1))]


def count_inner_sizes(resolution: Resolution) -> int:
    """Return how many factors the longest step's inner steps add. Those that resolve a wave are
    left out, since only small meshes take many."""
    k = resolution.grid.longest
    return len({*ladder(resolution, k)} - {k})


class InnerSteps:
    """How a level's steps are divided.

    Attributes:
        keeps_waves: Whether the equation has waves that no step may damp.
        are_long: Whether the steps outlast all modes, so that the noise's variance is stationary.
        sizes: Those of all inner steps.
    """

    def __init__(self, problem: Problem, resolution: Resolution, jumps: DataJumps) -> None:
        grid, rates, self._jumps = resolution.grid, resolution.rates, jumps
        self._grid, self.keeps_waves = grid, rates.has_lasting_waves(grid.longest)
        self.are_long = rates.outlasts_modes(grid.longest)
        self._follows = self.are_long and jumps.data_vary
        self._may_jump = jumps.are_possible or resolution.may_be_set
        needed = problem.drivers or self._may_jump
        self._ladders = {k: ladder(resolution, k) if needed else [k] for k in grid.sizes}
        # A wave gains its variance only under steps that resolve it, until it is stationary.
        self._until, self._longest = 0.0, math.inf
        most = min(_MOST_STEPS, _MOST_WORK / resolution.space.layout.total)
        if (
            problem.drivers
            and 0 < _LIFETIMES * rates.longest_wave <= most * rates.damping < math.inf
        ):
            self._until = _LIFETIMES / rates.damping
            self._longest = max(2 / max(rates.frequency, rates.longest_wave), self._until / most)
        elif self._follows:
            # The short steps come last, so that each mode ends in balance with the latest data.
            self._ladders = {k: steps[::-1] for k, steps in self._ladders.items()}
        elif jumps.are_possible and not self.keeps_waves:
            # The first inner step damps, and a long one leaves least of the jump.
            self._ladders = {k: [steps[-1], *steps[:-1]] for k, steps in self._ladders.items()}
        divided = [self._resolved(steps, 0.0) for steps in self._ladders.values()]
        divided += [self._resolved([k], 0.0) for k in grid.sizes if k < self._until]
        divided += self._ladders.values()
        self._firsts = {steps[0] for steps in divided}
        self.sizes = sorted({size for steps in divided for size in steps} - {*grid.sizes})
        self._only_later = {*self.sizes, *(k for k, x in self._ladders.items() if x != [k])}
        self._only_later -= self._firsts - {*grid.sizes}

    def may_damp(self, k: float) -> bool:
        """Say whether a step of this size may be the one that damps a jump of the data."""
        return self._may_jump and not self.keeps_waves and k not in self._only_later

    def of_step(self, n: int) -> Sequence[float]:
        """Return the sizes of step n's inner steps."""
        k = self._grid.size(n)
        is_due = n == 1 or self._jumps(n) or (self._follows and self._jumps.have_moved(n))
        steps = self._ladders[k] if is_due else [k]
        return self._resolved(steps, self._grid.time(n - 1)) if self._until else steps

    def _resolved(self, steps: Sequence[float], start: float) -> list[float]:
        resolved = []
        for size in steps:
            parts = math.ceil(size / self._longest) if start < self._until else 1
            resolved += [size / parts] * parts if parts > 1 else [size]
            start += size
        return resolved


def without_chance(problem: Problem, increment: Array, shares: Sequence[float]) -> Iterator[None]:
    """Divide an increment like `Process.pieces`, where nothing is known of it within the step."""
    whole = increment.copy()
    for part in _parts(problem, shares):
        np.multiply(whole, part, out=increment)
        yield
    increment[:] = whole


def like_its_own(
    problem: Problem, process: Process, n: int, shares: Sequence[float]
) -> Iterator[None]:
    """Divide an increment that a user has supplied in place of a process's.

    It wavers within the step as far as it agrees with the process's own. So a recorded noise
    drives the same path again, and zeros drive nothing.
    """
    increment = process.increments[0]
    given = increment.copy()
    process.advance(n)
    shared, own = ((increment * x).sum(axis=0) for x in (given, increment))
    agreement = np.clip(shared / np.where(own > 0, own, 1), 0, 1)
    rest = given - agreement * increment
    for _, part in zip(process.pieces(0, n, shares), _parts(problem, shares), strict=False):
        increment *= agreement
        increment += part * rest
        yield
    increment[:] = given


def _parts(problem: Problem, shares: Sequence[float]) -> Sequence[float]:
    """Spread evenly, a noise that multiplies the unknowns would not be Itô's. It comes midway."""
    if not any(term.reads.unknowns for term in problem.terms if term.role == "noise"):
        return shares
    middle = np.searchsorted(np.cumsum(shares), 0.499)
    return [float(piece == middle) for piece in range(len(shares))]
