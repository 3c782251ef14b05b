"""Matrices whose rows are spread over ranks, and their products with blocks. One rank will do.

A block holds a rank's own rows, and after them the ghost rows that a product reads.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from spdefenics.blocks.block import Array, Operation, bind, compressed, in_turn
from spdefenics.blocks.compiler import c_library
from spdefenics.blocks.factor import to_petsc
from spdefenics.runtime.layout import Layout
from spdefenics.runtime.team import completes

_TAG = 0  # PETSc counts its own down from the largest


def library() -> ctypes.CDLL:
    """Return the compiled `krylov.c`."""
    return c_library(Path(__file__).with_name("krylov.c"))


def from_all(comm: MPI.Comm, local: NDArray[Any]) -> NDArray[Any]:
    """Collective. Return a copy of every rank's array, as `[rank, ...]`.

    A sum of these is the same on all ranks and for any length, which MPI's own need not be.
    """
    if comm.size == 1:
        return local[None].copy()
    every = np.empty((comm.size, *local.shape), local.dtype)
    completes(comm.Iallgather(local, every))
    return every


@contextmanager
def destroying[T: PETSc.Object](*objects: T) -> Iterator[tuple[T, ...]]:
    """Free PETSc's objects on leaving. A garbage collector cannot free those that ranks share."""
    try:
        yield objects
    finally:
        for thing in objects:
            thing.destroy()


def added_up(share: sparse.csr_array, layout: Layout) -> PETSc.Mat:
    """Collective. Return the sum of the ranks' shares. Each rank has its owned rows, in order."""
    if not layout.is_shared:
        return to_petsc(share)
    team, owned = layout.team, layout.owned
    starts = np.cumsum([0, *team.allgather(np.count_nonzero(owned))])
    places = layout.spread(np.arange(*starts[team.rank : team.rank + 2], dtype=PETSc.IntType))
    owners = np.searchsorted(starts, places, side="right") - 1
    wide = sparse.csr_array(
        (share.data, places[share.indices], share.indptr), (len(owned), layout.total)
    )
    sent = (np.flatnonzero(owners == rank) for rank in range(team.size))
    rows, parts = zip(*team.alltoall([(places[x], wide[x]) for x in sent]), strict=True)
    rows_here, size = np.concatenate(rows) - starts[team.rank], np.count_nonzero(owned)
    adding = np.ones(len(rows_here)), (rows_here, np.arange(len(rows_here)))
    summed = sparse.csr_array(adding, (size, len(rows_here))) @ sparse.vstack(parts, format="csr")
    team.meet()
    return to_petsc(summed, team.comm)


class Pass:
    """A matrix on one rank, which is gone through row by row."""

    def __init__(self, matrix: sparse.csr_array, *, backward: bool = False) -> None:
        self._rows, self._csr, self._backward = matrix.shape[0], compressed(matrix), backward

    def bind(self, x: Array, out: Array, plus: tuple[Array, Array] | None = None) -> Operation:
        """Bind `out = matrix @ x`, `plus` a weight for each row times a block.

        If x is `out`, this is a sweep of Gauss and Seidel.
        """
        function = library().pass_backward if self._backward else library().pass_forward
        return bind(function, out.shape[1], self._rows, *self._csr, *plus or (None, None), x, out)

    def add_restricted(self, interpolation: "Pass", x: Array, out: Array) -> Operation:
        """Bind `out += interpolation.T @ matrix @ x`."""
        matrices = *self._csr, *interpolation._csr
        return bind(library().restrict_product, x.shape[1], self._rows, *matrices, x, out)


def scaling(weights: Array, x: Array, out: Array) -> Operation:
    """Bind `out = weights[:, None] * x`."""
    return Pass(sparse.csr_array((len(weights), 0))).bind(x, out, (weights, x))


class SpreadMatrix:
    """Collective. A copy of this rank's rows of a PETSc matrix.

    The columns of `local` are the rank's own, and then the others that its rows touch. `comm`
    has the matrix's ranks, and must outlive the copy: PETSc frees its own with its last object.
    """

    def __init__(self, matrix: PETSc.Mat, comm: MPI.Comm) -> None:
        self.comm = comm
        starts, columns, values = matrix.getValuesCSR()
        bounds = matrix.getOwnershipRangesColumn()
        first, end = bounds[comm.rank : comm.rank + 2]
        far = (columns < first) | (columns >= end)
        ghosts, places = np.unique(columns[far], return_inverse=True)
        columns -= first
        columns[far] = end - first + places
        self.rows, self.room = len(starts) - 1, int(end - first + len(ghosts))
        self.local = sparse.csr_array((values, columns, starts), (self.rows, self.room))
        self.local.eliminate_zeros()
        self._pass = Pass(self.local)

        cuts = np.searchsorted(ghosts, bounds)
        asked = comm.alltoall(np.split(ghosts, cuts[1:-1]))
        self._sent = {rank: rows - first for rank, rows in enumerate(asked) if len(rows)}
        cuts += end - first
        self._received = {
            int(rank): slice(cuts[rank], cuts[rank + 1]) for rank in np.flatnonzero(np.diff(cuts))
        }

    def exchange(self, x: Array) -> list[Operation]:
        """Bind what fetches the ghost rows of `x`."""
        assert len(x) >= self.room
        comm, sent, received = self.comm, self._sent, self._received

        def fetch() -> None:
            requests = [comm.Irecv(x[where], rank, _TAG) for rank, where in received.items()]
            completes(*requests, *(comm.Isend(x[rows], rank, _TAG) for rank, rows in sent.items()))

        return [fetch] if sent or received else []

    def product(self, x: Array, out: Array, *, add: bool = False) -> Operation:
        """Bind `out = matrix @ x`, or `out += matrix @ x`."""
        multiply_locally = self._pass.bind(x, out, (np.ones(self.rows), out) if add else None)
        return in_turn([*self.exchange(x), multiply_locally])

    def transposed_product(self, first: Pass, x: Array, out: Array) -> Operation:
        """Bind `out = matrix.T @ first @ x`. The ghost rows of x must have been fetched."""
        assert len(out) >= self.room
        comm, multiply_locally = self.comm, first.add_restricted(self._pass, x, out)
        shares = {rank: np.empty((len(rows), x.shape[1])) for rank, rows in self._sent.items()}

        def multiply() -> None:
            out.fill(0)
            multiply_locally()
            requests = [comm.Irecv(share, rank, _TAG) for rank, share in shares.items()]
            requests += [comm.Isend(out[at], rank, _TAG) for rank, at in self._received.items()]
            completes(*requests)
            for rank, share in shares.items():
                out[self._sent[rank]] += share

        return multiply
