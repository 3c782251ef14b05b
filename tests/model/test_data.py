"""Series, grids and mesh arrays: reading them, and stepping with them."""

import meshio
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dolfinx import fem

import spdefenics as spde
from spdefenics.cli.problem_file import read_problem_file

LINE, SQUARE = spde.Domain.interval(8), spde.Domain.square(4)
SEALED = {"default": {"flux": 0}}
TIMES, VALUES = [0, 0.5, 1, 2], [1.5, 1234.25, -3, 0]
X, Y = np.linspace(0, 1, 5), np.linspace(1, 0, 3)
PLANE = xr.DataArray(X + 10 * Y[:, None], {"y": Y, "x": X})


def table(folder, text, **options):
    (file := folder / "rain.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return spde.Problem(LINE, data={"rain": {"file": file, **options}}).data["rain"].content


def value(problem, observable="u", steps=1, **run):
    return spde.simulate(problem, steps=steps, observe={"q": observable}, **run).samples("q")[0]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("t,rain\n0,1.5\n0.5,1234.25\n1,-3\n2,0\n", {}),
        ("t,rain\n,mm\n0,１．５\n0.5,1234.25\n1,-3\n2,0", {}),
        ("0,1.5\r\n0.5,1234.25\r\n1,-3\r\n2,0", {}),
        ("Gauge 7;\n;\nZeit;mm\n0;1,5\n\n0,5;1.234,25\n1;−3\n2;0\n;\nQuelle: Amt;\n", {}),
        ("t\tµ\n0\t1.5\n0.5\t1 234.25\n1\t-3\n2\t0\n".encode("utf-16"), {}),
        ('t,rain\n"0","1,5"\n"0,5","1234,25"\n1,-3\n2,0\n', {}),
        ("# t rain\n0   1.5e0\n 0.5 1234.25\n1 -3\n2 0\n", {}),
        (",wind,time,Rain (mm)\n0,7,2,0\n1,7,1,-3\n2,7,0.5,1234.25\n3,7,0,1.5\n", {}),
        (
            "a,b,c\n9,1.5,10\n9,1234.25,10.5\n9,-3,11\n9,0,12",
            {"time": "c", "column": 2, "start": 10},
        ),
        (
            "date,x\n2024-02-28,1.5\n2024-02-28 12:00,1234.25\n2024-02-29,-3\n2024-03-01,0",
            {"unit": "day"},
        ),
        (
            "d;x\n01.02.2024;1,5\n01.02.2024 12:00;1234,25\n02.02.2024;-3\n03.02.2024;0",
            {"unit": "days"},
        ),
        (
            "d,x\n1/31/2024 0:00,1.5\n1/31/2024 12:00,1234.25\n2/1/2024 0:00,-3\n2/2/2024 0:00,0",
            {"unit": "day"},
        ),
        ("time,x\n0:00,1.5\n0:30,1234.25\n1:00,-3\n2:00,0", {"unit": "hour"}),
    ],
)
def test_a_csv_as_people_save_it(tmp_path, text, options):
    found = table(tmp_path, text, **options)
    assert (found.ticks[0].tolist(), found.values.tolist()) == (TIMES, VALUES)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("t,rain\n0,1\n2,1\n1,3", {}, "line 4: .* Sort the rows"),
        ("t,rain\n0,1\n1,2\nTotal,3", {}, "line 4: 'Total' is no number"),
        ("t,rain\n0,1,5\n1,2,5", {}, "line 2: .* more cells than the header"),
        ("t;rain\n0;1.234\n1;2", {}, "line 2: .* divide thousands"),
        ("t;rain\n0;1.5\n1;2,5", {}, "line 3: '2,5' is no number"),
        ("t,a,b\n0,1,2\n1,2,3", {}, "which column"),
        ("t,rain\n2024-01-01,1\n2024-01-02,2", {}, "t has no unit"),
        ("t,rain\n01/01/2024,1\n01/02/2024,2", {"unit": "day"}, "line 3: .* month may come first"),
        ("", {}, "no row"),
    ],
)
def test_what_is_unclear_is_named(tmp_path, text, options, words):
    with pytest.raises(spde.InputError, match=words):
        table(tmp_path, text, **options)


@pytest.mark.parametrize(
    ("text", "options", "digest"),
    [
        ("t,q\n0,0.1\n0.7,-0\n", {}, "c4dfaf01374b877b"),
        (
            "Datum;q\n13.02.2024 06:10;1,1\n14.02.2024 00:00;2\n",
            {"unit": "week"},
            "5fc89dbf8c6919c9",
        ),
        (
            "time,q\n2024-03-01T00:00+10:00,1\n2024-03-01T00:07+10:00,2\n",
            {"unit": "day", "start": "2024-02-01T00:00Z"},
            "2288ceb882f9ca0a",
        ),
        (
            "time,q\n6:10,1\n7:00:01,2\n",
            {"unit": "day", "interpolation": "previous"},
            "7872cf36e0bdb3fe",
        ),
        (None, {"unit": "day"}, "61b96a3676b33886"),
    ],
)
def test_digests_are_those_of_the_second_release(tmp_path, text, options, digest):
    """Stored checkpoints resume only while they are."""
    if text:
        (file := tmp_path / "q.csv").write_text(text)
    else:
        axes = {"time": pd.date_range("2020", periods=2, freq="7h"), "lat": np.float32([0.9, 0.1])}
        packed = {"q": {"dtype": "i2", "scale_factor": np.float32(0.01), "_FillValue": -1}}
        grid = xr.DataArray([[1.1, np.nan], [2.2, 3.3]], axes, name="q")
        grid.to_netcdf(file := tmp_path / "q.nc", encoding=packed)
    assert spde.Problem(SQUARE, data={"q": {"file": file, **options}}).data["q"].digest == digest


