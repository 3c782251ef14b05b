import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from spdefenics.results import statistics
from spdefenics.runtime.errors import InputError

quick = settings(derandomize=True, deadline=None, max_examples=60)
samples = st.lists(st.floats(-1e6, 1e6) | st.just(math.inf), min_size=1, max_size=150).map(np.array)


def test_median_interval_is_the_textbook_one():
    # Of 100 samples, the 40th and the 61st bound the median with 95% confidence.
    found = statistics.quantile(np.arange(100.0, 0, -1), 0.5)
    assert (found.value, found.interval) == (50, (40, 61))


def test_a_share_that_rounds_up_keeps_its_rank():
    assert statistics.quantile(np.arange(1.0, 101), 0.07).value == 7


@quick
@given(st.integers(1, 3000), st.floats(0.001, 0.999))
def test_quantile_interval_covers_at_least_95_percent(n, q):
    low, high = np.clip(statistics.quantile(np.arange(1.0, n + 1), q).interval, 0, n + 1)
    assert stats.binom.cdf(high - 1, n, q) - stats.binom.cdf(low - 1, n, q) >= 0.95 - 1e-12


@quick
@given(samples, st.floats(0, 1))
def test_quantile_splits_the_samples(values, q):
    found = statistics.quantile(values, q)
    assert np.mean(values < found.value) <= q <= np.mean(values <= found.value) + 1e-12
    assert found.interval[0] <= found.value <= found.interval[1]


@quick
@given(samples)
def test_histogram_loses_no_sample(values):
    found = statistics.histogram(values, None)
    assert found.censored == np.isinf(values).sum()
    assert found.counts.sum() + found.censored == len(values)


def test_histogram_errors_are_binomial_over_all_samples():
    found = statistics.histogram(np.array([0.5] * 20 + [1.5] * 50 + [9] + [np.inf] * 29), [0, 1, 2])
    assert (found.counts.tolist(), found.censored, found.outside) == ([20, 50], 29, 1)
    assert found.stderr == pytest.approx([4, 5])


def test_moment_interval_covers_a_skewed_law():
    # E[X^2] = 2 for the exponential law; the plain normal interval covers only about 90%.
    draws = np.random.default_rng(0).exponential(size=(2000, 200))
    intervals = np.array([statistics.moment(row, 2).interval for row in draws])
    coverage = np.mean((intervals[:, 0] < 2) & (intervals[:, 1] > 2))
    assert coverage == pytest.approx(0.95, abs=4 * math.sqrt(0.95 * 0.05 / 2000))


def test_moment_of_symmetric_samples_has_students_interval():
    values = np.arange(1.0, 12)
    found = statistics.moment(values, 1)
    assert found.stderr == pytest.approx(stats.sem(values))
    assert found.interval == pytest.approx(stats.t.interval(0.95, 10, 6, stats.sem(values)))


def test_huge_moments_keep_their_error_or_are_refused():
    values = np.array([1e100, 3e100])
    assert statistics.moment(values, 2).stderr == pytest.approx(4e200)
    with pytest.raises(InputError, match="overflows"):
        statistics.moment(values, 4)


def test_only_high_moments_of_a_lognormal_law_are_dominated():
    values = np.exp(stats.norm.ppf((np.arange(1000) + 0.5) / 1000))
    assert statistics.dominant(values, 1) is None
    assert statistics.dominant(values, 5) == 1
