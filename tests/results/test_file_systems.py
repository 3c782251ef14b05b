"""Writes that fail, and file systems without locks. Each has its own process, which may crash."""

import os
import shlex
import subprocess
import sys

import pytest

START = """\
import resource, signal, spdefenics as spde, pytest
problem = spde.Problem(spde.Domain.interval(8), noise=spde.SpectralNoise(r=1))
run = {"steps": 4, "samples": 2000}
whole = spde.sample(problem, **run)
"""
NO_LOCKS = "#include <errno.h>\nint flock(int file, int kind) { errno = ENOLCK; return -1; }"


def test_a_failed_write_names_its_file_and_the_same_call_then_works(mpirun):
    script = """
result = spde.simulate(problem, steps=4, samples=8)
writes = [
    ("growing.nc.part", 40_000, lambda: spde.sample(problem, out="out", **run)),
    ("result.nc", 40_000, lambda: whole.save("copy")),
    ("fields.pdf", 1000, lambda: result.plot("fields.pdf")),
    ("path.mp4", 1000, lambda: result.movie("path.mp4", frames=2)),
]
unlimited = resource.getrlimit(resource.RLIMIT_FSIZE)
for name, limit, write in writes:
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, unlimited[1]))
    with pytest.raises(spde.ComputationError, match=f"{name}: File (too large|size limit)"):
        write()
    resource.setrlimit(resource.RLIMIT_FSIZE, unlimited)
    write()
assert (spde.load("out")["u"] == whole["u"]).all() and (spde.load("copy")["u"] == whole["u"]).all()
"""
    imports = "import spdefenics.results.pictures.movies\n"  # matplotlib writes a cache of fonts
    done = mpirun(0, "-c", START + imports + script)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="LD_PRELOAD is Linux's")
def test_a_dataset_needs_no_locks(mpirun, tmp_path):
    compiler = shlex.split(os.environ.get("CC") or "cc")
    command = [*compiler, "-shared", "-fPIC", "-x", "c", "-", "-o", tmp_path / "no_locks.so"]
    subprocess.run(command, input=NO_LOCKS, text=True, check=True)
    script = """
import h5py, sys
from spdefenics.runtime.children import run as run_child
from tests.sampling.cases import signal_after, watched

with watched(signal_after(6, signal.SIGTERM)), pytest.raises(spde.Interrupted):
    spde.sample(problem, out="out", block_width=256, **run)
assert (spde.load("out")["u"].values == whole["u"].values[:256]).all()
spde.sample(problem, out="out", **run)
assert (spde.load("out")["u"] == whole["u"]).all()
assert not run_child([sys.executable, "-c", "import h5py; h5py.File('out/result.nc')"]).returncode
with pytest.raises(OSError, match="lock"):  # so the locks do fail here
    h5py.File("other.h5", "w")
"""
    env = {"LD_PRELOAD": str(tmp_path / "no_locks.so"), "HDF5_USE_FILE_LOCKING": ""}
    done = mpirun(0, "-c", START + script, env=env)
    assert done.returncode == 0, done.stderr
