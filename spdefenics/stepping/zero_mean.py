"""Solves in which a zero mean fixes each free constant."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from spdefenics.blocks.block import LANES, Array, new_block, product
from spdefenics.runtime.errors import ComputationError
from spdefenics.solvers.choice import solver_for
from spdefenics.solvers.scaling import inverse
from spdefenics.solvers.solver import (
    Equations,
    Options,
    Rows,
    Solve,
    SolveFailed,
    Solver,
    VaryingEquations,
    own_and_cross,
)
from spdefenics.stepping.free_constants import FreeConstants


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
        rows = (matrix[[row]] for row in pulled)
        strength = [
            _strength(r.data, r.indices, equations.dofs, at)
            for r, at in zip(rows, tied, strict=True)
        ]
        pulls = sparse.csr_array((strength, (pulled, np.arange(count))), (size, count))
        springs = sparse.csr_array((strength, (pulled, tied)), (size, size))
        own_springs = own_and_cross(springs, equations.dofs)[0].sum(axis=1)
        regular = sparse.csr_array(matrix + springs), equations.row_sums + own_springs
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
        self._conditions = free.conditions()
        small = self._conditions @ responses[:, : 2 * count] - np.diag(np.repeat([1, 0], count))
        self._inverse = -inverse(small)

        # What the lines' own unknowns balance is the measure of their data.
        own = np.unique(free.sources.indices)
        self._balance = sparse.csr_array(matrix[own] @ sparse.diags_array(free.marks.sum(axis=0)))
        self._marks, self._sizes = free.marks[:, own], 1e-11 * free.marks @ abs(matrix)
        self._volumes, self._largest = free.sources.sum(axis=1)[:, None], np.zeros(count)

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
            if (
                self._checked
                and (abs(excess) > self._free.most_excess * self._largest[:, None]).any()
            ):
                weigh()
                # The largest so far, since a decaying flow keeps the excess that it began with.
                data = self._marks @ abs(balanced[:, :samples]) + self._sizes @ abs(
                    out[:, :samples]
                )
                self._largest = np.maximum(self._largest, data.max(axis=1))
                self._free.require_solvable(excess, self._largest)

        return solve


def _strength(entries: Array, columns: Rows, dofs: int, tied: int) -> Array:
    """Return a row's largest entry in the unknown of a tied node, or failing that in any."""
    own = abs(entries[columns // dofs == tied // dofs]).max(axis=0, initial=0)
    return np.where(own > 0, own, abs(entries).max(axis=0, initial=0))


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
        self._free, self._checked, self._dofs = free, checked, equations.dofs
        self._pulled, self._tied = springs_of(free).coords
        count = len(free.names)
        self._conditions, self._largest = free.conditions(), np.zeros(count)
        self._strengths = np.zeros((count, self._matrices.entries.shape[1]))
        self._version, self._count = 0, 0
        self._responses = self._inverse = np.zeros(0)

    def bind(self, rhs: Array, out: Array) -> Solve:
        free, count, marks = self._free, len(self._free.names), self._free.marks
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
                self._inverse = -inverse(small - np.diag(np.repeat([1, 0], count)))
            regular(samples)
            amounts = np.einsum("sij,js->is", self._inverse, self._conditions @ out[:, :samples])
            out[:, :samples] += np.einsum("ris,is->rs", self._responses, amounts)
            if self._checked:
                load.fill(0)
                weigh()
                self._largest = np.maximum(
                    self._largest, (marks @ abs(load[:, :samples])).max(axis=1)
                )
                excess = free.sources.sum(axis=1)[:, None] * amounts[count:]
                if (abs(excess) > free.most_excess * self._largest[:, None]).any():
                    sizes = 1e-11 * marks @ abs(self._matrices.of_sample(0)[0])
                    rounding = (sizes @ abs(out[:, :samples])).max(axis=1)
                    free.require_solvable(excess, self._largest + rounding)

        return solve

    def _add_springs(self) -> None:
        matrices = self._matrices
        for index, (row, column) in enumerate(zip(self._pulled, self._tied, strict=True)):
            places = matrices.places[[row]]
            entries = matrices.entries[places.data - 1]
            self._strengths[index] = _strength(entries, places.indices, self._dofs, column)
            matrices.entries[matrices.places[row, column] - 1] += self._strengths[index]
            if matrices.row_sums is not None:
                matrices.row_sums[row] += self._strengths[index]
        self._version, self._count = matrices.version, 0
