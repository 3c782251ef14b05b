from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import spdefenics as spde
from spdefenics.fem.transfer import prolongation
from spdefenics.model.time_grid import TimeGrid
from spdefenics.noise.coupling import coupling
from spdefenics.noise.processes.process import View
from spdefenics.noise.streams import Philox

MESHES = Path(__file__).parents[1] / "domain" / "meshes"
SEALED = {"default": {"flux": 0}}


def assert_mean(values, exact):
    assert abs(np.mean(values) - exact) < 4 * np.std(values) / np.sqrt(np.size(values))


@pytest.mark.parametrize("lumped", [False, True])
def test_campbells_theorem(lumped):
    problem = spde.Problem(spde.Domain.interval(32), a=0.1, c=1, noise=spde.PoissonNoise(rate=3))
    observe = {"y": "u*sin(pi*x)"}
    y = spde.simulate(problem, steps=200, samples=4096, observe=observe, lumped=lumped).samples("y")
    for values, exact in (
        (y, 0.829405),
        ((y - y.mean()) ** 2, 0.370365),
        ((y - y.mean()) ** 3, 0.213049),
    ):
        assert_mean(values, exact)


@pytest.mark.parametrize("mean", [0.01, 2, 300])
def test_the_mass_is_a_poisson_count(field, mean):
    built = field(spde.Domain.interval(4, extent=(0, 2)), spde.PoissonNoise(rate=mean))
    process = built.process(Philox, (0,), [View(built, TimeGrid.even(1, 2))], 4096)
    process.advance(1)
    masses = built.space.weights @ process.increments[0]
    np.testing.assert_allclose(masses, masses.round(), atol=1e-10)
    for count in (np.floor(mean), np.floor(mean + np.sqrt(mean))):
        assert_mean(masses.round() <= count, stats.poisson.cdf(count, mean))


@pytest.mark.parametrize(
    ("domain", "degree", "flat"),
    [
        (lambda: spde.Domain.cube(1), 1, True),
        (lambda: spde.Domain(MESHES / "quads.msh"), 1, True),
        (lambda: spde.Domain.square(3, periodic=True), 2, True),
        (lambda: spde.Domain.disk(1.0), 1, False),
        (lambda: spde.Domain.sphere(1.0), 1, False),
    ],
)
def test_each_level_has_uniform_points_and_nested_ones_have_the_same(field, domain, degree, flat):
    domain, noise = domain(), spde.PoissonNoise(rate=40)
    fine, coarse = (field(each, noise, degree=degree) for each in (domain.refined(), domain))
    views = [
        View(fine, TimeGrid.even(1, 2)),
        View(coarse, TimeGrid.even(1, 1), coupling(fine, coarse)),
    ]
    process = fine.process(Philox, (0,), views, 1024)
    total = 0
    for n in (1, 2):
        process.advance(n)
        total = total + process.increments[0]
    loads = fine.space.mass @ total, coarse.space.mass @ process.increments[1]
    for built, load in zip((fine, coarse), loads, strict=True):
        mean = 40 * built.space.mass.sum(axis=1)
        assert_mean(load.sum(axis=0), mean.sum())
        # The mean load's distance, in its own covariance, is chi-squared.
        gap = load.mean(axis=1) - mean
        distance = 1024 / 40 * gap @ np.linalg.solve(built.space.mass.toarray(), gap)
        assert stats.chi2.sf(distance, len(gap)) > 1e-4
    if flat:
        restricted = prolongation(coarse.space, fine.space).T @ loads[0]
        np.testing.assert_allclose(restricted, loads[1], atol=1e-9)


def test_estimate_finds_the_mean():
    problem = spde.Problem(
        spde.Domain.interval(4), a=0.1, c=1, noise={"kind": "poisson", "rate": 3}
    )
    result = spde.estimate(
        problem, steps=8, observe={"y": "u*sin(pi*x)"}, quantity="y", tolerance=0.01
    )
    assert result.converged and abs(result.value - 0.829405) < 0.03


def test_what_jumps_cannot_do_is_said():
    noise = spde.PoissonNoise(rate=1)
    with pytest.raises(spde.InputError, match="stratonovich has no meaning for poisson"):
        problem = spde.Problem(spde.Domain.interval(4), g="u", noise=noise, calculus="stratonovich")
        spde.simulate(problem, steps=1)
    problem, run = spde.Problem(spde.Domain.square(2), noise=noise), {"steps": 16, "budget": True}
    assert "it is infinite" in spde.simulate(problem, observe={"q": "u^2"}, **run).table()
    with pytest.raises(spde.InputError, match=r"noise\.rate: it is missing"):
        spde.Problem(spde.Domain.interval(4), noise={"kind": "poisson"})
    with pytest.raises(spde.InputError, match="would need about"):
        problem = spde.Problem(spde.Domain.interval(4), noise=spde.PoissonNoise(rate=1e15))
        spde.simulate(problem, steps=1)
