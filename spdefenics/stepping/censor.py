"""`run.failures = "censor"`: freeze the samples that stop being finite, and let the rest go on."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from spdefenics.blocks.block import Array, Operation
from spdefenics.solvers.solver import Inadmissible, SolveFailed

HUGE = 1e150  # a larger value counts as not finite, since its square would overflow


class Censor:
    """Guards one level's steps. `failed[sample]` is the step in which a sample failed, else 0."""

    def __init__(self, width: int) -> None:
        self.failed = np.zeros(width)
        self.step = 0

    @property
    def alive(self) -> NDArray[np.bool_]:
        """Which samples have not failed."""
        return np.asarray(self.failed == 0)

    def fail(self, lanes: NDArray[np.bool_]) -> None:
        """Note that some samples have failed in this step, unless they had before."""
        self.failed[lanes & self.alive] = self.step

    def inspect(self, block: Array) -> None:
        """Fail the samples in which block[row, sample] is not finite."""
        if not -HUGE < block.min() <= block.max() < HUGE:
            self.fail(~(abs(block) < HUGE).all(axis=0))

    def spare_failed(self, rhs: Array) -> None:
        """Clear the failed samples' loads before a solve, which would stop at them."""
        self.inspect(rhs)
        if self.failed.any():
            rhs[:, ~self.alive] = 0

    def around_step(self, step: Operation, u: Array, memory: Sequence[Array]) -> Operation:
        """Return a step after which the failed samples have their last finite state again.

        If a sample's own iteration finds no solution, it fails too, and the step is repeated.
        """
        blocks = [u, *memory]
        before = [np.empty_like(block) for block in blocks]

        def attempt() -> bool:
            was_alive = self.alive
            try:
                step()
            except SolveFailed as failure:
                is_fault = failure.reason is not None or isinstance(failure, Inadmissible)
                if is_fault or not was_alive[failure.lane]:
                    raise
                self.fail(np.arange(len(was_alive)) == failure.lane)
                return False
            return True

        @np.errstate(all="ignore")
        def guarded() -> None:
            _copy(blocks, before)
            while not attempt():
                _copy(before, blocks)
            self.inspect(u)
            if self.failed.any():
                np.copyto(u, before[0], where=~self.alive)

        return guarded


class Breakdowns(Censor):
    """What a scheme's solves consult. It stands for the `censor`, if there is one, except while it
    is `watching`: samples that break down are then only noted, since their step will be redone."""

    def __init__(self, width: int, censor: Censor | None) -> None:
        super().__init__(width)
        self._censor, self._is_watching, self.step = censor, False, 1

    @property
    def alive(self) -> NDArray[np.bool_]:
        return self._censor.alive if self._censor and not self._is_watching else super().alive

    def spare_failed(self, rhs: Array) -> None:
        if self._is_watching:
            super().spare_failed(rhs)
        elif self._censor:
            self._censor.spare_failed(rhs)

    @contextmanager
    def watching(self, spared: NDArray[np.bool_]) -> Iterator[None]:
        """Watch, with some samples left out from the start."""
        self.failed[:], self._is_watching = spared, True
        try:
            yield
        finally:
            self.failed[:], self._is_watching = 0, False


def _copy(sources: Sequence[Array], targets: Sequence[Array]) -> None:
    for source, target in zip(sources, targets, strict=True):
        target[:] = source
