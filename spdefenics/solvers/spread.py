"""Matrices whose rows are spread over ranks, and their products with blocks. One rank will do.

A block holds a rank's own rows, and after them room for the other ranks' rows that a product reads.
"""

import ctypes
import functools
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from spdefenics.blocks.block import Array, Operation, bind, in_turn
from spdefenics.blocks.compiler import load_library, source_text

_TAG = 0  # PETSc counts its own down from the largest
_EAGER = 2e-3  # seconds for which a waiting rank stays awake


@functools.cache
def library() -> ctypes.CDLL:
    """Return the compiled `krylov.c`."""
    text = source_text(Path(__file__).with_name("krylov.c"))
    return load_library(text, lambda: text)


def from_all(comm: MPI.Comm, own: NDArray[Any]) -> NDArray[Any]:
    """Collective. Return a copy of every rank's array, as `[rank, ...]`.

    A sum of these is the same on all ranks and for any length, which MPI's own need not be.
    """
    if comm.size == 1:
        return own[None].copy()
    every = np.empty((comm.size, *own.shape), own.dtype)
    _wait([comm.Iallgather(own, every)])
    return every


def _wait(requests: Sequence[MPI.Request]) -> None:
    """MPI's own wait would keep the core from the very rank that it waits for."""
    drowsy = time.monotonic() + _EAGER
    while not MPI.Request.Testall(requests):
        if time.monotonic() < drowsy:
            os.sched_yield()
        else:
            time.sleep(1e-4)


class Pass:
    """`out = weight * b + matrix @ x` on one rank, row by row. If x is `out`, it is a sweep."""

    def __init__(
        self, matrix: sparse.csr_array, weight: Array | None = None, *, backward: bool = False
    ) -> None:
        self._rows, self._backward = matrix.shape[0], backward
        starts, columns = (
            matrix.indptr.astype(np.int64),
            matrix.indices.astype(np.int32, copy=False),
        )
        self._arrays = starts, columns, matrix.data, weight

    def bind(self, x: Array, out: Array, b: Array | None = None) -> Operation:
        """Bind it. Without a weight there is no `b`."""
        function = library().pass_backward if self._backward else library().pass_forward
        return bind(function, out.shape[1], self._rows, *self._arrays, b, x, out)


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

        cuts = np.searchsorted(ghosts, bounds)
        asked = comm.alltoall(np.split(ghosts, cuts[1:-1]))
        self._sent = {rank: each - first for rank, each in enumerate(asked) if len(each)}
        cuts += end - first
        self._received = {
            int(rank): slice(cuts[rank], cuts[rank + 1]) for rank in np.flatnonzero(np.diff(cuts))
        }

    def exchange(self, x: Array) -> list[Operation]:
        """Bind what fetches the other ranks' rows of `x`."""
        assert len(x) >= self.room
        comm, sent, received = self.comm, self._sent, self._received

        def fetch() -> None:
            requests = [comm.Irecv(x[where], rank, _TAG) for rank, where in received.items()]
            _wait(requests + [comm.Isend(x[rows], rank, _TAG) for rank, rows in sent.items()])

        return [fetch] if sent or received else []

    def product(self, x: Array, out: Array, *, add: bool = False) -> Operation:
        """Bind `out = matrix @ x`, or `out += matrix @ x`."""
        own = Pass(self.local, np.ones(self.rows) if add else None)
        return in_turn([*self.exchange(x), own.bind(x, out, out if add else None)])
