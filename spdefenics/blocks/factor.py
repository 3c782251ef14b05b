"""One sparse factorisation, laid out so that a single sweep solves for a whole block."""

import ctypes
import hashlib
import math
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

from spdefenics.blocks.block import (
    Array,
    Operation,
    Rows,
    bind,
    compressed,
    library,
    new_block,
    product,
)
from spdefenics.blocks.elimination import eliminate, postorder
from spdefenics.runtime.errors import ComputationError

try:
    from sksparse import cholmod
    from sksparse.cholmod import cho_factor  # noqa: F401  (versions before 0.5 lack it, and differ)
except ImportError:
    cholmod = None
else:  # CHOLMOD prints a line for a matrix that is not definite, and no option stops that
    ctypes.CDLL(cholmod.__file__).SuiteSparse_config_printf_func_set(None)

_PANEL = 4
# A cache: ordering costs as much as factorising, and a noise's matrices have a step's pattern.
_last_order: dict[bytes, Rows] = {}
_FEWEST_KEPT = 30_000  # rows


class _Panels(NamedTuple):
    start: NDArray[np.int64]
    row: Rows
    value: Array


class Singular(ComputationError):
    """A matrix has no factors in the order given."""

    def __str__(self) -> str:
        return "The matrix of a step is singular. Take more steps, or check c."


