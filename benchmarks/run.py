"""Measure everything that docs/performance.md reports, peers and product in turn.

python benchmarks/run.py [SECTION ...] [--pypde PYTHON]
"""

import argparse
import json
import sys
import tempfile
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import versus_pypde
from accuracy import accuracy
from datasets import datasets
from harness import HERE, at_least, at_most, best_in_turn, measure, run, table
from sharing import sharing
from solvers import solvers
from steps import ensemble, parts, steps


def scaling():
    """Samples, steps and unknowns."""
    base = {"name": "2 128 128", "steps": 32, "samples": 32}
    untruncated = base | {"name": "2 128 all", "steps": 4}

    def rows():
        for label, before, change, target in (
            ("10 times the samples", base, {"samples": 320}, None),
            ("10 times the steps", base, {"steps": 320}, None),
            ("10 times the unknowns (128² to 407²)", base, {"name": "2 407 128"}, 14),
            ('the same, with modes = "all"', untruncated, {"name": "2 407 all"}, None),
        ):
            found = [measure("simulate", **each, rounds=2) for each in (before, before | change)]
            times, sizes = ([each[key] for each in found] for key in ("sampling_cpu", "gigabytes"))
            yield label, *times, *at_most(times[1] / times[0], target), *sizes, sizes[1] / sizes[0]

    header = ["change", "s before", "s after", "ratio", "target", "GB before", "GB after", "ratio"]
    table("In CPU seconds of sampling, with the peak memory", header, rows())


