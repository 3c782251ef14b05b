"""The solver of a step: each group of coupled unknowns gets the one that its terms ask for."""

import functools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spdefenics.blocks.block import Array, clear_rows, in_turn
from spdefenics.blocks.factor import is_symmetric
from spdefenics.blocks.panels import Matrices, new_values, weighted_sum
from spdefenics.fem.admissible import Lanes
from spdefenics.fem.layout import MeshLayout
from spdefenics.fem.matrices import Assembled
from spdefenics.model.bounds import Range
from spdefenics.solvers.choice import solver_for
from spdefenics.solvers.solver import Equations, Options, Rows, Solver, VaryingEquations
from spdefenics.stepping.censor import Censor
from spdefenics.stepping.dirichlet import Dirichlet
from spdefenics.stepping.free_constants import FreeConstants
from spdefenics.stepping.varying import FrozenTerms, Linear, MatrixBlock
from spdefenics.stepping.zero_mean import ZeroMeanSolver

type StepSolve = Callable[[Array | None, int], None]


@dataclass(frozen=True)
class SolveContext:
    """What all solves on one level share. `options` are PETSc's, or None for direct solves."""

    dirichlet: Dirichlet
    free_constants: FreeConstants | None
    censor: Censor | None
    options: Options | None
    bounds: Mapping[str, Range]


class _Summand(NamedTuple):
    factor: float
    terms: FrozenTerms
    block: MatrixBlock


def in_columns(
    left: Linear, unknowns: Collection[str], layout: MeshLayout
) -> tuple[Assembled, list[_Summand]]:
    """Return the constant and the varying terms that act on some unknowns. The others are given."""
    constant = left.constant
    if len(unknowns) < len(layout.names):
        marks = sparse.diags_array(1.0 * layout.marks(unknowns))
        constant = Assembled(constant.matrix @ marks, constant.row_sums)
    return constant, [
        _Summand(factor, terms, block)
        for terms, factor in left.varying.items()
        for block in terms.blocks
        if block.column in unknowns
    ]


class StepSolver:
    """Solves `left out = rhs` for some `unknowns`. Groups with no varying term keep one factor.

    Data that leave a free constant no solution are refused if `checked`.
    """

    def __init__(
        self, left: Linear, unknowns: Collection[str], context: SolveContext, *, checked: bool
    ) -> None:
        self._context, dirichlet, layout = context, context.dirichlet, context.dirichlet.layout
        make = functools.partial(solver_for, options=context.options)

        def constants_in(rows: Rows) -> FreeConstants | None:
            return context.free_constants and context.free_constants.within(rows)

        def solver_of(equations: Equations | VaryingEquations, rows: Rows) -> Solver:
            if free := constants_in(rows):
                return ZeroMeanSolver(equations, make, free, checked=checked)
            return make(equations)

        constant, summands = in_columns(left, unknowns, layout)
        moved = dirichlet.given_way(constant.without_rounding(layout))
        self._varying: dict[VaryingGroup, Solver] = {}
        groups, is_constant = [], np.ones(layout.size)
        for rows in _coupled_rows(moved.matrix, summands, dirichlet, dirichlet.free_rows(unknowns)):
            lines = layout.names_of(dirichlet.sources[rows])
            if varying := [summand for summand in summands if summand.block.row in lines]:
                group = VaryingGroup(
                    constant, varying, rows, dirichlet.sources, layout, constants_in(rows)
                )
                self._varying[group], is_constant[rows] = solver_of(group.equations, rows), 0
            else:
                groups.append(rows)

        dim = layout.space.domain.dim
        equations = Equations(moved.matrix, moved.row_sums, groups, dim, layout)
        self._constant = solver_of(equations, np.concatenate(groups)) if groups else None
        columns = sparse.csr_array(moved.matrix[:, dirichlet.fixed])
        self._lifted = np.flatnonzero(is_constant * np.diff(columns.indptr))
        self._lift = columns[self._lifted]

    def bind(self, rhs: Array, out: Array) -> StepSolve:
        """Bind the solve. It takes the fixed rows' values, None for 0, and the samples in use."""
        dirichlet, censor = self._context.dirichlet, self._context.censor
        clear, everyone = clear_rows(dirichlet.fixed, out), np.ones(out.shape[1], bool)
        solves = [
            solver.bind(rhs, out) for solver in (self._constant, *self._varying.values()) if solver
        ]
        lifts = [
            group.equations.matrices.product(-1, out, rhs, (group.equations.rows, dirichlet.fixed))
            for group in self._varying
        ]

        def solve(values: Array | None, count: int) -> None:
            if censor:
                censor.spare_failed(rhs)
            for group in self._varying:  # first of all, since the state that it reads may be `out`
                group.refresh((censor.alive if censor else everyone)[:count])
            dirichlet.give_way(rhs)
            if values is None:
                clear()
            else:
                out[dirichlet.fixed] = values
                rhs[self._lifted] -= self._lift @ values
                for lift in lifts:
                    lift()
            for solve_group in solves:
                solve_group(count)

        return solve


