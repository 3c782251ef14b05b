"""Run a job's samples in blocks over all ranks, saving as they finish.

Ranks take the next blocks from a shared counter, so a slow rank just takes fewer. The clock decides
who runs a block and when files are written, but never a result. Where a team shares the mesh, its
leader reads the clock, takes the blocks and holds the tally.
"""

import functools
import hashlib
import os
import time
from collections.abc import Callable, Iterator, Mapping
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
from spdefenics.sampling.tally import NO_SAMPLES, Ranges, Tally, joined, missing, size
from spdefenics.stepping.paths import MOVED, Paths

_POLL_SECONDS = 0.1
_SLICES_A_POLL = 5  # a signal waits for a slice of steps to end; Open MPI kills after 0.25 s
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
        """Return the finished block's statistics. On a shared mesh, the leader's are kept."""


class Sampler[J: Job]:
    """Holds the finished samples of the job `name`. All methods are collective.

    `make_job` builds the job at one of `widths`: the first, unless saved blocks have another.

    Attributes:
        tally: This rank's part of the finished samples.
        done: The samples that all ranks have finished.
        saved: The blocks that a checkpoint holds in mid-path.
        interval: The least seconds between checkpoints.
    """

    def __init__(
        self,
        name: str,
        make_job: Callable[[int], J],
        widths: list[int],
        checkpoint: Checkpoint | None,
        *,
        resume: bool,
    ) -> None:
        stated = os.environ.get("SPDEFENICS_CHECKPOINT_SECONDS") or _SAVE_SECONDS
        self.interval = values.positive("SPDEFENICS_CHECKPOINT_SECONDS", stated)
        self.name, self.checkpoint = name, checkpoint
        self.tally, self.done = Tally(), NO_SAMPLES
        self.saved: list[Block] = []
        if checkpoint is not None and resume:
            self.tally, self.done = checkpoint.recover()
            self.saved = checkpoint.blocks(self.done)
        self.width = next((b.width for b in self.saved if b.width in widths), widths[0])
        self.job = make_job(self.width)

    @property
    def reach(self) -> int:
        """One more than the highest finished sample's index."""
        return int(self.done.max(initial=0))

    @staticmethod
    def extend(
        wanted: Mapping["Sampler[Any]", int], label: str | None, deadline: float
    ) -> dict[str, Tally]:
        """Finish so many of each sampler's first samples, or stop at a `time.monotonic` deadline.

        Return the tallies of all finished samples by job, on every rank. A rank that finds no block
        left of one job goes on to the next, so those with the longest blocks should come first.
        """
        meet()
        counters = Counters(len(wanted))
        monitor = _Monitor(counters, deadline)
        workers = [_Worker(sampler, samples, monitor) for sampler, samples in wanted.items()]
        try:
            with signals.caught(at_once=False), together():
                _work(workers, monitor, label)
                signals.raise_pending()
        finally:
            counters.close()
        return {sampler.name: sampler._conclude() for sampler in wanted}

    def _conclude(self) -> Tally:
        whole = self.tally if WORLD.size == 1 else self._gather()
        self.done = whole.done
        if self.checkpoint is not None:
            self.saved = self.checkpoint.blocks(self.done)
        return whole

    def _gather(self) -> Tally:
        """Move all samples to rank 0's tally, and to its file."""
        merged = reduce(self.tally, Tally.absorb)
        self.tally = merged or Tally()
        with together():
            if self.checkpoint is not None and self.tally.count:
                self.checkpoint.save(self.tally)
        whole: Tally = WORLD.bcast(merged)
        if self.checkpoint is not None and not IS_ROOT:
            self.checkpoint.forget()
        return whole


class _Queue:
    """The blocks that are still to run, numbered: saved ones first."""

    def __init__(self, done: Ranges, saved: list[Block], samples: int, width: int) -> None:
        self.saved = [b for b in saved if b.width == width and b.first + b.samples <= samples]
        self._gaps = missing(joined(done, *(block.range for block in self.saved)), samples)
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


class _Monitor:
    """Tells the other ranks and the progress bar what this rank has done, and hears a stop."""

    def __init__(self, counters: Counters, deadline: float) -> None:
        self.counters, self._deadline, self._next_poll = counters, deadline, 0.0
        self.unreported, self.failed = 0, False
        self.show: Callable[[int], None] = lambda done: None

    def poll(self) -> None:
        is_news = signals.pending() and not self.counters.stopped
        if (now := time.monotonic()) >= self._next_poll or is_news:
            stop = self.failed or signals.pending() or now >= self._deadline
            self.counters.report(self.unreported if own_team().is_leader else 0, stop=stop)
            self.unreported, self._next_poll = 0, now + _POLL_SECONDS
            self.show(self.counters.work_done)


