"""Three counters that all ranks share, so that no rank has to hand out work."""

import numpy as np
from mpi4py import MPI

from spdefenics.parallel import IS_ROOT, WORLD

NEXT_BLOCK, WORK_DONE, STOP = range(3)


class Board:
    """Atomic counters in rank 0's memory. Opening and closing are collective."""

    def __init__(self) -> None:
        self._counters = [0, 0, 0]
        self._window = None
        if WORLD.size > 1:
            self._window = MPI.Win.Allocate(8 * 3 if IS_ROOT else 0, 8, comm=MPI.COMM_WORLD)
            self._window.Lock_all()
            if IS_ROOT:
                self._window.Put(np.zeros(3, np.int64), 0)
                self._window.Flush(0)
            WORLD.Barrier()

    def add(self, counter: int, amount: int = 0) -> int:
        """Add to a counter, and return what it held before."""
        if self._window is None:
            self._counters[counter] += amount
            return self._counters[counter] - amount
        before = np.zeros(1, np.int64)
        self._window.Fetch_and_op(np.array([amount], np.int64), before, 0, counter)
        self._window.Flush(0)
        WORLD.Iprobe()  # on some networks rank 0 serves the others only while it is inside MPI
        return int(before[0])

    def close(self) -> None:
        """Free the counters."""
        if self._window is not None:
            self._window.Unlock_all()
            self._window.Free()
