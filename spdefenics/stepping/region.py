"""Where an iteration may go: within the bounds, and on its own side of every pole."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from spdefenics.blocks.block import Array, in_turn
from spdefenics.fem.admissible import Lanes
from spdefenics.model.bounds import UNBOUNDED, Range
from spdefenics.model.expressions.arithmetic import ZERO, plus
from spdefenics.model.placeholders import reads
from spdefenics.model.singularities import poles, root_edges, steep_at_0
from spdefenics.stepping.algebra import Part, State, Sum
from spdefenics.stepping.loads import Loads

type Edge = Array | float  # a bound, perhaps by sample

_NEAR = 1e-14  # to a bound, as a share of the unknown
_ROLES = "drift", "stiffness", "transport", "mass"


class Region:
    """Confines the unknowns `names` in `x`. It compiles nothing unless they have a pole.

    Attributes:
        bounds: The stated ones, narrowed to where the roots of lines without dt are real.
        dividing: The unknowns that have a pole.
        singular: Those, and the ones under a root or a logarithm whose argument is 0 at 0.
    """

    def __init__(
        self, loads: Loads, x: State, names: Sequence[str], bounds: Mapping[str, Range]
    ) -> None:
        self._x, self.bounds = x, {name: bounds[name] for name in names if name in bounds}
        for name, (lower, upper) in root_edges(loads.symbols.problem).values():
            if name in names:
                old = self.bounds.get(name, UNBOUNDED)
                self.bounds[name] = Range(max(lower, old.lower), min(upper, old.upper))
        self._spaces = loads.layout.spaces
        self.release()

        sides, self.dividing = [], set[str]()
        for term in (term for term in loads.terms if term.role in _ROLES):
            if divisors := poles(term, names):
                signs = (
                    ufl.conditional(ufl.lt(d, 0), n + 1.0, 0.0) for n, d in enumerate(divisors)
                )
                sides.append(replace(term, role="drift", value=plus(*signs), flux=ZERO, label=None))
                self.dividing |= reads(*divisors).unknowns & {*names}
        terms = [term for term in loads.symbols.problem.terms if term.unknown in names]
        self.singular = self.dividing | steep_at_0(terms) & {*names}
        if sides:
            self._sides, self._start = x.like(), np.zeros_like(x.block)
            of_sides = loads.of_terms(sides, loads.clock)
            self._load = in_turn(of_sides.bind(Sum([(1.0, Part("drift", x))]), self._sides))

    @property
    def bounded(self) -> list[str]:
        """The unknowns that have a bound now."""
        return list(self._edges)

    def keep_signs(self, residual: Callable[[], Array]) -> None:
        """For now, bound by 0 each `singular` unknown, in the samples where it starts at 0 or above
        and no source would drive it below."""
        for name in sorted(self.singular):
            lower, upper = self.bounds.get(name, UNBOUNDED)
            is_kept = self._x.layout.min(self._x[name].min(axis=0)) >= 0
            is_kept &= ~self._is_driven_past(name, -1, 0.0, residual, True)
            self._edges[name] = np.where(is_kept, max(lower, 0), lower), upper

    def release(self) -> None:
        """Undo `keep_signs`."""
        self._edges: dict[str, tuple[Edge, float]] = {**self.bounds}

    def inner_values(self) -> Array:
        """Return a value for each unknown that is well within its bounds, or 1 if it has none."""
        names, half = self._x.layout.names, np.array(0.5)
        return np.array([self.bounds[n].inside(half) if n in self.bounds else 1.0 for n in names])

    def note_sides(self) -> None:
        """Take the sides of the poles on which `x` is now as the right ones."""
        if self.dividing:
            self._load()
            np.copyto(self._start, self._sides.block)

    def crossed(self) -> Lanes:
        """Say which samples have passed a pole since then."""
        if not self.dividing:
            return np.zeros(self._x.block.shape[1], bool)
        self._load()
        return self._anywhere(self._sides.block != self._start)

    def straddles(self) -> Lanes:
        """Say which samples may lie on both sides of a pole. It uses up the noted sides."""
        x, kept = self._x, self._x.block.copy()
        self.note_sides()
        for name in sorted(self.dividing):
            x[name][:] = x.layout.max(x[name].max(axis=0))
        differ, x.block[:] = self.crossed(), kept
        return differ

    def exceeded(self) -> Lanes:
        """Say which samples are beyond a bound by more than rounding."""
        beyond = np.zeros(self._x.block.shape[1], bool)
        for name, outwards, edge in self._each_edge():
            slack = 1e-11 * self._x.layout.largest(self._x.block, [name])
            beyond |= self._anywhere(outwards * (self._x[name] - edge) > slack)
        return beyond

    def project(self, lanes: Lanes) -> None:
        """Move some samples' stray values to their bounds."""
        for name, edges in self._edges.items():
            np.clip(self._x[name], *edges, out=self._x[name], where=True if lanes.all() else lanes)

    def move_inside(self, point: State, lanes: Lanes) -> None:
        """Move a point off the bounds by a trifle, since a root has no slope at its edge."""
        for name, (lower, upper) in self._edges.items():
            margin = _NEAR * point.layout.largest(point.block, [name])[0]
            np.clip(point[name], lower + margin, upper - margin, out=point[name], where=lanes)

    def hold_back(self, start: Array, shares: Array, lanes: Lanes) -> None:
        """Keep each node at least a share of its distance at `start` from each bound.

        A node that is put on a bound too early gets free again only after its neighbour has.
        """
        x = self._x
        for name, outwards, edge in self._each_edge():
            gaps = np.nan_to_num(outwards * (edge - start[x.layout.slices[name]]), posinf=0)
            gaps *= shares * (gaps > _NEAR * x.layout.largest(start, [name]))
            nearer = np.minimum if outwards > 0 else np.maximum
            nearer(x[name], edge - outwards * gaps, out=x[name], where=lanes)

    def held(self, push: Array) -> Lanes | None:
        """Mark the nodes[row, sample] that are at a bound and are pushed against it, if any are."""
        if not self._edges:
            return None
        marks, layout = np.zeros(push.shape, bool), self._x.layout
        for name, outwards, edge in self._each_edge():
            rows = layout.slices[name]
            marks[rows] |= (self._x[name] == edge) & (
                push[rows] > 0 if outwards > 0 else push[rows] < 0
            )
        return marks if layout.any(marks.any()) else None

    def is_forced(self, residual: Callable[[], Array]) -> Lanes:
        """Say in which samples a bound holds back the equation itself, and not the mesh's error."""
        x, layout, forced = self._x, self._x.layout, np.zeros(self._x.block.shape[1], bool)
        if not self._edges or (held := self.held(layout.combine(residual()))) is None:
            return forced
        for name, outwards, edge in self._each_edge():
            nodes = held[layout.slices[name]] & (x[name] == edge)
            forced |= self._is_driven_past(name, outwards, edge, residual, nodes)
        return forced

    def _is_driven_past(
        self, name: str, outwards: int, edge: Edge, residual: Callable[[], Array], nodes: Any
    ) -> Lanes:
        """Say for which samples some nodes are pushed outwards if all nodes are at a bound."""
        x, layout, kept = self._x, self._x.layout, self._x.block.copy()
        np.copyto(x[name], edge, where=np.isfinite(edge))
        push, x.block[:] = outwards * layout.combine(residual())[layout.slices[name]], kept
        against, whole = layout.sum(
            np.array([np.sum(push, 0, where=nodes & (push > 0)), abs(push).sum(0)])
        )
        # A positive source has negative loads too, on elements of degree 2.
        return np.asarray(against > (1e-9 if self._spaces[name].degree == 1 else 0.1) * whole)

    def _each_edge(self) -> Iterator[tuple[str, int, Edge]]:
        """Yield each bound with its unknown, and the direction in which it would be passed."""
        for name, edges in self._edges.items():
            for outwards, edge in zip((-1, 1), edges, strict=True):
                if np.isfinite(edge).any():
                    yield name, outwards, edge

    def _anywhere(self, marks: Lanes) -> Lanes:
        return np.asarray(self._x.layout.max(marks.any(axis=0).astype(int)) > 0)
