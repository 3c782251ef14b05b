"""`{ correlation = "u" }`: the covariance of u at two points, averaged over pairs r apart.

With B(u, v) the mean of u(x) v(y) over such pairs, this is E B(u, u) − B(m, m) for the mean field
m. Nobody knows m until the end, so the fields are summed over a few groups of samples, and the
groups' spread gives the error.
"""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import scipy
from scipy import sparse

from spdefenics.blocks.block import Array
from spdefenics.fem.space import Space
from spdefenics.observers.lattice import MOST_SHELLS, Lattice, shells
from spdefenics.observers.observable import Conclusion, Entry, Measure, Observable, Totals
from spdefenics.observers.probe import GROUPS, Probe, Reduction
from spdefenics.observers.time_average import Batches, conclude

_BATCHES = 64
_RINGS = 64  # distances, away from a lattice
_MOST_PAIRS, _LEAST_CENTRES = 70_000, 32


class Correlation(Observable):
    """It is taken at T, or over the time since `after`."""

    options: ClassVar = {"correlation": ("after",)}
    shape = "curve"

    def __init__(self, entry: Entry) -> None:
        self.of, self.after = entry.coefficient("field"), entry.after()
        self.stated = {"correlation": self.of, "after": self.after}

    def bind(self, probe: Probe) -> Measure:
        nodal, pairs = probe.nodal(self.of), _pairs(probe.symbols.space)
        rows, axis = len(pairs.distances), {"axis": "distance", "x": pairs.distances}

        def stacked(u: Array) -> Array:
            return np.concatenate([pairs(u, u), u])

        if self.after is None:
            probe.reduction = Reduction(axis, dict, lambda: stacked(nodal()))
            return lambda t: probe.finite(nodal(), t)
        batches = Batches(probe, rows + len(probe.coordinates), self.after, _BATCHES)

        def summary() -> dict[str, Array]:
            """Each batch's covariance about its own path's mean field."""
            m = batches.mean()[rows:]
            centred = [mean[:rows] - pairs(2 * mean[rows:] - m, m) for mean in batches.means()]
            return batches.summary(np.array(centred))

        probe.reduction = Reduction(axis | batches.facts, summary, batches.mean)
        return batches.follow(lambda t: stacked(probe.finite(nodal(), t)))

    @classmethod
    def conclude(cls, totals: Totals) -> Conclusion:
        assert totals.groups is not None
        pairs, groups = _pairs(totals.space()), totals.groups[:, totals.groups[0] > 0]
        sizes = groups[0]
        products, fields = np.split(groups[1:] / sizes, [len(pairs.distances)])
        m = (fields @ sizes / totals.count)[:, None]
        by_group = products - pairs(2 * fields - m, np.broadcast_to(m, fields.shape))
        mean = by_group @ sizes / totals.count
        between = np.full_like(mean, np.nan if totals.random else 0)
        if len(sizes) > 1:
            # The estimate of m is itself random, which takes away a share of the covariance.
            by_group = by_group + pairs(fields - m, fields - m) / (len(sizes) - 1)
            mean = by_group @ sizes / totals.count
            between = (by_group - mean[:, None]) ** 2 @ sizes / (len(sizes) - 1)
        elif totals.random and "after" not in totals.facts:
            mean = between
        conclusion = conclude(totals, mean, between)
        rounding = 1e-14 * abs(pairs(m, m)[:, 0])
        return replace(conclusion, stderr=np.hypot(conclusion.stderr, rounding))

    def cost(self, dofs: float) -> float:
        rows = dofs + min(MOST_SHELLS, dofs)
        return 8 * dofs + GROUPS * rows / 4 + (self.after is not None) * 2 * _BATCHES * rows


