"""Files that each release wrote. Every later release must open them, and resume their runs."""

import json
import re
import shutil

import numpy as np
import pytest

import spdefenics as spde
from spdefenics.runtime.files import read_arrays
from spdefenics.stepping.paths import Paths
from tests.formats.releases import HERE, RELEASES, STUDIES
from tests.sampling.cases import watched

pytestmark = pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning", "error:.*damaged")

STORED = [(release, name) for release, (_, names) in RELEASES.items() for name in names]

# `surface` took 12 steps of the exponential scheme, which version 2 summed in powers whose
# coefficients, of size 8.4e5 in all, cancel to 1. So each step left up to 8.4e5 roundings in the
# stored numbers, and no other processor or order of summation repeats them.
STORED_ROUNDING = {"surface": 12 * 8.4e5 * np.finfo(float).eps}


# These are derived anew: an interval covers the budget too, and a change that no sample shows has
# no standard error.
CORRECTED = {
    "surface": r"\.observables\.mass\.interval",
    "sweep": r".*\.hit\.differences\..*stderr",
}


def assert_pinned(result, release, name, but=()):
    for key, values in json.loads((HERE / release / "pinned.json").read_text())[name].items():
        if key in but:
            continue
        rtol = 1e-9 if result.data[key].dtype == float else 1e-6
        # The budget's errors are differences of observables, and so have their rounding.
        sized = result.data["observable_samples"] if key.startswith("budget") else values
        atol = STORED_ROUNDING[name] * np.abs(sized).max() if name in STORED_ROUNDING else 1e-15
        np.testing.assert_allclose(result.data[key], values, rtol, float(atol), err_msg=key)


def assert_holds(found, stored, but, where=""):
    """What was stored is still there. A later release may add keys."""
    if isinstance(stored, dict):
        for key, each in stored.items():
            assert_holds(found[key], each, but, f"{where}.{key}")
    elif isinstance(stored, list):
        for one, each in zip(found, stored, strict=True):
            assert_holds(one, each, but, where)
    elif not re.fullmatch(but, where):
        assert found == pytest.approx(stored, rel=1e-9), where


@pytest.fixture
def samples_only(monkeypatch):
    """Leave out the paths by which a study counts its cost."""
    monkeypatch.setattr("spdefenics.studies.converge.path_costs", lambda paths: None)


def copied(release, state, name, tmp_path):
    return shutil.copytree(HERE / release / state / name, tmp_path / name)


@pytest.mark.parametrize(("release", "name"), STORED)
def test_a_result_opens(release, name):
    result = spde.load(folder := HERE / release / "finished" / name)
    assert_pinned(result, release, name)
    assert result.data.load().attrs["format_version"] == 1 and not result.partial
    assert result.summary()["study"] == (name if name in STUDIES else "simulate")
    assert "seed 1" in result.table() and result.plot().axes
    if release == "version_2":
        stored = json.loads((folder / "summary.json").read_text())
        assert_holds(result.summary(), stored, CORRECTED.get(name, ""))
        assert result.summary()["versions"]["spdefenics"] == "2.0.0"


def test_every_checkpoint_file_has_its_format_version():
    assert {int(read_arrays(path)["format_version"]) for path in HERE.rglob("*.npz")} == {1}


@pytest.mark.parametrize(
    ("release", "name"),
    [("version_1", "simulate"), *(("version_2", x) for x in ("simulate", "letters", "surface"))],
)
def test_a_stored_simulation_replays_its_paths(release, name):
    result = spde.load(HERE / release / "finished" / name)
    atol = STORED_ROUNDING.get(name, 1e-12)  # the paths are of size 1
    np.testing.assert_allclose(result.path(0), result.data["path"], rtol=0, atol=atol)
    assert result.mean("u").x.array.max() == result.data["mean"][0, -1].max()


@pytest.mark.parametrize(
    ("release", "name", "finished", "begun", "blocks"),
    [
        ("version_1", "simulate", 8, 8, None),
        ("version_1", "converge", 8, 8, None),
        ("version_1", "estimate", 40, 8, None),
        ("later_studies", "sample", 8, 8, 1),
        ("later_studies", "sweep", 0, None, 4),
        ("later_studies", "rare", 16, None, 30 + 2),  # the path to the event takes two
        *(("version_2", name, 8, 8, 1) for name in ("simulate", "converge", "sample", "letters")),
        ("version_2", "estimate", 8, 8, None),
        ("version_2", "sweep", 0, None, 4),
        ("version_2", "rare", 16, None, 30 + 2),
        ("version_2", "surface", 8, None, None),
    ],
)
@pytest.mark.usefixtures("samples_only")
def test_a_checkpoint_resumes(release, name, finished, begun, blocks, monkeypatch, tmp_path):
    """Some samples are `finished` and some `begun`. Only the others may start, in `blocks`."""
    partial = spde.load(out := copied(release, "unfinished", name, tmp_path))
    assert partial.partial and partial.summary()["samples"] == finished

    started, start = [], Paths.start
    monkeypatch.setattr(Paths, "start", lambda *call: started.append(call[2]) or start(*call))
    result = RELEASES[release][0](name, out=out)
    assert_pinned(result, release, name, but=("budget_error", "budget_stderr"))  # measured anew
    assert begun is None or sum(started) == result.summary()["samples"] - finished - begun
    assert blocks is None or len(started) == blocks


@pytest.mark.parametrize("state", ["unfinished", "finished"])
def test_a_stored_dataset_keeps_both_ends_of_its_periodic_grid(state, samples_only, tmp_path):
    run, out = RELEASES["version_2"][0], copied("version_2", state, "sample", tmp_path)
    stored = spde.load(out)["u"].values
    grown = run("sample", "run.samples=24", out=out)
    np.testing.assert_allclose(grown["u"]["x"], np.arange(5) / 4)
    np.testing.assert_array_equal(grown["u"][: len(stored)], stored)
    np.testing.assert_allclose(grown["u"][..., 0], grown["u"][..., -1], rtol=1e-6)
    assert any("keeps both ends" in warning for warning in grown.warnings)
    np.testing.assert_allclose(run("sample", out=out, overwrite=True)["u"]["x"], np.arange(5) / 5)


def test_kept_final_states_are_carried_on(samples_only, tmp_path):
    run, later = RELEASES["version_2"][0], ["equation.T=1.5", "run.steps=18"]
    with watched() as work:
        result = run("letters", *later, out=copied("version_2", "finished", "letters", tmp_path))
    assert sum(work) == 20 * 6
    np.testing.assert_allclose(
        result.data["final"], run("letters", *later, "run.plain=true").data["final"], 1e-9
    )


def test_the_checkpoint_of_a_shared_mesh_resumes(mpirun, tmp_path):
    out = copied("version_2", "unfinished", "shared", tmp_path)
    assert spde.load(out).partial
    script = f"""if True:
        from tests.formats.releases import from_file, watched
        with watched() as work:
            from_file("version_2", "shared", out={str(out)!r})
        assert sum(work) == 8 * 5 + 4 * 12, work"""
    done = mpirun(2, "-c", script)
    assert done.returncode == 0, done.stderr
    assert_pinned(spde.load(out), "version_2", "shared")
