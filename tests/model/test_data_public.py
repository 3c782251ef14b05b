"""Public files, which are not part of the project, against their usual readers."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import spdefenics as spde
from spdefenics.model.inputs.data import read_data

FOLDER = Path(__file__).parents[3] / "shared" / "data"
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="there is no ../shared/data")


def read(name, **options):
    stated = {"q": {"file": FOLDER / name, **options}}
    return read_data(stated, spde.Domain.square(1), ())["q"].content


@pytest.mark.parametrize(
    ("name", "column", "layout", "time", "form", "value"),
    [
        ("usgs_rdb.txt", "01_00060_00003", {"sep": "\t", "skiprows": 24}, [2], "%Y-%m-%d", 3),
        ("pvgis.csv", "T2m", {"skiprows": 9, "nrows": 14}, [0], "%Y%m%d:%H%M", 5),
        ("solaranywhere.csv", "AmbientTemperature", {"skiprows": 2}, [0], "%m/%d/%Y %H:%M", 3),
        ("hobo.csv", "Temp", {"skiprows": 2}, [1], "%m/%d/%y %I:%M:%S %p", 2),
        ("knmi_rain.txt", "RD", {"skiprows": 24}, [1], "%Y%m%d", 2),
        ("midc.txt", "Temperature @ 2m", {"skiprows": 1}, [0, 1], "%m/%d/%Y %H:%M", 4),
        ("nsrdb.csv", "Wind Speed", {"skiprows": 1}, [0], "ISO8601", 14),
    ],
)
def test_a_series(name, column, layout, time, form, value):
    frame = pd.read_csv(FOLDER / name, header=None, dtype=str, encoding="latin-1", **layout)
    frame = frame.dropna(subset=value)
    times = pd.to_datetime(frame[time].agg(" ".join, axis=1), format=form)
    table = read(name, column=column, unit="hour")
    assert table.ticks[0].tolist() == ((times - times.min()) / pd.Timedelta(hours=1)).tolist()
    assert table.values.tolist() == frame[value].map(float).tolist()


def test_a_workbook():
    expected = pd.read_excel(FOLDER / "wells.xlsx", "smw", index_col=0, engine="calamine")["value"]
    table = read("wells.xlsx", sheet="smw", unit="day")
    assert table.ticks[0].tolist() == (expected.index - expected.index[0]).days.tolist()
    assert table.values.tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("name", "variable", "dims", "options"),
    [
        ("tos.nc", "tos", ["time", "lon", "lat"], {}),
        ("bcsd.nc", "pr", ["time", "longitude", "latitude"], {"variable": "pr"}),
        (
            "era5_sub.nc",
            "v",
            ["time", "longitude", "latitude", "level"],
            {"variable": "v", "axes": [*"tzyx"]},
        ),
    ],
)
def test_a_grid(name, variable, dims, options):
    with xr.open_dataset(FOLDER / name, engine="netcdf4") as dataset:
        expected = dataset[variable].transpose(*dims).sortby(dims).load()
    table, times = read(name, unit="day", **options), expected.indexes["time"]
    np.testing.assert_array_equal(table.values, expected)
    days = (times - times[0]) / pd.Timedelta(days=1)
    np.testing.assert_equal(table.ticks, [days.values, *(expected[dim].values for dim in dims[1:])])


@pytest.mark.parametrize("name", ["bijou.asc", "olinda.tif"])
def test_a_raster(name):
    with rasterio.open(FOLDER / name) as raster:
        expected = raster.read(1, masked=True).astype(float).filled(np.nan)
        x, y = raster.xy(*np.indices(raster.shape).reshape(2, -1))
        left, _, _, top = raster.bounds
    table = read(name)
    np.testing.assert_array_equal(table.values, expected[::-1].T)
    np.testing.assert_allclose(table(x, y), expected.ravel(), rtol=0, atol=1e-6)
    assert table(left, top) == pytest.approx(expected[0, 0])
