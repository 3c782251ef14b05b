"""Strong errors of two linear equations, without sampling and without spdefenics."""

import functools

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem, geometry
from dolfinx import mesh as meshes
from mpi4py import MPI


class Eigenpairs:
    """All of the Dirichlet Laplacian's eigenpairs on a mesh, orthonormal in L²."""

    def __init__(self, mesh: meshes.Mesh, degree: int = 1) -> None:
        self.space = fem.functionspace(mesh, ("Lagrange", degree))
        w, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        stiffness, self.mass = (
            fem.assemble_matrix(fem.form(integrand * ufl.dx)).to_scipy().copy()
            for integrand in (ufl.dot(ufl.grad(w), ufl.grad(v)), w * v)
        )
        mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
        facets = meshes.exterior_facet_indices(mesh.topology)
        fixed = fem.locate_dofs_topological(self.space, mesh.topology.dim - 1, facets)
        free = np.setdiff1d(np.arange(self.mass.shape[0]), fixed)
        self.values, inner = scipy.linalg.eigh(
            *(matrix[free][:, free].toarray() for matrix in (stiffness, self.mass))
        )
        self.vectors = np.zeros((self.mass.shape[0], len(free)))
        self.vectors[free] = inner

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the eigenfunctions' values[point, mode], found by searching for each point."""
        mesh, function = self.space.mesh, fem.Function(self.space)
        tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-10)
        nearby = geometry.compute_collisions_points(tree, points)
        holding = geometry.compute_colliding_cells(mesh, nearby, points)
        assert np.diff(holding.offsets).all()
        cells, columns = holding.array[holding.offsets[:-1]], []
        for vector in self.vectors.T:
            function.x.array[:] = vector
            columns.append(function.eval(points, cells).ravel())
        return np.transpose(columns)


@functools.cache
def _overlaps(level: Eigenpairs, reference: Eigenpairs) -> tuple[np.ndarray, ...]:
    """Return the modes i and j that overlap, and (eᵢ, e_ref,j)² for each such pair."""
    if level is reference:
        modes = np.arange(len(level.values))
        return modes, modes, np.ones(len(modes))
    lifted = level.at(reference.space.tabulate_dof_coordinates())
    squares = ((reference.mass @ lifted).T @ reference.vectors) ** 2
    i, j = np.nonzero(squares > 1e-18)
    return i, j, squares[i, j]


def error_history(
    level: Eigenpairs,
    steps: int,
    reference: Eigenpairs,
    reference_steps: int,
    *,
    q: np.ndarray,
    T: float,
) -> np.ndarray:
    """Return (E‖Uⁿ − U_ref(tₙ)‖²)^½, n = 1…steps, for du = Δu dt + dW and u(0) = 0.

    `q` holds the variances of the reference's modes. In a level's own eigenfunctions the scheme is
    diagonal, so the answer is a sum of geometric series over pairs of modes.
    """
    k, stride = T / reference_steps, reference_steps // steps
    i, j, overlap = _overlaps(level, reference)
    own, fine = 1 / (1 + stride * k * level.values), 1 / (1 + k * reference.values)
    within = fine ** np.arange(1, stride + 1)[:, None]  # what is left after each fine step

    def series(first: np.ndarray, ratio: np.ndarray) -> np.ndarray:
        total, term = np.empty(steps), first.copy()
        for n in range(steps):
            total[n] = term.sum()
            term *= ratio
            if n % 16 == 0:  # most terms die at once
                alive = term > 1e-20 * total[0]
                term, ratio = term[alive], ratio[alive]
        return k * np.cumsum(total)

    received = np.bincount(i, overlap * q[j], len(own))
    of_level = series(stride * received * own**2, own**2)
    of_reference = series(q * (within**2).sum(axis=0), fine ** (2 * stride))
    mixed = series(overlap * (q * within.sum(axis=0))[j] * own[i], own[i] * fine[j] ** stride)
    return np.sqrt(of_level + of_reference - 2 * mixed)


def anderson_history(cells: int, steps: int, reference_steps: int, *, r: float) -> np.ndarray:
    """Return the same for du = u″ dt + u dW on (0, 1) to T = 1, from a step down at x = ½.

    Both levels have an even number of `cells`. The equation is linear, so the second moments of
    the modes' coefficients obey a closed recursion.
    """
    pairs = Eigenpairs(meshes.create_unit_interval(MPI.COMM_SELF, cells))
    gauss = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)  # exact for the cubic u ΔW v
    x, weight = (np.arange(cells)[:, None] + gauss).ravel() / cells, 0.5 / cells
    modes = pairs.at(np.outer(x, [1, 0, 0]))
    k, stride = 1 / reference_steps, reference_steps // steps
    covariance = k * weight**2 * (modes * pairs.values**-r) @ modes.T

    def noise(moments: np.ndarray) -> np.ndarray:
        return modes.T @ (covariance * (modes @ moments @ modes.T)) @ modes

    own, fine = 1 / (1 + stride * k * pairs.values), 1 / (1 + k * pairs.values)
    u0, squares = weight * (x < 0.5) @ modes, []
    level = reference = mixed = np.outer(u0, u0)
    for _ in range(steps):
        level = np.outer(own, own) * (level + stride * noise(level))
        frozen = mixed  # the level's noise term keeps the value from its step's start
        for _ in range(stride):
            reference = np.outer(fine, fine) * (reference + noise(reference))
            mixed, frozen = (mixed + noise(frozen)) * fine, frozen * fine
        mixed = own[:, None] * mixed
        squares.append(np.trace(level + reference - 2 * mixed))
    return np.sqrt(squares)
