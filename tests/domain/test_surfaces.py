import dolfinx
import numpy as np
import pytest
import scipy.linalg
import ufl
from matplotlib.colorizer import Colorizer
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

import spdefenics as spde
from spdefenics import Domain, InputError, StudyWarning
from spdefenics.blocks.compiler import compile_form
from spdefenics.fem.space import Space
from spdefenics.results.field_space import FieldSpace
from spdefenics.results.pictures.views import view_of

pytestmark = pytest.mark.usefixtures("quick_readers")


@pytest.fixture
def meshed(tmp_path, own_gmsh):
    def save(script, dim, version=4.1):
        (tmp_path / "a.geo").write_text(f'SetFactory("OpenCASCADE");\n{script}\n')
        with own_gmsh() as gmsh:
            gmsh.open(str(tmp_path / "a.geo"))
            gmsh.model.mesh.generate(dim)
            gmsh.option.setNumber("Mesh.MshFileVersion", version)
            gmsh.write(str(tmp_path / "a.msh"))
        return tmp_path / "a.msh"

    return save


def spectrum(domain, count, degree=1):
    space = Space(domain, degree)
    u, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
    stiffness = space.matrix(ufl.dot(ufl.grad(u), ufl.grad(v)) * space.dx())
    return scipy.linalg.eigvalsh(stiffness.toarray(), space.mass.toarray())[:count]


def test_the_sphere_is_closed_and_has_edges_of_h():
    sphere = Domain.sphere(0.3, radius=2)
    assert (sphere.dim, sphere.ambient_dim, sphere.boundary_names) == (2, 3, ())
    assert not len(sphere.exterior_facets)
    corners = sphere.cell_points(np.array([[0.0, 0], [1, 0], [0, 1]]))
    edges = corners - np.roll(corners, 1, axis=1)
    assert np.linalg.norm(edges, axis=2).mean() == pytest.approx(0.3, rel=0.03)
    assert (np.einsum("cx,cx->c", np.cross(edges[:, 0], edges[:, 1]), corners[:, 0]) > 0).all()
    assert Domain.from_arrays(sphere.to_arrays()).refined().volume == sphere.refined().volume


def test_refinement_follows_the_sphere_at_second_order():
    sphere = Domain.sphere(0.8, radius=2)
    exact = np.repeat([2, 6, 12], [3, 5, 7]) / 4
    coarse, fine = (spectrum(sphere.refined(n), 16)[1:] / exact - 1 for n in (0, 1))
    np.testing.assert_allclose(coarse / fine, 4, rtol=0.05)
    np.testing.assert_allclose(np.linalg.norm(sphere.refined(2).mesh.geometry.x, axis=1), 2)
    assert sphere.refined(nested=True).volume == pytest.approx(sphere.volume)


