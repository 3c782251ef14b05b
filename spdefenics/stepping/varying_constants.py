"""Free constants under a matrix that varies, as for flow through a periodic random medium."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from spdefenics.blocks.block import Array, new_block
from spdefenics.solvers.solver import Solve, Solver, VaryingEquations
from spdefenics.stepping.free_constants import FreeConstants, require_solvable


def springs_of(free: FreeConstants) -> sparse.coo_array:
    """Mark, for each constant, the entry that ties one node of its unknown to one of its line."""
    tied, pulled = (each.indices[each.indptr[:-1]] for each in (free.means, free.sources))
    return sparse.coo_array((np.ones(len(tied)), (pulled, tied)), (free.means.shape[1],) * 2)


class VaryingZeroMeanSolver:
    """Does as `ZeroMeanSolver`, sample by sample. It adds its springs to the matrices given."""

    def __init__(
        self,
        equations: VaryingEquations,
        make: Callable[[VaryingEquations], Solver],
        free: FreeConstants,
        *,
        checked: bool,
    ) -> None:
        self._matrices, self._solver = equations.matrices, make(equations)
        self._free, self._checked, self._largest = free, checked, 0.0
        self._pulled, self._tied = springs_of(free).coords
        count, size = free.means.shape
        at_tied = sparse.csr_array((np.ones(count), (np.arange(count), self._tied)), (count, size))
        self._conditions = sparse.csr_array(sparse.vstack([at_tied, free.means]))
        self._strengths = np.zeros((count, self._matrices.entries.shape[1]))
        self._version, self._count = 0, 0
        self._responses = self._inverse = np.zeros(0)

    def bind(self, rhs: Array, out: Array) -> Solve:
        free, count = self._free, len(self._free.names)
        regular, (load, response) = (
            self._solver.bind(rhs, out),
            (new_block(*out.shape) for _ in "ab"),
        )
        respond, lines = self._solver.bind(load, response), np.unique(free.sources.indices)
        weigh = self._matrices.product(1, out, load, (lines, lines))

        def responses(samples: int) -> Array:
            """Return the solutions for each spring's pull and each source, [row, load, sample]."""
            found = []
            for index in range(2 * count):
                load.fill(0)
                if index < count:
                    load[self._pulled[index]] = self._strengths[index]
                else:
                    load[:] = -free.sources[[index - count]].toarray().T
                respond(samples)
                found.append(response[:, :samples].copy())
            return np.stack(found, axis=1)

        def solve(samples: int) -> None:
            if self._version != self._matrices.version:
                self._add_springs()
            if self._count != samples:
                self._count, self._responses = samples, responses(samples)
                small = self._conditions @ self._responses.reshape(len(out), -1)
                small = np.moveaxis(small.reshape(2 * count, 2 * count, samples), 2, 0)
                self._inverse = -np.linalg.inv(small - np.diag(np.repeat([1, 0], count)))
            regular(samples)
            amounts = np.einsum("sij,js->is", self._inverse, self._conditions @ out[:, :samples])
            out[:, :samples] += np.einsum("ris,is->rs", self._responses, amounts)
            if self._checked:
                load.fill(0)
                weigh()
                self._largest = max(self._largest, abs(load[:, :samples]).sum(axis=0).max())
                excess = free.sources.sum(axis=1)[:, None] * amounts[count:]
                require_solvable(free, excess, self._largest)

        return solve

    def _add_springs(self) -> None:
        matrices = self._matrices
        for index, (row, column) in enumerate(zip(self._pulled, self._tied, strict=True)):
            self._strengths[index] = abs(matrices.entries[matrices.places[[row]].data - 1]).max(0)
            matrices.entries[matrices.places[row, column] - 1] += self._strengths[index]
            if matrices.row_sums is not None:
                matrices.row_sums[row] += self._strengths[index]
        self._version, self._count = matrices.version, 0
