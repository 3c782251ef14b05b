"""Read numbers off a block: integrals, and values at the nodes."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from spdefenics.blocks.block import LANES, Array, Operation, new_block
from spdefenics.blocks.kernel import Blocks, assembler, own_blocks
from spdefenics.fem.space import Indices, Space, integrate, polynomial_degree
from spdefenics.fem.symbols import Symbols
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.expressions.arithmetic import ZERO
from spdefenics.model.placeholders import is_zero, reads
from spdefenics.runtime.layout import Layout


@dataclass
class Integral:
    """An integral, with the values[sample] that `fused_integrals` finds for it."""

    integrand: Any
    measure: ufl.Measure
    at_nodes: Any = ZERO  # a further part of the integrand, which takes nodal quadrature
    values: Array = field(init=False)


def measure_of(
    symbols: Symbols, integrand: Coefficient, region: str | None, boundary: str | None
) -> ufl.Measure:
    """Return where an observable is integrated, and by which rule."""
    space = symbols.space
    extra = np.clip(polynomial_degree(symbols(integrand)) - 2 * space.degree, 0, 2)
    degree, domain = space.quadrature_degree + int(extra), space.domain
    if boundary is not None:
        measure = space.ds(domain.boundary(boundary), degree)
    else:
        measure = space.dx(None if region is None else domain.region(region), degree)
    read = integrand.reads
    is_of_fields = read.random & {*symbols.problem.random_fields} and not read.unknowns
    is_resolved = not (integrand.tested.x or read.data or read.tables or read.points)
    if is_of_fields and is_resolved and not space.plain:  # only the nodes have all their variance
        return space.at_nodes(measure, weighted=True)
    # A lumped run conserves and bounds the nodal sums, so those are what it must report.
    at_nodes = integrand.reads.unknowns and not integrand.reads.grad
    return space.lumpable(measure) if at_nodes else measure


def split_at_nodes(integrand: Any) -> tuple[Any, Any]:
    """Split a sum into the terms that read the unknowns' values alone, and the others."""
    operands, read = integrand.ufl_operands, reads(integrand)
    if not read.grad:
        return (integrand, ZERO) if read.unknowns else (ZERO, integrand)
    if isinstance(integrand, classes.Sum):
        one, other = (split_at_nodes(operand) for operand in operands)
        return one[0] + other[0], one[1] + other[1]
    if isinstance(integrand, classes.Product | classes.Division) and not integrand.ufl_free_indices:
        for place in (0, 1) if isinstance(integrand, classes.Product) else (0,):
            if not (reads(operands[1 - place]).unknowns or operands[place].ufl_free_indices):
                parts = split_at_nodes(operands[place])
                first, second = (type(integrand)(x, operands[1 - place]) for x in parts)
                return first, second
    return ZERO, integrand


def fused_integrals(space: Space, blocks: Blocks, integrals: Sequence[Integral]) -> list[Operation]:
    """Bind all integrals as one form, so that the mesh is walked once for each measure."""
    if not integrals:
        return []
    out = new_block(len(integrals), next(iter(blocks.values())).shape[1])
    test = ufl.TestFunction(fem.functionspace(space.mesh, ("DG", 0, (len(integrals),))))
    sums: defaultdict[ufl.Measure, Any] = defaultdict(int)
    for row, integral in enumerate(integrals):
        integral.values = out[row]
        sums[integral.measure] += integral.integrand * test[row]
        if not is_zero(integral.at_nodes):
            sums[space.lumpable(integral.measure)] += integral.at_nodes * test[row]
    form = integrate(*((term, measure) for measure, term in sums.items()))
    return integrator(space, form, blocks, out)


def integrator(space: Space, form: ufl.Form, blocks: Blocks, out: Array) -> list[Operation]:
    """Bind `out[i]` = the integral, over the whole mesh, that tests with component i."""
    operations = assembler(form, blocks, out, rows=np.arange(len(out), dtype=np.int32)[None])
    if space.layout.is_shared:
        operations.append(lambda: space.layout.add_up(out))
    return operations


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
        form = integrate((expression * v, nodes))
        blocks = {**own_blocks(form), **(blocks or {})}
        width = next(iter(blocks.values())).shape[1] if blocks else LANES

        weights = new_block(len(dofs) + 1, LANES)
        for operation in assembler(v * nodes, {}, weights, rows=rows):
            operation()
        self._nodes = Layout(len(dofs)) if space.broken else space.layout.of(dofs)
        self._scale = 1 / self._nodes.combine(weights[:-1, :1])
        self._sums = new_block(len(dofs) + 1, width)
        self._operations = assembler(form, blocks, self._sums, rows=rows)

    def __call__(self) -> Array:
        """Return values[node, sample], in an array that the next call reuses."""
        for operation in self._operations:
            operation()
        values = self._nodes.combine(self._sums[:-1])
        values *= self._scale
        return values
