"""The nine experiments of Naik and Tripathi's paper, compared with a separate program's numbers.

    mpirun -n 2 python demos/verification/paper.py [--size quick] [--out FOLDER]

The same command resumes a run that was stopped. The exit code is 1 if any number disagrees.
"""

import argparse
import csv
import json
import math
import sys
import time
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import spdefenics as spde

LANGMUIR = {"f": "u/(1 + abs(u))", "g": "3*(1 - u^2)/(1 + u^2)"}
STEP = "where(x < 0.5, 1, 0)"
EXAMPLES = {
    "langmuir_sine": {**LANGMUIR, "u0": "sin(pi*x)"},
    "langmuir_step": {**LANGMUIR, "u0": STEP},
    "anderson_step": {"g": "u", "u0": STEP},
}
EXPONENTS = (1.4905, 0.5005, 0.0)
COARSEST = 4  # cells
# The rule for agreement uses the reference's standard errors, and at the quick size some of those
# are half the true ones. So there our own sampling error has to be well below the reference's.
SAMPLES = {"quick": 1024, "full": 250}
REFERENCE = json.loads(Path(__file__).with_name("paper_reference.json").read_text())


class Comparison(NamedTuple):
    """A number of ours beside the reference's. `level` is the cells, the steps, or "rate"."""

    example: str
    r: float
    axis: str
    measure: str
    level: int | str
    found: float
    expected: float
    allowed: float

    @property
    def gap(self) -> float:
        """The difference, as a share of what is allowed."""
        return abs(self.found - self.expected) / self.allowed

    @property
    def agrees(self) -> bool:
        return self.gap <= 1


def run(size: str, example: str, r: float, samples: int, out: Path) -> spde.Convergence:
    """Run one experiment on the reference's grids."""
    finest, expected = REFERENCE[size]["reference"], REFERENCE[size][example][f"r={r}"]
    *refines, refine = (
        round(math.log2(cells / COARSEST))
        for cells in [*expected["space"]["levels"], finest["cells"]]
    )
    noise = spde.SpectralNoise(r=r, modes="all")
    return spde.converge(
        spde.Problem(spde.Domain.interval(COARSEST), noise=noise, **EXAMPLES[example]),
        scheme="euler",
        refine=refine,
        steps=finest["steps"],
        levels={"refine": refines, "steps": expected["time"]["levels"]},
        samples=samples,
        out=out,
    )


def compare(size: str, example: str, r: float, study: spde.Convergence) -> list[Comparison]:
    """A value may be off by 4√2 of the reference's standard errors, or by 1%; a rate by 0.1."""
    reference, summary, rows = REFERENCE[size][example][f"r={r}"], study.summary(), []
    for axis in ("space", "time"):
        for measure in ("error", "weighted_error"):
            ours, theirs = summary[axis][measure], reference[axis][measure]
            where = example, r, axis, measure
            for level, found, expected, stderr in zip(
                reference[axis]["levels"],
                ours["value"],
                theirs["value"],
                theirs["stderr"],
                strict=True,
            ):
                allowed = max(4 * math.sqrt(2) * stderr, 0.01 * expected)
                rows.append(Comparison(*where, level, found, expected, allowed))
            rows.append(Comparison(*where, "rate", ours["rate"], theirs["rate"], 0.1))
    return rows


def report(rows: list[Comparison], path: Path) -> None:
    """Write every comparison to a file; print the rates, and whatever disagrees."""
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([(*Comparison._fields, "gap"), *((*x, x.gap) for x in rows)])
    print("Least-squares rates, with the reference's in brackets\n")
    print("| example | r | space | space, weighted | time | time, weighted | largest gap |")
    print("|---" * 7 + "|")
    for example in EXAMPLES:
        for r in EXPONENTS:
            own = [row for row in rows if (row.example, row.r) == (example, r)]
            rates = [f"{x.found:.2f} ({x.expected:.2f})" for x in own if x.level == "rate"]
            gap = max(row.gap for row in own)
            print(f"| {example} | {r:g} | {' | '.join(rates)} | {gap:.0%} |")
    print(f"\n{sum(row.agrees for row in rows)} of {len(rows)} numbers agree; all are in {path}.")
    for row in rows:
        if not row.agrees:
            print(f"Disagrees: {row}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", choices=["quick", "full"], default="full")
    parser.add_argument("--samples", type=int, help=f"default: {SAMPLES}")
    parser.add_argument("--out", type=Path, help="default: results/paper-SIZE")
    arguments = parser.parse_args()
    size, out = arguments.size, arguments.out or Path(f"results/paper-{arguments.size}")
    samples = SAMPLES[size] if arguments.samples is None else arguments.samples

    began, rows = time.monotonic(), []
    for example in EXAMPLES:
        studies = {r: run(size, example, r, samples, out / f"{example}_r{r:g}") for r in EXPONENTS}
        labelled = {f"r = {r:g}": study for r, study in studies.items()}
        spde.plot_convergence(labelled, out / f"{example}.png")
        rows += [row for r, study in studies.items() for row in compare(size, example, r, study)]

    cpu, wall = MPI.COMM_WORLD.allreduce(time.process_time()), time.monotonic() - began
    if MPI.COMM_WORLD.rank == 0:
        report(rows, out / "comparison.csv")
        print(
            f"This run took {wall / 60:.1f} minutes, and {cpu / 60:.1f} CPU minutes on all ranks."
        )
    return 0 if all(row.agrees for row in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
