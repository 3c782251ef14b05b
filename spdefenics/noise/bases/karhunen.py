"""The Karhunen-Loève basis of a covariance kernel, by Nyström's method.

The kernel is projected on its columns at a few thousand landmarks, so no n × n matrix is formed.
On a smaller mesh every node is a landmark, and the basis is exact at the nodes.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg, sparse

from spdefenics.blocks.block import Array
from spdefenics.noise.bases.eigenbasis import dense_eigenpairs, fix_rotations, whole_clusters
from spdefenics.noise.bases.truncation import DEFAULT_LOSS
from spdefenics.runtime.crew import shared_out
from spdefenics.runtime.numbering import Numbering
from spdefenics.runtime.team import Team
from spdefenics.solvers.spread import added_up

LANDMARKS = 2000
_ROWS = 2048  # of the kernel, evaluated at a time
MOST_KERNEL_MODES = 512  # where modes is left out

type Kernel = Callable[[Array, Array], Array]


def karhunen_loeve(
    covariance: Kernel,
    points: Array,
    weights: Array,
    count: int | None,
    nodes: Numbering | None = None,
) -> tuple[Array, Array, Array]:
    """Return variances q (descending), vectors[node, mode] orthonormal in `weights`, and the
    variance[node] of the whole kernel.

    With `count` None, keep as many modes as bring `losses` down to 1%, but at most 512. Where ranks
    share the `nodes`, each gives its shares of the weights. Otherwise a crew may evaluate
    `covariance`, which must then be `known_to_all`.
    """
    nodes = nodes or Numbering(len(points))
    landmarks, team = _spread(points, max(LANDMARKS, 2 * (count or 0)), nodes), nodes.team
    points, weights = points[nodes.owned], nodes.combine(weights.copy())[nodes.owned]
    # Pivoting drops the landmarks that add nothing, as most do for a smooth kernel.
    among = covariance(landmarks, landmarks)
    factor, pivots, rank, _ = linalg.lapack.dpstrf(among, tol=1e-12 * among.max(), lower=1)
    landmarks = landmarks[pivots[:rank] - 1]
    factor = np.asfortranarray(factor[:rank, :rank])

    chunks = [slice(start, start + _ROWS) for start in range(0, len(points), _ROWS)]
    gram = np.zeros((rank, rank))
    part = partial(_gram, covariance, landmarks, factor)
    for each in shared_out([partial(part, points[chunk], weights[chunk]) for chunk in chunks]):
        gram += each
    few = (points[i : i + 32] for i in range(0, len(points), 32))
    variance = np.concatenate([covariance(each, each).diagonal() for each in few])
    trace = team.sum(weights @ variance)
    team.combine(gram)

    values, vectors = team.led(dense_eigenpairs(gram / trace) if team.is_leader else (gram, gram))
    positive = values > 1e-15
    values, vectors = trace * values[positive][::-1], vectors[:, positive][:, ::-1]
    found = whole_clusters(values, count or MOST_KERNEL_MODES)
    values, vectors = values[:found], vectors[:, :found] / np.sqrt(values[:found])
    mixture = linalg.solve_triangular(factor, vectors, lower=True, trans="T")
    basis = np.empty((len(points), found))
    calls = [partial(_mixed, covariance, landmarks, mixture, points[chunk]) for chunk in chunks]
    for chunk, each in zip(chunks, shared_out(calls), strict=True):
        basis[chunk] = each
    if count is None:
        too_few = losses(values, basis, variance, weights, team) > DEFAULT_LOSS
        kept = whole_clusters(values, int(np.count_nonzero(too_few)) + 1)
        values, basis = values[:kept], np.ascontiguousarray(basis[:, :kept])
    mass = added_up(sparse.diags_array(nodes.spread(weights) * nodes.owned, format="csr"), nodes)
    fix_rotations(values, basis, mass, nodes.numbers[nodes.owned])
    return values, nodes.spread(basis), nodes.spread(variance)


def losses(q: Array, vectors: Array, variance: Array, weights: Array, team: Team) -> Array:
    """Return the share of variance that is left out by 1, 2, … modes: of the whole, or else at the
    worst node relative to the largest variance, whichever is more."""
    worst = np.zeros(len(q))
    for start in range(0, len(vectors), _ROWS):
        rows = slice(start, start + _ROWS)
        missing = variance[rows, None] - np.cumsum(q * vectors[rows] ** 2, axis=1)
        np.maximum(worst, missing.max(axis=0), out=worst)
    overall = 1 - np.cumsum(q) / team.sum(weights @ variance)
    return np.asarray(np.maximum(team.max(worst) / team.max(variance.max()), overall))


def _gram(covariance: Kernel, landmarks: Array, factor: Array, x: Array, weights: Array) -> Array:
    columns = covariance(x, landmarks) * np.sqrt(weights[:, None])
    features = linalg.solve_triangular(factor, columns.T, lower=True, overwrite_b=True)
    return np.asarray(features @ features.T)


def _mixed(covariance: Kernel, landmarks: Array, mixture: Array, x: Array) -> Array:
    return covariance(x, landmarks) @ mixture


def _spread(points: Array, count: int, nodes: Numbering) -> Array:
    """Return `count` of the points, each as far as can be from those before it."""
    candidates = nodes.every(max(1, nodes.total // (25 * count)), points)
    if len(candidates) <= count:
        return candidates
    axes = np.ascontiguousarray(candidates.T)
    chosen, distance = [0], np.full(len(candidates), np.inf)
    while len(chosen) < count:
        np.minimum(distance, np.square(axes - axes[:, chosen[-1:]]).sum(axis=0), out=distance)
        chosen.append(int(distance.argmax()))
    return candidates[chosen]
