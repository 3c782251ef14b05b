"""Run a job's samples in blocks over all ranks, saving as they finish.

Ranks take the next blocks from a shared counter, so a slow rank just takes fewer. The clock decides
who runs a block and when files are written, and never a number. Where a team shares the mesh, its
leader reads the clock, takes the blocks and holds the tally.
"""

import hashlib
import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from typing import Any, Protocol

import numpy as np

from spdefenics.model import values
from spdefenics.runtime import signals
from spdefenics.runtime.errors import Error, warn
from spdefenics.runtime.parallel import (
    IS_ROOT,
    WORLD,
    meet,
    own_team,
    reduce,
    together,
    wait_for_all,
)
from spdefenics.sampling.checkpoint import Block, Checkpoint
from spdefenics.sampling.counters import Counters
from spdefenics.sampling.progress import progress_bar
from spdefenics.sampling.tally import Ranges, Tally, missing, size
from spdefenics.stepping.paths import Paths

_POLL_SECONDS = 0.1
_CLAIM_SECONDS = 1.0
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
        """Return the finished block's statistics, of which the team's leader keeps its own."""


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
        stated = os.environ.get("SPDEFENICS_CHECKPOINT_SECONDS") or _SAVE_SECONDS
        self._interval = values.positive("SPDEFENICS_CHECKPOINT_SECONDS", stated)
        self._checkpoint = checkpoint
        self._tally, self.done = Tally(), Tally().done
        self._saved: list[Block] = []
        if checkpoint is not None and resume:
            self._tally, self.done = checkpoint.recover()
            self._saved = checkpoint.blocks(self.done)
        self.width = next((b.width for b in self._saved if b.width in widths), widths[0])
        self.job = make_job(self.width)

    def extend(self, samples: int, *, label: str | None, deadline: float = math.inf) -> Tally:
        """Finish the first `samples` samples, or stop at a `time.monotonic` deadline.

        Return the tally of all finished samples, on every rank.
        """
        queue = _Queue(self.done, self._saved, samples, self.width)
        meet()
        counters = Counters()
        shift = _Shift(self.job, self._tally, self._checkpoint, counters, self._interval, deadline)
        try:
            with signals.caught(at_once=False), together():
                shift.work(queue, label)
                signals.raise_pending()
        finally:
            counters.close()

        whole = self._tally if WORLD.size == 1 else self._gather()
        self.done = whole.done
        if self._checkpoint is not None:
            self._saved = self._checkpoint.blocks(self.done)
        return whole

    def _gather(self) -> Tally:
        """Move all samples to rank 0's tally, and to its file."""
        merged = reduce(self._tally, Tally.absorb)
        self._tally = merged or Tally()
        with together():
            if self._checkpoint is not None and self._tally.count:
                self._checkpoint.save(self._tally)
        whole: Tally = WORLD.bcast(merged)
        if self._checkpoint is not None and not IS_ROOT:
            self._checkpoint.forget()
        return whole


class _Queue:
    """The blocks that are still to run, numbered: saved ones first."""

    def __init__(self, done: Ranges, saved: list[Block], samples: int, width: int) -> None:
        self.saved = [b for b in saved if b.width == width and b.first + b.samples <= samples]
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
        counters: Counters,
        interval: float,
        deadline: float,
    ) -> None:
        self._job, self._tally, self._checkpoint, self._counters = job, tally, checkpoint, counters
        self._interval, self._deadline = interval, deadline
        self._next_poll, self._next_save = 0.0, time.monotonic() + interval
        self._slice, self._unreported, self._failed = 1, 0, False
        self._show: Callable[[int], None] = lambda done: None
        self._saved_count = tally.count
        self._on_disk: set[Block] = set()
        self._team, self._stopped = own_team(), False

    def work(self, queue: _Queue, label: str | None) -> None:
        """Collective. Run blocks until none is left or someone says stop, and save them."""
        with ExitStack() as stack:
            try:
                with self._team.together():
                    total = queue.samples * self._job.paths.steps
                    self._show = stack.enter_context(progress_bar(label, total))
                    self._run_all(queue)
            except BaseException:
                self._failed, self._show = True, lambda done: None
                with suppress(Error):  # the first fault is the one to report
                    self._save(None)
                raise
            finally:
                wait_for_all(self._poll)  # an idle rank still draws the bar and passes signals on

    def _run_all(self, queue: _Queue) -> None:
        unfinished = None
        for block in self._claims(queue):
            unfinished = self._run(block, was_saved=block in queue.saved)
            if self._stopped:
                break
        self._save(unfinished)

    def _claims(self, queue: _Queue) -> Iterator[Block]:
        """Yield this rank's blocks, claiming quick ones in batches to spare the counter."""
        batch, team = 1, self._team
        while (first := team.led(team.is_leader and self._counters.claim(batch))) < len(queue):
            began = time.monotonic()
            for number in range(first, min(first + batch, len(queue))):
                yield queue[number]
            fair = (len(queue) - first) // (4 * WORLD.size)
            paced = team.led(_paced(batch, time.monotonic() - began, _CLAIM_SECONDS))
            batch = max(1, min(paced, fair))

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
                self._slice = _paced(steps, now - before, _POLL_SECONDS)
            if paths.step == paths.steps:
                tally = job.finish()
                if self._team.is_leader:
                    self._tally.absorb(tally)
            running = block if paths.step < paths.steps else None
            self._poll()
            is_due, is_long = now >= self._next_save, now - began >= self._interval / 2
            own = self._slice, self._counters.stopped, is_due, is_long
            self._slice, self._stopped, is_due, is_long = self._team.led(own)
            if self._stopped:
                return running
            if is_due:
                self._save(running if is_long else None)
        return None

    def _poll(self) -> None:
        if (now := time.monotonic()) >= self._next_poll:
            stop = self._failed or signals.pending() or now >= self._deadline
            self._counters.report(self._unreported * self._team.is_leader, stop=stop)
            self._unreported, self._next_poll = 0, now + _POLL_SECONDS
            self._show(self._counters.work_done)

    @property
    def _share(self) -> str | None:
        """Name the rows that this rank holds, unless it holds all."""
        space = self._job.paths.levels[0].resolution.space
        if self._team.size == 1:
            return None
        return hashlib.sha256(space.numbering.numbers[space.dofmap]).hexdigest()[:32]

    def _restore(self, block: Block) -> bool:
        assert self._checkpoint is not None
        self._on_disk.add(block)
        live = self._job.paths.state | self._job.state
        saved = self._checkpoint.load_block(block, self._share)
        fits = saved and all(np.shape(saved.get(k, 0)) == v.shape for k, v in live.items())
        if not self._team.all(fits) or saved is None:
            why = " or was divided between ranks otherwise" * (self._team.size > 1)
            if self._team.is_leader:
                warn(
                    f"The saved block from sample {block.first} is damaged{why}, so it starts "
                    "again."
                )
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
                self._checkpoint.save_block(running, arrays, self._share)
                self._on_disk.add(running)
        now = time.monotonic()
        self._next_save = now + max(self._interval, (now - began) / _SAVING_SHARE)


def _paced(amount: int, seconds: float, aim: float) -> int:
    """Return how much to do next time so that it takes about `aim` seconds."""
    return max(1, int(amount * min(8.0, aim / max(seconds, 1e-9))))