class Factor:
    """Factors of `matrix[rows, rows]`, which eliminate a block's `rows` in the order given.

    Given the true `row_sums` of that part, they come from an elimination that keeps those sums.
    The columns count in them by their `weights`.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        rows: Rows,
        row_sums: Array | None = None,
        weights: Array | None = None,
    ) -> None:
        inner = sparse.csc_array(matrix[rows][:, rows])
        if row_sums is None:
            lower, upper = _triangles(inner)
        else:
            weights = np.ones(len(rows)) if weights is None else weights
            inner.data *= np.repeat(weights, np.diff(inner.indptr))
            lower, upper = eliminate(inner, row_sums)
            upper.data /= weights[upper.indices]
        del inner
        if not all(part is None or part.diagonal().all() for part in (lower, upper)):
            raise Singular
        self._lower, lower_blocks = _cut(lower, rows)
        self._upper, upper_blocks = (
            (self._lower, lower_blocks) if upper is None else _cut(upper, rows)
        )
        # Multiplying the triangles first would lose a small pivot again.
        lower_inverse = _inverse_of_lower(lower_blocks)
        self._inverse = _inverse_of_lower(upper_blocks).swapaxes(1, 2) @ lower_inverse

        # The last panel is filled up with copies of its first row.
        last, spare = len(self._inverse) - 1, -len(rows) % _PANEL
        self._pivots = np.append(rows, [rows[last * _PANEL]] * spare).astype(np.int32)
        self._inverse[last, _PANEL - spare :] = self._inverse[last, 0]

    @property
    def multiplications(self) -> int:
        """The multiply-adds of one solve, for one sample."""
        return self._lower.value.size + self._upper.value.size + self._inverse.size

    def sweep(self, rhs: Array, out: Array) -> Operation:
        """Bind the solve, which returns the first sample that is not finite.

        It uses up `rhs`, which may be `out` itself.
        """
        width = rhs.shape[1]
        factors = (self._pivots, self._inverse, *self._lower, *self._upper)
        return bind(
            library().sweep, width, len(self._inverse), *factors, rhs, out, new_block(1, width)
        )


class PivotedFactor(Factor):
    """Factors of the same equations, in the order that partial pivoting puts them in.

    Coupled equations need them, if small entries stand on their diagonal. `units` has the size of
    each row's unknown, by which the entries of a row are compared.
    """

    def __init__(self, matrix: sparse.csr_array, rows: Rows, units: Array) -> None:
        inner = matrix[rows][:, rows] @ sparse.diags_array(units)
        sizes = abs(inner).max(axis=1).toarray().ravel()
        if not sizes.all():
            raise Singular
        try:
            scaled = sparse.csc_array(sparse.diags_array(1 / sizes) @ inner)
            places = splu(scaled, "NATURAL", diag_pivot_thresh=0.1).perm_r
        except RuntimeError:
            raise Singular from None
        self._exchange = sparse.csr_array((np.ones(len(rows)), (rows[places], rows)), matrix.shape)
        super().__init__(sparse.csr_array(self._exchange @ matrix), rows)

    def sweep(self, rhs: Array, out: Array) -> Operation:
        exchanged = new_block(*rhs.shape)
        exchange, sweep = product(self._exchange, rhs, exchanged), super().sweep(exchanged, out)

        def solve() -> int:
            exchange()
            return int(sweep())

        return solve


def factor_entries(dofs: float, dim: int) -> float:
    """Return about how many entries nested dissection leaves in a Cholesky factor."""
    return dofs * {1: 3, 2: 2.6 * math.log2(dofs + 1), 3: 10 * dofs ** (1 / 3)}[dim]


def to_petsc(matrix: sparse.csr_array, comm: MPI.Comm = MPI.COMM_SELF) -> PETSc.Mat:
    """Copy a square matrix to PETSc. Each rank of `comm` gives its rows."""
    matrix.sort_indices()
    rows = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data)
    return PETSc.Mat().createAIJ((matrix.shape, matrix.shape), csr=rows, comm=comm)


def is_symmetric(matrix: sparse.csr_array) -> bool:
    """Say whether a matrix equals its transpose up to rounding."""
    scale = np.sqrt(abs(matrix.diagonal()))
    skew = sparse.coo_array(matrix - matrix.T)
    return bool(np.all(abs(skew.data) <= 1e-14 * scale[skew.row] * scale[skew.col]))


def ordered(matrix: sparse.csr_array, rows: Rows, dim: int, *, metis: bool = True) -> Rows:
    """Return `rows` in an order that keeps the factors of `matrix[rows, rows]` sparse."""
    if dim == 1 or len(rows) < 20:
        kind = "rcm"
    else:
        kind = "metisnd" if metis and PETSc.Sys.hasExternalPackage("metis") else "nd"
    inner = abs(matrix[rows][:, rows])
    inner = sparse.csr_array(inner + inner.T)
    inner.sort_indices()

    def find() -> Rows:
        pattern = to_petsc(inner)
        order: Rows = pattern.getOrdering(kind)[0].getIndices().copy()
        pattern.destroy()
        return order[postorder(inner[order][:, order])]

    if len(rows) < _FEWEST_KEPT:
        return rows[find()]
    entries = np.concatenate([inner.indptr, inner.indices], dtype=np.int64)
    if (key := kind.encode() + hashlib.sha256(entries).digest()) not in _last_order:
        _last_order.clear()
        _last_order[key] = find()
    return rows[_last_order[key]]


def _triangles(matrix: sparse.csc_array) -> tuple[sparse.csc_array, sparse.csc_array | None]:
    """Return L and the transpose of U with matrix = L U; None stands for L again."""
    if cholmod is not None and matrix.diagonal().min() > 0 and is_symmetric(matrix.T):
        try:
            return sparse.csc_array(cholmod.cholesky(matrix, lower=True, order=None)), None
        except cholmod.CholmodNotPositiveDefiniteError:
            pass
    # A positive definite symmetric part, which a step's matrix has, makes pivoting needless.
    try:
        lu = splu(matrix, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        lu = None
    unmoved = np.arange(matrix.shape[0])
    if lu is None or not np.array_equal(lu.perm_r, unmoved) or np.any(lu.perm_c != unmoved):
        raise Singular
    return sparse.csc_array(lu.L), sparse.csc_array(lu.U.T)


@np.errstate(all="ignore")  # a factor that overflows fails its trial solve
def _inverse_of_lower(triangles: Array) -> Array:
    """Invert triangles[panel, row, column] by substitution, in which no pivot is exchanged."""
    inverse = np.tile(np.eye(_PANEL), (len(triangles), 1, 1))
    for i in range(_PANEL):
        inverse[:, i] -= np.einsum("pj,pjk->pk", triangles[:, i, :i], inverse[:, :i])
        inverse[:, i] /= triangles[:, i, i, None]
    return inverse


def _cut(triangle: sparse.csc_array, rows: Rows) -> tuple[_Panels, Array]:
    size = triangle.shape[0]
    count = -(-size // _PANEL)
    start = np.zeros(count + 1, np.int64)

    def cut(*target: NDArray[Any] | None) -> None:
        slots = np.full(size, -1)
        bind(library().cut_panels, size, *compressed(triangle), slots, start, *target)()

    cut(None, None, None)
    row, value = np.zeros(start[-1], np.int32), np.zeros((start[-1], _PANEL))
    diagonal = np.tile(np.eye(_PANEL), (count, 1, 1))
    cut(row, value, diagonal)
    return _Panels(start, rows[row], value), diagonal
