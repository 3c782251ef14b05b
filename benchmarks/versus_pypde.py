"""Against py-pde, on the 1D and 2D cases of pypde_langmuir.py."""

import functools
import json
import sys
import tempfile

import numpy as np
from harness import HERE, at_least, measure, run, table

# dimension: py-pde's arguments, its cells, the noise's r, and our modes and steps
CASES = {
    1: (["a"], 256, 0.0, "all", 65_536),
    2: (["b", "--noise", "power", "--r", "1.5"], 64, 1.5, 128, 4096),
}
SCRIPT = HERE / "pypde_langmuir.py"
EQUAL_ERROR = {1: 0.005, 2: 0.01}  # the tolerances of accuracy.json


@functools.cache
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
    if lam.max() >= 2 * steps:
        return np.inf
    return abs(np.sum(exact**-r / (lam * (2 - lam / steps))) / continuum(dim, r) - 1)


def our_error(dim, cells, r, steps):
    """Return that of lumped Crank–Nicolson, as the sum of the mesh's and the steps' own sizes."""
    lam = 4 * cells**2 * np.sin(np.pi * np.arange(1, cells) / (2 * cells)) ** 2
    lam = np.add.outer(lam, lam) if dim == 2 else lam
    variances = lam**-r / (2 * lam) / continuum(dim, r)
    unfilled = ((2 * steps - lam) / (2 * steps + lam)) ** (2 * steps)
    return abs(variances.sum() - 1) + np.sum(variances * unfilled)


def best_resolution(error_of, dim, r):
    """Return the cells and steps of the least work whose error is within the case's."""
    fitting = (
        (cells, steps)
        for cells in range(4, 65)
        for steps in (round(2 ** (quarter / 4)) for quarter in range(16, 80))
        if error_of(dim, cells, r, steps) <= EQUAL_ERROR[dim]
    )
    return min(fitting, key=lambda each: each[0] ** dim * each[1])


def equal_error(python, dim):
    """Return the row in which each side has its best resolution."""
    arguments, _, r, *_ = CASES[dim]
    (n, count), (our_n, our_count) = (best_resolution(e, dim, r) for e in (pypde_error, our_error))
    best = ["--cells", n, "--steps", count, "--samples", 50 if dim == 1 else 3]
    peer = json.loads(run(python, SCRIPT, *arguments, *best)[0])
    theirs = (peer["cpu_total"] - peer["cpu_import"] - peer["cpu_setup_jit"]) / best[-1]
    method = {"scheme": "crank-nicolson", "lumped": True, "samples": 2**16 if dim == 1 else 256}
    ours = measure("langmuir", dim=dim, cells=our_n, modes="all", r=r, steps=our_count, **method)
    return (
        f"{dim}D: a sample at equal error, {EQUAL_ERROR[dim]:.1%} ({n} cells and {count:,} "
        f"steps against {our_n} and {our_count})",
        theirs,
        ours,
    )


def rows(python):
    """Yield the comparison's rows, without their ratios, and their targets."""
    for dim, (arguments, cells, r, modes, steps) in CASES.items():
        yield *equal_error(python, dim), None

        # Its stepper is compiled and tried before the first sample, so one run gives both times.
        output, their_start = run(python, SCRIPT, *arguments, "--samples", 1)
        peer = json.loads(output)
        case = {"dim": dim, "cells": cells, "modes": modes, "r": r, "steps": steps}
        case["scheme"] = "euler"
        yield (
            f"{dim}D, {cells} cells a side: a sample, {peer['steps']:,} steps against {steps:,}",
            peer["cpu_samples"][0],
            measure("langmuir", **case, samples=32),
            8 if dim == 1 else None,
        )
        first = (sys.executable, HERE / "worker.py", "langmuir", json.dumps(case | {"samples": 1}))
        with tempfile.TemporaryDirectory() as cache:
            for state in ("cold", "warm"):
                ours = run(*first, SPDEFENICS_CACHE=cache)[1]
                yield f"{dim}D: first sample from a {state} start (wall)", their_start, ours, None


def compare(python):
    """Print the comparison."""
    if python is None:
        print("\npy-pde is left out: name a Python that has it with --pypde.")
        return
    found = ((*row, *at_least(row[-2] / row[-1], target)) for *row, target in rows(python))
    table("In seconds", ["case", "py-pde", "spdefenics", "ratio", "target"], found)
