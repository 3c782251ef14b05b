"""Large matrices that the ranks on a node hold once between them."""

import math
import resource
import shutil
import weakref
from contextlib import suppress
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from spdefenics.runtime.errors import warn
from spdefenics.runtime.parallel import IS_ROOT, WORLD, is_alone, meet, node, wait_for_all

_shared_windows: list[tuple[MPI.Win, "weakref.ref[Any]"]] = []


def share(array: NDArray[np.float64] | None) -> NDArray[np.float64]:
    """Collective. Return rank 0's matrix on every rank, held once per node in shared memory."""
    if is_alone():
        assert array is not None
        return array
    meet()
    _free_unused_windows()
    local, leaders = node()
    shape = WORLD.bcast(None if array is None else array.shape)
    size = int(np.prod(shape))
    if not WORLD.allreduce(8 * size < 0.9 * _free_shared_memory(), MPI.LAND):
        copy: NDArray[np.float64] = WORLD.bcast(array)
        if IS_ROOT:
            warn(
                f"/dev/shm has no room for the noise's basis of {8e-6 * size:.0f} MB, so each rank "
                "holds a copy. Raise `ulimit -f` if it is set, or in a container --shm-size."
            )
        return copy
    window = MPI.Win.Allocate_shared(8 * size if local.rank == 0 else 0, 8, comm=local)
    flat = np.frombuffer(window.Shared_query(0)[0], np.float64, size)
    if array is not None:
        flat[:] = array.ravel()
    if local.rank == 0:
        for start in range(0, size, 2**27):
            leaders.Bcast(flat[start : start + 2**27])
    wait_for_all()
    _shared_windows.append((window, weakref.ref(flat)))
    return flat.reshape(shape)


def _free_shared_memory() -> float:
    # MPI maps more than there is without complaint, and the first write then ends in SIGBUS.
    largest_file = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    room = math.inf if largest_file == resource.RLIM_INFINITY else largest_file
    with suppress(OSError):
        return min(room, shutil.disk_usage("/dev/shm").free)
    return room


def _free_unused_windows() -> None:
    # Freeing is collective, so it cannot be left to each rank's garbage collector.
    used = np.array([array() is not None for _, array in _shared_windows], dtype=np.int8)
    MPI.COMM_WORLD.Allreduce(MPI.IN_PLACE, used, MPI.MAX)
    for index in np.flatnonzero(used == 0)[::-1]:
        _shared_windows.pop(index)[0].Free()
