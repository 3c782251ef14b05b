"""Gaussian fields on a mesh, each a linear map from independent normals to nodal values."""

import functools
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from scipy import sparse

from spdefenics.blocks.block import Array, Operation, new_block, product
from spdefenics.blocks.factor import Factor, ordered
from spdefenics.fem.space import Indices, Space
from spdefenics.fem.transfer import prolongation
from spdefenics.noise.rational import inverse_power
from spdefenics.noise.regularity import NoiseReport
from spdefenics.solvers.ksp import bind_solver

type _Solves = tuple[Array, list[Operation], Array]  # a load, what colours it, and the field


@dataclass(eq=False)
class BasisField:
    """Σ √qⱼ eⱼ zⱼ. `basis[dof, j]` is √qⱼ eⱼ, held once per node."""

    space: Space
    report: NoiseReport
    q: Array
    basis: Array

    @property
    def size(self) -> int:
        """The number of normals that one field takes."""
        return len(self.q)

    @property
    def work(self) -> float:
        """Roughly the multiply-adds that one field takes."""
        return self.basis.size + 100.0 * self.size

    def colour(self, normals: Array, out: Array) -> list[Operation]:
        """Bind `out` = the field of `normals`."""
        return [product(self.basis, normals, out)]

    @functools.cached_property
    def variance(self) -> fem.Function:
        """Σ qⱼ eⱼ(x)², exactly: a function of twice the degree."""
        squares = Space(self.space.domain, 2 * self.space.degree)
        lift, variance = prolongation(self.space, squares), fem.Function(squares.V)
        for first in range(0, self.size, 8):
            variance.x.array[:] += np.square(lift @ self.basis[:, first : first + 8]).sum(axis=1)
        return variance


@dataclass(eq=False)
class UntruncatedField:
    """(shift + A_h)^(−r/2) M⁻¹ w for a white-noise load w: every discrete mode, by sparse solves.

    `operator` is K + shift M, and `lowest` its least eigenvalue over M.
    """

    space: Space
    report: NoiseReport
    operator: sparse.csr_array
    free: Indices
    r: float
    lowest: float
    direct: bool
    variance = None  # the diagonal of the covariance has no sparse formula

    def __post_init__(self) -> None:
        self._bound: dict[int, _Solves] = {}  # by width, so that all step sizes share the factors

    @property
    def size(self) -> int:
        """One normal for each node of each cell."""
        return self.space.dofmap.size

    @property
    def work(self) -> float:
        """Roughly the multiply-adds that one field takes."""
        solves = sum(map(len, self._stages))
        return 120.0 * self.size + 150.0 * self.space.domain.dim * solves * self.space.dofs

    @functools.cached_property
    def _stages(self) -> list[list[tuple[float, float]]]:
        """Factors of λ^(−r/2), each a sum of terms 1/(α λ + β) given as (α, β)."""
        whole, fraction = divmod(round(self.r / 2, 12), 1)
        stages = [[(1.0, 0.0)]] * int(whole)
        if fraction:
            # Gershgorin's bound, with room for M being below its diagonal.
            highest = 10 * (abs(self.operator).sum(axis=1) / self.space.mass.diagonal()).max()
            weights, poles = inverse_power(fraction, 0.9 * self.lowest, highest)
            stages.append(list(zip(1 / weights, poles / weights, strict=True)))
        return stages or [[(0.0, 1.0)]]

    @functools.cached_property
    def _pick(self) -> sparse.csr_array:
        """Takes the free dofs in their order of elimination, in which a sweep streams memory."""
        rows = ordered(self.operator + self.space.mass, self.free, self.space.domain.dim)
        return sparse.eye_array(self.space.dofs, format="csr")[rows]

    def colour(self, normals: Array, out: Array) -> list[Operation]:
        """Bind `out` = the field of `normals`."""
        if (width := out.shape[1]) not in self._bound:
            self._bound[width] = self._bind_solves(width)
        load, solves, coloured = self._bound[width]
        whiten = [product(self.space.white, normals, out), product(self._pick, out, load)]
        return [*whiten, *solves, product(self._pick.T.tocsr(), coloured, out)]

    def _bind_solves(self, width: int) -> _Solves:
        pick, rows = self._pick, np.arange(len(self.free), dtype=np.int32)
        operator, mass = (pick @ each @ pick.T for each in (self.operator, self.space.mass))
        load, term, total = (new_block(len(rows), width) for _ in range(3))

        @functools.cache
        def factor(alpha: float, beta: float) -> Factor:
            return Factor(alpha * operator + beta * mass, rows)

        def solve(alpha: float, beta: float, block: Array) -> Operation:
            if self.direct:
                return factor(alpha, beta).sweep(block, block)
            matrix, dim = alpha * operator + beta * mass, self.space.domain.dim
            return functools.partial(
                bind_solver(matrix, rows, block, block, dim=dim, options={}), width
            )

        operations, field = [], load
        for number, (*others, last) in enumerate(self._stages):
            if number:
                operations.append(product(mass, field, term))
                field, term = term, field
            for index, each in enumerate(others):
                block = term if index else total
                operations += [functools.partial(np.copyto, block, field), solve(*each, block)]
                if index:
                    operations.append(functools.partial(np.add, total, term, total))
            operations.append(solve(*last, field))
            if others:
                operations.append(functools.partial(np.add, field, total, field))
        return load, operations, field


type Field = BasisField | UntruncatedField
