"""Preconditioners for whole blocks: a V-cycle on PETSc's hierarchy, incomplete LU or a diagonal."""

from typing import Protocol

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from spdefenics.blocks.block import Array, Operation, Rows, bind, compressed, in_turn, new_block
from spdefenics.blocks.factor import to_petsc
from spdefenics.solvers.spread import Pass, SpreadMatrix, destroying, library, scaling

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

    A sweep sees ghost rows as they were before it. So that it still converges, a row that is
    coupled to them has its diagonal raised.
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

        # The backward sweep takes a row's entries last to first, so the newest value comes last.
        both = sparse.hstack([upper, lower], format="csr")
        both.indices %= max(matrix.room, 1)
        for part in (lower, both):
            part.data /= np.repeat(raised, np.diff(part.indptr))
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
        forward, backward = (sweep.bind(x, x, load) for sweep in (self._forward, self._backward))
        return in_turn([forward, *correction, *exchange, backward])


class _Inverse:
    """Collective. The inverse of a small matrix."""

    def __init__(self, matrix: PETSc.Mat, comm: MPI.Comm) -> None:
        (first, end), size = matrix.getOwnershipRange(), matrix.size[0]
        local = sparse.csr_array(matrix.getValuesCSR()[::-1], (end - first, size))
        whole = sparse.vstack(comm.allgather(local)).toarray()
        sizes = np.sqrt(abs(whole.diagonal()))
        scale = np.outer(*[np.where(sizes > 0, sizes, 1)] * 2)
        rows = sparse.csr_array((np.linalg.pinv(whole / scale) / scale)[first:end])
        with destroying(to_petsc(rows, comm)) as (inverse,):
            self._inverse = SpreadMatrix(inverse, comm)
        self.room = self._inverse.room

    def bind(self, b: Array, x: Array) -> Operation:
        return self._inverse.product(b, x)


def v_cycle(finest: SpreadMatrix, hierarchy: PETSc.PC) -> Preconditioner:
    """Collective. Return a cycle on the levels of a multigrid PC that has been set up."""
    count, comm = hierarchy.getMGLevels(), finest.comm
    operators = [hierarchy.getMGSmoother(level).getOperators()[0] for level in range(count)]

    def spread(level: int) -> SpreadMatrix:
        return finest if level == count - 1 else SpreadMatrix(operators[level], comm)

    is_small = operators[0].size[0] <= _MOST_INVERTED
    cycle: Preconditioner = _Inverse(operators[0], comm) if is_small else Cycle(spread(0))
    for level in range(1, count):
        interpolation = SpreadMatrix(hierarchy.getMGInterpolation(level), comm)
        cycle = Cycle(spread(level), (interpolation, cycle))
    return cycle


class IncompleteFactors:
    """ILU(`levels`) of a matrix whose rows are eliminated in some `order`."""

    @np.errstate(all="ignore")  # factors with a pivot of 0 fail their trial solve
    def __init__(self, matrix: sparse.csr_array, levels: int, order: Rows) -> None:
        self.room = size = matrix.shape[0]
        factors = _with_fill(sparse.csr_array(matrix[order][:, order]), levels)
        bind(library().eliminate_in_place, size, *compressed(factors), np.full(size, -1))()

        self._weights = 1 / factors.diagonal()
        upper = sparse.csr_array(sparse.triu(factors, 1))
        upper.data *= -np.repeat(self._weights, np.diff(upper.indptr))
        self._lower = Pass(sparse.csr_array(-sparse.tril(factors, -1)))
        self._upper = Pass(upper, backward=True)
        pick = sparse.eye_array(size, format="csr")[order]
        self._pick, self._return = Pass(pick), Pass(sparse.csr_array(pick.T))

    def bind(self, b: Array, x: Array) -> Operation:
        y = new_block(self.room, x.shape[1])
        forward = self._lower.bind(y, y, (np.ones(self.room), y))
        backward = self._upper.bind(y, y, (self._weights, y))
        return in_turn([self._pick.bind(b, y), forward, backward, self._return.bind(y, x)])


def _with_fill(matrix: sparse.csr_array, levels: int) -> sparse.csr_array:
    """Return the matrix with a stored 0 at each place of its diagonal and its fill that it lacks.

    Entries of levels i and j, in L and in U, make one of level i + j + 1.
    """
    pattern = (matrix != 0) + sparse.eye_array(matrix.shape[0], dtype=bool)
    lowers, uppers = list[sparse.csr_array](), list[sparse.csr_array]()
    for _ in range(levels):
        lowers.append(sparse.tril(pattern, -1, "csr"))
        uppers.insert(0, sparse.triu(pattern, 1, "csr"))
        for lower, upper in zip(lowers, uppers, strict=True):
            pattern = pattern + lower @ upper
    filled = sparse.csr_array(matrix + 1j * pattern)  # a sum of real matrices would drop its zeros
    filled.sort_indices()
    return sparse.csr_array((filled.data.real.copy(), filled.indices, filled.indptr), filled.shape)
