"""Random streams with no state: a number depends on (seed, stream, sample, step, index) alone."""

import ctypes
import functools
from pathlib import Path

import numpy as np

from spdefenics.blocks.block import bind, new_block
from spdefenics.blocks.compiler import load_library, source_text


@functools.cache
def _library() -> ctypes.CDLL:
    text = source_text(Path(__file__).with_suffix(".c"))
    return load_library(text, lambda: text)


class Stream:
    """Draws `normals[size, width]`, of standard deviation `scale`. `name` is (seed, integers…)."""

    def __init__(self, name: tuple[int, ...], size: int, width: int, scale: float = 1.0) -> None:
        key = np.random.SeedSequence(name[0], spawn_key=name[1:]).generate_state(2)
        pairs = (size + 1) // 2
        block = new_block(2 * pairs, width)
        self.normals = block[:size]
        self._where = np.zeros(2, np.int64)
        self._draw = bind(_library().draw, width, pairs, key, self._where, np.array([scale]), block)

    def seek(self, first: int) -> None:
        """Make the block's columns the samples first, first + 1, …"""
        self._where[0] = first

    def draw(self, step: int) -> None:
        """Fill `normals` for one step."""
        self._where[1] = step
        self._draw()
