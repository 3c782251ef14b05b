"""The memory that a rank may use, and a model of what a run will take, in bytes.

The model needs no mesh to be built. docs/performance.md compares it with measured peaks.
"""

import functools
import gc
import resource
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import psutil
from mpi4py import MPI

from spdefenics.blocks.block import LANES
from spdefenics.blocks.factor import factor_entries
from spdefenics.domain.capacity import BYTES_PER_CELL
from spdefenics.model.noise import Modes, Noise
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings
from spdefenics.model.time_grid import TimeGrid
from spdefenics.noise.builders import builder_of
from spdefenics.noise.cost import MeshSize
from spdefenics.observers.observable import Observable
from spdefenics.planning.cost import Varying, estimated_size
from spdefenics.runtime.memory import memory_limit
from spdefenics.runtime.parallel import WORLD, node
from spdefenics.runtime.shared_memory import free_unused_windows, room_to_share
from spdefenics.schemes.registry import traits_by_name
from spdefenics.solvers.direct import FEWEST_SHARED
from spdefenics.solvers.ksp import part_width

_LIBRARIES = 250e6  # bytes, before any mesh
_UNEVEN = 1.1  # the largest subdomain, with its ghost dofs, over the mean

# As measured with PETSc's smoothed aggregation.
_HIERARCHY = 60  # bytes for each entry of a matrix, and as many again while it is built
_REUSED_PER_CELL = {1: 0, 2: 0, 3: 290}  # bytes of a mesh's peak that serve multigrid afterwards
_CG, _BICGSTAB, _GMRES = 6, 10, 36  # blocks of workspace
_FILL = {1: 1, 2: 3, 3: 10}  # of incomplete factors


@dataclass(frozen=True, kw_only=True)
class Needs:
    """What a study adds to the memory of its paths.

    Attributes:
        samples: How many run at once, for which the blocks are sized.
        refines: The refinements of each level of the paths; by default `run.refine` alone.
        grids: Each level's time grid; by default one with as many step sizes as the run's.
        observables: Those that are followed on every level.
        fields: How many functions on the finest mesh the statistics hold.
        numbers: How many numbers they hold besides.
        sample_fields: How many functions each sample of a block holds, on every level.
        sample_numbers: How many numbers it holds besides.
        width: The block width, if the study's method fixes it.
        inner_sizes: How many more sizes of step each of the grid's has, for its inner steps.
        remedy: What else to try if the run does not fit.
    """

    samples: int
    refines: Sequence[int] = ()
    grids: Sequence[TimeGrid] = ()
    observables: Collection[Observable] = ()
    fields: int = 0
    numbers: float = 0
    sample_fields: int = 0
    sample_numbers: int = 0
    width: int | None = None
    inner_sizes: int = 0
    remedy: str = ""

    def observing(self, dofs: float) -> float:
        """Return how many numbers each sample of a block holds on a level, besides its state."""
        observed = sum(observable.cost(dofs) for observable in self.observables)
        return observed + self.sample_fields * dofs + self.sample_numbers


