from functools import reduce
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, special
from scipy.spatial.distance import cdist

import spdefenics as spde
from spdefenics.blocks.block import in_turn, new_block
from spdefenics.fem.transfer import prolongation
from spdefenics.noise import untruncated
from spdefenics.noise.bases import karhunen
from spdefenics.noise.bases.rational import TOLERANCE, inverse_power
from spdefenics.noise.coupling import coupling
from spdefenics.noise.fields import BasisField
from spdefenics.noise.untruncated import SolvedField

MESHES = Path(__file__).parents[1] / "domain" / "meshes"


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.floats(0.001, 0.999), st.floats(-6, 6), st.floats(0.5, 10))
def test_rational_approximation(power, log_low, decades):
    lam = np.logspace(log_low, log_low + decades, 2001)
    weights, poles = inverse_power(power, lam[0], lam[-1])
    np.testing.assert_allclose(
        (1 / np.add.outer(lam, poles)) @ weights, lam**-power, rtol=1.02 * TOLERANCE
    )
    assert len(poles) <= 4 + 1.5 * decades and poles.min() > 0


@pytest.mark.parametrize(
    ("domain", "degree", "r", "direct"),
    [
        *((lambda: spde.Domain.square(6), 1, r, True) for r in (0, 0.3, 1, 2, 2.5, 4)),
        (lambda: spde.Domain.interval(9), 2, 1.4905, False),
        (lambda: spde.Domain.cube(3), 1, 1.5, True),
        (lambda: spde.Domain(MESHES / "quads.msh"), 1, 1.5, True),
        (lambda: spde.Domain(MESHES / "disk_order2.msh"), 2, 1.5, True),
    ],
)
def test_untruncated_noise_has_the_covariance_of_all_modes(
    field, as_matrix, monkeypatch, domain, degree, r, direct
):
    monkeypatch.setattr(untruncated, "MOST_DENSE", 0)
    built = field(
        domain(), spde.SpectralNoise(r=r, shift=3, modes="all"), degree=degree, direct=direct
    )
    assert isinstance(built, SolvedField)
    free = built.forms.free
    K, M = (
        each.toarray()[np.ix_(free, free)] for each in (built.forms.stiffness(), built.space.mass)
    )
    values, vectors = linalg.eigh(K, M)
    matrix = as_matrix(built)
    whitened = (vectors * (3 + values) ** (r / 2)).T @ M @ matrix[free]
    np.testing.assert_allclose(whitened @ whitened.T, np.eye(len(free)), atol=2.1 * TOLERANCE)
    assert not np.delete(matrix, free, axis=0).any()


@pytest.mark.parametrize(("direct", "maker"), [(True, "node_factor"), (False, "solver_for")])
def test_blocks_of_every_width_share_the_noises_solvers(field, monkeypatch, direct, maker):
    monkeypatch.setattr(untruncated, "MOST_DENSE", 0)
    monkeypatch.setattr(untruncated, maker, make := mock.Mock(wraps=getattr(untruncated, maker)))
    built = field(spde.Domain.square(6), spde.SpectralNoise(r=2, modes="all"), direct=direct)
    found = []
    for width in (8, 16):
        normals, out = new_block(built.size, width), new_block(built.space.dofs, width)
        normals[:] = np.cos(np.arange(built.size))[:, None]
        in_turn(built.colour(normals, out))()
        found.append(out[:, -1])
    assert make.call_count == 1 and found[0].any() and np.array_equal(*found)


def matern(nu, distance):
    s = np.sqrt(2 * nu) * np.maximum(distance, 1e-14)
    return 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("nu", [0.5, 1.0, 2.5])
def test_matern_with_all_modes_is_exact_up_to_the_boundary(field, nu, degree):
    noise = spde.MaternNoise(length=[0.5, 0.1], smoothness=nu, variance=3, modes="all")
    built = field(spde.Domain.disk(0.3), noise, degree=degree)
    scaled = built.space.coordinates / [0.5, 0.1]
    np.testing.assert_allclose(
        built.basis @ built.basis.T, 3 * matern(nu, cdist(scaled, scaled)), atol=1e-9
    )


