"""The eigenproblem of matrices whose rows are split among ranks."""

import sys

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

from spdefenics.noise.bases import eigenbasis, slepc
from spdefenics.runtime.errors import ComputationError
from spdefenics.runtime.ghosts import Ghosts
from spdefenics.runtime.layout import Layout
from spdefenics.runtime.team import Team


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
    """Deal the rows out in no order, unevenly, and with `idle` none to rank 0. Each rank holds the
    others' rows as ghosts."""
    size, team = K.shape[0], Team(comm)
    order = np.random.default_rng(1).permutation(size)
    shares = np.cumsum(np.arange(comm.size) + (0 if idle else 2))
    owners = np.searchsorted(size * shares // shares[-1], np.arange(size), side="right")
    layout = Layout(size, team, [Ghosts(team, order[:, None], 2 * order + (owners != comm.rank))])
    return *(whole[order][:, order] / comm.size for whole in (K, M)), layout


def compare(comm, K, M, exact, count, direct=True, idle=False):
    *pencil, layout = scattered(K, M, comm, idle)
    values, vectors = eigenbasis.lowest_eigenpairs(*pencil, count, layout, dim=3, direct=direct)
    whole = exact[exact < exact[count - 1] * (1 + 1e-9)]
    np.testing.assert_allclose(values, whole, rtol=1e-10, atol=1e-13)
    assert all(np.array_equal(values, each) for each in comm.allgather(values))
    serial = eigenbasis.lowest_eigenpairs(K, M, count, dim=3, direct=True)[1]
    np.testing.assert_allclose(
        vectors, serial[layout.numbers], atol=1e-9 * abs(serial).max(), rtol=0
    )


def fails_alike(comm):
    solve = slepc._solve

    def spoiled(eps, wanted, **more):
        values, vectors = solve(eps, wanted, **more)
        vectors[:1] += comm.rank == 1
        return values, vectors

    *pencil, layout = scattered(*cube(8)[:2], comm)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(slepc, "_solve", spoiled)
        with pytest.raises(ComputationError, match="wrong eigenpair") as caught:
            eigenbasis.lowest_eigenpairs(*pencil, 2, layout, dim=3, direct=True)
    assert len(set(comm.allgather(str(caught.value)))) == 1


def apart(comm):
    """Rank 0 holds all of one body, and no row of the other."""
    (K, M, exact), team = cube(4), Team(comm)
    rows = np.arange(64) + 64 * (comm.rank > 0)
    layout = Layout(64, team, [Ghosts(team, rows[:, None], 2 * rows + (comm.rank > 1))])
    holders = comm.size - 1 if comm.rank else 1
    values, _ = eigenbasis.lowest_eigenpairs(
        K / holders, M / holders, 8, layout, dim=3, direct=True
    )
    np.testing.assert_allclose(values, np.repeat(exact[:4], 2), rtol=1e-10)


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
    "apart": apart,
    "failure": fails_alike,
    "sliced": sliced,
    "no_factor": lambda comm: compare(comm, *cube(8), 3, direct=False),
}


@pytest.mark.parametrize(
    ("ranks", "cases"),
    [(2, list(CASES)[:6]), *(pytest.param(n, list(CASES), marks=pytest.mark.slow) for n in (2, 3))],
)
def test_any_partition_gives_one_ranks_basis(mpirun, ranks, cases):
    polite = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}  # ranks may outnumber the free cores
    done = mpirun(ranks, "-m", "mpi4py", __file__, *cases, env=polite)
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == cases


def test_a_basis_found_without_factors_is_the_same():
    CASES["no_factor"](MPI.COMM_SELF)


def test_signs_are_fixed_by_stream_0_of_philox():
    K, M, _ = cube(4)
    lowest = eigenbasis.lowest_eigenpairs(K, M, 1, dim=3, direct=True)[1]
    rod = np.sin(np.pi * np.arange(1, 5) / 5)
    mode = np.kron(np.kron(rod, rod), rod)
    fixed = np.random.Generator(np.random.Philox(0)).random(64) - 0.5
    expected = mode * np.sign(fixed @ M @ mode) / np.sqrt(mode @ M @ mode)
    np.testing.assert_allclose(lowest[:, 0], expected, atol=1e-12)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        CASES[name](MPI.COMM_WORLD)
        if MPI.COMM_WORLD.rank == 0:
            print(name, flush=True)
