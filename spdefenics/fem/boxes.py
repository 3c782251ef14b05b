"""Integrals that miss no narrow feature, by halving cells wherever a formula may still vary.

A cell or a time step is the image of a unit box, a simplex being a box with collapsed sides. Each
round halves the boxes that interval arithmetic finds most uncertain. Where there are too many, it
takes a sample of them and weights it, so the cost is bounded and the integral has no bias.
"""

import functools
import itertools
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.fem.intervals import bounds
from spdefenics.model.expressions.formula import Formula, Input

_BOXES_A_ROUND = 4096
_MOST_ROUNDS = 36  # a box is then 1e-11 of its cell
_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
TIME = 3  # a point is (x, y, z, t)


@dataclass(frozen=True)
class Boxes:
    """`corners[box, corner]` holds a point, and then the corner's place in its unit box.

    `size` is a box's share of the unit box times its cell's volume, and `cell` the number of that
    cell. A collapsed box has the density Π (p + 1)(1 − place)^p, with p from `powers`.
    """

    corners: Array
    size: Array
    cell: Any
    powers: tuple[int, ...]

    @classmethod
    def of_cells(cls, vertices: Array, volumes: Array, dim: int) -> Self:
        """Return the boxes of simplices or tensor cells, from `vertices[cell, vertex, axis]`."""
        places = _grid((0, 1), dim).astype(int)
        if vertices.shape[1] == len(places):
            order, powers = places @ 2 ** np.arange(dim), (0,) * dim
        else:
            order = np.where(places.any(axis=1), places.argmax(axis=1) + 1, 0)
            powers = tuple(reversed(range(dim)))
        places = np.broadcast_to(places, (len(vertices), *places.shape))
        corners = np.concatenate([vertices[:, order], places], axis=2)
        return cls(corners, volumes, np.arange(len(vertices)), powers)

    def through(self, start: float, end: float) -> Self:
        """Return the boxes with time as one more side."""
        corners = np.pad(self.corners.repeat(2, axis=1), ((0, 0), (0, 0), (0, 1)))
        corners[:, ::2, TIME], corners[:, 1::2, TIME], corners[:, 1::2, -1] = start, end, 1
        return replace(self, corners=corners, powers=(*self.powers, 0))

    def picked(self, chances: Array, rng: np.random.Generator) -> Self:
        """Keep each box with its chance, and enlarge it to stand for those left out."""
        kept = np.diff(np.floor(np.cumsum(chances) + rng.random()), prepend=0) > 0
        sizes = self.size[kept] / chances[kept]
        return replace(self, corners=self.corners[kept], size=sizes, cell=self.cell[kept])

    def halved(self) -> Self:
        """Halve every side. A box's children follow one another."""
        count = self.corners.shape[1]
        corners = (_children(len(self.powers)) @ self.corners).reshape(-1, *self.corners.shape[1:])
        sizes = self.size.repeat(count) / count
        return replace(self, corners=corners, size=sizes, cell=self.cell.repeat(count))

    def rule(self, nodes: tuple[float, ...] = _GAUSS) -> tuple[Array, Array]:
        """Return the points [box, point, axis] and weights of a product rule of equal weights."""
        points = _weights(_grid(nodes, len(self.powers))) @ self.corners
        weights = np.broadcast_to(self.size[:, None] / points.shape[1], points.shape[:2])
        for side, power in enumerate(self.powers):
            if power:
                weights = weights * (power + 1) * (1 - points[..., TIME + 1 + side]) ** power
        return points, weights

    def ranges(self, formula: Formula) -> tuple[Array, Array]:
        """Return bounds on a formula in each box."""

        @functools.cache
        def range_of(read: Input) -> tuple[Any, Any]:
            ends = np.ascontiguousarray(_coordinate(self.corners, read).T)
            return ends.min(axis=0), ends.max(axis=0)

        low, high = bounds(formula, range_of)
        return np.broadcast_to(low, self.size.shape), np.broadcast_to(high, self.size.shape)


def values_at(formula: Formula, points: Array) -> Array:
    """Return a formula of x and t at `points[..., axis]`."""
    return np.broadcast_to(formula(lambda read: _coordinate(points, read)), points.shape[:-1])


