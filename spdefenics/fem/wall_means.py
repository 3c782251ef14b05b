"""Dirichlet data with means where the nodes, or the ends of a step, would miss a part of them."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from spdefenics.blocks.block import Array
from spdefenics.fem.means import Where
from spdefenics.fem.separation import Separator, Sort, joined
from spdefenics.fem.space import Indices, Space
from spdefenics.fem.step_means import StepMeans
from spdefenics.fem.symbols import Symbols
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.expressions.arithmetic import ONE
from spdefenics.model.placeholders import Expression
from spdefenics.model.scope import Parameter

_MISSED = 0.02  # a node's value is this far from the mean about it, as a share of their range


class WallMeans:
    """Elsewhere the data stay as they are, so that a wall holds just what was stated.

    Means in time hold only while `in_step`.
    """

    def __init__(self, symbols: Symbols) -> None:
        self._problem, self.means, self.in_step = symbols.problem, symbols.means, True
        self._in_time: list[tuple[StepMeans, Any, Any]] = []  # each with a switch and a value

    @property
    def can_be_held(self) -> bool:
        """Whether some step may have means in place of the data."""
        return bool(self._in_time)

    def __call__(self, data: Coefficient, space: Space, facets: Indices) -> Expression:
        """Return what stands for a wall's data."""
        if not (self.means and (data.reads.x or data.reads.t)):
            return data.expression
        linear, changed = space.of_degree(1), list[Expression]()
        where = Where(linear, linear.ds(facets))

        def mean(datum: Expression, sort: Sort) -> Expression:
            found = {"t": self._over_steps, "x": self._about_nodes}.get(sort)
            new = found(datum, where) if found else datum
            changed.extend([new] * (new is not datum))
            return new

        total = ufl.zero()
        for product in Separator(mean).products(data.expression):
            factor = ONE
            for sort, datum in product.data.items():
                factor *= mean(datum, sort)
            total += joined(product, factor)
        return total if changed else data.expression

    def is_missed(self, step: int) -> bool:
        """Say whether a step's ends would miss a part of the data."""
        return any(means[step].is_missed for means, _, _ in self._in_time)

    def switch(self, t: float) -> bool:
        """Switch each datum to its mean if the step of a time needs that. Say if any changed."""
        assert self.means is not None
        step, has_changed = self.means.steps.around(t).number, False
        for means, switch, value in self._in_time:
            new = self.in_step and means[step].is_missed, means[step].mean
            has_changed |= new != (switch, value)
            switch[()], value[()] = new
        return has_changed

    def _over_steps(self, datum: Expression, where: Where) -> Expression:
        means, mesh = self.means, where.space.mesh
        assert means is not None
        if self._problem.is_steady or not means.is_rough(datum, where, has_faces=True):
            return datum
        switch, value = Parameter(mesh, 0.0), Parameter(mesh, 0.0)
        self._in_time.append((means.over_steps(datum, where.space), switch.value, value.value))
        return ufl.conditional(ufl.gt(switch, 0.5), value, datum)

    def _about_nodes(self, datum: Expression, where: Where) -> Expression:
        means, space = self.means, where.space
        assert means is not None
        if space.domain.dim == 1 or not means.is_rough(datum, where, has_faces=True):
            return datum
        if (mean := means.in_space(datum, where, "nodal", is_factor=True)) is None:
            return datum
        nodes, layout = where.cells.nodes(), space.layout
        stated = means.formula(datum)(lambda read: space.coordinates[nodes, read.component[0]])
        both = np.nan_to_num([stated, mean.x.array[nodes]], posinf=0, neginf=0)
        span = layout.max(both.max(initial=-np.inf)) - layout.min(both.min(initial=np.inf))
        (value, about), on_wall = np.zeros((2, space.dofs)), np.zeros(space.dofs, bool)
        value[nodes], about[nodes], on_wall[nodes] = both[0], both[1], True
        low, high = _neighbours_range(space, value, on_wall)
        # A spot lies between the nodes, or on one alone. A mere jump, as at a lid's end, stays.
        beyond = np.maximum(np.maximum(value, about) - high, low - np.minimum(value, about))
        marks = 1.0 * (on_wall & (np.minimum(beyond, abs(value - about)) > _MISSED * span))
        if not layout.any(marks.any()):
            return datum
        # A node's neighbours take their means too, since the spot's total is shared with them.
        is_near = fem.Function(space.V)
        is_near.x.array[:] = layout.combine(space.neighbours @ layout.combine(marks)) > 0
        return ufl.conditional(ufl.gt(is_near, 0.75), mean, datum)


def _neighbours_range(space: Space, values: Array, among: Any) -> tuple[Array, Array]:
    """Return the least and the largest value of each node's neighbours `among` some nodes."""
    i, j = space.neighbours.tocoo().coords
    i, j = np.array([i, j])[:, among[j] & (i != j)]
    low, high = np.full(space.dofs, np.inf), np.full(space.dofs, -np.inf)
    np.minimum.at(low, i, values[j])
    np.maximum.at(high, i, values[j])
    return space.layout.combine(low, np.minimum), space.layout.combine(high, np.maximum)
