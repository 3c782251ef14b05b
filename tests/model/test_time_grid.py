"""The time grid's arithmetic, against lists of times written out."""

import numpy as np
import pytest

from spdefenics.model.time_grid import TimeGrid

ROOTS = TimeGrid.of_sizes([0.5, 0.125, 0.125, 0.25])
UNEVEN = ROOTS.halved([1, 3]).halved([2])
TIMES = [0, 0.25, 0.375, 0.5, 0.625, 0.6875, 0.75, 1]


def test_an_even_grid_has_multiples_of_its_step_and_no_list_of_them():
    steps = 10**12
    grid, k = TimeGrid.even(0.7, steps), 0.7 / steps
    assert [grid.time(n) for n in (0, 3, steps - 1)] == [0, 3 * k, (steps - 1) * k]
    assert grid.reported_times([0, steps]).tolist() == [0, 0.7]
    assert grid.sizes == (k,)
    assert grid.halved().time(6) == 3 * k
    assert grid.ends_of(TimeGrid.even(0.7, 4)).index(3 * steps // 4) == 3


def test_an_uneven_grid_gives_times_sizes_and_nodes():
    steps = range(1, UNEVEN.steps + 1)
    assert [UNEVEN.time(n) for n in (0, *steps)] == TIMES
    assert UNEVEN.reported_times([0, *steps]).tolist() == TIMES
    assert [UNEVEN.size(n) for n in steps] == np.diff(TIMES).tolist()
    assert UNEVEN.sizes == (0.25, 0.125, 0.0625)
    nodes = [(1, 1, 0), (1, 2, 2), (1, 2, 3), (2, 0, 0), (3, 1, 0), (3, 1, 1), (4, 0, 0)]
    assert [UNEVEN.node(n) for n in steps] == nodes
    assert UNEVEN.alike(3) == range(2, 4)


@pytest.mark.parametrize("time", [0, 0.1, 0.13, 0.25, 0.32, 0.6, 0.66, 0.7, 0.87, 0.88, 1])
def test_a_time_finds_its_step(time):
    assert UNEVEN.nearest(time) == np.argmin(abs(np.array(TIMES) - time))
    assert UNEVEN.first_reaching(time) == np.searchsorted(TIMES, time)


def test_halving_some_steps_and_then_the_rest_halves_all():
    assert ROOTS.halved([1, 2]).halved([5, 6]) == ROOTS.halved()
    assert hash(ROOTS.halved(range(1, 5))) == hash(ROOTS.halved())


def test_dividing_cuts_every_step_into_roots():
    assert TimeGrid.even(0.7, 3).divided(4) == TimeGrid.even(0.7, 12)
    quarters = UNEVEN.divided(4)
    wanted = np.interp(np.arange(29) / 4, range(8), TIMES)
    assert [quarters.time(n) for n in range(29)] == wanted.tolist()
    assert [quarters.node(n) for n in range(1, 29)] == [(n, 0, 0) for n in range(1, 29)]


def test_a_grid_knows_where_a_coarser_ones_steps_end():
    ends = UNEVEN.ends_of(ROOTS)
    assert {n: ends.index(n) for n in range(8) if n in ends} == {0: 0, 3: 1, 4: 2, 6: 3, 7: 4}
    assert UNEVEN.refines(TimeGrid.even(1, 4))
    assert not UNEVEN.refines(TimeGrid.even(1, 8))
    assert not TimeGrid.even(1, 6).refines(TimeGrid.even(1, 4))
    assert not TimeGrid.even(1, 4).refines(TimeGrid.even(2, 4))
    with pytest.raises(ValueError, match="not made of"):
        ROOTS.ends_of(UNEVEN)


@pytest.mark.parametrize("sizes", [[], [0.5, 0], [-1], [np.nan], [np.inf]])
def test_steps_must_be_positive(sizes):
    with pytest.raises(ValueError, match="step"):
        TimeGrid.of_sizes(sizes)
