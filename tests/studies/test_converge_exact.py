"""`converge` on linear problems, whose errors are known without sampling."""

import math
import runpy
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy import special, stats
from scipy.spatial.distance import cdist

import spdefenics as spde

EXACT = runpy.run_path(Path(__file__).parents[2] / "demos" / "verification" / "exact.py")
Eigenpairs, error_history = EXACT["Eigenpairs"], EXACT["error_history"]

pytestmark = pytest.mark.filterwarnings("ignore::spdefenics.StudyWarning")


def assert_agrees(study, axis, histories):
    """Check the whole history and both measures, to 4.5 standard errors of under 3% each."""
    T = study.summary()["T"]
    for index, exact in enumerate(histories):
        own = study.data.isel({f"{axis}_level": index})
        history = own[[f"{axis}_history", f"{axis}_history_stderr"]].dropna(f"{axis}_t")
        t = T * np.arange(1, len(exact) + 1) / len(exact)
        np.testing.assert_allclose(history[f"{axis}_t"], t)
        for found, stderr, expected in (
            (*history.data_vars.values(), exact),
            (own[f"{axis}_value"], own[f"{axis}_stderr"], [exact.max(), (t * exact).max()]),
        ):
            np.testing.assert_array_less(abs(found - expected), 4.5 * stderr)
            np.testing.assert_array_less(stderr, 0.03 * found)


@pytest.mark.parametrize(
    ("shape", "cells", "degree", "r", "modes", "by_solves"),
    [
        ("square", 3, 1, 0.5, "all", False),
        ("square", 3, 1, 1.5, 6, False),
        ("square", 2, 2, 1.5, "all", False),
        ("square", 9, 1, 0.5, "all", True),
        ("disk", 0.7, 1, 1, "all", False),
        ("cube", 2, 1, 1, "all", False),
        pytest.param("cube", 3, 1, 2.5, "all", True, marks=pytest.mark.slow),
    ],
)
def test_errors_follow_from_the_eigenpairs(shape, cells, degree, r, modes, by_solves):
    domain, T = getattr(spde.Domain, shape)(cells), 0.1
    study = spde.converge(
        spde.Problem(domain, T=T, noise=spde.SpectralNoise(r=r, modes=modes)),
        levels={"refine": [0, 1], "steps": [2, 3, 6]},
        refine=2,
        steps=12,
        degree=degree,
        samples=1024,
    )
    *coarser, fine = (Eigenpairs(domain.refined(n, nested=True).mesh, degree) for n in range(3))
    used, q = study.summary()["noise"]["modes"], fine.values**-r
    assert (study.summary()["noise"]["eigenvalues"] is None) == by_solves
    if modes != "all":
        q[used:] = 0
    assert_agrees(study, "space", [error_history(each, 12, fine, 12, q=q, T=T) for each in coarser])
    assert_agrees(study, "time", [error_history(fine, n, fine, 12, q=q, T=T) for n in (2, 3, 6)])


@pytest.mark.parametrize("r", [0, 0.5])
def test_multiplicative_noise_follows_the_second_moments(r):
    noise, levels = spde.SpectralNoise(r=r, modes="all"), {"steps": [4, 16]}
    problem = spde.Problem(spde.Domain.interval(16), g="u", u0="x < 0.5", noise=noise)
    study = spde.converge(problem, steps=64, levels=levels, samples=50_000)
    exact = [EXACT["anderson_history"](16, steps, 64, r=r) for steps in levels["steps"]]
    assert_agrees(study, "time", exact)


def a(x):
    return ufl.as_matrix([[1 + x[0], 0.3], [0.3, 0.5]])


def b(x):
    return ufl.as_vector([3 - 2 * x[1], 2 * x[0]])


class Dense:
    """The scheme in dense matrices, applied to each of the normals that drive it."""

    def __init__(self, pairs, fine, scheme):
        space = pairs.space
        w, v, x = (
            ufl.TrialFunction(space),
            ufl.TestFunction(space),
            ufl.SpatialCoordinate(space.mesh),
        )
        forms = ufl.dot(a(x) * ufl.grad(w), ufl.grad(v)), (ufl.dot(b(x), ufl.grad(w)) + 4 * w) * v
        self.K, self.C = (
            pairs.vectors.T
            @ fem.assemble_matrix(fem.form(form * ufl.dx)).to_dense()
            @ pairs.vectors
            for form in forms
        )
        self.lift = pairs.at(fine.space.tabulate_dof_coordinates())
        self.project, self.implicit = (fine.mass @ self.lift).T, scheme == "euler"

    def responses(self, start, increments, k):
        """Yield Uⁿ[fine dof, normal]."""
        u, one = self.project @ start, np.eye(len(self.K))
        for increment in increments:
            rhs = u + self.project @ increment - (0 if self.implicit else k * self.C @ u)
            u = np.linalg.solve(one + k * self.K + self.implicit * k * self.C, rhs)
            yield self.lift @ u


