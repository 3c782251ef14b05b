"""Time to an answer: `estimate` as it chooses, against Euler's levels and the plain loop."""

import json
import math
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from harness import HERE, at_least, at_most, run, table

PROBLEMS = json.loads(Path(__file__).with_suffix(".json").read_text())
CELLS, STEPS, SEEDS = 4, 8, 3
PLAIN_STEPS, EULER_SECONDS = 200_000, 10
LEAST_SAMPLES = 16  # that `estimate` takes on any level


def accuracy():
    """The problems of accuracy.json, each from 4 cells a side and 8 steps."""
    plain = PLAIN_STEPS * 1e-6 * float(run(sys.executable, HERE / "baseline.py", 1, 256, 255)[0])
    ratios = []

    def rows():
        for name in list(PROBLEMS)[1:]:  # after "about"
            found = json.loads(run(sys.executable, __file__, name)[0])
            ratios.append(found["euler"] / found["auto"])
            tolerance = f"{PROBLEMS[name]['tolerance']:.1%}"
            auto, ratio = at_most(found["auto"], plain)[0], at_least(ratios[-1], 30)
            yield name, tolerance, found["error"], auto, found["euler"], *ratio
        yield "geometric mean", "", "", "", "", *at_least(float(np.exp(np.log(ratios).mean())), 100)

    title = f"In CPU seconds, of which {PLAIN_STEPS:,} steps of the plain 1D loop take {plain:.1f}"
    header = ["problem", "tolerance", "RMS error over it", "auto", "euler (extrapolated)"]
    table(title, [*header, "ratio", "target"], rows())


def measured(name):
    """Return the seconds and the RMS error of `auto`, and the seconds that Euler would take."""
    from worker import timed

    import spdefenics as spde

    stated = PROBLEMS[name]
    tolerance = stated["tolerance"] * stated["exact"]

    def estimate(loosened=1, **options):
        domain = getattr(spde.Domain, stated["domain"])(CELLS)
        problem = spde.Problem(
            domain, noise=spde.SpectralNoise(r=stated["r"]), **stated["equation"]
        )
        goal = {"observe": {"e": "u^2"}, "quantity": "e", "tolerance": loosened * tolerance}
        return spde.estimate(problem, steps=STEPS, **goal, **options)

    estimate(10)  # fills the caches
    began = time.process_time()
    results = [estimate(seed=seed) for seed in range(SEEDS)]
    seconds = (time.process_time() - began) / SEEDS
    assert all(each.converged for each in results)
    errors = [(each.value - stated["exact"]) / tolerance for each in results]

    estimate(10, scheme="euler", max_levels=3)
    for limit in (EULER_SECONDS, 4 * EULER_SECONDS):  # a busy machine does less in that time
        euler, times = timed(estimate, scheme="euler", max_seconds=limit)
        if other := times["cpu"] if euler.converged else _extrapolated(euler, times, stated):
            break
    return {"auto": seconds, "error": float(np.sqrt(np.mean(np.square(errors)))), "euler": other}


def _extrapolated(result, times, stated):
    """Add the levels that the true bias calls for, at the asymptotic rates, which favour Euler.

    Return None if no level's bias stands clear of its error.
    """
    data, record = result.data, result.summary()
    tolerance = stated["tolerance"] * stated["exact"]
    seconds_per_operation = times["sampling_cpu"] / float(data.level_samples @ data.level_cost)
    variances, costs = data.level_variance.values.tolist(), data.level_cost.values.tolist()
    beta = record["noise"]["regularity"]
    # The time limit leaves the last levels with few samples, so go on from the last clear bias.
    biases = abs(np.cumsum(data.level_mean.values) - stated["exact"])
    stderrs = np.sqrt(np.cumsum(data.level_variance.values / data.level_samples.values))
    if (clear := max(np.flatnonzero(biases > 4 * stderrs), default=None)) is None:
        return None
    halvings = np.log2((biases - stderrs)[clear] / (0.2**0.5 * tolerance))
    levels = clear + 1 + max(0, math.ceil(halvings / min(2 * beta, 2)))
    del variances[levels:], costs[levels:]
    while len(costs) < levels:
        variances.append(variances[-1] / 4 ** min(beta, 2))
        costs.append(costs[-1] * 4 * 2 ** record["dim"])
    scale = np.sqrt(np.multiply(variances, costs)).sum() / (0.5 * tolerance**2)
    samples = np.maximum(scale * np.sqrt(np.divide(variances, costs)), LEAST_SAMPLES)
    return float(samples @ costs * seconds_per_operation)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(measured(sys.argv[1])))
