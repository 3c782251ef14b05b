"""The eigenproblem of matrices whose rows are split among ranks."""

import sys

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from spdefenics.noise.bases import eigenbasis, slepc, split
from spdefenics.runtime.errors import ComputationError


def cube(n, sealed=False):
    """Trilinear elements with n³ free nodes, whose eigenvalues come up to six at a time."""
    k, m = (
        sparse.diags_array(each, offsets=[-1, 0, 1], shape=(n, n)).tolil()
        for each in ([-1.0, 2.0, -1.0], [1 / 6, 4 / 6, 1 / 6])
    )
    angles = np.pi * np.arange(1, n + 1) / (n + 1)
    if sealed:
        k[0, 0] = k[-1, -1] = 1
        m[0, 0] = m[-1, -1] = 2 / 6
        angles = np.pi * np.arange(n) / (n - 1)
    line = 6 * (1 - np.cos(angles)) / (2 + np.cos(angles))

    def product(a, b, c):
        return sparse.csr_array(sparse.kron(sparse.kron(a, b), c))

    K = product(k, m, m) + product(m, k, m) + product(m, m, k)
    return K, product(m, m, m), np.sort(np.add.outer(np.add.outer(line, line), line).ravel())


def twice(K, M, exact):
    return *(sparse.block_diag([each, each], format="csr") for each in (K, M)), np.repeat(exact, 2)


def scattered(K, M, comm, idle=False):
    """Deal the rows out in no order, unevenly, and with `idle` none to rank 0."""
    order = np.random.default_rng(1).permutation(K.shape[0])
    shares = np.cumsum(np.arange(comm.size) + (0 if idle else 2))
    rows = np.split(order, len(order) * shares[:-1] // shares[-1])[comm.rank]

    def matrix(whole):
        own = whole[rows][:, order].sorted_indices()
        arrays = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
        return PETSc.Mat().createAIJ(2 * [(len(rows), len(order))], csr=arrays, comm=comm)

    return matrix(K), matrix(M), rows


def compare(comm, K, M, exact, count, direct=True, idle=False):
    *pencil, rows = scattered(K, M, comm, idle)
    values, vectors = eigenbasis.split_eigenpairs(*pencil, count, rows, dim=3, direct=direct)
    whole = exact[exact < exact[count - 1] * (1 + 1e-9)]
    np.testing.assert_allclose(values, whole, rtol=1e-10, atol=1e-13)
    assert all(np.array_equal(values, each) for each in comm.allgather(values))
    serial = eigenbasis.lowest_eigenpairs(K, M, count, dim=3, direct=True)[1]
    np.testing.assert_allclose(vectors, serial[rows], atol=1e-9 * abs(serial).max(), rtol=0)


def fails_alike(comm):
    solve = slepc._solve

    def spoiled(eps, wanted, **more):
        values, vectors = solve(eps, wanted, **more)
        vectors[:1] += comm.rank == 1
        return values, vectors

    *pencil, rows = scattered(*cube(8)[:2], comm)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(slepc, "_solve", spoiled)
        with pytest.raises(ComputationError, match="wrong eigenpair") as caught:
            eigenbasis.split_eigenpairs(*pencil, 2, rows, dim=3, direct=True)
    assert len(set(comm.allgather(str(caught.value)))) == 1


def sliced(comm):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(slepc, "_MOST_UNSLICED", 0)
        patch.setattr(slepc, "_SLICE", 12)
        compare(comm, *cube(8), 16)


CASES = {
    "ties": lambda comm: compare(comm, *cube(8), 16),
    "sealed": lambda comm: compare(comm, *cube(8, sealed=True), 5, idle=True),
    "dense": lambda comm: compare(comm, *cube(4), 30, idle=True),
    "parts": lambda comm: compare(comm, *twice(*cube(4)), 9),
    "failure": fails_alike,
    "sliced": sliced,
    "no_factor": lambda comm: compare(comm, *cube(8), 3, direct=False),
}


@pytest.mark.parametrize(
    ("ranks", "cases"),
    [(2, list(CASES)[:5]), *(pytest.param(n, list(CASES), marks=pytest.mark.slow) for n in (2, 3))],
)
def test_any_partition_gives_one_ranks_basis(mpirun, ranks, cases):
    polite = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}  # ranks may outnumber the free cores
    done = mpirun(ranks, "-m", "mpi4py", __file__, *cases, env=polite)
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == cases


def test_a_basis_found_without_factors_is_the_same():
    CASES["no_factor"](MPI.COMM_SELF)


def test_seeded_rows_are_those_of_the_whole_vectors():
    size = 150_001
    whole = np.random.Generator(np.random.Philox(0)).random((3, size)).T - 0.5
    for rows in (np.random.default_rng(0).permutation(size)[:999], np.array([size - 1, 0])):
        assert np.array_equal(split.seeded(rows, size, 3), whole[rows])


if __name__ == "__main__":
    for name in sys.argv[1:]:
        CASES[name](MPI.COMM_WORLD)
        if MPI.COMM_WORLD.rank == 0:
            print(name, flush=True)
