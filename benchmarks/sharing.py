"""The `sharing` section: a rank's memory when ranks share the mesh. Run alone, it is one case."""

import json
import resource
import sys
import tempfile
import time
from unittest import mock

from harness import HERE, at_least, run, table

_CASE = {"shape": "cube", "cells": 9, "refine": 3, "modes": "all"}


def sharing():
    """One rank takes multigrid here too; the direct solver would need more still."""

    def rows():
        for ranks, target in ((1, None), (2, 1.6), (4, 2.7)):
            command = "mpirun", "-n", ranks, sys.executable, HERE / "sharing.py"
            with tempfile.TemporaryDirectory() as folder:
                found = json.loads(run(*command, json.dumps(_CASE | {"out": folder}))[0])
            if ranks == 1:
                whole = found["stepping"]
            ratio = at_least(whole / found["stepping"], target)
            dofs = f"{found['dofs']:,}"
            yield dofs, ranks, found["stepping"], *ratio, found["saving"], found["ms"]

    header = ["dofs", "ranks", "GB", "ratio", "target", "GB to save", "ms"]
    table("The largest rank's peak, and the wall time of a sample and step", header, rows())


def _measure(shape, cells, refine, modes, out):
    from mpi4py import MPI

    import spdefenics as spde
    from spdefenics.sampling.sampler import Sampler

    world, found, extend = MPI.COMM_WORLD, {}, Sampler.extend

    def peak():
        return world.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, MPI.MAX) / 1e6

    def timed(*arguments, **options):
        began = time.perf_counter()
        tally = extend(*arguments, **options)
        found.update(ms=1e3 * (time.perf_counter() - began) / 16, stepping=1.024 * peak())
        return tally

    noise = spde.SpectralNoise(r=2, shift=1, modes=modes)
    problem = spde.Problem(getattr(spde.Domain, shape)(cells), T=0.01, g="1 + x", noise=noise)
    settings = {"petsc_options": {"pc_type": "gamg"}, "ranks_per_sample": world.size}
    with mock.patch.object(Sampler, "extend", timed):
        result = spde.simulate(problem, steps=2, samples=8, refine=refine, out=out, **settings)
    found.update(saving=1.024 * peak(), dofs=result.summary()["dofs"])
    if world.rank == 0:
        print(json.dumps(found))


if __name__ == "__main__":
    _measure(**json.loads(sys.argv[1]))
