"""Objects that a node's ranks make once between them, with no collective call."""

import os
import signal
import time
from pathlib import Path

import numpy as np
import pytest

from spdefenics.runtime import once_a_node as module
from spdefenics.runtime.errors import ComputationError
from spdefenics.runtime.once_a_node import meet_neighbours, once_a_node
from spdefenics.runtime.parallel import WORLD, together, wait_for_all

pytestmark = pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="needs Linux")


def mapped():
    return Path("/proc/self/maps").read_text().count("memfd:spdefenics")


def on_every_rank():
    made = []

    def make(fault=None):
        made.append(WORLD.rank)
        time.sleep(0.05)
        if fault:
            raise fault
        return {"maker": WORLD.rank, "odd": np.ones(3, np.int8), "x": np.arange(1e5)}

    def makers():
        wait_for_all()
        found, made[:] = WORLD.allreduce(made), []
        return found

    assert once_a_node(b"early", make)["maker"] == WORLD.rank and len(makers()) == WORLD.size
    meet_neighbours()
    assert module.shares_objects()
    found = once_a_node(b"at once", make)
    assert makers() == [found["maker"]] and mapped() == 1
    assert np.array_equal(found["x"], np.arange(1e5)) and found["x"].ctypes.data % 64 == 0
    assert not found["x"].flags.writeable
    del found
    assert mapped() == 0

    # The maker lets go, and a rank that comes later still has it from another holder.
    held = once_a_node(b"late", make) if WORLD.rank == 1 else None
    assert makers() == [1]
    held = held if WORLD.rank else once_a_node(b"late", make)
    wait_for_all()
    held = None if WORLD.rank else held
    wait_for_all()
    assert once_a_node(b"late", make)["maker"] == 1 and not makers()

    with pytest.raises(ComputationError, match="singular"), together():
        once_a_node(b"refused", lambda: make(ComputationError("singular")))
    assert len(makers()) == 1
    with pytest.raises(MemoryError):
        once_a_node(b"mishap", lambda: make(MemoryError()))
    assert len(makers()) == WORLD.size

    from scipy import sparse

    from spdefenics.blocks.block import new_block
    from spdefenics.solvers import direct
    from spdefenics.solvers.solver import Equations

    size, factored = direct.FEWEST_SHARED // 2, direct._factored
    direct._factored = lambda equations: made.append(WORLD.rank) or factored(equations)
    x, rows = np.random.default_rng(WORLD.rank).random((size, 8)), np.arange(size, dtype=np.int32)
    for diagonal, factorisations in ((3.0, 1), (4.0 + WORLD.rank, WORLD.size)):
        bands = [-1, diagonal, -0.5]
        matrix = sparse.diags_array(bands, offsets=[-1, 0, 1], shape=(size, size), format="csr")
        solver = direct.DirectSolver(Equations.of_matrix(matrix, rows, 1))
        assert len(makers()) == factorisations
        block = new_block(size, 8)
        block[:] = matrix @ x
        solver.bind(block, block)(8)
        np.testing.assert_allclose(block, x, atol=1e-14)


def test_ranks_make_it_once_whenever_they_ask(mpirun):
    script = f"import runpy; runpy.run_path({__file__!r})['on_every_rank']()"
    done = mpirun(2, "-m", "mpi4py", "-c", script, timeout=200)
    assert done.returncode == 0, done.stderr


def test_a_maker_that_is_killed_holds_nobody_up(launch, monkeypatch):
    with module._new_file("locks") as locks:
        script = f"""
import time
from spdefenics.runtime import once_a_node as module
module._node = module._Node([0, 0], module._open_file("locks", [{os.getpid()}]))
module.once_a_node(b"key", lambda: print(flush=True) or time.sleep(600))
"""
        maker = launch(0, "-c", script)
        assert maker.stdout.readline() == "\n", maker.stderr.read()
        monkeypatch.setattr(module, "_node", module._Node([maker.pid, os.getpid()], locks))
        waits = []

        def kill_while_waiting():
            waits.append(maker.send_signal(signal.SIGKILL))

        monkeypatch.setattr(module.signals, "raise_pending", kill_while_waiting)
        assert once_a_node(b"key", lambda: "mine") == "mine" and waits
