"""A job under mpirun ends, with one message, however one of its ranks goes."""

import pytest

START = "import sys\nfrom spdefenics import InputError\nfrom spdefenics.runtime.parallel import *\n"


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("with together():\n if WORLD.rank: raise InputError('Too' + ' bad')", "Too bad"),
        ("WORLD.rank == 1 and 1 / 0\nWORLD.Barrier()", "ZeroDivisionError"),
        ("WORLD.rank == 1 and sys.exit(3)\nmeet()", "Rank 1 has exited"),
        ("meet()\nWORLD.rank == 0 and sys.exit()\nmeet()", "Rank 0 has exited"),
    ],
)
def test_one_rank_ends_them_all(code, message, mpirun):
    done = mpirun(2, "-c", START + code)
    assert done.returncode != 0
    assert done.stderr.count(message) == done.stderr.count("Traceback") == 1


def test_one_rank_alone_may_import_the_package(mpirun):
    code = "import dolfinx, mpi4py.MPI as MPI\nif MPI.COMM_WORLD.rank == 0: import spdefenics"
    assert mpirun(2, "-c", code).returncode == 0


def test_shared_matrices_are_freed_or_copied_where_there_is_no_room(mpirun):
    code = """
import numpy as np
from spdefenics.runtime import parallel
def shared(value):
    return share(np.full((50, 3), value, float) if IS_ROOT else None)
kept = shared(-1)[2:] if WORLD.rank else shared(-1) is None
for value in range(5):
    assert (shared(value) == value).all()
assert len(parallel._shared_windows) == 2 and (IS_ROOT or (kept == -1).all())
parallel._free_shared_memory = lambda: 1000
assert (shared(7) == 7).all() and len(parallel._shared_windows) == 1
"""
    done = mpirun(2, "-c", START + code)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("/dev/shm has no room") == 1


def test_an_interrupted_study_does_not_close_the_prompt(mpirun):
    code = "from spdefenics import Interrupted\nraise Interrupted('Stopped.')"
    assert mpirun(0, "-i", "-c", code).returncode == 0