def _work(workers: list["_Worker"], monitor: _Monitor, label: str | None) -> None:
    """Collective. Run blocks until none is left or someone says stop, and save them."""
    with ExitStack() as stack:
        try:
            with own_team().together():
                total = sum(worker.work for worker in workers)
                monitor.show = stack.enter_context(progress_bar(label, total))
                for number, worker in enumerate(workers):
                    if not worker.run(functools.partial(monitor.counters.claim, number)):
                        break
        except BaseException:
            monitor.failed, monitor.show = True, lambda done: None
            with suppress(Error):  # the first fault is the one to report
                for worker in workers:
                    worker.save(None)
            raise
        finally:
            wait_for_all(monitor.poll)  # an idle rank still draws the bar and passes signals on


class _Worker:
    """One rank's work on a sampler's first `samples` samples."""

    def __init__(self, sampler: Sampler[Any], samples: int, monitor: _Monitor) -> None:
        self._job, self._tally, self._checkpoint = sampler.job, sampler.tally, sampler.checkpoint
        self._queue = _Queue(sampler.done, sampler.saved, samples, sampler.width)
        self._monitor, self._interval = monitor, sampler.interval
        self._next_save = time.monotonic() + self._interval
        self._slice, self._saved_count = 1, self._tally.count
        self._on_disk: set[Block] = set()
        self._team, self._stopped = own_team(), False
        self._space = self._job.paths.levels[0].resolution.space
        self._step_work = self._space.layout.total
        self.work = self._queue.samples * self._job.paths.steps * self._step_work

    def run(self, claim: Callable[[int], int]) -> bool:
        """Run and save the blocks that this rank can claim. Say whether it may go on."""
        unfinished = None
        for block in self._claims(claim):
            unfinished = self._run(block, was_saved=block in self._queue.saved)
            if self._stopped:
                break
        self.save(unfinished)
        return not self._stopped

    def _claims(self, claim: Callable[[int], int]) -> Iterator[Block]:
        """Yield this rank's blocks, claiming quick ones in batches to spare the counter."""
        batch, team, queue = 1, self._team, self._queue
        while (first := team.bcast(team.is_leader and claim(batch))) < len(queue):
            began = time.monotonic()
            for number in range(first, min(first + batch, len(queue))):
                yield queue[number]
            fair = (len(queue) - first) // (4 * WORLD.size)
            paced = team.bcast(_paced(batch, time.monotonic() - began, _CLAIM_SECONDS))
            batch = max(1, min(paced, fair))

    def _run(self, block: Block, *, was_saved: bool) -> Block | None:
        """Advance a block to T. If told to stop before that, return it."""
        job, paths, began = self._job, self._job.paths, time.monotonic()
        if not (was_saved and self._restore(block)):
            paths.start(block.first, block.samples)
            job.record(0)
        self._monitor.unreported += paths.step * block.samples * self._step_work
        while paths.step < paths.steps:
            before, steps = time.monotonic(), min(self._slice, paths.steps - paths.step)
            paths.advance(paths.step + steps, job.record)
            self._monitor.unreported += steps * block.samples * self._step_work
            now = time.monotonic()
            if steps == self._slice:
                self._slice = _paced(steps, now - before, _POLL_SECONDS / _SLICES_A_POLL)
            if paths.step == paths.steps:
                tally = job.finish()
                tally.sums |= paths.moved()
                if self._team.is_leader:
                    self._tally.absorb(tally)
            running = block if paths.step < paths.steps else None
            self._monitor.poll()
            is_due, is_long = now >= self._next_save, now - began >= self._interval / 2
            # The ranks of a team must act alike, so all follow their leader's clock.
            decisions = self._slice, self._monitor.counters.stopped, is_due, is_long
            self._slice, self._stopped, is_due, is_long = self._team.bcast(decisions)
            if self._stopped:
                return running
            if is_due:
                self.save(running if is_long else None)
        return None

    @property
    def _share(self) -> str | None:
        """Name the rows that this rank holds, unless it holds all."""
        if self._team.size == 1:
            return None
        return hashlib.sha256(self._space.layout.numbers[self._space.dofmap]).hexdigest()[:32]

    def _restore(self, block: Block) -> bool:
        assert self._checkpoint is not None
        self._on_disk.add(block)
        live = self._job.paths.state | self._job.state
        saved = self._checkpoint.load_block(block, self._share)
        if saved:  # an earlier release kept no such record
            saved = {k: np.zeros_like(v) for k, v in live.items() if k.startswith(MOVED)} | saved
        fits = saved and all(np.shape(saved.get(k, 0)) == v.shape for k, v in live.items())
        if not self._team.all(fits) or saved is None:
            why = " or was divided between ranks otherwise" if self._team.size > 1 else ""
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

    def save(self, running: Block | None) -> None:
        """Write the finished samples, and a block that is still running."""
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
