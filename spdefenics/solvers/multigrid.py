"""Preconditioners for whole blocks: a V-cycle on PETSc's hierarchy, or a diagonal."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from spdefenics.blocks.block import Array, Operation, in_turn, new_block
from spdefenics.solvers.spread import Pass, SpreadMatrix

_MOST_INVERTED = 400  # rows; coarsening stops above that only where the diagonal dominates


class Preconditioner(Protocol):
    """An approximate inverse. The blocks that it is bound to have at least `room` rows."""

    room: int

    def bind(self, b: Array, x: Array, spare: Callable[[], Array]) -> Operation:
        """Bind x ≈ A⁻¹ b, which keeps b. `spare()` returns a block like x to work in."""


class Diagonal:
    """Multiplies each row by a weight."""

    def __init__(self, weights: Array) -> None:
        self.room = len(weights)
        self._scaling = Pass(sparse.csr_array((self.room, self.room)), weights)

    def bind(self, b: Array, x: Array, spare: Callable[[], Array]) -> Operation:
        return self._scaling.bind(b, x, b)


class Cycle:
    """A forward sweep of Gauss and Seidel, a correction from the `coarser` level if there is one,
    and a backward sweep. It is symmetric if the matrix is.

    A sweep sees other ranks' rows as they were before it. So that it still converges, a row that
    leans on them has its diagonal raised.
    """

    def __init__(
        self,
        matrix: SpreadMatrix,
        coarser: tuple[SpreadMatrix, Preconditioner, SpreadMatrix] | None = None,
    ) -> None:
        self._matrix, self._coarser = matrix, coarser
        self.room = max(matrix.room, coarser[0].room if coarser else 0)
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
        self._forward, self._residual = Pass(lower, 1 / raised), Pass(upper)
        self._backward = Pass(both, 1 / raised, backward=True)

    def bind(self, b: Array, x: Array, spare: Callable[[], Array]) -> Operation:
        operations, exchange = [self._forward.bind(x, x, b)], self._matrix.exchange(x)
        if self._coarser:
            restriction, below, interpolation = self._coarser

            def coarse_block() -> Array:
                return new_block(max(below.room, interpolation.room), x.shape[1])

            residual, coarse_b, coarse_x = spare(), coarse_block(), coarse_block()
            operations += [
                *exchange,
                self._residual.bind(x, residual),
                restriction.product(residual, coarse_b),
                below.bind(coarse_b, coarse_x, coarse_block),
                interpolation.product(coarse_x, x, add=True),
            ]
        return in_turn([*operations, *exchange, self._backward.bind(x, x, b)])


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

    def bind(self, b: Array, x: Array, spare: Callable[[], Array]) -> Operation:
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
        up = hierarchy.getMGInterpolation(level)
        down = up.transpose(PETSc.Mat())
        cycle = Cycle(spread(level), (SpreadMatrix(down, comm), cycle, SpreadMatrix(up, comm)))
        down.destroy()
    return cycle
