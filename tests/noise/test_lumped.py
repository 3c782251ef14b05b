from functools import reduce
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from scipy import linalg

import spdefenics as spde
from spdefenics.fem.transfer import prolongation
from spdefenics.noise import coupling, untruncated
from spdefenics.noise.bases.rational import TOLERANCE

MESHES = Path(__file__).parents[1] / "domain" / "meshes"


@pytest.fixture
def by_solves(monkeypatch):
    def switch():
        monkeypatch.setattr(untruncated, "MOST_DENSE", 0)
        monkeypatch.setattr(untruncated, "_prefers_dense", lambda size, r: False)

    return switch


def test_white_noise_is_one_scaled_normal_a_node(field, monkeypatch):
    monkeypatch.setattr("spdefenics.noise.bases.eigenbasis.cached", None)  # no eigenproblem
    built = field(spde.Domain.square(100), spde.SpectralNoise(r=0), lumped=True)
    assert built.size == built.root.nnz == 99**2
    np.testing.assert_allclose(built.nodal_variance[built.free], 100**2)
    assert not np.delete(built.nodal_variance, built.free).any()


@pytest.mark.parametrize("r", [0.5, 2, 3.2])
def test_every_method_gives_the_field_of_the_lumped_operator(field, as_matrix, by_solves, r):
    # With a lumped mass on a square, A is the five-point stencil.
    domain, noise = spde.Domain.square(6), spde.SpectralNoise(r=r, shift=3, modes="all")
    with mock.patch.object(untruncated, "_prefers_dense", return_value=True):
        dense = field(domain, noise, lumped=True)
    by_solves()
    solved = field(domain, noise, lumped=True)
    x = dense.space.coordinates[dense.free]
    neighbours = np.isclose(abs(x[:, None] - x).sum(axis=2), 1 / 6)
    exact = 6 * linalg.fractional_matrix_power((3 + 4 * 36) * np.eye(25) - 36 * neighbours, -r / 2)
    for built, tolerance in ((dense, 1e-12), (solved, TOLERANCE)):
        gap = as_matrix(built)[built.free] - exact
        assert np.linalg.norm(gap, 2) <= 1.01 * tolerance * np.linalg.norm(exact, 2)
    assert type(dense) is not type(solved)


def test_a_truncated_basis_has_the_lumped_eigenvalues(field):
    built = field(spde.Domain.interval(16), spde.SpectralNoise(r=1, modes=4), lumped=True)
    exact = (32 * np.sin(np.pi * np.arange(1, 5) / 32)) ** 2
    np.testing.assert_allclose(built.report.eigenvalues, exact)


@pytest.mark.parametrize("lumped", [False, True])
@pytest.mark.parametrize("solves", [False, True])
def test_the_nodal_variance_is_exact(field, as_matrix, by_solves, lumped, solves):
    if solves:
        by_solves()
    built = field(spde.Domain.square(8), spde.SpectralNoise(r=1.5, modes="all"), lumped=lumped)
    np.testing.assert_allclose(built.nodal_variance, (as_matrix(built) ** 2).sum(axis=1))


def test_a_variance_that_would_take_too_many_solves_is_refused(field, by_solves, monkeypatch):
    by_solves()
    monkeypatch.setattr("spdefenics.noise.fields.MOST_FOR_VARIANCE", 10)
    built = field(spde.Domain.square(8), spde.SpectralNoise(r=1.7, modes="all"), lumped=True)
    with pytest.raises(spde.InputError, match=r"noise\.modes: .* at most 10 dofs"):
        _ = built.nodal_variance


@pytest.mark.parametrize("lumped", [(True, True), (True, False), (False, True), (False, False)])
@pytest.mark.parametrize("solves", [False, True])
@pytest.mark.parametrize(
    ("domain", "degree", "refine"),
    [
        (lambda: spde.Domain.interval(6), 2, 3),
        (lambda: spde.Domain.square(4), 1, 2),
        (lambda: spde.Domain.disk(0.5), 1, 1),
        (lambda: spde.Domain(MESHES / "quads.msh"), 1, 1),
    ],
)
def test_any_two_levels_are_close_and_keep_their_laws(
    field, as_matrix, by_solves, monkeypatch, domain, degree, refine, solves, lumped
):
    if solves:
        by_solves()
        monkeypatch.setattr(coupling, "MOST_DENSE", 3)
    domain, noise = domain(), spde.SpectralNoise(r=4, modes="all")
    fine = field(domain.refined(refine), noise, degree=degree, lumped=lumped[0])
    coarse = field(domain, noise, degree=degree, lumped=lumped[1])
    own, finer = as_matrix(coarse), as_matrix(fine)
    T = reduce(lambda z, factor: factor @ z, coupling.coupling(fine, coarse), np.eye(fine.size))
    # Whitened, so that the weak modes count as much as the strong ones.
    whitened = np.linalg.pinv(own, rcond=1e-12) @ own
    np.testing.assert_allclose(whitened @ T @ (whitened @ T).T, whitened, atol=1e-9)
    gap, mass = finer - prolongation(coarse.space, fine.space) @ own @ T, fine.space.mass
    assert np.sum(gap * (mass @ gap)) < 0.1 * np.sum(finer * (mass @ finer))


def test_smooth_lumped_levels_differ_at_second_order(field, as_matrix):
    domain, noise, gaps = spde.Domain.interval(8), spde.SpectralNoise(r=4, modes="all"), []
    for level in (1, 2):
        fine, coarse = (field(domain.refined(n), noise, lumped=True) for n in (level + 1, level))
        T = reduce(lambda z, factor: factor @ z, coupling.coupling(fine, coarse), np.eye(fine.size))
        gap = as_matrix(fine) - prolongation(coarse.space, fine.space) @ as_matrix(coarse) @ T
        gaps.append(np.sqrt(np.sum(gap * (fine.space.mass @ gap))))
    assert np.log2(gaps[0] / gaps[1]) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("lumped", [False, True])
def test_a_truncated_noise_is_coupled_to_the_whole_one(field, as_matrix, lumped):
    domain = spde.Domain.square(8)
    fine = field(domain, spde.SpectralNoise(r=2, modes="all"), lumped=True)
    coarse = field(domain, spde.SpectralNoise(r=2, modes=5), lumped=lumped)
    T = reduce(lambda z, factor: factor @ z, coupling.coupling(fine, coarse), np.eye(fine.size))
    np.testing.assert_allclose(T @ T.T, np.eye(coarse.size), atol=1e-12)
    gap = as_matrix(fine) - coarse.basis @ T
    assert np.sum(gap**2) < 0.25 * np.sum(as_matrix(fine) ** 2)
