"""The lowest eigenpairs of K e = λ M e from SLEPc: none lost, clusters whole, signs fixed."""

import numpy as np
from petsc4py import PETSc
from scipy import linalg, sparse
from slepc4py import SLEPc

from spdefenics.blocks.block import Array, Matrix
from spdefenics.blocks.factor import to_petsc
from spdefenics.runtime.errors import ComputationError
from spdefenics.solvers.ksp import Options, configured

_TIE = 1e-7  # relative gap below which two eigenvalues are one
_MOST_UNSLICED = 100  # above this many modes, slicing beats one large Krylov space
_MOST_WITHOUT_MUMPS = {1: np.inf, 2: 200_000, 3: 10_000}  # dofs
_TOLERANCE = 1e-11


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
    pencil = to_petsc(scaled[0]), to_petsc(scaled[1])
    for matrix in pencil:
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    wanted = count + 1
    try:
        while True:
            if size <= 400 or wanted > size // 3:
                values, vectors = _dense(pencil)
            elif not direct:
                values, vectors = _polished(_preconditioned(pencil, wanted + 5)[1], *scaled)
            else:
                values, vectors = _polished(_factorised(pencil, wanted + 5, dim)[1], *scaled)
            values = unit * (values - 1)
            values[abs(values) < rounding] = 0
            kept = whole_clusters(values, count)
            if kept < len(values) or kept == size:
                break
            wanted = len(values) + 8
    except (PETSc.Error, SystemError) as error:  # slepc4py wraps the one in the other
        raise ComputationError(
            "SLEPc could not find the noise's eigenbasis. Check that no robin is negative and that "
            f"memory suffices. It said: {str(error.__cause__ or error).splitlines()[-1]}"
        ) from None
    finally:
        for matrix in pencil:
            matrix.destroy()
    values, vectors = values[:kept], vectors[:, :kept]
    vectors /= np.sqrt(weight)
    fix_rotations(values, vectors, mass)
    return values, vectors


def dense_eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """Return all eigenvalues of a symmetric matrix, ascending, and its orthonormal vectors."""
    operator = PETSc.Mat().createDense(matrix.shape, array=matrix, comm=PETSc.COMM_SELF)
    return _dense((operator,))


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


def _polished(vectors: Array, left: Matrix, right: Matrix) -> tuple[Array, Array]:
    """Unmix close eigenvalues by Rayleigh-Ritz. A solver leaves them mixed by its tolerance over
    their gap, which would show in a seed's numbers from one machine to the next."""
    vectors = np.ascontiguousarray(vectors)
    mixture = linalg.eigh(vectors.T @ (left @ vectors), vectors.T @ (right @ vectors))[1]
    vectors = vectors @ mixture
    # Rayleigh quotients keep small eigenvalues accurate beside large ones.
    return np.einsum("ij,ij->j", vectors, left @ vectors), vectors


def _cluster_ends(values: Array) -> Array:
    apart = abs(np.diff(values)) > _TIE * abs(values[1:])
    return np.append(np.flatnonzero(apart) + 1, len(values))


def _solver(pencil: tuple[PETSc.Mat, ...]) -> SLEPc.EPS:
    eps = SLEPc.EPS().create(PETSc.COMM_SELF)
    eps.setOperators(*pencil)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP if pencil[1:] else SLEPc.EPS.ProblemType.HEP)
    eps.setTolerances(_TOLERANCE)
    return eps


def _solve(eps: SLEPc.EPS, wanted: int) -> tuple[Array, Array]:
    try:
        eps.solve()
        found = eps.getConverged()
        if found < wanted:
            raise ComputationError(
                f"SLEPc found only {found} of {wanted} eigenpairs. Ask for fewer noise.modes, or "
                "improve the mesh's quality."
            )
        values = np.array([eps.getEigenvalue(i).real for i in range(found)])
        order = np.argsort(values)[:wanted]
        vector = eps.getOperators()[0].createVecRight()
        vectors = np.empty((wanted, vector.size))
        for row, index in zip(vectors, order, strict=True):
            eps.getEigenvector(index, vector)
            row[:] = vector.array_r
        return values[order], vectors.T
    finally:
        eps.destroy()


