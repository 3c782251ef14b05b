"""Block Lanczos, made to take meshes far smaller than those it is for."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, sparse

import spdefenics as spde
from spdefenics.fem.forms import forms_by_unknown
from spdefenics.fem.space import Space
from spdefenics.noise.bases import eigenbasis, karhunen, lanczos, slepc
from spdefenics.noise.site import Site
from spdefenics.runtime import crew, parallel


def grid(cells, dim, sealed=False):
    """Finite differences: K, M and the exact eigenvalues, which come up to dim! at a time."""
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(cells, cells)).tolil()
    angles = np.pi * np.arange(1, cells + 1) / (cells + 1)
    if sealed:
        line[0, 0] = line[-1, -1] = 1
        angles = np.pi * np.arange(cells) / cells
    K, exact = line, 2 - 2 * np.cos(angles)
    for _ in range(dim - 1):
        K, exact = sparse.kronsum(K, line), np.add.outer(exact, 2 - 2 * np.cos(angles))
    return sparse.csr_array(K), sparse.eye_array(cells**dim, format="csr"), np.sort(exact.ravel())


def take_small_meshes(patch):
    patch.setattr(lanczos, "_FEWEST_DOFS", 0)
    patch.setattr(lanczos, "_ROWS", 300)


@pytest.mark.parametrize(
    ("cells", "dim", "sealed", "count"),
    [(40, 2, False, 1), (40, 2, True, 70), (12, 3, False, 17), (12, 3, True, 30)],
)
def test_blocks_find_the_basis_that_krylov_schur_does(monkeypatch, cells, dim, sealed, count):
    K, M, exact = grid(cells, dim, sealed)
    expected = eigenbasis.lowest_eigenpairs(K, M, count, dim=dim, direct=True)[1]
    take_small_meshes(monkeypatch)
    monkeypatch.setattr(slepc, "factorised", None)
    values, vectors = eigenbasis.lowest_eigenpairs(K, M, count, dim=dim, direct=True)
    np.testing.assert_allclose(values, exact[exact <= exact[count - 1] * (1 + 1e-9)], rtol=1e-11)
    np.testing.assert_allclose(vectors, expected, atol=1e-9 * abs(expected).max(), rtol=0)


def test_a_copy_that_blocks_lose_is_noticed(monkeypatch):
    K, M, exact = grid(12, 3)
    take_small_meshes(monkeypatch)
    find = lanczos.lowest_pairs

    def lossy(left, right, wanted, dim):
        values, vectors = find(left, right, wanted + 1, dim)
        return np.delete(values, 2), np.delete(vectors, 2, 1)

    monkeypatch.setattr(lanczos, "lowest_pairs", lossy)
    values = eigenbasis.lowest_eigenpairs(K, M, 10, dim=3, direct=True)[0]
    np.testing.assert_allclose(values, exact[:10])


def test_more_copies_than_a_block_holds(monkeypatch):
    take_small_meshes(monkeypatch)
    K, _, exact = grid(7, 2)
    links = sparse.diags_array([1e-30, 1e-30], offsets=[-49, 49], shape=(49 * 16,) * 2)
    K = sparse.csr_array(sparse.block_diag(16 * [K]) - links)
    M = sparse.eye_array(K.shape[0], format="csr")
    values = eigenbasis.lowest_eigenpairs(K, M, 16, dim=2, direct=True)[0]
    np.testing.assert_allclose(values, 16 * [exact[0]])


@pytest.mark.parametrize("contrast", [1e2, 1e4, 1e6, 1e8])
def test_a_few_heavy_nodes_make_a_steep_spectrum(monkeypatch, contrast):
    take_small_meshes(monkeypatch)
    K, M, _ = grid(24, 2)
    M.data[[100, 230, 333]] = contrast
    values = eigenbasis.lowest_eigenpairs(K, M, 12, dim=2, direct=True)[0]
    inverses = linalg.eigvalsh(M.toarray(), K.toarray())[::-1]
    np.testing.assert_allclose(values, 1 / inverses[: len(values)], rtol=1e-7)


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_ranks_that_help_change_no_bit(mpirun, ranks):
    done = mpirun(ranks, "-m", "mpi4py", __file__)
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == ["done"]


def helped_and_alone(noise):
    problem = spde.Problem(spde.Domain.square(32), noise=noise)
    site = Site(forms_by_unknown(problem, Space(problem.domain, 1))["u"])
    made, calls = crew._made, []
    with pytest.MonkeyPatch.context() as patch, tempfile.TemporaryDirectory() as folder:
        take_small_meshes(patch)
        patch.setattr(karhunen, "_ROWS", 200)
        patch.setattr(karhunen, "LANDMARKS", 100)
        patch.setattr(crew, "_made", lambda own: calls.append(len(own)) or made(own))
        patch.setattr("spdefenics.noise.bases.cache.cache_folder", lambda kind: Path(folder))
        helped = noise.build(site, 20).basis
        assert sum(calls) > 2
        for path in Path(folder).iterdir():
            path.unlink()
        with parallel.alone():
            assert np.array_equal(noise.build(site, 20).basis, helped)


def failure():
    for calls, rank in (([int, len], 1), ([len, int], 0)):
        with pytest.raises(spde.ComputationError, match=f"Rank {rank} failed: TypeError"):
            parallel.found_once(lambda calls=calls: list(crew.shared_out(calls)))
    assert parallel.found_once(lambda: list(crew.shared_out([int, float, str]))) == [0, 0.0, ""]


if __name__ == "__main__":
    helped_and_alone(spde.SpectralNoise(r=1))
    helped_and_alone(spde.KernelNoise(kernel=lambda x, y: np.exp(-np.sum((x - y) ** 2, axis=0))))
    failure()
    if parallel.IS_ROOT:
        print("done")
