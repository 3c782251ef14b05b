"""Intermittency in the parabolic Anderson model. See docs/gallery.md.

./run mpirun -n 2 python demos/anderson.py [samples [steps]]
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import spdefenics as spde

OUT = "results/anderson"
ORDERS = np.arange(1, 7)


def report_moments(result):
    """Print and draw the moments of the mass. Those that few samples dominate issue a warning."""
    moments = [result.moment("mass", order) for order in ORDERS]
    print("\norder    E[mass^order]    95% interval")
    for order, moment in zip(ORDERS, moments, strict=True):
        low, high = moment.interval
        print(f"{order:5}    {moment.value:13.4g}    {low:.4g} to {high:.4g}")

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    growth, shares = figure.subplots(1, 2)
    values = np.array([moment.value for moment in moments])
    intervals = np.array([moment.interval for moment in moments]).T
    growth.errorbar(ORDERS, values, abs(intervals - values), fmt="o-", label="sampled")
    growth.plot(ORDERS, values[0] ** ORDERS, "k:", label="if every sample were the mean")
    growth.set(xlabel="order $p$", ylabel="E[mass$^p$]", yscale="log")
    growth.legend(frameon=False)

    largest_first = np.sort(abs(result.samples("mass")))[::-1]
    for order in (1, 2, 4, 6):
        total = np.cumsum(largest_first**order)
        shares.semilogx(np.arange(len(total)) + 1, total / total[-1], label=f"$p$ = {order}")
    shares.set(xlabel="the $n$ largest samples", ylabel="their share of the moment")
    shares.legend(frameon=False)
    figure.savefig(f"{OUT}/moments.png", dpi=150)


def main(samples=4096, steps=2048):
    problem = spde.Problem(
        spde.Domain.interval(128),
        a=0.01,
        g="0.6*u",
        noise=spde.SpectralNoise(r=0),  # white in space and time
        u0="sin(pi*x)",
        T=2,
    )
    observe = {"mass": "u", "peak": {"max": "u"}}
    result = spde.simulate(problem, steps=steps, samples=samples, seed=1, observe=observe)
    print(result)
    result.save(OUT, overwrite=True)
    result.save_pictures(OUT)
    if MPI.COMM_WORLD.rank == 0:
        report_moments(result)
        # No path was stored: this one is computed again from the seed.
        result.plot_path(result.extreme("mass"), f"{OUT}/extreme.png")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
