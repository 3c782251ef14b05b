"""Choose the block width and the kind of solve from the problem's size and the memory at hand.

The sizes are estimates made before anything is allocated; docs/performance.md compares them with
measured peaks.
"""

import functools
import gc
import math
import resource
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, cast

import psutil
from mpi4py import MPI

from spdefenics.blocks.block import LANES
from spdefenics.domain.capacity import BYTES_PER_CELL
from spdefenics.model.noise import Modes
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings
from spdefenics.noise.cost import MeshSize
from spdefenics.noise.kind import Kind
from spdefenics.planning.multigrid_cost import Multigrid
from spdefenics.planning.varying_cost import Varying
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.memory import memory_limit
from spdefenics.runtime.once_a_node import meet_neighbours, shares_objects
from spdefenics.runtime.parallel import WORLD, node
from spdefenics.solvers.direct import FEWEST_SHARED
from spdefenics.solvers.ksp import part_width

_LIBRARIES = 250e6  # bytes, before any mesh
_REUSED_PER_CELL = {1: 0, 2: 0, 3: 290}  # bytes of a mesh's peak that serve multigrid afterwards
_UNEVEN = 1.1  # the largest share of a mesh, with the copies along its cuts, over the mean

_BEST_WIDTHS = ((12, 2048), (40, 1024), (100, 256), (1000, 64), (math.inf, 32))  # by dofs
_WIDE, _RECORDS = 256, 2**23  # a block is wider only while what it records takes fewer bytes


class OutOfMemory(InputError):
    """The run would not fit."""


@dataclass
class Plan:
    """`widths` are the block widths that fit, the best first.

    Where a noise's modes are left out, the plan covers choosing them, and is then made again.
    """

    widths: list[int]
    direct: bool
    direct_eigenproblem: bool
    needed: float  # bytes for each rank
    modes: Mapping[str, Modes] = field(default_factory=dict)
    again: Callable[..., "Plan"] | None = None  # `make_plan`, with all its arguments but the modes

    def settle(self, name: str, chosen: Modes) -> None:
        """Plan for the modes that were chosen for a noise, or refuse."""
        if self.again is not None and self.modes[name] is None and chosen is not None:
            vars(self).update(vars(self.again(modes={**self.modes, name: chosen})))

    def describe(self, settings: Settings, width: int) -> dict[str, Any]:
        """Return what was chosen, for a result's record."""
        kind = (
            "direct" if self.direct else "petsc_options" if settings.petsc_options else "multigrid"
        )
        eigenproblem = {"direct_eigenproblem": self.direct_eigenproblem}
        return {"kind": kind, "block_width": width, "ranks": WORLD.size} | eigenproblem


