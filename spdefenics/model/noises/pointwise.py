"""What the kinds share that state their covariance between any two points."""

import functools
import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from spdefenics.domain.domain import Domain
from spdefenics.model.noise import Array, Noise


@dataclass(frozen=True, kw_only=True)
class PointwiseNoise(Noise, ABC):
    """Noise in the Karhunen-Loève basis of `covariance`. `periods` are its domain's."""

    periods: Array | None = field(default=None, init=False, repr=False, compare=False)

    @abstractmethod
    def covariance(self, points: Array, others: Array) -> Array:
        """Return the covariance [n, m] between points [n, dim] and others [m, dim]."""

    def deviations(self, points: Array) -> Array:
        """Return the standard deviation at each of points [n, dim]."""
        few = (points[i : i + 32] for i in range(0, len(points), 32))
        variances = np.concatenate([self.covariance(x, x).diagonal() for x in few])
        return np.sqrt(np.where(variances > 1e-14 * variances.max(), variances, 0))

    def fingerprint(self, points: Array) -> tuple[object, ...]:
        """Return what tells its covariances at some points from any other's. A kernel in Python
        may depend on anything, so that holds some of its values."""
        probes = self.covariance(points, points[:: max(1, len(points) // 3)])
        return self.identity(), self.periods, probes, points

    def _examine(self, domain: Domain) -> str:
        self._set(periods=domain.periods if len(domain.periods) else None)
        return ""

    def _distances(self, points: Array, others: Array, metric: Array | None = None) -> Array:
        """Return the distances [n, m] between `points @ metric` and `others @ metric`."""
        from scipy.spatial.distance import cdist

        metric = np.eye(points.shape[1]) if metric is None else metric
        ends = points @ metric, others @ metric
        if self.periods is None:
            return cdist(*ends)
        return cdist(*(rolled_up(end, self.periods @ metric) for end in ends))


def rolled_up(points: Array, periods: Array) -> Array:
    """Return the points in a larger space, where each of periods[period, axis] is a circle.

    Short distances are kept, and long ones become chords. A kernel of the chord stays positive
    semi-definite, which one of the shortest way round does not.
    """
    turns = points @ np.linalg.pinv(periods)
    windings, lengths = _circles(tuple(map(tuple, periods @ periods.T)))
    angles, radii = 2 * np.pi * turns @ windings.T, lengths / (2 * np.pi)
    return np.hstack([points - turns @ periods, radii * np.cos(angles), radii * np.sin(angles)])


@functools.lru_cache(16)
def _circles(products: tuple[tuple[float, ...], ...]) -> tuple[Array, Array]:
    """Write the periods' Gram matrix as Σ length² n nᵀ over whole vectors n, the shortest that
    will do (Selling's decomposition). Periods at right angles have one circle each."""
    gram = np.array(products)
    base = np.vstack([np.eye(len(gram)), -np.ones(len(gram))])
    pairs = list(itertools.combinations(range(len(base)), 2))
    scale = np.sqrt(gram.diagonal())
    while True:
        sizes = abs(base) @ scale
        overlaps = {(i, j): base[i] @ gram @ base[j] for i, j in pairs}
        acute = [(i, j) for i, j in pairs if overlaps[i, j] > 1e-12 * sizes[i] * sizes[j]]
        if not acute:
            break
        i, j = acute[0]
        rest = np.delete(np.arange(len(base)), [i, j])
        base[rest] += 2 / len(rest) * base[i]
        base[i] *= -1
    # Each winding is 1 on one vector of the pair, -1 on the other and 0 on the rest.
    unit = np.eye(len(base))
    windings = [np.linalg.solve(base[:-1], (unit[i] - unit[j])[:-1]) for i, j in pairs]
    return np.array(windings).round(), np.sqrt([max(0, -overlaps[pair]) for pair in pairs])
