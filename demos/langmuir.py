"""Strong convergence in 1D: Langmuir's model with step data, for a smooth and a rough noise.

./run mpirun -n 2 python demos/langmuir.py [samples [steps]]
"""

import sys

import ufl

import spdefenics as spde


def langmuir(r):
    return spde.Problem(
        spde.Domain.interval(4),
        f=lambda t, x, u: u / (1 + abs(u)),
        g=lambda t, x, u: (1 - u**2) / (1 + u**2),
        u0=lambda x: ufl.conditional(x[0] < 0.5, 1, 0),
        noise=spde.SpectralNoise(r=r, modes="all"),
        T=0.125,
    )


def main(samples=128, steps=16384):
    # Each level is compared with 128 cells and `steps` steps, on the same Brownian paths.
    levels = {"refine": [0, 1, 2, 3], "steps": [steps // n for n in (256, 128, 64, 32, 16)]}
    run, studies = {"refine": 5, "steps": steps, "samples": samples, "seed": 1}, {}
    for name, r in {"smooth": 1.5, "white": 0}.items():
        studies[name] = spde.converge(langmuir(r), levels=levels, scheme="euler", **run)
        print(studies[name])
        studies[name].save(f"results/langmuir/{name}", overwrite=True)
    spde.plot_convergence(studies, "results/langmuir/convergence.png")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
