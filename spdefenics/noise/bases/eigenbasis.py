"""The lowest eigenpairs of K e = λ M e: checked, with clusters whole and signs fixed.

On a shared mesh each rank gives the matrices of its cells, and gets its rows of the vectors, which
do not depend on the partition. All ranks get the same eigenvalues or the same `ComputationError`.
"""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from spdefenics.blocks.block import Array, Matrix
from spdefenics.fem.forms import Forms
from spdefenics.noise.bases import slepc
from spdefenics.noise.bases.cache import cached
from spdefenics.noise.bases.slepc import Pairs
from spdefenics.runtime.errors import ComputationError
from spdefenics.runtime.ghosts import Indices
from spdefenics.runtime.layout import Layout
from spdefenics.solvers.spread import added_up, destroying

type _Pencil = Sequence[sparse.csr_array]  # K and M

_RESIDUAL = 1e-5  # relative to the eigenvalue; the error of that is about its square


def operator_eigenpairs(forms: Forms, count: int, *, laplacian: bool, direct: bool) -> Pairs:
    """Return `lowest_eigenpairs` of an unknown's diffusion, or of the Laplacian with its boundary
    conditions, from the cache if they are there. The vectors are 0 on a Dirichlet boundary."""
    space, free = forms.space, forms.free
    whole = forms.stiffness(laplacian=laplacian), space.mass
    stiffness, mass = (matrix[free][:, free] for matrix in whole)
    layout = space.layout.of(free)

    def compute() -> Pairs:
        scale, dim = _least_linear_quotient(*whole, space.coordinates, layout), space.domain.dim
        return lowest_eigenpairs(
            stiffness, mass, count, layout, dim=dim, direct=direct, scale=scale
        )

    values, inner = cached((stiffness, mass, count, direct, layout.numbers), compute, layout)
    vectors = np.zeros((space.dofs, len(values)))
    vectors[free] = inner
    return values, vectors


def lowest_eigenpairs(
    stiffness: sparse.csr_array,
    mass: sparse.csr_array,
    count: int,
    layout: Layout | None = None,
    *,
    dim: int,
    direct: bool,
    scale: float = np.inf,
) -> Pairs:
    """Return at least `count` eigenvalues, ascending, and the M-orthonormal vectors[row, mode].

    Args:
        stiffness: K on the free dofs. It may be singular.
        mass: M, on the same dofs.
        count: The least number of modes. A repeated eigenvalue is never cut.
        layout: That of the dofs, if ranks may share them.
        dim: The mesh's dimension.
        direct: Whether a factor fits in memory. If not, nothing is factorised.
        scale: The size of the low eigenvalues, which the matrices alone overstate on a thin domain.
    """
    layout = layout or Layout(mass.shape[0])
    k, m = (layout.combine(matrix.diagonal()) for matrix in (stiffness, mass))
    mean_k, weight = layout.sum(np.array([stiffness.trace(), mass.trace()])) / layout.total
    # In these units no eigenvalue is far below 1 but a sealed domain's 0, which adding M lifts.
    unit = min(scale, layout.min((k / m).min(initial=np.inf)) * layout.total ** (-2 / dim))
    rounding = 1e-10 * unit + 1e-15 * mean_k / weight
    pencil = stiffness / (unit * weight) + mass / weight, mass / weight
    wanted = count + 1
    while True:
        values, vectors = _by_parts(pencil, layout, wanted, dim, direct)
        last_cluster = int(np.sum(values > values[-1] * (1 - slepc.TIE)))
        values = unit * (values - 1)
        values[abs(values) < rounding] = 0
        kept = whole_clusters(values, count)
        if kept < len(values) or kept == layout.total:
            break
        wanted = len(values) + max(8, last_cluster)
    values, vectors = values[:kept], vectors[:, :kept] / np.sqrt(weight)
    fix_rotations(values, vectors, mass, layout)
    return values, vectors


