import math
import signal

import dolfinx
import numpy as np
import pytest
from mpi4py import MPI

from spdefenics.domain.domain import Domain
from spdefenics.runtime.errors import InputError


def test_boxes_are_those_of_dolfinx():
    for ours, theirs in [
        (Domain.interval(5), dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 5)),
        (Domain.square((3, 4)), dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 3, 4)),
        (Domain.cube(2e0), dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2)),
    ]:
        np.testing.assert_array_equal(ours.mesh.geometry.x, theirs.geometry.x)
        np.testing.assert_array_equal(ours.mesh.geometry.dofmaps[0], theirs.geometry.dofmaps[0])


def test_a_box_has_its_size_and_its_sides(midpoints):
    extent = [(-1, 1), (0, 3), (10, 10.5)]
    box = Domain.cube((2, 3, 4), extent=extent)
    assert (box.dim, box.cells) == (3, 144)
    assert box.volume == pytest.approx(3)
    assert box.h == pytest.approx(math.hypot(1, 1, 0.125))
    assert box.boundary_names == ("left", "right", "bottom", "top", "back", "front")
    for index, name in enumerate(box.boundary_names):
        axis, end = divmod(index, 2)
        np.testing.assert_allclose(
            midpoints(box, box.boundary(name), 1)[:, axis], extent[axis][end]
        )
        np.testing.assert_array_equal(box.boundary(index + 1), box.boundary(name))
    every = np.concatenate([box.boundary(name) for name in box.boundary_names])
    np.testing.assert_array_equal(np.sort(every), box.exterior_facets)


@pytest.mark.parametrize(
    ("make", "volume"),
    [
        (lambda: Domain.disk(0.6, radius=2), 4 * math.pi),
        (lambda: Domain.disk(3e-10, radius=1e-9), 1e-18 * math.pi),
        (lambda: Domain.ellipse(0.2, radii=(0.5, 1)), math.pi / 2),
        # At some radii the two circles' errors cancel, and the order is 4.
        (lambda: Domain.annulus(0.3, radii=(0.2, 1)), 0.96 * math.pi),
        (lambda: Domain.ball(0.5), 4 * math.pi / 3),
    ],
)
def test_curved_shapes_converge_at_second_order(make, volume):
    domain = make()
    coarse, fine = (abs(domain.refined(level).volume / volume - 1) for level in (1, 2))
    assert fine < 0.01
    assert coarse / fine == pytest.approx(4, rel=0.05)


def test_the_annulus_names_both_circles(midpoints):
    ring = Domain.annulus(0.3).refined()
    for name, radius in [("inner", 0.5), ("outer", 1)]:
        radii = np.linalg.norm(midpoints(ring, ring.boundary(name), 1), axis=1)
        np.testing.assert_allclose(radii, radius, rtol=0.01)


def test_meshing_is_repeatable_silent_and_leaves_the_caller_alone(
    tmp_path, monkeypatch, capfd, own_gmsh
):
    monkeypatch.setenv("SPDEFENICS_CACHE", str(tmp_path / "first"))
    first = Domain.disk(0.31)
    monkeypatch.setenv("SPDEFENICS_CACHE", str(tmp_path / "second"))
    handler = signal.getsignal(signal.SIGINT)
    with own_gmsh() as gmsh:
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.MeshSizeFactor", 0.1)
        assert Domain.disk(0.31).fingerprint == first.fingerprint
        assert gmsh.model.getCurrent() == "mine"
    assert signal.getsignal(signal.SIGINT) is handler
    assert capfd.readouterr() == ("", "")


def test_a_damaged_cache_is_remade(tmp_path, monkeypatch):
    monkeypatch.setenv("SPDEFENICS_CACHE", str(tmp_path))
    first = Domain.disk(0.5)
    assert Domain.disk(0.5).fingerprint == first.fingerprint
    (cached,) = tmp_path.glob("meshes/*.npz")
    node = first.to_arrays()["points"][0].tobytes()
    assert node in cached.read_bytes()
    cached.write_bytes(cached.read_bytes().replace(node, bytes(len(node))))
    assert Domain.disk(0.5).fingerprint == first.fingerprint


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Domain.interval(0), "domain.cells"),
        (lambda: Domain.interval(True), "domain.cells"),
        (lambda: Domain.square(2.5), "domain.cells"),
        (lambda: Domain.square(math.inf), "domain.cells"),
        (lambda: Domain.square((1, 2, 3)), "domain.cells.*each axis"),
        (lambda: Domain.square(2, extent=(1, 0)), "domain.extent"),
        (lambda: Domain.cube(2, extent=[(0, 1), (0, 1)]), "domain.extent"),
        (lambda: Domain.interval(100, extent=(1e15, 1e15 + 1)), "domain.extent.*rounding"),
        (lambda: Domain.disk(-1), "domain.h"),
        (lambda: Domain.disk(math.nan), "domain.h"),
        (lambda: Domain.ball(0.5, radius=0), "domain.radius"),
        (lambda: Domain.ellipse(0.5, radii=1), "domain.radii"),
        (lambda: Domain.annulus(0.5, radii=(1, 0.5)), "domain.radii"),
        (lambda: Domain.interval(10**9), r"domain.cells.*1e\+09 cells.*GB"),
        (lambda: Domain.cube(10**400), "domain.cells.*GB"),
        (lambda: Domain.disk(1e-9), "domain.h.*GB"),
        (lambda: Domain.interval(4).refined(30), "refine = 30.*GB"),
        (lambda: Domain.interval(4).refined(1e300), "refine = .*GB"),
        (lambda: Domain.interval(4).refined(-1), "refine"),
    ],
)
def test_bad_sizes_are_refused_by_name(make, message):
    with pytest.raises(InputError, match=message):
        make()
