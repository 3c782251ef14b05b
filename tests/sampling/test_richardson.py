import numpy as np
import pytest

from spdefenics.sampling.richardson import tail


def levels(order, size=1.0, count=3):
    return 5 + size * 2.0 ** (order * np.arange(count))[:, None]


@pytest.mark.parametrize("seed", range(20))
def test_three_levels_find_the_error_at_any_order(seed):
    order, assumed, size = np.random.default_rng(seed).uniform([0.3, 0.3, -2], [2, 2, 2])
    found = tail(levels(order, size), assumed, 2)
    assert found.settles and found.error == pytest.approx(size)


@pytest.mark.parametrize("order", [0.5, 1, 2, 4])
def test_two_levels_never_give_too_little(order):
    assert tail(levels(order, count=2), order, 4).error >= 1 - 1e-12


@pytest.mark.parametrize("values", [[3, 2, 1], [8, 4, 2]])
def test_differences_that_do_not_shrink_do_not_settle(values):
    assert not tail(np.array(values, float)[:, None], 2, 2).settles


def test_noise_is_not_taken_for_divergence():
    noise = np.random.default_rng(0).normal(size=(200, 3, 16))
    found = [tail(values, 1, 2) for values in noise]
    assert sum(not each.settles for each in found) <= 1
    assert np.mean([abs(each.error) < 2 * each.stderr for each in found]) > 0.9
