"""Adaptive quadrature that misses no narrow feature.

A cell, a step or their product is the image of a unit box; a simplex is a box with collapsed sides.
A box is halved, across the side that matters most, while a part of the formula could hide in it or
its Gauss points disagree. A jump along a curve or a surface would need too many boxes. There a box
becomes the lines through its Gauss points that cross the jump, and those are halved.

The result is the formula's projection on cubics, as values at a box's Gauss points. So Gauss' rule
on those values gives its moments.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.polynomial import legendre

from spdefenics.blocks.block import Array
from spdefenics.fem.intervals import Interval, magnitudes
from spdefenics.fem.roughness import hidden
from spdefenics.model.expressions.formula import Formula, Input

COUNT = 4  # Gauss points a side
_ROOTS, _WEIGHTS = legendre.leggauss(COUNT)
POINTS, WEIGHTS = (1 + _ROOTS) / 2, _WEIGHTS / 2
TO_LEGENDRE: Any = np.linalg.inv(legendre.legvander(_ROOTS, COUNT - 1))
_JOIN = [  # from the values in each half of a side
    (legendre.legvander((_ROOTS + sign) / 2, COUNT - 1) @ TO_LEGENDRE).T
    * (WEIGHTS / WEIGHTS[:, None] / 2)
    for sign in (-1, 1)
]
_AT_ONCE = 2**17  # points, which then stay in the processor's cache
_HALVINGS = 60  # of each side
_MOST_ON_A_LINE, _MOST_CUTS = 8, 6
_ONE = Formula(1.0)
_EDGE = 1e-9  # a jump within this share of a box from its face counts as on it

type Reduction = Callable[[Array, Any], Array]


@dataclass(frozen=True)
class Boxes:
    """`nodes[input, i, j, ..., box]` are the control points of a polynomial map from the unit box.

    `size` is each box's volume. Boxes of one `group` make up one integral, and no other group
    changes its value. A collapsed box has more `nodes` than inputs: the factors of its density,
    which have these `powers`.
    """

    inputs: Sequence[Input]
    nodes: Array
    size: Array
    group: Any
    powers: tuple[int, ...] = ()

    @property
    def sides(self) -> int:
        return self.nodes.ndim - 2

    def __len__(self) -> int:
        return len(self.size)

    def __getitem__(self, rows: Any) -> Self:
        nodes = self.nodes[..., rows] if isinstance(rows, slice) else self.nodes.take(rows, -1)
        return replace(self, nodes=nodes, size=self.size[rows], group=self.group[rows])

    def at(self, places: Sequence[Any]) -> Array:
        """Return the inputs on a grid: at each side's places, or for None at its control points."""
        nodes = self.nodes
        for side, place in enumerate(places):
            if place is not None:
                nodes = along(bernstein(nodes.shape[1 + side] - 1, tuple(place)), nodes, 1 + side)
        return nodes

    def values(self, formula: Formula, places: Any = POINTS) -> tuple[Array, Array]:
        """Return a formula and the density on a grid, [i, j, ..., box]."""
        points = self.at([places] * self.sides)
        values = formula(lambda read: points[self.inputs.index(read)])
        factors = zip(points[len(self.inputs) :], self.powers, strict=True)
        density = math.prod(factor**power for factor, power in factors)
        return np.broadcast_to(values, points.shape[1:]), np.broadcast_to(density, points.shape[1:])

    def survey(
        self, formula: Formula, edge: int = -1, *, by_side: bool = False, reach: float = 1
    ) -> Sequence[Array]:
        """Return `hidden` for the boxes, without their faces, or with an `edge` of 1 with them."""
        lines = [self.nodes]
        for side in range(self.sides if by_side else 0):
            lines.append(self.at([None if n == side else [0.5] for n in range(self.sides)]))
        lines = [x[: len(self.inputs)].reshape(len(self.inputs), -1, len(self)) for x in lines]
        low, high = (np.stack([end(line, axis=1) for line in lines], 1) for end in (np.min, np.max))
        margin = edge * (_EDGE * (high - low) + 1e-15 * np.maximum(-low, high)) * (high > low)
        margin = np.maximum(margin, (low - high) / 2)
        ranges: dict[Input, Interval] = {
            read: (low[n] - margin[n], np.maximum(high[n] + margin[n], low[n] - margin[n]))
            for n, read in enumerate(self.inputs)
        }
        return hidden(formula, ranges.__getitem__, reach)

    def halved(self, sides: Any) -> Self:
        """Halve each box across a side of its own. The first halves come first."""
        nodes = np.empty((*self.nodes.shape[:-1], 2, len(self)))
        for side in np.unique(sides).tolist():
            rows = np.flatnonzero(sides == side)
            for half, matrix in enumerate(_halves(self.nodes.shape[1 + side] - 1)):
                nodes[..., half, rows] = along(matrix, self.nodes.take(rows, -1), 1 + side)
        nodes = nodes.reshape(*nodes.shape[:-2], -1)
        return replace(
            self, nodes=nodes, size=np.tile(self.size / 2, 2), group=np.tile(self.group, 2)
        )

    def lines(self, side: int) -> Self:
        """Return the lines along a side through the Gauss points, numbered [i, j, ..., box]."""
        nodes = self.at([None if n == side else POINTS for n in range(self.sides)])
        nodes, count = np.moveaxis(nodes, 1 + side, 1), COUNT ** (self.sides - 1)
        nodes = nodes.reshape(*nodes.shape[:2], -1)
        sizes, groups = np.tile(self.size / count, count), np.tile(self.group, count)
        return replace(self, nodes=nodes, size=sizes, group=groups)

    def joined(self, work: Callable[[Self], Sequence[Array]]) -> list[Array]:
        """Return some arrays [..., box], worked out in parts."""
        count = _AT_ONCE // 16
        parts = [work(self[first : first + count]) for first in range(0, len(self), count)]
        return [np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)]


