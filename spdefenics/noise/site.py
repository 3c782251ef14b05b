"""Where a noise acts: what its kind may ask about the mesh and the equation."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from spdefenics.blocks.block import Array
from spdefenics.blocks.compiler import compile_form
from spdefenics.fem.forms import Forms
from spdefenics.fem.space import Indices, Space, integrate
from spdefenics.model.placeholders import is_zero
from spdefenics.model.terms import Label
from spdefenics.noise.cost import MeshSize


@dataclass(frozen=True)
class Site:
    """An unknown's forms on one mesh, which lend a spectral noise its operator and boundary.

    Attributes:
        forms: The unknown's plain forms.
        smoothing: How many derivatives the equation adds to the noise: 1 for diffusion, 0 where
            a = 0 or for a field that is drawn once, and one fewer under a divergence.
        duration: How long the noise acts: T, or 0 for a field that is drawn once.
        direct: Whether the solves of a step may factorise.
        direct_eigenproblem: Likewise for an eigenproblem.
        base_cells: Those of the run's first mesh. A finer one's field is coupled to that one's.
    """

    forms: Forms
    smoothing: float = 0
    duration: float = 0.0
    direct: bool = True
    direct_eigenproblem: bool = True
    base_cells: float = np.inf

    @property
    def space(self) -> Space:
        return self.forms.space

    @property
    def free(self) -> Indices:
        return self.forms.free

    @functools.cached_property
    def free_count(self) -> int:
        """How many dofs of the whole mesh have no Dirichlet data."""
        return int(self.space.layout.sum(np.count_nonzero(self.space.layout.owned[self.free])))

    def size(self, dofs: int) -> MeshSize:
        """Return the space's size, for a noise that lives on `dofs` of its nodes."""
        space = self.space
        return MeshSize(space.domain.dim, space.degree, space.whole_cells, dofs, space.lumped)

    @functools.cached_property
    def weights(self) -> Array:
        """Each node's share of the volume. Unlike row sums, these are positive for P2 too."""
        diagonal = self.space.mass.diagonal()
        volume, trace = self.space.layout.sum(np.array([self.space.mass.sum(), diagonal.sum()]))
        return np.asarray(diagonal * (volume / trace))

    @functools.cached_property
    def reaction(self) -> Array:
        """c, around each node."""
        return self._around_nodes("c", lambda c: c)

    @functools.cached_property
    def slowness(self) -> Array:
        """det(a)^(−1/2) around each node, to which the density of modes is proportional."""
        dim = self.space.domain.dim

        def of(a: Any) -> Any:
            a = self.space.tangential(a)
            return ufl.det(a) ** -0.5 if a.ufl_shape else a ** (-dim / 2)

        return self._around_nodes("a", of)

    def _around_nodes(self, label: Label, function: Callable[[Any], Any]) -> Array:
        """Return the average, at each node, of the cell means of a function of one letter."""
        space, means, varying = self.space, np.zeros(self.space.domain.cells), []
        for region, cells in self.forms.regions():
            letter = self.forms.equation.letter(label, region.part)
            value = ufl.as_ufl(function(self.forms.symbols(letter)) if letter else 0)
            if is_zero(value) or isinstance(value, ufl.classes.RealValue):
                means[cells] = float(value)
            else:
                varying.append((value, cells))
        if varying:
            cellwise = fem.functionspace(space.mesh, ("DG", 0, (2,)))
            test = ufl.TestFunction(cellwise)
            form = integrate(*((test[0] + x * test[1], space.dx(cells)) for x, cells in varying))
            sums = fem.assemble_vector(compile_form(form)).array.reshape(-1, 2)
            volume, integral = sums[cellwise.dofmap.list[:, 0]].T
            np.divide(integral, volume, out=means, where=volume > 0)
        dofs = space.dofmap.ravel()
        totals, counts = (
            np.bincount(dofs, np.repeat(means, space.dofmap.shape[1])),
            np.bincount(dofs),
        )
        return space.layout.combine(totals) / space.layout.combine(counts)
