import numpy as np
import pytest
from dolfinx import mesh
from mpi4py import MPI
from petsc4py import PETSc
from scipy import linalg, sparse

import spdefenics as spde
from spdefenics.fem.forms import forms_by_unknown
from spdefenics.fem.space import Space
from spdefenics.noise.bases import eigenbasis, slepc

CUBE = np.sort([np.pi**2 * np.dot(j, j) for j in np.array(list(np.ndindex(4, 4, 4))) + 1])[:10]


@pytest.mark.parametrize(
    ("shape", "size", "tolerance"),
    [
        ("interval", 200, 1e-6),
        ("square", 24, 1e-3),
        ("cube", 8, 0.02),
        ("disk", 0.08, 3e-3),
        ("ball", 0.2, 0.02),
    ],
)
def test_eigenvalues_come_with_their_multiplicities(field, exact_values, shape, size, tolerance):
    # Each tolerance is far below the gap between clusters, so a lost copy would shift the list.
    exact = CUBE if shape == "cube" else exact_values["continuum"][shape]["first_eigenvalues"]
    noise = spde.SpectralNoise(r=2, modes=10)
    found = field(getattr(spde.Domain, shape)(size), noise, degree=2).report.eigenvalues[:10]
    assert np.all(found >= exact)  # a conforming method on an inscribed domain
    np.testing.assert_allclose(found, exact, rtol=tolerance)


@pytest.fixture(scope="module")
def hexes():
    """A mesh with the cube's full symmetry, on which Krylov-Schur loses eigenvalues."""
    cube = mesh.create_unit_cube(MPI.COMM_SELF, 11, 11, 11, mesh.CellType.hexahedron)
    problem = spde.Problem(cube)
    forms = forms_by_unknown(problem, Space(problem.domain, 1))["u"]
    K, M = (each[forms.free][:, forms.free] for each in (forms.stiffness(), forms.space.mass))
    angles = np.pi * np.arange(1, 11) / 11
    line = 6 * 11**2 * (1 - np.cos(angles)) / (2 + np.cos(angles))
    return K, M, np.sort(np.add.outer(np.add.outer(line, line), line).ravel())


@pytest.mark.parametrize(
    ("count", "direct"),
    [*((n, True) for n in (2, 12, 16, 17, 32, 48, 120, 400)), (13, False), (32, False)],
)
def test_no_copy_is_lost_and_no_cluster_is_cut(hexes, count, direct):
    K, M, exact = hexes
    values, vectors = eigenbasis.lowest_eigenpairs(K, M, count, dim=3, direct=direct)
    np.testing.assert_allclose(values, exact[exact < exact[count - 1] * (1 + 1e-9)], rtol=1e-9)
    np.testing.assert_allclose(vectors.T @ M @ vectors, np.eye(len(values)), atol=1e-8)
    np.testing.assert_allclose(vectors.T @ K @ vectors / values, np.eye(len(values)), atol=1e-7)


def test_a_copy_that_krylov_schur_drops_is_noticed(hexes, monkeypatch):
    K, M, exact = hexes
    solve, calls = slepc._solve, []

    def lossy(eps, wanted, **more):
        values, vectors = solve(eps, wanted, **more)
        calls.append(wanted)
        return (
            (np.delete(values, 2), np.delete(vectors, 2, 1))
            if len(calls) == 1
            else (values, vectors)
        )

    monkeypatch.setattr(slepc, "_solve", lossy)
    np.testing.assert_allclose(
        eigenbasis.lowest_eigenpairs(K, M, 10, dim=3, direct=True)[0], exact[:10]
    )


def test_slicing_with_mumps(hexes, monkeypatch):
    K, M, exact = hexes
    monkeypatch.setitem(slepc._MOST_WITHOUT_MUMPS, 3, 0)
    values = eigenbasis.lowest_eigenpairs(K, M, 120, dim=3, direct=True)[0]
    np.testing.assert_allclose(values[:120], exact[:120], rtol=1e-9)


