"""Against py-pde, on the 1D and 2D cases of pypde_langmuir.py."""

import json
import sys
import tempfile

import numpy as np
from harness import HERE, measure, run, table

# dimension: py-pde's arguments, its cells, the noise's r, and our modes and steps
CASES = {
    1: (["a"], 256, 0.0, "all", 65_536),
    2: (["b", "--noise", "power", "--r", "1.5"], 64, 1.5, 128, 4096),
}


def continuum(dim, r):
    """Return the stationary E‖u‖² for g = 1 and f = 0, which T = 1 reaches to 1e-8."""
    squares = (np.pi * np.arange(1, 3000)) ** 2
    return 1 / 12 if dim == 1 else np.sum(np.add.outer(squares, squares) ** (-r - 1)) / 2


def pypde_error(dim, cells, r, steps):
    """Return the relative error in that value of py-pde's explicit finite differences."""
    j = np.arange(1, cells + 1)
    lam, exact = 4 * cells**2 * np.sin(np.pi * j / (2 * cells)) ** 2, (np.pi * j) ** 2
    if dim == 2:
        lam, exact = np.add.outer(lam, lam), np.add.outer(exact, exact)
    return abs(np.sum(exact**-r / (lam * (2 - lam / steps))) / continuum(dim, r) - 1)


def resolutions_within(error, dim, r):
    """Yield settings of ours with at most that error. All our errors have one sign."""
    meshes = (
        [(n, 1, n - 1) for n in (256, 512, 1024)]
        if dim == 1
        else [(n, 2, 400) for n in (12, 16, 24)]
    )
    for cells, degree, modes in meshes:
        lam = np.array(measure("eigenvalues", dim=dim, cells=cells, degree=degree, modes=modes))
        for steps in (round(2 ** (half / 2)) for half in range(16, 50)):
            if 1 - np.sum(lam**-r / (lam * (2 + lam / steps))) / continuum(dim, r) <= error:
                yield {"cells": cells, "degree": degree, "modes": modes, "steps": steps}
                break


def rows(python):
    """Yield the comparison's rows."""
    script = HERE / "pypde_langmuir.py"
    for dim, (arguments, cells, r, modes, steps) in CASES.items():
        peer = json.loads(run(python, script, *arguments, "--samples", 3)[0])
        theirs, name = min(peer["cpu_samples"]), f"{dim}D, {cells} cells a side"
        ours = measure("langmuir", dim=dim, cells=cells, modes=modes, r=r, steps=steps, samples=64)
        yield (
            f"{name}: a sample, {peer['steps']:,} steps against our {steps:,}",
            theirs,
            ours,
            theirs / ours,
        )

        error, costs = pypde_error(dim, cells, r, peer["steps"]), []
        for each in resolutions_within(error, dim, r):
            timed = measure("langmuir", dim=dim, r=r, samples=64, **each | {"steps": 2048})
            costs.append(
                (
                    timed * each["steps"] / 2048,
                    "P{degree}, {cells} cells, {steps:,} steps".format(**each),
                )
            )
        ours, chosen = min(costs)
        yield (
            f"{dim}D: a sample at equal error, {error:.2%} ({chosen})",
            theirs,
            ours,
            theirs / ours,
        )

        theirs = run(python, script, *arguments, "--samples", 1)[1]
        first = json.dumps(
            {"dim": dim, "cells": cells, "modes": modes, "r": r, "steps": steps, "samples": 1}
        )
        with tempfile.TemporaryDirectory() as cache:
            for state in ("cold", "warm"):
                ours = run(
                    sys.executable, HERE / "worker.py", "langmuir", first, SPDEFENICS_CACHE=cache
                )[1]
                yield (
                    f"{dim}D: first sample from a {state} start (wall)",
                    theirs,
                    ours,
                    theirs / ours,
                )


def compare(python):
    """Print the comparison."""
    table("Seconds, against py-pde", ["case", "py-pde", "spdefenics", "ratio"], rows(python))
