"""Nonlinear equations for a block of samples, as an iteration sees them."""

import functools

import numpy as np

from spdefenics.blocks.block import Array, clear_rows, in_turn
from spdefenics.fem.admissible import Lanes
from spdefenics.stepping.jacobian import Jacobian
from spdefenics.stepping.linearisation import Residual
from spdefenics.stepping.region import Region
from spdefenics.stepping.step_solver import SolveContext

TOLERANCE = 1e-10  # of the last correction, relative to its unknown


class Nonlinear:
    """Evaluates a residual that has no `scaled` part. Its Jacobian is made on first need.

    Attributes:
        x: The block of the unknowns, whose `rows` are solved for.
        lines: For each row, the number of the line whose equation it holds.
        is_sought: Which unknowns have such rows, [unknown, 1].
        load: Puts the sum of parts into the block `loaded`.
        held: The nodes[row, sample] that a bound held in the last `evaluate`, if any.
        is_exact: The samples whose residual was 0 then.
    """

    def __init__(self, residual: Residual, context: SolveContext) -> None:
        self._stated, self._context, loads = residual, context, residual.loads
        self.x, self.rows, self.layout = residual.x.block, residual.rows, loads.layout
        layout, rows, sources = self.layout, self.rows, residual.sources
        names, out = layout.of(rows).names, residual.x.like()
        self.region = Region(loads, residual.x, names, context.bounds)
        self.lines, self.is_sought = (
            layout.unknown_of[sources],
            np.isin(layout.names, names)[:, None],
        )
        self.loaded, self.load = out.block, in_turn(loads.bind(residual.total, out))
        self._moved = rows[sources[rows] != rows]
        self._clear = clear_rows(np.setdiff1d(np.arange(layout.size), rows), self.loaded)
        self.held: Lanes | None = None
        self.is_exact = np.zeros(self.x.shape[1], bool)

    @functools.cached_property
    def jacobian(self) -> Jacobian:
        return Jacobian(self._stated, self._context)

    @functools.cached_property
    def work(self) -> tuple[Array, ...]:
        """Three blocks for an iteration's own use."""
        return tuple(self._stated.x.like().block for _ in range(3))

    @functools.cached_property
    def rough(self) -> Array:
        """A column of irregular numbers from 1/2 to 1, which does not depend on the ranks."""
        return np.asarray(0.75 + np.sin(self.layout.numbers[:, None] ** 2.0) / 4)

    def residual(self) -> Array:
        """Return the residual in `loaded`. It is 0 on the rows that are not solved for."""
        stated, out = self._stated, self.loaded
        self.load()
        if stated.links is not None:
            out -= stated.links @ self.x
        out[self._moved] = out[stated.sources[self._moved]]
        self._clear()
        return out

    def evaluate(self) -> Lanes:
        """Load the residual, but for what the bounds bear. Say for which samples it is finite."""
        residual = self.layout.combine(self.residual())
        self.held = self.region.held(residual)
        if self.held is not None:
            residual[self.held] = 0
        if self.layout.is_shared:
            residual[~self.layout.owned] = 0
        squares = self.layout.dot(residual, residual).sum(axis=0)
        self.is_exact = squares == 0
        return np.asarray(np.isfinite(squares))

    def is_balanced(self) -> Lanes:
        """After `evaluate`, say for which samples the bounded unknowns' residuals are no more than
        a rough change of each value, by a small share of itself, would make."""
        x, residual, held, is_exact = self.x.copy(), self.loaded.copy(), self.held, self.is_exact
        self.x *= 1 + 1e-4 * self.rough
        self.evaluate()
        changes = self.by_line(self.loaded - residual)
        self.x[:], self.loaded[:], self.held, self.is_exact = x, residual, held, is_exact
        is_bounded = np.isin(self.layout.names, self.region.bounded)
        return ~(self.by_line(residual) > changes)[is_bounded].any(axis=0)

    def by_line(self, values: Array) -> Array:
        """Return the mean magnitudes of values[row, sample], as [line, sample]."""
        layout = self.layout
        sums = [abs(values[self.lines == line]).sum(axis=0) for line in range(len(layout.names))]
        return np.asarray(layout.sum(np.array(sums)) * len(layout.names) / layout.total)

    def settle_zeros(self, sizes: Array, negligible: Array) -> Lanes:
        """Set to 0, once, each unknown whose size is `negligible`, and say in which samples.

        Otherwise an iteration towards 0 would never meet a relative tolerance.
        """
        if (fallen := sizes < negligible).any():
            self.x[self.rows] *= ~fallen[self.layout.unknown_of[self.rows]]
            negligible[fallen] = sizes[fallen] = 0
        return np.asarray(fallen.any(axis=0))


def relative(changes: Array, sizes: Array) -> Array:
    """Return each sample's largest ratio of an unknown's change to its size."""
    return np.divide(changes, sizes, out=np.zeros_like(changes), where=changes != 0).max(axis=0)
