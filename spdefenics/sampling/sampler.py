"""Run a job's samples in blocks over all ranks, saving as they finish.

Ranks take the next blocks from a shared counter, so a slow rank just takes fewer. The clock decides
who runs a block and when files are written, and never a number.
"""

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, Protocol

import numpy as np

from spdefenics import signals
from spdefenics.errors import Error, warn
from spdefenics.model import values
from spdefenics.parallel import IS_ROOT, WORLD, together
from spdefenics.sampling.board import NEXT_BLOCK, STOP, WORK_DONE, Board
from spdefenics.sampling.checkpoint import Block, Checkpoint
from spdefenics.sampling.progress import progress_bar
from spdefenics.sampling.statistics import Ranges, Tally, missing, size
from spdefenics.stepping.paths import Paths

_POLL_SECONDS = 0.1
_SAVE_SECONDS = 2.0
_SAVING_SHARE = 0.03  # of the run's time, at most


class Job(Protocol):
    """One kind of sample: its paths, and what to keep of them."""

    paths: Paths

    @property
    def state(self) -> dict[str, Any]:
        """The live arrays in which the block's observations gather."""

    def record(self, n: int) -> None:
        """Observe the block after n fine steps; n = 0 begins a new block."""

    def finish(self) -> Tally:
        """Return the finished block's statistics."""


class Sampler:
    """Holds a job's finished samples, `done`. All methods are collective.

    `make_job` builds the job at one of `widths`: the first, unless saved blocks have another.
    """

    def __init__(
        self,
        make_job: Callable[[int], Job],
        widths: list[int],
        checkpoint: Checkpoint | None,
        *,
        resume: bool,
    ) -> None:
        self._checkpoint = checkpoint
        self._tally, self.done = Tally(), Tally().done
        self._saved: list[Block] = []
        if checkpoint is not None and resume:
            self._tally, self.done, self._saved = checkpoint.recover()
        self.width = next((b.width for b in self._saved if b.width in widths), widths[0])
        self._saved = [block for block in self._saved if block.width == self.width]
        self._job = make_job(self.width)

    def extend(self, samples: int, *, label: str | None, deadline: float = math.inf) -> Tally:
        """Finish the first `samples` samples, or stop at a `time.monotonic` deadline."""
        queue = _Queue(self.done, self._saved, samples, self.width)
        board, total = Board(), queue.samples * self._job.paths.steps
        try:
            with signals.caught(at_once=False), together(), progress_bar(label, total) as show:
                shift = _Shift(self._job, self._tally, self._checkpoint, board, show, deadline)
                shift.work(queue)
        finally:
            board.close()

        # A tree of merges: no rank handles more than log2(ranks) tallies.
        whole = WORLD.reduce(self._tally, Tally.absorb) if WORLD.size > 1 else self._tally
        self._tally = whole if IS_ROOT else Tally()
        if self._checkpoint is not None and WORLD.size > 1:
            with together():
                if IS_ROOT and whole.count:
                    self._checkpoint.save(whole)
            if not IS_ROOT:
                self._checkpoint.forget()
        whole = WORLD.bcast(whole) if WORLD.size > 1 else whole
        self.done, self._saved = whole.done, [b for b in self._saved if b not in queue.saved]
        return whole


