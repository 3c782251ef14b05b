"""Merging and ranges, against numpy and Python's sets."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spdefenics.sampling.checkpoint import Block, Checkpoint, read_tallies
from spdefenics.sampling.sampler import _Queue
from spdefenics.sampling.tally import Tally, joined, missing, moments, overlap, size

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60)
sets = st.sets(st.integers(0, 40))


def singly(samples):
    return np.array([[i, i + 1] for i in samples], np.int64).reshape(-1, 2)


def members(ranges):
    return [i for first, end in ranges for i in range(first, end)]


def tally_of(values, first, end):
    part = values[:, first:end]
    return Tally.of_block(
        first, end - first, {"m": moments(part, 4)}, {"s": part.sum(1)}, {"v": part}
    )


@seeded
@given(st.integers(0, 2**32), st.sets(st.integers(1, 59)), st.sampled_from([0, 1, 1e6]))
def test_any_order_of_merges_and_saves_gives_the_statistics_of_the_whole(seed, cuts, offset):
    chance = np.random.default_rng(seed)
    values = offset + chance.lognormal(size=(2, 60))
    edges = [0, *sorted(cuts), 60]
    tallies = [Tally(), *map(tally_of, [values] * len(edges), edges[:-1], edges[1:])]
    while len(tallies) > 1:
        first, second = (tallies.pop(chance.integers(len(tallies))) for _ in range(2))
        merged = first.absorb(second)
        tallies.append(Tally.from_arrays(merged.to_arrays()) if chance.random() < 0.3 else merged)
    (whole,) = tallies

    exact = values.astype(np.longdouble)
    deviation = exact - exact.mean(axis=1, keepdims=True)
    np.testing.assert_allclose(whole.moments["m"][0], values.mean(axis=1), rtol=1e-14)
    for order in (2, 3, 4):
        # A mean is rounded relative to the offset. Sums of raw powers would lose its square.
        bound = 1e-14 * (1 + offset) * (abs(deviation) ** order).sum(axis=1)
        assert np.all(abs(whole.moments["m"][order - 1] - (deviation**order).sum(axis=1)) <= bound)
    np.testing.assert_allclose(whole.sums["s"], values.sum(axis=1), rtol=1e-14)
    np.testing.assert_array_equal(whole.per_sample("v"), values)
    assert whole.count == 60 and whole.done.tolist() == [[0, 60]]


def test_equal_values_have_no_spread():
    values = np.full((1, 30), 0.1)
    whole = tally_of(values, 0, 7).absorb(tally_of(values, 7, 30))
    assert whole.moments["m"][:, 0].tolist() == [0.1, 0, 0, 0]


@seeded
@given(sets, sets, st.integers(1, 50))
def test_ranges_behave_as_sets(one, other, samples):
    ranges = joined(singly(one))
    assert members(ranges) == sorted(one) and size(ranges) == len(one)
    assert np.all(np.diff(ranges.ravel()) > 0)
    assert overlap(ranges, joined(singly(other))) == bool(one & other)
    assert members(missing(ranges, samples)) == sorted(set(range(samples)) - one)


@seeded
@given(sets, st.sets(st.integers(0, 9)), st.integers(1, 50), st.sampled_from([4, 8]))
def test_the_queue_holds_each_missing_sample_once(done, begun, samples, width):
    saved = [Block(4 * i, 4, 4) for i in sorted(begun) if not done & {*range(4 * i, 4 * i + 4)}]
    queue = _Queue(joined(singly(done)), saved, samples, width)
    blocks = [queue[number] for number in range(len(queue))]
    queued = sorted(members([(block.first, block.first + block.samples) for block in blocks]))
    assert queued == sorted(set(range(samples)) - done) and queue.samples == len(queued)
    assert all(0 < block.samples <= block.width == width for block in blocks)


@pytest.mark.parametrize("removed", range(4))
def test_a_kill_while_files_are_merged_counts_no_sample_twice(removed, tmp_path):
    values = np.arange(40.0)[None]
    for first, end in [(0, 8), (8, 16), (16, 24), (0, 24), (32, 40)][removed:]:
        Checkpoint(tmp_path, "job", "study").save(tally_of(values, first, end))
    Checkpoint(tmp_path, "job", "another study").save(tally_of(values, 24, 32))
    expected = [*range(24), *range(32, 40)]
    assert read_tallies(tmp_path, "study")["job"].per_sample("v")[0].tolist() == expected
    with pytest.warns(UserWarning, match="1 of the checkpoint files"):
        tally, done = Checkpoint(tmp_path, "job", "study").recover()
    assert members(done) == expected and tally.sums["s"] == sum(expected)
    assert len(list(tmp_path.iterdir())) == 1
