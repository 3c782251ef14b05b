"""A residual's Jacobian, assembled and factorised across the samples of a block."""

import functools
from dataclasses import replace

import numpy as np
from scipy import sparse

from spdefenics.blocks.block import Array, Operation, clear_rows
from spdefenics.fem.admissible import Lanes
from spdefenics.solvers.choice import solver_for
from spdefenics.solvers.scaling import reciprocal
from spdefenics.solvers.solver import Rows, Solver
from spdefenics.stepping.linearisation import Linearisation, Residual
from spdefenics.stepping.step_solver import SolveContext, VaryingGroup, in_columns
from spdefenics.stepping.zero_mean import ZeroMeanSolver

_NEED_SYMMETRY = "cg", "cr", "minres", "symmlq", "pipecg"
_RIGID = 1e20  # times a row's diagonal, holds its node in place


class Jacobian:
    """Solves with minus a residual's derivative. A sample whose matrix is singular gets NaN.

    Attributes:
        point: The state at which each sample's is taken.
        line_signs: Those of the diagonal, by [line, sample], when damping was last added.
        block_sizes: The largest entries, [line, unknown, sample].
    """

    def __init__(self, residual: Residual, context: SolveContext) -> None:
        loads, x, rows = residual.loads, residual.x, residual.rows
        self._layout, self._rows, self.point = (layout := loads.layout), rows, x.like()
        self._lines, width = layout.unknown_of[residual.sources], x.block.shape[1]
        names = layout.of(rows).names
        derivative = Linearisation(residual, names, self.point)
        self._prepare, self._integrals = derivative.prepare, derivative.integrals
        constant, summands = in_columns(derivative.linear, names, layout)
        lines = layout.of(np.sort(residual.sources[rows])).names
        summands = [summand for summand in summands if summand.block.row in lines]
        free = context.free_constants and context.free_constants.within(rows)
        self._group = VaryingGroup(constant, summands, rows, residual.sources, layout, free, width)
        equations = replace(self._group.equations, lenient=True)
        options = context.options
        if options and options.get("ksp_type") in _NEED_SYMMETRY and not equations.symmetric:
            options = {**options, "ksp_type": "gmres"}
        make = functools.partial(solver_for, options=options)
        solver: Solver = (
            ZeroMeanSolver(equations, make, free, checked=False) if free else make(equations)
        )
        self._matrices, self._sources = equations.matrices, residual.sources
        self._diagonal = self._matrices.places.diagonal()[rows] - 1
        self._rhs, self._out = x.like().block, x.like().block
        self._solve = solver.bind(self._rhs, self._out)
        self._clear = clear_rows(np.setdiff1d(np.arange(layout.size), rows), self._out)
        self._seen: list[object] = []
        self._count, self._unfit = 0, np.zeros(width, bool)
        self._held: Lanes | None = None
        self._correct: Operation | None = None

    def renew(
        self,
        used: Lanes,
        held: Lanes | None = None,
        damping: Array | None = None,
        *,
        measures: bool = False,
    ) -> None:
        """Take it at `point`, for the samples `used`.

        `held[row, sample]` marks nodes that may not move. Each row gets as much diffusion as
        `damping[row, sample]` says. If it `measures`, `block_sizes` are found.
        """
        self._prepare()
        for terms in self._group.terms:
            terms.refresh()
        seen = [used.tobytes(), *(terms.version for terms in self._group.terms)]
        is_plain = held is None and damping is None and not measures
        if self._layout.all(is_plain and seen == self._seen and not self._integrals):
            return
        self._seen, self._held = seen if is_plain else [], held
        self._group.add_up()
        entries = self._matrices.entries
        if measures:
            self.block_sizes = self._block_sizes()
        if damping is not None:
            self.line_signs = self._signs()
            self._diffuse(damping * self.line_signs[self._lines])
        if self._integrals:  # the sparse part may be singular, and Woodbury's formula then fails
            self._add_to_diagonal(1e-6 / self._layout.total * entries[self._diagonal])
        if held is not None:
            sizes = abs(entries[self._diagonal]).max(axis=0)
            self._add_to_diagonal(_RIGID / reciprocal(sizes) * held[self._rows])
        self._unfit = ~used | self._is_degenerate()
        if self._unfit.any():
            self._group.set_identity(np.flatnonzero(self._unfit))
        self._count = int(np.flatnonzero(used).max(initial=0)) + 1
        self._correct = self._low_rank_correction() if self._integrals else None

    def solve(self, rhs: Array, out: Array, lanes: Lanes) -> None:
        """Solve for some samples, whose `rhs` is finite. The others get 0."""
        self._sparse_solve(rhs, lanes)
        if self._correct:
            self._correct()
        np.copyto(out, self._out)
        if not lanes.all():
            out[:, ~lanes] = 0
        if (unfit := lanes & self._unfit).any():
            out[np.ix_(self._rows, unfit)] = np.nan

    def _signs(self) -> Array:
        """Return the sign of each line's diagonal, [line, sample]."""
        sums = np.zeros((len(self._layout.names), self._rhs.shape[1]))
        diagonal, lines = self._matrices.entries[self._diagonal], self._lines[self._rows]
        for line in np.unique(lines):
            sums[line] = diagonal[lines == line].sum(axis=0)
        return np.where(self._layout.sum(sums) < 0, -1.0, 1.0)

    def _block_sizes(self) -> Array:
        count, entries = len(self._layout.names), self._matrices.entries
        sizes = np.zeros((count, count, entries.shape[1]))
        for (line, unknown), numbers in self._blocks.items():
            sizes[line, unknown] = abs(entries[numbers]).max(axis=0)
        return np.asarray(self._layout.max(sizes))

    @functools.cached_property
    def _entries(self) -> sparse.coo_array:
        """The entries of the rows that are solved for, with their numbers from 0."""
        places = self._matrices.places.tocoo()
        kept = np.isin(places.row, self._rows)
        coordinates = places.row[kept], places.col[kept]
        return sparse.coo_array((places.data[kept] - 1, coordinates), places.shape)

    @functools.cached_property
    def _blocks(self) -> dict[tuple[int, int], Rows]:
        entries = self._entries
        lines, unknowns = self._lines[entries.row], self._layout.unknown_of[entries.col]
        pairs = np.unique(np.column_stack([lines, unknowns]), axis=0).tolist()
        return {(i, j): entries.data[(lines == i) & (unknowns == j)] for i, j in pairs}

    def _is_degenerate(self) -> Lanes:
        """Say which samples have an entry that is not finite, or a row of zeros."""
        entries, layout = self._matrices.entries, self._layout
        faults = ~np.isfinite(entries.sum(axis=0))
        if not layout.all(entries[self._diagonal].all()):
            places = self._entries
            shape = layout.size, len(entries)
            by_row = sparse.csr_array((np.ones(places.nnz), (places.row, places.data)), shape)
            faults |= ~layout.combine(by_row @ abs(entries))[self._rows].all(axis=0)
        return np.asarray(layout.sum(faults.astype(int)) > 0)

    def _diffuse(self, amounts: Array) -> None:
        """Add the graph's Laplacian, whose least eigenvalue is raised to about 1."""
        places, layout, entries = self._entries, self._layout, self._matrices.entries
        unknown_of = layout.unknown_of
        links = (unknown_of[places.row] == unknown_of[places.col]) & (places.row != places.col)
        degrees = np.bincount(places.row[links], minlength=layout.size)
        strengths = layout.nodes_across**2 * amounts
        entries[places.data[links]] -= strengths[places.row[links]]
        entries[self._diagonal] += (degrees[:, None] * strengths)[self._rows]
        self._add_to_diagonal(amounts[self._rows])

    def _add_to_diagonal(self, amounts: Array) -> None:
        self._matrices.entries[self._diagonal] += amounts
        if self._matrices.row_sums is not None:
            self._matrices.row_sums[self._rows] += amounts

    def _sparse_solve(self, rhs: Array, lanes: Lanes) -> None:
        np.copyto(self._rhs, rhs)
        if (idle := self._unfit | ~lanes).any():
            self._rhs[:, idle] = 0
        self._solve(self._count)
        self._clear()
        if self._held is not None:
            self._out[self._held] = 0

    def _low_rank_correction(self) -> Operation:
        """Bind Woodbury's correction of a solution, for what the integrals add to the matrix."""
        layout, lanes, responses = self._layout, ~self._unfit, []
        for integral in self._integrals:
            load = integral.response()[self._sources]
            self._sparse_solve(np.nan_to_num(load), lanes)
            responses.append(self._out.copy())
        weights = [layout.combine(integral.weights()) for integral in self._integrals]

        def measured(x: Array) -> Array:
            return np.array([layout.dot(weight, x).sum(axis=0) for weight in weights])

        nested = np.array([integral.by_others() for integral in self._integrals])
        small = np.eye(len(weights))[..., None] - nested - np.stack([*map(measured, responses)], 1)
        small = np.moveaxis(small, 2, 0)
        self._unfit |= ~(np.isfinite(determinants := np.linalg.det(small)) & (determinants != 0))
        small[self._unfit] = np.eye(len(weights))
        inverses = np.linalg.inv(small)

        def correct() -> None:
            changes = (inverses * measured(self._out).T[:, None]).sum(axis=2).T
            self._out += sum(x * change for x, change in zip(responses, changes, strict=True))

        return correct
