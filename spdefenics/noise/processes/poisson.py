"""Jumps: unit point masses at the times and places of a Poisson process."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import scipy
from numpy.typing import NDArray
from scipy import sparse

from spdefenics.blocks.block import Array, Matrix, Operation, new_block, product
from spdefenics.fem.space import Space
from spdefenics.fem.transfer import prolongation
from spdefenics.model.time_grid import Ends, TimeGrid
from spdefenics.noise.cost import NORMAL
from spdefenics.noise.fields import Field, variance_by_solves
from spdefenics.noise.processes.process import Process, View
from spdefenics.noise.streams import Source, StreamName
from spdefenics.solvers.choice import solver_for
from spdefenics.solvers.solver import Equations, Solver


@dataclass(eq=False)
class PointField(Field):
    """M⁻¹ w, where w holds each basis function's sum over the points: the masses' projection.

    Where g is constant, the load (g dW, v) is therefore exactly g Σ v(Xᵢ).
    """

    rate: float
    direct: bool

    @property
    def size(self) -> int:
        return self.space.dofs

    @property
    def work(self) -> float:
        return 50 * NORMAL + self.size * (10.0 if self.space.lumped else 150.0)

    def exact_coupling(self, coarse: Field) -> list[Matrix]:
        return [prolongation(coarse.space, self.space).T.tocsr()]

    def process(
        self, source: Source, name: StreamName, views: Sequence[View[Any]], width: int
    ) -> Process:
        return Jumps(source, name, views, width)

    def colour(self, normals: Array, out: Array) -> list[Operation]:
        """Bind `out` = the field of the load `normals`, which is used up."""
        space = self.space
        if space.lumped:
            return [product(sparse.diags_array(1 / space.weights, format="csr"), normals, out)]
        return [functools.partial(self._solver.bind(normals, out), out.shape[1])]

    @functools.cached_property
    def nodal_variance(self) -> Array:
        covariance = self.rate * self.space.consistent_mass
        if self.space.lumped:
            return covariance.diagonal() / self.space.weights**2
        load, out = new_block(self.size, 32), new_block(self.size, 32)
        return variance_by_solves(load, self.colour(load, out), out, covariance)

    @functools.cached_property
    def _solver(self) -> Solver:
        rows = np.arange(self.size, dtype=np.int32)
        equations = Equations.of_matrix(self.space.mass, rows, self.space.domain.dim)
        return solver_for(equations, None if self.direct else {"pc_type": "jacobi"})


class Jumps:
    """Draws the points of each root step in the finest mesh's cells, for every level.

    Levels of a curved domain differ in volume. So candidates fall a little more densely than any
    level needs, and each level keeps one with the chance that makes its own density exact.
    """

    def __init__(
        self, source: Source, name: StreamName, views: Sequence[View[PointField]], width: int
    ) -> None:
        finest, self._grid, _ = views[0]
        self._space = space = finest.space
        stretches = {field: _stretch(field.space, space) for field, _, _ in views}
        bound = np.max([_upper_bound(stretch) for stretch in stretches.values()], axis=0)
        self._chances = {field: stretch / bound[:, None] for field, stretch in stretches.items()}
        self._cell_ends = np.cumsum(bound) / bound.sum()
        rate = finest.rate * bound.sum() * basix.cell.volume(space.element.cell_type)
        self._thresholds = {k: _thresholds(rate * k) for k in self._grid.root_sizes}
        self._is_simplex = space.mesh.ufl_cell().is_simplex
        self._per_point = space.domain.dim + 2  # normals: for its cell, its mark and its place
        most = max(map(len, self._thresholds.values()))
        self._stream = source(name, 1 + self._per_point * most, width, None)
        self.seek: Callable[[int], None] = self._stream.seek

        self.sums: list[Array] = []
        self._levels: list[tuple[PointField, Ends, Array, list[Operation]]] = []
        made: dict[tuple[Field, TimeGrid], Array] = {}
        for field, grid, factors in views:
            if (field, grid) not in made:
                total, load = new_block(space.dofs, width), new_block(field.size, width)
                made[field, grid] = new_block(field.rows, width)
                (restriction,) = factors or [sparse.eye_array(space.dofs, format="csr")]
                finish = [product(restriction, total, load), *field.colour(load, made[field, grid])]
                self._levels.append((field, self._grid.ends_of(grid), total, finish))
                if grid != self._grid:
                    self.sums.append(total)
        self.increments = [made[field, grid] for field, grid, _ in views]
        self._level_of = [[*made].index((field, grid)) for field, grid, _ in views]

    def advance(self, n: int) -> None:
        """Take the finest grid's step n."""
        lanes, cells, marks, basis, _ = self._candidates(n)
        places = self._space.dofmap[cells], lanes[:, None]
        for field, ends, total, finish in self._levels:
            if n - 1 in ends:
                total.fill(0)
            kept = marks < np.einsum("pn,pn->p", basis, self._chances[field][cells])
            np.add.at(total, places, basis * kept[:, None])
            if n in ends:
                for operation in finish:
                    operation()

    def pieces(self, view: int, n: int, shares: Sequence[float]) -> Iterator[None]:
        """Divide a view's points between the shares, by their times."""
        field, ends, total, finish = self._levels[self._level_of[view]]
        first = next(m for m in range(n, 0, -1) if m - 1 in ends)
        whole, points, grid = self.increments[view].copy(), [], self._grid
        for m in range(first, n + 1):
            lanes, cells, marks, basis, order = self._candidates(m)
            root, depth, place = grid.node(m)
            self._stream.draw(root, 1)
            within = scipy.special.ndtr(self._stream.normals[order, lanes]) * 2**depth - place
            times = grid.time(m - 1) + within * grid.size(m)
            kept = marks < np.einsum("pn,pn->p", basis, self._chances[field][cells])
            points.append([x[kept] for x in (lanes, cells, basis, times)])
        lanes, cells, basis, times = map(np.concatenate, zip(*points, strict=True))
        start = grid.time(first - 1)
        pieces = np.searchsorted(np.cumsum(shares[:-1]), (times - start) / (grid.time(n) - start))
        for inside in (pieces == piece for piece in range(len(shares))):
            total.fill(0)
            np.add.at(
                total, (self._space.dofmap[cells[inside]], lanes[inside, None]), basis[inside]
            )
            for operation in finish:
                operation()
            yield
        self.increments[view][:] = whole

    def _candidates(self, n: int) -> tuple[NDArray[Any], ...]:
        """Return each point's lane, cell, uniform mark, basis functions [point, node], and place
        among its lane's points."""
        normals, space, node = self._stream.normals, self._space, self._grid.node(n)
        self._stream.draw(node.root)
        counts = np.searchsorted(self._thresholds[self._grid.size(n) * 2**node.depth], normals[0])
        order, lanes = np.nonzero(np.arange(counts.max())[:, None] < counts)
        by_point = normals[1:].reshape(-1, self._per_point, len(counts))
        uniforms = scipy.special.ndtr(by_point[order, :, lanes])
        if node.depth:  # each of the root's points has a uniform time, and so falls in one piece
            self._stream.draw(node.root, 1)
            pieces = np.floor(scipy.special.ndtr(normals[order, lanes]) * 2**node.depth)
            inside = np.minimum(pieces, 2**node.depth - 1) == node.place
            order, lanes, uniforms = order[inside], lanes[inside], uniforms[inside]
        cells, places = np.searchsorted(self._cell_ends[:-1], uniforms[:, 0]), uniforms[:, 2:]
        if self._is_simplex:  # the gaps between sorted uniforms are uniform in a simplex
            places = np.diff(np.sort(places), prepend=0)
        basis = space.basis_at(places.copy()) if len(lanes) else np.empty((0, len(space.nodes)))
        return lanes, cells, uniforms[:, 1], basis, order