def available_memory(settings: Settings) -> float:
    """Collective. Return the bytes that each rank may use, what it already holds included."""
    if psutil.Process().memory_info().rss > 4 * _LIBRARIES:
        gc.collect()  # an earlier study's blocks and factors lie in reference cycles
    free_unused_windows()
    room_to_share()  # its first call is collective
    if settings.memory_gb is not None:
        return settings.memory_gb * 1e9
    _ranks_per_node()
    free, used = float(psutil.virtual_memory().available), psutil.Process().memory_info()
    free = min(free, memory_limit() - node()[0].size * used.rss)
    share = used.rss + 0.9 * free / node()[0].size
    if (addresses := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        share = min(share, addresses - used.vms + used.rss)
    return float(WORLD.allreduce(share, MPI.MIN))


@functools.cache
def _ranks_per_node() -> int:
    """Collective on first use, which `available_memory` sees to."""
    return int(WORLD.allreduce(node()[0].size, MPI.MIN))


def _sharers(settings: Settings, team: int) -> int:
    """Return how many ranks divide the cost of what a node holds once.

    A stated limit, or one on addresses, is a rank's own: all that the rank reads counts against it.
    """
    is_limited = resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY
    return 1 if settings.memory_gb is not None or team > 1 or is_limited else _ranks_per_node()


class Footprint:
    """One rank's memory in a run whose mesh `team` ranks share. Each noise has its modes."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        grid: TimeGrid,
        needs: Needs,
        noises: Sequence[tuple[Noise, Modes]],
        team: int,
    ) -> None:
        self._problem, self._settings, self._needs, self._team = problem, settings, needs, team
        self._dim = dim = problem.domain.dim
        refines = needs.refines or [settings.refine]
        sizes = [estimated_size(problem, refine, settings.degree) for refine in refines]
        share = min(_UNEVEN / team, 1)
        self.whole_dofs, self._level_dofs = max(sizes)[1], [share * dofs for _, dofs in sizes]
        cells, dofs = (share * count for count in max(sizes))
        volume_by_step = max(grid.root_sizes) * problem.domain.volume
        self.finest = MeshSize(
            dim,
            settings.degree,
            cells,
            dofs,
            bool(settings.lumped),
            volume_by_step,
            bool(settings.plain),
            share,
        )
        self._noises = [builder_of(noise).cost(self.finest, modes) for noise, modes in noises]
        self.varying, self._sharers = Varying.of(problem), _sharers(settings, team)

        equations = problem.equations.values()
        self._is_symmetric = not any(equation.letters("b") for equation in equations)
        self._coupled = len(
            {n for e in equations if e.coupled_with for n in (e.name, *e.coupled_with)}
        )
        self._static = len(problem.static_unknowns)
        # A level has a matrix for each size of its steps. These are their dofs for one unknown.
        levels = zip(self._level_dofs, needs.grids or [grid] * len(refines), strict=True)
        self._step_dofs = [dofs for dofs, level_grid in levels for _ in level_grid.sizes]
        self._step_dofs *= 1 + needs.inner_sizes
        # The dofs of each system that is solved. Levels on one mesh share the noises' systems.
        self._noise_solvers = sum(noise.solvers for noise in self._noises)
        self._systems = len(problem.unknowns) * self._step_dofs
        if not settings.plain and any(o.sees_crossings for o in needs.observables):
            self._systems += len(problem.unknowns) * self._step_dofs
        if problem.random:
            self._systems += self._level_dofs
        self._systems += self._noise_solvers * list(set(self._level_dofs))
        self._largest_factor = share * factor_entries(self.whole_dofs, dim)
        if self._coupled or self._static:
            self._largest_factor *= 2 * max(self._coupled, 1) ** 2

    def eigenproblem(self, *, direct: bool) -> float:
        """Return the peak while a noise's basis is found. Rank 0 may borrow its node's memory."""
        workspace = max((noise.workspace for noise in self._noises), default=0.0)
        if direct:
            workspace += 16 * self._largest_factor
        elif self.solves_eigenproblem:
            workspace += 70 * self.finest.entries
        return self._mesh() + workspace / self._sharers

    @property
    def solves_eigenproblem(self) -> bool:
        """Whether building some noise takes a sparse solver."""
        return any(noise.solves_eigenproblem for noise in self._noises)

    def stepping(self, width: int, *, direct: bool) -> float:
        """Return the peak from then on, with blocks of this width."""
        varying = sum(
            self.varying.lane(self.finest.entries, factor_entries(dofs, self._dim), direct)
            for dofs in self._step_dofs
        )
        # Pilot paths hold two narrow blocks, and some schemes and problems two matrices.
        is_mixed = 0 < self._static < len(self._problem.unknowns)
        matrices = 2 if is_mixed else traits_by_name(self._settings.scheme).matrices
        solving = self._with_factors if direct else self._with_multigrid
        return self._held() + matrices * max(width, 2 * LANES) * varying + solving(width)

    def _mesh(self) -> float:
        stated_cells = self._problem.domain.cells if self._team > 1 else 0
        cells = self.finest.cells + stated_cells
        return _LIBRARIES + cells * BYTES_PER_CELL[self._dim] + 60 * self.finest.entries

    def _held(self) -> float:
        """Return what depends neither on the solver nor on the width."""
        needs = self._needs
        statistics = 8 * 4 * (2 * needs.fields * self.whole_dofs + needs.numbers)
        noises = sum(noise.held + noise.shared / self._sharers for noise in self._noises)
        patterns = len(self._step_dofs) * self.varying.held(self.finest.entries)
        return self._mesh() + statistics + noises + patterns

    def _lane(self) -> float:
        """Return what each sample of a block takes."""
        levels = self._level_dofs
        states = 5 if self._coupled or self._static else 3
        if not (self._settings.plain or self._problem.is_steady):
            states += 7 if any(term.reads.unknowns for term in self._problem.terms) else 3
        rows = states * sum(levels) + (2 * len(levels) + 1) * self.finest.dofs
        # Levels with longer steps keep sums of the normals.
        noises = sum(1.3 * noise.normals + noise.rows for noise in self._noises)
        observing = sum(map(self._needs.observing, levels))
        return 8 * (len(self._problem.unknowns) * rows + noises + observing)

    def _with_factors(self, width: int) -> float:
        triangles = 1 if self._is_symmetric else 2
        factors = 12 * triangles * sum(factor_entries(n, self._dim) for n in self._systems)
        # Unknowns that one matrix couples fill it in by the square of their number.
        fill = 24 * (self._coupled**2 + self._static**2)
        factors += fill * sum(factor_entries(n, self._dim) for n in self._step_dofs)
        # A node holds each large factor once, unless the matrix changes.
        is_large = self.finest.entries >= 2 * FEWEST_SHARED
        fits = factors + sum(noise.shared for noise in self._noises) < room_to_share()
        holders = self._sharers if fits and is_large and not self.varying.terms else 1
        # Blocks are not touched until the factorisation's workspace is gone.
        workspace = 14 * triangles * self._largest_factor / holders
        return factors / holders + max(width * self._lane(), workspace)

    def _with_multigrid(self, width: int) -> float:
        unknowns, row = len(self._problem.unknowns), self.finest.entries / self.finest.dofs
        solved_together = unknowns + (unknowns > 1 and self._noise_solvers > 0)
        rows = solved_together * sum(set(self._level_dofs))
        incomplete = 12 * _FILL[self._dim] * row * self._coupled**2 * max(self._systems)
        hierarchies = _HIERARCHY * row * sum(self._systems) + incomplete
        hierarchies -= self.finest.cells * _REUSED_PER_CELL[self._dim]
        vectors = _BICGSTAB if self._coupled else _CG if self._is_symmetric else _GMRES
        blocks = width * self._lane() + 8 * vectors * min(width, part_width(rows)) * rows
        # Blocks are not touched until the hierarchies are built.
        return hierarchies + max(blocks, _HIERARCHY * row * rows + 4 * incomplete)
