"""Diffusion in 2D through a measured conductivity, from a random initial value.

./run mpirun -n 2 python demos/ellipse.py [samples [steps]]
"""

import sys
from pathlib import Path

import numpy as np
from dolfinx import fem
from scipy.interpolate import RegularGridInterpolator

import spdefenics as spde

MESH = Path(__file__).parent / "../meshes/ellipse.msh"
OUT = "results/ellipse"

# An invented survey on a 5 x 3 grid, in place of your data: a poor conductor with one good vein.
GRID = np.linspace(-1, 1, 5), np.linspace(-0.6, 0.6, 3)
READINGS = [
    [0.01, 0.02, 0.01],
    [0.01, 0.01, 0.02],
    [0.90, 0.60, 0.01],
    [0.02, 0.01, 0.01],
    [0.01, 0.02, 0.01],
]


def conductivity(domain):
    """Return the survey as a DOLFINx function, interpolating its logarithm."""
    survey = RegularGridInterpolator(GRID, np.log(READINGS), bounds_error=False, fill_value=None)
    a = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
    a.interpolate(lambda x: np.exp(survey(x[:2].T)))
    return a


def main(samples=1024, steps=256):
    domain = spde.Domain(MESH)
    problem = spde.Problem(
        domain,
        a=conductivity(domain),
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
