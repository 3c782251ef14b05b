"""Counters that all ranks share, so that no rank has to hand out work."""

import numpy as np
from mpi4py import MPI

from spdefenics.runtime.parallel import IS_ROOT, WORLD

_WORK_DONE, _NEXT_BLOCK = 0, 2  # places in the window; place 1 counts the calls to stop


class Counters:
    """Atomic counters in rank 0's memory. Opening and closing are collective.

    On some networks rank 0 answers only while it is inside MPI, so only a claim waits for it.
    """

    def __init__(self, queues: int) -> None:
        self.work_done, self.stopped = 0, False  # as last heard
        self._claimed = [0] * queues
        self._unsent, self._sent, self._answer = np.zeros((3, 2), np.int64)
        self._request: MPI.Request | None = None
        self._window = None
        if WORLD.size > 1:
            zeros = np.zeros(_NEXT_BLOCK + queues, np.int64)
            self._window = MPI.Win.Allocate(zeros.nbytes if IS_ROOT else 0, 8, comm=MPI.COMM_WORLD)
            self._window.Lock_all()
            if IS_ROOT:
                self._window.Put(zeros, 0)
                self._window.Flush(0)
            WORLD.Barrier()

    def claim(self, queue: int, blocks: int) -> int:
        """Take a queue's next blocks, and return the number of the first."""
        if self._window is None:
            self._claimed[queue] += blocks
            return self._claimed[queue] - blocks
        first = np.zeros(1, np.int64)
        self._window.Fetch_and_op(np.array([blocks], np.int64), first, 0, _NEXT_BLOCK + queue)
        self._window.Flush(0)
        return int(first[0])

    def report(self, work: int, *, stop: bool) -> None:
        """Add to the work done, ask all to stop if need be, and hear what the others have said."""
        self.stopped |= stop
        if self._window is None:
            self.work_done += work
            return
        self._unsent += work, stop
        if self._heard():
            self._sent[:], self._unsent[:] = self._unsent, 0
            self._request = self._window.Rget_accumulate(self._sent, self._answer, 0, _WORK_DONE)
            self._heard()
        WORLD.Iprobe()  # enters MPI, so that rank 0 answers the others' requests

    def _heard(self) -> bool:
        if self._request is not None and self._request.Test():
            work, stops = (self._answer + self._sent).tolist()
            self.work_done, self.stopped, self._request = work, self.stopped or stops > 0, None
        return self._request is None

    def close(self) -> None:
        """Free the counters."""
        if self._window is not None:
            if self._request is not None:
                self._request.Wait()
            self._window.Unlock_all()
            self._window.Free()
