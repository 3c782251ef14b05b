"""Refuse a mesh that cannot fit in memory, before any of it is made."""

import math

from spdefenics.runtime.errors import InputError
from spdefenics.runtime.memory import memory_limit

BYTES_PER_CELL = {1: 360, 2: 480, 3: 720}  # the peak while a simplicial mesh is built
_MOST_CELLS = 2**31 // 12  # DOLFINx indexes the edges of all cells with 32 bits


def require_fit(log10_cells: float, dim: int, cause: str, remedy: str) -> None:
    """The count comes as a logarithm, since that of a mistyped size can overflow."""
    log10_bytes = log10_cells + math.log10(BYTES_PER_CELL[dim])
    memory = memory_limit()
    if log10_bytes > math.log10(memory) or log10_cells > math.log10(_MOST_CELLS):
        raise InputError(
            f"{cause} gives about {_power(log10_cells)} cells, and the mesh alone would take "
            f"{_power(log10_bytes - 9)} GB of memory. This process may use {memory / 1e9:.3g} GB, "
            f"and a mesh holds at most {_MOST_CELLS:.2g} cells. {remedy}"
        )


def _power(exponent: float) -> str:
    return f"{10**exponent:.3g}" if exponent < 300 else f"10^{exponent:.0f}"
