import matplotlib
import numpy as np
import pytest
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.image import imread

from spdefenics.domain.domain import Domain
from spdefenics.results import folder as storage
from spdefenics.results.convergence import Convergence, plot_convergence
from spdefenics.results.field_space import FieldSpace
from spdefenics.results.pictures import canvas, simplices, views
from spdefenics.results.pictures import scales as colour_scales
from spdefenics.results.pictures.raster import rasterise
from spdefenics.results.result import Selection
from spdefenics.results.simulation import Simulation
from spdefenics.runtime.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture(autouse=True)
def few_pixels(monkeypatch):
    monkeypatch.setattr(views, "_PIXELS", 120)


def first_map(figure):
    """Return the first panel's values, NaN outside the domain, and its pixels' coordinates."""
    image = figure.axes[0].images[0]
    values = image.get_array().filled(np.nan)
    left, right, bottom, top = image.get_extent()
    rows, columns = np.indices(values.shape) + 0.5
    x = left + (right - left) * columns / values.shape[1]
    return values, x, bottom + (top - bottom) * rows / values.shape[0]


def area(corners):
    sides = corners[:, 1:] - corners[:, :1]
    return np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1).sum() / 2


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
def test_every_pixel_holds_the_fields_value(simulation, unit, shape, degree):
    values, x, y = first_map(simulation(unit(shape), degree=degree).plot())
    np.testing.assert_allclose(values, 2 * (1 + x + 2 * y))


def test_holes_stay_empty_and_curved_sides_bulge(simulation, unit):
    values, x, y = first_map(simulation(Domain.annulus(0.2)).plot())
    radius = np.hypot(x, y)
    assert np.isnan(values[(radius < 0.47) | (radius > 1)]).all()
    assert np.isfinite(values[(radius > 0.5) & (radius < 0.98)]).all()
    values, x, y = first_map(simulation(unit("curved")).plot())
    assert np.isfinite(values[(x < 0.68) & (y < 0.68)]).all()


def test_regions_are_outlined(simulation, unit):
    square = unit("quadrilateral").mesh
    corner = mesh.meshtags(square, 2, np.array([0], dtype=np.int32), 1)
    lines = simulation(Domain(square, cell_tags=corner)).plot().axes[0].collections[0]
    assert np.abs(np.diff(lines.get_segments(), axis=1)).sum() == pytest.approx(4 + 1)


def test_the_nearest_triangle_wins_pixel_by_pixel():
    # Two copies of one triangle, tilted so that they cross at x = 0.25.
    flat = np.array([[0, 0], [1, 0], [0, 1.0]])
    points = np.vstack([np.column_stack([flat, sign * (flat[:, 0] - 0.25)]) for sign in (1, -1)])
    raster = rasterise(points, np.arange(6).reshape(2, 3), (8, 8))
    assert raster.triangle[0].tolist() == [1, 1, 0, 0, 0, 0, 0, 0]
    assert raster.triangle[7].tolist() == [1, -1, -1, -1, -1, -1, -1, -1]


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("shape", ["tetrahedron", "hexahedron"])
def test_cuts_and_skin_of_a_cube_have_their_areas(simulation, unit, shape, degree):
    result = simulation(unit(shape), degree=degree)
    space = result.mean().function_space
    nodes, tetrahedra = space.tabulate_dof_coordinates(), simplices.of_cells(space)
    skin = simplices.of_facets(space, result.domain.exterior_facets)
    assert area(nodes[skin]) == pytest.approx(6)

    @settings(derandomize=True, deadline=None, max_examples=15)
    @given(st.floats(0.21, 0.99), st.floats(0, 0.2))
    def check(height, slope):
        level = nodes[:, 2] + slope * nodes[:, 0] - height
        corners = (simplices.cut(tetrahedra, level) @ nodes).reshape(-1, 3, 3)
        assert area(corners) == pytest.approx(np.hypot(1, slope))

    check()


def test_the_cut_away_shows_the_inside_and_hides_the_back():
    domain = Domain.cube(3, extent=(-1, 1))
    nodes = fem.functionspace(domain.mesh, ("Lagrange", 1)).tabulate_dof_coordinates()
    solid = views.Solid(FieldSpace(domain, 1, nodes))
    seen = np.stack([solid.image(along) for along in nodes.T], axis=-1).reshape(-1, 3)
    seen = seen[np.isfinite(seen[:, 0])] * [1, -1, 1]  # the eye is towards (1, -1, 1)
    on_cut = np.abs(seen[:, :2].min(axis=1)) < 1e-4
    on_front = np.isclose(seen.max(axis=1), 1) & (seen[:, :2].min(axis=1) < 0)
    assert (on_cut | on_front).all()
    # The cuts replace half of each side, and the quarter of the top is lost.
    x, y, z = np.abs(views._camera()[2])
    assert on_cut.mean() == pytest.approx((x + y) / 2 / (x + y + 3 * z / 4), abs=0.02)


