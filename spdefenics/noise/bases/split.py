"""Matrices and vectors whose rows are split among a communicator's ranks, which may be one.

A matrix is a `PETSc.Mat`, and vectors are the array[row, vector] of a rank's own rows. All that is
given a matrix here is collective.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spdefenics.blocks.block import Array

type Rows = NDArray[np.integer]


def ranks(matrix: PETSc.Mat) -> MPI.Intracomm:
    """Return the ranks that share a matrix."""
    return cast(MPI.Intracomm, matrix.comm.tompi4py())


@contextmanager
def destroying[T: PETSc.Object](*objects: T) -> Iterator[tuple[T, ...]]:
    """Free PETSc's objects on leaving. A garbage collector cannot free those that ranks share."""
    try:
        yield objects
    finally:
        for thing in objects:
            thing.destroy()


def diagonal(matrix: PETSc.Mat) -> Array:
    """Return this rank's part of the diagonal."""
    with destroying(matrix.getDiagonal()) as (vector,):
        return np.array(vector.array_r)


def times(matrix: PETSc.Mat, vectors: Array) -> Array:
    """Return matrix @ vectors."""
    vectors = np.asfortranarray(vectors)
    product = np.empty_like(vectors, order="F")
    size = (len(vectors), matrix.size[0]), (PETSc.DECIDE, vectors.shape[1])
    views = (PETSc.Mat().createDense(size, array=x, comm=matrix.comm) for x in (vectors, product))
    with destroying(*views) as (x, y):
        matrix.matMult(x, y)
    return product


def total(matrix: PETSc.Mat, local: Array) -> Array:
    """Return the sum of the ranks' arrays, with the same bits on each."""
    return np.asarray(ranks(matrix).allreduce(local))


def projected(matrix: PETSc.Mat, left: Array, right: Array) -> Array:
    """Return leftᵀ matrix right."""
    return total(matrix, left.T @ times(matrix, right))


def separate_parts(matrix: PETSc.Mat) -> list[Rows]:
    """Return this rank's rows, counted from its first, of each separate part of the mesh."""
    comm, (first, end) = ranks(matrix), matrix.getOwnershipRange()
    local = sparse.csr_array(matrix.getValuesCSR()[::-1], (end - first, matrix.size[1]))
    local.eliminate_zeros()
    starts, columns = local.indptr, local.indices.astype(PETSc.IntType)
    count, pieces = connected_components(local[:, first:end], directed=False)
    pieces = pieces + (comm.exscan(count) or 0)

    # The ranks' pieces are few, so each rank can join them all.
    outward = np.flatnonzero((columns < first) | (columns >= end))
    with destroying(matrix.createVecRight()) as (labels,):
        labels.array[:] = pieces
        with destroying(PETSc.IS().createGeneral(columns[outward], labels.comm)) as (others,):
            fetched = labels.getSubVector(others)
            beyond = fetched.array_r.astype(int)
            labels.restoreSubVector(others, fetched)
    within = pieces[np.searchsorted(starts, outward, side="right") - 1]
    links = np.hstack(comm.allgather(np.unique([within, beyond], axis=1)))
    graph = sparse.coo_array((np.ones(links.shape[1]), links), shape=2 * (comm.allreduce(count),))
    count, joined = connected_components(graph, directed=False)
    sizes = np.bincount(joined[pieces], minlength=count)
    return np.split(np.argsort(joined[pieces], kind="stable"), np.cumsum(sizes)[:-1])


def part(matrix: PETSc.Mat, rows: Rows) -> PETSc.Mat:
    """Return matrix[rows, rows], where each rank gives its own, counted from its first."""
    numbers = (rows + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)
    with destroying(PETSc.IS().createGeneral(numbers, matrix.comm)) as (chosen,):
        return matrix.createSubMatrix(chosen, chosen)


def seeded(rows: Rows, size: int, count: int) -> Array:
    """Return these `rows` of `count` fixed vectors of length `size`, uniform in ±½.

    They are Philox's stream 0, one vector after another.
    """
    stream = np.random.Generator(np.random.Philox(0))
    return np.array([stream.random(size)[rows] - 0.5 for _ in range(count)]).T
