"""Any file or object under `data` is read or refused, and how it is saved does not count."""

import random

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spdefenics as spde
from spdefenics.model.inputs.data import read_data

pytestmark = pytest.mark.filterwarnings("error")

SQUARE = spde.Domain.square(2)
PLANE = xr.DataArray(1.0 + np.arange(15).reshape(3, 5), {"y": [1, 0.5, 0], "x": np.arange(5) / 4})
DAYS = pd.date_range("2024-01-30", periods=3)
SHEETS = [
    ('Title\nt;"rain"\n0;1,5\n0,5;2e1\n1;3\n', {}),
    ("# t rain\n0 1.5\n1 -2\n2 1e3\n", {}),
    (",time,wind,rain (mm)\n0,0,7,1\n1,1,7,2\n2,2,7,3\nEnd\n", {}),
    ("date,rain\n30/01/2024 06:00,1\n31/01/2024,2\n01/02/2024,3\n", {"unit": "day"}),
    ("date\train\n2024-01-30T06:00Z\t1\n2024-01-31T00:00+01:00\t2\n", {"unit": "day"}),
    ("date,time,rain\n1 Feb 2024,6:00,1\n1 Feb 2024,7:30,2\n", {"unit": "hour"}),
    ("time,rain\n0:00,1\n0:30:15.5,2\n25:00,3\n", {"unit": "hour"}),
]
PIECES = [
    *"019,;.\t\n\r\"'-+eE/:#|()% \0\xa0−٣²",
    "",
    "1e999",
    "1e308",
    "9" * 25,
    "0000",
    "nan",
    "\n\n",
]
PIECES += [",,", "-1e308", "Z", "T", " UTC", " pm", "Mar", "time", "=1+1", "99:99", "now", "x"]
ODD = [None, True, 0, -1, 2, 1e308, "", "x", "t", "rain", "%", "%d%d", "%s", "day", "9999-12-31"]
ODD += ["NaT", "6:00", ",", [], [[]], ["x", "y"], ["t", "x"], [0, 0], [[0, 1], [1e308, -1e308]], {}]
OPTIONS = ["interpolation", "unit", "start", "column", "time", "decimal", "date_format"]
OPTIONS += ["variable", "axes", "extent", "missing", "gaps", "timezone"]


def read(**stated):
    """Return the table, or None if it is refused as it should be."""
    try:
        table = read_data({"rain": stated}, SQUARE, ())["rain"].content
    except spde.InputError as error:
        assert str(error).startswith("data.rain") and len(str(error)) < 600, stated
        return None
    assert table.values.shape == tuple(map(len, table.ticks))
    assert all(np.isfinite(np.diff(x)).all() and (np.diff(x) >= 0).all() for x in table.ticks)
    return table


def sizes(quick):
    return pytest.mark.parametrize(
        "trials", [quick, pytest.param(10 * quick, marks=pytest.mark.slow)]
    )


def mistyped_sheet(generator, folder):
    text, options = generator.choice(SHEETS)
    for _ in range(generator.randint(1, 3)):
        at = generator.randint(0, len(text))
        text = text[:at] + generator.choice(PIECES) + text[at + generator.choice([0, 1, 1, 4]) :]
    (file := folder / "a.csv").write_bytes(text.encode())
    return {"file": file, **options}


def odd_options(generator, folder):
    text, options = generator.choice(SHEETS)
    (file := folder / "a.csv").write_text(text)
    stated = generator.choice(
        [
            {"file": file, **options},
            {"values": PLANE},
            {"values": PLANE.values},
            {"values": PLANE.rename(y="time").assign_coords(time=DAYS), "unit": "day"},
            {"values": pd.DataFrame({"t": DAYS, "rain": [1, 2, 3]}), "time": "t", "unit": "day"},
            {"values": pd.Series([1, 2, 3], DAYS - DAYS[0]), "unit": "day"},
        ]
    )
    return stated | {generator.choice(OPTIONS): generator.choice(ODD)}


def odd_object(generator, folder):
    columns = [
        [0, 1, 2],
        [2.0, 1, 0],
        [0, 0, 0],
        [0, np.nan, 1],
        [0, 1, np.inf],
        [-1e308, 0, 1e308],
    ]
    columns += [list("abc"), ["0", "1", "2"], [None, 1, 2], [1j, 2, 3], [True, False, True]]
    columns += [DAYS, DAYS.tz_localize("UTC"), DAYS.to_period(), DAYS - DAYS[0], DAYS.date]
    columns += [[DAYS[0], pd.NaT, DAYS[2]], [(0, 1), (1, 2), (2, 3)], [10**40, 1, 2], [1, 2, 3]]
    columns += [pd.array([1, None, 3]), pd.Categorical([1, 2, 3]), pd.interval_range(0, 3)]
    index = pd.Index(generator.choice(columns))
    numbers = pd.Index(generator.choice(columns + columns[:1] * 20))
    rows, name = generator.choice([3, 3, 3, 1, 0]), generator.choice(["t", "x", "other"])
    values = generator.choice(
        [
            lambda: pd.Series(numbers.to_numpy(), index).iloc[:rows],
            lambda: pd.DataFrame(np.ones((3, 2)), index, [name, "rain"]).iloc[:rows],
            lambda: xr.DataArray(np.ones((3, 2)), [(name, index.to_numpy()), ("y", [0, 1])])[:rows],
            lambda: np.stack([numbers.to_numpy()] * 2, axis=1)[:rows],
        ]
    )()
    return {"values": values, **generator.choice([{}, {"unit": "day"}])}


