"""Objects that a node's ranks make once between them."""

import numpy as np
import pytest

import spdefenics as spde
from spdefenics.runtime import shared_memory
from spdefenics.runtime.parallel import IS_ROOT, WORLD
from spdefenics.runtime.shared_memory import once_a_node, pooling
from spdefenics.solvers import direct

made = []


def make(fault=None):
    made.append(WORLD.rank)
    if fault:
        raise fault
    return {"maker": WORLD.rank, "odd": np.ones(3, np.int8), "x": np.arange(1e5)}


def makers():
    ranks, made[:] = WORLD.allreduce(made), []
    return ranks


def objects():
    assert once_a_node(b"outside", make)["maker"] == WORLD.rank and makers() == [0, 1]
    with pooling():
        first, again = once_a_node(b"key", make), once_a_node(b"key", make)
    assert makers() == [0] and first["maker"] == 0 and np.array_equal(first["x"], np.arange(1e5))
    WORLD.Barrier()
    if not IS_ROOT:
        first["x"][0] = 7
    WORLD.Barrier()
    assert again["x"][0] == 7

    del first, again
    with pooling():
        once_a_node(b"next", make)
    assert len(shared_memory._windows) == 1 and makers() == [0]

    with pooling():  # ranks that disagree make their own
        assert once_a_node(bytes([WORLD.rank]), make)["maker"] == WORLD.rank
        if WORLD.rank == 1:
            once_a_node(b"one more", make)
    assert makers() == [0, 1, 1]


def failures():
    with pytest.raises(spde.ComputationError, match="singular"), pooling():
        once_a_node(b"refused", lambda: make(spde.ComputationError("singular")))
    assert makers() == [0]
    with pytest.raises(spde.ComputationError, match="MemoryError"), pooling():
        once_a_node(b"mishap", lambda: make(MemoryError() if IS_ROOT else None))
    for rank in (0, 1):
        with pytest.raises(spde.InputError, match="early"), pooling():
            make(spde.InputError("early") if WORLD.rank == rank else None)
            once_a_node(b"late", make)
    makers()


def factors():
    def mean():
        problem = spde.Problem(spde.Domain.square(6), u0="x", noise={"r": 1})
        return spde.simulate(problem, steps=64, samples=64, observe={"m": "u"}).samples("m")

    apart, factorise = mean(), direct._factored
    direct._factored = lambda equations: made.append(WORLD.rank) or factorise(equations)
    direct.FEWEST_SHARED = 0
    assert np.array_equal(mean(), apart) and set(makers()) == {0}


def test_a_nodes_first_rank_makes_it_for_all(mpirun):
    done = mpirun(2, "-m", "mpi4py", __file__, timeout=200)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    objects()
    failures()
    factors()
