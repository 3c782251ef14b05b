"""Random streams with no state: a number depends on (seed, stream, sample, step, index) alone."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from spdefenics.blocks.block import Array, bind, in_turn, new_block
from spdefenics.blocks.compiler import c_library

type StreamName = tuple[int, ...]  # the seed, and then integers that tell the streams apart
type Indices = NDArray[np.integer]

_SOURCE = Path(__file__).with_suffix(".c")


class Stream(Protocol):
    """Fills `normals[size, width]` for a block of samples. The same call gives the same numbers."""

    normals: Array

    def seek(self, first: int) -> None:
        """Make the block's columns the samples first, first + 1, …"""

    def draw(self, step: int, part: int = 0, scale: float = 1.0) -> None:
        """Draw a root step's normals, of standard deviation `scale`. A random input is step 0.

        Parts from 1 on are further, independent normals, which say what happens within the step.
        """


# Opens a stream, given its name, size and width. It has the stream's first `size` normals, unless
# the last argument has their indices.
type Source = Callable[[StreamName, int, int, Indices | None], Stream]


class Philox:
    """The default `Source`, whose samples are independent."""

    def __init__(
        self, name: StreamName, size: int, width: int, indices: Indices | None = None
    ) -> None:
        self._key = np.random.SeedSequence(name[0], spawn_key=name[1:]).generate_state(2)
        self._part, self._key_of_part_0 = 0, self._key.view(np.uint64).copy()
        pairs = np.arange((size + 1) // 2) if indices is None else np.unique(indices // 2)
        block = new_block(2 * len(pairs), width)
        self.normals, self._where, self._scale = block[:size], np.zeros(2, np.int64), np.ones(1)
        arguments = pairs.astype(np.int64), self._key, self._where, self._scale, block
        self._draw = bind(c_library(_SOURCE).draw, width, len(pairs), *arguments)
        if indices is None:
            return
        rows = 2 * np.searchsorted(pairs, indices // 2) + indices % 2
        if not np.array_equal(rows, np.arange(size)):
            self.normals = new_block(size, width)
            pick = functools.partial(np.take, block, rows, 0, self.normals, "clip")
            self._draw = in_turn([self._draw, pick])

    def seek(self, first: int) -> None:
        self._where[0] = first

    def draw(self, step: int, part: int = 0, scale: float = 1.0) -> None:
        if part != self._part:  # the counter has no word to spare, so the part goes in the key
            self._part, self._key.view(np.uint64)[:] = part, self._key_of_part_0 + np.uint64(part)
        self._where[1], self._scale[0] = step, scale
        self._draw()
