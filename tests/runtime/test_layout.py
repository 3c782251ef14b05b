"""A layout's rows and reductions, for unknowns of different sizes."""

import numpy as np
from scipy import linalg, sparse

from spdefenics.runtime.layout import Layout

LAYOUT = Layout({"u": 3, "p": 2, "q": 1})


def test_rows_unknowns_and_nodes():
    assert LAYOUT.unknown_of.tolist() == [0, 0, 0, 1, 1, 2]
    assert LAYOUT.node_of.tolist() == [0, 1, 2, 0, 1, 0]
    assert LAYOUT.rows("p").tolist() == [3, 4]
    assert LAYOUT.rows("p", np.array([1])).tolist() == [4]
    assert LAYOUT.marks({"u", "q"}).tolist() == [True] * 3 + [False] * 2 + [True]
    assert LAYOUT.names_of(np.array([5, 0])) == ["u", "q"]
    assert LAYOUT.of(np.array([0, 2, 5])).sizes == {"u": 2, "q": 1}


def test_a_split_block_shares_its_memory():
    block = np.zeros((6, 2))
    LAYOUT.split(block)["p"][:] = 1
    assert block.sum(axis=1).tolist() == [0, 0, 0, 2, 2, 0]


def test_the_parts_of_a_matrix():
    within, between = LAYOUT.within_and_between(sparse.csr_array(np.ones((6, 6))))
    expected = linalg.block_diag(*(np.ones((n, n)) for n in (3, 2, 1)))
    assert np.array_equal(within.toarray(), expected)
    assert np.array_equal(between.toarray(), 1 - expected)


def test_reductions_by_unknown():
    x = np.array([1.0, -4, 2, 3, -1, -5])
    assert LAYOUT.largest(x).tolist() == [4, 3, 5]
    assert LAYOUT.largest(x, ["q", "u"]).tolist() == [5, 4]
    assert LAYOUT.dot(np.c_[x, x], np.c_[x, np.ones(6)]).tolist() == [[21, -1], [10, 2], [25, -5]]
