import itertools

import dolfinx
import meshio
import numpy as np
import pytest
import scipy.linalg
from mpi4py import MPI

import spdefenics as spde
from spdefenics import Domain, InputError
from spdefenics.cli.problem_file import read_problem_file
from spdefenics.fem.space import Space
from spdefenics.fem.transfer import prolongation

pytestmark = pytest.mark.usefixtures("quick_readers")

SQUARE = """SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 2, 1}; Mesh.MeshSizeMax = 0.25;
Physical Curve("floor") = {1}; Physical Curve("east") = {2}; Physical Curve("roof") = {3};
Physical Curve("west") = {4}; Physical Surface("all") = {1};
Periodic Curve{2} = {4} Translate{2, 0, 0}; Periodic Curve{3} = {1} Translate{0, 1, 0};
"""
HEXAGON = """For i In {1:6}
  Point(i) = {Cos(i*Pi/3), Sin(i*Pi/3), 0, 0.4};
EndFor
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Curve Loop(1) = {1:6}; Plane Surface(1) = {1};
For i In {1:3}
  Periodic Curve{i + 3} = {i}
    Translate{-Sqrt(3)*Cos((i + 0.5)*Pi/3), -Sqrt(3)*Sin((i + 0.5)*Pi/3), 0};
EndFor
"""
SECTOR = """SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};
Periodic Curve{4} = {1} Rotate{{0, 0, 1}, {0, 0, 0}, Pi/2};
"""


@pytest.fixture
def saved(tmp_path, own_gmsh):
    def save(script, version=4.1, binary=0):
        (tmp_path / "a.geo").write_text(script)
        with own_gmsh() as gmsh:
            gmsh.open(str(tmp_path / "a.geo"))
            gmsh.model.mesh.generate(3)
            gmsh.option.setNumber("Mesh.MshFileVersion", version)
            gmsh.option.setNumber("Mesh.Binary", binary)
            gmsh.write(str(tmp_path / "a.msh"))
        return tmp_path / "a.msh"

    return save


def box(shape, cells=3):
    kind = dolfinx.mesh.CellType[shape]
    if shape == "interval":
        return dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, cells)
    if shape in ("triangle", "quadrilateral"):
        return dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells, kind)
    return dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, cells, cells, cells, kind)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    "shape", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_functions_are_periodic_and_stay_so_when_refined(shape, degree):
    domain = Domain(box(shape), periodic=True)
    dim, rng = domain.dim, np.random.default_rng(0)
    coarse, fine = Space(domain, degree), Space(domain.refined(), degree)
    np.testing.assert_array_equal(fine.domain.periods, np.eye(dim))
    assert not len(fine.domain.exterior_facets) and not domain.boundary_names
    lattice = list(itertools.product(range(6 * degree), repeat=dim))
    assert sorted(map(tuple, np.rint(fine.coordinates * 6 * degree))) == lattice

    def at(space, values, points):
        cells, reference = space.domain.locate(points)
        assert (cells >= 0).all()
        return (space.basis_at(reference) * values[space.dofmap[cells]]).sum(axis=1)

    values = rng.normal(size=coarse.dofs)
    for axis in range(dim):
        low = rng.random((20, dim)) * (1 - np.eye(dim)[axis])
        high = at(fine, prolongation(coarse, fine) @ values, low + np.eye(dim)[axis])
        np.testing.assert_allclose(at(coarse, values, low), high, atol=1e-10)


@pytest.mark.parametrize(
    "stated", [["x"], "X", [True, False], ["left", "right"], [[2, 1]], {"left": "right"}]
)
def test_one_axis_in_every_spelling(stated):
    domain = Domain.square((4, 1), extent=[(1, 3), (0, 1)], periodic=stated)
    assert domain.periods.tolist() == [[2, 0]]
    assert domain.boundary_names == ("bottom", "top")
    assert len(domain.exterior_facets) == 8
    with pytest.raises(InputError, match="periodic across 'left'"):
        domain.boundary("left")


@pytest.mark.parametrize(
    ("cells", "stated", "message"),
    [
        (1, True, "at least 3 cells"),
        ((8, 2), True, "at least 3 cells"),
        (4, ["z"], "no z in 2D"),
        (4, 1, "axes such as"),
        (4, [True], "each axis"),
        (4, ["left", "rihgt"], "Did you mean 'right'"),
        (4, ["left", "left"], "to itself"),
        (4, ["x", ["left", "right"]], "twice"),
        (4, ["left", "top"], "shifted copies"),
        ((4, 5), ["left", "top"], "5 and 4 facets"),
    ],
)
def test_what_cannot_be_glued_is_refused(cells, stated, message):
    with pytest.raises(InputError, match=f"domain.periodic.*{message}"):
        Domain.square(cells, periodic=stated)


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
@pytest.mark.parametrize("options", ["", "Mesh.ElementOrder = 2; Mesh.RecombineAll = 1;\n"])
def test_a_file_declares_its_periods(saved, version, binary, options):
    path = saved(SQUARE + options, version, binary)
    domain = Domain(path, periodic=True)
    np.testing.assert_allclose(domain.periods, [[2, 0], [0, 1]])
    assert not len(domain.refined().exterior_facets)
    assert Domain(path, periodic=[["west", "east"]]).boundary_names == ("floor", "roof")
    assert Domain(path, periodic=["y"]).boundary_names == ("east", "west")
    assert Domain(path).ignores_periodicity
    assert not Domain(path, periodic=False).ignores_periodicity


