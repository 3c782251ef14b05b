"""What `sample` costs, against `simulate` with the same steps, samples and kept times."""

import json
import resource
import sys
import tempfile
import time
import warnings

from harness import at_most, run, table

CASES = {  # label: case, steps, samples, kept times, options of sample, rounds
    "256 intervals, 11 times": ("1 256 255", 256, 1024, 11, {}, 2),
    "256 intervals, every step, with W": ("1 256 255", 100, 2048, 101, {"keep": ["u", "W"]}, 2),
    "64² square, 11 times": ("2 64 128", 100, 128, 11, {}, 2),
    "64² square, 11 times, on a 64² grid": ("2 64 128", 100, 128, 11, {"grid": 64}, 2),
    "the same, 8 times the samples": ("2 64 128", 100, 1024, 11, {"grid": 64}, 1),
}


def datasets():
    """Whole studies that write to a folder, after a small one has warmed the process up."""

    def rows():
        for label in CASES:
            found = json.loads(run(sys.executable, __file__, label)[0])
            cpu, wall = (found["sample"][i] / found["simulate"][i] for i in range(2))
            ratios = at_most(cpu, 1.5)[0], *at_most(wall, 1.5)
            yield label, found["simulate"][0], found["sample"][0], *ratios, *found["sizes"]

    header = ["case", "`simulate`", "`sample`", "ratio", "in wall time", "target", "GB", "GB peak"]
    table("In CPU seconds, with the dataset's size and the process's peak memory", header, rows())


def measure(name, steps, samples, kept, options, rounds):
    """Return each study's least CPU and wall seconds, and the gigabytes of data and of memory."""
    import cases
    import numpy as np

    import spdefenics as spde

    warnings.simplefilter("ignore", spde.StudyWarning)
    problem, _ = cases.case(name, steps)
    shared = {"steps": steps, "times": np.linspace(0, problem.T, kept)}

    def timed(study, count, **own):
        with tempfile.TemporaryDirectory() as out:
            began = np.array([time.process_time(), time.perf_counter()])
            size = study(problem, samples=count, out=out, **shared, **own).summary().get("bytes", 0)
            return [*([time.process_time(), time.perf_counter()] - began), size / 1e9]

    found = {}
    for study, own in ((spde.sample, options), (spde.simulate, {"budget": False})):
        timed(study, 8, **own)
        tries = [timed(study, samples, **own) for _ in range(rounds)]
        *found[study.__name__], size = np.min(tries, 0)
        found.setdefault("sizes", [size, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6])
    return found


if __name__ == "__main__":
    print(json.dumps(measure(*CASES[sys.argv[1]])))
