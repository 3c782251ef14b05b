"""Stored nodal values as DOLFINx functions, and as values on the nodes that pictures use."""

from functools import cached_property

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from spdefenics.blocks.block import Array
from spdefenics.domain.domain import Domain
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.recent import Recent

_SPACES = Recent[fem.FunctionSpace]()


class FieldSpace:
    """The Lagrange space of a result's fields, whose values are stored in `coordinates`' order."""

    def __init__(self, domain: Domain, degree: int, coordinates: Array) -> None:
        self.domain = domain
        mesh = domain.mesh
        self.space = _SPACES.get(
            self,
            lambda: fem.functionspace(mesh, ("Lagrange", degree)),
            key=lambda: (id(mesh), degree),
        )
        nodes = domain.dof_coordinates(self.space)
        self._order = _matching(nodes, coordinates[:, : domain.ambient_dim])

    def function(self, values: Array, name: str = "u") -> fem.Function:
        """Return the function with these stored values."""
        function = fem.Function(self.space, name=name)
        function.x.array[:] = values[self._order]
        return function

    @cached_property
    def display_space(self) -> fem.FunctionSpace:
        """A space whose nodes carry the fields, the curved sides, and both ends of a period."""
        mesh, degree = self.domain.unwrapped.mesh, self.space.ufl_element().degree
        shown = max(degree, mesh.geometry.cmaps[0].degree)
        if mesh is self.space.mesh and shown == degree:
            return self.space
        return fem.functionspace(mesh, ("Lagrange", shown))

    def displayed(self, values: Array) -> Array:
        """Return a field's values at the nodes of `display_space`."""
        if self.display_space is self.space:
            return values[self._order]
        nodes = self.display_space.element.interpolation_points
        basis = np.asarray(self.space.element.basix_element.tabulate(0, nodes))[0, :, :, 0]
        rows = self.display_space.dofmap.list
        lifted = np.empty(rows.max() + 1)
        lifted[rows] = values[self._order][self.space.dofmap.list] @ basis.round(12).T
        return lifted


def _matching(nodes: Array, stored: Array) -> NDArray[np.intp]:
    """Return the stored index of each of our nodes: another DOLFINx may number them otherwise."""
    tolerance = 1e-10 * np.ptp(nodes, axis=0).max() + 1e-14 * np.abs(nodes).max()
    if nodes.shape == stored.shape:
        if np.abs(nodes - stored).max() <= tolerance:
            return np.arange(len(nodes))
        from scipy.spatial import KDTree

        distances, order = KDTree(stored).query(nodes)
        if distances.max() <= tolerance and len(np.unique(order)) == len(order):
            return order
    raise InputError(
        "The result's dof_coordinates are not the nodes of its mesh, so its fields cannot be "
        "placed. Load the result as it was saved, or run the study again."
    )
