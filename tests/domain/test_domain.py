import subprocess
import sys

import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI

from spdefenics.domain.domain import Domain
from spdefenics.runtime.errors import InputError, StudyWarning


def tags(mesh, dim, **where):
    """Tag entities 1, 2, ... by the given tests of their coordinates."""
    parts = [dolfinx.mesh.locate_entities(mesh, dim, test) for test in where.values()]
    values = np.concatenate([np.full(len(part), i, np.int32) for i, part in enumerate(parts, 1)])
    order = np.argsort(entities := np.concatenate(parts))
    return dolfinx.mesh.meshtags(mesh, dim, entities[order], values[order])


@pytest.fixture
def tagged():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    cell_tags = tags(mesh, 2, low=lambda x: x[1] < 0.3)
    facet_tags = tags(
        mesh,
        1,
        left=lambda x: x[0] == 0,
        inside=lambda x: x[0] == 0.5,
        both=lambda x: (x[0] == 0.75) | (x[0] == 1),
    )
    return mesh, Domain(mesh, cell_tags=cell_tags, facet_tags=facet_tags)


def test_a_serial_mesh_is_used_as_it_is_and_its_tags_survive_refinement(tagged, midpoints):
    mesh, domain = tagged
    assert domain.mesh is mesh
    fine = domain.refined(2)
    assert len(fine.region(1)) == 8 * 16
    assert midpoints(fine, fine.region("1"))[:, 1].max() < 0.25
    assert (midpoints(fine, fine.boundary(1), 1)[:, 0] == 0).sum() == 16


def test_interior_facets_are_no_boundary(tagged):
    _, domain = tagged
    assert domain.boundary_names == ("1", "3")
    with pytest.raises(InputError, match="wholly inside"):
        domain.boundary(2)
    with pytest.warns(StudyWarning, match="Part of the group 3"):
        assert np.isin(domain.boundary(3), domain.exterior_facets).all()


def test_unknown_groups_get_a_suggestion(made):
    square = Domain.square(2)
    np.testing.assert_array_equal(square.boundary("LEFT"), square.boundary("1"))
    for ask, message in [
        (lambda: square.boundary("lefft"), "Did you mean 'left'"),
        (lambda: square.boundary(9), r"left \(1\)"),
        (lambda: square.boundary(True), "no boundary"),
        (lambda: square.region("clay"), "has none"),
        (lambda: Domain(made / "tets.msh").boundary("domain"), "name of a region"),
    ]:
        with pytest.raises(InputError, match=message):
            ask()


def test_names_that_differ_in_case_need_their_case():
    arrays = Domain.interval(3).to_arrays() | {"boundary_names": np.array(["end", "End"])}
    domain = Domain.from_arrays(arrays)
    assert domain.boundary("end") != domain.boundary("End")
    with pytest.raises(InputError, match="letter case"):
        domain.boundary("END")


def test_mesh_data_keeps_its_names_and_loses_its_third_axis(made, own_gmsh):
    with own_gmsh() as gmsh:
        gmsh.merge(str(made / "disk_order2.msh"))
        data = dolfinx.io.gmsh.model_to_mesh(gmsh.model, MPI.COMM_SELF, 0)
    domain = Domain(data)
    assert (data.mesh.geometry.dim, domain.mesh.geometry.dim) == (3, 2)
    assert domain.volume == pytest.approx(3.14154034249)
    assert (len(domain.boundary("wall")), len(domain.region("domain"))) == (21, 97)


def test_unusable_sources_are_refused(tagged):
    mesh, _ = tagged
    other = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    prisms = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1, dolfinx.mesh.CellType.prism)
    cell_tags = tags(other, 2, low=lambda x: x[1] < 0.3)
    for make, message in [
        (lambda: Domain(3), "not from int"),
        (lambda: Domain(prisms), "prism"),
        (lambda: Domain(mesh, cell_tags=cell_tags), "another mesh"),
        (lambda: Domain(other, facet_tags=cell_tags), "dimension 1"),
        (lambda: Domain("a.msh", cell_tags=cell_tags), "go with a DOLFINx mesh"),
    ]:
        with pytest.raises(InputError, match=message):
            make()


_DISTRIBUTED = """
import pytest
import dolfinx, numpy as np
from mpi4py import MPI
from spdefenics.domain.domain import Domain

pytestmark = pytest.mark.usefixtures("quick_readers")

def digest(comm):
    mesh = dolfinx.mesh.create_unit_cube(comm, 3, 4, 2)
    found = [dolfinx.mesh.locate_entities(mesh, d, lambda x: x[0] < 0.4) for d in (3, 2)]
    cells, facets = (dolfinx.mesh.meshtags(mesh, d, e, 7) for d, e in zip((3, 2), found))
    domain = Domain(mesh, cell_tags=cells, facet_tags=facets)
    assert domain.mesh.comm.size == 1 and len(domain.region(7)) == 48
    return domain.fingerprint

assert digest(MPI.COMM_WORLD) == digest(MPI.COMM_SELF)
square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
left = dolfinx.mesh.locate_entities(square, 2, lambda x: x[0] < 0.51)
with pytest.raises(ValueError, match="submesh .* MPI.COMM_SELF"):
    Domain(dolfinx.mesh.create_submesh(square, 2, left)[0])
assert len(set(MPI.COMM_WORLD.allgather(Domain.disk(0.4).fingerprint))) == 1
"""


