"""SLEPc's eigensolvers, run so that they end, and lose no copy of a repeated eigenvalue.

Each takes a pencil (K, M) with no eigenvalue far below 1, and returns ascending eigenvalues and
this rank's rows of the vectors[row, mode]. Each is collective on the pencil's communicator.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from spdefenics.blocks.block import Array
from spdefenics.runtime.errors import ComputationError
from spdefenics.solvers.plain_ksp import configured
from spdefenics.solvers.solver import Options
from spdefenics.solvers.spread import destroying

TIE = 1e-7  # relative gap below which two eigenvalues are one
_MOST_UNSLICED = 100  # above this many modes, slicing beats one large Krylov space
_SLICE = 64  # eigenvalues
_MOST_WITHOUT_MUMPS = {1: np.inf, 2: 200_000, 3: 10_000}  # dofs
_TOLERANCE = 1e-11
_has = PETSc.Sys.hasExternalPackage

type Pencil = Sequence[PETSc.Mat]
type Pairs = tuple[Array, Array]


def dense(pencil: Pencil) -> Pairs:
    """Return all eigenpairs. A pencil of one matrix has M = I."""
    size = pencil[0].size[0]
    with _solver(pencil, "lapack") as eps:
        if len(pencil) == 1:
            eps.getDS().setMethod(2)  # divide and conquer: a third of the default's time
        return _at_least(size, _solve(eps, size))


def factorised(pencil: Pencil, wanted: int, dim: int) -> Pairs:
    """Use Krylov-Schur, which may drop copies of an eigenvalue, if the inertia bears it out."""
    if wanted <= _MOST_UNSLICED:
        with _shift_inverted(pencil, 0, dim) as eps:
            values, vectors = _solve(eps, wanted)
        if len(values) >= wanted:
            limit = values[wanted - 1] * (1 - TIE)
            if _count_below(pencil, limit, dim) == np.sum(values < limit):
                return values[:wanted], vectors[:, :wanted]

    slices, low, below = [], 0.0, 0
    while below < wanted:
        high, count = _next_edge(pencil, low, below, min(below + _SLICE, wanted + 3), dim)
        if count > pencil[0].size[0] // 2:  # too few dimensions are left for a Krylov space
            return dense(pencil)
        slices.append(_slice(pencil, low, high, count - below, dim))
        low, below = high, count
    return _merged(*slices)


def preconditioned(pencil: Pencil, wanted: int) -> Pairs:
    """Use Krylov-Schur, with each solve by CG and multigrid. With no factor to count the
    eigenvalues, search beside the vectors found until nothing lower turns up."""
    with _solver(pencil, "krylovschur") as eps:
        ksp = _inverse(eps, 0)
        ksp.setType("cg")
        ksp.setTolerances(rtol=_TOLERANCE / 10, atol=0.0, max_it=2000)
        ksp.getPC().setType("gamg")
        values, vectors = _at_least(wanted, _solve(eps, wanted))
        while True:
            more = _at_least(1, _solve(eps, 4, beside=vectors))
            if more[0][0] >= values[wanted - 1] * (1 - TIE):
                return values[:wanted], vectors[:, :wanted]
            values, vectors = _merged((values, vectors), more)


def _count_below(pencil: Pencil, limit: float, dim: int) -> int:
    """Count the eigenvalues below `limit`: by Sylvester, the negative pivots of K − limit M."""
    with destroying(PETSc.PC().create(pencil[0].comm), pencil[0].copy()) as (pc, shifted):
        shifted.axpy(-limit, pencil[1])
        shifted.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        pc.setOperators(shifted)
        pc.setType("cholesky")
        # Below 3D, ordering by least fill takes a sixth of METIS's time and is nearly as good.
        with configured(pc, _mumps(pencil, ordering="2" if dim < 3 else "5")):
            pc.setUp()
        return int(pc.getFactorMatrix().getInertia()[0])


def _next_edge(pencil: Pencil, low: float, below: int, aim: int, dim: int) -> tuple[float, int]:
    """Return a number above `low` with about `aim` eigenvalues under it, and their exact count.

    A few tries suffice: a search that went on would close in on a repeated eigenvalue.
    """
    # By Weyl's law the count below s grows like s^(dim/2).
    edge = low * (aim / below) ** (2 / dim) if below else np.sqrt(2) * aim ** (2 / dim)
    short, long = (low, below), (np.inf, 0)
    for tries in range(60):
        count = _count_below(pencil, edge, dim)
        if below + (aim - below) // 2 < count <= aim + _SLICE // 2:
            return edge, count
        short, long = ((edge, count), long) if count < aim else (short, (edge, count))
        if tries >= 3 and (short[1] > below or long[1]):
            return short if short[1] > below else long
        growth = (aim / max(count, 1)) ** (2 / dim)
        edge *= max(growth, 1.1 * 2**tries / 2) if count < aim else growth
        if not short[0] < edge < long[0]:
            edge = (short[0] + long[0]) / 2
    raise _too_few(below, aim)


def _slice(pencil: Pencil, low: float, high: float, count: int, dim: int) -> Pairs:
    """Return the `count` eigenpairs between `low` and `high`, which are the nearest to a shift.

    One Krylov space holds one copy of each, so search again beside those found while any lack.
    """
    pairs = np.empty(0), np.empty((pencil[0].local_size[0], 0))
    with _shift_inverted(pencil, (low + high) / 2 if low else 0, dim) as eps:
        while missing := count - len(pairs[0]):
            values, vectors = _solve(eps, min(missing, 2 * _SLICE), beside=pairs[1])
            inside = (low <= values) & (values < high)
            if not 0 < inside.sum() <= missing:
                raise _too_few(len(pairs[0]), count)
            pairs = _merged(pairs, (values[inside], vectors[:, inside]))
    return pairs


@contextmanager
def _solver(pencil: Pencil, method: str) -> Iterator[SLEPc.EPS]:
    with destroying(SLEPc.EPS().create(pencil[0].comm)) as (eps,):
        eps.setOperators(*pencil)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP if pencil[1:] else SLEPc.EPS.ProblemType.HEP)
        eps.setTolerances(_TOLERANCE, 300)
        eps.setType(method)
        eps.getDS().setParallel(SLEPc.DS.ParallelType.SYNCHRONIZED)
        yield eps


@contextmanager
def _shift_inverted(pencil: Pencil, shift: float, dim: int) -> Iterator[SLEPc.EPS]:
    with _solver(pencil, "krylovschur") as eps, ExitStack() as options:
        ksp = _inverse(eps, shift)
        ksp.setType("preonly")
        ksp.getPC().setType("cholesky")
        if pencil[0].comm.size > 1 or pencil[0].size[0] >= _MOST_WITHOUT_MUMPS[dim]:
            # PETSc's own factorisation solves sooner, but takes minutes to make on a large mesh.
            chosen = _mumps(pencil, "st_")
            # CHOLMOD solves sooner than MUMPS, but needs one rank and a definite matrix.
            if not shift and pencil[0].comm.size == 1 and _has("cholmod"):
                chosen = {"st_pc_factor_mat_solver_type": "cholmod"}
            options.enter_context(configured(eps, chosen))
        yield eps


def _inverse(eps: SLEPc.EPS, shift: float) -> PETSc.KSP:
    """Aim at the eigenvalues nearest to `shift`, and return the solver for K − shift M."""
    eps.setTarget(shift)
    eps.getST().setType("sinvert")
    return eps.getST().getKSP()


def _solve(eps: SLEPc.EPS, wanted: int, beside: Array | None = None) -> Pairs:
    """Return the pairs that converge, however many; they are M-orthogonal to `beside`."""
    matrix = eps.getOperators()[0]

    def as_vectors(columns: Array) -> list[PETSc.Vec]:
        vectors = [matrix.createVecRight() for _ in columns.T]
        for vector, column in zip(vectors, columns.T, strict=True):
            vector.array[:] = column
        return vectors

    if beside is not None and beside.shape[1]:
        # A new start vector: deflation removes the old one's part in the eigenspaces found.
        start = np.random.default_rng([beside.shape[1], matrix.comm.rank]).normal(size=len(beside))
        with destroying(*as_vectors(np.column_stack([start, beside]))) as (first, *known):
            eps.setDeflationSpace(known)
            eps.setInitialSpace([first])
    eps.setDimensions(wanted, SLEPc.DETERMINE, SLEPc.DETERMINE)
    eps.solve()
    values = np.array([eps.getEigenvalue(i).real for i in range(eps.getConverged())])
    order = np.argsort(values)
    vectors = np.empty((len(order), matrix.local_size[0]))
    with destroying(matrix.createVecRight()) as (vector,):
        for row, index in zip(vectors, order, strict=True):
            eps.getEigenvector(index, vector)
            row[:] = vector.array_r
    return values[order], vectors.T


def _merged(*parts: Pairs) -> Pairs:
    values = np.concatenate([values for values, _ in parts])
    order = np.argsort(values)
    return values[order], np.hstack([vectors for _, vectors in parts])[:, order]


def _at_least(wanted: int, pairs: Pairs) -> Pairs:
    if len(pairs[0]) < wanted:
        raise _too_few(len(pairs[0]), wanted)
    return pairs


def _too_few(count: int, wanted: int) -> ComputationError:
    return ComputationError(
        f"SLEPc found only {count} of {wanted} eigenpairs of the noise. Give another number of "
        'noise.modes, or "all", or improve the mesh\'s quality.'
    )


def _mumps(pencil: Pencil, part: str = "", ordering: str = "5") -> Options:
    """Return the options for MUMPS, if PETSc has it, that make it count negative pivots."""
    options = {
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_13": "1",
        "mat_mumps_icntl_24": "1",
        "mat_mumps_icntl_14": "50",  # room to delay pivots
        "mat_mumps_icntl_7": ordering,  # 5 is METIS, which orders alike on every run
    }
    if pencil[0].comm.size > 1 and _has("parmetis"):
        options |= {"mat_mumps_icntl_28": "2", "mat_mumps_icntl_29": "2"}  # or rank 0 gathers K
    return {part + name: value for name, value in options.items() if _has("mumps")}
