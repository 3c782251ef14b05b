"""Strong convergence in 2D and 3D, each domain with a rough and a smooth untruncated noise.

    mpirun -n 2 python demos/verification/higher_dimensions.py [--size quick] [--out FOLDER]

The same command resumes a run that was stopped. On the square and the cube the noise is additive,
so the errors are known without sampling; the exit code is 1 if the measured ones disagree.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from exact import Eigenpairs, error_history
from matplotlib.figure import Figure
from mpi4py import MPI

import spdefenics as spde

LANGMUIR = {"f": "u/(1 + abs(u))", "g": "3*(1 - u^2)/(1 + u^2)"}
OPERATOR = {"a": [["1 + x^2", "x*y/2"], ["x*y/2", "1 + y^2"]], "b": ["-2*y", "2*x"], "c": "1 + x"}
STEP = "where(x < 0.1, 1, 0)"  # across the cells


class Case(NamedTuple):
    """`refine` and `steps` list the levels and, last, the reference."""

    domain: Callable[[], spde.Domain]
    equation: dict[str, Any]
    T: float
    exponents: tuple[float, float]
    refine: list[int]
    steps: list[int]
    samples: int

    def shrunk(self) -> "Case":
        """Return the case at a size that shows only that the script works."""
        return self._replace(refine=[0, 1, 2], steps=[2, 4, 16], samples=32)


CASES = {
    "square": Case(
        domain=lambda: spde.Domain.square(4),
        equation={},
        T=1 / 16,
        exponents=(0.5, 2),
        refine=[0, 1, 2, 4],
        steps=[8, 16, 32, 64, 128, 2048],
        samples=64,
    ),
    "disk": Case(
        domain=lambda: spde.Domain.disk(0.5),
        equation={**OPERATOR, **LANGMUIR, "u0": STEP},
        T=1 / 4,
        exponents=(1, 2),
        refine=[0, 1, 2, 3, 5],
        steps=[8, 16, 32, 64, 128, 1024],
        samples=32,
    ),
    "cube": Case(
        domain=lambda: spde.Domain.cube(2),
        equation={},
        T=1 / 16,
        exponents=(1, 2.5),
        refine=[0, 1, 2, 3],
        steps=[4, 8, 16, 32, 512],
        samples=32,
    ),
    "ball": Case(
        domain=lambda: spde.Domain.ball(0.6),
        equation={**LANGMUIR, "u0": STEP},
        T=1 / 8,
        exponents=(1.5, 2.5),
        refine=[0, 1, 2, 3],
        steps=[4, 8, 16, 32, 256],
        samples=32,
    ),
}
AXES = ("space", "time")
MEASURES = ("error", "weighted_error")
ALLOWED = 4.5  # standard errors; the largest of many noisy values lies above the true maximum


def run(case: Case, r: float, out: Path) -> spde.Convergence:
    noise = spde.SpectralNoise(r=r, modes="all")
    return spde.converge(
        spde.Problem(case.domain(), T=case.T, noise=noise, **case.equation),
        scheme="euler",
        refine=case.refine[-1],
        steps=case.steps[-1],
        levels={"refine": case.refine[:-1], "steps": case.steps[:-1]},
        samples=case.samples,
        out=out,
    )


def rate_row(name: str, r: float, study: spde.Convergence) -> str:
    summary, cells = study.summary(), []
    for axis in AXES:
        for measure in MEASURES:
            own = summary[axis][measure]
            cells.append(f"{own['rate']:.2f} ± {own['rate_interval'][1] - own['rate']:.2f}")
        cells.append(f"{summary['noise'][f'{axis}_rate']:g}")
    return f"| {name} | {summary['dofs']:,} | {r:g} | {' | '.join(cells)} |"


def against_exact(
    name: str, case: Case, studies: dict[float, spde.Convergence]
) -> Iterator[tuple[str, float]]:
    """Yield a table's row for each study, axis and measure, with its gap in standard errors."""
    domain, steps = case.domain(), case.steps[-1]
    *coarser, reference = (Eigenpairs(domain.refined(n, nested=True).mesh) for n in case.refine)
    levels = {
        "space": [(each, steps) for each in coarser],
        "time": [(reference, count) for count in case.steps[:-1]],
    }
    for r, study in studies.items():
        for axis in AXES:
            found, q = study.summary()[axis], reference.values**-r
            plain = [error_history(*at, reference, steps, q=q, T=case.T) for at in levels[axis]]
            weighted = [e * np.linspace(0, case.T, len(e) + 1)[1:] for e in plain]
            for measure, histories in zip(MEASURES, (plain, weighted), strict=True):
                own, exact = found[measure], np.array([each.max() for each in histories])
                excess, gap = own["value"] / exact - 1, abs(own["value"] - exact) / own["stderr"]
                rate = np.polyfit(np.log(found["size"]), np.log(exact), 1)[0]
                row = (
                    f"| {name} | {r:g} | {axis} | {measure.replace('_', ' ')} | {own['rate']:.2f} "
                    f"| {rate:.2f} | {excess.min():+.1%} to {excess.max():+.1%} | {gap.max():.1f} |"
                )
                yield row, gap.max()


