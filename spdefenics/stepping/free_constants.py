"""Constants that the equations leave free, as -laplace(psi) = omega does on a torus.

Each is fixed by a zero mean. A multiplier takes up what the data then have too much of, which may
be no more than the error of quadrature.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from spdefenics.blocks.block import LANES, Array, new_block, product
from spdefenics.fem.space import Space
from spdefenics.model.problem import Problem
from spdefenics.runtime.errors import ComputationError, InputError
from spdefenics.runtime.team import cannot_share
from spdefenics.solvers.choice import solver_for
from spdefenics.solvers.solver import Equations, Options, Rows, Solve, SolveFailed
from spdefenics.stepping.dirichlet import Dirichlet


@dataclass(frozen=True)
class FreeConstants:
    """For each constant, a row of `means` weighs its unknown, and one of `sources` its line."""

    means: sparse.csr_array
    sources: sparse.csr_array
    names: list[tuple[str, str]]  # of that unknown and that line
    most_excess: float  # as a share of the data's absolute integral


def free_constants(problem: Problem, space: Space, dirichlet: Dirichlet) -> FreeConstants | None:
    """Return the free constants of all connected parts of the mesh, if there are any."""
    names, dofs = problem.unknowns, space.dofs
    static = np.array([not each.evolves for each in problem.equations.values()])
    if not static.any():
        return None
    parts = connected_components(space.neighbours, directed=False)[1]
    parts *= space.team.size == 1  # a rank cannot tell how the shares are connected
    weights, found = space.mass.sum(axis=1), []
    for part in np.unique(parts):
        inside = np.flatnonzero(parts == part)

        def without(rows: Rows, part: int = part) -> Array:
            touched = np.unique(rows[parts[rows % dofs] == part] // dofs)
            return np.setdiff1d(np.flatnonzero(static), np.hstack(space.team.everyones(touched)))

        columns, lines = without(dirichlet.fixed), without(dirichlet.dropped)
        response = problem.response_to_constants[np.ix_(lines, columns)]
        own = problem.response_to_constants.diagonal() == 0
        loose = zip(_loose(response, columns, own), _loose(response.T, lines, own), strict=False)
        found += [(column, line, inside) for column, line in loose]
    if not found:
        return None
    if space.team.size > 1:
        raise cannot_share(f"equation.pde's {names[found[0][0]]}, which only a zero mean fixes")

    def rows(place: int) -> sparse.csr_array:
        columns = [each[place] * dofs + each[2] for each in found]
        values = np.concatenate([weights[each[2]] for each in found])
        start = np.cumsum([0, *map(len, columns)])
        return sparse.csr_array(
            (values, np.concatenate(columns), start), (len(found), len(names) * dofs)
        )

    # Nodal quadrature errs like h², and so does a polygon that stands for a curved boundary.
    error = (space.domain.h / np.linalg.norm(np.ptp(space.mesh.geometry.x, axis=0))) ** 2
    pairs = [(names[u], names[line]) for u, line, _ in found]
    return FreeConstants(rows(0), rows(1), pairs, float(np.clip(error, 1e-3, 0.05)))


def _loose(matrix: Array, labels: Array, preferred: Array) -> list[int]:
    """Return labels of columns that, once they are fixed, leave a matrix no null space."""
    if not matrix.size:
        return []
    sizes = abs(matrix).max(axis=1, keepdims=True)
    matrix = matrix / np.where(sizes > 0, sizes, 1)
    null = linalg.null_space(matrix / np.maximum(abs(matrix).max(axis=0), 1e-300), rcond=1e-13)
    if not null.size:
        return []
    order = linalg.qr(null.T * np.where(preferred[labels], 1e6, 1), mode="r", pivoting=True)[1]
    return [int(each) for each in labels[order[: null.shape[1]]]]


class ZeroMeanSolver:
    """Solves A x + sourcesᵀ λ = b with means x = 0.

    That system has dense rows. So A is made regular by a spring at one node for each constant,
    and the springs' pull is taken out again, along with λ.
    """

    def __init__(
        self, equations: Equations, options: Options | None, free: FreeConstants, *, checked: bool
    ) -> None:
        matrix, self._free, self._checked = equations.matrix, free, checked
        count, size = free.means.shape
        tied, pulled = (each.indices[each.indptr[:-1]] for each in (free.means, free.sources))
        strength = abs(matrix[pulled]).max(axis=1).toarray().ravel()
        at_tied = sparse.csr_array((np.ones(count), (np.arange(count), tied)), (count, size))
        pulls = sparse.csr_array((strength, (pulled, np.arange(count))), (size, count))
        springs = pulls @ at_tied
        regular = sparse.csr_array(matrix + springs), equations.row_sums + springs.sum(axis=1)
        self._solver = solver_for(
            replace(equations, matrix=regular[0], row_sums=regular[1]), options
        )

        loads, responses = (new_block(size, -(-2 * count // LANES) * LANES) for _ in range(2))
        loads[:, : 2 * count] = sparse.hstack([pulls, -free.sources.T]).toarray()
        try:
            self._solver.bind(loads, responses)(2 * count)
        except SolveFailed as failure:
            raise ComputationError(
                f"The KSP did not converge ({failure.reason}) while the zero mean of "
                f"{free.names[0][0]} was set up. Choose another solver in run.petsc_options."
            ) from None
        self._responses = sparse.csr_array(responses[:, : 2 * count])
        self._conditions = sparse.csr_array(sparse.vstack([at_tied, free.means]))
        small = self._conditions @ responses[:, : 2 * count] - np.diag(np.repeat([1, 0], count))
        self._inverse = -np.linalg.inv(small)

        # What the lines' own unknowns balance is the measure of their data.
        own = free.sources.sum(axis=0) != 0
        self._balance = sparse.csr_array(matrix[own] @ sparse.diags_array(1.0 * own))
        self._rounding = 1e-11 * abs(self._balance).sum()
        self._volumes, self._largest = free.sources.sum(axis=1)[:, None], 0.0

    def bind(self, rhs: Array, out: Array) -> Solve:
        count, width = len(self._free.names), out.shape[1]
        gaps, amounts = new_block(2 * count, width), new_block(2 * count, width)
        balanced = new_block(self._balance.shape[0], width)
        regular, weigh = self._solver.bind(rhs, out), product(self._balance, out, balanced)
        corrections = [
            product(self._conditions, out, gaps),
            product(sparse.csr_array(self._inverse), gaps, amounts),
            product(self._responses, amounts, out, add=True),
        ]

        def solve(samples: int) -> None:
            regular(samples)
            for correction in corrections:
                correction()
            excess = self._volumes * amounts[count:, :samples]
            if self._checked and abs(excess).max() > self._free.most_excess * self._largest:
                weigh()
                # The largest so far, since a decaying flow keeps the excess that it began with.
                data = abs(balanced[:, :samples]).sum(axis=0).max()
                data += self._rounding * abs(out[:, :samples]).max()
                self._largest = max(self._largest, data)
                require_solvable(self._free, excess, self._largest)

        return solve


def require_solvable(free: FreeConstants, excess: Array, data: float) -> None:
    """Refuse data whose `excess[constant, sample]` is more than quadrature explains."""
    constant, sample = np.unravel_index(abs(excess).argmax(), excess.shape)
    if (
        abs(worst := excess[constant, sample])
        > free.most_excess * data + 1e-13 * free.sources.sum()
    ):
        unknown, line = free.names[constant]
        raise InputError(
            f"equation.pde: the line of {line} has no solution. Nothing fixes the level of "
            f"{unknown}, so the line's sources and fluxes must add up to 0, but they are off by "
            f"{abs(worst):.3g}. Subtract their mean, as in f - integral(f)/integral(1), or hold "
            f"{unknown} on a boundary."
        )
