"""Where an iteration may go: within the bounds, and on its own side of every pole."""

from collections.abc import Mapping, Sequence

import numpy as np

from spdefenics.blocks.block import Array, in_turn
from spdefenics.fem.admissible import Lanes
from spdefenics.fem.terms.jacobian import pole_sides
from spdefenics.model.bounds import Range
from spdefenics.stepping.algebra import Part, State, Sum
from spdefenics.stepping.loads import Loads

_ROLES = "drift", "stiffness", "transport", "mass"


class Region:
    """Confines the unknowns `names` in `x`. It compiles nothing unless they stand in a divisor."""

    def __init__(
        self, loads: Loads, x: State, names: Sequence[str], bounds: Mapping[str, Range]
    ) -> None:
        self._x, self.bounds = x, {name: bounds[name] for name in names if name in bounds}
        terms = (term for term in loads.terms if term.role in _ROLES)
        sides = [side for term in terms for side in pole_sides(term, names)]
        self.has_poles = bool(sides)
        if sides:
            self._sides, self._start = x.like(), np.zeros_like(x.block)
            signs = loads.of_terms(sides, loads.clock)
            self._load = in_turn(signs.bind(Sum([(1.0, Part("drift", x))]), self._sides))

    def note_sides(self) -> None:
        """Take the sides on which `x` is now as the right ones."""
        if self.has_poles:
            self._load()
            np.copyto(self._start, self._sides.block)

    def crossed(self) -> Lanes:
        """Say which samples have passed a pole since then."""
        if not self.has_poles:
            return np.zeros(self._x.block.shape[1], bool)
        self._load()
        changes = (self._sides.block != self._start).sum(axis=0)
        return np.asarray(self._x.layout.sum(changes) > 0)

    def exceeded(self) -> Lanes:
        """Say which samples are beyond a bound by more than rounding."""
        count = np.zeros(self._x.block.shape[1], int)
        for name, (lower, upper) in self.bounds.items():
            values = self._x[name]
            slack = 1e-11 * self._x.layout.largest(self._x.block, [name])[0]
            count += (values.min(axis=0) < lower - slack) | (values.max(axis=0) > upper + slack)
        return np.asarray(self._x.layout.sum(count) > 0)

    def project(self, lanes: Lanes) -> None:
        """Move some samples' stray values to their bounds."""
        for name, bounds in self.bounds.items():
            np.clip(self._x[name], *bounds, out=self._x[name], where=True if lanes.all() else lanes)

    def held(self, push: Array) -> Lanes | None:
        """Mark the nodes[row, sample] that are at a bound and are pushed against it, if any are."""
        if not self.bounds:
            return None
        marks, layout = np.zeros(push.shape, bool), self._x.layout
        for name, bounds in self.bounds.items():
            values, rows = self._x[name], layout.slices[name]
            for side, edge in bounds.finite():
                marks[rows] |= (values == edge) & (push[rows] > 0 if side else push[rows] < 0)
        return marks if layout.any(marks.any()) else None