def dense_eigenpairs(matrix: Array) -> Pairs:
    """Return all eigenvalues of a symmetric matrix, ascending, and its orthonormal vectors."""
    operator = PETSc.Mat().createDense(matrix.shape, array=matrix, comm=PETSc.COMM_SELF)
    identity = sparse.eye_array(len(matrix), format="csr")
    return _checked((matrix, identity), Layout(len(matrix)), *slepc.dense([operator]))


def whole_clusters(values: Array, count: int) -> int:
    """Return the least number of modes, from `count` up, that cuts no repeated eigenvalue."""
    ends = _cluster_ends(values)
    return int(ends[np.searchsorted(ends, min(count, len(values)))])


def fix_rotations(values: Array, vectors: Array, mass: sparse.csr_array, layout: Layout) -> None:
    """Rotate each cluster in place to a basis that no solver's choices affect: the one in which
    its overlaps with some fixed vectors are triangular."""
    ends = _cluster_ends(values)
    sizes, stream = np.diff(ends, prepend=0), np.random.Generator(np.random.Philox(0))
    fixed = [stream.random(layout.total)[layout.numbers] - 0.5 for _ in range(int(sizes.max()))]
    overlaps = layout.sum(vectors.T @ (mass @ np.transpose(fixed)))
    for end, size in zip(ends, sizes, strict=True):
        q, r = np.linalg.qr(overlaps[end - size : end, :size])
        vectors[:, end - size : end] = vectors[:, end - size : end] @ (q * np.sign(r.diagonal()))


def _cluster_ends(values: Array) -> Array:
    apart = abs(np.diff(values)) > slepc.TIE * abs(values[1:])
    return np.append(np.flatnonzero(apart) + 1, len(values))


def _least_linear_quotient(
    stiffness: sparse.csr_array, mass: sparse.csr_array, x: Array, layout: Layout
) -> float:
    """Return the least Rayleigh quotient of a linear function of x[dof, axis]: about a/length²."""
    weights = mass.sum(axis=1)
    centred = x - layout.sum(weights @ x) / layout.sum(weights.sum())
    extent = layout.max(np.ptp(x, axis=0) if len(x) else np.zeros(x.shape[1]))
    linear = centred[:, extent > 0] / extent[extent > 0]
    squares, axes = linalg.eigh(layout.sum(linear.T @ (mass @ linear)))
    spread = squares > 1e-14 * squares[-1]  # a surface may be flat
    linear = linear @ (axes[:, spread] / np.sqrt(squares[spread]))
    least = linalg.eigvalsh(layout.sum(linear.T @ (stiffness @ linear)))[0]
    return layout.once(lambda: float(least if least > 0 else np.inf))