def test_a_hexagon_has_the_spectrum_of_its_lattice(saved):
    import ufl

    space = Space(Domain(saved(HEXAGON), periodic=True).refined(), 2)
    assert np.linalg.norm(space.domain.periods, axis=1) == pytest.approx([3**0.5] * 2)
    u, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
    stiffness = space.matrix(ufl.dot(ufl.grad(u), ufl.grad(v)) * space.dx())
    values = scipy.linalg.eigvalsh(stiffness.toarray(), space.mass.toarray())[:8]
    first = (4 * np.pi / 3) ** 2
    assert values == pytest.approx([0, *[first] * 6, 3 * first], rel=5e-3, abs=1e-9)


@pytest.mark.parametrize("order", [1, 2])
def test_a_cube_with_a_hole_is_periodic_as_declared(saved, order):
    script = f"""SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.35; Mesh.ElementOrder = {order};
    Box(1) = {{0, 0, 0, 1, 1, 1}}; Box(2) = {{0.3, 0.3, 0.3, 0.4, 0.4, 0.4}};
    BooleanDifference(3) = {{ Volume{{1}}; Delete; }}{{ Volume{{2}}; Delete; }};
    For i In {{0:2}}
      x = (i == 0); y = (i == 1); z = (i == 2); e = 0.01;
      low() = Surface In BoundingBox{{-e, -e, -e, 1 + e - x, 1 + e - y, 1 + e - z}};
      high() = Surface In BoundingBox{{x - e, y - e, z - e, 1 + e, 1 + e, 1 + e}};
      Periodic Surface{{high(0)}} = {{low(0)}} Translate{{x, y, z}};
    EndFor
    """
    domain = Domain(saved(script), periodic=True)
    np.testing.assert_allclose(domain.periods, np.eye(3))
    space = Space(domain, 1)
    walls = space.coordinates[space.facet_dofs(domain.exterior_facets)]
    np.testing.assert_allclose(np.abs(walls - 0.5).max(axis=1), 0.2)


def test_a_declaration_that_is_not_used_is_pointed_out(saved):
    path = saved(SQUARE)

    def run(**stated):
        problem = spde.Problem(Domain(path, **stated), u0=1, T=0.1)
        return spde.simulate(problem, steps=20, samples=1, observe={"mass": "u"})

    with pytest.warns(spde.StudyWarning, match="periodic = true"):
        run()
    assert run(periodic=True).samples("mass")[0] == pytest.approx(2)
    assert not any("periodic" in warning for warning in run(periodic=False).warnings)


def test_a_default_condition_without_a_boundary_is_pointed_out():
    ring = Domain.interval(4, periodic=True)
    (warning,) = spde.Problem(ring, boundary={"default": {"dirichlet": 0}}).warnings
    assert "no boundary" in warning
    assert not spde.Problem(ring, boundary={"default": {"flux": 0}}).warnings


def test_a_rotation_or_no_declaration_is_refused(saved, made):
    with pytest.raises(InputError, match="turned or mirrored"):
        Domain(saved(SECTOR), periodic=True)
    with pytest.raises(InputError, match="declares no periodic"):
        Domain(made / "square_v41_ascii.msh", periodic=True)


def test_periodicity_survives_storage_and_a_bare_mesh():
    domain = Domain.cube(3, periodic=["x", "z"])
    assert domain.fingerprint != Domain.cube(3).fingerprint == domain.unwrapped.fingerprint
    assert Domain.from_arrays(domain.to_arrays()).fingerprint == domain.fingerprint
    again = Domain(domain.mesh).refined()
    assert again.periods.tolist() == [[1, 0, 0], [0, 0, 1]]
    assert len(again.exterior_facets) == 2 * 2 * 36


def test_a_wave_is_carried_across_the_seam(tmp_path):
    domain = Domain.square((24, 3), periodic=True)
    problem = spde.Problem(domain, a=0.1, b=[1, 0], u0="sin(2*pi*x)", T=0.25)
    result = spde.simulate(problem, steps=50, samples=1, degree=2)
    result.save(tmp_path / "out")
    mean = spde.load(tmp_path / "out").mean()
    x = domain.dof_coordinates(mean.function_space)[:, 0]
    factor = np.exp(-0.25 * (0.4 * np.pi**2 + 2j * np.pi))
    np.testing.assert_allclose(mean.x.array, (factor * np.exp(2j * np.pi * x)).imag, atol=1e-3)


def test_a_problem_file_is_periodic_and_paraview_gets_both_ends(tmp_path):
    (tmp_path / "a.toml").write_text(
        '[domain]\nshape = "square"\ncells = [8, 2]\nperiodic = ["x"]\n'
        '[equation]\nu0 = "sin(2*pi*x + 1)"\nT = 0.01\n[boundary.default]\nflux = 0\n'
        "[run]\nsteps = 2\n"
    )
    result = spde.simulate(read_problem_file(tmp_path / "a.toml").problem, steps=2, samples=1)
    assert "periodic in x" in result.table() and result.summary()["dofs"] == 8 * 3
    result.save(tmp_path / "out")
    frame = meshio.read(max((tmp_path / "out").rglob("*.vtu")))
    (x, y, _), mean = frame.points.round(12).T, frame.point_data["mean_u"]
    assert len(x) == 9 * 3
    left, right = (mean[x == end][np.argsort(y[x == end])] for end in (0, 1))
    assert (left == right).all() and (left > 0.4).all()
