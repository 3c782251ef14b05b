"""Solves in which a zero mean fixes each free constant, by a Lagrange multiplier."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from spdefenics.blocks.block import Array, Operation, in_turn, new_block, product
from spdefenics.blocks.panels import Matrices
from spdefenics.solvers.scaling import inverse
from spdefenics.solvers.solver import Equations, Solve, Solver, VaryingEquations
from spdefenics.stepping.free_constants import FreeConstants


class ZeroMeanSolver:
    """Solves A x + sourcesᵀ λ = b with means x = 0, for a constant or a varying A.

    That system has dense rows. So `make` gets A with a penalty at one node for each constant, which
    is sparse and regular. A low-rank correction takes the penalties out again, and brings λ in.
    Varying matrices are changed in place, and must have room for `free.penalties()`.

    If `checked`, data that leave no solution with λ = 0 are refused.
    """

    def __init__(
        self,
        equations: Equations | VaryingEquations,
        make: Callable[[Equations | VaryingEquations], Solver],
        free: FreeConstants,
        *,
        checked: bool,
    ) -> None:
        self._free, self._checked, room = free, checked, free.penalties()
        self._rows, self._columns = room.coords
        self._largest_data, self._version = np.zeros(len(free.names)), 0
        self._matrices = (
            _with_room(equations, room) if isinstance(equations, Equations) else equations.matrices
        )
        # By penalty: its row's entries, which of those are in its column's unknown, and its place.
        places, unknown_of = self._matrices.places, equations.layout.unknown_of
        self._entries = []
        for row, column in zip(self._rows, self._columns, strict=True):
            line = places[[row]]
            is_within = unknown_of[line.indices] == unknown_of[column]
            self._entries.append((line.data - 1, is_within, line[0, column] - 1))
        self._is_within = unknown_of[self._rows] == unknown_of[self._columns]
        if isinstance(equations, Equations):
            self._penalise()
            matrix, row_sums = self._matrices.of_sample(0)
            equations = replace(equations, matrix=matrix, row_sums=row_sums)
        self._solver = make(equations)

    def bind(self, rhs: Array, out: Array) -> Solve:
        free, matrices, regular = self._free, self._matrices, self._solver.bind(rhs, out)
        amounts = new_block(2 * len(free.names), out.shape[1])  # of the penalties' loads, then λ
        volumes, lines = free.sources.sum(axis=1)[:, None], np.unique(free.sources.indices)
        multiply = matrices.product(1, out, rhs, (lines, lines))
        corrections: dict[tuple[int, int], Operation] = {}

        def solve(count: int) -> None:
            if self._version != matrices.version:
                self._penalise()
            if (key := (matrices.version, 0 if matrices.shared else count)) not in corrections:
                corrections.clear()
                responses = self._responses(regular, rhs, out, count)
                corrections[key] = self._correction(responses, amounts, out)
            regular(count)
            corrections[key]()
            if self._checked:
                excess = volumes * amounts[len(volumes) :, :count]
                if (abs(excess) > free.most_excess * self._largest_data[:, None]).any():
                    rhs[lines] = 0
                    multiply()
                    self._check(excess, out[:, :count], rhs[:, :count])

        return solve

    def _penalise(self) -> None:
        """Add each penalty. It is its row's largest entry in its own unknown, or else in any."""
        matrices, penalties = self._matrices, []
        for entries, is_within, place in self._entries:
            sizes = abs(matrices.entries[entries])
            within = sizes[is_within].max(axis=0)
            penalties.append(np.where(within > 0, within, sizes.max(axis=0)))
            matrices.entries[place] += penalties[-1]
        self._penalties, self._version = np.array(penalties), matrices.version
        if matrices.row_sums is not None:
            matrices.row_sums[self._rows[self._is_within]] += self._penalties[self._is_within]

    def _responses(self, regular: Solve, rhs: Array, out: Array, count: int) -> Array:
        """Return the solutions for each penalty's load and each source, [row, load, sample].

        It borrows the blocks that `regular` is bound to. A shared matrix needs one sample only.
        """
        kept, constants, sources = (rhs.copy(), out.copy()), len(self._rows), self._free.sources
        responses = np.empty((len(out), 2 * constants, 1 if self._matrices.shared else count))
        for index in range(2 * constants):
            rhs[:], out[:] = 0, 0
            if index < constants:
                rhs[self._rows[index]] = self._penalties[index]
            else:
                rhs[:] = -sources[[index - constants]].toarray().T
            regular(count)
            responses[:, index] = out[:, : responses.shape[2]]
        rhs[:], out[:] = kept
        return responses

    def _correction(self, responses: Array, amounts: Array, out: Array) -> Operation:
        """Bind `out += responses @ amounts`, with the amounts that meet the conditions."""
        (size, loads, count), conditions = responses.shape, self._free.conditions
        small = (conditions @ responses.reshape(size, -1)).reshape(loads, loads, count)
        small = np.moveaxis(small, 2, 0) - np.diag(np.repeat([1, 0], loads // 2))
        is_regular = np.isfinite(np.linalg.slogdet(small).logabsdet)
        small[~is_regular] = np.eye(loads)  # such a sample has failed, and must not stop the others
        inverses = -inverse(small)
        if self._matrices.version == 0:  # a constant matrix's correction is worth binding
            gaps = new_block(*amounts.shape)
            measure = product(conditions, out, gaps)
            weigh = product(sparse.csr_array(inverses[0]), gaps, amounts)
            add = product(sparse.csr_array(responses[..., 0]), amounts, out, add=True)
            return in_turn([measure, weigh, add])

        used = slice(None if self._matrices.shared else count)

        def correct() -> None:
            amounts[:, used] = np.einsum("sij,js->is", inverses, conditions @ out[:, used])
            out[:, used] += np.einsum("ris,is->rs", responses, amounts[:, used])

        return correct

    def _check(self, excess: Array, x: Array, balanced: Array) -> None:
        """Refuse too large an excess. The solve used up the data, so `balanced` = A x stands in."""
        lines, same = self._free.lines, np.isin(self._columns, self._free.lines.indices)
        balanced[self._rows[same]] -= self._penalties[same, : x.shape[1]] * x[self._columns[same]]
        rounding = 1e-11 * lines @ abs(self._matrices.of_sample(0)[0]) @ abs(x)
        # The largest data so far count, since a decaying flow keeps the excess that it began with.
        data = (lines @ abs(balanced) + rounding).max(axis=1)
        self._largest_data = np.maximum(self._largest_data, data)
        self._free.require_solvable(excess, self._largest_data)


def _with_room(equations: Equations, room: sparse.coo_array) -> Matrices:
    """Return a copy of a constant matrix, with entries wherever `room` has any."""
    places = sparse.csr_array(abs(equations.matrix) + room).sorted_indices()
    entries = equations.matrix[places.tocoo().coords]
    places.data = np.arange(1, places.nnz + 1)
    return Matrices(places, entries[:, None], equations.row_sums[:, None].copy())