def integrals(
    formula: Formula, boxes: Boxes, centres: Array, accuracy: float
) -> tuple[Array, Array]:
    """Return, for each cell, the integrals of f, |f| and |f − centre|, and the first's variance."""
    cells, rng = len(boxes.size), np.random.default_rng(0)

    def by_gauss(boxes: Boxes) -> Array:
        points, weights = boxes.rule()
        f = values_at(formula, points)
        integrands = f, abs(f), abs(f - centres[boxes.cell, None])
        return np.array([np.einsum("bp,bp->b", values, weights) for values in integrands])

    sums, variance, volumes = by_gauss(boxes), np.zeros(cells), boxes.size
    for depth in range(_MOST_ROUNDS):
        low, high = boxes.ranges(formula)
        uncertainty = _bounded((high - low) * boxes.size)
        if not uncertainty.sum() > accuracy * abs(sums[2].sum()):
            break
        parents = boxes.picked(_chances(uncertainty, _BOXES_A_ROUND // boxes.corners.shape[1]), rng)
        boxes = parents.halved()
        gains = by_gauss(boxes).reshape(3, len(parents.size), -1).sum(axis=2) - by_gauss(parents)
        for total, gain in zip(sums, gains, strict=True):
            total += np.bincount(parents.cell, gain, cells)
        unweighted = volumes[parents.cell] * 0.5 ** (depth * len(boxes.powers))
        chance = np.minimum(unweighted / parents.size, 1)
        variance += np.bincount(parents.cell, gains[0] ** 2 * (1 - chance), cells)
    return sums, variance


def hot_spots(formula: Formula, boxes: Boxes, count: int) -> Array:
    """Return points that are spread like |f − its median|, however narrow that is."""
    rng = np.random.default_rng(0)
    usual = np.nanmedian(values_at(formula, boxes.rule()[0]))

    def departure(boxes: Boxes) -> Array:
        low, high = boxes.ranges(formula)
        return _bounded(np.maximum(high - usual, usual - low) * boxes.size)

    for _ in range(_MOST_ROUNDS):
        centres = boxes.rule((0.5,))[0][:, 0]
        seen = np.nan_to_num(abs(values_at(formula, centres) - usual)) * boxes.size
        possible = departure(boxes)
        if seen.sum() >= 0.9 * possible.sum():
            break
        most = _BOXES_A_ROUND // 4 // boxes.corners.shape[1]
        boxes = boxes.picked(_chances(possible, most), rng).halved()
    else:
        return np.zeros((0, TIME + 1))
    marks = (np.arange(count) + 0.5) / count * seen.sum()
    return centres[np.searchsorted(np.cumsum(seen), marks), : TIME + 1]


def has_jump(formula: Formula, boxes: Boxes) -> bool:
    """Say whether a formula's range stays wide in ever smaller boxes."""
    first = np.ptp(np.nan_to_num(values_at(formula, boxes.rule()[0])))
    for _ in range(24):
        low, high = boxes.ranges(formula)
        widest = np.argsort(low - high)[:32]
        if not (high - low).max() > 0.02 * first:
            return False
        kept = boxes.corners[widest], boxes.size[widest], boxes.cell[widest]
        boxes = Boxes(*kept, boxes.powers).halved()
    return True


def _coordinate(points: Array, of: Input) -> Array:
    return points[..., TIME if of.source == "t" else of.component[0]]


def _bounded(scores: Array) -> Array:
    """Let a box with a pole count for as much as all the others."""
    finite = np.isfinite(scores)
    return np.where(finite, scores, scores[finite].sum() or 1.0)


def _chances(scores: Array, most: int) -> Array:
    """Return chances that add up to `most`, and follow the scores where they are below 1."""
    if np.count_nonzero(scores) <= most:
        return (scores > 0).astype(float)
    ascending = np.sort(scores / scores.max())
    # If the n largest are certain, the others share what is left.
    thresholds = np.cumsum(ascending)[::-1][:most] / np.arange(most, 0, -1)
    return np.minimum(scores / scores.max() / max(thresholds.min(), 1e-300), 1)


def _grid(nodes: tuple[float, ...], dim: int) -> Array:
    return np.array(list(itertools.product(nodes, repeat=dim)), float).reshape(
        len(nodes) ** dim, dim
    )


def _weights(places: Array) -> Array:
    """Return the corners' multilinear weights at `places[point, side]`."""
    corners = _grid((0, 1), places.shape[1])
    return np.where(corners, places[:, None], 1 - places[:, None]).prod(axis=2)


@functools.cache
def _children(dim: int) -> Array:
    corners = _grid((0, 1), dim)
    return _weights((corners[:, None] + corners).reshape(4**dim, dim) / 2)
