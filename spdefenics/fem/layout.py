"""`MeshLayout`: the rows of a problem's unknowns on one mesh, and the space of each."""

import functools
from collections.abc import Mapping

from scipy import sparse

from spdefenics.blocks.block import Array
from spdefenics.fem.space import Space
from spdefenics.runtime.layout import Layout


class MeshLayout(Layout):
    """A layout whose nodes are the dofs of `spaces`, by unknown. Construction is collective."""

    def __init__(self, spaces: Mapping[str, Space]) -> None:
        self.spaces, parts = spaces, [space.layout for space in spaces.values()]
        sizes = {name: space.dofs for name, space in spaces.items()}
        super().__init__(sizes, parts[0].team, [ghosts for p in parts for ghosts in p.ghosts])

    @functools.cached_property
    def neighbours(self) -> sparse.csr_array:
        """Has an entry for each two rows whose dofs share a cell, whatever their unknowns."""
        cells = sparse.hstack([space.incidence() for space in self.spaces.values()], format="csr")
        return sparse.csr_array(cells.T @ cells)

    def locate(self, row: int) -> tuple[str, Array]:
        """Return a row's unknown and its position."""
        name = self.names[self.unknown_of[row]]
        return name, self.spaces[name].coordinates[self.node_of[row]]
