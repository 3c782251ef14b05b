"""Error bars from groups of samples: for dependent samples, and for functions of means."""

import numpy as np
import pytest
from scipy import stats

import spdefenics as spde
from spdefenics.model.time_grid import TimeGrid
from spdefenics.noise.streams import Philox
from spdefenics.sampling.tally import Tally, group_sums, jackknife
from tests.stepping.paths_on_grids import paths_on

# A pair's mean of exp(u) has a skewness of 4, so Student's intervals need hundreds of pairs.
RUNS, SAMPLES, GROUPS = 400, 1024, 16


class Antithetic:
    """A source in which sample 2i + 1 has the normals of sample 2i, with the other sign."""

    def __init__(self, name, size, width, indices):
        self._pairs, self.normals = Philox(name, size, width, indices), np.zeros((size, width))

    def seek(self, first):
        self._pairs.seek(first // 2)
        self._samples = first % 2 + np.arange(self.normals.shape[1])

    def draw(self, step, part=0, scale=1.0):
        self._pairs.draw(step, part, scale)
        self.normals[:] = self._pairs.normals[:, self._samples // 2] * (-1.0) ** self._samples


def final_values(source):
    """Return u(1) = X + W(1), of variance 1/4, [run, sample]. It takes a noise and an input."""
    problem = spde.Problem(
        spde.Domain.interval(2),
        g=0.4,
        u0="X",
        noise=spde.ScalarNoise(),
        random={"X": stats.norm(0, 0.3)},
        boundary={"default": {"flux": 0}},
    )
    grid = TimeGrid.of_sizes([0.25, 0.75]).halved([2])
    paths, values = paths_on(problem, grid, width=2048, source=source), []
    for first in range(0, RUNS * SAMPLES, paths.width):
        paths.start(first, paths.width)
        paths.advance(paths.steps)
        values.append(paths.levels[0].u["u"][0].copy())
    return np.reshape(values, (RUNS, SAMPLES))


def tallied(values, together=1):
    """Return the sums of values[row, sample], merged from blocks that split pairs, and stored."""
    whole = Tally()
    for samples in np.split(np.arange(values.shape[1]), [7, 40])[::-1]:
        sums = {"groups": group_sums(values[:, samples], samples, GROUPS, together)}
        block = Tally.of_block(samples[0], len(samples), {}, sums)
        whole = Tally.from_arrays(whole.absorb(block).to_arrays())
    return whole.sums["groups"]


def assert_calibrated(estimate, exact, variance):
    """The runs' squared errors are χ², and their intervals cover 19 times in 20."""
    assert np.mean(estimate.stderr**2) == pytest.approx(
        variance, rel=4 * np.std(estimate.stderr**2) / variance / np.sqrt(RUNS)
    )
    covered = abs(estimate.value - exact) < stats.t.ppf(0.975, estimate.freedom) * estimate.stderr
    assert abs(covered.mean() - 0.95) < 4 * np.sqrt(0.95 * 0.05 / RUNS)


def test_antithetic_pairs_cancel_what_is_odd_and_their_intervals_cover():
    u, s = final_values(Antithetic), 0.25
    np.testing.assert_allclose(u[:, ::2], -u[:, 1::2], atol=1e-13)
    # A pair's mean of exp(u) is cosh(u), and of u² it is u² itself.
    for values, exact, of_pair in (
        (np.exp(u), np.exp(s / 2), np.expm1(s) ** 2 / 2),
        (u**2, s, 2 * s**2),
    ):
        assert_calibrated(jackknife(tallied(values, together=2)), exact, of_pair / (SAMPLES / 2))


def test_independent_samples_get_the_usual_error_bar():
    estimate, s = jackknife(tallied(np.exp(final_values(Philox)))), 0.25
    assert_calibrated(estimate, np.exp(s / 2), np.exp(s) * np.expm1(s) / SAMPLES)


@pytest.mark.parametrize("samples", [1024, 1000, 41])
def test_a_ratio_of_means_has_the_variance_that_its_gradient_gives(samples):
    z = np.random.default_rng(0).standard_normal((2, RUNS, samples))
    x, y = 3 + 0.2 * z[0] + 0.1 * z[1], 2 + 0.1 * z[0]
    estimate = jackknife(tallied(np.vstack([x, y])), lambda mean: mean[:RUNS] / mean[RUNS:])
    # To first order the ratio moves by (δx − 1.5 δy) / 2.
    assert_calibrated(estimate, 1.5, (0.05**2 + 0.1**2) / 4 / samples)


def test_groups_of_one_give_the_sample_variance_and_one_group_none():
    values = np.random.default_rng(0).standard_normal((3, 9))
    estimate = jackknife(group_sums(values, np.arange(9), GROUPS))
    np.testing.assert_allclose(estimate.stderr, stats.sem(values, axis=1))
    assert estimate.freedom == 8
    assert np.isnan(jackknife(group_sums(values, np.arange(9), GROUPS, together=9)).stderr).all()