@pytest.mark.parametrize(("scheme", "p"), [("euler", 2), ("imex-euler", 2), ("euler", 4)])
def test_convection_matern_noise_and_random_initial_data(scheme, p):
    domain, T, steps = spde.Domain.square(2), 0.1, 8
    problem = spde.Problem(
        domain,
        a=a,
        b=b,
        c=4,
        T=T,
        u0="xi",
        noise=spde.MaternNoise(length=0.3, smoothness=0.5, variance=9, modes="all"),
        initial_noise=spde.MaternNoise(length=0.6, smoothness=0.5, modes="all"),
    )
    levels = {"refine": [0, 1], "steps": [2, 4]}
    study = spde.converge(
        problem, levels=levels, refine=2, steps=steps, scheme=scheme, p=p, samples=8192
    )

    pairs = [Eigenpairs(domain.refined(n).mesh) for n in range(3)]
    *coarser, fine = (Dense(each, pairs[-1], scheme) for each in pairs)
    distance = cdist(*[pairs[-1].space.tabulate_dof_coordinates()] * 2)
    own_normals = np.eye(steps + 1)[:, None]
    start = np.kron(own_normals[0], np.linalg.cholesky(np.exp(-distance / 0.6)))
    dW = np.kron(own_normals[1:], np.linalg.cholesky(9 * T / steps * np.exp(-distance / 0.3)))
    reference = np.array(list(fine.responses(start, dW, T / steps)))

    def history(level, count):
        summed = dW.reshape(count, -1, *start.shape).sum(axis=1)
        gaps = list(level.responses(start, summed, T / count))
        gaps -= reference[steps // count - 1 :: steps // count]
        C = gaps @ gaps.transpose(0, 2, 1) @ pairs[-1].mass.toarray()
        second = np.einsum("nii->n", C)
        return (second if p == 2 else second**2 + 2 * np.einsum("nij,nji->n", C, C)) ** (1 / p)

    assert_agrees(study, "space", [history(each, steps) for each in coarser])
    assert_agrees(study, "time", [history(fine, count) for count in levels["steps"]])


@pytest.mark.parametrize("p", [1, 2, 3.5])
def test_any_moment_and_its_standard_error_for_one_mode(p):
    """With one mode the error is one Gaussian number, all of whose moments are known."""
    domain, samples = spde.Domain.interval(8), 20_000
    problem = spde.Problem(domain, T=0.5, noise=spde.SpectralNoise(r=1, modes=1))
    study = spde.converge(problem, steps=16, levels={"steps": [4]}, p=p, samples=samples)
    pairs = Eigenpairs(domain.mesh)
    sigma = error_history(pairs, 4, pairs, 16, q=np.eye(7)[0] / pairs.values[0], T=0.5)
    orders = p * np.arange(1, 5)
    once, twice, thrice, fourth = 2 ** (orders / 2) * special.gamma((orders + 1) / 2) / math.pi**0.5
    exact = sigma * once ** (1 / p)
    assert_agrees(study, "time", [exact])
    stderr = exact / p * math.sqrt((twice / once**2 - 1) / samples)
    # The standard error is a function of two sample moments, so the delta method gives its own.
    variance, mixed = twice - once**2, thrice - once * twice
    slopes = np.array([(1 / p - 1) / once - once / variance, 1 / (2 * variance)])
    spread = math.sqrt(slopes @ [[variance, mixed], [mixed, fourth - twice**2]] @ slopes / samples)
    np.testing.assert_allclose(study.data["time_history_stderr"][0], stderr, rtol=4 * spread)


@pytest.mark.parametrize("seeds", [20, pytest.param(100, marks=pytest.mark.slow)])
def test_standard_errors_and_intervals_cover_the_truth_over_seeds(seeds):
    domain, T = spde.Domain.interval(2), 0.1
    problem = spde.Problem(domain, T=T, noise=spde.SpectralNoise(r=1, modes="all"))
    levels = {"refine": [0, 1, 2], "steps": [1, 2, 4]}
    found = [
        spde.converge(problem, refine=3, steps=8, levels=levels, samples=200, seed=seed).summary()
        for seed in range(seeds)
    ]
    *coarser, fine = (Eigenpairs(domain.refined(n).mesh) for n in range(4))
    grids = {"space": [(each, 8) for each in coarser], "time": [(fine, n) for n in (1, 2, 4)]}
    for axis, grid in grids.items():
        # Weighted, the maximum is clearly at T, so it has no bias from noisy neighbours.
        exact = np.array(
            [T * error_history(*at, fine, 8, q=1 / fine.values, T=T)[-1] for at in grid]
        )
        successive = np.log2(exact[:-1] / exact[1:])
        own = [each[axis]["weighted_error"] for each in found]
        for value, stderr, truth in (
            ("value", "stderr", exact),
            ("successive_rate", "successive_rate_stderr", np.append(np.nan, successive)),
            ("rate", "rate_stderr", successive.mean()),
        ):
            values, errors = (np.array([each[k] for each in own], float) for k in (value, stderr))
            z = ((values - truth) / errors).reshape(seeds, -1)[:, np.isfinite(truth).ravel()]
            np.testing.assert_array_less(abs(z.mean(axis=0)), 4 / math.sqrt(seeds))
            np.testing.assert_allclose(z.std(axis=0), 1.03, atol=4 / math.sqrt(2 * seeds))
        low, high = np.transpose([each["rate_interval"] for each in own])
        covered = np.sum((low <= successive.mean()) & (successive.mean() <= high))
        assert covered >= stats.binom.ppf(1e-3, seeds, 0.95)
        np.testing.assert_allclose(high - low, [2 * 2.1314 * x["rate_stderr"] for x in own], 1e-4)
