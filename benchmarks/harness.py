"""Start measurements, and print their tables."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).parent
ROUNDS = 3
LONGEST = 900  # seconds, after which a measurement is taken to hang


def run(*command, **variables):
    """Return a command's output and its wall seconds. It gets one thread."""
    began = time.perf_counter()
    environment = os.environ | {"OMP_NUM_THREADS": "1"} | variables
    done = subprocess.run(
        list(map(str, command)),
        env=environment,
        stdout=subprocess.PIPE,
        check=True,
        text=True,
        timeout=LONGEST,
    )
    return done.stdout, time.perf_counter() - began


def measure(what, *, ranks=1, variables=None, **arguments):
    """Call a function of worker.py in a new process."""
    launcher = ["mpirun", "-n", ranks] if ranks > 1 else []
    command = (*launcher, sys.executable, HERE / "worker.py", what, json.dumps(arguments))
    return json.loads(run(*command, **variables or {})[0])


def best_in_turn(*measurements, rounds=ROUNDS):
    """Take the measurements in turn, several times, and return the least of each."""
    return [
        min(each)
        for each in zip(*([take() for take in measurements] for _ in range(rounds)), strict=True)
    ]


def number(value):
    """Write a number to three figures."""
    return f"{float(f'{value:.3g}'):,.12g}" if isinstance(value, float) else str(value)


def at_least(value, target):
    """Return the cells of a figure and its target. A figure that misses it is bold."""
    return _judged(value, target, target is None or value >= target)


def at_most(value, target):
    """Return the same for a target that is an upper limit."""
    return _judged(value, target, target is None or value <= target)


def _judged(value, target, is_met):
    return value if is_met else f"**{number(value)}**", "–" if target is None else target


def table(title, header, rows):
    """Print a table as docs/performance.md holds it, each row as soon as it is measured."""
    print(f"\n{title}:\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(number, row))} |", flush=True)