def test_a_year_of_boundary_values():
    days = np.linspace(0, 1, 366)
    data, wall = {"level": pd.Series(np.sin(7 * days), days)}, {"left": {"dirichlet": "level(t)"}}
    assert value(spde.Problem(LINE, data=data, boundary=wall), {"at": [0]}, 10) == pytest.approx(
        np.sin(7)
    )


@pytest.mark.parametrize(
    ("f", "total"),
    [("pump(t)", 1.4), ("pump", 1.4), ("pump(mod(t, 0.5))", 1.8), (lambda t, pump: pump(t), 1.4)],
)
def test_a_schedule_is_integrated_exactly(f, total):
    pump = {"values": pd.Series([3, 0, 1, 1], [0, 0.3, 0.5, 1]), "interpolation": "previous"}
    problem = spde.Problem(LINE, f=f, data={"pump": pump}, boundary=SEALED)
    assert value(problem, steps=10) == pytest.approx(total)


def test_a_grid_is_read_by_the_names_of_its_axes(tmp_path):
    PLANE.rename(y="lat", x="lon").to_dataset(name="z").to_netcdf(tmp_path / "a.nc")
    np.save(tmp_path / "a.npy", PLANE.values[::-1].T)
    for stated in (PLANE, PLANE.T, tmp_path / "a.nc", tmp_path / "a.npy"):
        problem = spde.Problem(SQUARE, a=1e-12, u0="c0(x, y)", data={"c0": stated}, boundary=SEALED)
        assert value(problem, {"at": [0.3, 0.6]}) == pytest.approx(6.3)


@pytest.mark.parametrize("call", ["q(t, x, y)", "q(x, y, t)"])
def test_a_grid_may_change_in_time(call):
    data = {"q": PLANE * xr.DataArray([0, 2], {"time": [0, 1]})}
    problem = spde.Problem(SQUARE, pde=f"du = (laplace(u) + {call})*dt", data=data, boundary=SEALED)
    assert value(problem, steps=20) == pytest.approx(5.5)


@pytest.mark.parametrize(
    ("stated", "words"),
    [
        ({"f": "rain(t)", "T": 3}, "t runs from 0 to 2, but it is needed at 3"),
        ({"f": "rain(u)"}, "cannot depend on u"),
        ({"f": "c0(2*x, y)"}, "x runs from 0 to 1, but it is needed at 2"),
        ({"f": "c0(y, x)"}, r"write c0\(x, y\)"),
        ({"f": "holed(x, y)"}, "gap at x = 1"),
        ({"f": "rian(t)"}, "Did you mean 'rain'"),
    ],
)
def test_data_must_cover_what_is_asked(stated, words):
    data = {"rain": pd.Series(VALUES, TIMES), "c0": PLANE, "holed": PLANE.where(PLANE.x < 1)}
    with pytest.raises(spde.InputError, match=words):
        spde.Problem(SQUARE, data=data, **stated)


def test_a_result_replays_without_its_files_and_a_changed_file_is_another_problem(tmp_path):
    (file := tmp_path / "rain.csv").write_text("t,rain\n0,1\n1,3")
    cellwise = fem.Function(fem.functionspace(SQUARE.mesh, ("DG", 0)))
    cellwise.x.array[:] = 1 + np.arange(SQUARE.cells)

    def run():
        data = {"rain": file, "c0": PLANE, "K": cellwise}
        problem = spde.Problem(SQUARE, a="K", f="rain(t)*c0(x, y)", data=data)
        return spde.simulate(problem, steps=16, refine=1, out=tmp_path / "out")

    mean = run().mean().x.array
    file.write_text("t;rain\n0;1,0\n1;3,0")
    run()
    file.write_text("t,rain\n0,1\n1,3.001")
    with pytest.raises(spde.InputError, match="different"):
        run()
    file.unlink()
    assert spde.load(tmp_path / "out").path(0).values.ravel() == pytest.approx(mean, rel=1e-12)


def test_a_problem_file_finds_its_data_and_mesh_arrays_beside_it(tmp_path):
    points, cells = [[0, 0, 0], [0.5, 0, 0], [1, 0, 0]], [("line", [[0, 1], [1, 2]])]
    meshio.Mesh(points, cells, cell_data={"perm": [[1.0, 4.0]]}).write(tmp_path / "rod.vtu")
    (tmp_path / "q.csv").write_text("0,2\n1,2")
    (tmp_path / "p.toml").write_text(
        '[domain]\nfile = "rod.vtu"\n[data]\nq = "q.csv"\nK = { array = "perm" }\n'
        '[equation]\npde = "-div(K*grad(u)) = q(t)*delta(0.5)"\n[run]\nsteps = 1'
    )
    problem = read_problem_file(tmp_path / "p.toml").problem
    assert value(problem, {"at": [0.5]}, refine=1) == pytest.approx(2 / (1 / 0.5 + 4 / 0.5))


def test_a_series_in_the_operator_switches_between_steps():
    rate = {"values": pd.Series([2, 0, 0], [0, 0.5, 1]), "interpolation": "previous"}
    problem = spde.Problem(LINE, c="rate(t)", u0=1, boundary=SEALED, data={"rate": rate})
    assert value(problem, steps=10, scheme="euler") == pytest.approx(1.2**-5)
    assert value(problem, steps=10) == pytest.approx(1 / np.e, rel=0.005)
