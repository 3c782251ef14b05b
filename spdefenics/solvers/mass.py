"""A single solve with a mass matrix, for which setting up a block solver would not pay."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from spdefenics.blocks.block import Array
from spdefenics.runtime.layout import Layout
from spdefenics.solvers.spread import added_up


def solve_with_mass(mass: sparse.csr_array, load: Array, layout: Layout) -> Array:
    """Collective. Return mass⁻¹ load, by CG. The diagonal preconditions it on every mesh."""
    load = layout.combine(load.copy())[layout.owned]
    if not (scale := layout.max(abs(load).max(initial=0))):
        return np.zeros(layout.size)
    matrix = added_up(mass, layout)
    ksp, (x, b) = PETSc.KSP().create(matrix.comm), matrix.createVecs()
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setTolerances(rtol=1e-15, atol=0, max_it=2000)
    b.array[:] = load / scale
    ksp.solve(b, x)
    assert ksp.is_converged
    solution = scale * x.array
    for handle in (ksp, x, b, matrix):
        handle.destroy()
    return layout.spread(solution)
