"""The lowest eigenpairs of K e = λ M e: checked, with clusters whole and signs fixed."""

import numpy as np
from petsc4py import PETSc
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from spdefenics.blocks.block import Array, Matrix
from spdefenics.blocks.factor import to_petsc
from spdefenics.noise.bases import slepc
from spdefenics.runtime.errors import ComputationError

_RESIDUAL = 1e-5  # relative to the eigenvalue; the error of that is about its square


def lowest_eigenpairs(
    stiffness: sparse.csr_array,
    mass: sparse.csr_array,
    count: int,
    *,
    dim: int,
    direct: bool,
    scale: float = np.inf,
) -> tuple[Array, Array]:
    """Return at least `count` eigenvalues, ascending, and M-orthonormal vectors[dof, mode].

    Without `direct` nothing is factorised. `scale` is the size of the low eigenvalues, which the
    matrices alone overstate on a thin domain.
    """
    size = mass.shape[0]
    # In these units no eigenvalue is far below 1 but a sealed domain's 0, which adding M lifts.
    weight = mass.diagonal().mean()
    unit = min(scale, np.min(stiffness.diagonal() / mass.diagonal()) * size ** (-2 / dim))
    rounding = 1e-10 * unit + 1e-15 * stiffness.trace() / mass.trace()
    scaled = (stiffness / unit + mass) / weight, mass / weight
    wanted = count + 1
    while True:
        values, vectors = _by_parts(*scaled, wanted, dim, direct)
        last_cluster = int(np.sum(values > values[-1] * (1 - slepc.TIE)))
        values = unit * (values - 1)
        values[abs(values) < rounding] = 0
        kept = whole_clusters(values, count)
        if kept < len(values) or kept == size:
            break
        wanted = len(values) + max(8, last_cluster)
    values, vectors = values[:kept], vectors[:, :kept]
    vectors /= np.sqrt(weight)
    fix_rotations(values, vectors, mass)
    return values, vectors


def least_linear_quotient(stiffness: sparse.csr_array, mass: sparse.csr_array, x: Array) -> float:
    """Return the least Rayleigh quotient of a linear function of x[dof, axis]: about a/length²."""
    centred = x - x.mean(axis=0)
    centred = centred[:, abs(centred).max(axis=0) > 0]
    linear = linalg.orth(centred / abs(centred).max(axis=0), rcond=1e-10)  # a surface may be flat
    least = linalg.eigvalsh(linear.T @ (stiffness @ linear), linear.T @ (mass @ linear))[0]
    return float(least) if least > 0 else np.inf


def dense_eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """Return all eigenvalues of a symmetric matrix, ascending, and its orthonormal vectors."""
    operator = PETSc.Mat().createDense(matrix.shape, array=matrix, comm=PETSc.COMM_SELF)
    values, vectors = slepc.dense([operator])
    require_eigenpairs(matrix, sparse.eye_array(len(matrix), format="csr"), values, vectors)
    return values, vectors


def require_eigenpairs(left: Matrix, right: Matrix, values: Array, vectors: Array) -> None:
    """Raise unless left e = λ right e, to the solvers' tolerance or else to rounding."""
    scale = 1 / np.sqrt(right.diagonal())
    rounding = 1e-12 * (scale * (abs(left) @ scale)).max()
    for first in range(0, len(values), 64):
        some, lam = np.ascontiguousarray(vectors[:, first : first + 64]), values[first : first + 64]
        weighted = right @ some
        residuals = np.linalg.norm(scale[:, None] * (left @ some - lam * weighted), axis=0)
        fit = residuals <= _RESIDUAL * abs(lam) + rounding
        fit &= abs(some.T @ weighted - np.eye(len(lam))).max(axis=0) <= 1e-6
        if not fit.all():
            raise ComputationError(
                f"SLEPc gave a wrong eigenpair for mode {first + fit.argmin() + 1} of the noise. "
                "Give another number of noise.modes, or improve the mesh's quality."
            )


def whole_clusters(values: Array, count: int) -> int:
    """Return the least number of modes, from `count` up, that cuts no repeated eigenvalue."""
    ends = _cluster_ends(values)
    return int(ends[np.searchsorted(ends, min(count, len(values)))])


