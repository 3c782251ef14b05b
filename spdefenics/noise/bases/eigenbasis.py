"""The lowest eigenpairs of K e = λ M e: checked, with clusters whole and signs fixed."""

from collections.abc import Callable
from functools import partial

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import linalg, sparse

from spdefenics.blocks.block import Array
from spdefenics.blocks.factor import to_petsc
from spdefenics.noise.bases import slepc, split
from spdefenics.noise.bases.slepc import Pairs, Pencil
from spdefenics.runtime.errors import ComputationError
from spdefenics.runtime.layout import Layout

_RESIDUAL = 1e-5  # relative to the eigenvalue; the error of that is about its square
_ROWS = 4096  # of the vectors, mixed at a time


def lowest_eigenpairs(
    stiffness: sparse.csr_array,
    mass: sparse.csr_array,
    count: int,
    *,
    dim: int,
    direct: bool,
    scale: float = np.inf,
) -> Pairs:
    """Return `split_eigenpairs` of matrices that this rank holds whole."""
    rows = np.arange(mass.shape[0])
    with split.destroying(to_petsc(stiffness), to_petsc(mass)) as (K, M):
        return split_eigenpairs(K, M, count, rows, dim=dim, direct=direct, scale=scale)


def split_eigenpairs(
    stiffness: PETSc.Mat,
    mass: PETSc.Mat,
    count: int,
    rows: split.Rows,
    *,
    dim: int,
    direct: bool,
    scale: float = np.inf,
) -> Pairs:
    """Return at least `count` eigenvalues, ascending, and this rank's rows of the M-orthonormal
    vectors[row, mode].

    Collective on the matrices' communicator, whose ranks all get the same eigenvalues or the same
    `ComputationError`. So call it outside `together`. The vectors do not depend on the partition.

    Args:
        stiffness: K on the free dofs, assembled, of type aij. It may be singular, and is left as
            it is. A rank may own no row.
        mass: M, with the same rows on each rank.
        count: The least number of modes. A repeated eigenvalue is never cut.
        rows: For each of this rank's rows, its number in the problem on one rank: its place among
            the free dofs. These numbers fix the signs and rotations.
        dim: The mesh's dimension.
        direct: Whether a factor fits in memory. If not, nothing is factorised.
        scale: The size of the low eigenvalues, which the matrices alone overstate on a thin
            domain: `least_linear_quotient`, the same on every rank.
    """
    comm, size = split.ranks(mass), mass.size[0]
    k, m = split.diagonal(stiffness), split.diagonal(mass)
    mean_k, weight = split.total(mass, np.array([k.sum(), m.sum()])) / size
    # In these units no eigenvalue is far below 1 but a sealed domain's 0, which adding M lifts.
    unit = min(scale, comm.allreduce((k / m).min(initial=np.inf), MPI.MIN) * size ** (-2 / dim))
    rounding = 1e-10 * unit + 1e-15 * mean_k / weight
    wanted, connected = count + 1, partial(_connected, dim=dim, direct=direct)
    with split.destroying(stiffness.copy(), mass.copy()) as (left, right):
        right.scale(1 / weight)
        left.scale(1 / (unit * weight))
        left.axpy(1, right)
        while True:
            values, vectors = _by_parts((left, right), wanted, connected)
            last_cluster = int(np.sum(values > values[-1] * (1 - slepc.TIE)))
            values = unit * (values - 1)
            values[abs(values) < rounding] = 0
            kept = whole_clusters(values, count)
            if kept < len(values) or kept == size:
                break
            wanted = len(values) + max(8, last_cluster)
    values, vectors = values[:kept], vectors[:, :kept]
    vectors /= np.sqrt(weight)
    fix_rotations(values, vectors, mass, rows)
    return values, vectors


def least_linear_quotient(
    stiffness: sparse.csr_array, mass: sparse.csr_array, x: Array, dofs: Layout
) -> float:
    """Return the least Rayleigh quotient of a linear function of x[dof, axis]: about a/length².

    Ranks that share the `dofs` each give the matrices of their own cells.
    """
    weights = mass.sum(axis=1)
    centred = x - dofs.sum(weights @ x) / dofs.sum(weights.sum())
    extent = dofs.max(np.ptp(x, axis=0) if len(x) else np.zeros(x.shape[1]))
    linear = centred[:, extent > 0] / extent[extent > 0]
    squares, axes = linalg.eigh(dofs.sum(linear.T @ (mass @ linear)))
    spread = squares > 1e-14 * squares[-1]  # a surface may be flat
    linear = linear @ (axes[:, spread] / np.sqrt(squares[spread]))
    least = linalg.eigvalsh(dofs.sum(linear.T @ (stiffness @ linear)))[0]
    return dofs.once(lambda: float(least if least > 0 else np.inf))


def dense_eigenpairs(matrix: Array) -> Pairs:
    """Return all eigenvalues of a symmetric matrix, ascending, and its orthonormal vectors."""
    operator = PETSc.Mat().createDense(matrix.shape, array=matrix, comm=PETSc.COMM_SELF)
    values, vectors = slepc.dense([operator])
    identity = to_petsc(sparse.eye_array(len(matrix), format="csr"))
    return _checked((operator, identity), values, vectors)