def test_signs_and_rotations_do_not_depend_on_the_solver(hexes):
    K, M, _ = hexes
    first, *others = (
        eigenbasis.lowest_eigenpairs(K, M, count, dim=3, direct=direct)[1][:, :17]
        for count, direct in ((17, True), (120, True), (400, True), (17, False))
    )
    for other in others:
        np.testing.assert_allclose(other, first, atol=1e-5)


@pytest.mark.parametrize("length", [1e-6, 1, 1e6])
def test_a_sealed_domain_of_any_size(field, length):
    domain = spde.Domain.interval(600, extent=(0, length))
    noise = spde.SpectralNoise(r=1, shift=1, modes=4)
    found = field(domain, noise, boundary={"default": {"flux": 0}}).report.eigenvalues
    np.testing.assert_allclose(found, (np.pi * np.arange(4) / length) ** 2, rtol=1e-4)


def test_a_soft_inclusion_has_its_own_low_modes(field):
    # The hard parts hold the inclusion's ends at 0.
    noise, a = spde.SpectralNoise(r=1, modes=3), "where(abs(x - 0.5) < 0.1, 1e-11, 1)"
    built = field(spde.Domain.interval(1000), noise, a=a)
    np.testing.assert_allclose(
        built.report.eigenvalues, 1e-11 * (5 * np.pi * np.arange(1, 4)) ** 2, rtol=1e-3
    )


def test_the_operator_holds_a_and_robin(field):
    # u' = 0 at 0 and 2u' + 3u = 0 at 1 give λ = 2ω² with ω tan ω = 3/2.
    boundary = {"left": {"flux": 0}, "right": {"robin": 3}}
    for operator, a in (("problem", 2), ("laplacian", 1)):
        noise = spde.SpectralNoise(r=1, modes=1, operator=operator)
        omega = np.sqrt(
            field(spde.Domain.interval(200), noise, a=2, boundary=boundary).report.eigenvalues / a
        )
        assert omega * np.tan(omega) == pytest.approx(3 / a, rel=1e-4)


@pytest.mark.parametrize(
    ("shape", "h", "r", "modes"), [("disk", 0.08, 1.0, 50), ("ball", 0.15, 1.5, 53)]
)
def test_truncated_variance_is_near_the_exact_share(field, exact_values, shape, h, r, modes):
    rows = exact_values["continuum"][shape]["values"]
    (row,) = (row for row in rows if (row["r"], row["t"]) == (r, 1.0))
    report = field(getattr(spde.Domain, shape)(h), spde.SpectralNoise(r=r, modes=modes)).report
    assert report.regularity == row["beta_sup"]
    exact = 1 - row["by_J"][str(modes)] / row["J_inf"]
    assert report.truncated_variance == pytest.approx(exact, rel=0.15)


@pytest.mark.parametrize(
    ("r", "modes"),
    [(2.5, range(32, 35)), (1, range(128, 260)), (0.5, [39**2]), (0, [39**2])],
)
def test_modes_are_chosen_from_the_regularity(field, r, modes):
    report = field(spde.Domain.square(40), spde.SpectralNoise(r=r)).report
    assert report.modes in modes
    assert report.truncated_variance <= 0.01


def test_a_users_spectrum_is_used_and_its_decay_is_found(field):
    built = field(spde.Domain.interval(64), spde.SpectralNoise(spectrum="3/lam", modes=20))
    np.testing.assert_allclose(built.q, 3 / built.report.eigenvalues)
    assert built.report.regularity == pytest.approx(1.5)
    M = built.space.mass.toarray()
    np.testing.assert_allclose(linalg.eigvalsh(built.basis.T @ M @ built.basis)[::-1], built.q)


