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
from spdefenics.runtime import shared_memory
def shared(value):
    return shared_memory.share(np.full((50, 3), value, float) if IS_ROOT else None)
kept = shared(-1)[2:] if WORLD.rank else shared(-1) is None
for value in range(5):
    assert (shared(value) == value).all()
assert len(shared_memory._windows) == 2 and (IS_ROOT or (kept == -1).all())
shared_memory._room_here = lambda: 1000
assert (shared(7) == 7).all() and len(shared_memory._windows) == 1
"""
    done = mpirun(2, "-c", START + code)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("/dev/shm has no room") == 1


def test_an_interrupted_study_does_not_close_the_prompt(mpirun):
    code = "from spdefenics import Interrupted\nraise Interrupted('Stopped.')"
    assert mpirun(0, "-i", "-c", code).returncode == 0


@pytest.mark.parametrize(
    "code",
    [
        "leave(); spde.Domain",  # the others are about to start PETSc
        "import dolfinx; leave(); time.sleep(3); meet()",  # they come after it has stopped waiting
        "spde.Domain; meet(); leave(); meet()",  # PETSc's end comes before ours in `atexit`
    ],
)
def test_an_exit_ends_the_job_wherever_petsc_is(code, mpirun):
    leave = "import time, spdefenics as spde\nleave = lambda: WORLD.rank and sys.exit('no data')\n"
    done = mpirun(2, "-c", START + leave + code, timeout=200)
    assert done.returncode != 0 and done.stderr.count("Rank 1 has exited") == 1


def test_an_exit_ends_the_job_though_only_the_others_have_started_slepc(mpirun):
    code = "import spdefenics as spde; spde.Domain; IS_ROOT and sys.exit(3); spde.simulate\n"
    done = mpirun(2, "-c", START + code + "meet()", timeout=200)
    assert done.returncode != 0 and done.stderr.count("Rank 0 has exited") == 1


def test_one_rank_alone_may_start_slepc(mpirun):
    code = "import spdefenics as spde; spde.Domain; IS_ROOT and spde.simulate"
    assert mpirun(2, "-c", START + code, timeout=200).returncode == 0


def test_a_rank_that_left_long_before_the_first_meeting_need_relay_nothing(mpirun):
    code = "import time; WORLD.rank == 1 and sys.exit(); time.sleep(3); meet()"
    done = mpirun(3, "-c", START + code, timeout=200)
    assert done.returncode != 0 and done.stderr.count("Rank 1 has exited") == 1


def test_a_limit_on_file_sizes_leaves_each_rank_its_own_copy(mpirun):
    code = """
import resource, numpy as np
from spdefenics.runtime import shared_memory
meet()
resource.setrlimit(resource.RLIMIT_FSIZE, (10**5, 10**5))
with shared_memory.pooling():
    assert shared_memory.once_a_node(b"ones", lambda: np.ones(10**5)).sum() == 10**5
assert shared_memory.share(np.ones((10**5, 2)) if IS_ROOT else None).sum() == 2 * 10**5
"""
    done = mpirun(2, "-c", START + code)
    assert done.returncode == 0, done.stderr


def test_objects_are_merged_in_rank_order_and_sent_in_pieces(mpirun):
    code = """
import numpy as np
from mpi4py.util import pkl5
pkl5._bigmpi.blocksize = 64  # in place of 1 GB
merged = reduce(np.full(1000, WORLD.rank), lambda a, b: np.concatenate([a, b]))
assert (merged == np.repeat([0, 1, 2], 1000)).all() if IS_ROOT else merged is None
"""
    done = mpirun(3, "-c", START + code)
    assert done.returncode == 0, done.stderr
