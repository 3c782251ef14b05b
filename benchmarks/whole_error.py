"""What it costs to measure a run's error and to choose its steps, as shares of the run itself.

python whole_error.py [NAME ...]      prints the table's rows as JSON
"""

import json
import sys
import time
import warnings
from unittest import mock

import spdefenics as spde
from spdefenics.planning.review import Review

D, WHITE, SMOOTH = spde.Domain, spde.SpectralNoise(r=0), spde.SpectralNoise(r=2)
CUBIC = {"a": 0.05, "f": "u - u^3", "g": 0.5, "u0": "sin(pi*x)", "T": 4}
CASES = {
    "white noise, 128 cells": (lambda: spde.Problem(D.interval(128), noise=WHITE), 32768),
    "Allen–Cahn, 512 cells": (lambda: spde.Problem(D.interval(512), noise=WHITE, **CUBIC), 1024),
    "g = u, 64²": (lambda: spde.Problem(D.square(64), noise=SMOOTH, g="u", u0=1, T=0.2), 256),
    "Allen–Cahn, 64²": (lambda: spde.Problem(D.square(64), noise=SMOOTH, **CUBIC), 256),
    "Allen–Cahn, a disk": (lambda: spde.Problem(D.disk(0.04), noise=SMOOTH, **CUBIC), 256),
    "heat, 20³": (lambda: spde.Problem(D.cube(20), noise=SMOOTH, T=0.2), 256),
    "heat, a ball": (lambda: spde.Problem(D.ball(0.14), noise=SMOOTH, T=0.2), 256),
}


def seconds(make, **run):
    problem, began = make(), time.process_time()
    result = spde.simulate(problem, observe={"energy": "u^2"}, progress=False, **run)
    return time.process_time() - began, result.summary()["settings"]["steps"]


def row(name):
    """Return the steps, the run's CPU seconds, and the shares that are added to it."""
    make, samples = CASES[name]
    steps = seconds(make, samples=samples)[1]  # which fills the caches
    stated = {"samples": samples, "steps": steps}
    times = [
        min(seconds(make, **run)[0] for _ in range(2))
        for run in (stated | {"budget": False}, stated, {"samples": samples, "budget": False})
    ]
    checks, finest = [], Review.finest

    def timed(*arguments):
        began = time.process_time()
        finest(*arguments)
        checks.append(time.process_time() - began)

    with mock.patch.object(Review, "finest", timed):
        seconds(make, samples=8, steps=steps, budget=False)
    return [
        name,
        samples,
        steps,
        times[0],
        *(t / times[0] - 1 for t in times[1:]),
        checks[0] / times[0],
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps([row(name) for name in sys.argv[1:] or CASES]))
