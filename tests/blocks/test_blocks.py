import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import splu

from spdefenics.blocks import factor
from spdefenics.blocks.block import new_block, product, squared_distance
from spdefenics.solvers.choice import solver_for
from spdefenics.solvers.solver import Equations, SolveFailed

quick = settings(derandomize=True, deadline=None, max_examples=40)
widths, sizes, seeds = st.sampled_from([8, 16, 24, 32, 64]), st.integers(1, 50), st.integers(0, 999)


def filled(rng, rows, width):
    block = new_block(rows, width)
    block[:] = rng.standard_normal(block.shape)
    return block


def definite(rng, size, *, symmetric):
    off = sparse.random_array((size, size), density=0.15, rng=rng)
    off = off + off.T if symmetric else off
    return sparse.csr_array(sparse.diags_array(1 + (off + off.T).sum(axis=1)) - off)


def bind_solver(matrix, rows, rhs, out, *, dim, options):
    return solver_for(Equations.of_matrix(matrix, rows, dim), options).bind(rhs, out)


@quick
@given(sizes, sizes, widths, seeds)
def test_products_equal_numpy(rows, columns, width, seed):
    rng = np.random.default_rng(seed)
    matrix = sparse.random_array((rows, columns), density=0.3, rng=rng, format="csr")
    x, out = filled(rng, columns, width), filled(rng, rows, width)
    for operand in (matrix.toarray(), matrix):
        out[:] = np.nan
        product(operand, x, out)()
        np.testing.assert_allclose(out, matrix @ x, atol=1e-13)
    product(matrix, x, out, add=True)()
    np.testing.assert_allclose(out, 2 * (matrix @ x), atol=1e-13)


@quick
@given(sizes, widths, seeds)
def test_squared_distance_equals_numpy(size, width, seed):
    rng = np.random.default_rng(seed)
    mass = definite(rng, size, symmetric=True)
    x, y, out = filled(rng, size, width), filled(rng, size, width), new_block(1, width)
    squared_distance(mass, x, y, out)()
    np.testing.assert_allclose(out[0], np.sum((x - y) * (mass @ (x - y)), axis=0), rtol=1e-12)


@quick
@given(sizes, widths, seeds, st.booleans(), st.booleans(), st.sampled_from([1, 2]))
def test_sweep_equals_a_dense_solve(size, width, seed, symmetric, with_cholmod, dim):
    rng = np.random.default_rng(seed)
    matrix = definite(rng, size + 2, symmetric=symmetric)
    free = np.sort(rng.permutation(size + 2)[:size]).astype(np.int32)
    rhs, out = filled(rng, size + 2, width), new_block(size + 2, width)
    expected = np.zeros_like(out)
    expected[free] = np.linalg.solve(matrix.toarray()[np.ix_(free, free)], rhs[free])
    with pytest.MonkeyPatch.context() as patch:
        if not with_cholmod:
            patch.setattr(factor, "cholmod", None)
        bind_solver(matrix, free, rhs, out, dim=dim, options=None)(width)
    np.testing.assert_allclose(out, expected, atol=1e-12)


@quick
@given(sizes, widths, seeds, st.booleans())
def test_a_sweep_may_work_in_place(size, width, seed, symmetric):
    rng = np.random.default_rng(seed)
    matrix, block = definite(rng, size, symmetric=symmetric), filled(rng, size, width)
    expected = np.linalg.solve(matrix.toarray(), block)
    factor.Factor(matrix, rng.permutation(size).astype(np.int32)).sweep(block, block)()
    np.testing.assert_allclose(block, expected, atol=1e-12)


def test_the_order_keeps_the_panels_full():
    line = sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(64, 64))
    matrix = sparse.csr_array(sparse.kronsum(line, line))
    rows = factor.ordered(matrix, np.arange(64**2, dtype=np.int32), 2)
    lu = splu(sparse.csc_array(matrix[rows][:, rows]), "NATURAL", diag_pivot_thresh=0)
    assert lu.L.nnz < 0.4 * 64**3  # of a band
    assert factor.Factor(matrix, rows).multiplications < 1.45 * (lu.L.nnz + lu.U.nnz)


@pytest.mark.parametrize("options", [None, {}])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_solve_names_the_lane_that_is_not_finite_and_ignores_idle_lanes(options, bad):
    rng = np.random.default_rng(0)
    rhs, out = new_block(30, 16), new_block(30, 16)
    free = np.arange(30, dtype=np.int32)
    solve = bind_solver(definite(rng, 30, symmetric=True), free, rhs, out, dim=2, options=options)
    rhs[:], rhs[7, 11] = 1, bad
    with pytest.raises(SolveFailed) as caught:
        solve(16)
    assert (caught.value.lane, caught.value.reason, caught.value.row) == (11, None, 7)
    rhs[:], rhs[7, 11] = 1, bad
    solve(11)
    assert np.all(out[:, :11] > 0) and np.isfinite(out[:, :11]).all()


@quick
@given(sizes, widths, seeds)
def test_a_sweep_names_the_first_bad_sample_at_any_width_and_then_forgets_it(size, width, seed):
    rng = np.random.default_rng(seed)
    rhs, out = filled(rng, size, width), new_block(size, width)
    factors = factor.Factor(definite(rng, size, symmetric=True), np.arange(size, dtype=np.int32))
    sweep, bad = factors.sweep(rhs, out), rng.choice(width, 2)
    rhs[rng.choice(size, 2), bad] = np.nan
    assert sweep() == bad.min()
    rhs[:] = 1
    assert sweep() == width


@pytest.mark.parametrize("width", [16, 24, 32, 64])
def test_a_sample_gets_the_same_bits_at_every_width(width):
    rng = np.random.default_rng(0)
    basis, normals = rng.standard_normal((50, 9)), rng.standard_normal((9, 1))
    basis[::7] = 0
    factors = factor.Factor(definite(rng, 50, symmetric=False), np.arange(50, dtype=np.int32))

    def solved(width):
        x, block = new_block(9, width), filled(rng, 50, width)
        x[:] = normals
        product(basis, x, block)()
        factors.sweep(block, block)()
        return block

    assert np.all(solved(width) == solved(8)[:, :1])
