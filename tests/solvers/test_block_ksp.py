"""Krylov methods and multigrid on whole blocks, against SciPy's direct solver."""

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

from spdefenics.blocks.block import new_block
from spdefenics.runtime.errors import InputError
from spdefenics.solvers.ksp import BlockKsp
from spdefenics.solvers.plain_ksp import PlainKsp
from spdefenics.solvers.solver import SolveFailed


def diffusion(n=36, wind=0.0):
    """Mass, diffusion and upwinded convection on an n by n grid."""
    line = sparse.diags_array([-1 - wind, 2.01 + wind, -1], offsets=[-1, 0, 1], shape=(n, n))
    return sparse.csr_array(sparse.kronsum(line, line))


def solver_of(matrix, options, comm=MPI.COMM_SELF, cuts=None, **kind):
    first, end = (cuts or [0, matrix.shape[0]])[comm.rank : comm.rank + 2]
    own, sizes = matrix[first:end], (end - first, matrix.shape[0])
    spread = PETSc.Mat().createAIJ(
        (sizes, sizes), csr=(own.indptr, own.indices, own.data), comm=comm
    )
    return BlockKsp(spread, options, definite=(matrix != matrix.T).nnz == 0, **kind)


def solved(solver, loads, width=None):
    rows, count = loads.shape
    block = new_block(rows, width or -(-count // 8) * 8)
    block[:], block[:, :count] = np.nan, loads
    solver.bind(block, block)(count)
    assert not block[:, count:].any()
    return block[:, :count]


def loads_for(matrix, count=19):
    """Rough and smooth loads, which need different numbers of iterations, of any size."""
    loads = np.random.default_rng(1).standard_normal((matrix.shape[0], count))
    loads[:, 1], loads[:, 2], loads[:, 3] = 1, 0, np.arange(len(loads)) == 5
    return loads * np.geomspace(1e-250, 1e250, count)


def assert_solves(found, matrix, loads, rows=slice(None), tolerance=1e-10):
    exact = splu(sparse.csc_array(matrix)).solve(loads)
    assert np.all(abs(found - exact[rows]) <= tolerance * abs(exact).max(axis=0))


@pytest.fixture
def one_at_a_time(monkeypatch):
    """The samples that have gone to PETSc."""
    lanes, solution = [], PlainKsp.solution
    monkeypatch.setattr(PlainKsp, "solution", lambda *a: lanes.append(a[2]) or solution(*a))
    return lanes


@pytest.mark.parametrize("pc", ["gamg", "hypre", "ilu", "sor", "jacobi", "none"])
@pytest.mark.parametrize(("method", "wind"), [("cg", 0), ("gmres", 0.3), ("bcgs", 0.3)])
def test_a_sample_is_right_and_the_same_in_any_block(method, wind, pc, one_at_a_time):
    matrix = diffusion(wind=wind)
    solver, loads = solver_of(matrix, {"ksp_type": method, "pc_type": pc}), loads_for(matrix)
    together = solved(solver, loads)
    assert_solves(together, matrix, loads)
    np.testing.assert_array_equal(solved(solver, loads[:, 1:2]), together[:, 1:2])
    np.testing.assert_array_equal(solved(solver, loads[:, :9:-1]), together[:, :9:-1])
    assert not one_at_a_time


@pytest.mark.parametrize("pc", ["gamg", "hypre"])
def test_multigrid_needs_few_iterations_on_any_grid(pc):
    for n in (4, 24, 96):
        assert solver_of(diffusion(n), {"pc_type": pc, "ksp_max_it": "24"}).takes_blocks
    assert not solver_of(diffusion(96), {"pc_type": "sor", "ksp_max_it": "24"}).takes_blocks


@pytest.mark.parametrize(
    ("method", "pc"),
    [
        *((method, {"pc_type": "jacobi"}) for method in ("cg", "gmres", "bcgs")),
        ("cg", {"pc_type": "sor"}),
        *(("gmres", {"pc_type": "ilu", "pc_factor_levels": levels}) for levels in "013"),
    ],
)
def test_a_loose_tolerance_stops_at_petscs_own_iterate(method, pc):
    matrix = diffusion(16)
    loads = np.random.default_rng(0).random((256, 3))
    options = {"ksp_type": method, "ksp_rtol": "1e-4"} | pc
    options |= {"ksp_gmres_restart": "7"} if method == "gmres" else {}
    ours, theirs = (solver_of(matrix, options, in_blocks=each) for each in (True, False))
    assert ours.takes_blocks and not theirs.takes_blocks
    np.testing.assert_allclose(solved(ours, loads), solved(theirs, loads), rtol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "minres"},
        {"pc_type": "icc"},
        {"mg_levels_ksp_max_it": "3"},
        {"pc_type": "hypre", "pc_hypre_boomeramg_cycle_type": "W"},
        {"ksp_norm_type": "unpreconditioned"},
    ],
)
def test_other_options_are_left_to_petsc(options, one_at_a_time):
    matrix = diffusion(12)
    loads = loads_for(matrix, 5)
    assert_solves(solved(solver_of(matrix, options), loads), matrix, loads)
    assert one_at_a_time == [0, 1, 3, 4]


