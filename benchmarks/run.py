"""Measure everything that docs/performance.md reports, peers and product in turn.

python benchmarks/run.py [SECTION ...] [--pypde PYTHON]
"""

import argparse
import json
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import versus_pypde
from accuracy import accuracy
from datasets import datasets
from harness import HERE, best_in_turn, measure, run, table

LANGMUIR = {  # case: label, steps that take about a second, target
    "1 256 255": ("256 intervals, 255 modes", 8192, 10),
    "2 64 128": ("64² square, 128 modes", 512, 10),
    "2 128 128": ("128² square, 128 modes", 128, 20),
    "3 24 128": ("24³ cube, 128 modes", 64, 25),
}
OTHERS = {
    "2 128 128 functions": ("128² square; exp, sqrt, powers, where", 64, 12),
    "2 128 128 convection": ("128² square; convection", 128, 12),
    "2 128 128 observables": ("128² square; 20 observables at every step", 64, 12),
    "aquifer": ("demos/aquifer.toml", 256, 10),
    "fitzhugh_nagumo": ("demos/fitzhugh_nagumo.toml", 128, 10),
}


def steps():
    """The cost of a step, against a careful FEniCSx loop."""

    def row(name, label, count, target, samples=64):
        def plain():
            if name in LANGMUIR:
                return float(run(sys.executable, HERE / "baseline.py", *name.split())[0])
            return measure("plain", name=name)

        theirs, ours = best_in_turn(
            plain,
            lambda: measure("simulate", name=name, steps=count, samples=samples)["microseconds"],
        )
        return label, theirs, ours, theirs / ours, target

    def rows():
        for name, case in (LANGMUIR | OTHERS).items():
            yield row(name, *case)
        for name in ("1 256 255", "2 128 128", "3 24 128"):
            label, count, _ = LANGMUIR[name]
            yield row(name, f"one sample alone: {label}", 2 * count, 1, samples=1)

    table(
        "CPU µs for a sample and step",
        ["case", "plain loop", "spdefenics", "ratio", "target"],
        rows(),
    )


def ensemble():
    """Stepping by hand, against `simulate`."""
    case = {"name": "2 64 128", "steps": 500, "samples": 64}
    study, hand = best_in_turn(
        lambda: measure("simulate", **case)["microseconds"], lambda: measure("by_hand", **case)
    )
    header = ["simulate", "Ensemble", "ratio", "target"]
    table(
        "CPU µs for a sample and step on the 64² square", header, [[study, hand, hand / study, 1.2]]
    )


def parts():
    """Each part of a step, against what the machine can do."""
    machine = measure("machine")

    def rows():
        for name, width in (("1 256 255", 64), ("2 128 128", 32), ("3 24 128", 32)):
            for part, (time, flops, moved) in measure("parts", name=name, width=width).items():
                rate = f"{flops / time / 1e3 / machine['gemm']:.0%}" if flops else "–"
                yield (
                    LANGMUIR[name][0],
                    part,
                    time,
                    rate,
                    f"{moved / time / 1e3 / machine['bandwidth']:.0%}",
                )

    title = "One core: GEMM at {gemm:.0f} GFLOP/s, memory at {bandwidth:.0f} GB/s; {blas[0]}"
    table(
        title.format(**machine),
        ["case", "part", "µs", "of the GEMM rate", "of the bandwidth"],
        rows(),
    )


def scaling():
    """Samples, steps and unknowns."""

    def fastest(*settings):
        base = {"name": "2 128 128", "steps": 64, "samples": 64}
        rounds = [[measure("simulate", **base | each) for each in settings] for _ in range(2)]
        return [
            min(each, key=lambda found: found["sampling_wall"])
            for each in zip(*rounds, strict=True)
        ]

    def rows():
        for label, before, after in (
            ("10 times the samples", {}, {"samples": 640}),
            ("10 times the steps", {}, {"steps": 640}),
            ("10 times the unknowns (128² to 407²)", {}, {"name": "2 407 128"}),
            (
                '10 times the unknowns, modes = "all"',
                {"name": "2 128 all", "steps": 8},
                {"name": "2 407 all", "steps": 8},
            ),
        ):
            one, other = fastest(before, after)
            times, sizes = (
                [each[key] for each in (one, other)] for key in ("sampling_wall", "gigabytes")
            )
            yield label, *times, times[1] / times[0], *sizes, sizes[1] / sizes[0]

    header = ["change", "s before", "s after", "ratio", "GB before", "GB after", "ratio"]
    table("Wall time of sampling, and a rank's peak memory", header, rows())


