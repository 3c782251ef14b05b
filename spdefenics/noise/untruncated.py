"""(shift + A)^(−r/2) times white noise, with every mode that the mesh holds."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from scipy import sparse

from spdefenics.blocks.block import Array, Operation, in_turn, new_block, product
from spdefenics.blocks.factor import Factor, ordered
from spdefenics.noise.bases.cache import cached
from spdefenics.noise.bases.rational import inverse_power
from spdefenics.noise.cost import NORMAL, Cost, MeshSize
from spdefenics.noise.fields import Field, MatrixField, WhiteBasedField, variance_by_solves
from spdefenics.noise.report import NoiseReport
from spdefenics.noise.site import Site
from spdefenics.runtime.layout import Layout
from spdefenics.runtime.parallel import found_once
from spdefenics.runtime.shared_memory import found_and_shared
from spdefenics.solvers.choice import solver_for
from spdefenics.solvers.direct import node_factor
from spdefenics.solvers.solver import Equations, Solver
from spdefenics.solvers.spread import added_up

MOST_DENSE = 1100  # dofs up to which a full basis is quicker than solves with a consistent mass
_MOST_FOR_ITO = 5000  # dofs up to which Itô's correction is worth the exact variance

type _Solves = tuple[Array, list[Operation], Array]  # a load, what colours it, and the field


def prefers_basis(size: MeshSize) -> bool:
    """Say whether a plain basis of all the eigenfunctions should stand in for `power_field`."""
    return not size.lumped and size.dofs <= MOST_DENSE


def cost(size: MeshSize, r: float) -> Cost:
    """Return the memory that `power_field` takes."""
    if size.lumped and r == 0:
        return Cost(held=40 * size.dofs, normals=size.dofs)
    if _prefers_dense(size, r):
        return Cost.of_eigenbasis(size, size.dofs)
    whole, terms = _solves(size, r)
    return Cost(
        held=150 * size.entries,
        normals=size.dofs if size.lumped else size.cell_nodes,
        rows=3 * size.dofs,
        solvers=min(whole, 1) + terms,
        workspace=Cost.of_eigenbasis(size, 1).workspace if r else 0,
        solves_eigenproblem=r > 0,
    )


def power_field(
    site: Site,
    report: NoiseReport,
    operator: sparse.csr_array,
    r: float,
    spectrum: Callable[[int], tuple[Array, Array]],
    *,
    shifted: bool,
) -> Field:
    """Collective. Return the field by its cheapest method. `operator` is K + shift M, and
    `spectrum(n)` finds its first n eigenpairs.

    On a lumped space each method takes one normal a free node, and all give the same field.
    """
    space, free = site.space, site.free
    white = sparse.csr_array(space.white[:, free]) if space.lumped else space.white
    if space.lumped and r == 0:
        scale = sparse.csr_array(sparse.diags_array(1 / space.weights) @ white)
        return MatrixField(space, report, white, free, scale)
    if not space.layout.is_shared and _prefers_dense(site.size(len(free)), r):

        def dense_root() -> tuple[Array, None]:
            eigenvalues, vectors = spectrum(len(free))
            return (vectors * eigenvalues ** (-r / 2)) @ (white.T @ vectors).T, None

        return MatrixField(space, report, white, free, found_and_shared(dense_root)[0])
    # A fractional power needs the least eigenvalue. With no shift, finding it also refuses a 0.
    is_needed = r and (round(r / 2, 12) % 1 or not shifted)
    lowest = found_once(lambda: float(spectrum(1)[0][0])) if is_needed else 1.0
    return SolvedField(space, report, white, free, operator, r, lowest, site.direct)


def _solves(size: MeshSize, r: float) -> tuple[int, int]:
    """Return the solves for the whole part of r/2, and about how many its fraction takes."""
    whole, fraction = divmod(round(r / 2, 12), 1)
    decades = 2 / size.dim * math.log10(size.dofs) + (0 if size.lumped else 1.5)
    return int(whole) or int(r == 0), math.ceil(1.5 + 1.3 * decades) if fraction else 0


def _prefers_dense(size: MeshSize, r: float) -> bool:
    rows = (size.dofs ** (1 / size.dim) + 2) ** size.dim  # a dense root has the boundary's too
    return size.lumped and rows <= _solve_work(size.dofs, size.dim) * sum(_solves(size, r))


def _solve_work(dofs: float, dim: int) -> float:
    """Return a solve's measured time for each dof, in multiply-adds of a dense product."""
    return {1: 27, 2: 7 * math.log2(dofs + 1), 3: 16 * dofs ** (1 / 3)}[dim]


def _absolute_sums(matrix: sparse.csr_array, layout: Layout) -> Array:
    """Return the sums of |entries| along each row, after the ranks' shares are added up."""
    starts, _, entries = added_up(matrix, layout).getValuesCSR()
    rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return layout.spread(np.bincount(rows, abs(entries), len(starts) - 1))


