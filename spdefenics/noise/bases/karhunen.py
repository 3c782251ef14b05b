"""The Karhunen-Loève basis of a covariance kernel, by Nyström's method.

The kernel is projected on its columns at a few thousand landmarks, so no n × n matrix is formed.
On a smaller mesh every node is a landmark, and the basis is exact at the nodes.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from spdefenics.blocks.block import Array
from spdefenics.noise.bases.eigenbasis import dense_eigenpairs, fix_rotations, whole_clusters
from spdefenics.noise.bases.truncation import DEFAULT_LOSS
from spdefenics.runtime.layout import Layout

LANDMARKS = 2000
_ROWS = 2048  # of the kernel, evaluated at a time
MOST_KERNEL_MODES = 512  # where modes is left out

type Kernel = Callable[[Array, Array], Array]


def karhunen_loeve(
    covariance: Kernel,
    points: Array,
    weights: Array,
    count: int | None,
    nodes: Layout | None = None,
) -> tuple[Array, Array, Array]:
    """Return variances q (descending), vectors[node, mode] orthonormal in `weights`, and the
    variance[node] of the whole kernel.

    With `count` None, keep as many modes as bring `losses` down to 1%, but at most 512. Where ranks
    share the `nodes`, each gives its shares of the weights.
    """
    nodes = nodes or Layout(len(points))
    landmarks = _spread(points, max(LANDMARKS, 2 * (count or 0)), nodes)
    mass = sparse.diags_array(weights, format="csr")
    points, weights = points[nodes.owned], nodes.combine(weights.copy())[nodes.owned]
    # Pivoting drops the landmarks that add nothing, as most do for a smooth kernel.
    among = covariance(landmarks, landmarks)
    factor, pivots, rank, _ = linalg.lapack.dpstrf(among, tol=1e-12 * among.max(), lower=1)
    landmarks = landmarks[pivots[:rank] - 1]
    factor = np.asfortranarray(factor[:rank, :rank])

    chunks = [slice(start, start + _ROWS) for start in range(0, len(points), _ROWS)]
    gram = np.zeros((rank, rank))
    for chunk in chunks:
        columns = covariance(points[chunk], landmarks) * np.sqrt(weights[chunk, None])
        features = linalg.solve_triangular(factor, columns.T, lower=True, overwrite_b=True)
        gram += features @ features.T
    few = (points[i : i + 32] for i in range(0, len(points), 32))
    variance = np.concatenate([covariance(x, x).diagonal() for x in few])
    trace = nodes.sum(weights @ variance)
    nodes.add_up(gram)

    values, vectors = nodes.once(lambda: dense_eigenpairs(gram / trace))
    positive = values > 1e-15
    values, vectors = trace * values[positive][::-1], vectors[:, positive][:, ::-1]
    kept = whole_clusters(values, count or MOST_KERNEL_MODES)
    values, vectors = values[:kept], vectors[:, :kept] / np.sqrt(values[:kept])
    mixture = linalg.solve_triangular(factor, vectors, lower=True, trans="T")
    basis = np.empty((len(points), kept))
    for chunk in chunks:
        basis[chunk] = covariance(points[chunk], landmarks) @ mixture
    if count is None:
        too_few = losses(values, basis, variance, weights, nodes) > DEFAULT_LOSS
        kept = whole_clusters(values, int(np.count_nonzero(too_few)) + 1)
        values, basis = values[:kept], np.ascontiguousarray(basis[:, :kept])
    basis = nodes.spread(basis)
    fix_rotations(values, basis, mass, nodes)
    return values, basis, nodes.spread(variance)


def may_be_cut(covariance: Kernel, points: Array) -> bool:
    """Say whether 512 modes may hold 99% of a kernel. Twice as many nodes show if they cannot."""
    some = np.random.default_rng(0).permutation(points)[: 2 * MOST_KERNEL_MODES]
    q = np.linalg.eigvalsh(covariance(some, some))
    return bool(q[:-MOST_KERNEL_MODES].sum() <= DEFAULT_LOSS / 3 * q.sum())


def losses(q: Array, vectors: Array, variance: Array, weights: Array, nodes: Layout) -> Array:
    """Return the share of variance that is left out by 1, 2, … modes: of the whole, or else at the
    worst node relative to the largest variance, whichever is more."""
    worst = np.zeros(len(q))
    for start in range(0, len(vectors), _ROWS):
        rows = slice(start, start + _ROWS)
        missing = variance[rows, None] - np.cumsum(q * vectors[rows] ** 2, axis=1)
        np.maximum(worst, missing.max(axis=0), out=worst)
    overall = 1 - np.cumsum(q) / nodes.sum(weights @ variance)
    return np.asarray(np.maximum(nodes.max(worst) / nodes.max(variance.max()), overall))


def _spread(points: Array, count: int, nodes: Layout) -> Array:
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
