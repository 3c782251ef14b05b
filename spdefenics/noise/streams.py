"""Random streams with no state: a number depends on (seed, stream, sample, step, index) alone."""

import ctypes
import functools
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from spdefenics.blocks.block import bind, in_turn, new_block
from spdefenics.blocks.compiler import load_library, source_text


@functools.cache
def _library() -> ctypes.CDLL:
    text = source_text(Path(__file__).with_suffix(".c"))
    return load_library(text, lambda: text)


class Stream:
    """Draws `normals[size, width]`, of standard deviation `scale`. `name` is (seed, integers…).

    They are the stream's first, unless `indices` says which.
    """

    def __init__(
        self,
        name: tuple[int, ...],
        size: int,
        width: int,
        scale: float = 1.0,
        indices: NDArray[np.integer] | None = None,
    ) -> None:
        key = np.random.SeedSequence(name[0], spawn_key=name[1:]).generate_state(2)
        pairs = np.arange((size + 1) // 2) if indices is None else np.unique(indices // 2)
        block = new_block(2 * len(pairs), width)
        self.normals, self._where = block[:size], np.zeros(2, np.int64)
        arguments = pairs.astype(np.int64), key, self._where, np.array([scale]), block
        self._draw = bind(_library().draw, width, len(pairs), *arguments)
        if indices is None:
            return
        rows = 2 * np.searchsorted(pairs, indices // 2) + indices % 2
        if not np.array_equal(rows, np.arange(size)):
            self.normals = new_block(size, width)
            pick = functools.partial(np.take, block, rows, 0, self.normals, "clip")
            self._draw = in_turn([self._draw, pick])

    def seek(self, first: int) -> None:
        """Make the block's columns the samples first, first + 1, …"""
        self._where[0] = first

    def draw(self, step: int) -> None:
        """Fill `normals` for one step."""
        self._where[1] = step
        self._draw()