def _coupled_rows(
    constant: sparse.csr_array, summands: list[_Summand], dirichlet: Dirichlet, rows: Rows
) -> list[Rows]:
    """Divide some rows between the groups of unknowns that a matrix connects."""
    layout = dirichlet.layout
    unknown_of, links = layout.unknown_of, np.zeros((len(layout.names),) * 2, int)
    if len(links) > 1:
        links[tuple(unknown_of[index] for index in constant.nonzero())] = 1
        for *_, block in summands:
            holders = unknown_of[layout.marks([block.row])[dirichlet.sources]]
            links[holders, layout.names.index(block.column)] = 1
    labels = connected_components(layout.sum(links), directed=False)[1][unknown_of[rows]]
    return [rows[labels == label] for label in np.unique(labels)]


class VaryingGroup:
    """Keeps `equations` equal to the sum of the constant and the varying terms on some rows.

    Each row holds the equation of its row in `sources`. The entries are the whole pattern of each
    block that varies, and then all others. They have at least `width` columns.
    """

    def __init__(
        self,
        constant: Assembled,
        summands: list[_Summand],
        rows: Rows,
        sources: Rows,
        layout: MeshLayout,
        free: FreeConstants | None,
        width: int = 1,
    ) -> None:
        self._layout = layout
        self.terms = list(dict.fromkeys(summand.terms for summand in summands))
        self._summed: list[object] = []
        blocks = [(factor, block) for factor, _, block in summands]
        keep = sparse.diags_array(np.bincount(rows, minlength=layout.size), dtype=int)
        select = sparse.csr_array((np.ones_like(rows), (rows, sources[rows])), keep.shape)

        spans, end = dict[tuple[str, str], slice](), 0
        numbered = needed = sparse.csr_array((layout.size, layout.size), dtype=int)
        for _, block in blocks:
            places, where = block.matrices.places, (block.row, block.column)
            needed = needed + layout.embedded(places, ~block.vanishing, *where)
            if where not in spans:
                numbered = numbered + layout.embedded(places, end + places.data, *where)
                spans[where], end = slice(end, end + places.nnz), end + places.nnz
        moved = select @ constant.matrix
        needed = select @ needed + abs(moved) + (free.penalties() if free else 0)
        pattern = sparse.coo_array(needed + keep @ needed.T + keep)  # symmetric, for the factors
        numbers = (select @ numbered)[pattern.coords]
        others = np.flatnonzero(numbers == 0)
        numbers[others] = end + 1 + np.arange(len(others))
        places = sparse.csr_array((numbers, pattern.coords), pattern.shape).sorted_indices()

        values = np.zeros(end + len(others))
        values[numbers - 1] = moved[pattern.coords]
        width = max([width, *(block.matrices.entries.shape[1] for _, block in blocks)])
        entries, sums = new_values(len(values), width), None
        operations = [weighted_sum(values[end:], [], entries[end:])]
        for where, span in spans.items():
            terms = [(x, b.matrices.entries) for x, b in blocks if (b.row, b.column) == where]
            operations.append(weighted_sum(values[span], terms, entries[span]))
        # A row that holds several unknowns mixes their units, and its sum means nothing.
        is_unmoved = np.array_equal(sources[rows], rows)
        if len(names := layout.names_of(places.indices)) == 1 and is_unmoved:
            sums, span = new_values(layout.size, width), layout.slices[names[0]]
            terms = [(x, b.matrices.row_sums) for x, b in blocks if b.matrices.row_sums is not None]
            operations.append(weighted_sum(constant.row_sums[span], terms, sums[span]))
        symmetric = (
            sums is not None
            and all(block.symmetric for _, block in blocks)
            and is_symmetric(constant.matrix[rows][:, rows])
        )
        matrices, dim = Matrices(places, entries, sums), layout.space.domain.dim
        self.equations = VaryingEquations(matrices, rows, dim, symmetric, layout)
        self._sum = in_turn(operations)

    def refresh(self, used: Lanes) -> None:
        """Bring the matrices up to date, and see that the samples `used` can use theirs."""
        for terms in self.terms:
            terms.refresh()
            terms.inspect(used)
        state = [used.tobytes(), *(terms.version for terms in self.terms)]
        if self._layout.any(state != self._summed):
            self._summed = state
            self.add_up()
            if not (used.all() or self.equations.matrices.shared):
                self.set_identity(np.flatnonzero(~used))

    def add_up(self) -> None:
        """Make the matrices the sum of the terms, as those are now."""
        self._sum()
        self.equations.matrices.version += 1

    def set_identity(self, lanes: NDArray[np.intp]) -> None:
        """Give samples that have failed a matrix that cannot stop the others."""
        matrices = self.equations.matrices
        matrices.entries[:, lanes] = 0
        matrices.entries[np.ix_(matrices.places.diagonal()[self.equations.rows] - 1, lanes)] = 1
        if matrices.row_sums is not None:
            matrices.row_sums[:, lanes] = 1
