"""Read numbers off a block: integrals, point values, extrema, and values at the nodes."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from spdefenics.blocks.block import LANES, Array, Operation, new_block, product
from spdefenics.blocks.kernel import Blocks, assembler
from spdefenics.fem.forms import Symbols
from spdefenics.fem.space import Indices, Space, integrate, polynomial_degree
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.observables import Extremum, Integral, PointValue

type Scalar = Integral | PointValue | Extremum


def measure_of(integral: Integral, integrand: Any, space: Space) -> ufl.Measure:
    """Return where an observable is integrated, and by which rule."""
    extra = np.clip(polynomial_degree(integrand) - 2 * space.degree, 0, 2)
    degree, domain = space.quadrature_degree + int(extra), space.domain
    if integral.boundary is not None:
        return space.ds(domain.boundary(integral.boundary), degree)
    return space.dx(None if integral.region is None else domain.region(integral.region), degree)


class NodalValues:
    """An expression at the nodes `dofs` of `measure`; where it jumps, the cells' weighted mean."""

    def __init__(
        self,
        space: Space,
        expression: Any,
        measure: ufl.Measure,
        dofs: Indices,
        blocks: Blocks | None = None,
    ) -> None:
        # All other dofs go to one spare row.
        position = np.full(space.dofs, len(dofs), np.int32)
        position[dofs] = np.arange(len(dofs))
        rows, v, nodes = position[space.dofmap], ufl.TestFunction(space.V), space.at_nodes(measure)
        width = next(iter(blocks.values())).shape[1] if blocks else LANES

        weights = new_block(len(dofs) + 1, LANES)
        for operation in assembler(v * nodes, {}, weights, rows=rows):
            operation()
        self._scale = 1 / weights[:-1, :1]
        self._sums = new_block(len(dofs) + 1, width)
        form = integrate((expression * v, nodes))
        self._operations = assembler(form, blocks or {}, self._sums, rows=rows)

    def __call__(self) -> Array:
        """Return values[node, sample], in an array that the next call reuses."""
        for operation in self._operations:
            operation()
        values = self._sums[:-1]
        values *= self._scale
        return values


class Probes:
    """Evaluates observables on the blocks `u`, at the time that `symbols.t` holds."""

    def __init__(self, symbols: Symbols, u: Mapping[str, Array]) -> None:
        self._symbols, self._space, self._u = symbols, symbols.space, u
        self._blocks = {symbols.u[name]: block for name, block in u.items()}

    def scalars(self, observables: Sequence[Scalar], out: Array) -> list[Operation]:
        """Bind `out[i] = observables[i]`, for every sample."""
        integrals = {i: o for i, o in enumerate(observables) if isinstance(o, Integral)}
        operations = self._integrals(integrals, out) if integrals else []
        for i, observable in enumerate(observables):
            if isinstance(observable, PointValue):
                block = self._u[observable.unknown]
                operations.append(product(self._point_row(observable), block, out[i : i + 1]))
            elif isinstance(observable, Extremum):
                operations.append(self._extremum(observable, out[i]))
        return operations

    def nodal(self, of: Coefficient, region: str | None = None) -> Operation:
        """Bind a function that returns `of` at the region's nodes, [node, sample]."""
        space, expression = self._space, self._symbols(of)
        cells = None if region is None else space.domain.region(region)
        dofs = np.unique(space.dofmap if cells is None else space.dofmap[cells])
        for function, block in self._blocks.items():
            if expression is function:
                return (lambda: block) if cells is None else (lambda: block[dofs])  # noqa: B023
        return NodalValues(space, expression, space.dx(cells), dofs, self._blocks)

    def _integrals(self, integrals: Mapping[int, Integral], out: Array) -> list[Operation]:
        """Bind all integrals as one form, so that the mesh is walked once for each measure."""
        space = self._space
        test = ufl.TestFunction(fem.functionspace(space.mesh, ("DG", 0, (len(integrals),))))
        sums: defaultdict[ufl.Measure, Any] = defaultdict(int)
        for i, integral in enumerate(integrals.values()):
            integrand = self._symbols(integral.integrand)
            sums[measure_of(integral, integrand, space)] += integrand * test[i]
        terms = [(term, measure) for measure, term in sums.items()]
        rows = np.array([list(integrals)], np.int32)
        return assembler(integrate(*terms), self._blocks, out, rows=rows)

    def _point_row(self, observable: PointValue) -> sparse.csr_array:
        space = self._space
        cell, reference = space.locate(np.array(observable.point))
        weights = space.basis_at(reference[None])[0]
        return sparse.csr_array((weights, space.dofmap[cell], [0, len(weights)]), (1, space.dofs))

    def _extremum(self, observable: Extremum, out: Array) -> Operation:
        values = self.nodal(observable.of, observable.region)
        extreme = np.maximum if observable.sign > 0 else np.minimum
        return lambda: extreme.reduce(values(), axis=0, out=out)
