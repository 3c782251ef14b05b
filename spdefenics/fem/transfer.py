"""Transfer between a mesh and its refinements, and of users' data onto either."""

import numpy as np
from dolfinx import fem
from scipy import sparse

from spdefenics.blocks.block import Array
from spdefenics.domain.domain import Domain
from spdefenics.domain.grid import first_uses
from spdefenics.domain.refine import in_ancestor
from spdefenics.fem.space import Indices, Space
from spdefenics.runtime.errors import InputError


def ancestors(fine: Domain, coarse: Domain) -> Indices:
    """Return, for each cell of `fine`, the cell of `coarse` that it was cut from."""
    cells = np.arange(fine.cells, dtype=np.int32)
    while fine is not coarse:
        assert fine.refinement is not None
        cells, fine = fine.refinement.parent_cells[cells].astype(np.int32), fine.refinement.parent
    return cells


def prolongation(coarse: Space, fine: Space) -> sparse.csr_array:
    """Return the matrix that writes a function of `coarse` in the basis of `fine`.

    It works in reference coordinates, so it also holds where a refinement moved boundary nodes.
    """
    cells, nodes = first_uses(fine.dofmap)
    cells, points = in_ancestor(fine.domain, coarse.domain, cells, fine.nodes[nodes])
    values = coarse.basis_at(points)
    rows, columns = np.nonzero(abs(values) > 1e-12)
    entries = (values[rows, columns], (rows, coarse.dofmap[cells[rows], columns]))
    return sparse.csr_array(entries, shape=(fine.dofs, coarse.dofs))


def injection(prolong: sparse.csr_array) -> sparse.csr_array:
    """Return the matrix that reads a fine function at the coarse nodes, which are fine ones too."""
    alone = np.flatnonzero(np.diff(prolong.indptr) == 1)
    nodes = alone[np.argsort(prolong.indices[prolong.indptr[alone]])]
    return sparse.eye_array(prolong.shape[0], format="csr")[nodes]


def adopt(domain: Domain, data: fem.Function) -> fem.Function:
    """Return a user's function on `domain`'s mesh, in the same kind of element."""
    source = data.function_space.mesh
    if source is domain.mesh:
        return data
    owner: Domain | None = domain
    while owner is not None and owner.mesh is not source:
        owner = owner.refinement.parent if owner.refinement else None

    def values(x: Array) -> Array:
        if owner is not None:
            cells = np.repeat(ancestors(domain, owner), x.shape[1] // domain.cells)
        elif source.geometry.dim != domain.ambient_dim:
            cells = np.array([-1], np.int32)
        else:
            # Data may jump at a node, so each cell looks for them a little way inside itself.
            points = x[: domain.ambient_dim].T.reshape(domain.cells, -1, domain.ambient_dim)
            inside = points + 1e-4 * (points.mean(axis=1, keepdims=True) - points)
            cells = Domain(source).locate(np.concatenate(inside))[0].astype(np.int32)
        if np.any(cells < 0):
            raise InputError(
                f"The Function {data.name!r} lives on a mesh that does not cover the domain. "
                "Define it on `domain.mesh`."
            )
        return data.eval(np.ascontiguousarray(x.T), cells).T

    element = data.function_space.ufl_element()
    if element.cell != domain.mesh.ufl_cell():
        raise InputError(
            f"The Function {data.name!r} lives on cells of another shape than the domain's. "
            "Interpolate it onto `domain.mesh`."
        )
    adopted = fem.Function(fem.functionspace(domain.mesh, element))
    adopted.interpolate(values)
    return adopted
