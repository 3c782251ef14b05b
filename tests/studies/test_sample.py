"""`sample` gives the numbers of `Ensemble`, wherever it puts them and however it is stopped."""

import shutil
import signal
import textwrap
import tracemalloc
import warnings

import netCDF4
import numpy as np
import pytest
import xarray as xr

import spdefenics as spde
from spdefenics.results import netcdf
from spdefenics.results.folder import GROWING
from spdefenics.studies.methods import keeping

pytestmark = pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")

PROBLEM = 'spde.Problem(spde.Domain.interval(6), g="1 + u", noise=spde.SpectralNoise(r=1))'
RUN = {"steps": 8, "samples": 21, "seed": 3, "times": [0, 0.25, 0.5], "keep": ["u", "W", "dW"]}


@pytest.fixture(scope="module")
def problem():
    return eval(PROBLEM)


@pytest.fixture(scope="module")
def whole(problem):
    return spde.sample(problem, **RUN).data


def assert_same(found, expected):
    for name in ("u", "W", "dW"):
        xr.testing.assert_equal(found[name], expected[name].sel(sample=found["sample"]))


def test_samples_are_those_of_simulate(problem, whole):
    assert whole["u"].dims == ("sample", "time", "dof")
    assert whole["time"].values.tolist() == [0, 0.25, 0.5, 1]
    simulated = spde.simulate(problem, steps=8, samples=21, seed=3, times=[0, 0.25, 0.5])
    np.testing.assert_allclose(whole["u"].mean("sample"), simulated.data["mean"][0], atol=1e-14)
    np.testing.assert_array_equal(whole["u"][17], simulated.path(17)[0])


def test_the_kept_noise_and_the_seed_give_the_path_again(problem, whole):
    ensemble = spde.Ensemble(problem, steps=8, samples=21, seed=3)
    ensemble.advance(8, increments={"W": whole["dW"].transpose("step", ...).values})
    np.testing.assert_allclose(ensemble["u"], whole["u"].sel(time=1), atol=1e-14)


def test_the_kept_noise_alone_gives_a_plain_path_again(problem):
    whole = spde.sample(problem, plain=True, **RUN).data
    ensemble = spde.Ensemble(problem, steps=8, samples=21, seed=99, plain=True)
    ensemble["u"] = whole["u"].sel(time=0.25).values
    ensemble.advance(6, increments={"W": whole["dW"][:, 2:].transpose("step", ...).values})
    np.testing.assert_allclose(ensemble["u"], whole["u"].sel(time=1), atol=1e-14)
    summed = whole["dW"].cumsum("step").sel(step=[2, 4, 8]).values
    np.testing.assert_allclose(whole["W"][:, 1:], summed, atol=1e-14)
    assert not whole["W"][:, 0].any()


def test_a_grid_spans_the_box_and_is_nan_outside():
    plane = "1 + x - 2*y"
    stated = {"u0": plane, "boundary": {"default": {"dirichlet": plane}}}
    annulus = spde.Problem(spde.Domain.annulus(0.3), **stated)
    result = spde.sample(annulus, steps=1, grid=(11, 8))
    u = result["u"]
    assert u.dims == ("sample", "time", "x", "y") and u.shape == (1, 1, 11, 8)
    nodes = annulus.domain.mesh.geometry.x
    assert u["y"][0] == nodes[:, 1].min() and u["x"][-1] == nodes[:, 0].max()
    radius, u = np.hypot(u["x"], u["y"]), u[0, 0]
    assert u.where((radius < 0.45) | (radius > 1.01)).isnull().all()
    inside = (radius > 0.51) & (radius < 0.95)
    assert (abs(u - (1 + u["x"] - 2 * u["y"])).values[inside] < 1e-10).all()
    assert result.plot().axes