@dataclass(eq=False)
class SolvedField(WhiteBasedField):
    """(shift + A)^(−r/2) M⁻¹ w for a white-noise load w, by sparse solves.

    `operator` is K + shift M, and `lowest` its least eigenvalue over M.
    """

    operator: sparse.csr_array
    r: float
    lowest: float
    direct: bool

    def __post_init__(self) -> None:
        self._bound: dict[int, _Solves] = {}  # by width, so that all step sizes share the blocks
        self._solvers: dict[tuple[float, float], Factor | Solver] = {}  # for every width

    @property
    def work(self) -> float:
        solves, dim = sum(map(len, self._stages)), self.space.domain.dim
        solve = 150.0 * dim * self.space.dofs
        if self.space.lumped:
            solve = _solve_work(self.size, dim) * self.size
        return self.copies * ((NORMAL + 20) * self.size + solves * solve)

    @functools.cached_property
    def _stages(self) -> list[list[tuple[float, float]]]:
        """Factors of λ^(−r/2), each a sum of terms 1/(α λ + β) given as (α, β)."""
        whole, fraction = divmod(round(self.r / 2, 12), 1)
        stages = [[(1.0, 0.0)]] * int(whole)
        if fraction:
            # Gershgorin's bound, with room for a consistent M being below its diagonal.
            layout, diagonal = self.space.layout, self.space.mass.diagonal()
            rows = _absolute_sums(self.operator, layout) / layout.combine(diagonal)
            highest = layout.max(rows[self.free].max() if self.space.lumped else 10 * rows.max())
            weights, poles = inverse_power(fraction, 0.9 * self.lowest, highest)
            stages.append(list(zip(1 / weights, poles / weights, strict=True)))
        return stages or [[(0.0, 1.0)]]

    @functools.cached_property
    def _pick(self) -> sparse.csr_array:
        """Selects the free dofs, in the order in which the solves read memory: that of elimination
        for a factor, and the mesh's for an iteration."""
        rows = self.free
        if self.direct:
            rows = ordered(self.operator + self.space.mass, rows, self.space.domain.dim)
        return sparse.eye_array(self.space.dofs, format="csr")[rows]

    def colour(self, normals: Array, out: Array) -> list[Operation]:
        load, solves, coloured = self._solves(out.shape[1])
        if self.space.lumped:
            whiten = [product(sparse.csr_array(self._pick @ self.white), normals, load)]
        else:  # in the mesh's own order, the cells' normals are read as a stream
            whiten = [product(self.white, normals, out), product(self._pick, out, load)]
        return [*whiten, *solves, product(self._pick.T.tocsr(), coloured, out)]

    def variance_of(self, load: Array) -> Callable[[], Array]:
        picked, solves, solved = self._solves(load.shape[1])
        mass, weighted = self._pick @ self.space.mass @ self._pick.T, new_block(*solved.shape)
        run = in_turn([product(self._pick, load, picked), *solves, product(mass, solved, weighted)])

        def variance() -> Array:
            run()
            return np.asarray(self.space.layout.sum(np.einsum("ij,ij->j", solved, weighted)))

        return variance

    def _solves(self, width: int) -> _Solves:
        if width not in self._bound:
            self._bound[width] = self._bind_solves(width)
        return self._bound[width]

    @functools.cached_property
    def nodal_variance(self) -> Array:
        self.space.layout.require_whole('a scheme that needs the variance of noise.modes = "all"')

        def compute() -> tuple[Array]:
            mass = self._pick @ self.space.mass @ self._pick.T
            return (self._pick.T @ variance_by_solves(*self._bind_solves(32), mass),)

        return cached((self.operator, self.space.mass, self.free, self._stages), compute)[0]

    @functools.cached_property
    def variance(self) -> fem.Function | None:
        affordable = self.space.lumped and len(self.free) <= _MOST_FOR_ITO
        return self._at_nodes() if affordable and not self.space.layout.is_shared else None

    def _solver(self, matrix: sparse.csr_array) -> Factor | Solver:
        rows = np.arange(len(self.free), dtype=np.int32)
        if self.direct:
            return node_factor(matrix, rows)
        layout = self.space.layout.of(self._pick.indices)
        return solver_for(Equations.of_matrix(matrix, rows, self.space.domain.dim, layout), {})

    def _bind_solves(self, width: int) -> _Solves:
        pick = self._pick
        operator, mass = (pick @ matrix @ pick.T for matrix in (self.operator, self.space.mass))
        load, term, total = (new_block(len(self.free), width) for _ in range(3))

        def solve(alpha: float, beta: float, block: Array) -> Operation:
            if (alpha, beta) not in self._solvers:
                self._solvers[alpha, beta] = self._solver(alpha * operator + beta * mass)
            if isinstance(solver := self._solvers[alpha, beta], Factor):
                return solver.sweep(block, block)
            return functools.partial(solver.bind(block, block), width)

        operations, field = [], load
        for number, (*others, last) in enumerate(self._stages):
            if number:
                operations.append(product(mass, field, term))
                field, term = term, field
            for index, pole in enumerate(others):
                block = term if index else total
                operations += [functools.partial(np.copyto, block, field), solve(*pole, block)]
                if index:
                    operations.append(functools.partial(np.add, total, term, total))
            operations.append(solve(*last, field))
            if others:
                operations.append(functools.partial(np.add, field, total, field))
        return load, operations, field
