"""Constants that the equations leave free, as -laplace(psi) = omega does on a torus.

Each is fixed by a zero mean. A Lagrange multiplier takes up the amount by which the line's sources
fail to add up to 0. That excess may be no more than the error of quadrature.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from spdefenics.blocks.block import Array
from spdefenics.runtime.errors import InputError
from spdefenics.solvers.solver import Rows
from spdefenics.stepping.algebra import State
from spdefenics.stepping.dirichlet import Dirichlet
from spdefenics.stepping.loads import Loads


@dataclass(frozen=True)
class FreeConstants:
    """For each constant, a row of `means` weighs its unknown, and one of `sources` its line.

    `gross` gives the loads of all lines with each of their terms counted as positive. Those
    unknowns that are `kept` have the mean of their u0, and not 0.
    """

    means: sparse.csr_array
    sources: sparse.csr_array
    names: list[tuple[str, str]]  # of that unknown and that line
    most_excess: float  # as a share of the data's absolute integral
    gross: Callable[[], Array]
    kept: frozenset[str]

    @functools.cached_property
    def lines(self) -> sparse.csr_array:
        """For each constant, ones on the rows of its line."""
        return _ones(self.sources)

    @functools.cached_property
    def conditions(self) -> sparse.csr_array:
        """Rows that give each unknown's value at its penalty's node, and then each one's mean."""
        nodes = sparse.eye_array(self.means.shape[1], format="csr")[self.penalties().col]
        return sparse.csr_array(sparse.vstack([nodes, self.means]))

    def penalties(self) -> sparse.coo_array:
        """Mark each constant's entry between the first node of its line and that of its unknown."""
        firsts = tuple(rows.indices[rows.indptr[:-1]] for rows in (self.sources, self.means))
        return sparse.coo_array((np.ones(len(self.names)), firsts), (self.means.shape[1],) * 2)

    def within(self, rows: Rows) -> Self | None:
        """Return the constants that belong to some rows, if any do."""
        if not len(kept := np.unique(self.means[:, rows].nonzero()[0])):
            return None
        names = [self.names[index] for index in kept]
        return replace(self, means=self.means[kept], sources=self.sources[kept], names=names)

    def remove_means(self, u: Array) -> None:
        """Subtract from a state the means that are not `kept`."""
        shares = [name not in self.kept for name, _ in self.names] / self.means.sum(axis=1)
        u -= _ones(self.means).T @ (self.means @ u * shares[:, None])

    def require_solvable(self, excess: Array, data: Array) -> None:
        """Refuse an `excess[constant, sample]` that neither rounding nor the quadrature of
        `data[constant]` explains."""
        unexplained = abs(excess) - self.most_excess * data[:, None]
        if (unexplained > 0).any():
            sizes = abs(self.lines @ self.gross()[:, : excess.shape[1]])
            unexplained -= 1e-11 * sizes.max(axis=1, keepdims=True)
        for constant, sample in np.argwhere(unexplained > 0)[:1]:
            unknown, line = self.names[constant]
            raise InputError(
                f"equation.pde: the line of {line} has no solution. Nothing fixes the level of "
                f"{unknown}, so the line's sources and fluxes must add up to 0, but they are off "
                f"by {abs(excess[constant, sample]):.3g}. Subtract their mean, as in "
                f"f - integral(f)/integral(1), or hold {unknown} on a boundary."
            )


def not_unique(unknown: str, more: str = "") -> InputError:
    """Return the error for a family of solutions that differ by more than a constant."""
    return InputError(
        f"equation.pde: the solution is not unique, since nothing fixes how much of {unknown} "
        f"there is. Hold it on a boundary{more}."
    )