def test_curves_run_left_to_right_at_each_time(simulation):
    lines = simulation(Domain.interval(5), degree=2).plot().axes[0].lines
    for time, line in zip((1, 2), lines, strict=True):
        x, y = line.get_data()
        assert np.diff(x).min() >= 0
        assert y == pytest.approx(time * (1 + x))


@pytest.mark.usefixtures("known_paths")
def test_path_pictures(simulation):
    figure = simulation(Domain.interval(4)).plot_path(3)
    expected = 3 + np.outer(np.linspace(0, 2, 9), np.linspace(1, 2, 5))
    np.testing.assert_allclose(figure.axes[0].collections[0].get_array(), expected)
    assert len(simulation(unknowns=("u", "v")).plot_path(3).axes) == 8


@pytest.mark.parametrize(("decay", "scales"), [(0.5, 1), (0.01, 2)])
def test_snapshots_share_their_colours_unless_one_would_vanish(decay, scales):
    values = np.outer([1, decay], [0, 1, 2])
    assert len({colours.get_clim() for colours in colour_scales.for_snapshots(values)}) == scales


def test_tall_peaks_are_coloured_by_the_square_root():
    assert colour_scales.peaked(np.append(np.zeros(99), 100)).norm(25) == pytest.approx(0.5)
    assert colour_scales.peaked(np.linspace(0, 100, 100)).norm(25) == pytest.approx(0.25)


def test_pictures_are_saved_listed_and_removed(simulation, convergence, estimate, tmp_path):
    name = r"$\frac{$ 能"  # as mathematics, this would not parse
    for result, names in (
        (simulation(name=name, unknowns=(name,)), ["fields", "observables", "probability"]),
        (convergence(), ["convergence", "history"]),
        (estimate(name=name), ["levels", "fields", "probability"]),
    ):
        paths = result.save_pictures(tmp_path)
        assert [path.stem for path in paths] == names
        assert all(imread(path)[..., :3].std() > 0.03 for path in paths)
        storage.remove(tmp_path)
        assert not list(tmp_path.glob("*.png"))


def test_pictures_outlive_only_their_own_result(convergence, tmp_path):
    result = convergence(["time"])
    paths = result.save_pictures(tmp_path)
    result.save(tmp_path)
    assert all(path.exists() for path in paths)
    convergence(["time"], samples=200).save(tmp_path)
    assert not any(path.exists() for path in paths)


def test_degenerate_results_are_drawn_without_warnings(simulation, convergence, estimate):
    exact = convergence(["time"]).data
    exact = exact.assign({key: 0 * exact[key] for key in ("time_value", "time_history")})
    for result in (
        simulation(samples=0, partial=True, field=lambda x: np.nan * x[0]),
        simulation(Domain.interval(1), samples=1, noise=None, field=lambda x: 0 * x[0]),
        Simulation(simulation(Domain.cube(1)).data.isel(observable=[], event=[])),
        convergence(["space"], levels=1, noise=None),
        Convergence(exact),
        estimate(levels=1, converged=False, rates=None, stderr=None),
    ):
        for draw in result._drawings(Selection()).values():
            draw().draw_without_rendering()


def test_studies_share_a_figure_with_the_theorems_slopes(convergence):
    figure = plot_convergence({"smooth": convergence(), "_rough": convergence(["space"], rate=1)})
    for axes, slopes in zip(figure.axes, ([1.5, 1.5], [0.5]) * 2, strict=True):
        guides = [np.log(line.get_data()) for line in axes.lines if line.get_linestyle() == "--"]
        assert [np.polyfit(*guide, 1)[0] for guide in guides] == pytest.approx(slopes)
    assert figure.axes[0].get_legend().get_texts()[1].get_text().startswith("_rough: rate 1.00")
    with pytest.raises(InputError, match="by label"):
        plot_convergence([convergence()])


def test_plot_needs_no_display_and_changes_no_setting(convergence, tmp_path):
    before = matplotlib.rcParams["font.size"]
    figure = convergence(["space"]).plot(tmp_path / "new" / "rates.pdf")
    assert (tmp_path / "new" / "rates.pdf").read_bytes().startswith(b"%PDF")
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert matplotlib.rcParams["font.size"] == before
    with pytest.raises(InputError, match=r"\.png"):
        canvas.written(figure, tmp_path / "rates")
