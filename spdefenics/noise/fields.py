"""Gaussian fields on a mesh, each a linear map from independent normals to nodal values."""

import functools
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from scipy import sparse

from spdefenics.fem.blocks import Array, Operation, new_block, product
from spdefenics.fem.solver import bind_solver
from spdefenics.fem.space import Indices, Space
from spdefenics.fem.transfer import prolongation
from spdefenics.noise.rational import inverse_power
from spdefenics.noise.regularity import NoiseReport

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

    def colour(self, normals: Array, out: Array) -> list[Operation]:
        """Bind `out` = the field of `normals`."""
        if (width := out.shape[1]) not in self._bound:
            self._bound[width] = self._bind_solves(width)
        load, solves, coloured = self._bound[width]
        whiten = product(self.space.white, normals, load)
        return [whiten, *solves, functools.partial(np.copyto, out, coloured)]

    def _bind_solves(self, width: int) -> _Solves:
        space = self.space
        load, spent, term, out = (new_block(space.dofs, width) for _ in range(4))
        options: dict[str, str | None] | None = None if self.direct else {}

        @functools.cache
        def solve(alpha: float, beta: float, alone: bool, first: bool) -> Operation:
            matrix = alpha * self.operator + beta * space.mass
            rhs, target = load if alone else spent, out if first else term
            bound = bind_solver(
                matrix, self.free, rhs, target, dim=space.domain.dim, options=options
            )
            return functools.partial(bound, width)

        operations = []
        for number, stage in enumerate(self._stages):
            if number:
                operations.append(product(space.mass, out, load))
            for index, (alpha, beta) in enumerate(stage):
                last = index == len(stage) - 1
                if not last:  # a solve uses up its right-hand side
                    operations.append(functools.partial(np.copyto, spent, load))
                operations.append(solve(alpha, beta, last, index == 0))
                if index:
                    operations.append(functools.partial(np.add, out, term, out))
        return load, operations, out


type Field = BasisField | UntruncatedField
