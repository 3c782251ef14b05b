"""Assemble a linear UFL form for a whole block, with FFCx's own kernel.

FFCx's C function is inlined into a loop over samples, which the C compiler vectorises. So any form
over cells and exterior facets works, and the arithmetic is that of `dolfinx.fem.assemble_vector`.
"""

import functools
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import classes
from ufl.algorithms import extract_arguments
from ufl.corealg.traversal import unique_pre_traversal

from spdefenics.blocks.block import LANES, Array, Operation, bind, new_block
from spdefenics.blocks.kernel_source import Walk, compiled

type Blocks = Mapping[Any, Array]  # by UFL function
type Indices = NDArray[np.int32]


class Sampled(fem.Function):
    """A function that differs between samples, and knows its own block.

    Its own values are a typical sample's. They stand in wherever it has no block.
    """

    block: Array | None = None


def own_blocks(form: ufl.Form) -> dict[Any, Array]:
    """Return the blocks of a form's `Sampled` functions."""
    sampled = (f for f in form.coefficients() if isinstance(f, Sampled))
    return {f: f.block for f in sampled if f.block is not None}


def assembler(
    form: ufl.Form, blocks: Blocks, out: Array, *, rows: Indices | None = None, add: bool = False
) -> list[Operation]:
    """Bind `out[:, s] = assemble_vector(form)` with each function of `blocks` set to its column s.

    Values are read at each call, after any constant's own `refresh`. `rows[cell]` replaces the
    test space's dof map; a single row serves all cells, which sums several functionals in one pass.
    A bilinear form needs `rows`, for each cell's matrix row by row. `out` may be a single column.
    """
    return Assembler(form, blocks, out, rows).bind(blocks, out, add=add)


class _Kernel(NamedTuple):
    """A compiled function. Among its `arrays`, a UFL terminal stands for its values, and None for
    the output."""

    function: Any
    entities: int
    arrays: list[Any]
    form: ufl.Form  # its functions and constants own the arrays' memory


class Assembler:
    """A form's kernels, which can be bound again to other blocks of the same shapes.

    Among those blocks a constant may have an array of its own.
    """

    def __init__(
        self, form: ufl.Form, blocks: Blocks, out: Array, rows: Indices | None = None
    ) -> None:
        self._form, blocks = form, {**own_blocks(form), **blocks}
        assert all(blocks[f].shape[1] == out.shape[1] for f in form.coefficients() if f in blocks)
        parts, is_single = defaultdict(list), out.shape[1] == 1
        for integral in form.integrals():
            space, kind = _nodal_space(integral, blocks, rows), integral.integral_type()
            # On facets, FFCx gives a rule of our own points a kernel to itself.
            is_apart = kind != "cell" and "quadrature_points" in integral.metadata()
            parts[kind, integral.subdomain_id(), id(space), is_apart].append((integral, space))
        self._kernels = []
        for part in parts.values():
            integrals, space = [integral for integral, _ in part], part[0][1]
            over = _over_entities if space is None else functools.partial(_over_nodes, space)
            self._kernels.append(over(integrals, blocks, rows, is_single))

    def bind(self, blocks: Blocks, out: Array, *, add: bool = False) -> list[Operation]:
        """Bind `out = form`, or `out += form`."""
        blocks = {**own_blocks(self._form), **blocks}
        operations = [c.refresh for c in self._form.constants() if hasattr(c, "refresh")]
        if not (self._kernels or add):
            operations.append(functools.partial(out.fill, 0))
        for index, kernel in enumerate(self._kernels):
            operations.append(_bound(kernel, blocks, out, add=add or index > 0))
        return operations


def _dofs(space: fem.FunctionSpace) -> Indices:
    """Return each cell's positions in a function's array."""
    nodes, size = space.dofmap.list, space.dofmap.bs
    if size == 1:
        return nodes
    return (size * nodes[:, :, None] + np.arange(size, dtype=np.int32)).reshape(len(nodes), -1)


