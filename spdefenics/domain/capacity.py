"""Refuse a mesh that cannot fit in memory, before any of it is made."""

import math

from spdefenics.runtime.errors import InputError
from spdefenics.runtime.memory import memory_limit

BYTES_PER_CELL = {1: 360, 2: 480, 3: 720}  # the peak while a simplicial mesh is built
_MOST_CELLS = 2**31 // 12  # DOLFINx indexes the edges of all cells with 32 bits


def fits(log10_cells: float, dim: int) -> bool:
    """The count comes as a logarithm, since that of a mistyped size can overflow."""
    return log10_cells <= math.log10(min(memory_limit() / BYTES_PER_CELL[dim], _MOST_CELLS))


def require_fit(log10_cells: float, dim: int, cause: str, remedy: str) -> None:
    """Refuse a mesh unless it `fits`."""
    if not fits(log10_cells, dim):
        log10_bytes, memory = log10_cells + math.log10(BYTES_PER_CELL[dim]), memory_limit()
        raise InputError(
            f"{cause} gives about {_power(log10_cells)} cells, and the mesh alone would take "
            f"{_power(log10_bytes - 9)} GB of memory. This process may use {memory / 1e9:.3g} GB, "
            f"and a mesh holds at most {_MOST_CELLS:.2g} cells. {remedy}"
        )


def _power(exponent: float) -> str:
    return f"{10**exponent:.3g}" if exponent < 300 else f"10^{exponent:.0f}"
