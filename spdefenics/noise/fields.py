"""Random fields on a mesh. A Gaussian one is a linear map from normals to nodal values."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from dolfinx import fem
from scipy import sparse

from spdefenics.blocks.block import Array, Matrix, Operation, new_block, product
from spdefenics.fem.space import Indices, Space
from spdefenics.fem.transfer import prolongation
from spdefenics.noise.cost import NORMAL
from spdefenics.noise.processes.process import Process, View
from spdefenics.noise.processes.wiener import Wiener
from spdefenics.noise.report import NoiseReport
from spdefenics.noise.streams import Source, StreamName
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.shared_memory import found_and_shared

MOST_FOR_VARIANCE = 20_000  # dofs up to which a solve for each node is affordable
_MOST_COPIED = 2**22  # entries of a matrix


@dataclass(eq=False)
class Field(ABC):
    """A noise on one mesh, for a unit of time.

    An increment is a block [`rows`, sample]: `copies` functions of `space.V`, one after another.
    `space` is the unknown's own, but a broken one for white noise under a divergence.
    """

    space: Space
    report: NoiseReport
    drawn_once: bool = field(default=False, init=False)  # as a random input is
    copies: int = field(default=1, init=False)  # one for each axis, if the noise is a vector

    @property
    def rows(self) -> int:
        return self.copies * self.space.dofs

    @property
    @abstractmethod
    def size(self) -> int:
        """The random numbers that one copy takes."""

    @property
    @abstractmethod
    def work(self) -> float:
        """Roughly the multiply-adds that one increment takes."""

    def local_normals(self) -> tuple[Indices, int] | None:
        """Return which of the whole mesh's normals this rank takes, and how many there are; or
        None if every rank takes them all."""
        return None

    def exact_coupling(self, coarse: "Field") -> list[Matrix] | None:
        """Return the factors that `coupling` gives, or None to be coupled as a Gaussian field."""
        return None

    def process(
        self, source: Source, name: StreamName, views: Sequence[View[Any]], width: int
    ) -> Process:
        """Return the process of the stream `name`, for views of which this field's is the first."""
        return Wiener(source, name, views, width)

    @abstractmethod
    def colour(self, normals: Array, out: Array) -> list[Operation]:
        """Bind `out` = one copy of the field of `normals`."""

    def variance_of(self, load: Array) -> Callable[[], Array]:
        """Bind what returns the variance [sample] of `load`'s products with a Gaussian field."""
        raise NotImplementedError

    @functools.cached_property
    @abstractmethod
    def nodal_variance(self) -> Array:
        """The exact variance at each dof."""

    @functools.cached_property
    def variance(self) -> fem.Function | None:
        """The variance at every quadrature point, or None if there is no cheap way to it."""
        return self._at_nodes() if self.space.lumped else None

    def _at_nodes(self) -> fem.Function:
        variance = fem.Function(self.space.V)
        variance.x.array[:] = self.nodal_variance
        return variance


@dataclass(eq=False)
class BasisField(Field):
    """Σ √qⱼ eⱼ zⱼ. `basis[dof, j]` is √qⱼ eⱼ."""

    q: Array
    basis: Array

    @classmethod
    def shared(cls, space: Space, find: Callable[[], tuple[NoiseReport, Array, Array]]) -> Self:
        """Collective. Rank 0 finds the report, q and e[dof, j]; each node holds the basis once."""

        def scaled() -> tuple[Array, tuple[NoiseReport, Array]]:
            report, q, vectors = find()
            vectors *= np.sqrt(q)
            return np.ascontiguousarray(vectors), (report, q)

        basis, (report, q) = found_and_shared(scaled)
        return cls(space, report, q, basis)

    @property
    def size(self) -> int:
        return len(self.q)

    @property
    def work(self) -> float:
        return self.copies * (self.basis.size + NORMAL * self.size)

    def colour(self, normals: Array, out: Array) -> list[Operation]:
        return [product(self.basis, normals, out)]

    def variance_of(self, load: Array) -> Callable[[], Array]:
        shares = _transposed_product(self.basis, load)
        return lambda: _squares(self.space.layout.sum(shares()))

    @functools.cached_property
    def nodal_variance(self) -> Array:
        return np.einsum("ij,ij->i", self.basis, self.basis)

    @functools.cached_property
    def variance(self) -> fem.Function:
        """Σ qⱼ eⱼ(x)², exactly: a function of twice the degree, unless only the nodes count."""
        if self.space.lumped:
            return self._at_nodes()
        squares = Space(self.space.domain, 2 * self.space.degree)
        lift, variance = prolongation(self.space, squares), fem.Function(squares.V)
        for first in range(0, self.size, 8):
            variance.x.array[:] += np.square(lift @ self.basis[:, first : first + 8]).sum(axis=1)
        return variance