ODD = {
    "one row": lambda: sparse.csr_array([[2.0]]),
    "four rows": lambda: diffusion(2),
    "diagonal": lambda: sparse.diags_array(np.arange(1.0, 601), format="csr"),
    "nearly diagonal": lambda: sparse.csr_array(sparse.eye_array(625) + 1e-9 * diffusion(25)),
    "negative": lambda: -diffusion(25),
    "strong wind": lambda: diffusion(25, wind=1e3),
}


@pytest.mark.parametrize("pc", ["gamg", "hypre", "ilu"])
@pytest.mark.parametrize("name", ODD)
def test_odd_matrices_are_solved(name, pc):
    matrix = ODD[name]()
    loads = loads_for(matrix, 5)
    solver = solver_of(matrix, {"pc_type": pc, "ksp_type": "gmres"})
    assert_solves(solved(solver, loads), matrix, loads)


def test_coupled_unknowns_take_whole_blocks(one_at_a_time):
    K, M = diffusion(14), sparse.eye_array(14**2)
    matrix = sparse.block_array([[M, 0.1 * K], [-K, M]], format="csr")
    loads = loads_for(matrix)
    assert_solves(solved(solver_of(matrix, {}, coupled=True), loads), matrix, loads)
    assert not one_at_a_time


def test_a_sample_that_the_block_fails_on_goes_to_petsc(one_at_a_time, monkeypatch):
    monkeypatch.setattr(BlockKsp, "_solves_a_trial", lambda self: True)
    solver = solver_of(diffusion(12), {"pc_type": "none", "ksp_max_it": "2"})
    mode = np.sin(np.pi * np.arange(1, 13) / 13)
    loads = np.tile(np.outer(mode, mode).reshape(-1, 1), 12)  # one iteration solves for it
    loads[0, 9], loads[0, 10] = 1, np.nan
    with pytest.raises(SolveFailed) as caught:
        solved(solver, loads)
    assert (caught.value.lane, caught.value.reason) == (9, "DIVERGED_MAX_IT")
    assert one_at_a_time == [9]


def on_every_rank():
    comm, size = MPI.COMM_WORLD, 36**2
    even = [size * rank // comm.size for rank in range(comm.size + 1)]
    mumps = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    for options, wind, cuts, kind, in_blocks in [
        ({"ksp_max_it": "30"}, 0, even, {}, True),
        ({}, 0.3, [0, 0, *even[2:]], {}, True),
        ({"pc_type": "hypre", "ksp_type": "bcgs"}, 0.3, even, {}, True),
        ({}, 0.3, even, {"coupled": True}, False),
        (mumps, 0.3, even, {}, False),
    ]:
        matrix, own = diffusion(wind=wind), slice(*cuts[comm.rank : comm.rank + 2])
        solver, loads = solver_of(matrix, options, comm, cuts, **kind), loads_for(matrix, 9)
        assert solver.takes_blocks == in_blocks
        assert_solves(together := solved(solver, loads[own]), matrix, loads, own)
        # MUMPS adds the ranks' shares in the order in which they arrive, which changes a rounding.
        rounding = 64 * np.finfo(float).eps * (options is mumps)
        gaps = abs(solved(solver, loads[own, 3:5]) - together[:, 3:5])
        assert (gaps <= rounding * abs(together[:, 3:5]).max(axis=0, initial=0)).all()
        loads[size - 3, 6] = np.nan
        with pytest.raises(SolveFailed) as caught:
            solved(solver, loads[own])
        row = size - 3 - own.start if comm.rank == comm.size - 1 else None
        assert (caught.value.lane, caught.value.row) == (6, row)
    for options in ({"ksp_tipe": "cg"}, {"pc_type": "gamgg"}):
        with pytest.raises(InputError, match=r"ksp_tipe|gamgg"):
            solver_of(matrix, options, comm, even)
    with pytest.raises(SolveFailed):
        solved(solver_of(matrix, {"ksp_max_it": "2"}, comm, even), loads[own, :1])


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_ranks_share_a_matrix_and_fail_together(ranks, mpirun):
    script = f"import runpy; runpy.run_path({__file__!r})['on_every_rank']()"
    done = mpirun(ranks, "-m", "mpi4py", "-c", script, timeout=200)
    assert done.returncode == 0, done.stderr