def available_memory(settings: Settings) -> float:
    """Collective. Return the bytes that each rank may use, what it already holds included."""
    if psutil.Process().memory_info().rss > 4 * _LIBRARIES:
        gc.collect()  # an earlier study's blocks and factors lie in reference cycles
    meet_neighbours()
    if settings.memory_gb is not None:
        return settings.memory_gb * 1e9
    _ranks_per_node()
    free, own = float(psutil.virtual_memory().available), psutil.Process().memory_info()
    free = min(free, memory_limit() - node()[0].size * own.rss)
    share = own.rss + 0.9 * free / node()[0].size
    if (addresses := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        share = min(share, addresses - own.vms + own.rss)
    return float(WORLD.allreduce(share, MPI.MIN))


@functools.cache
def _ranks_per_node() -> int:
    """Collective on first use, which `available_memory` sees to."""
    return int(WORLD.allreduce(node()[0].size, MPI.MIN))


def _sharers(settings: Settings) -> int:
    """Return how many ranks divide the cost of what a node holds once.

    A stated limit, or one on addresses, is a rank's own: all that the rank reads counts against it.
    """
    is_limited = resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY
    if settings.memory_gb is not None or settings.ranks_per_sample > 1 or is_limited:
        return 1
    return _ranks_per_node()


def estimated_size(problem: Problem, refine: int, degree: int) -> tuple[float, float]:
    """Return about how many cells and dofs the mesh has after `refine` refinements."""
    domain = problem.domain
    growth = 2.0 ** (domain.dim * refine)
    vertices = domain.mesh.topology.index_map(0).size_local
    if refine:  # the boundary's share shrinks
        simplices = {1: 1, 2: 2, 3: 6}[domain.dim] if domain.mesh.ufl_cell().is_simplex else 1
        inside = domain.cells / simplices
        vertices = inside * growth + (vertices - inside) * growth / 2**refine
    return domain.cells * growth, vertices * degree**domain.dim


def factor_entries(dofs: float, dim: int) -> float:
    """Return about how many entries nested dissection leaves in a Cholesky factor."""
    return dofs * {1: 3, 2: 2.6 * math.log2(dofs + 1), 3: 10 * dofs ** (1 / 3)}[dim]


def make_plan(
    problem: Problem,
    settings: Settings,
    available: float,
    *,
    refines: Sequence[int],
    modes: Mapping[str, Modes],
    samples: int,
    fields: int = 0,
    numbers: float = 0,
    observing: Callable[[float], float] = lambda dofs: 0,
    advises: bool = True,
) -> Plan:
    """Plan for levels with these `refines`, or refuse. The statistics hold `fields` functions on
    the finest mesh and `numbers` numbers more. Each sample of a block holds `observing(dofs)`."""
    dim, unknowns = problem.domain.dim, len(problem.unknowns)
    team = settings.ranks_per_sample
    share = min(_UNEVEN / team, 1)
    sizes = [estimated_size(problem, refine, settings.degree) for refine in refines]
    whole, sizes = max(sizes)[1], [(share * cells, share * dofs) for cells, dofs in sizes]
    cells, dofs = max(sizes)
    all_dofs, entries = sum(n for _, n in sizes), share * factor_entries(whole, dim)
    lumped, step = bool(settings.lumped), problem.T / settings.steps
    finest = MeshSize(dim, settings.degree, cells, dofs, lumped, step * problem.domain.volume)
    row = finest.entries / dofs
    costs = [noise.cost(finest, modes[name]) for name, noise in noises(problem).items()]

    # A node holds one basis, and rank 0 may borrow from its idle neighbours while it finds that.
    sharing = _sharers(settings)
    mesh = _LIBRARIES + cells * BYTES_PER_CELL[dim] + 60 * row * dofs
    mesh += (team > 1) * problem.domain.cells * BYTES_PER_CELL[dim]  # the one that was stated
    held = mesh + 8 * 4 * (2 * fields * whole + numbers)
    held += settings.steps * (settings.scheme == "crank-nicolson")  # where the data jump
    held += sum(each.held + each.shared / sharing for each in costs)
    finding = max((each.workspace for each in costs), default=0.0)
    solvers = unknowns + bool(problem.random)
    colouring = sum(each.solvers for each in costs)  # the levels on one mesh share these
    lane = 8 * sum(1.3 * each.normals + each.rows for each in costs)  # longer steps keep sums
    lane += 8 * sum(observing(n) for _, n in sizes)
    lane += 8 * unknowns * (3 * all_dofs + 3 * dofs + 2 * dofs * (len(sizes) - 1))

    pieces = [piece for equation in problem.equations.values() for piece in equation.pieces]
    triangles = 1 if all(piece.b.is_zero for piece in pieces) else 2
    systems = [n for _, n in solvers * sizes + colouring * list(set(sizes))]
    factors = 12 * triangles * sum(factor_entries(n, dim) for n in systems)
    # Unknowns that one matrix couples fill it in by the square of their number.
    coupled, static = len(_coupled_unknowns(problem)), len(problem.static_unknowns)
    if coupled or static:
        factors += 24 * (coupled**2 + static**2) * sum(factor_entries(n, dim) for _, n in sizes)
        entries *= 2 * max(coupled, 1) ** 2
        lane += 8 * unknowns * 2 * all_dofs
    at_once = (unknowns + (unknowns > 1 and colouring > 0)) * sum(n for _, n in set(sizes))
    multigrid = Multigrid(dim, row, systems, at_once, triangles == 1, coupled)
    varying = Varying.of(problem)
    # It holds one of each large factor too, unless the matrix changes, and one rank finds that.
    is_shared = shares_objects() and finest.entries >= 2 * FEWEST_SHARED and not varying.terms
    holders = sharing if is_shared else 1
    held += len(sizes) * varying.held(finest.entries)
    direct_eigenproblem = mesh + (finding + 16 * entries) / sharing <= available
    direct_eigenproblem &= team == 1 or dim < 3  # MUMPS's factor would not fall with the ranks
    if any(each.solves_eigenproblem for each in costs):
        finding += 16 * entries if direct_eigenproblem else 70 * row * dofs
    eigenproblem = mesh + finding / sharing

    def need(direct: bool, width: int) -> float:
        own = (varying.lane(finest.entries, factor_entries(n, dim), direct) for _, n in sizes)
        # The checks hold two narrow blocks, and some schemes and problems two matrices.
        twice = settings.scheme == "crank-nicolson" or 0 < static < unknowns
        kept = held + (1 + twice) * max(width, 2 * LANES) * sum(own)
        if not direct:
            blocks = width * lane + multigrid.blocks(width)
            kept -= cells * _REUSED_PER_CELL[dim]
            return max(eigenproblem, kept + multigrid.held + max(blocks, multigrid.building))
        # Blocks are not touched until the factorisation's own workspace is gone.
        factorising = 14 * triangles * entries / holders
        return max(eigenproblem, kept + factors / holders + max(width * lane, factorising))

    study: dict[str, Any] = {
        "samples": samples,
        "fields": fields,
        "numbers": numbers,
        "observing": observing,
    }
    plan_with = functools.partial(make_plan, problem, available=available, refines=refines, **study)
    again = functools.partial(plan_with, settings)
    # A factor that fits solves faster than multigrid, up to some 10⁷ dofs in 3D, and more surely.
    for direct in (False,) if settings.petsc_options or team > 1 else (True, False):
        usual = next(width for most, width in _BEST_WIDTHS if dofs < most)
        while usual > _WIDE and 8 * usual * observing(dofs) > _RECORDS:
            usual //= 2
        best = varying.best_width(usual, finest.entries, factor_entries(dofs, dim))
        widths = _widths(settings, best if direct else min(best, part_width(dofs)), samples)
        widths = [w for w in widths if need(direct, w) <= available]
        if widths:
            return Plan(widths, direct, direct_eigenproblem, need(direct, widths[0]), modes, again)
    raise OutOfMemory(
        f"This run would need about {need(False, settings.block_width or LANES) / 1e9:.3g} GB of "
        f"memory on each rank, for {whole:.3g} dofs, and {available / 1e9:.3g} GB is available. "
        "Lower run.refine, noise.modes, run.samples, run.steps or the number of run.times; use "
        "fewer ranks on a node; or state the true limit as run.memory_gb."
        + (_about_sharing(functools.partial(plan_with, modes=modes), settings) if advises else "")
    )


def _about_sharing(plan_with: Callable[..., Plan], settings: Settings) -> str:
    """Suggest the fewest ranks between which the mesh would fit."""
    for team in (settings.ranks_per_sample << doubling for doubling in range(1, 13)):
        with suppress(OutOfMemory):
            plan_with(replace(settings, ranks_per_sample=team), advises=False)
            return (
                f" Or share the mesh, as simulate and sample can: set run.ranks_per_sample = {team}"
                f", and start {team} ranks that each have this much memory."
            )
    return ""


def noises(problem: Problem) -> dict[str, Kind]:
    """Return the problem's noises: those that drive it, and its random inputs."""
    found = {name: cast(Kind, each.noise) for name, each in problem.drivers.items()}
    found |= {
        n: found[n].under_divergence() for n, d in problem.drivers.items() if d.under_divergence
    }
    return found | {name: cast(Kind, each) for name, each in problem.random.items()}


def smoothing(problem: Problem, name: str) -> float:
    """Return how many derivatives the equations add to one of `noises`."""
    return problem.drivers[name].smoothing if name in problem.drivers else 0


def _coupled_unknowns(problem: Problem) -> set[str]:
    coupling = [each for each in problem.equations.values() if each.coupled_with]
    return {name for each in coupling for name in (each.name, *each.coupled_with)}


def _widths(settings: Settings, best: int, samples: int) -> list[int]:
    """Wide blocks hide Python's share of a step on small meshes; narrow ones feed more ranks."""
    if settings.block_width is not None:
        return [settings.block_width]
    while best > LANES and best // 2 * (WORLD.size // settings.ranks_per_sample) >= samples:
        best //= 2
    widths = [2048, 1024, 512, 256, 128, 64, 32, 16, LANES]
    return [w for w in widths if w <= best] + [w for w in widths if w > best]