def test_a_periodic_axis_leaves_out_its_repeated_end():
    problem = spde.Problem(spde.Domain.square(4, periodic="x"), noise=spde.SpectralNoise(r=1))
    nodal, gridded = (spde.sample(problem, steps=1, samples=3, grid=n)["u"] for n in (None, (4, 5)))
    np.testing.assert_allclose(gridded["x"], np.arange(4) / 4, atol=1e-15)
    np.testing.assert_allclose(gridded["y"], np.arange(5) / 4, atol=1e-15)
    at_nodes = gridded.sel(x=nodal["x"] % 1, y=nodal["y"], method="nearest")
    np.testing.assert_allclose(at_nodes.values, nodal.values, atol=1e-14)


def test_random_inputs_are_kept_beside_what_they_caused():
    random = {"k": {"kind": "uniform", "low": 1, "high": 2}, "Y": {"kind": "matern", "length": 0.5}}
    problem = spde.Problem(spde.Domain.interval(6, periodic=True), u0="Y", f="k", random=random)
    result = spde.sample(problem, steps=2, samples=9, times=[0], grid=6)
    data = result.data
    assert data["k"].dims == ("sample",) and data["Y"].dims == ("sample", "x")
    np.testing.assert_allclose(data["u"][:, 0], data["Y"], atol=1e-12)
    gain = (data["u"][:, 1] - data["Y"]).mean("x")
    np.testing.assert_allclose(gain, data["k"], atol=1e-12)
    assert result.plot().axes


def test_a_folder_holds_plain_netcdf_and_grows(problem, whole, tmp_path, monkeypatch):
    monkeypatch.setattr(keeping, "BUFFER", 3 * 7 * 8 * 8)  # three frames at a time
    first = spde.sample(problem, **RUN | {"samples": 10}, block_width=8, out=tmp_path)
    assert_same(first.data, whole)
    result = spde.sample(problem, **RUN, out=tmp_path)
    with xr.open_dataset(tmp_path / "result.nc") as opened:
        assert_same(opened, whole)
    with netCDF4.Dataset(tmp_path / "result.nc") as raw:
        np.testing.assert_array_equal(raw["u"][20], whole["u"][20])
    assert spde.load(tmp_path).summary() == result.summary()
    assert result.summary()["arrays"]["dW"]["shape"] == [21, 8, 7]
    assert spde.sample(problem, **RUN, out=tmp_path).summary() == result.summary()
    with pytest.raises(spde.InputError, match="21 samples, more than"):
        spde.sample(problem, **RUN | {"samples": 10}, out=tmp_path)
    result.save(tmp_path / "copy")
    assert_same(spde.load(tmp_path / "copy").data, whole)
    assert result.save_pictures(tmp_path, time=0.5, unknown="W")[0].exists()

    other = spde.sample(problem, **RUN | {"seed": 4}, dtype="float32", out=tmp_path, overwrite=True)
    assert other["u"].dtype == np.float32 and abs(other["u"] - whole["u"]).max() > 0.01


def test_memory_does_not_grow_with_the_samples(problem, tmp_path):
    def peak(samples):
        tracemalloc.start()
        spde.sample(problem, steps=1, samples=samples, grid=2000, out=tmp_path / str(samples))
        spde.load(tmp_path / str(samples))["u"][-1].load()
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(4096) - peak(256) < 0.1 * 4096 * 2000 * 8


@pytest.mark.parametrize("lost", [False, True])
def test_a_stopped_run_loads_and_resumes(problem, whole, tmp_path, monkeypatch, lost):
    record, begun = keeping.Keeping.record, []

    def interrupted(job, n):
        record(job, n)
        if job.paths.first == 8 and n == 3:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr("spdefenics.sampling.sampler._POLL_SECONDS", 0.0)
    monkeypatch.setattr(keeping.Keeping, "record", interrupted)
    with pytest.raises(KeyboardInterrupt, match="work is saved"):
        spde.sample(problem, **RUN, block_width=8, out=tmp_path)
    partial = spde.load(tmp_path)
    assert partial.partial and partial.data.sizes["sample"] == 8
    assert_same(partial.data, whole)
    if lost:
        (tmp_path / "checkpoint" / GROWING).unlink()
    monkeypatch.setattr(keeping.Keeping, "record", lambda *x: begun.append(x[1]) or record(*x))
    assert_same(spde.sample(problem, **RUN, block_width=8, out=tmp_path).data, whole)
    assert len(begun) == (27 if lost else 5 + 9)