def test_a_basis_is_computed_once(field, monkeypatch, tmp_path):
    domain, noise = spde.Domain.interval(20), spde.SpectralNoise(r=1, modes=5)
    monkeypatch.setattr("spdefenics.noise.bases.cache.cache_folder", lambda kind: tmp_path)
    first = field(domain, noise).basis
    monkeypatch.setattr(eigenbasis, "lowest_eigenpairs", None)
    assert np.array_equal(field(domain, noise).basis, first)
    with pytest.raises(TypeError):
        field(domain, noise, a=2)


def test_more_modes_than_the_mesh_holds(field):
    with pytest.raises(spde.InputError, match=r"noise\.modes: 8 is more than the 7"):
        field(spde.Domain.interval(8), spde.SpectralNoise(r=1, modes=8))
    with pytest.raises(spde.InputError, match=r"noise\.modes.*dense"):
        field(spde.Domain.square(80), spde.MaternNoise(length=0.1, modes="all"))


@pytest.mark.parametrize("cells", [(16, 16), (400, 3)])
@pytest.mark.parametrize(("width", "across"), [(1e-4, 1), (1e-3, 100), (1, 1e8), (1e-5, 1)])
@pytest.mark.parametrize("ends", [{"dirichlet": 0}, {"flux": 0}])
def test_a_thin_strip_has_the_modes_of_a_rod(field, cells, width, across, ends):
    built = field(
        spde.Domain.square(cells, extent=[(0, 1), (0, width)]),
        spde.SpectralNoise(r=1, shift=1, modes=3),
        a=[[1, 0], [0, across]],
        boundary={"left": ends, "right": ends, "default": {"flux": 0}},
    )
    waves = np.pi * (np.arange(3) + ("dirichlet" in ends))
    np.testing.assert_allclose(built.report.eigenvalues, waves**2, rtol=0.03)
    rod = (np.sin if "dirichlet" in ends else np.cos)(built.space.coordinates[:, :1] * waves)
    rod /= np.sqrt(np.sum(rod * (built.space.mass @ rod), axis=0))
    overlaps = rod.T @ (built.space.mass @ built.basis) / np.sqrt(built.q)
    np.testing.assert_allclose(abs(overlaps), np.eye(3), atol=1e-3)


def identical_parts(parts, link=0.0):
    """Five-point stencils on separate 7 x 7 grids, each tied to the next by a weak spring."""
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(7, 7))
    K = sparse.block_diag(parts * [sparse.kronsum(line, line)], format="lil")
    K[np.arange(49, 49 * parts, 49), np.arange(48, 49 * parts - 1, 49)] = -link
    K[np.arange(48, 49 * parts - 1, 49), np.arange(49, 49 * parts, 49)] = -link
    own = 2 - 2 * np.cos(np.pi * np.arange(1, 8) / 8)
    exact = np.sort(np.tile(np.add.outer(own, own).ravel(), parts))
    return sparse.csr_array(K), sparse.eye_array(49 * parts, format="csr"), exact


@pytest.mark.parametrize(
    ("parts", "count", "link", "direct"),
    [
        *((parts, parts, 0, True) for parts in (24, 48, 96)),
        (48, 1, 0, True),
        (40, 100, 0, True),
        (48, 48, 1e-9, True),
        (24, 24, 0, False),
        (12, 12, 1e-12, False),
        (16, 16, 1e-30, True),
    ],
)
def test_many_identical_parts(parts, count, link, direct):
    K, M, exact = identical_parts(parts, link)
    values, vectors = eigenbasis.lowest_eigenpairs(K, M, count, dim=2, direct=direct)
    np.testing.assert_allclose(values, exact[exact < exact[count - 1] * (1 + 1e-9)], rtol=1e-8)
    np.testing.assert_allclose(K @ vectors, vectors * values, atol=1e-6)


