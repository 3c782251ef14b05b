"""Scales for equations and unknowns that come in different units."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from spdefenics.blocks.block import Array

_SWEEPS = 30


def equilibrate(
    sizes: Array, counts: Any = 1, total: Callable[[Array], Array] = lambda rows: rows.sum(axis=0)
) -> tuple[Array, Array]:
    """Return powers of 2 for the rows and the columns of `sizes`, which bring its entries to 1 or
    less whatever their units. A column stands for `counts` of them; `total` sums over the rows."""
    present = (sizes > 0).astype(float)
    logs = np.log2(np.where(sizes > 0, sizes, 1))
    shares = present / np.maximum(present.sum(axis=1, keepdims=True), 1)
    # Curtis and Reid's least squares of the logarithms give a start that no unit affects.
    links = np.stack([total(present * share[:, None]) for share in shares.T])
    excess = total(logs - present * (shares * logs).sum(axis=1, keepdims=True))
    columns = 2 ** -np.linalg.lstsq(np.diag(total(present)) - links, excess, 1e-10)[0]
    # Sinkhorn's sweeps then keep a negligible entry from pulling the others apart.
    for _ in range(_SWEEPS):
        rows = reciprocal(sizes @ columns)
        columns = counts * reciprocal(total(rows[:, None] * sizes))
    rows = reciprocal(sizes @ columns)
    return 2 ** np.round(np.log2(rows)), 2 ** np.round(np.log2(columns))


def sizes_by_unknown(matrix: sparse.csr_array, unknowns: NDArray[Any]) -> Array:
    """Return each row's absolute sum over each unknown's columns, which `unknowns` numbers."""
    return np.asarray(abs(matrix) @ (1.0 * (unknowns[:, None] == np.unique(unknowns))))


def scaled(matrix: sparse.csr_array, rows: Array, columns: Array) -> sparse.csr_array:
    """Return a matrix with its rows and its columns multiplied."""
    return sparse.csr_array(sparse.diags_array(rows) @ matrix @ sparse.diags_array(columns))


def inverse(matrices: Array) -> Array:
    """Invert small dense matrices that share their units, [..., row, column]."""
    rows, columns = equilibrate(abs(matrices).reshape(-1, *matrices.shape[-2:]).max(axis=0))
    return columns[:, None] * np.linalg.inv(rows[:, None] * matrices * columns) * rows


def reciprocal(values: Array) -> Array:
    """Return 1 / values, and 1 where they are 0."""
    return 1 / np.where(values > 0, values, 1)