def test_ranks_that_are_killed_leave_a_file_that_others_finish(problem, whole, mpirun, tmp_path):
    script = f"""
        import os, signal, numpy as np, spdefenics as spde
        from spdefenics.studies.methods.keeping import Keeping
        u = spde.sample({PROBLEM}, **{RUN}, block_width=8)["u"]
        np.save(f"gathered{{os.getpid()}}.npy", u)
        record = Keeping.record
        def fatal(job, n):
            if job.paths.first == 16 and n == 7:
                os.kill(os.getpid(), signal.SIGKILL)
            record(job, n)
        Keeping.record = fatal
        spde.sample({PROBLEM}, **{RUN}, block_width=8, out="out")
    """
    done = mpirun(2, "-c", textwrap.dedent(script), env={"SPDEFENICS_CHECKPOINT_SECONDS": "1e-9"})
    assert done.returncode != 0
    assert [np.array_equal(np.load(x), whole["u"]) for x in tmp_path.glob("*.npy")] == [True, True]
    assert_same(spde.load(tmp_path / "out").data, whole)
    assert_same(spde.sample(problem, **RUN, block_width=8, out=tmp_path / "out").data, whole)


def test_damage_is_noticed(problem, tmp_path):
    spde.sample(problem, **RUN, out=tmp_path)
    content = (tmp_path / "result.nc").read_bytes()
    for damaged in (content[:-200], content[:100] + b"?" + content[101:]):
        (tmp_path / "other.nc").write_bytes(damaged)
        with pytest.raises(spde.InputError, match="damaged"):
            spde.load(tmp_path / "other.nc")


def test_damaged_samples_are_refused_and_computed_again(problem, whole, tmp_path):
    spde.sample(problem, **RUN, out=tmp_path / "run").save(tmp_path / "copy")
    for file in (tmp_path / "run/result.nc", tmp_path / "copy/result.nc"):
        content = bytearray(file.read_bytes())
        content[netcdf.holes(file)[0][0] + 100] ^= 1
        file.write_bytes(content)
        with pytest.raises(spde.InputError, match="checksum of its samples"):
            spde.load(file)
        with warnings.catch_warnings(record=True, action="always") as caught:
            assert_same(spde.sample(problem, **RUN, out=file.parent).data, whole)
        assert any("computed again" in str(each.message) for each in caught)


def test_what_cannot_fit_is_refused(problem, tmp_path, monkeypatch):
    with pytest.raises(spde.InputError, match=r"GB of memory.*out="):
        spde.sample(problem, steps=1, samples=10**6, grid=10**4)
    with pytest.raises(spde.InputError, match=r"sample\.grid"):
        spde.sample(problem, steps=1, grid=10**12)
    usage = shutil.disk_usage(tmp_path)._replace(free=10**9)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(spde.InputError, match=r"would take 80 GB.*room for 1 GB"):
        spde.sample(problem, steps=1, samples=10**6, grid=10**4, out=tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": ["v"]}, "sample.keep"),
        ({"keep": []}, "at least one"),
        ({"grid": (4, 4)}, "each axis"),
        ({"grid": 1}, "sample.grid"),
        ({"dtype": "int8"}, "sample.dtype"),
        ({"failures": "censor"}, "run.failures"),
    ],
)
def test_bad_options_are_named(problem, options, message):
    with pytest.raises(spde.InputError, match=message):
        spde.sample(problem, steps=1, **options)


def test_white_noise_under_a_divergence_is_kept_by_cell():
    problem = spde.Problem(
        spde.Domain.interval(4), pde="du = laplace(u)*dt + div(dW)", noise={"r": 0, "modes": "all"}
    )
    data = spde.sample(problem, steps=2, samples=3, keep=["u", "dW"]).data
    assert data["u"].dims[-1] == "dof" and data["dW"].dims == ("sample", "step", "dof_W")
    np.testing.assert_allclose(np.sort(data["dof_W_coordinates"][:, 0]), np.arange(1, 8, 2) / 8)
