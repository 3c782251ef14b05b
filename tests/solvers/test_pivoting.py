import ctypes

import numpy as np
import pytest
from scipy import sparse

from spdefenics.blocks.block import new_block
from spdefenics.blocks.factor import Factor
from spdefenics.solvers.direct import DirectSolver
from spdefenics.solvers.solver import Equations


@pytest.mark.parametrize("diagonal", [0, 1e-15])
def test_a_matrix_with_no_usable_diagonal_is_solved(diagonal):
    generator, size = np.random.default_rng(0), 41
    band = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    small = diagonal * sparse.eye_array(size)
    matrix = sparse.block_array([[small, band], [-2 * band, small]], format="csr")
    rows = np.arange(1, 2 * size, dtype=np.int32)[np.arange(1, 2 * size) != size]
    rhs, out = new_block(2 * size, 8), new_block(2 * size, 8)
    rhs[:] = generator.standard_normal(rhs.shape)
    expected = np.linalg.solve(matrix[rows][:, rows].toarray(), rhs[rows])
    DirectSolver(Equations.of_matrix(matrix, rows, 1)).bind(rhs, out)(8)
    np.testing.assert_allclose(out[rows], expected, atol=1e-13)


def test_an_indefinite_matrix_is_factorised_in_silence(capfd):
    Factor(sparse.csr_array([[1.0, 2], [2, 1]]), np.arange(2, dtype=np.int32))
    ctypes.CDLL(None).fflush(None)
    assert capfd.readouterr() == ("", "")
