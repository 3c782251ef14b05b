import numpy as np
from scipy import sparse

from spdefenics.fem.matrices import Assembled
from spdefenics.runtime.layout import Layout


def cube(cells, k):
    """Return lumped M + k K on a cube, as it is exactly and with rounding across the diagonals."""
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(cells, cells))
    exact = sparse.eye_array(cells**3) + k * sparse.kronsum(sparse.kronsum(line, line), line)
    across = 1e-16 * k * sparse.eye_array(cells**3, k=cells + 1)
    return sparse.csr_array(exact), sparse.csr_array(exact + across + across.T)


def test_entries_that_are_only_rounding_go():
    exact, rounded = cube(4, 0.6)
    found = Assembled(rounded, exact.sum(axis=1)).without_rounding(Layout(64)).matrix
    assert found.nnz == exact.nnz < rounded.nnz and (found != exact).nnz == 0


def test_small_entries_stay_where_they_may_matter():
    _, rounded = cube(4, 1e12)  # beside the mass, they are no longer small
    assert Assembled(rounded, np.ones(64)).without_rounding(Layout(64)).matrix.nnz == rounded.nnz
    fed = sparse.csr_array([[1, 0], [-1e-30, 1]])  # a second unknown, in other units
    assert Assembled(fed, np.ones(2)).without_rounding(Layout({"u": 1, "v": 1})).matrix.nnz == 3
    assert Assembled(fed, np.ones(2)).without_rounding(Layout(2)).matrix.nnz == 2
