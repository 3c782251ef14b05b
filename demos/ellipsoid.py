"""A population in 3D: logistic growth in a random environment, inside a hostile wall.

./run mpirun -n 2 python demos/ellipsoid.py [samples [steps]]
"""

import sys
from pathlib import Path

import ufl

import spdefenics as spde

MESH = Path(__file__).parent / "../meshes/ellipsoid.msh"
OUT = "results/ellipsoid"


def colony(x):
    offset = x - ufl.as_vector([0.5, 0, 0])
    return ufl.exp(-10 * ufl.dot(offset, offset))


def main(samples=512, steps=256):
    problem = spde.Problem(
        MESH,
        a=0.03,
        f=lambda t, x, u: 4 * u * (1 - abs(u)),
        g=lambda t, x, u: 0.5 * u,
        u0=colony,
        noise=spde.MaternNoise(length=0.6, smoothness=2.5, modes=64),
        calculus="stratonovich",
        T=2,
    )
    observe = {
        "population": "u",
        "far_end": {"at": [-0.5, 0, 0]},
        "arrival": {"first_passage": "far_end", "above": 0.1},
    }
    result = spde.simulate(problem, steps=steps, samples=samples, seed=1, observe=observe)
    print(result)
    result.save(OUT, overwrite=True)
    result.save_pictures(OUT)
    result.plot_path(result.extreme("population"), f"{OUT}/largest.png")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
