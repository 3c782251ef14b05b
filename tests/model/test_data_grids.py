"""Grids by the CF conventions, and rasters."""

import itertools
import warnings

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import spdefenics as spde
from spdefenics.model.inputs.data import read_data

SQUARE = spde.Domain.square(4)
E, N = np.linspace(-4, 6, 6), np.linspace(9, -3, 4)
EAST, NORTH = np.meshgrid(E, N)
PLANE = EAST + 10 * NORTH
ESRI = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 0.5\nNODATA_value -1\n"


def read(**stated):
    return read_data({"q": stated}, SQUARE, ())["q"].content


def grid(dims, **coordinates):
    return xr.DataArray(PLANE, coordinates, dims, "q")


@pytest.mark.parametrize(
    "values",
    [
        grid(("y", "x"), easting=("x", E), northing=("y", N)),
        grid(("y", "x"), a=("x", E), b=("y", N), label=("x", list("abcdef"))),
        grid(("lat", "lon"), latitude=("lat", N), longitude=("lon", E)),
        grid(("x", "y"), lon=("y", E), lat=("x", N)),
        grid(("j", "i"), i=("i", E, {"axis": "X"}), j=("j", N, {"units": "degrees_north"})),
        grid(("y", "x"), x=E, y=N, lon=(("y", "x"), EAST + NORTH)),
        grid(("y", "x"), lon=("x", E), lat=("y", N)).reset_coords().rename(q="z"),
    ],
)
def test_coordinates_are_used_whatever_their_names(values):
    assert read(values=values)(1, 0.5) == pytest.approx(6)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (grid(("y", "x"), lon=(("y", "x"), EAST + NORTH), lat=("y", N)), "has lon. .* curvilinear"),
        (grid(("y", "x"), lon=(("y", "x"), EAST), lat=(("y", "x"), NORTH)), "has lon, lat"),
        (grid(("y", "x"), a=("x", E), b=("x", 2 * E), lat=("y", N)), "has a, b. Keep one"),
        (grid(("y", "x"), a=("x", E), b=("y", N)).reset_coords(), "unless a holds them"),
    ],
)
def test_ambiguous_coordinates_are_refused_by_name(values, words):
    with pytest.raises(spde.InputError, match=words):
        read(values=values)
    assert read(values=values, extent=[[-4, 6], [9, -3]])(1, 0.5) == pytest.approx(6)


def test_axes_may_count_a_dimension_of_one_value():
    values = grid(("a", "b"), a=N, b=E).expand_dims(depth=[0.0], axis=1)
    for axes in ("yzx", "yx"):
        assert read(values=values, axes=[*axes])(1, 0.5) == pytest.approx(6)


@pytest.mark.parametrize(
    ("dtype", "middle", "attributes", "expected"),
    [
        ("i2", 255, {"valid_range": np.int16([0, 100])}, np.nan),
        ("i2", np.ma.masked, {"scale_factor": 0.25}, np.nan),
        ("i4", np.ma.masked, {}, np.nan),
        ("f4", 1e20, {"missing_value": np.float32(1e20)}, np.nan),
        ("u1", 255, {}, 255),
        ("i2", 7, {"scale_factor": 0.25, "valid_range": np.float32([0, 10])}, 7),
    ],
)
def test_gaps_are_those_of_the_conventions(tmp_path, dtype, middle, attributes, expected):
    with netCDF4.Dataset(file := tmp_path / "a.nc", "w") as new:
        new.createDimension("x", 3)
        (variable := new.createVariable("q", dtype, "x")).setncatts(attributes)
        values = np.ma.masked_array([5.0, 5, 5])
        values[1] = middle
        variable[:] = values
    np.testing.assert_equal(read(file=file).values, [5, expected, 5])


def counted(units, calendar="standard"):
    time = "time", [0.0, 30, 60], {"units": units, "calendar": calendar}
    return xr.DataArray([1.0, 2, 3], {"time": time}, name="q")


@pytest.mark.parametrize(
    ("units", "calendar", "options", "ticks"),
    [
        ("days since 2001-1-1", "360_day", {"unit": "day", "start": "2001-02-30"}, [-59, -29, 1]),
        ("days since 2000-2-1", "noleap", {"unit": "day", "start": "2000-03-01"}, [-28, 2, 32]),
        ("days since 2001-1-1", "360_day", {"unit": "year", "start": 2000}, [1, 13 / 12, 7 / 6]),
        ("hours since 1-1-1", "standard", {"unit": "day"}, [0, 1.25, 2.5]),
        (
            "hours since 2024-03-01 00:00 +10:00",
            "standard",
            {"unit": "hour", "start": "2024-03-01"},
            [0, 30, 60],
        ),
        ("hours", "standard", {"unit": "day"}, [0, 1.25, 2.5]),
        ("hours", "standard", {}, [0, 30, 60]),
        ("months since 1960-01-01", "standard", {"start": 30}, [-30, 0, 30]),
    ],
)
def test_times_follow_their_units_and_calendar(tmp_path, units, calendar, options, ticks):
    counted(units, calendar).to_netcdf(file := tmp_path / "a.nc")
    for stated in ({"file": file}, {"values": counted(units, calendar)}):
        assert read(**stated, **options).ticks[0] == pytest.approx(ticks)


