"""Diffusion in 2D through a measured conductivity, from a random initial value.

./run mpirun -n 2 python demos/ellipse.py [samples [steps]]
"""

import sys
from pathlib import Path

import numpy as np

import spdefenics as spde

MESH = Path(__file__).parent / "../meshes/ellipse.msh"
OUT = "results/ellipse"

# An invented survey on a 5 x 3 grid, in place of your data: a poor conductor with one good vein.
READINGS = [
    [0.01, 0.02, 0.01],
    [0.01, 0.01, 0.02],
    [0.90, 0.60, 0.01],
    [0.02, 0.01, 0.01],
    [0.01, 0.02, 0.01],
]


def main(samples=1024, steps=256):
    problem = spde.Problem(
        MESH,
        data={"log_a": np.log(READINGS)},  # an array spans the domain's bounding box
        a="exp(log_a(x, y))",
        g="2*u",
        noise=spde.SpectralNoise(r=1.5, modes=64, operator="laplacian"),
        u0="exp(xi - 1/8)",  # log-normal, with mean 1
        initial_noise=spde.MaternNoise(length=0.3, variance=1 / 4, modes=96),
        T=0.5,
    )
    observe = {"heat": "u", "vein": {"at": [0, 0]}, "beside": {"at": [0.6, 0]}}
    result = spde.simulate(problem, steps=steps, samples=samples, seed=1, observe=observe)
    print(result)
    result.save(OUT, overwrite=True)
    result.save_pictures(OUT)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