def _data(function: fem.Function) -> tuple[Indices, Array]:
    """Return each cell's positions in an array, and that array, as FFCx's kernel expects them."""
    space, dofs = function.function_space, _dofs(function.function_space)
    if not space.element.needs_dof_transformations:
        return dofs, function.x.array
    # Neighbours see a shared dof of H(div) or H(curl) differently, so each cell gets its own copy.
    values = function.x.array[dofs].ravel()
    space.mesh.topology.create_entity_permutations()
    space.element.Tt_apply(values, space.mesh.topology.get_cell_permutation_info(), 1)
    return np.arange(dofs.size, dtype=np.int32).reshape(dofs.shape), values


def _over_entities(
    integrals: list[ufl.Integral], blocks: Blocks, rows: Indices | None, is_single: bool
) -> _Kernel:
    """Compile the integrals over one set of cells or facets."""
    form = _everywhere(integrals)
    test_space = form.arguments()[0].ufl_function_space()
    rows = _dofs(test_space) if rows is None else rows
    geometry, entities = test_space.mesh.geometry, _entities(integrals[0], test_space.mesh)
    nodes, on_facets = geometry.dofmaps[0], integrals[0].integral_type() == "exterior_facet"
    per_sample = [function in blocks for function in form.coefficients()]
    walk = Walk(
        "facets" if on_facets else "cells",
        per_sample,
        nodes.shape[1],
        rows.shape[1],
        len(rows) == 1,
        is_single,
    )
    arrays = [entities, nodes, geometry.x, rows, None, *_inputs(form, blocks)]
    return _Kernel(compiled(form, walk).assemble, len(entities) // (1 + on_facets), arrays, form)


def _entities(integral: ufl.Integral, mesh: dolfinx.mesh.Mesh) -> Indices:
    """Return an integral's cells, or its facets as pairs of a cell and a local facet."""
    kind = integral.integral_type()
    assert kind in ("cell", "exterior_facet"), f"there is no block kernel for {kind} integrals"
    if integral.subdomain_id() != "everywhere":
        return dict(integral.subdomain_data())[integral.subdomain_id()]
    if kind == "cell":
        return np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    return fem.compute_integration_domains(fem.IntegralType.exterior_facet, mesh.topology, facets)


def _nodal_space(
    integral: ufl.Integral, blocks: Blocks, rows: Indices | None
) -> fem.FunctionSpace | None:
    """Return the space at whose nodes an integral's rule lies, if all cells that share a node see
    one value of the integrand there."""
    points = integral.metadata().get("quadrature_points")
    if points is None or integral.integral_type() != "cell" or (rows is not None and len(rows) > 1):
        return None
    test, *trial = extract_arguments(integral)
    # On a mesh of one cell, a single row may be that cell's dofs.
    if trial or (rows is not None and test.ufl_element().embedded_superdegree > 0):
        return None
    spaces, uses_x = {}, False
    for node in unique_pre_traversal(integral.integrand()):
        uses_x |= isinstance(node, classes.SpatialCoordinate)
        if isinstance(node, classes.Coefficient) and len(blocks.get(node, ())) == 1:
            return None  # a constant in space has no row for each node
        if isinstance(node, classes.Coefficient) or (
            isinstance(node, ufl.Argument) and rows is None
        ):
            spaces[id(node.ufl_function_space())] = node.ufl_function_space()
        elif isinstance(node, classes.Derivative | classes.GeometricQuantity) and not isinstance(
            node, classes.SpatialCoordinate | classes.VariableDerivative
        ):
            return None
    if len(spaces) != 1 or (space := spaces.popitem()[1]).value_shape:
        return None
    element = space.element.basix_element
    if element.discontinuous or not np.array_equal(element.points, points):
        return None
    return None if uses_x and not _positions(space)[1] else space


def _positions(space: fem.FunctionSpace) -> tuple[Array, bool]:
    """Return the vertices' positions by dof, and whether every cell has all its nodes just there.

    A coefficient may jump at a node. The matrix is built cell by cell, so it would disagree with
    the load across a periodic seam, and wherever a position is rounded.
    """
    geometry, dofs = space.mesh.geometry, space.dofmap.list
    vertices = len(basix.geometry(space.element.basix_element.cell_type))
    by_cell = geometry.x[geometry.dofmaps[0][:, :vertices]]
    by_dof = np.zeros((space.dofmap.index_map.size_local, 3))
    by_dof[dofs[:, :vertices]] = by_cell
    return by_dof, np.array_equal(by_dof[dofs], by_cell)


def _over_nodes(
    space: fem.FunctionSpace,
    integrals: list[ufl.Integral],
    blocks: Blocks,
    rows: Indices | None,
    is_single: bool,
) -> _Kernel:
    """Compile integrals with a nodal rule, to be evaluated once a node and not once a cell."""
    first, cell_map = integrals[0], space.mesh.geometry.cmaps[0]
    sums = new_block(space.dofmap.index_map.size_local, LANES)
    volumes = _over_entities([first.reconstruct(ufl.TestFunction(space))], {}, None, False)
    _bound(volumes, {}, sums, add=False)()
    nodes = np.flatnonzero(sums[:, 0]).astype(np.int32)

    origin = first.metadata()["quadrature_points"][:1]
    rule = first.metadata() | {"quadrature_points": origin, "quadrature_weights": np.ones(1)}
    form = _everywhere([integral.reconstruct(metadata=rule) for integral in integrals])
    shape = space.element.basix_element.cell_type
    reference = np.asarray(
        basix.create_element(basix.ElementFamily.P, shape, cell_map.degree).points
    )
    reference = np.pad(reference, [(0, 0), (0, 3 - reference.shape[1])])
    # The kernel moves a reference cell to each node. A small one would be lost in its rounding.
    places = _positions(space)[0]
    edge = 2.0 ** np.ceil(np.log2(abs(places).max(initial=1)))
    positions = np.vstack([edge * reference, places])
    weights = sums[:, 0] / edge**space.mesh.topology.dim

    shared = rows is not None
    if rows is None:
        rows = np.arange(len(sums), dtype=np.int32)[:, None]
    per_sample = [function in blocks for function in form.coefficients()]
    walk = Walk("nodes", per_sample, len(reference), rows.shape[1], shared, is_single)
    arrays = [nodes, nodes, positions, rows, None, *_inputs(form, blocks), weights]
    return _Kernel(compiled(form, walk).assemble, len(nodes), arrays, form)


def _everywhere(integrals: list[ufl.Integral]) -> ufl.Form:
    """Return the form that is compiled, which serves any set of cells or facets."""
    return ufl.Form(
        [i.reconstruct(subdomain_id="everywhere", subdomain_data=()) for i in integrals]
    )


def _inputs(form: ufl.Form, blocks: Blocks) -> list[Any]:
    arrays: list[Any] = []
    for function in form.coefficients():
        block = blocks.get(function)
        if block is None:
            arrays += _data(function)
        else:  # a single row is a constant in space
            dofs = _dofs(function.function_space)
            arrays += [dofs if len(block) > 1 else np.zeros_like(dofs), function]
    return [*arrays, *form.constants()]


def _bound(kernel: _Kernel, blocks: Blocks, out: Array, *, add: bool) -> Operation:
    def array(entry: Any) -> Any:
        if entry is None or isinstance(entry, np.ndarray):
            return out if entry is None else entry
        own = blocks.get(entry)
        return entry.value if own is None else own

    arrays = list(map(array, kernel.arrays))
    operation = bind(kernel.function, out.shape[1], len(out), int(add), kernel.entities, arrays)
    vars(operation)["form"] = kernel.form
    return operation