@dataclass
class Quadrature:
    """Integrates a formula, once, over boxes in so many `groups`.

    Attributes:
        accuracy: The error in a group, as a share of its integral of |formula|.
        across: The same for the lines across a jump. Both are far above the usual error.
        most: How many boxes of a group are halved at once.
        lines: About how many lines cross a thin sheet.
        total: Adds an array up over the ranks of a shared mesh, so that they all decide alike.
        ranges: After the call, the least and the largest value that it can have in each box.
    """

    formula: Formula
    groups: int = 1
    accuracy: float = 1e-7
    across: float = 1e-5
    most: int = 2048
    lines: int = 2**15
    total: Callable[[Array], Array] = lambda counts: counts

    def __post_init__(self) -> None:
        # By group: the integral of |formula| in finished boxes, the most boxes at once so far, and
        # the least error that still earns a halving.
        self._settled, self._counts, self._least = np.zeros((3, self.groups))

    def __call__(self, boxes: Boxes, reduce: Reduction) -> tuple[Array, Array]:
        """Return the value in each box where it is all but constant, and for the other boxes the
        projection of the formula times the density, [point, box].

        `reduce(values[point, some], their numbers)` is a linear map that shortens the latter.
        """
        with np.errstate(all="ignore"):
            return self._project(boxes, 0, reduce)

    def _by_group(self, boxes: Boxes, weights: Any = None) -> Array:
        return self.total(np.bincount(boxes.group, weights, self.groups).astype(float))

    def _project(self, boxes: Boxes, depth: int, reduce: Reduction) -> tuple[Array, Array]:
        formula, sides, points = self.formula, boxes.sides, COUNT**boxes.sides
        low = high = doubt = level = density = np.zeros(0)
        if len(boxes):
            low, high, (doubt,), level, density = boxes.joined(
                lambda part: (*part.survey(formula), *map(np.ravel, part.values(formula, [0.5])))
            )
        volumes = boxes.size * density
        if not depth:
            self.ranges = low, high
        # Where something hides, the centre may lie on a peak.
        sizes = np.where(doubt < abs(level), abs(level), magnitudes((low, high))[0]) * volumes
        sizes = np.nan_to_num(sizes, posinf=0)
        self._counts = np.maximum(self._counts, self._by_group(boxes))
        scale = self._settled + self._by_group(boxes, sizes)
        limit = (self.accuracy * scale / np.maximum(self._counts, 1))[boxes.group]
        errors, across = doubt * volumes, np.zeros(len(boxes), int)
        varies, is_rough = ~((high - low) * volumes <= limit / 64), errors > limit
        level = np.where(varies, 0, level)
        out = np.zeros((len(reduce(np.zeros((points, 0)), across[:0])), len(boxes)))

        def sample(rows: Any) -> Iterator[tuple[Any, Array]]:
            for some in _in_parts(rows, points):
                values, density = boxes[some].values(formula)
                out[:, some] = reduce((values * density).reshape(points, -1), some)
                yield some, values

        for rows, values in sample(np.flatnonzero(varies & ~is_rough)):
            by_side = _gauss_errors(values)
            errors[rows], across[rows] = by_side.max(0) * volumes[rows], by_side.argmax(0)
        if sides > 1 and len(rows := np.flatnonzero(is_rough)):
            across[rows] = boxes[rows].joined(self._roughest_side)[0]
        splits = self._affordable(boxes, np.where(errors > limit, errors, 0))
        splits &= depth < _HALVINGS * sides
        self._settled = self._settled + self._by_group(boxes, sizes * ~splits)

        if self.total(np.array([splits.sum()], float))[0]:
            rows = np.flatnonzero(splits)
            halves = self._whole(boxes[rows].halved(across[rows]), depth + 1)
            halves = halves.reshape(*[COUNT] * sides, 2, len(rows))
            for side in np.unique(across[rows]).tolist():
                some = np.flatnonzero(across[rows] == side)
                values = _joined(halves.take(some, -1), side)
                out[:, rows[some]] = reduce(values.reshape(points, -1), rows[some])
        left = is_rough & ~splits
        if sides < 2 or not self.across:
            list(sample(np.flatnonzero(left)))
        elif (counts := self._by_group(boxes, left)).any():
            # A thin sheet has hardly shown yet, and needs more lines than a jump.
            is_thin = self._by_group(boxes, np.where(left, errors, 0)) > 4 * self._settled
            wanted = np.log2(is_thin * self.lines * COUNT / points / np.maximum(counts, 1))
            cuts = np.clip(wanted, 0, _MOST_CUTS).astype(int)[boxes.group]
            for side, count in sorted(
                {*zip(across[left].tolist(), cuts[left].tolist(), strict=True)}
            ):
                outer = [n for n in range(sides) if n != side] * count
                rows = np.flatnonzero(left & (across == side) & (cuts == count))
                for some in _in_parts(rows, points << count):
                    values = self._by_lines(boxes[some], side, counts, outer[:count])
                    out[:, some] = reduce(values.reshape(points, -1), some)
        return level, out

    def _whole(self, boxes: Boxes, depth: int) -> Array:
        """Return the projection of the formula times the density, [point, box]."""
        level, values = self._project(boxes, depth, lambda values, _: values)
        if not boxes.powers:
            return level + values
        for rows in _in_parts(np.flatnonzero(level), len(values)):
            values[:, rows] = level[rows] * boxes[rows].values(_ONE)[1].reshape(len(values), -1)
        return values

    def _roughest_side(self, boxes: Boxes) -> list[Array]:
        doubts = boxes.survey(self.formula, by_side=True)[2]
        # A box may be rough though no line through its centre is. Then halve its longest side.
        nodes = boxes.nodes[: len(boxes.inputs)]
        spans = np.ptp(nodes.reshape(len(nodes), -1, len(boxes)), axis=1) + 1e-300
        lengths = [
            (np.ptp(nodes, axis=1 + side).reshape(len(spans), -1, len(boxes)).mean(1) / spans)
            for side in range(boxes.sides)
        ]
        return [(doubts[1:] + 0.01 * doubts[0] * np.sum(lengths, axis=1)).argmax(axis=0)]

    def _affordable(self, boxes: Boxes, errors: Array) -> Any:
        """Mark the boxes with the largest errors. Once a group has too many, only those with
        larger errors than theirs are halved further."""
        while True:
            wanted = errors > self._least[boxes.group]
            if not (is_crowded := (counts := self._by_group(boxes, wanted)) > self.most).any():
                return wanted
            logs = self._by_group(boxes, np.log(np.where(wanted, errors, 1)))
            self._least[is_crowded] = 1.01 * np.exp(logs / counts)[is_crowded]

    def _by_lines(self, boxes: Boxes, side: int, counts: Array, cuts: list[int]) -> Array:
        """Return the values[i, j, ..., box], from the lines in its parts after some `cuts`.

        Each line is an integral of its own, with its share of the error of `counts` boxes.
        """
        if cuts:
            halves = boxes.halved(np.full(len(boxes), cuts[0]))
            values = self._by_lines(halves, side, 2 * counts, cuts[1:])
            return _joined(values.reshape(*values.shape[:-1], 2, -1), cuts[0])
        lines = boxes.lines(side)
        shares = self._settled / np.maximum(counts, 1) * len(boxes) / len(lines)
        inner = Quadrature(self.formula, len(lines), self.across, most=_MOST_ON_A_LINE)
        inner._settled = shares[lines.group]
        values = inner._whole(replace(lines, group=np.arange(len(lines))), 0)
        values = values.reshape(*[COUNT] * boxes.sides, len(boxes))
        return np.moveaxis(values, 0, side)