@pytest.mark.parametrize("contrast", [1e2, 1e4, 1e6, 1e8])
def test_a_few_heavy_nodes_make_a_steep_spectrum(contrast):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(24, 24))
    K, M = sparse.csr_array(sparse.kronsum(line, line)), sparse.eye_array(24**2, format="csr")
    M.data[[100, 230, 333]] = contrast
    values = eigenbasis.lowest_eigenpairs(K, M, 12, dim=2, direct=True)[0]
    inverses = linalg.eigvalsh(M.toarray(), K.toarray())[::-1]
    np.testing.assert_allclose(values, 1 / inverses[: len(values)], rtol=1e-7)


@pytest.mark.parametrize(
    ("noise", "cells", "direct"),
    [
        (spde.SpectralNoise(r=1, modes=4), 6, True),
        (spde.SpectralNoise(r=1, modes=4), 24, False),
        (spde.SpectralNoise(r=1, modes=4), 176, True),
        (spde.MaternNoise(length=0.3, modes=4), 6, True),
        (spde.KernelNoise(kernel="exp(-distance)", modes=4), 6, True),
    ],
)
def test_slepc_finds_every_basis(field, monkeypatch, tmp_path, noise, cells, direct):
    monkeypatch.setattr("spdefenics.noise.bases.cache.cache_folder", lambda kind: tmp_path)
    PETSc.Log.begin()
    event = PETSc.Log.Event("EPSSolve")
    before = event.getPerfInfo()["count"]
    field(spde.Domain.square(cells), noise, direct=direct)
    assert event.getPerfInfo()["count"] > before


def test_a_small_soft_part_may_hold_all_the_low_modes():
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(450, 450))
    K = sparse.block_diag([1e4 * line, 1e4 * line, line], format="csr")
    values = eigenbasis.lowest_eigenpairs(
        K, sparse.eye_array(1350, format="csr"), 40, dim=1, direct=True
    )[0]
    np.testing.assert_allclose(values, 2 - 2 * np.cos(np.pi * np.arange(1, 41) / 451))


def test_parts_of_one_dof_each():
    K, M = (sparse.eye_array(60, format="csr") * each for each in (3.0, 1.0))
    np.testing.assert_allclose(
        eigenbasis.lowest_eigenpairs(K, M, 20, dim=2, direct=True)[0], [3] * 60
    )


@pytest.mark.parametrize(
    ("noise", "cells", "direct"),
    [
        (spde.SpectralNoise(r=1, modes=4), 30, True),
        (spde.SpectralNoise(r=1, modes=4), 500, True),
        (spde.SpectralNoise(r=1, modes=4), 500, False),
        (spde.MaternNoise(length=0.3, modes=4), 30, True),
    ],
)
def test_a_wrong_eigenpair_is_refused(field, monkeypatch, tmp_path, noise, cells, direct):
    solve = slepc._solve

    def spoiled(eps, wanted, **more):
        values, vectors = solve(eps, wanted, **more)
        vectors[3] += 0.01
        return values, vectors

    monkeypatch.setattr(slepc, "_solve", spoiled)
    monkeypatch.setattr("spdefenics.noise.bases.cache.cache_folder", lambda kind: tmp_path)
    with pytest.raises(spde.ComputationError, match=r"wrong eigenpair|found only"):
        field(spde.Domain.interval(cells), noise, direct=direct)
    assert not list(tmp_path.iterdir())


def test_a_basis_found_without_factors_serves_no_direct_run(field, monkeypatch, tmp_path):
    monkeypatch.setattr("spdefenics.noise.bases.cache.cache_folder", lambda kind: tmp_path)
    for direct in (False, True):
        field(spde.Domain.interval(20), spde.SpectralNoise(r=1, modes=5), direct=direct)
    assert len(list(tmp_path.glob("*.npz"))) == 2


def test_a_kernel_that_fails_only_between_close_nodes_is_refused(field):
    noise = spde.KernelNoise(kernel="where(distance < 0.003, 1, 0) + exp(-distance)", modes="all")
    with pytest.raises(spde.InputError, match="not positive semi-definite on this mesh"):
        field(spde.Domain.interval(500), noise)
