"""A sparse square root of a correlation matrix, after Vecchia.

The nodes come in levels, from coarse to fine, and each level in small groups. A group is drawn
given the earlier nodes that are near it. A level takes more of those until the correlations are
right, which is measured.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.spatial import KDTree

from spdefenics.blocks.block import Array

type Indices = NDArray[np.intp]
type Correlation = Callable[[Indices, Indices], Array]  # between two sets of nodes

_ERROR = 0.004  # in any correlation of the probes; the worst node has about twice as much
_PROBES = 96
_NEIGHBOURS = (16, 32, 64, 128, 256, 512)
_FIRST_LEVEL = 128  # nodes at most, which are drawn exactly
_NUGGET = 1e-9  # a smooth kernel's matrix is singular to rounding


class Group(NamedTuple):
    """The values at `rows` are `weights` times those at `given`: earlier values, then normals."""

    rows: slice
    given: Indices
    weights: Array


class Root(NamedTuple):
    """Row i is the node `order[i]`. `error` is the largest that was seen in a correlation."""

    order: Indices
    groups: list[Group]
    error: float

    def multiply(self, x: Array) -> Array:
        """Turn normals[row, ...] into values, in place."""
        for rows, given, weights in self.groups:
            x[rows] = weights @ x[given]
        return x

    def multiply_transposed(self, x: Array) -> Array:
        """Turn a load[row, ...] into its share of each normal, in place."""
        for rows, given, weights in reversed(self.groups):
            shares = weights.T @ x[rows]
            x[rows] = 0
            x[given] += shares
        return x

    def packed(self) -> tuple[NDArray[np.generic], ...]:
        """Return it as a few arrays, the weights first."""
        _, given, weights = zip(*self.groups, strict=True)
        shapes = np.array([block.shape for block in weights])
        flat = np.concatenate([block.ravel() for block in weights])
        return flat, self.order, np.concatenate(given), shapes, np.array(self.error)

    @classmethod
    def unpacked(
        cls, flat: Array, order: Indices, given: Indices, shapes: Indices, error: Array
    ) -> "Root":
        """Undo `packed`, without a copy."""
        ends = np.cumsum(np.column_stack([shapes, shapes.prod(axis=1)]), axis=0).tolist()
        groups = [
            Group(slice(i - m, i), given[j - n : j], flat[k - m * n : k].reshape(m, n))
            for (m, n), (i, j, k) in zip(shapes.tolist(), ends, strict=True)
        ]
        return cls(order, groups, float(error))


def sparse_root(correlation: Correlation, places: Array, start: Root | None = None) -> Root:
    """Return the root for nodes at `places[node, axis]`. It begins with `start`, a root for some
    of them, so that the same normals give those the same values."""
    random = np.random.default_rng(0)
    places = _isotropic(correlation, places, random)
    root = start or Root(np.zeros(0, np.intp), [], 0.0)
    rest = random.permutation(np.setdiff1d(np.arange(len(places)), root.order))
    ends, effort = [len(places)], 0
    while ends[-1] > max(_FIRST_LEVEL, 2.5 * len(root.order)):
        ends.append(ends[-1] // 2)
    for nodes in np.split(rest, np.array(ends[:0:-1], int) - len(root.order)):
        # Finer levels inherit the errors of coarser ones, which are cheaper to mend.
        target = _ERROR * max((len(root.order) + len(nodes)) / len(places), 0.25) ** 0.5
        effort = max(effort - 1, 0)
        longer = _extended(root, nodes, correlation, places, _NEIGHBOURS[effort])
        while longer.error > max(target, 1.1 * root.error) and effort + 1 < len(_NEIGHBOURS):
            better = _extended(root, nodes, correlation, places, _NEIGHBOURS[effort + 1])
            if longer.error < min(better.error * 1.2, 2 * _ERROR):
                break
            longer, effort = better, effort + 1
        root = longer
    return root


def _extended(
    root: Root, nodes: Indices, correlation: Correlation, places: Array, count: int
) -> Root:
    """Add a level, in which each node looks at its `count` nearest. It looks at some nodes of two
    coarser levels too, or the correlations would drift over long distances."""
    first, groups = len(root.order), list(root.groups)
    members = list(_clusters(places, nodes, min(max(count // 2, 16), 96) if first else len(nodes)))
    order = np.concatenate([root.order, *members])
    ends = [(len(order), count), (first // 2, count // 3), (first // 8, count // 3)]
    trees = [(KDTree(places[order[:end]]), min(end, most)) for end, most in ends if end]
    for group in members:
        rows = slice(first, first := first + len(group))
        near = np.unique(
            np.column_stack([tree.query(places[group], most)[1] for tree, most in trees])
        )
        given = np.concatenate([near[near < rows.start], np.arange(rows.start, rows.stop)])
        among = correlation(order[given], order[given])
        np.fill_diagonal(among, 1 + _NUGGET)
        lower, known = (
            linalg.cholesky(among, lower=True, check_finite=False),
            len(given) - len(group),
        )
        weights = lower[known:].copy()
        if known:
            weights[:, :known] = linalg.solve_triangular(
                lower[:known, :known], weights[:, :known].T, "T", lower=True, check_finite=False
            ).T
        groups.append(Group(rows, given, weights))

    probes = np.linspace(0, len(order) - 1, _PROBES, dtype=int)
    longer, units = Root(order, groups, 0.0), np.zeros((len(order), _PROBES))
    units[probes, np.arange(_PROBES)] = 1
    wanted = correlation(order, order[probes])
    wanted[units > 0] = 1
    errors = longer.multiply(longer.multiply_transposed(units)) - wanted
    return longer._replace(error=float(abs(errors).max()))


def _clusters(places: Array, nodes: Indices, size: int) -> Iterator[Indices]:
    """Halve some nodes across their longest side, until no part has more than `size`."""
    if len(nodes) <= size:
        yield nodes
        return
    longest = np.ptp(places[nodes], axis=0).argmax()
    parts = -(-len(nodes) // size)
    cut = len(nodes) * (parts // 2) // parts
    for half in np.split(nodes[np.argsort(places[nodes, longest])], [cut]):
        yield from _clusters(places, half, size)


def _isotropic(correlation: Correlation, places: Array, random: np.random.Generator) -> Array:
    """Stretch space so that the correlation reaches about as far in every direction."""
    places = places - places.mean(axis=0)
    places /= abs(places).max()
    centres, moments = random.choice(len(places), 32), np.zeros((places.shape[1],) * 2)
    near = correlation(np.arange(len(places)), centres) ** 4
    for centre, weights in zip(centres, near.T, strict=True):
        offsets = places - places[centre]
        moments += offsets.T * weights @ offsets / max(weights.sum(), 1)
    squares, axes = np.linalg.eigh(moments)
    squares = np.maximum(squares, 1e-4 * squares.max() + 1e-20)
    # On a regular mesh distances tie, and rounding must not decide between them.
    shaken = places + 1e-8 * random.random(places.shape)
    return np.asarray(shaken @ (axes / np.sqrt(squares)) @ axes.T)