class _LatticePairs:
    """B(u, v)[distance, sample] over all pairs of a periodic lattice, to half its least length."""

    def __init__(self, lattice: Lattice) -> None:
        units = lattice.lengths / lattice.shape
        mean, distances, _ = shells(lattice.offsets(units), units.min())
        inside = distances <= lattice.lengths.min() / 2 * (1 + 1e-9)
        self._mean, self.distances = mean[inside] / len(lattice.places), distances[inside]
        self._order, self._shape = lattice.order, lattice.shape

    def __call__(self, u: Array, v: Array) -> Array:
        axes = range(len(self._shape))
        one = scipy.fft.rfftn(u[self._order].reshape(*self._shape, -1), axes=axes)
        other = (
            one if v is u else scipy.fft.rfftn(v[self._order].reshape(*self._shape, -1), axes=axes)
        )
        by_offset = scipy.fft.irfftn((one * other.conj()).real, self._shape, axes=axes)
        return np.asarray(self._mean @ by_offset.reshape(u.shape))


class _RingPairs:
    """B(u, v)[distance, sample] between some centres and all nodes, weighted by their volumes."""

    def __init__(self, space: Space) -> None:
        nodes, volumes = space.coordinates, space.mass.diagonal()
        self._centres, shares = _centres(nodes, volumes)
        apart = _distances(nodes[self._centres], nodes, space.domain.periods)
        spacing = np.median(np.where(apart > 0, apart, np.inf).min(axis=1))
        width = spacing * np.ceil(apart.max() / spacing / _RINGS - 1e-6)
        ring = np.where(apart > 0, np.maximum(np.floor(apart / width + 0.4999), 1), 0)
        ring = np.unique(ring, return_inverse=True)[1].reshape(apart.shape)
        weights = shares[:, None] * volumes
        weights[ring == 0] = np.broadcast_to(shares[:, None], ring.shape)[ring == 0]
        weights /= np.bincount(ring.ravel(), weights.ravel())[ring]
        self.distances = np.bincount(ring.ravel(), (weights * apart).ravel())
        centre, node = np.indices(ring.shape).reshape(2, -1)
        shape = (len(self.distances) * len(shares), len(nodes))
        rows = ring.ravel() * len(shares) + centre
        self._rings = sparse.csr_array((weights.ravel(), (rows, node)), shape)

    def __call__(self, u: Array, v: Array) -> Array:
        if u is v:
            return self._one_way(u, v)
        return (self._one_way(u, v) + self._one_way(v, u)) / 2

    def _one_way(self, u: Array, v: Array) -> Array:
        around = (self._rings @ u).reshape(len(self.distances), len(self._centres), -1)
        return np.asarray(np.einsum("rcs,cs->rs", around, v[self._centres]))


def _pairs(space: Space) -> _LatticePairs | _RingPairs:
    lattice = Lattice.of(space)
    return _RingPairs(space) if lattice is None else _LatticePairs(lattice)


def _centres(nodes: Array, volumes: Array) -> tuple[Any, Array]:
    """Return nodes that stand for parts of the domain, and those parts' volumes."""
    count = max(_MOST_PAIRS // len(nodes), _LEAST_CENTRES)
    if count >= len(nodes):
        return np.arange(len(nodes)), volumes
    parts = [np.arange(len(nodes))]
    while len(parts) < count:  # halve the largest part across its longest side
        part = parts.pop(int(np.argmax([volumes[p].sum() * (len(p) > 1) for p in parts])))
        part = part[np.argsort(nodes[part, np.ptp(nodes[part], axis=0).argmax()], kind="stable")]
        cut = np.searchsorted(np.cumsum(volumes[part]), volumes[part].sum() / 2)
        parts += np.split(part, [np.clip(cut, 1, len(part) - 1)])
    middles = [np.average(nodes[part], axis=0, weights=volumes[part]) for part in parts]
    centres = [
        part[np.linalg.norm(nodes[part] - middle, axis=1).argmin()]
        for part, middle in zip(parts, middles, strict=True)
    ]
    return np.array(centres), np.array([volumes[part].sum() for part in parts])


def _distances(points: Array, others: Array, periods: Array) -> Array:
    """Return straight distances[point, other], across the periods where that is shorter."""
    least = scipy.spatial.distance.cdist(points, others)
    for multiples in np.ndindex(*[3] * len(periods)):
        shift = (np.array(multiples) - 1) @ periods
        np.minimum(least, scipy.spatial.distance.cdist(points + shift, others), out=least)
    return np.asarray(least)