def _dense(pencil: tuple[PETSc.Mat, ...]) -> tuple[Array, Array]:
    eps, size = _solver(pencil), pencil[0].size[0]
    eps.setType("lapack")
    eps.setDimensions(size)
    if len(pencil) == 1:
        eps.getDS().setMethod(2)  # divide and conquer: a third of the default's time
    return _solve(eps, size)


def _factorised(pencil: tuple[PETSc.Mat, PETSc.Mat], wanted: int, dim: int) -> tuple[Array, Array]:
    """Use Krylov-Schur, which may drop copies of an eigenvalue, if the inertia bears it out."""
    if wanted <= _MOST_UNSLICED:
        eps = _shift_inverted(pencil)
        if PETSc.Sys.hasExternalPackage("cholmod"):
            eps.getST().getKSP().getPC().setFactorSolverType("cholmod")
        eps.setTarget(0)
        eps.setDimensions(wanted)
        values, vectors = _solve(eps, wanted)
        if count_below(pencil, values[-1] * (1 - _TIE)) == np.sum(values < values[-1] * (1 - _TIE)):
            return values, vectors

    # By Weyl's law the count below s grows like s^(dim/2).
    low, high, limit = 0.0, np.inf, 2 * wanted ** (2 / dim)
    for _ in range(60):
        count = count_below(pencil, limit)
        if wanted <= count <= 1.15 * wanted + 10:
            break
        low, high = (limit, high) if count < wanted else (low, limit)
        limit *= ((1.07 * wanted + 5) / max(count, 1)) ** (2 / dim)
        if not low < limit < high:
            limit = (low + high) / 2
    else:
        limit = high
    eps = _shift_inverted(pencil)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.ALL)
    eps.setInterval(0, limit)
    eps.setKrylovSchurDimensions(nev=60)
    # PETSc's own factorisation solves sooner, but takes many minutes to make on a large mesh.
    if pencil[0].size[0] < _MOST_WITHOUT_MUMPS[dim]:
        return _solve(eps, wanted)
    with configured(eps, _mumps("st_")):  # slicing ignores a package that is set in any other way
        return _solve(eps, wanted)


def _mumps(part: str = "") -> Options:
    """Return the options for MUMPS, if PETSc has it, that make it count negative pivots."""
    options = {
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_13": "1",
        "mat_mumps_icntl_24": "1",
        "mat_mumps_icntl_14": "50",  # room to delay pivots
        "mat_mumps_icntl_7": "5",  # METIS, which orders alike on every run
    }
    present = PETSc.Sys.hasExternalPackage("mumps")
    return {part + name: value for name, value in options.items() if present}


def _shift_inverted(pencil: tuple[PETSc.Mat, PETSc.Mat]) -> SLEPc.EPS:
    eps = _solver(pencil)
    eps.setType("krylovschur")
    eps.getST().setType("sinvert")
    eps.getST().getKSP().setType("preonly")
    eps.getST().getKSP().getPC().setType("cholesky")
    return eps


def count_below(pencil: tuple[PETSc.Mat, PETSc.Mat], limit: float) -> int:
    """Count the eigenvalues below `limit`: by Sylvester, the negative pivots of K − limit M."""
    shifted = pencil[0].copy()
    shifted.axpy(-limit, pencil[1])
    shifted.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    try:
        pc.setOperators(shifted)
        pc.setType("cholesky")
        with configured(pc, _mumps()):
            pc.setUp()
        return int(pc.getFactorMatrix().getInertia()[0])
    finally:
        pc.destroy()
        shifted.destroy()


def _preconditioned(pencil: tuple[PETSc.Mat, PETSc.Mat], wanted: int) -> tuple[Array, Array]:
    """Use LOBPCG with multigrid. A block method keeps as many copies as its block has vectors."""
    eps = _solver(pencil)
    eps.setType("lobpcg")
    eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    eps.setDimensions(wanted)
    eps.setTolerances(1e-8, 100 * wanted)
    eps.getST().getKSP().setType("preonly")
    eps.getST().getKSP().getPC().setType("gamg")
    return _solve(eps, wanted)