def _checked(pencil: Pencil, values: Array, vectors: Array) -> Pairs:
    """Return the pairs if K e = λ M e, to the solvers' tolerance or else to rounding; or raise."""
    left, right = pencil
    with split.destroying(left.copy(), right.getDiagonal()) as (balanced, scale):
        scale.array[:] = 1 / np.sqrt(scale.array_r)
        balanced.diagonalScale(scale, scale)
        rounding, weights = 1e-12 * balanced.norm(PETSc.NormType.INFINITY), scale.array_r**2
    for first in range(0, len(values), 64):
        some, lam = vectors[:, first : first + 64], values[first : first + 64]
        misfit, weighted = split.times(left, some), split.times(right, some)
        overlaps = split.total(right, some.T @ weighted)
        misfit -= np.multiply(weighted, lam, out=weighted)
        residuals = np.sqrt(split.total(right, weights @ np.square(misfit, out=misfit)))
        fit = residuals <= _RESIDUAL * abs(lam) + rounding
        fit &= abs(overlaps - np.eye(len(lam))).max(axis=0) <= 1e-6
        if not fit.all():
            raise ComputationError(
                f"SLEPc gave a wrong eigenpair for mode {first + fit.argmin() + 1} of the noise. "
                "Give another number of noise.modes, or improve the mesh's quality."
            )
    return values, vectors


def whole_clusters(values: Array, count: int) -> int:
    """Return the least number of modes, from `count` up, that cuts no repeated eigenvalue."""
    ends = _cluster_ends(values)
    return int(ends[np.searchsorted(ends, min(count, len(values)))])


def fix_rotations(values: Array, vectors: Array, mass: PETSc.Mat, rows: split.Rows) -> None:
    """Collective. Rotate each cluster in place to a basis that no solver's choices affect."""
    ends = _cluster_ends(values)
    sizes = np.diff(ends, prepend=0)
    overlaps = split.projected(mass, vectors, split.seeded(rows, mass.size[0], int(sizes.max())))
    for end, size in zip(ends, sizes, strict=True):
        q, r = np.linalg.qr(overlaps[end - size : end, :size])
        vectors[:, end - size : end] = vectors[:, end - size : end] @ (q * np.sign(r.diagonal()))


def _by_parts(pencil: Pencil, wanted: int, connected: Callable[[Pencil, int], Pairs]) -> Pairs:
    """Solve each separate part of the mesh alone: identical ones repeat every eigenvalue."""
    parts = split.separate_parts(pencil[0])
    if len(parts) == 1:
        return connected(pencil, wanted)
    size, sizes = pencil[0].size[0], split.total(pencil[0], np.array([len(rows) for rows in parts]))

    def solve(rows: split.Rows, number: int) -> Pairs:
        with split.destroying(*(split.part(matrix, rows) for matrix in pencil)) as of_part:
            return connected(of_part, int(number))

    pairs = [solve(rows, 2 + wanted * n // size) for rows, n in zip(parts, sizes, strict=True)]
    while True:
        # Up to the least of these, no eigenvalue is missing.
        known = [
            lam[-1] if len(lam) < n else np.inf for n, (lam, _) in zip(sizes, pairs, strict=True)
        ]
        values = np.concatenate([lam for lam, _ in pairs])
        if np.sum(values <= min(known)) >= min(wanted, size):
            break
        short = int(np.argmin(known))
        pairs[short] = solve(parts[short], 2 * len(pairs[short][0]))

    order = np.argsort(values, kind="stable")[:wanted]
    owners = [(rows, e) for rows, (_, basis) in zip(parts, pairs, strict=True) for e in basis.T]
    vectors = np.zeros((pencil[0].local_size[0], len(order)), order="F")
    for column, index in enumerate(order):
        vectors[owners[index][0], column] = owners[index][1]
    return values[order], vectors


def _connected(pencil: Pencil, wanted: int, *, dim: int, direct: bool) -> Pairs:
    """Return at least the first `wanted` eigenpairs, or all, by the method that suits."""
    size = pencil[0].size[0]
    for matrix in pencil:
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    try:
        if size <= 400 or wanted > size // 3:
            return _checked(pencil, *slepc.dense(pencil))
        wanted += 5
        if not direct:
            return _polished(pencil, slepc.preconditioned(pencil, wanted)[1])
        return _polished(pencil, slepc.factorised(pencil, wanted, dim)[1])
    except (PETSc.Error, SystemError) as error:  # slepc4py wraps the one in the other
        said = str(error.__cause__ or error).splitlines()[-1].split("] ", 1)[-1]  # less the rank
        raise ComputationError(
            "SLEPc could not find the noise's eigenbasis. Check that no robin is negative and that "
            f"memory suffices. It said: {said}"
        ) from None


def _polished(pencil: Pencil, vectors: Array) -> Pairs:
    """Unmix close eigenvalues in place, by Rayleigh-Ritz, and check them. A solver leaves them
    mixed by its tolerance over their gap, which would show in a seed's numbers."""
    left, right = (split.projected(matrix, vectors, vectors) for matrix in pencil)
    # Ranks on unlike processors could each choose other signs.
    mixture = split.ranks(pencil[0]).bcast(linalg.eigh(left, right)[1])
    for first in range(0, len(vectors), _ROWS):
        vectors[first : first + _ROWS] = vectors[first : first + _ROWS] @ mixture
    # Rayleigh quotients keep small eigenvalues accurate beside large ones.
    quotients = np.einsum("ij,ij->j", vectors, split.times(pencil[0], vectors))
    return _checked(pencil, split.total(pencil[0], quotients), vectors)


def _cluster_ends(values: Array) -> Array:
    apart = abs(np.diff(values)) > slepc.TIE * abs(values[1:])
    return np.append(np.flatnonzero(apart) + 1, len(values))