def _thresholds(mean: float) -> Array:
    """Return levels of which a standard normal exceeds a Poisson count with this mean."""
    return np.asarray(-scipy.special.ndtri(scipy.special.pdtrc(range(most_points(mean)), mean)))


def most_points(mean: float) -> int:
    """Return a count that is exceeded with a chance below 1e-16."""
    if mean < 0.1:
        return math.ceil(-16 / math.log10(max(mean, 1e-16)))
    return math.ceil(mean + 9 * math.sqrt(mean) + 14)


def _stretch(level: Space, finest: Space) -> Array:
    """Return a level's volume per unit of the finest cells' reference volume, [cell, node].

    It is the projection of the Jacobian on each cell's basis, so that the mean load is exact.
    """
    rule = basix.make_quadrature(level.element.cell_type, 2 * level.degree)
    points, weights = map(np.asarray, rule)
    basis = level.basis_at(points)
    nodal = np.linalg.solve(basis.T * weights @ basis, level.cell_masses().sum(axis=2).T).T
    if level.domain is finest.domain:
        return nodal
    coarse, fine = (Space(space.domain, space.degree, broken=True) for space in (level, finest))
    function = np.empty(coarse.dofs)
    function[coarse.dofmap] = nodal * (level.domain.cells / finest.domain.cells)
    return (prolongation(coarse, fine) @ function)[fine.dofmap]


def _upper_bound(nodal: Array) -> Array:
    """Bound each cell's polynomial by its values [cell, node]; no element overshoots twofold."""
    return (nodal.max(axis=1) + nodal.min(axis=1)) / 2 + np.ptp(nodal, axis=1)