def test_a_distributed_mesh_is_gathered_into_the_serial_one():
    command = ["mpirun", "-n", "3", sys.executable, "-c", _DISTRIBUTED]
    run = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert run.returncode == 0, run.stderr


def test_arrays_give_back_the_same_domain(made, tagged, midpoints):
    files = [Domain(made / name) for name in ("disk_order2.msh", "hexes.msh", "interval.msh")]
    for domain in [tagged[1], Domain.cube(3), Domain.annulus(0.3).refined(), *files]:
        arrays = domain.to_arrays()
        assert all(array.dtype.kind in "ifU" for array in arrays.values())
        copy = Domain.from_arrays(arrays)
        assert copy.fingerprint == domain.fingerprint
        assert copy.refined().fingerprint == domain.refined().fingerprint
        name = domain.boundary_names[0]
        centres = [midpoints(d, d.boundary(name), 1).sum(axis=0) for d in (domain, copy)]
        np.testing.assert_allclose(*centres, atol=1e-12)
        for degree in (1, 2):
            spaces = [dolfinx.fem.functionspace(d.mesh, ("P", degree)) for d in (domain, copy)]
            np.testing.assert_array_equal(*(space.dofmap.list for space in spaces))
            np.testing.assert_array_equal(*(s.tabulate_dof_coordinates() for s in spaces))


@pytest.mark.parametrize("change", [{"cells": [[0, 99]]}, {"cell_type": "blob"}, {"degree": 2}])
def test_damaged_arrays_are_refused(change):
    with pytest.raises(InputError, match="damaged"):
        Domain.from_arrays(Domain.interval(4).to_arrays() | change)


def test_fingerprints_do_not_change(made):
    """Checkpoints are matched by them, so another value would orphan every saved run."""
    domains = [Domain.square(2), Domain.cube(1).refined(), Domain(made / "disk_order2.msh")]
    assert [domain.fingerprint[:12] for domain in domains] == [
        "b12eb612e53e",
        "94c6b6dfe9b5",
        "f012fff26a2b",
    ]


def test_the_fingerprint_sees_nodes_and_groups():
    arrays = Domain.square(2).to_arrays()
    changes = [{}, {"points": arrays["points"] * (1 + 1e-12)}, {"boundary_numbers": [4, 3, 2, 1]}]
    assert len({Domain.from_arrays(arrays | change).fingerprint for change in changes}) == 3


@pytest.mark.parametrize("name", ["disk_order2.msh", "hexes.msh"])
def test_dolfinx_integrates_over_our_meshes(made, name):
    domain = Domain(made / name).refined()
    x, normal = ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh)
    flux = dolfinx.fem.assemble_scalar(dolfinx.fem.form(ufl.dot(x, normal) * ufl.ds))
    assert flux == pytest.approx(domain.dim * domain.volume, rel=1e-12)


def test_the_boundary_is_inside_and_no_more():
    square = Domain.square(3, extent=(1e6, 1e6 + 1))
    points = 1e6 + np.array([[0, 0], [1, 1], [1, 0.3], [1 + 1e-6, 0.3], [-1e-6, 0]])
    assert (square.locate(points)[0] >= 0).tolist() == [True, True, True, False, False]
    assert square.locate(np.empty((0, 2)))[0].shape == (0,)
    with pytest.raises(InputError, match="shape"):
        square.locate([[0, 0, 0]])


def test_the_true_curve_is_inside(midpoints):
    ring, angles = Domain.annulus(0.3), np.linspace(0, 6, 50)
    circle = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    cells, reference = ring.locate(circle)
    assert cells.min() >= 0
    assert reference.min() >= -1e-8
    assert np.linalg.norm(midpoints(ring, cells) - circle, axis=1).max() < ring.h
    assert (ring.locate(np.vstack([1.001 * circle, 0.4 * circle]))[0] == -1).all()


@pytest.mark.parametrize("dim", [2, 1])
def test_a_submesh_of_cells_or_of_facets(dim):
    square = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    inside = {2: lambda x: x[0] < 0.51, 1: lambda x: np.isclose(x[0], 1)}[dim]
    part = dolfinx.mesh.create_submesh(
        square, dim, dolfinx.mesh.locate_entities(square, dim, inside)
    )
    domain = Domain(part[0])
    assert (domain.dim, domain.volume) == (dim, pytest.approx(1 / dim))
    assert len(domain.exterior_facets) == {2: 12, 1: 2}[dim]
    assert domain.refined().volume == pytest.approx(1 / dim)