def _joined(halves: Array, side: int) -> Array:
    """Return the values[i, j, ..., box] of boxes, given their halves' [i, j, ..., half, box]."""
    first, second = (along(_JOIN[n], halves[..., n, :], side) for n in range(2))
    return first + second


def _in_parts(rows: Any, points: int) -> Iterator[Any]:
    """Yield some boxes' numbers in parts, for work on so many points in each."""
    count = max(_AT_ONCE // points, 1)
    return (rows[first : first + count] for first in range(0, len(rows), count))


def _gauss_errors(values: Array) -> Array:
    """Estimate the rule's error [side, box] from how fast Legendre's coefficients fall."""
    flat = values.reshape(-1, values.shape[-1])
    span, errors = 2 * np.ptp(flat, axis=0), np.zeros((max(values.ndim - 1, 1), flat.shape[1]))
    for side in range(values.ndim - 1):
        tail = abs(along(TO_LEGENDRE[-2:], values, side)).sum(axis=side)
        errors[side] = 0.02 * span * (tail.reshape(-1, len(span)).max(axis=0) / span) ** COUNT
    return np.where(span > 1e-12 * abs(flat[0]), np.nan_to_num(errors), 0)


def along(matrix: Array, array: Array, axis: int) -> Array:
    """Apply a matrix along one axis."""
    before, after = array.shape[:axis], array.shape[axis + 1 :]
    flat = array.reshape(math.prod(before), array.shape[axis], math.prod(after))
    return (matrix @ flat).reshape(*before, len(matrix), *after)


@functools.cache
def bernstein(degree: int, places: tuple[float, ...]) -> Array:
    """Return the weights[place, control point]."""
    x, k = np.array(places)[:, None], np.arange(degree + 1)
    return np.array([math.comb(degree, n) for n in k]) * x**k * (1 - x) ** (degree - k)


@functools.cache
def _halves(degree: int) -> list[Array]:
    places = np.linspace(0, 1, degree + 1)
    whole, *halves = (bernstein(degree, tuple(x)) for x in (places, places / 2, (1 + places) / 2))
    return [np.linalg.solve(whole, half) for half in halves]