def _by_parts(pencil: _Pencil, layout: Layout, wanted: int, dim: int, direct: bool) -> Pairs:
    """Solve each separate part of the mesh alone: identical ones repeat every eigenvalue."""
    parts = _separate_parts(pencil[0], layout)
    if len(parts) == 1:
        return _connected(pencil, layout, wanted, dim, direct)
    layouts = [layout.of(rows) for rows in parts]

    def solve(part: int, count: int) -> Pairs:
        matrices = [matrix[parts[part]][:, parts[part]] for matrix in pencil]
        return _connected(matrices, layouts[part], count, dim, direct)

    sizes = [part.total for part in layouts]
    pairs = [solve(part, 2 + wanted * size // layout.total) for part, size in enumerate(sizes)]
    while True:
        # Up to the least of these, no eigenvalue is missing.
        known = [
            lam[-1] if len(lam) < n else np.inf for n, (lam, _) in zip(sizes, pairs, strict=True)
        ]
        values = np.concatenate([lam for lam, _ in pairs])
        if np.sum(values <= min(known)) >= min(wanted, layout.total):
            break
        short = int(np.argmin(known))
        pairs[short] = solve(short, 2 * len(pairs[short][0]))

    order = np.argsort(values, kind="stable")[:wanted]
    modes = [(rows, e) for rows, (_, basis) in zip(parts, pairs, strict=True) for e in basis.T]
    vectors = np.zeros((layout.size, len(order)))
    for column, index in enumerate(order):
        vectors[modes[index][0], column] = modes[index][1]
    return values[order], vectors


def _separate_parts(matrix: sparse.csr_array, layout: Layout) -> list[Indices]:
    """Return this rank's rows of each part, which is known by the least row number in it."""
    count, pieces = connected_components(matrix, directed=False)
    labels, before = layout.numbers, None
    while layout.any(before is None or (labels != before).any()):
        before, least = labels, np.full(count, layout.total)
        np.minimum.at(least, pieces, labels)
        labels = layout.combine(least[pieces], np.minimum)
    distinct = np.unique(np.concatenate(layout.of_all_ranks(np.unique(labels))))
    return [np.flatnonzero(labels == label) for label in distinct]


def _connected(pencil: _Pencil, layout: Layout, wanted: int, dim: int, direct: bool) -> Pairs:
    """Return at least the first `wanted` eigenpairs, or all, by the method that suits."""
    is_dense = layout.total <= 400 or wanted > layout.total // 3
    with destroying(*(added_up(matrix, layout) for matrix in pencil)) as matrices:
        for matrix in matrices:
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        try:
            if is_dense:
                values, vectors = slepc.dense(matrices)
            elif direct:
                values, vectors = slepc.factorised(matrices, wanted + 5, dim)
            else:
                values, vectors = slepc.preconditioned(matrices, wanted + 5)
        except (PETSc.Error, SystemError) as error:  # slepc4py wraps the one in the other
            said = str(error.__cause__ or error).splitlines()[-1].split("] ", 1)[-1]  # no rank
            raise ComputationError(
                "SLEPc could not find the noise's eigenbasis. Check that no robin is negative and "
                f"that memory suffices. It said: {said}"
            ) from None
    vectors = np.ascontiguousarray(layout.spread(vectors))
    if not is_dense:
        values, vectors = _unmixed(pencil, layout, vectors)
    return _checked(pencil, layout, values, vectors)


def _unmixed(pencil: _Pencil, layout: Layout, vectors: Array) -> Pairs:
    """Separate close eigenvalues by Rayleigh-Ritz. A Krylov method leaves them mixed by its
    tolerance over their gap, which would show in a seed's numbers."""
    left, right = (layout.sum(vectors.T @ (matrix @ vectors)) for matrix in pencil)
    # Ranks on unlike processors could each choose other signs.
    vectors = vectors @ layout.once(lambda: linalg.eigh(left, right)[1])
    # Rayleigh quotients keep small eigenvalues accurate beside large ones.
    return layout.sum(np.einsum("ij,ij->j", vectors, pencil[0] @ vectors)), vectors


def _checked(pencil: Sequence[Matrix], layout: Layout, values: Array, vectors: Array) -> Pairs:
    """Return the pairs if K e = λ M e, to the solvers' tolerance or else to rounding; or raise."""
    left, right = pencil
    scale = layout.combine(right.diagonal().copy()) ** -0.5
    rounding = 1e-12 * layout.max((scale * layout.combine(abs(left) @ scale)).max(initial=0))
    for first in range(0, len(values), 64):
        some, lam = vectors[:, first : first + 64], values[first : first + 64]
        weighted = right @ some
        misfit = layout.combine(left @ some - lam * weighted)
        residuals = np.sqrt(layout.sum((layout.owned * scale**2) @ misfit**2))
        fit = residuals <= _RESIDUAL * abs(lam) + rounding
        fit &= abs(layout.sum(some.T @ weighted) - np.eye(len(lam))).max(axis=0) <= 1e-6
        if not fit.all():
            raise ComputationError(
                f"SLEPc gave a wrong eigenpair for mode {first + fit.argmin() + 1} of the noise. "
                "Give another number of noise.modes, or improve the mesh's quality."
            )
    return values, vectors