@dataclass(eq=False)
class WhiteBasedField(Field):
    """A field that is made from the white-noise load `white` z on the dofs `free`."""

    white: sparse.csr_array
    free: Indices

    @property
    def size(self) -> int:
        return self.white.shape[1]

    def local_normals(self) -> tuple[Any, int] | None:
        space, nodes = self.space, len(self.space.nodes)
        if not space.layout.is_shared:
            return None
        if space.lumped:
            return (free := space.layout.of(self.free)).numbers, free.total
        numbers = nodes * space.cell_numbers[:, None] + np.arange(nodes)
        return numbers.ravel(), nodes * space.whole_cells


@dataclass(eq=False)
class MatrixField(WhiteBasedField):
    """`root` z: one product with a square root of the covariance, sparse or dense."""

    root: Matrix

    @property
    def work(self) -> float:
        return self.copies * (self.root.size + NORMAL * self.size)

    def colour(self, normals: Array, out: Array) -> list[Operation]:
        return [product(self.root, normals, out)]

    def variance_of(self, load: Array) -> Callable[[], Array]:
        layout, shares = self.space.layout, _transposed_product(self.root, load)
        if not layout.is_shared:
            return lambda: _squares(shares())
        normals = layout.of(self.free)

        def variance() -> Array:
            parts = normals.combine(shares())
            return np.asarray(normals.dot(parts, parts)[0])

        return variance

    @functools.cached_property
    def nodal_variance(self) -> Array:
        return np.asarray((self.root * self.root).sum(axis=1))


@dataclass(eq=False)
class NumberField(Field):
    """A random number. Its block has a single row, which kernels read as a constant in space."""

    transform: Callable[[Array], Array]

    @property
    def rows(self) -> int:
        return 1

    @property
    def size(self) -> int:
        return 1

    @property
    def work(self) -> float:
        return 0.0

    def exact_coupling(self, coarse: Field) -> list[Matrix]:
        return []

    def colour(self, normals: Array, out: Array) -> list[Operation]:
        return [lambda: np.copyto(out, self.transform(normals))]

    @functools.cached_property
    def nodal_variance(self) -> Array:
        points, weights = np.polynomial.hermite_e.hermegauss(40)
        return np.full(self.space.dofs, np.cov(self.transform(points), aweights=weights, ddof=0))


def _transposed_product(matrix: Matrix, x: Array) -> Callable[[], Array]:
    """Bind what returns matrixᵀ x. The quicker product needs a copy of the matrix."""
    if matrix.size > _MOST_COPIED:
        return lambda: matrix.T @ x
    out = new_block(matrix.shape[1], x.shape[1])
    multiply = product(matrix.T, x, out)

    def result() -> Array:
        multiply()
        return out

    return result


def _squares(parts: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->j", parts, parts))


def variance_by_solves(
    load: Array, solves: list[Operation], out: Array, covariance: sparse.csr_array
) -> Array:
    """Return the variance in each row of `out`, where `solves` map `load` to it by a symmetric F
    and the load has this covariance C: the diagonal of F C F, from the columns of F."""
    size, width = load.shape
    if size > MOST_FOR_VARIANCE:
        raise InputError(
            "noise.modes: this run needs the noise's variance at each node, which without a basis "
            f"is found for at most {MOST_FOR_VARIANCE:,} dofs; this mesh has {size:,}. Give a "
            "number of modes, or use a coarser mesh."
        )
    variances = []
    for first in range(0, size, width):
        load[:] = np.eye(size, width, -first)
        for solve in solves:
            solve()
        variances.append(np.einsum("ij,ij->j", out, covariance @ out))
    return np.concatenate(variances)[:size]