def draw_blow_up(study: spde.Convergence, path: Path) -> None:
    """Draw the errors over h² and over k. For a step, they meet on a line of slope −3/4."""
    figure = Figure(figsize=(9, 3.7), layout="constrained")
    panels = zip(figure.subplots(1, 2), AXES, ("h", "k"), (2, 1), ("h^2", "k"), strict=True)
    for panel, axis, symbol, order, scale in panels:
        t, sizes = study.data[f"{axis}_t"].values, study.data[f"{axis}_size"].values
        scaled = study.data[f"{axis}_history"].values / sizes[:, None] ** order
        for size, error in zip(sizes, scaled, strict=True):
            own = np.isfinite(error)
            panel.loglog(t[own], error[own], label=f"${symbol}$ = {size:.2g}")
        guide = t**-0.75 * 1.5 * np.nanmax((scaled * t**0.75)[-1, : len(t) // 8 + 1])
        panel.loglog(t, guide, "k--", lw=1, label="$t^{-3/4}$")
        panel.set(xlabel="$t_n$", ylabel=f"error at $t_n$ / ${scale}$", title=f"levels in {axis}")
        panel.spines[["top", "right"]].set_visible(False)
        panel.legend(frameon=False, loc="lower left")
    figure.savefig(path, dpi=130)


def report(cases: dict[str, Case], studies: dict[str, dict], out: Path) -> bool:
    """Print the tables and draw the blow-up. Return whether the exact errors were met."""
    print("Least-squares rates, with the half-widths of their 95% intervals\n")
    print("| domain | dofs | r | space | weighted | theorem | time | weighted | theorem |")
    print("|---" * 9 + "|")
    for name, own in studies.items():
        print(*(rate_row(name, r, study) for r, study in own.items()), sep="\n")
    draw_blow_up(studies["disk"][max(studies["disk"])], out / "blow_up.png")

    print("\nAgainst the sampling-free errors; the gap is the largest, in standard errors\n")
    print("| domain | r | levels in | measure | rate | exact rate | value / exact − 1 | gap |")
    print("|---" * 8 + "|")
    gaps = []
    for name, case in cases.items():
        for row, gap in against_exact(name, case, studies[name]) if not case.equation else ():
            print(row, flush=True)
            gaps.append(gap)
    print(f"\nThe largest gap is {np.max(gaps):.1f} standard errors; {ALLOWED} are allowed.")
    return bool(np.max(gaps) <= ALLOWED)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", choices=["quick", "full"], default="full")
    parser.add_argument("--out", type=Path, help="default: results/higher-dimensions-SIZE")
    arguments = parser.parse_args()
    out = arguments.out or Path(f"results/higher-dimensions-{arguments.size}")
    cases = {name: c if arguments.size == "full" else c.shrunk() for name, c in CASES.items()}

    began, studies = time.monotonic(), {}
    for name, case in cases.items():
        studies[name] = {r: run(case, r, out / f"{name}_r{r:g}") for r in case.exponents}
        labelled = {f"r = {r:g}": study for r, study in studies[name].items()}
        spde.plot_convergence(labelled, out / f"{name}.png")

    others = MPI.COMM_WORLD.gather(time.process_time())
    if others is None:
        return 0
    agreed = report(cases, studies, out)
    cpu, wall = time.process_time() + sum(others[1:]), time.monotonic() - began
    print(f"This run took {wall / 60:.1f} minutes, and {cpu / 60:.1f} CPU minutes on all ranks.")
    return 0 if agreed else 1


if __name__ == "__main__":
    sys.exit(main())