def ranks():
    """Two ranks against one, beside what two processes that share nothing reach on this machine."""
    case = {"name": "2 128 128", "steps": 12, "samples": 2048}

    def wall(**changes):
        return measure("simulate", **case | changes)["sampling_wall"]

    def apart():
        with ThreadPoolExecutor() as pool:
            return max(pool.map(lambda _: wall(samples=case["samples"] // 2), range(2)))

    one, two, separate = best_in_turn(wall, lambda: wall(ranks=2), apart)
    table(
        "In wall seconds of sampling",
        ["one rank", "two ranks", "speed-up", "target", "two separate halves", "speed-up"],
        [[one, two, *at_least(one / two, 1.8), separate, one / separate]],
    )


def levels():
    """`estimate` on two ranks against one, where the finest level has few blocks."""
    runs = [measure("levels", ranks=ranks, tolerance=2e-4) for ranks in (1, 2)]

    def rows():
        for found in runs:
            cpu, wall, value = found["cpu"], found["wall"], f"{found['value']:.12g}"
            busy = sum(cpu) / max(cpu)
            yield len(cpu), found["samples"], wall, runs[0]["wall"] / wall, busy, value

    header = ["ranks", "samples by level", "wall s", "speed-up", "ranks busy", "value"]
    table("With a warm cache. Ranks busy is all CPU time over the busiest rank's", header, rows())


def start():
    """From a new process to the end of a one-step run."""
    script = (
        "import spdefenics as s; noise = s.SpectralNoise(r=1.5, modes=32);"
        "s.simulate(s.Problem(s.Domain.disk(0.1), g='u', u0=1, noise=noise), steps=1, samples=8)"
    )
    with tempfile.TemporaryDirectory() as cache:
        usual = {"SPDEFENICS_CACHE": cache, "PYTHONDONTWRITEBYTECODE": ""}  # as once installed
        times = [run(sys.executable, "-c", script, **usual)[1] for _ in range(4)]
    table(
        "In wall seconds",
        ["cold cache", "warm cache", "target"],
        [[times[0], *at_most(min(times[1:]), 2)]],
    )


def large():
    """Up to a million unknowns in 2D and 3D, from a cold cache."""

    def rows():
        for name, ranks, length, samples, memory in (
            ("2 1000 64", 1, 4, 32, 8),
            ("3 100 all smooth", 1, 2, 8, 16),
        ):
            settings = {"name": name, "steps": length, "samples": samples, "memory_gb": memory}
            with tempfile.TemporaryDirectory() as cache:
                cold = {"SPDEFENICS_CACHE": cache}
                found = measure("simulate", ranks=ranks, variables=cold, **settings)
            chosen = "{kind}, blocks of {block_width}".format(**found["solver"])
            if not found["solver"]["direct_eigenproblem"]:
                chosen += "; modes by multigrid"
            sizes = memory, measure("foreseen", ranks=ranks, **settings), found["gigabytes"]
            yield (
                f"{name[0]}D, {found['dofs']:,}",
                name.split()[2],
                ranks,
                chosen,
                found["setup"],
                found["microseconds"] * ranks / 1e3,
                *sizes,
            )

    header = [
        "dofs",
        "modes",
        "ranks",
        "chosen",
        "set-up s",
        "ms a sample and step",
        "GB allowed",
        "GB foreseen",
        "GB peak",
    ]
    table("With a cold cache", header, rows())


def multilevel():
    """The cost of a tolerance, against plain Monte Carlo at the same error."""

    def rows():
        for tolerance in (4e-4, 2e-4):
            found = measure("multilevel", tolerance=tolerance)
            yield (
                tolerance,
                *(found[key] for key in ("error", "levels", "cpu", "plain_cpu")),
                *at_least(found["plain_cpu"] / found["cpu"], 20),
            )

    header = ["tolerance", "RMS error", "levels", "multilevel s", "plain s (extrapolated)"]
    table("In CPU seconds", [*header, "ratio", "target"], rows())


def varying():
    """Operators that depend on the sample, on t or on u, on a 64² square."""
    found = json.loads(run(sys.executable, HERE / "varying.py", 64)[0])
    rows = [(*row, *at_least(row[-2] / row[-1], target)) for *row, target in found]
    header = ["case", "plain loop", "spdefenics", "ratio", "target"]
    table("In CPU µs for a sample and step", header, rows)


def measures():
    """The default method's measures, each beside a loop with the same method."""
    found = json.loads(run(sys.executable, "-m", "measures", PYTHONPATH=str(HERE))[0])
    rows = [(*row, *at_least(row[-2] / row[-1], 8)) for row in found]
    header = ["case", "careful loop", "spdefenics", "ratio", "target"]
    table("In CPU µs for a sample and step", header, rows)


def equations():
    """Equations as text, on a 128² square."""
    found = json.loads(run(sys.executable, HERE / "equations.py", 128)[0])
    rows = [(*row, *at_least(row[-2] / row[-1], target)) for *row, target in found]
    header = ["case", "beside", "that", "`pde`", "ratio", "target"]
    table("In CPU µs for a sample and step", header, rows)


def whole_error():
    """Measuring the error, choosing the steps, and the checks, as shares of a run."""
    found = json.loads(run(sys.executable, HERE / "whole_error.py")[0])
    rows = [
        (
            *row[:4],
            *(at_most(100 * x, limit)[0] for x, limit in zip(row[4:], (30, 30, 5), strict=True)),
        )
        for row in found
    ]
    header = ["case", "samples", "steps", "CPU s", "the budget", "choosing steps", "checks"]
    table("The run alone, and what is added in percent", header, rows)


SECTIONS = {
    each.__name__: each
    for each in (
        accuracy,
        steps,
        ensemble,
        parts,
        solvers,
        varying,
        measures,
        equations,
        whole_error,
        datasets,
        scaling,
        ranks,
        levels,
        start,
        multilevel,
        large,
        sharing,
    )
}


def main():
    """Run the sections. One that fails is reported, and the others still run."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", choices=[*SECTIONS, "pypde"], help="default: all")
    parser.add_argument("--pypde", type=Path, help="a Python that has py-pde; else it is left out")
    options, failed = parser.parse_args(), []
    sections = SECTIONS | {"pypde": lambda: versus_pypde.compare(options.pypde)}
    for name in options.sections or sections:
        began = time.perf_counter()
        print(f"\n<!-- {name} -->", flush=True)
        try:
            sections[name]()
        except Exception:
            traceback.print_exc()
            failed.append(name)
        print(f"{name} took {time.perf_counter() - began:.0f} s.", file=sys.stderr)
    return f"These sections failed: {', '.join(failed)}." if failed else None


if __name__ == "__main__":
    sys.exit(main())