class _Queue:
    """The blocks that are still to run, numbered: saved ones first."""

    def __init__(self, done: Ranges, saved: list[Block], samples: int, width: int) -> None:
        self.saved = [block for block in saved if block.first + block.samples <= samples]
        held = np.array([[b.first, b.first + b.samples] for b in self.saved], np.int64)
        self._gaps = missing(np.concatenate([done, held.reshape(-1, 2)]), samples)
        self._starts = np.append(0, np.cumsum(-(-np.diff(self._gaps).ravel() // width)))
        self._width, self.samples = width, size(missing(done, samples))

    def __len__(self) -> int:
        return len(self.saved) + int(self._starts[-1])

    def __getitem__(self, number: int) -> Block:
        if number < len(self.saved):
            return self.saved[number]
        number -= len(self.saved)
        gap = np.searchsorted(self._starts, number, side="right") - 1
        first = int(self._gaps[gap, 0] + (number - self._starts[gap]) * self._width)
        return Block(first, min(self._width, int(self._gaps[gap, 1]) - first), self._width)


class _Shift:
    """One rank's work on a queue."""

    def __init__(
        self,
        job: Job,
        tally: Tally,
        checkpoint: Checkpoint | None,
        board: Board,
        show: Callable[[int], None],
        deadline: float,
    ) -> None:
        self._job, self._tally, self._checkpoint = job, tally, checkpoint
        self._board, self._show, self._deadline = board, show, deadline
        stated = os.environ.get("SPDEFENICS_CHECKPOINT_SECONDS") or _SAVE_SECONDS
        self._interval = values.positive("SPDEFENICS_CHECKPOINT_SECONDS", stated)
        self._next_poll, self._next_save = 0.0, time.monotonic() + self._interval
        self._slice, self._unreported, self._stopping = 1, 0, False
        self._saved_count = tally.count
        self._on_disk: set[Block] = set()

    def work(self, queue: _Queue) -> None:
        """Run blocks until none is left or someone says stop, and save what there is."""
        unfinished = None
        try:
            for block in self._claims(queue):
                unfinished = self._run(block, was_saved=block in queue.saved)
                if self._stopping:
                    break
        except BaseException:
            self._board.add(STOP, 1)
            with suppress(Error):  # the first fault is the one to report
                self._save(None)
            raise
        self._save(unfinished)
        if self._checkpoint is None:
            signals.raise_pending("Nothing was kept; a study resumes only from an `out` folder.")
        else:
            folder = self._checkpoint.folder.parent
            signals.raise_pending(f"The work is saved in {folder}; the same command resumes it.")

    def _claims(self, queue: _Queue) -> Iterator[Block]:
        """Yield this rank's blocks, claiming quick ones in batches to spare the counter."""
        batch = 1
        while (first := self._board.add(NEXT_BLOCK, batch)) < len(queue):
            began = time.monotonic()
            for number in range(first, min(first + batch, len(queue))):
                yield queue[number]
            fair = (len(queue) - first) // (4 * WORLD.size)
            batch = max(1, min(_paced(batch, time.monotonic() - began), fair))

    def _run(self, block: Block, *, was_saved: bool) -> Block | None:
        """Advance a block to T. If told to stop before that, return it."""
        job, paths, began = self._job, self._job.paths, time.monotonic()
        if not (was_saved and self._restore(block)):
            paths.start(block.first, block.samples)
            job.record(0)
        self._unreported += paths.step * block.samples
        while paths.step < paths.steps:
            before, steps = time.monotonic(), min(self._slice, paths.steps - paths.step)
            paths.advance(paths.step + steps, job.record)
            self._unreported += steps * block.samples
            now = time.monotonic()
            if steps == self._slice:
                self._slice = _paced(steps, now - before)
            if paths.step == paths.steps:
                self._tally.absorb(job.finish())
            running = block if paths.step < paths.steps else None
            if now >= self._next_poll:
                self._poll(now)
            if self._stopping:
                return running
            if now >= self._next_save:
                self._save(running if now - began >= self._interval / 2 else None)
        return None

    def _poll(self, now: float) -> None:
        self._show(self._board.add(WORK_DONE, self._unreported) + self._unreported)
        stop = signals.pending() or now >= self._deadline
        self._stopping = bool(self._board.add(STOP, int(stop))) or stop
        self._unreported, self._next_poll = 0, now + _POLL_SECONDS

    def _restore(self, block: Block) -> bool:
        assert self._checkpoint is not None
        self._on_disk.add(block)
        saved, live = self._checkpoint.load_block(block), self._job.paths.state | self._job.state
        if saved is None or any(np.shape(saved.get(k)) != v.shape for k, v in live.items()):
            warn(f"The saved block from sample {block.first} is damaged, so it starts again.")
            return False
        for name, array in live.items():
            array[...] = saved[name]
        self._job.paths.resume(block.first, block.samples, int(saved["step"]))
        return True

    def _save(self, running: Block | None) -> None:
        began, paths = time.monotonic(), self._job.paths
        if self._checkpoint is not None:
            if self._tally.count > self._saved_count:
                self._checkpoint.save(self._tally)
                self._saved_count = self._tally.count
                finished = {
                    b for b in self._on_disk if b.first != paths.first or paths.step == paths.steps
                }
                for block in finished:
                    self._checkpoint.forget_block(block)
                self._on_disk -= finished
            if running is not None:
                arrays = {"step": paths.step, **paths.state, **self._job.state}
                self._checkpoint.save_block(running, arrays)
                self._on_disk.add(running)
        now = time.monotonic()
        self._next_save = now + max(self._interval, (now - began) / _SAVING_SHARE)


def _paced(amount: int, seconds: float) -> int:
    """Return how much to do next time so that it takes about one poll's time."""
    return max(1, int(amount * min(8.0, _POLL_SECONDS / max(seconds, 1e-9))))