@pytest.mark.parametrize("times", [0, 2])
@pytest.mark.parametrize("nested", [False, True])
def test_points_of_the_true_sphere_are_found(times, nested):
    sphere = Domain.sphere(0.5).refined(times, nested=nested)
    points = np.random.default_rng(0).normal(size=(200, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    cells, reference = sphere.locate(points)
    assert (cells >= 0).all()
    found = sphere.cell_points(reference, cells)[np.arange(200), np.arange(200)]
    gap = (Domain.sphere(0.5) if nested else sphere).h ** 2 / 6
    assert np.linalg.norm(found - points, axis=1).max() < 1.1 * gap
    assert (sphere.locate(np.vstack([0.7 * points, 1.3 * points]))[0] == -1).all()


@pytest.mark.parametrize("tilt", [0, 1])
def test_a_circle_in_the_plane_or_in_space(meshed, tilt):
    script = f"""Circle(1) = {{0, 0, 0, 2}}; Mesh.MeshSizeMax = 0.5; Mesh.ElementOrder = 2;
    Rotate {{{{1, 0, 0}}, {{0, 0, 0}}, {tilt}}} {{ Curve{{1}}; }}"""
    circle = Domain(meshed(script, 1)).refined()
    assert (circle.dim, circle.ambient_dim) == (1, 2 + tilt)
    assert circle.volume == pytest.approx(4 * np.pi, rel=1e-4)
    assert spectrum(circle, 5, 2) == pytest.approx([0, 0.25, 0.25, 1, 1], rel=1e-4, abs=1e-10)


def test_a_tube_of_curved_quadrilaterals_has_rims_and_can_be_periodic(meshed):
    script = """Circle(1) = {0, 0, 0, 1}; Transfinite Curve{1} = 13; Mesh.ElementOrder = 2;
    e[] = Extrude {0, 0, Pi} { Curve{1}; Layers{6}; Recombine; };
    Physical Curve("foot") = {1}; Physical Curve("head") = {e[0]}; Physical Surface(1) = {e[1]};"""
    path = meshed(script, 2)
    assert len(Domain(path).refined().boundary("head")) == 24
    tube = Domain(path, periodic=["foot", "head"])
    assert spectrum(tube, 7, 2) == pytest.approx([0, 1, 1, 4, 4, 4, 4], rel=5e-3, abs=1e-10)


def test_a_network_may_branch(meshed):
    script = """Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {0, 1, 0};
    Point(4) = {0, 0, 1}; Line(1) = {1, 2}; Line(2) = {1, 3}; Line(3) = {1, 4};"""
    star = Domain(meshed(script, 1))
    assert len(star.exterior_facets) == 3
    assert spectrum(star, 4, 2)[1:] / np.pi**2 == pytest.approx([0.25, 0.25, 1], rel=1e-3)


def test_a_body_saved_without_its_inside_is_not_taken_in_silence(meshed):
    with pytest.warns(StudyWarning, match="closed surface.*Physical Volume"):
        Domain(meshed("Sphere(1) = {0, 0, 0, 1}; Physical Surface(1) = {1};", 2))
    box = "Box(1) = {0, 0, 0, 1, 1, 1}; Physical Surface(1) = {1:6};"
    with pytest.warns(StudyWarning, match="closed surface.*Physical Volume"):
        Domain(meshed(box, 2, version=2.2))
    with pytest.raises(InputError, match=r"Delete \{ Volume\{:\}; \}"):
        Domain(meshed(box, 2))
    assert Domain(meshed(box + "Delete { Volume{:}; }", 2)).volume == pytest.approx(6)


def test_only_the_tangential_parts_of_a_and_b_count():
    sphere, normal = Domain.sphere(0.4), "xyz"
    a = [[f"{int(i == j)} + {i}*{j}" for j in normal] for i in normal]
    space = Space(sphere, 1)
    x = ufl.SpatialCoordinate(space.mesh)
    matrix = space.tangential(2 * ufl.Identity(3) + ufl.outer(x, x))
    area = dolfinx.fem.assemble_scalar(compile_form(ufl.det(matrix) * space.dx()))
    assert area == pytest.approx(4 * sphere.volume, rel=0.02)
    # Taken whole, this b would have a cell Péclet number of 2.
    problem = spde.Problem(sphere, a=a, b=["20*x", "20*y", "20*z"], u0=1)
    assert not spde.simulate(problem, steps=2, samples=1).warnings


def test_the_sphere_with_a_kernel_has_its_exact_energy():
    # The kernel is P0/3 + P1 + 2 P2/3, and degree l decays at the rate l(l + 1).
    noise = spde.KernelNoise(kernel="(1 - distance^2/2) + (1 - distance^2/2)^2")
    problem = spde.Problem(Domain.sphere(0.3), u0="z", T=0.5, noise=noise)
    result = spde.simulate(problem, refine=1, steps=200, samples=1024, observe={"energy": "u^2"})
    energy = np.asarray(result.samples("energy"))
    assert abs(energy.mean() - 6.074112) < 4 * energy.std() / 32


def test_a_rotating_pattern_decays_on_the_sphere(tmp_path):
    # x + iy is a harmonic of degree 1, which the flow turns about the z axis.
    problem = spde.Problem(Domain.sphere(0.1), b=["-y", "x", 0], u0="x", T=0.5)
    result = spde.simulate(problem, steps=20, samples=1, observe={"p": {"at": [0, 1, 0]}})
    exact = np.exp(-0.5 * (2 + 1j)) * 1j
    assert result.samples("p")[0] == pytest.approx(exact.real, rel=0.01)
    result.save(tmp_path / "out")
    assert "surface in 3D" in spde.load(tmp_path / "out").table()


def test_pictures_show_the_near_side_and_colour_a_curve(meshed):
    def viewed(domain):
        nodes = Space(domain, 1).coordinates
        return view_of(FieldSpace(domain, 1, nodes)), nodes

    view, nodes = viewed(Domain.sphere(0.3))
    image = view.image(nodes[:, 2])
    middle = image[image.shape[0] // 2, image.shape[1] // 2]
    assert middle == pytest.approx(np.sin(np.radians(26)), abs=0.02)  # the eye's elevation
    assert np.isfinite(image).mean() == pytest.approx(np.pi / 4, abs=0.02)

    view, nodes = viewed(Domain(meshed("Circle(1) = {0, 0, 0, 1};", 1)))
    axes, colours = Figure().subplots(), Colorizer("gray", Normalize(-1, 1))
    view.draw(axes, nodes[:, 1], colours)
    line = axes.collections[-1]
    heights = np.mean(line.get_segments(), axis=1)[:, 1]
    np.testing.assert_allclose(2 * line.get_colors()[:, 0] - 1, heights, atol=0.01)
