"""Start measurements, and print their tables."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).parent
ROUNDS = 3


def run(*command, **variables):
    """Return a command's output and its wall seconds. It gets one thread."""
    began = time.perf_counter()
    environment = os.environ | {"OMP_NUM_THREADS": "1"} | variables
    done = subprocess.run(
        list(map(str, command)), env=environment, stdout=subprocess.PIPE, check=True, text=True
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
    return f"{float(f'{value:.3g}'):,g}" if isinstance(value, float) else str(value)


def table(title, header, rows):
    """Print a Markdown table, each row as soon as it is measured."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(number, row))} |", flush=True)
