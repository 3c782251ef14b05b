"""Choose the block width and the kind of solve from the problem's size and the memory at hand."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from spdefenics.blocks.block import LANES
from spdefenics.blocks.factor import factor_entries
from spdefenics.model.noise import Modes, Noise
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings
from spdefenics.model.time_grid import TimeGrid
from spdefenics.planning.cost import estimated_size
from spdefenics.planning.memory import Footprint, Needs
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.parallel import WORLD
from spdefenics.solvers.ksp import part_width

_BEST_WIDTHS = ((12, 2048), (40, 1024), (100, 256), (1000, 64), (math.inf, 32))  # by dofs
_WIDTHS = (2048, 1024, 512, 256, 128, 64, 32, 16, LANES)
_WIDE, _RECORDS = 256, 2**23  # a block is wider only while what it records takes fewer bytes


class OutOfMemory(InputError):
    """The run would not fit."""


@dataclass(frozen=True)
class Plan:
    """`widths` are the block widths that fit, the best first."""

    widths: list[int]
    direct: bool
    direct_eigenproblem: bool
    needed: float  # bytes for each rank

    def describe(self, settings: Settings, width: int) -> dict[str, Any]:
        """Return what was chosen, for a result's record."""
        kind = (
            "direct" if self.direct else "petsc_options" if settings.petsc_options else "multigrid"
        )
        eigenproblem = {"direct_eigenproblem": self.direct_eigenproblem}
        return {"kind": kind, "block_width": width, "ranks": WORLD.size} | eigenproblem


def make_plan(
    problem: Problem,
    settings: Settings,
    grid: TimeGrid,
    available: float,
    needs: Needs,
    modes: Mapping[str, Modes] | None = None,
) -> Plan:
    """Plan for a study's needs, or refuse. `modes` replaces the noises' stated truncations."""
    kept = [
        (noise, modes[name] if modes else noise.modes) for name, noise in noises(problem).items()
    ]

    def plan_for(team: int) -> Plan:
        footprint = Footprint(problem, settings, grid, needs, kept, team)
        return _best_plan(footprint, settings, needs, team, available)

    if (plan := plan_for(settings.ranks_per_sample)).widths:
        return plan
    _, dofs = estimated_size(problem, max(needs.refines or [settings.refine]), settings.degree)
    refusal = (
        f"This run would need about {plan.needed / 1e9:.3g} GB of memory on each rank, for "
        f"{dofs:.3g} dofs, and {available / 1e9:.3g} GB is available. Lower run.refine, "
        "noise.modes, run.samples, run.steps or the number of run.times; use fewer ranks on a "
        "node; or state the true limit as run.memory_gb."
    )
    teams = (settings.ranks_per_sample << doubling for doubling in range(1, 13))
    if team := next((team for team in teams if plan_for(team).widths), None):
        refusal += (
            f" Or share the mesh, as simulate and sample can: set run.ranks_per_sample = {team}, "
            f"and start {team} ranks that each have this much memory."
        )
    raise OutOfMemory(f"{refusal} {needs.remedy}".strip())


def _best_plan(
    footprint: Footprint, settings: Settings, needs: Needs, team: int, available: float
) -> Plan:
    """Return the quickest plan that fits, or else the smallest, with no widths."""
    mesh = footprint.finest
    # In 3D, MUMPS's factor would not shrink with the ranks that share the mesh.
    direct_eigenproblem = footprint.eigenproblem(direct=True) <= available
    direct_eigenproblem &= team == 1 or mesh.dim < 3
    floor = footprint.eigenproblem(direct=direct_eigenproblem and footprint.solves_eigenproblem)

    def peak(width: int, direct: bool) -> float:
        return max(floor, footprint.stepping(width, direct=direct))

    usual = next(width for most, width in _BEST_WIDTHS if mesh.dofs < most)
    while usual > _WIDE and 8 * usual * needs.observing(mesh.dofs) > _RECORDS:
        usual //= 2
    best = footprint.varying.best_width(usual, mesh.entries, factor_entries(mesh.dofs, mesh.dim))
    stated = needs.width or settings.block_width
    # A factor that fits solves faster than multigrid, up to some 10⁷ dofs in 3D, and more surely.
    for direct in (False,) if settings.petsc_options or team > 1 else (True, False):
        widest = best if direct else min(best, part_width(mesh.dofs))
        widths = [stated] if stated else _widths(widest, needs.samples, WORLD.size // team)
        if widths := [width for width in widths if peak(width, direct) <= available]:
            return Plan(widths, direct, direct_eigenproblem, peak(widths[0], direct))
    return Plan([], False, direct_eigenproblem, peak(stated or LANES, False))


def _widths(best: int, samples: int, teams: int) -> list[int]:
    """Wide blocks hide Python's share of a step on small meshes; narrow ones feed more ranks."""
    while best > LANES and best // 2 * teams >= samples:
        best //= 2
    return sorted(_WIDTHS, key=lambda width: width > best)


def noises(problem: Problem) -> dict[str, Noise]:
    """Return the problem's noises: those that drive it, and its random inputs."""
    driving = {
        name: driver.noise.under_divergence() if driver.under_divergence else driver.noise
        for name, driver in problem.drivers.items()
    }
    return {**driving, **problem.random}


def smoothing(problem: Problem, name: str) -> float:
    """Return how many derivatives the equations add to one of `noises`."""
    return problem.drivers[name].smoothing if name in problem.drivers else 0
