"""Factors for coupled equations, whose matrix may have small entries on its diagonal."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spdefenics.blocks.block import Array, Operation, new_block, product
from spdefenics.blocks.factor import Factor, Singular
from spdefenics.solvers.solver import Rows


class PivotedFactor(Factor):
    """Factors of the same equations, in the order that partial pivoting puts them in.

    `units` has the size of each row's unknown, by which the entries of a row are compared.
    """

    def __init__(self, matrix: sparse.csr_array, rows: Rows, units: Array) -> None:
        inner = matrix[rows][:, rows] @ sparse.diags_array(units)
        sizes = abs(inner).max(axis=1).toarray().ravel()
        try:
            if not sizes.all():
                raise RuntimeError
            scaled = sparse.csc_array(sparse.diags_array(1 / sizes) @ inner)
            places = splu(scaled, "NATURAL", diag_pivot_thresh=0.1).perm_r
        except RuntimeError:
            raise Singular("The matrix of a step is singular.") from None
        self._exchange = sparse.csr_array((np.ones(len(rows)), (rows[places], rows)), matrix.shape)
        super().__init__(sparse.csr_array(self._exchange @ matrix), rows)

    def sweep(self, rhs: Array, out: Array) -> Operation:
        exchanged = new_block(*rhs.shape)
        exchange, sweep = product(self._exchange, rhs, exchanged), super().sweep(exchanged, out)

        def solve() -> int:
            exchange()
            return int(sweep())

        return solve