def ranks():
    """Two ranks against one, beside what two processes that share nothing reach on this machine."""
    case = {"name": "2 128 128", "steps": 32, "samples": 2048}

    def wall(**changes):
        return measure("simulate", **case | changes)["sampling_wall"]

    def apart():
        with ThreadPoolExecutor() as pool:
            return max(pool.map(lambda _: wall(samples=1024), range(2)))

    one, two, separate = best_in_turn(wall, lambda: wall(ranks=2), apart, rounds=4)
    header = ["one rank", "two ranks", "speed-up", "two separate halves", "speed-up"]
    table("Wall seconds of sampling", header, [[one, two, one / two, separate, one / separate]])


def start():
    """From a new process to the end of a one-step run."""
    script = (
        "import spdefenics as s; noise = s.SpectralNoise(r=1.5, modes=32);"
        "s.simulate(s.Problem(s.Domain.disk(0.1), g='u', u0=1, noise=noise), steps=1, samples=8)"
    )
    with tempfile.TemporaryDirectory() as cache:
        times = [run(sys.executable, "-c", script, SPDEFENICS_CACHE=cache)[1] for _ in range(4)]
    table(
        "Wall seconds of a whole one-step run on a disk",
        ["cold cache", "warm cache"],
        [[times[0], min(times[1:])]],
    )


def large():
    """A million unknowns in 2D and a quarter of a million in 3D, from a cold cache."""

    def rows():
        for name, gigabytes in (("2 1000 64", 8), ("3 62 64", 8), ("3 62 64", 2.6)):
            settings = {
                "name": name,
                "steps": 8 if gigabytes == 8 else 2,
                "samples": 32,
                "memory_gb": gigabytes,
            }
            with tempfile.TemporaryDirectory() as cache:
                found = measure("simulate", variables={"SPDEFENICS_CACHE": cache}, **settings)
            chosen = "{kind}, blocks of {block_width}".format(**found["solver"])
            if not found["solver"]["direct_eigenproblem"]:
                chosen += ", LOBPCG"
            sizes = gigabytes, measure("foreseen", **settings), found["gigabytes"]
            yield (
                f"{name[0]}D, {found['dofs']:,}",
                chosen,
                found["setup"],
                found["microseconds"] / 1e3,
                *sizes,
            )

    header = [
        "dofs",
        "chosen",
        "set-up s",
        "ms a sample and step",
        "GB allowed",
        "GB foreseen",
        "GB peak",
    ]
    table("Large meshes, 64 modes", header, rows())


def multilevel():
    """The cost of a tolerance, against plain Monte Carlo at the same error."""

    def rows():
        for tolerance in (4e-4, 2e-4, 1e-4):
            found = measure("multilevel", tolerance=tolerance)
            yield (
                tolerance,
                *(found[key] for key in ("error", "levels", "cpu", "plain_cpu")),
                found["plain_cpu"] / found["cpu"],
            )

    header = ["tolerance", "RMS error", "levels", "multilevel s", "plain s (extrapolated)", "ratio"]
    table("CPU seconds for E‖u(T)‖² on the square", header, rows())


def varying():
    """Operators that depend on the sample, on t or on u, on a 64² square."""
    found = json.loads(run(sys.executable, HERE / "varying.py", 64)[0])
    rows = [(label, loop, ours, loop / ours, target) for label, loop, ours, target in found]
    header = ["case", "plain loop", "spdefenics", "ratio", "target"]
    table("CPU µs for a sample and step, with an operator that varies", header, rows)


def equations():
    """Equations as text, on a 128² square."""
    found = json.loads(run(sys.executable, HERE / "equations.py", 128)[0])
    rows = [(*labels, other, ours, other / ours, target) for *labels, other, ours, target in found]
    header = ["case", "beside", "that", "pde", "ratio", "target"]
    table("CPU µs for a sample and step, with the equation as text", header, rows)


SECTIONS = {
    each.__name__: each
    for each in (
        accuracy,
        steps,
        ensemble,
        parts,
        scaling,
        ranks,
        start,
        multilevel,
        large,
        varying,
        equations,
        datasets,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", choices=[*SECTIONS, "pypde"], help="default: all")
    parser.add_argument("--pypde", type=Path, help="a Python that has py-pde; else it is left out")
    options = parser.parse_args()
    for name in options.sections or [*SECTIONS, "pypde"]:
        if name in SECTIONS:
            SECTIONS[name]()
        elif options.pypde:
            versus_pypde.compare(options.pypde)
        else:
            print("\npy-pde is left out: name a Python that has it with --pypde.")