def test_numbers_since_a_date_need_a_unit():
    with pytest.raises(spde.InputError, match="t has no unit"):
        read(values=counted("hours since 2024-03-01"))
    assert read(values=counted("hours since 2024-03-01"), unit="hour").ticks[0][1] == 30


def test_start_shifts_an_extent():
    table = read(values=np.ones(2), axes=["t"], extent=[10, 20], start=10)
    assert table.ticks[0].tolist() == [0, 10]


def test_months_are_not_turned_into_days():
    with pytest.raises(spde.InputError, match="no fixed length"):
        read(values=counted("months since 1960-01-01"), unit="day")


def test_durations_are_the_same_once_saved(tmp_path):
    lags = xr.DataArray([0.0, 1, 2], {"step": pd.to_timedelta([0, 6, 12], "h")}, name="q")
    lags.to_netcdf(file := tmp_path / "a.nc")
    assert read(file=file, unit="day").ticks[0].tolist() == [0, 0.25, 0.5]
    with pytest.raises(spde.InputError, match="t has no unit"):
        read(file=file)


def save_tiff(file, bands, transform=(0.5, 0, 0, 0, -0.5, 1), scales=None, **profile):
    count, height, width = bands.shape
    profile |= {"count": count, "height": height, "width": width, "dtype": bands.dtype}
    profile |= {"transform": rasterio.Affine(*transform)} if transform else {}
    with (
        warnings.catch_warnings(action="ignore"),
        rasterio.open(file, "w", "GTiff", **profile) as new,
    ):
        new.write(bands)
        new.scales = scales or [1] * count
    return file


def test_a_raster_covers_its_cells_and_replays(tmp_path):
    (file := tmp_path / "a.txt").write_text(ESRI + "3.1 4.1\n1.1 2.1\n", "utf-8-sig")
    problem = spde.Problem(
        SQUARE, a=1e-14, u0="q(x, y)", boundary={"default": {"flux": 0}}, data={"q": file}
    )
    table = problem.data["q"].content
    assert table.values.tolist() == [[1.1, 3.1], [2.1, 4.1]]
    assert table(np.array([0, 0.5, 1]), np.array([0, 0.5, 1])) == pytest.approx([1.1, 2.6, 4.1])
    with pytest.raises(spde.InputError, match="x runs from 0 to 1, but"):
        table(1.01, 0)
    result = spde.simulate(problem, steps=1, observe={"I": "u"}, out=tmp_path / "out")
    assert result.samples("I")[0] == pytest.approx(2.6)
    replayed = spde.load(tmp_path / "out").path(0).values
    assert replayed[0, -1] == pytest.approx(result.mean().x.array)


def test_a_band_is_chosen_and_its_nodata_is_a_gap_only_in_its_own_cell(tmp_path):
    bands = np.int16([[[0, 0], [0, 0]], [[3, 77], [1, 2]]])
    file = save_tiff(tmp_path / "a b!.tif", bands, scales=[1, 0.1], nodata=77)
    with pytest.raises(spde.InputError, match=r"q\.band: .* 1, 2"):
        read(file=file)
    table = read(file=file, band=2)
    np.testing.assert_allclose(table.values, [[0.1, 0.3], [0.2, np.nan]], rtol=1e-15)
    assert table(np.array([0.5, 0.75]), np.array([0.75, 0.5])) == pytest.approx([0.3, 0.2])
    with pytest.raises(spde.InputError, match=r"gap at x = 0\.6, y = 0\.6"):
        table(0.6, 0.6)


def test_a_picture_is_placed_by_its_extent_or_its_world_file(tmp_path):
    file = save_tiff(tmp_path / "a.tif", np.uint8([[[3, 4], [1, 2]]]), None)
    with pytest.raises(spde.InputError, match="has no coordinates"):
        read(file=file)
    by_extent = read(file=file, extent=[[0, 1], [0, 1]])
    file.with_suffix(".tfw").write_text("0.5\n0\n0\n-0.5\n0.25\n0.75\n")
    for table, ticks in itertools.product([by_extent, read(file=file)], range(2)):
        assert table.ticks[ticks].tolist() == [0.25, 0.75]
        assert table.values.tolist() == [[1, 3], [2, 4]]


def test_a_raster_that_would_be_misread_is_refused(tmp_path):
    ones = np.ones((1, 40, 40))
    turned = save_tiff(tmp_path / "turned.tif", ones, (0.5, 0.1, 0, 0.1, -0.5, 1))
    (cut := tmp_path / "cut.tif").write_bytes(
        save_tiff(tmp_path / "a.tif", ones).read_bytes()[:-900]
    )
    (other := tmp_path / "other.tif").write_text(ESRI + "1 2\n3 4")
    (word := tmp_path / "word.asc").write_text(ESRI + "1 NA\n3 4")
    (long := tmp_path / "long.asc").write_text(ESRI + "1 2 3\n4 5 6")
    reasons = {
        turned: "rotated",
        cut: "damaged",
        other: "damaged",
        word: "a word",
        long: "6 values",
    }
    for file, words in reasons.items():
        with pytest.raises(spde.InputError, match=words):
            read(file=file)