def test_brownian_kernel_has_its_known_spectrum(field):
    noise = spde.KernelNoise(kernel=lambda x, y: np.minimum(x[0], y[0]), modes=5)
    built = field(spde.Domain.interval(400), noise)
    exact = (np.pi * (np.arange(5) + 0.5)) ** -2
    np.testing.assert_allclose(built.q, exact, rtol=2e-4)
    # The worst point is x = 1, where the variance is 1 and each mode's square is 2.
    assert built.report.truncated_variance == pytest.approx(1 - 2 * exact.sum(), rel=5e-3)


def test_a_large_mesh_never_meets_the_whole_kernel(monkeypatch):
    monkeypatch.setattr(karhunen, "LANDMARKS", 400)
    points, largest = np.random.default_rng(0).random((20_000, 2)), []

    def covariance(x, y):
        largest.append(len(x) * len(y))
        s = np.sqrt(3) * cdist(x, y) / 0.4
        return (1 + s) * np.exp(-s)

    q, vectors, variance = karhunen.karhunen_loeve(
        covariance, points, np.full(20_000, 1 / 20_000), None
    )
    assert max(largest) <= 2048 * 400
    assert np.all(variance == 1) and 0.99 <= (vectors**2 @ q).min() < 0.992
    some = vectors[:300]
    np.testing.assert_allclose(some * q @ some.T, covariance(points[:300], points[:300]), atol=0.05)


@pytest.mark.parametrize(
    ("domain", "degree", "most_dense", "kinds"),
    [
        (lambda: spde.Domain.interval(8), 2, 0, (SolvedField, SolvedField)),
        (lambda: spde.Domain.square(4), 1, 0, (SolvedField, SolvedField)),
        (lambda: spde.Domain.cube(3), 1, 0, (SolvedField, SolvedField)),
        (lambda: spde.Domain(MESHES / "quads.msh"), 1, 0, (SolvedField, SolvedField)),
        (lambda: spde.Domain.disk(0.5), 1, 0, (SolvedField, SolvedField)),
        (lambda: spde.Domain.disk(0.5), 1, 30, (SolvedField, BasisField)),
        (lambda: spde.Domain.disk(0.5), 1, 999, (BasisField, BasisField)),
    ],
)
def test_coupling_keeps_the_law_and_brings_the_fields_close(
    field, as_matrix, monkeypatch, domain, degree, most_dense, kinds
):
    monkeypatch.setattr(untruncated, "MOST_DENSE", most_dense)
    domain, noise = domain(), spde.SpectralNoise(r=4, modes="all")
    fine, coarse = (field(each, noise, degree=degree) for each in (domain.refined(), domain))
    assert (type(fine), type(coarse)) == kinds
    T = reduce(lambda z, factor: factor @ z, coupling(fine, coarse), np.eye(fine.size))
    np.testing.assert_allclose(T @ T.T, np.eye(coarse.size), atol=1e-10)

    def norm(matrix):
        return np.sum(matrix * (fine.space.mass @ matrix))

    gap = as_matrix(fine) - prolongation(coarse.space, fine.space) @ as_matrix(coarse) @ T
    # Independent fields would differ by more than the fine one's own size.
    assert norm(gap) < (0.4 if domain.dim == 3 else 0.1) * norm(as_matrix(fine))


def test_sparse_coupling_is_the_restriction_of_white_noise(field, monkeypatch):
    monkeypatch.setattr(untruncated, "MOST_DENSE", 0)
    domain, noise = spde.Domain.cube(2), spde.SpectralNoise(r=2, modes="all")
    fine, coarse = (field(each, noise) for each in (domain.refined(), domain))
    (T,) = coupling(fine, coarse)
    restricted = prolongation(coarse.space, fine.space).T @ fine.space.white
    assert abs(coarse.space.white @ T - restricted).max() < 1e-14
