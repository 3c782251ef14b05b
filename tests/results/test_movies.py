"""Movies, and pictures of one time, one unknown or another side."""

import subprocess

import numpy as np
import pytest
from matplotlib import colormaps
from PIL import Image, ImageSequence

from spdefenics import Domain, InputError, load
from spdefenics.results.pictures import movies, sheets, views
from spdefenics.results.result import Selection
from tests.formats.releases import HERE

pytestmark = pytest.mark.usefixtures("known_paths")


def frames_of(path):
    if path.suffix == ".mp4":
        subprocess.run(
            ["ffmpeg", "-v", "error", "-i", path, path.with_name("%02d.png")], check=True
        )
        images = map(Image.open, sorted(path.parent.glob("*.png")))
    else:
        images = ImageSequence.Iterator(Image.open(path))
    return [np.array(image.convert("RGB")) / 255 for image in images]


@pytest.mark.parametrize("name", ["a.mp4", "new folder/a.GIF"])
def test_each_frame_has_its_times_colour_on_one_scale(name, simulation, tmp_path):
    result = simulation(field=lambda x: 1 + 0 * x[0], times=(0, 1, 2))  # the mean is t
    frames = frames_of(result.movie(tmp_path / name, "mean"))
    centres = [frame[len(frame) // 2, frame.shape[1] // 2] for frame in frames]
    np.testing.assert_allclose(centres, colormaps["viridis"]([0, 0.5, 1.0])[:, :3], atol=0.04)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"index": 3, "frames": 3}, lambda t, x: 3 + t * (1 + x)),
        ({"what": "mean", "unknown": "v"}, lambda t, x: 2 * t * (1 + x)),
        ({"what": "spread"}, lambda t, x: 2 * (1 + x)),
    ],
)
def test_a_movie_shows_what_was_asked_for(options, expected, simulation, monkeypatch, tmp_path):
    seen = []

    def grab(writer):
        (line,) = (axes := writer.fig.axes[0]).lines
        seen.append((*line.get_data(), axes.get_ylim()))
        original(writer)

    original = movies.GifWriter.grab_frame
    monkeypatch.setattr(movies.GifWriter, "grab_frame", grab)
    result = simulation(Domain.interval(4), unknowns=("u", "v"), times=(0, 1, 2))
    result.movie(tmp_path / "a.gif", **options)
    for t, (x, y, limits) in zip((0, 1, 2), seen, strict=True):
        assert y == pytest.approx(expected(t, x))
        assert limits == seen[0][2] and limits[0] < y.min() <= y.max() < limits[1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.movie("a.avi"), r"\.mp4 or \.gif"),
        (lambda r: r.movie("a.gif", "meen"), "mean"),
        (lambda r: r.movie("a.gif", "mean"), "run.times"),
        (lambda r: r.movie("a.gif", "spread", index=1), "over all samples"),
        (lambda r: r.movie("a.gif", index=100), "at most 99"),
        (lambda r: r.movie("a.gif", frames=1), "frames"),
        (lambda r: r.movie("a.gif", fps=0), "fps"),
        (lambda r: r.movie("a.gif", unknown="w"), "no unknown 'w'"),
        (lambda r: r.movie("a.gif", view=(0, 0)), "only a picture in 3D"),
        (lambda r: r.plot(time=0.5), "only at 2"),
    ],
)
def test_bad_requests_write_nothing(call, message, simulation, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        call(simulation(times=(2,)))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["-out/m.mp4", "run-06:15/%d @1.mp4"])
def test_a_path_is_no_syntax_to_ffmpeg(name, simulation, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    assert len(frames_of(simulation().movie(name, "mean").absolute())) == 2


def test_an_mp4_without_ffmpeg_is_refused(simulation, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match="needs ffmpeg"):
        simulation().movie(tmp_path / "a.mp4")


def test_a_picture_takes_a_time_and_an_unknown(simulation, estimate, convergence):
    result = simulation(Domain.interval(4), unknowns=("u", "v"))
    figure = result.plot(time=0.95, unknown="v")  # kept at the nearest step, t = 1
    (line,) = figure.axes[0].lines
    assert len(figure.axes) == 3 and line.get_ydata() == pytest.approx(2 * (1 + line.get_xdata()))
    assert len(result.plot().axes) == 6
    assert result.plot_path(0, unknown="v").axes[0].get_title() == "sample 0 of v"
    assert estimate(Domain.interval(4)).plot(time=2).axes[0].get_title() == "mean of u"
    with pytest.raises(InputError, match="no fields to draw"):
        convergence().plot(unknown="u")


@pytest.mark.parametrize(
    ("view", "axis", "side"), [((180, 0), 0, 0), ((90, 0), 1, 1), ((0, -90), 2, 0)]
)
def test_a_turned_view_shows_the_side_towards_the_eye(view, axis, side, simulation, unit):
    result = simulation(unit("hexahedron", 1), field=lambda x: x[axis])
    image = views.Solid(result._fields, view).image(result.data["mean"].values[0, 0])
    assert np.mean(abs(image - side) < 1e-6) > 0.45  # the rest is cut away


def test_pictures_pass_their_view_on(simulation, unit, monkeypatch):
    seen = []
    monkeypatch.setattr(sheets, "draw_compass", lambda axes, angles: seen.append(angles))
    monkeypatch.setattr(views, "_PIXELS", 20)
    result = simulation(unit("tetrahedron", 1))
    result.plot(view=[30, 10]), result.plot_path(0, view=(5, 6)), result.plot()
    assert seen == [(30, 10), (5, 6), None]
    with pytest.raises(InputError, match="elevation"):
        result.plot(view=(0, 100))


def test_many_observables_and_events_make_no_more_panels(simulation):
    result = simulation(Domain.interval(4))
    data = result.data.isel(observable=[0] * 500, event=[0] * 500)
    names = [f"p{i}" for i in range(500)]
    drawings = type(result)(data.assign_coords(observable=names, event=names))._drawings(
        Selection()
    )
    figure = drawings["observables.png"]()
    assert len(figure.axes) == 16 and len(figure.axes[0].collections[0].get_segments()) == 500
    assert len(drawings["probability.png"]().axes) == 8


def test_the_path_to_a_rare_event_has_as_many_frames_as_asked(tmp_path):
    result = load(HERE / "version_2" / "finished" / "rare")
    assert result.path().sizes["time"] > 3
    assert len(frames_of(result.movie(tmp_path / "a.gif", frames=3))) == 3
