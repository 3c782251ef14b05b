"""The sizes of a problem's meshes and factors, and a sample's work in multiply-adds.

Work is modelled or counted, never timed, so that every run of a seed makes the same choices.
"""

import functools
import math
from contextlib import suppress

import basix
import numpy as np
from scipy import sparse

from spdefenics.fem.space import Space
from spdefenics.model.problem import Problem
from spdefenics.model.terms import LINEAR
from spdefenics.planning.varying_cost import Varying
from spdefenics.solvers.solver import SolveFailed
from spdefenics.stepping.binding import SOLVE, STATE, work_done
from spdefenics.stepping.level import Level
from spdefenics.stepping.paths import Paths
from spdefenics.stepping.resolution import Resolution

_TRIED = 3  # steps: a scheme may start in a way of its own, and the last stands for the rest
_ITERATIONS = 20  # of a Krylov method, each with one V-cycle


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


def sample_work(problem: Problem, resolution: Resolution) -> float:
    """Return a model of one sample's work, which needs no paths to be bound."""
    space = resolution.space
    step = 30 * space.dofmap.size + 4 * factor_entries(space.dofs, space.domain.dim) + 1000
    noise = sum(field.work for field in resolution.fields.values() if not field.drawn_once)
    entries = space.dofmap.size * space.dofmap.shape[1] / 2  # about those of a matrix
    factor = factor_entries(space.dofs, space.domain.dim)
    changes = Varying.of(problem).work(entries, factor, space.dofs, resolution.steps)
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
    return [_cost(level) for level in paths.levels]


def _cost(level: Level) -> float:
    resolution, bindings = level.resolution, level.system.bindings
    weight, steps = functools.cache(functools.partial(_weight, level)), resolution.steps
    by_step = []
    for n in range(1, min(steps, _TRIED) + 1):
        before = work_done(bindings)
        with suppress(SolveFailed), np.errstate(all="ignore"):  # the run itself will say so
            level.advance(n, 1)
        done = work_done(bindings) - before
        by_step.append(sum(weight(kind) * runs for kind, runs in done.items()))
    scheme = sum(by_step) + (steps - len(by_step)) * by_step[-1]
    noise = sum(resolution.fields[name].work for name in level.increments)
    noise *= steps * resolution.space.dofs / resolution.host.dofs
    return float(round(max(scheme, weight(SOLVE)) + noise))  # a steady problem has only its solve


def _weight(level: Level, kind: str) -> float:
    """Return the multiply-adds of one kind of work. Terms that are zero cost nothing."""
    space, loads, unknowns = level.resolution.space, level.system.loads, len(level.u)
    if kind == SOLVE:
        options = level.resolution.options
        if options is not None and options.get("ksp_type") != "preonly":
            return unknowns * _ITERATIONS * (3.8 * _entries(space) + 10 * space.dofs)
        return 2 * unknowns * factor_entries(space.dofs, space.domain.dim)
    if kind == STATE or (kind == "mass" and space.lumped):
        return unknowns * space.dofs
    rows = {t.unknown for t in loads.terms if t.role == kind}
    return len(rows) * (_entries(space) if kind in LINEAR else _quadrature(space))


def _entries(space: Space) -> int:
    """Count the pairs of dofs that share a cell."""
    cells, nodes = space.dofmap.shape
    starts = nodes * np.arange(cells + 1)
    touches = sparse.csr_array((np.ones(cells * nodes), space.dofmap.ravel(), starts))
    return int((touches.T @ touches).nnz)


def _quadrature(space: Space) -> int:
    """At each point two functions are read, and the result is shared out to the cell's dofs."""
    if space.lumped:
        return 3 * space.dofs
    _, weights = basix.make_quadrature(space.element.cell_type, space.quadrature_degree)
    return int(3 * space.dofmap.size * np.size(weights))