@sizes(100)
@pytest.mark.parametrize("make", [mistyped_sheet, odd_options, odd_object])
def test_it_is_read_or_refused(make, trials, tmp_path):
    accepted = sum(bool(read(**make(random.Random(n), tmp_path))) for n in range(trials))
    assert 0.01 < accepted / trials < 0.9


def saved_somehow(generator, times, numbers):
    """Return a series as the text that some spreadsheet or logger would write, and its options."""
    delimiter, mark = generator.choice([",.", ";,", ";.", "\t.", "\t,", "|.", " ."])
    style = generator.choice(["", "%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M", "%d %b %Y %H:%M"])
    quote = '"' if style and delimiter == " " else generator.choice(["", '"'])
    digits = generator.choice(["{:.2f}", "{:+.4f}", "{:.9e}", "{:.9E}"])

    def number(x):
        return digits.format(x).replace(".", mark)

    start = pd.Timestamp("2024-03-13")
    rows = [
        [f"{start + pd.Timedelta(days=t):{style}}" if style else number(t), number(x)]
        for t, x in zip(times, numbers, strict=True)
    ][:: generator.choice([1, -1])]
    lines = [delimiter.join(quote + cell + quote for cell in row) for row in [["t", "rain"], *rows]]
    lines = generator.choice(
        [lines, lines[1:], ["Gauge at the weir", "", *lines], [*lines, "", ""]]
    )
    text = generator.choice(["\n", "\r\n", "\r"]).join(lines)
    return text.encode(generator.choice(["utf-8", "utf-8-sig", "utf-16"])), {
        "unit": "day"
    } if style else {}


@sizes(50)
def test_a_series_is_the_same_however_it_is_saved(trials, tmp_path):
    for generator in map(random.Random, range(trials)):
        later = generator.sample(range(1, 60), generator.randint(1, 9))
        times = [n / 4 for n in (0, *sorted(later))]
        numbers = [generator.randint(-9000, 9000) / 4 for _ in times]
        numbers = [x + 2 * (x in (-99, -999, -999.25)) for x in numbers]  # those mark gaps
        content, options = saved_somehow(generator, times, numbers)
        (file := tmp_path / "a.csv").write_bytes(content)
        table = read(file=file, **options)
        assert table, content
        assert table.ticks[0].tolist() == times, content
        assert table.values == pytest.approx(numbers, rel=1e-9), content


def damaged_file(generator, file):
    content = bytearray(file.read_bytes())
    in_use = [at for at in range(len(content)) if any(content[at : at + 4])]
    content[generator.choice(in_use)] = generator.choice([0, 127, 255, generator.randrange(256)])
    (copy := file.with_stem("damaged")).write_bytes(content)
    return copy


@sizes(3)
@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_damaged_netcdf_file_is_read_or_refused(format, trials, tmp_path):
    """Among the many, some make the library spin."""
    PLANE.rename("rain").to_netcdf(file := tmp_path / "a.nc", format=format)
    assert read(file=file).values.tolist() == PLANE.values[::-1].T.tolist()
    for generator in map(random.Random, range(trials)):
        read(file=damaged_file(generator, file))


@sizes(60)
def test_a_damaged_npy_file_is_read_or_refused(trials, tmp_path):
    np.save(file := tmp_path / "a.npy", PLANE.values)
    accepted = sum(bool(read(file=damaged_file(random.Random(n), file))) for n in range(trials))
    assert 0 < accepted < trials


def test_what_a_netcdf_file_lacks_is_not_read_as_numbers(tmp_path):
    with netCDF4.Dataset(file := tmp_path / "a.nc", "w", format="NETCDF3_CLASSIC") as new:
        new.createDimension("x", 400)
        new.createVariable("rain", "f4", "x")[:399] = 1  # the last is never written
    assert np.isnan(read(file=file).values).tolist() == [False] * 399 + [True]
    file.write_bytes(file.read_bytes()[:-80])  # on disk, the library would read zeros there
    assert read(file=file) is None
    with netCDF4.Dataset(file, "w") as new:
        new.createDimension("x", 10**13)
        new.createVariable("rain", "f8", "x", chunksizes=[100])
    with pytest.raises(spde.InputError, match="larger than the limit"):
        read_data({"rain": file}, SQUARE, ())


def test_a_small_netcdf_file_with_a_long_header(tmp_path):
    grid = xr.DataArray([1.0, 2.0], dims="x", attrs={"title": "a" * 300, "source": "b" * 300})
    grid.to_netcdf(file := tmp_path / "a.nc", format="NETCDF3_CLASSIC")
    assert read(file=file).values.tolist() == [1, 2]


def test_a_packed_grid_with_dates_is_the_one_that_was_saved(tmp_path):
    grid = PLANE.rename(y="time").assign_coords(time=DAYS).where(lambda x: x != 7)
    packed = {"dtype": "int16", "scale_factor": 0.25, "add_offset": 2.0, "_FillValue": -1}
    both = xr.Dataset({"rain": grid, "station": ("x", list("abcde"))})
    both.to_netcdf(file := tmp_path / "a.nc", encoding={"rain": packed})
    found, stated = read(file=file, unit="day"), read(values=grid, unit="day")
    np.testing.assert_equal([found.ticks, found.values], [stated.ticks, stated.values])
