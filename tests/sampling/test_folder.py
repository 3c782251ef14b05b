"""Output folders and the cache when things go wrong: recovery or a clear error."""

import errno
import os
import resource
import shutil
import signal
import sys
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

import spdefenics as spde
from spdefenics.blocks.compiler import load_library
from spdefenics.noise.bases.cache import cached
from spdefenics.planning.review import Review
from spdefenics.runtime import files
from spdefenics.sampling import checkpoint


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def runs_python(process):
    with suppress(psutil.NoSuchProcess):
        return process.cmdline()[:1] == [sys.executable]


def damage(path):
    content = bytearray(path.read_bytes())
    middle = len(content) // 2
    content[middle : middle + 300] = bytes(255 - byte for byte in content[middle : middle + 300])
    path.write_bytes(content)


@contextmanager
def files_no_larger_than(size):
    """Make the system itself fail a write half way, as a full disk does."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture(scope="module")
def original(cases, tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    cases.run("simulate", out=folder, samples=16)
    return folder


@pytest.fixture
def out(original, tmp_path):
    """A finished simulation of 16 samples."""
    return shutil.copytree(original, tmp_path / "out")


def test_another_study_is_refused(cases, out, stop, tmp_path):
    stop("simulate", 3, out=tmp_path / "begun")  # a block in progress is work too
    for folder in (out, tmp_path / "begun"):
        before = contents(folder)
        for study, changes in [
            ("simulate", {"seed": 1}),
            ("simulate", {"steps": 80}),
            ("simulate", {"times": [0.5]}),
            ("simulate", {"observe": {"energy": "u**2"}}),
            ("simulate", {"domain": spde.Domain.interval(6, extent=(0, 2))}),
            ("converge", {}),
        ]:
            with pytest.raises(spde.InputError, match=r"a different study.*--overwrite"):
                cases.run(study, out=folder, **changes)
        assert contents(folder) == before


def test_overwrite_waits_for_a_valid_study_and_removes_only_our_files(cases, out, uninterrupted):
    theirs = [out / "notes.csv", out / "checkpoint" / "mine.npz", out / "paraview" / "view.pvsm"]
    for path in theirs:
        path.write_text("mine")
    before = contents(out)
    for study, changes in [
        ("simulate", {"observe": {"far": {"at": [7]}}}),
        ("estimate", {"observe": {"energy": {"at": [7]}}}),
        ("simulate", {"domain": spde.Domain.interval(1)}),  # no node for a mode
        ("converge", {"memory_gb": 0.001}),
    ]:
        with pytest.raises(spde.InputError):
            cases.run(study, out=out, overwrite=True, **changes)
    assert contents(out) == before
    cases.assert_same(cases.run("converge", out=out, overwrite=True), uninterrupted("converge")[0])
    assert [path.read_text() for path in theirs] == 3 * ["mine"]
    assert not [*out.glob("**/samples.*"), *out.glob("**/*.vtu")]


def test_a_signal_during_the_set_up_changes_nothing(cases, out, monkeypatch):
    before, handler = contents(out), signal.getsignal(signal.SIGTERM)
    monkeypatch.setattr(Review, "finest", lambda *_: os.kill(os.getpid(), signal.SIGTERM))
    with pytest.raises(spde.Interrupted, match=r"SIGTERM\. Nothing in .* has changed"):
        cases.run("simulate", out=out, overwrite=True)
    assert contents(out) == before and signal.getsignal(signal.SIGTERM) == handler


def test_two_runs_cannot_share_a_folder(cases, out, uninterrupted):
    refusals = []

    def intrude(paths, work):
        if len(work) == 1:
            with pytest.raises(spde.InputError, match="Another run is using") as raised:
                cases.run("simulate", out=out, overwrite=True)
            refusals.append(raised)

    with cases.watched(intrude):
        result = cases.run("simulate", out=out)
    assert refusals
    cases.assert_same(result, uninterrupted("simulate")[0])


def test_an_unwritable_folder_is_found_before_computing(cases, tmp_path):
    (tmp_path / "file").touch()
    with cases.watched() as work:
        for place in ("file", "file/below"):
            with pytest.raises(spde.InputError, match="Choose"):
                cases.run("simulate", out=tmp_path / place)
        with pytest.raises(spde.InputError, match="Cannot write"), files_no_larger_than(0):
            cases.run("simulate", out=tmp_path / "full")
        with pytest.raises(spde.InputError, match="out"):
            cases.run("simulate", out=True)
    assert not work


@pytest.mark.parametrize(("name", "kept"), [("samples.tally", 16), ("result.nc", 320)])
def test_a_full_disk_leaves_what_was_saved(name, kept, cases, out, finish, uninterrupted):
    size = 100 + max(path.stat().st_size for n in (name, "study") for path in out.rglob(f"{n}*"))
    before = (out / "result.nc").read_bytes()
    with (
        pytest.raises(spde.ComputationError, match=f"Cannot write .*{name}.*Free some space"),
        files_no_larger_than(size),
    ):
        cases.run("simulate", out=out, samples=320)
    assert (out / "result.nc").read_bytes() == before
    assert not list(out.rglob(f"{files.DRAFT_PREFIX}*"))
    result, work = finish("simulate", out=out, samples=320)
    cases.assert_same(result, uninterrupted("simulate", samples=320)[0])
    assert work == 40 * (320 - kept)


@pytest.mark.filterwarnings("ignore:.*damaged")
@pytest.mark.parametrize(
    ("pattern", "redone"),
    [("study.npz", 0), ("result.nc", 0), ("*.tally.*", 16 * 40), ("*.block.*", 27 * 9)],
)
def test_only_a_damaged_files_work_is_done_again(
    pattern, redone, cases, out, stop, finish, uninterrupted
):
    expected, needed = uninterrupted("simulate")
    done = 16 * 40 + stop("simulate", 9, out=out, block_width=32)
    (path,) = out.rglob(pattern)
    damage(path)
    assert spde.load(out).summary()["samples"] == 16
    with pytest.warns(spde.StudyWarning, match="damaged") if redone else nullcontext():
        result, rest = finish("simulate", out=out)
    cases.assert_same(result, expected)
    cases.assert_same(spde.load(out), expected)
    assert done + rest == needed + redone


def test_an_estimate_with_a_damaged_header_keeps_its_samples(stop, finish, tmp_path):
    done = stop("estimate", 100, out=tmp_path / "estimate", block_width=16)
    damage(tmp_path / "estimate" / "checkpoint" / "study.npz")
    with pytest.raises(spde.InputError, match=r"header .* is damaged\. Its samples are safe"):
        spde.load(tmp_path / "estimate")
    result, rest = finish("estimate", out=tmp_path / "estimate")
    assert result.converged
    assert done + rest == (result.data["level_samples"] * result.data["level_steps"]).sum()


def test_a_file_that_cannot_be_read_or_is_newer_is_kept(cases, out, monkeypatch):
    (tally,) = out.glob("checkpoint/*.tally.*")

    def failing(path, *arguments, opened=Path.open, **options):
        if path == tally:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return opened(path, *arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(spde.InputError, match="Cannot read"):
        patch.setattr(Path, "open", failing)
        patch.setattr(checkpoint, "read_arrays", lambda path: None)
        cases.run("simulate", out=out)
    files.write_arrays(tally, files.read_arrays(tally) | {"format_version": np.array(2)})
    with pytest.raises(spde.InputError, match="Upgrade"):
        cases.run("simulate", out=out)
    assert tally.exists()


def test_a_stopped_compile_and_a_damaged_cache_are_rebuilt(
    launch, mpirun, script, wait_for, tmp_path
):
    """The compiler hangs on one call, with half of its output written."""
    compiler = tmp_path / "compiler"
    compiler.write_text(
        '#!/bin/sh\nif [ -n "$HANG" ]; then case "$*" in *$HANG*)\n'
        '  while [ "$1" != -o ]; do shift; done; echo half > "$2"; touch "$FLAG"; exec sleep 600\n'
        f'esac; fi\nexec {os.environ.get("CC") or "cc"} "$@" -O0\n'
    )
    compiler.chmod(0o755)
    cache = tmp_path / "cache"
    env = {"CC": str(compiler), "SPDEFENICS_CACHE": str(cache), "FLAG": str(tmp_path / "hanging")}
    path = script("print(run('simulate', observe=None).data['variance'].values.sum())")

    for kind, ranks, number in [("forms", 0, signal.SIGKILL), ("kernels", 2, signal.SIGTERM)]:
        job = launch(ranks, path, env=env | {"HANG": f"/{kind}/"})
        wait_for(tmp_path / "hanging", job)
        # As a scheduler does: to the ranks, and then to their children.
        family = [top := psutil.Process(job.pid), *top.children(recursive=True)]
        own = [each for each in family if runs_python(each)]
        for process in own + [child for rank in own for child in rank.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                process.send_signal(number)
        _, stderr = job.communicate(timeout=600)
        (tmp_path / "hanging").unlink()
    assert (job.returncode, stderr.count("Stopped by SIGTERM")) == (143, 1)
    first = mpirun(0, path, env=env)
    assert first.returncode == 0, first.stderr

    for pattern in ("kernels/[!.]*.so", "forms/[!.]*.so", "bases/*.npz"):
        found = sorted(cache.glob(pattern))[0]
        found.write_bytes(found.read_bytes()[:500])
    second = mpirun(0, path, env=env)
    assert (second.returncode, second.stdout) == (0, first.stdout), second.stderr


def test_a_full_cache_costs_a_warning_or_a_clear_error(monkeypatch, tmp_path):
    monkeypatch.setenv("SPDEFENICS_CACHE", str(tmp_path))
    with pytest.warns(spde.StudyWarning, match="could not be kept"), files_no_larger_than(100):
        assert cached((1,), lambda: (np.arange(3),))[0].tolist() == [0, 1, 2]
    source = "int seven(void) { return 7; }"
    with pytest.raises(spde.ComputationError, match="space"), files_no_larger_than(100):
        load_library(source, lambda: source)
    assert load_library(source, lambda: source).seven() == 7


def test_a_kernel_that_changed_only_between_the_coarse_nodes_is_another_study(tmp_path):
    def run(bump):
        def kernel(x, y):
            own, other = (1 + bump * (abs(p[0] - 0.625) < 0.1) for p in (x, y))
            return own * other * np.exp(-abs(x[0] - y[0]))

        noise = spde.KernelNoise(kernel=kernel, modes=8)
        problem = spde.Problem(spde.Domain.interval(4), noise=noise)
        spde.simulate(problem, steps=2, samples=8, refine=2, out=tmp_path)

    run(0)
    with pytest.raises(spde.InputError, match="samples whose noise"):
        run(3)
