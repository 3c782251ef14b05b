"""Equations as text: Cahn-Hilliard-Cook beside a FEniCSx loop, and `pde` beside the letters.

The loop takes one sample at a time on a mixed P1 x P1 space, with the same mesh, scheme and noise.
It compiles its forms once, factorises once, and takes the fastest of PETSc's LU solvers.

    python equations.py CELLS      prints the table's rows as JSON
"""

import json
import sys
import warnings

import basix.ufl
import cases
import numpy as np
import ufl
from baseline import fastest, microseconds
from dolfinx import fem
from dolfinx.fem import petsc
from harness import best_in_turn
from mpi4py import MPI
from petsc4py import PETSc
from worker import step_cost

import spdefenics as spde

STEP, KAPPA, THETA = 1e-5, 1e-4, 1e-6
SAMPLES = 32


def cahn_hilliard_cook(cells, steps):
    return spde.Problem(
        spde.Domain.square(cells, periodic=True),
        pde=["du = laplace(mu)*dt + sqrt(2*theta)*div(dW)", "mu = u^3 - u - kappa*laplace(u)"],
        parameters={"kappa": KAPPA, "theta": THETA},
        noise={"r": 0, "modes": "all", "vector": True},
        u0={"u": "0.5*sin(2*pi*x)"},
        T=steps * STEP,
    )


def mixed_loop(mesh):
    """Return the state, and a function that steps it. White noise is constant in each cell."""
    p1 = basix.ufl.element("Lagrange", mesh.basix_cell(), 1)
    space = fem.functionspace(mesh, basix.ufl.mixed_element([p1, p1]))
    (u, mu), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    state, dW = fem.Function(space), fem.Function(fem.functionspace(mesh, ("DG", 0, (2,))))
    state.sub(0).interpolate(lambda x: 0.5 * np.sin(2 * np.pi * x[0]))
    old, dx = ufl.split(state)[0], ufl.dx(degree=2)

    left = u * v + STEP * ufl.dot(ufl.grad(mu), ufl.grad(v))
    left += (mu + u) * q - KAPPA * ufl.dot(ufl.grad(u), ufl.grad(q))
    load = fem.form((old * v - (2 * THETA) ** 0.5 * ufl.dot(dW, ufl.grad(v)) + old**3 * q) * dx)
    matrix = petsc.assemble_matrix(fem.form(left * dx))
    matrix.assemble()
    vector, rng = petsc.create_vector(space), np.random.default_rng(0)
    scale = np.sqrt(STEP * mesh.topology.index_map(2).size_local)  # the cells have equal areas

    def stepper(package):
        ksp = PETSc.KSP().create(MPI.COMM_SELF)
        ksp.setOperators(matrix)
        ksp.setType("preonly")
        ksp.getPC().setType("lu")
        ksp.getPC().setFactorSolverType(package)

        def step():
            rng.standard_normal(out=dW.x.array)
            dW.x.array[:] *= scale
            vector.zeroEntries()
            petsc.assemble_vector(vector, load)
            ksp.solve(vector, state.x.petsc_vec)

        return step

    return state, fastest(map(stepper, ("petsc", "mumps")))


def rows(cells, steps=64):
    problem = cahn_hilliard_cook(cells, steps)
    state, step = mixed_loop(problem.domain.mesh)
    loop, text = best_in_turn(
        lambda: microseconds(step, rounds=2), lambda: step_cost(problem, steps, SAMPLES), rounds=2
    )
    assert np.isfinite(state.x.array).all()
    yield f"Cahn–Hilliard–Cook, periodic {cells}² square", "a mixed FEniCSx loop", loop, text, 12

    letters = cases.langmuir(2, cells, cells, steps=steps)
    stated = letters.describe()
    line = f"du = (laplace(u) + {stated['f']})*dt + {stated['g']}*dW"
    kept = {key: stated[key] for key in ("u0", "noise", "T")}
    both = letters, spde.Problem(letters.domain, pde=line, **kept)
    times = best_in_turn(*(lambda each=each: step_cost(each, steps, SAMPLES) for each in both))
    yield f"Langmuir, {cells}² square", "the letters", *times, 1


if __name__ == "__main__":
    warnings.simplefilter("ignore", spde.StudyWarning)
    print(json.dumps(list(rows(int(sys.argv[1])))))
