import json
import resource
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from fnmatch import fnmatch

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spdefenics as spde
from spdefenics.domain.domain import Domain
from spdefenics.results import folder as storage
from spdefenics.results.manifest import MANIFEST
from spdefenics.results.result import Selection
from spdefenics.results.simulation import Simulation
from spdefenics.runtime.errors import ComputationError, InputError
from tests.formats.releases import HERE, RELEASES


def contents(folder):
    files = [path for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock"]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


@contextmanager
def files_limited_to(size):
    """Make writes fail as on a full disk."""
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def test_round_trip_keeps_everything(simulation, convergence, estimate, unit, tmp_path):
    results = [simulation(name="énergie 能"), simulation(unit("curved")), convergence(), estimate()]
    results.append(simulation(samples=0, partial=True))
    results.append(Simulation(simulation().data.isel(observable=[], event=[])))
    for index, result in enumerate(results):
        folder = tmp_path / "déjà vu" / str(index)
        result.save(folder)
        loaded = type(result)(storage.read(folder))
        xr.testing.assert_identical(loaded.data, result.data)
        assert loaded.table() == result.table()
        assert loaded.summary() == json.loads((folder / "summary.json").read_text())
        assert storage.stored_identity(folder) == "first"


def test_loaded_result_has_the_mesh_and_can_be_saved_elsewhere(simulation, tmp_path):
    domain = Domain.square((2, 3))
    simulation(domain).save(tmp_path / "a")
    Simulation(storage.read(tmp_path / "a" / "result.nc")).save(tmp_path / "b")
    loaded = Simulation(storage.read(tmp_path / "b")).domain
    assert loaded.fingerprint == domain.fingerprint
    assert loaded.boundary_names == ("left", "right", "bottom", "top")


def test_other_programs_read_the_files(simulation, tmp_path):
    simulation().save(tmp_path)
    with xr.open_dataset(tmp_path / "result.nc") as data:
        assert (data.format_version, data.study, data.seed) == (1, "simulate", 7)
        assert "dolfinx" in json.loads(data.versions)
    assert pd.read_csv(tmp_path / "samples.csv")["energy"].sum() == 5050
    series = pd.read_csv(tmp_path / "observables.csv").query("observable == 'exit'")
    assert series["mean"].tolist() == (series["time"] / 2).tolist()
    assert pd.read_csv(tmp_path / "budget.csv")["error"][1] == -7


def test_any_damage_is_detected(simulation, tmp_path):
    simulation().save(tmp_path)
    whole = (tmp_path / "result.nc").read_bytes()
    places = [0, len(whole) - 70, len(whole) - 1, *np.random.default_rng(0).choice(len(whole), 25)]
    for place in places:
        flipped = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
        for damaged in (flipped, whole[:place]):
            (tmp_path / "result.nc").write_bytes(damaged)
            with pytest.raises(InputError, match="damaged"):
                storage.read(tmp_path)


def test_saving_again_repairs_the_folder(simulation, tmp_path):
    result = simulation()
    result.save(tmp_path)
    (tmp_path / "result.nc").write_bytes(b"")
    assert storage.stored_identity(tmp_path) is None
    result.save(tmp_path)
    (tmp_path / "samples.csv").unlink()
    result.save(tmp_path)
    assert storage.read(tmp_path).identical(result.data)
    assert (tmp_path / "samples.csv").exists()


def test_missing_foreign_and_newer_files_are_told_apart(simulation, tmp_path):
    with pytest.raises(InputError, match="no result"):
        storage.read(tmp_path)
    xr.Dataset({"rain": 1}).to_netcdf(tmp_path / "result.nc")
    with pytest.raises(InputError, match="not a spdefenics result"):
        storage.read(tmp_path)
    Simulation(simulation().data.assign_attrs(format_version=2)).save(tmp_path / "new")
    for use in (storage.read, storage.stored_identity, simulation().save):
        with pytest.raises(InputError, match="Upgrade"):
            use(tmp_path / "new")


@pytest.mark.parametrize(
    "name", ["result.nc", "summary.json", "paraview", "paraview/fields_0001.vtu"]
)
def test_foreign_files_are_never_replaced_or_removed(simulation, tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=name):
        storage.check_free(tmp_path, Simulation.FILE_NAMES)
    with pytest.raises(InputError, match=name):
        simulation().save(tmp_path, overwrite=True)
    storage.remove(tmp_path)
    assert contents(tmp_path) == {name: b"mine"}


def test_another_study_needs_overwrite_and_leaves_nothing_stale(simulation, convergence, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    simulation(times=(0, 1, 2)).save(tmp_path)
    simulation().save(tmp_path)
    assert len(list(tmp_path.glob("paraview/*"))) == 2
    storage.check_free(tmp_path, Simulation.FILE_NAMES)
    other = convergence(identity="second")
    with pytest.raises(InputError, match="overwrite"):
        other.save(tmp_path)
    other.save(tmp_path, overwrite=True)
    assert {path.name for path in tmp_path.glob("[!.]*")} == {
        *("notes.txt", "result.nc", "summary.json", "spdefenics-files.json"),
        *("convergence.csv", "convergence.tex", "history.csv"),
    }
    storage.remove(tmp_path)
    assert contents(tmp_path) == {"notes.txt": b"mine"}


def test_a_result_file_copied_alone_is_still_ours(simulation, tmp_path):
    simulation().save(tmp_path / "a")
    shutil.copy(tmp_path / "a" / "result.nc", tmp_path)
    simulation(samples=150).save(tmp_path)
    assert storage.read(tmp_path).sizes["sample"] == 150


def test_an_edited_or_damaged_manifest_deletes_nothing(simulation, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "beside.csv").write_text("mine")
    (tmp_path / "out").mkdir()
    for folder, name in [(tmp_path, "notes.txt"), (tmp_path / "out", "../beside.csv")]:
        (folder / MANIFEST).write_text(json.dumps({"files": [name]}))
        storage.remove(folder)
        assert (folder / name).exists()
    (tmp_path / MANIFEST).write_text('{"files": [')
    with pytest.raises(InputError, match="cannot be read"):
        simulation().save(tmp_path)


@pytest.mark.parametrize("name", RELEASES["version_2"][1])
def test_a_result_declares_the_names_of_its_files(name):
    result = spde.load(HERE / "version_2" / "finished" / name)
    for file in {*result._files(), *result._drawings(Selection())} - {storage.RESULT}:
        assert any(fnmatch(file, pattern) for pattern in result.FILE_NAMES), file


def test_a_file_is_no_folder(simulation, tmp_path):
    (tmp_path / "out").touch()
    for use in (lambda out: storage.check_free(out, ()), simulation().save):
        with pytest.raises(InputError, match="folder"):
            use(tmp_path / "out")


def test_full_disk_leaves_the_earlier_result_whole(simulation, tmp_path):
    simulation().save(tmp_path)
    before, larger = contents(tmp_path), simulation(samples=5000)
    with files_limited_to(20_000), pytest.raises(ComputationError, match="Cannot write"):
        larger.save(tmp_path)
    assert contents(tmp_path) == before


def test_ranks_save_print_and_plot_once(simulation, tmp_path):
    simulation(Domain.interval(4)).save(tmp_path / "in")
    script = """
from spdefenics.results import folder as storage
from spdefenics.results import netcdf
from spdefenics.results.simulation import Simulation
write = netcdf.write
netcdf.write = lambda *arguments: (print("writing"), write(*arguments))
result = Simulation(storage.read("in"))
storage.check_free("out", Simulation.FILE_NAMES)
result.save("out")
print(result)
assert len(result.save_pictures("out")) == 3
"""
    command = ["mpirun", "-n", "3", sys.executable, "-c", script]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr
    assert (run.stdout.count("writing"), run.stdout.count("Simulation")) == (1, 1)
    assert storage.read(tmp_path / "out").identical(storage.read(tmp_path / "in"))
    assert len(list(tmp_path.glob("out/*.png"))) == 3
