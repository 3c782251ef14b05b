"""The job of `sample`: it hands each block's fields to a store, and tallies only which are done."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from spdefenics.blocks.block import Array, new_block, product
from spdefenics.fem.space import Space
from spdefenics.results.bulk import Bulk
from spdefenics.runtime.errors import ComputationError
from spdefenics.sampling.checkpoint import Block, Checkpoint
from spdefenics.sampling.tally import Tally
from spdefenics.stepping.paths import Paths
from spdefenics.studies.methods.contents import Contents
from spdefenics.studies.methods.stores import OnDisk, Store

BUFFER = 2**24  # bytes for each array, or else one frame of the block
_TILE = 128  # rows; a transpose of so few stays in the cache


class Keeping:
    """A job. What it has written of a block that is in progress is part of that block's state."""

    def __init__(self, paths: Paths, contents: Contents, store: Store) -> None:
        self.paths, level = paths, paths.levels[0]
        self.state: dict[str, Any] = {}
        self._sums: list[tuple[Array, Array]] = []
        self._buffers: list[tuple[_FrameBuffer, Mapping[int, int] | None]] = []
        slots = {n: slot for slot, n in enumerate(contents.kept_steps)}
        paths.reads_static = slots.__contains__
        matrices = functools.cache(contents.to_grid)
        for index, (name, item) in enumerate(contents.items.items()):
            blocks = {"unknown": level.u, "input": level.system.drawn}
            block = blocks.get(item.kind, level.increments)[item.source]
            if item.kind == "noise":
                self._sums.append((new_block(*block.shape), block))
                block = self.state[f"noise{index}"] = self._sums[-1][0]
            space = contents.spaces.get(name)
            matrix = matrices(space) if space and contents.axes else None
            when = {"input": {0: 0}, "increments": None}.get(item.kind, slots)
            buffer = _FrameBuffer(name, contents.arrays[name], block, space, matrix, paths, store)
            self._buffers.append((buffer, when))

    def record(self, n: int) -> None:
        """Keep what is due after n steps."""
        for total, increment in self._sums:
            if n:
                total += increment
            else:
                total.fill(0)
        for buffer, when in self._buffers:
            if (slot := n - 1 if when is None else when.get(n, -1)) >= 0:
                buffer.add(slot)

    def finish(self) -> Tally:
        """Hand over the rest of the block."""
        self.hand_over()
        return Tally.of_block(self.paths.first, self.paths.count, {})

    def hand_over(self) -> None:
        """Give the store all that is recorded. Collective on a shared mesh."""
        for buffer, _ in self._buffers:
            buffer.hand_over()


class Flushing(Checkpoint):
    """A checkpoint that is written only after the samples that it speaks of."""

    keeping: Keeping | None = None

    def __init__(self, store: OnDisk, job: str, identity: str) -> None:
        super().__init__(store.path.parent, job, identity)
        self._store = store

    def save(self, tally: Tally) -> None:
        if self.keeping:
            self._store.flush()
        super().save(tally)

    def save_block(self, block: Block, arrays: Mapping[str, Any], share: str | None = None) -> None:
        if self.keeping:
            self.keeping.hand_over()
            self._store.flush()
        super().save_block(block, arrays, share)


class _FrameBuffer:
    """One array's latest frames, transposed to [sample, frame, point] so that writes are long."""

    def __init__(
        self,
        name: str,
        array: Bulk,
        block: Array,
        space: Space | None,
        matrix: Any,
        paths: Paths,
        store: Store,
    ) -> None:
        self._name, self._paths, self._store = name, paths, store
        self._block, self._operations, self._layout = block, [], paths.levels[0].system.layout
        self._copies = copies = array.sizes.get("component", 1)
        self._dofs = space.layout if space and matrix is None else None
        if matrix is not None:
            self._block = new_block(copies * matrix.shape[0], paths.width)
            pairs = zip(np.split(block, copies), np.split(self._block, copies), strict=True)
            self._operations = [product(matrix, source, out) for source, out in pairs]
            self._operations.append(functools.partial(self._layout.add_up, self._block))
        self._points = copies * self._dofs.total if self._dofs else len(self._block)
        frames = math.prod(array.shape) // self._points
        fit = BUFFER * frames // (array.bytes * paths.width)
        shape = paths.width, min(max(fit, 1), frames), len(self._block)
        self._frames = np.empty(shape, array.dtype)
        self._first = self._held = 0

    def add(self, slot: int) -> None:
        for operation in self._operations:
            operation()
        count, self._first = self._paths.count, slot - self._held
        frame = self._frames[:count, self._held]
        try:
            with np.errstate(over="raise"):
                for row in range(0, len(self._block), _TILE):
                    frame[:, row : row + _TILE] = self._block[row : row + _TILE, :count].T
        except FloatingPointError:
            raise ComputationError(
                f"sample.dtype: some values of {self._name} are too large for float32. Set it to "
                '"float64", or take more steps if the solution should not be so large.'
            ) from None
        self._held += 1
        if self._held == self._frames.shape[1]:
            self.hand_over()

    def hand_over(self) -> None:
        if not self._held:
            return
        rows, start = self._frames[: self._paths.count, : self._held], self._first * self._points
        # A shared mesh's first rank may have room for the whole of just one sample.
        for index, part in enumerate(rows[:, None] if self._layout.is_shared else [rows]):
            if self._dofs:
                part = self._dofs.gathered(part.reshape(len(part), self._held * self._copies, -1))
            if self._layout.is_first_rank:
                first = self._paths.first + index
                self._store.put(self._name, first, start, part.reshape(len(part), -1))
        self._held = 0
