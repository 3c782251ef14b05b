"""A careful FEniCSx loop for the heat equation with additive noise, by lumped Crank–Nicolson."""

import numpy as np
import ufl
from baseline import direct_ksp
from dolfinx import fem, mesh
from dolfinx.fem import petsc

from spdefenics.planning.memory import Needs
from spdefenics.planning.setup import Setup

AT_NODES = ufl.dx(scheme="vertex", degree=1)


def noise_of(problem):
    """Return the field that a run chooses for a problem's one noise."""
    setup = Setup(problem, {"steps": 1})
    with setup.working():
        (field,) = setup.finest(Needs(samples=8))[1].fields.values()
    return field


class Heat:
    """du = a Δu dt + dW, with u = 0 on the boundary."""

    def __init__(self, space, a, k):
        self.space, self.a, self.k = space, a, k
        self.u, self.dW, self._middle = (fem.Function(space) for _ in range(3))
        topology, dim = space.mesh.topology, space.mesh.topology.dim
        topology.create_connectivity(dim - 1, dim)
        wall = fem.locate_dofs_topological(space, dim - 1, mesh.exterior_facet_indices(topology))
        self._held, self.rhs = fem.dirichletbc(0.0, wall, space), petsc.create_vector(space)
        self._load = fem.form((self.u + self.dW / 2) * ufl.TestFunction(space) * AT_NODES)
        self._solve = self.solver(0.5)

    def solver(self, share):
        """Return what assembles a form, and solves M + share k A for it into a Function."""
        w, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        size = fem.Constant(self.space.mesh, share * self.k * self.a)
        left = w * v * AT_NODES + size * ufl.dot(ufl.grad(w), ufl.grad(v)) * ufl.dx
        matrix = petsc.assemble_matrix(fem.form(left), bcs=[self._held])
        matrix.assemble()
        ksp = direct_ksp(matrix, "lu", "petsc")

        def solve(form, out):
            self.rhs.zeroEntries()
            petsc.assemble_vector(self.rhs, form)
            self._held.set(self.rhs.array_w)
            ksp.solve(self.rhs, out.x.petsc_vec)

        return solve

    def step(self):
        """Take a step with the increment in `dW`."""
        self._solve(self._load, self._middle)
        np.subtract(2 * self._middle.x.array, self.u.x.array, out=self.u.x.array)
