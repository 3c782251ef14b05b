"""Preconditioners for whole blocks: a V-cycle on PETSc's hierarchy, or a diagonal."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from spdefenics.blocks.block import Array, Operation, in_turn, new_block
from spdefenics.solvers.spread import Pass, SpreadMatrix, scaling

_MOST_INVERTED = 400  # rows; coarsening stops above that only where the diagonal dominates


class Preconditioner(Protocol):
    """An approximate inverse. The blocks that it is bound to have at least `room` rows."""

    room: int

    def bind(self, b: Array, x: Array) -> Operation:
        """Bind x ≈ A⁻¹ b, which keeps b."""


class Diagonal:
    """Multiplies each row by a weight."""

    def __init__(self, weights: Array) -> None:
        self._weights, self.room = weights, len(weights)

    def bind(self, b: Array, x: Array) -> Operation:
        return scaling(self._weights, b, x)


class Cycle:
    """A forward sweep of Gauss and Seidel, a correction, and a backward sweep. `coarser` holds the
    interpolation and the solver of the level that gives the correction, if any does.
    The cycle is symmetric if the matrix is.

    A sweep sees other ranks' rows as they were before it. So that it still converges, a row that
    leans on them has its diagonal raised.
    """

    def __init__(
        self,
        matrix: SpreadMatrix,
        coarser: tuple[SpreadMatrix, Preconditioner] | None = None,
    ) -> None:
        self._matrix, self._coarser, self.room = matrix, coarser, matrix.room
        local, diagonal = matrix.local, matrix.local.diagonal()
        far = abs(local[:, matrix.rows :]).sum(axis=1)
        raised = np.copysign(np.maximum(abs(diagonal), 2 / 3 * (abs(diagonal) + far)), diagonal)
        raised[raised == 0] = 1  # an empty row of a coarse level
        lower = sparse.csr_array(-sparse.tril(local, -1))
        upper = sparse.csr_array(sparse.diags_array(raised, shape=local.shape) - local - lower)

        # A row's last entry is the one that waits for the row before it.
        both = sparse.hstack([upper, lower], format="csr")
        both.indices %= max(matrix.room, 1)
        for each in (lower, both):
            each.data /= np.repeat(raised, np.diff(each.indptr))
        self._forward, self._backward = Pass(lower), Pass(both, backward=True)
        self._residual, self._weights = Pass(upper), 1 / raised  # after a forward sweep from 0

    def bind(self, b: Array, x: Array) -> Operation:
        exchange, load, correction = self._matrix.exchange(x), (self._weights, b), []
        if self._coarser:
            interpolation, below = self._coarser
            room = max(below.room, interpolation.room)
            coarse_b, coarse_x = (new_block(room, x.shape[1]) for _ in range(2))
            correction = [
                *exchange,
                interpolation.transposed_product(self._residual, x, coarse_b),
                below.bind(coarse_b, coarse_x),
                interpolation.product(coarse_x, x, add=True),
            ]
        forward, backward = (each.bind(x, x, load) for each in (self._forward, self._backward))
        return in_turn([forward, *correction, *exchange, backward])


class _Inverse:
    """Collective. The inverse of a small matrix."""

    def __init__(self, matrix: PETSc.Mat, comm: MPI.Comm) -> None:
        (first, end), size = matrix.getOwnershipRange(), matrix.size[0]
        own = sparse.csr_array(matrix.getValuesCSR()[::-1], (end - first, size))
        whole = sparse.vstack(comm.allgather(own)).toarray()
        sizes = np.sqrt(abs(whole.diagonal()))
        scale = np.outer(*[np.where(sizes > 0, sizes, 1)] * 2)
        rows = sparse.csr_array((np.linalg.pinv(whole / scale) / scale)[first:end])
        arrays = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        inverse = PETSc.Mat().createAIJ(matrix.sizes, csr=arrays, comm=matrix.comm)
        self._inverse = SpreadMatrix(inverse, comm)
        inverse.destroy()
        self.room = self._inverse.room

    def bind(self, b: Array, x: Array) -> Operation:
        return self._inverse.product(b, x)


def v_cycle(finest: SpreadMatrix, hierarchy: PETSc.PC) -> Preconditioner:
    """Collective. Return a cycle on the levels of a multigrid PC that has been set up."""
    count, comm = hierarchy.getMGLevels(), finest.comm
    operators: Sequence[PETSc.Mat] = [
        hierarchy.getMGSmoother(level).getOperators()[0] for level in range(count)
    ]

    def spread(level: int) -> SpreadMatrix:
        return finest if level == count - 1 else SpreadMatrix(operators[level], comm)

    is_small = operators[0].size[0] <= _MOST_INVERTED
    cycle: Preconditioner = _Inverse(operators[0], comm) if is_small else Cycle(spread(0))
    for level in range(1, count):
        interpolation = SpreadMatrix(hierarchy.getMGInterpolation(level), comm)
        cycle = Cycle(spread(level), (interpolation, cycle))
    return cycle
