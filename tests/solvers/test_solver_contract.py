"""What every solver must do, against dense solves."""

import functools

import numpy as np
import pytest
from scipy import sparse

from spdefenics.blocks.block import new_block
from spdefenics.blocks.panels import Matrices, new_values
from spdefenics.runtime.layout import Layout
from spdefenics.solvers.direct import DirectSolver
from spdefenics.solvers.iterative import IterativeSolver
from spdefenics.solvers.mean_factor import MeanFactorSolver
from spdefenics.solvers.one_by_one import OneByOneSolver
from spdefenics.solvers.refactoring import RefactoringSolver, cheapest_panels
from spdefenics.solvers.solver import Equations, SolveFailed, VaryingEquations

WIDTH, COUNT, SIZE = 16, 11, 90
ksp = functools.partial(IterativeSolver, options={"pc_type": "ilu", "ksp_type": "gmres"})
FIXED = {
    "direct": DirectSolver,
    "ksp": ksp,
    "multigrid": functools.partial(IterativeSolver, options={}),
}
VARYING = {
    "refactoring": lambda equations: RefactoringSolver(equations, cheapest_panels(equations)),
    "mean factor": lambda equations: MeanFactorSolver(
        equations, cheapest_panels(equations), budget=60
    ),
    "one by one": functools.partial(OneByOneSolver, make=ksp),
    "multigrid by step": functools.partial(OneByOneSolver, make=FIXED["multigrid"]),
}
KINDS = [(name, 1) for name in FIXED] + [(name, w) for name in VARYING for w in (1, WIDTH)]
KINDS.remove(("mean factor", 1))
KINDS.remove(("multigrid by step", WIDTH))
every_solver = pytest.mark.parametrize(("name", "width"), KINDS)


class Case:
    """Mass and diffusion on a random graph, and a solver of all its rows but `held`."""

    def __init__(self, name, width, *, symmetric=True, held=7, seed=0, strength=1.0):
        self.rng, self.symmetric, self.strength = np.random.default_rng(seed), symmetric, strength
        links = self.rng.random((SIZE, SIZE)) < 0.03
        self.links = (
            links | links.T | (abs(np.subtract.outer(*[range(SIZE)] * 2)) == 1)
        ) & ~np.eye(SIZE, dtype=bool)
        places = sparse.csr_array(self.links + np.eye(SIZE, dtype=int))
        places.data = 1 + self.rng.permutation(places.nnz)
        self.matrices = Matrices(places, new_values(places.nnz, width), new_values(SIZE, width))
        self.rows = np.sort(self.rng.permutation(SIZE)[held:]).astype(np.int32)
        self.change()
        layout = Layout(self.matrices.shape[0])
        if name in FIXED:
            solver = FIXED[name](Equations(*self.matrices.of_sample(0), [self.rows], 2, layout))
        else:
            solver = VARYING[name](VaryingEquations(self.matrices, self.rows, 2, symmetric, layout))
        self.rhs, self.out = new_block(SIZE, WIDTH), new_block(SIZE, WIDTH)
        self._solve = solver.bind(self.rhs, self.out)

    def change(self):
        matrices, places = self.matrices, self.matrices.places.tocoo()
        for lane in range(matrices.entries.shape[1]):
            weights = self.strength * self.links * self.rng.uniform(0.3, 1, self.links.shape)
            weights = weights + weights.T if self.symmetric else weights
            matrices.row_sums[:, lane] = mass = self.rng.uniform(0.5, 1, SIZE)
            dense = np.diag(mass + weights.sum(axis=1)) - weights
            matrices.entries[places.data - 1, lane] = dense[places.coords]
        matrices.version += 1

    def solve(self, loads, count=COUNT):
        self.rhs[:] = loads
        self._solve(count)
        return self.out[self.rows, :count].copy()

    def exact(self, loads):
        inner = np.ix_(self.rows, self.rows)
        matrices = (self.matrices.of_sample(lane)[0].toarray()[inner] for lane in range(COUNT))
        return np.transpose([*map(np.linalg.solve, matrices, loads[self.rows].T)])

    def loads(self):
        return self.rng.standard_normal((SIZE, WIDTH))


@every_solver
@pytest.mark.parametrize("symmetric", [True, False])
def test_it_solves_again_and_again(name, width, symmetric):
    for seed in range(3):
        case = Case(name, width, symmetric=symmetric, seed=seed)
        for _ in range(2):
            for loads in (case.loads(), case.loads()):
                np.testing.assert_allclose(case.solve(loads), case.exact(loads), atol=1e-10)
            if name in VARYING:
                case.change()


@every_solver
def test_a_sample_does_not_depend_on_the_others(name, width):
    case = Case(name, width)
    loads = case.loads()
    together = case.solve(loads)
    loads[:, 1:] = np.nan
    if width > 1:
        case.matrices.entries[:, 1:] = np.nan
        case.matrices.version += 1
    np.testing.assert_allclose(case.solve(loads, 1)[:, 0], together[:, 0], rtol=0, atol=1e-12)


@every_solver
def test_it_names_a_sample_that_is_not_finite(name, width):
    case = Case(name, width)
    loads = case.loads()
    case.solve(loads)
    loads[case.rows[40], 9] = np.inf
    with pytest.raises(SolveFailed) as caught:
        case.solve(loads)
    assert (caught.value.lane, caught.value.row) == (9, case.rows[40])


@pytest.mark.parametrize(
    ("name", "width"), [("direct", 1), ("refactoring", 1), ("refactoring", 16), ("mean factor", 16)]
)
@pytest.mark.parametrize("symmetric", [True, False])
def test_direct_solvers_keep_a_mass_that_the_diagonal_has_lost(name, width, symmetric):
    case = Case(name, width, symmetric=symmetric, held=0, strength=1e17)
    np.testing.assert_allclose(case.solve(300 * case.matrices.row_sums), 300, rtol=1e-12)


def test_iterating_spares_the_samples_own_factors_until_they_would_pay(monkeypatch):
    factorised, factorise = [], RefactoringSolver._factorise
    monkeypatch.setattr(
        RefactoringSolver, "_factorise", lambda *a: factorised.append(factorise(*a))
    )
    case = Case("mean factor", WIDTH)
    for _ in range(8):
        case.change()
        case.solve(case.loads())
    assert not factorised
    for _ in range(8):
        case.solve(case.loads())
    assert len(factorised) == 1


def test_a_sample_that_needs_pivoting_gets_it():
    case = Case("refactoring", WIDTH, symmetric=False)
    matrices = case.matrices
    matrices.entries[matrices.places.diagonal() - 1, 4] = 0
    matrices.row_sums[:, 4] = matrices.of_sample(4)[0].sum(axis=1)
    loads = case.loads()
    for _ in range(2):
        np.testing.assert_allclose(case.solve(loads), case.exact(loads), rtol=1e-8, atol=1e-10)


def test_a_singular_sample_is_named():
    case = Case("refactoring", WIDTH, held=0)
    case.matrices.entries[:, 6] = case.matrices.row_sums[:, 6] = 0
    with pytest.raises(SolveFailed) as caught:
        case.solve(case.loads())
    assert caught.value.lane == 6 and "singular" in caught.value.advice