def fix_rotations(values: Array, vectors: Array, mass: Matrix) -> None:
    """Rotate each cluster in place to a basis that no solver's choices affect."""
    ends = _cluster_ends(values)
    sizes = np.diff(ends, prepend=0)
    probes = np.random.Generator(np.random.Philox(0)).random((int(sizes.max()), len(vectors))) - 0.5
    overlaps = vectors.T @ (mass @ probes.T)
    for end, size in zip(ends, sizes, strict=True):
        q, r = np.linalg.qr(overlaps[end - size : end, :size])
        vectors[:, end - size : end] = vectors[:, end - size : end] @ (q * np.sign(r.diagonal()))


def _by_parts(
    left: sparse.csr_array, right: sparse.csr_array, wanted: int, dim: int, direct: bool
) -> slepc.Pairs:
    """Solve each separate part of the mesh alone: identical ones repeat every eigenvalue."""
    size = left.shape[0]
    count, labels = connected_components(left, directed=False)
    if count == 1:
        return _connected(left, right, wanted, dim, direct)
    parts = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])

    def solve(rows: Array, number: int) -> slepc.Pairs:
        return _connected(left[rows][:, rows], right[rows][:, rows], number, dim, direct)

    found = [solve(rows, 2 + wanted * len(rows) // size) for rows in parts]
    while True:
        # Up to the least of these, no eigenvalue is missing.
        known = [
            own[-1] if len(own) < len(rows) else np.inf
            for rows, (own, _) in zip(parts, found, strict=True)
        ]
        values = np.concatenate([own for own, _ in found])
        if np.sum(values <= min(known)) >= min(wanted, size):
            break
        short = int(np.argmin(known))
        found[short] = solve(parts[short], 2 * len(found[short][0]))

    order = np.argsort(values, kind="stable")[:wanted]
    owners = [(rows, e) for rows, (_, own) in zip(parts, found, strict=True) for e in own.T]
    vectors = np.zeros((size, len(order)))
    for column, index in enumerate(order):
        vectors[owners[index][0], column] = owners[index][1]
    return values[order], vectors


def _connected(
    left: sparse.csr_array, right: sparse.csr_array, wanted: int, dim: int, direct: bool
) -> slepc.Pairs:
    """Return at least the first `wanted` eigenpairs, or all, by the method that suits."""
    size, pencil = left.shape[0], (to_petsc(left), to_petsc(right))
    for matrix in pencil:
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    try:
        if size <= 400 or wanted > size // 3:
            pairs = slepc.dense(pencil)
        elif direct:
            pairs = _polished(slepc.factorised(pencil, wanted + 5, dim)[1], left, right)
        else:
            pairs = _polished(slepc.preconditioned(pencil, wanted + 5)[1], left, right)
    except (PETSc.Error, SystemError) as error:  # slepc4py wraps the one in the other
        raise ComputationError(
            "SLEPc could not find the noise's eigenbasis. Check that no robin is negative and that "
            f"memory suffices. It said: {str(error.__cause__ or error).splitlines()[-1]}"
        ) from None
    finally:
        for matrix in pencil:
            matrix.destroy()
    require_eigenpairs(left, right, *pairs)
    return pairs


def _polished(vectors: Array, left: Matrix, right: Matrix) -> tuple[Array, Array]:
    """Unmix close eigenvalues by Rayleigh-Ritz. A solver leaves them mixed by its tolerance over
    their gap, which would show in a seed's numbers from one machine to the next."""
    vectors = np.ascontiguousarray(vectors)
    mixture = linalg.eigh(vectors.T @ (left @ vectors), vectors.T @ (right @ vectors))[1]
    vectors = vectors @ mixture
    # Rayleigh quotients keep small eigenvalues accurate beside large ones.
    return np.einsum("ij,ij->j", vectors, left @ vectors), vectors


def _cluster_ends(values: Array) -> Array:
    apart = abs(np.diff(values)) > slepc.TIE * abs(values[1:])
    return np.append(np.flatnonzero(apart) + 1, len(values))