def free_constants(loads: Loads, u: State, dirichlet: Dirichlet) -> FreeConstants | None:
    """Return the free constants of all connected parts of the mesh, if there are any."""
    problem, layout = loads.symbols.problem, loads.layout
    if not problem.static_unknowns:
        return None
    names, components = layout.names, layout.components()
    responses = problem.statement.response_to_constants()
    walls = {name: problem.equations[name].conditions for name in problem.static_unknowns}
    unfed = [name for name in walls if not any(wall.inflow for wall in walls[name])]

    def without(rows: Rows) -> NDArray[np.intp]:
        """Return the numbers of the unknowns without dt that have none of these rows."""
        counts = layout.sum(np.bincount(layout.unknown_of[rows], minlength=len(names)))
        return np.flatnonzero(np.isin(names, unfed) & (counts == 0))

    pairs, means, sources, kept = [], [], [], set()
    for inside in (components == label for label in np.unique(components)):
        columns, lines = (
            without(rows[inside[rows]]) for rows in (dirichlet.fixed, dirichlet.dropped)
        )
        response, preferred = responses[np.ix_(lines, columns)], responses.diagonal() == 0
        free = _free_columns(response, columns, preferred)
        redundant = _free_columns(response.T, lines, preferred)
        for name, line in ((names[i], names[j]) for i, j in zip(free, redundant, strict=False)):
            if not _ignores_constants(loads, name, inside, dirichlet):
                if not problem.statement.only_moves(line):
                    continue
                if not problem.is_steady:
                    raise not_unique(name, ", or give its line a dt")
                if all(region.u0.is_zero for region in problem.equations[name].regions):
                    raise not_unique(name, ", or give it a u0, whose total it then keeps")
                kept.add(name)
            pairs.append((name, line))
            means.append(np.flatnonzero(inside & layout.marks([name])))
            sources.append(np.flatnonzero(inside & layout.marks([line])))
    if not pairs:
        return None
    layout.require_whole(f"equation.pde's {pairs[0][0]}, which only a zero mean fixes")
    weights = np.concatenate([space.mass.sum(axis=1) for space in layout.spaces.values()])

    def integrals(over: list[NDArray[np.intp]]) -> sparse.csr_array:
        rows, starts = np.concatenate(over), np.cumsum([0, *map(len, over)])
        return sparse.csr_array((weights[rows], rows, starts), (len(over), layout.size))

    # Nodal quadrature errs like h², and so does a polygon that stands for a curved boundary.
    space = layout.space
    error = (space.domain.h / np.linalg.norm(np.ptp(space.mesh.geometry.x, axis=0))) ** 2

    @functools.cache  # most runs never compile it
    def gross() -> Callable[[], Array]:
        return loads.sources({line: problem.statement.gross_source(line) for _, line in pairs}, u)

    return FreeConstants(
        integrals(means),
        integrals(sources),
        pairs,
        float(np.clip(error, 1e-3, 0.05)),
        lambda: gross()(),
        frozenset(kept),
    )


def _ignores_constants(
    loads: Loads, unknown: str, inside: NDArray[np.bool_], dirichlet: Dirichlet
) -> bool:
    """Say whether a constant that is added to an unknown on some rows changes no flux's balance.

    A pressure's does not in a closed vessel, but does at an open outlet.
    """
    problem = loads.symbols.problem
    if problem.statement.scales_a_flux(unknown):
        return False
    terms = [
        term
        for term in problem.terms
        if term.unknown in problem.static_unknowns and term.reads.arguments == {unknown}
        if not (term.is_pointwise or term.on_boundary or term.differentiates)
    ]
    walls = [t for t in loads.terms if t.label == "total_flux" and t.unknown == unknown]
    if any(wall.role == "drift" for wall in walls):
        return False
    terms += walls
    if not terms:
        return True
    matrix = loads.at_medians(terms).matrix
    level = 1.0 * (inside & loads.layout.marks([unknown]))
    response = matrix @ level
    response[dirichlet.dropped] = 0
    # A rank of a shared mesh holds shares of a response, which cancel only in their sum.
    largest, combine = loads.layout.largest, loads.layout.combine
    return bool((largest(combine(response)) <= 1e-6 * largest(combine(abs(matrix) @ level))).all())


def _free_columns(matrix: Array, labels: NDArray[np.intp], preferred: Array) -> list[int]:
    """Return labels of columns that, once they are fixed, leave a matrix no null space."""
    if not matrix.size:
        return []
    sizes = abs(matrix).max(axis=1, keepdims=True)
    matrix = matrix / np.where(sizes > 0, sizes, 1)
    null = linalg.null_space(matrix / np.maximum(abs(matrix).max(axis=0), 1e-300), rcond=1e-13)
    if not null.size:
        return []
    order = linalg.qr(null.T * np.where(preferred[labels], 1e6, 1), mode="r", pivoting=True)[1]
    return list(labels[order[: null.shape[1]]])


def _ones(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return ones in a matrix's pattern. A quadratic element's weights may be 0."""
    return sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
