"""The Karhunen-Loève basis of a covariance kernel, by Nyström's method.

The kernel is projected on its columns at a few thousand landmarks, so no n × n matrix is formed.
On a smaller mesh every node is a landmark, and the basis is exact at the nodes.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from spdefenics.blocks.block import Array
from spdefenics.noise.eigenbasis import dense_eigenpairs, fix_rotations, whole_clusters

LANDMARKS = 2000
_ROWS = 2048  # of the kernel, evaluated at a time
_DEFAULT_SHARE, MOST_KERNEL_MODES = 0.99, 512  # where modes is left out


def karhunen_loeve(
    covariance: Callable[[Array, Array], Array], points: Array, weights: Array, count: int | None
) -> tuple[Array, Array, float]:
    """Return variances q (descending), vectors[node, mode] orthonormal in `weights`, and the trace.

    With `count` None, keep 99% of the variance, in at most 512 modes.
    """
    landmarks = _spread(points, max(LANDMARKS, 2 * (count or 0)))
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
    trace = sum(
        weights[i : i + 32] @ covariance(points[i : i + 32], points[i : i + 32]).diagonal()
        for i in range(0, len(points), 32)
    )

    values, vectors = dense_eigenpairs(gram / trace)
    positive = values > 1e-15
    values, vectors = trace * values[positive][::-1], vectors[:, positive][:, ::-1]
    if count is None:
        enough = int(np.searchsorted(np.cumsum(values), _DEFAULT_SHARE * trace)) + 1
        count = min(enough, MOST_KERNEL_MODES)
    kept = whole_clusters(values, count)
    values, vectors = values[:kept], vectors[:, :kept] / np.sqrt(values[:kept])
    mixture = linalg.solve_triangular(factor, vectors, lower=True, trans="T")
    basis = np.empty((len(points), kept))
    for chunk in chunks:
        basis[chunk] = covariance(points[chunk], landmarks) @ mixture
    fix_rotations(values, basis, sparse.diags_array(weights))
    return values, basis, float(trace)


def _spread(points: Array, count: int) -> Array:
    """Return `count` of the points, each as far as can be from those before it."""
    if len(points) <= count:
        return points
    candidates = points[:: max(1, len(points) // (25 * count))]
    axes = np.ascontiguousarray(candidates.T)
    chosen, distance = [0], np.full(len(candidates), np.inf)
    while len(chosen) < count:
        np.minimum(distance, np.square(axes - axes[:, chosen[-1:]]).sum(axis=0), out=distance)
        chosen.append(int(distance.argmax()))
    return candidates[chosen]
