"""The sizes of a problem's meshes and factors, and a sample's work in multiply-adds.

Work is modelled or counted, never timed, so that every run of a seed makes the same choices.
"""

import functools
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import basix
import numpy as np

from spdefenics.blocks.block import LANES
from spdefenics.blocks.factor import factor_entries
from spdefenics.fem.space import Space
from spdefenics.model.placeholders import Reads
from spdefenics.model.problem import Problem
from spdefenics.model.terms import LINEAR
from spdefenics.model.time_grid import TimeGrid
from spdefenics.solvers.solver import SolveFailed
from spdefenics.stepping.binding import SOLVE, STATE, work_done
from spdefenics.stepping.level import Level
from spdefenics.stepping.paths import Paths
from spdefenics.stepping.resolution import Resolution

_TRIED = 3  # steps; a scheme's first may differ, and the others stand for all the rest
_JACOBIAN = "jacobian"  # a kind of work
_ITERATIONS = 20  # of a Krylov method, each with one V-cycle
_CACHE = 8e6  # bytes: a block's factors are read in every step, and should stay in the cache
_SHARING_WIDTH = 128  # samples, over which a step's one factorisation is hardly felt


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


@dataclass(frozen=True)
class Varying:
    """How a problem's matrices depend on t, on the unknowns or on the sample, and what that costs.

    The methods take one unknown's sizes on one mesh: the `entries` of its matrix, and those of its
    Cholesky `factor`.

    Attributes:
        terms: How many coefficients of linear terms vary.
        triangles: Their factors' size, in units of `factor`.
        by_sample: Whether each sample has a matrix of its own.
        by_step: Whether each step has.
    """

    terms: int
    triangles: int
    by_sample: bool
    by_step: bool

    @classmethod
    def of(cls, problem: Problem) -> Self:
        terms, triangles, reads = 0, 0, Reads()
        for equation in problem.equations.values():
            if varying := [t.reads for t in equation.terms if t.role in LINEAR and t.reads.varies]:
                coupled = len(equation.coupled_with)
                terms += min(len(varying), 3) + coupled  # regions share a matrix
                reads |= Reads.union(varying)
                triangles += 2 * (1 + coupled) ** 2 if coupled else 1 + bool(equation.letters("b"))
        return cls(terms, triangles, bool(reads.names), bool(reads.unknowns) or reads.t)

    def held(self, entries: float) -> float:
        """Return the bytes of its patterns and shared matrices."""
        return (60 + 16 * self.terms) * entries if self.terms else 0

    def lane(self, entries: float, factor: float, direct: bool) -> float:
        """Return the bytes for each sample of a block."""
        solvers = 8 * self.triangles * factor if direct else 70 * entries
        return 8 * (self.terms + 1) * entries + solvers if self.by_sample else 0

    def best_width(self, usual: int, entries: float, factor: float) -> int:
        """Return the best block width, given that for a constant operator."""
        if self.terms and not self.by_sample:
            return max(usual, _SHARING_WIDTH if entries < 2e5 else 0)
        while usual > LANES and usual * self.lane(entries, factor, True) > _CACHE:
            usual //= 2
        return usual

    def work(self, entries: float, factor: float, dofs: float, grid: TimeGrid) -> float:
        """Return the multiply-adds of one sample's assemblies and factorisations."""
        once = 30 * self.terms * entries + self.triangles * factor**2 / dofs
        matrices = grid.steps if self.by_step else len(grid.sizes)
        return once * matrices / (1 if self.by_sample else _SHARING_WIDTH)


def sample_work(problem: Problem, resolution: Resolution) -> float:
    """Return a model of one sample's work, which needs no paths to be bound."""
    space = resolution.space
    factor = factor_entries(space.dofs, space.domain.dim)
    step = 30 * space.dofmap.size + 4 * factor + 1000
    noise = sum(field.work for field in resolution.fields.values() if not field.drawn_once)
    entries = space.dofmap.size * space.dofmap.shape[1] / 2  # about those of a matrix
    changes = Varying.of(problem).work(entries, factor, space.dofs, resolution.grid)
    return (resolution.steps + 4) * (len(problem.unknowns) * step + noise) + changes


def path_costs(paths: Paths) -> list[float]:
    """Return each level's cost, as if it ran alone on its own mesh. It uses up the paths' state.

    Sample 0 takes a few steps, so the count is the same for every block width and rank count.
    """
    paths.start(0, 1)
    last = paths.grid.nearest(max(level.grid.time(1) for level in paths.levels))
    for name in paths.levels[0].increments:
        for n in range(1, last + 1):  # until every level has an increment
            paths.increment(name, 0, n)
    return [_level_cost(level) for level in paths.levels]


def _level_cost(level: Level) -> float:
    resolution = level.resolution
    weight, steps = functools.cache(functools.partial(_weight, level)), resolution.steps
    by_step = []
    for n in range(1, min(steps, _TRIED) + 1):
        before = _work_done(level)
        with suppress(SolveFailed), np.errstate(all="ignore"):  # the run itself will say so
            level.advance(n, 1)
        done = _work_done(level) - before
        by_step.append(sum(weight(kind) * runs for kind, runs in done.items()))
    # One sample's need of shorter steps says nothing of the later ones, unless it has it in all.
    scheme = sum(by_step) + (steps - len(by_step)) * min(by_step[1:] or by_step)
    noise = sum(resolution.fields[name].work for name in level.increments)
    noise *= steps * resolution.space.dofs / resolution.host.dofs
    return float(round(max(scheme, weight(SOLVE)) + noise))  # a steady problem has only its solve


def _work_done(level: Level) -> Counter[str]:
    """Return the scheme's work so far, with that of the robust step."""
    work = work_done(level.system.bindings)
    for stage in (robust.stage for robust in level.system.robust.values()):
        work.update({SOLVE: stage.solves, "drift": stage.solves, _JACOBIAN: stage.jacobians})
    return work


def _weight(level: Level, kind: str) -> float:
    """Return the multiply-adds of one kind of work. Terms that are zero cost nothing."""
    space, loads, unknowns = level.resolution.space, level.system.loads, len(level.u)
    if kind == _JACOBIAN:
        factor = factor_entries(space.dofs, space.domain.dim)
        return 30 * unknowns**2 * space.neighbours.nnz + unknowns**3 * factor**2 / space.dofs
    if kind == SOLVE:
        options = level.resolution.options
        if options is not None and options.get("ksp_type") != "preonly":
            return unknowns * _ITERATIONS * (3.8 * space.neighbours.nnz + 10 * space.dofs)
        return 2 * unknowns * factor_entries(space.dofs, space.domain.dim)
    if kind == STATE or (kind == "mass" and space.lumped):
        return unknowns * space.dofs
    rows = {t.unknown for t in loads.terms if t.role == kind}
    return len(rows) * (space.neighbours.nnz if kind in LINEAR else _quadrature(space))


def _quadrature(space: Space) -> int:
    """Return a load's work: at each point it reads two functions, and adds to the cell's dofs."""
    if space.lumped:
        return 3 * space.dofs
    _, weights = basix.make_quadrature(space.element.cell_type, space.quadrature_degree)
    return int(3 * space.dofmap.size * np.size(weights))
