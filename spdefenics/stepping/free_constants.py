"""Constants that the equations leave free, as -laplace(psi) = omega does on a torus.

Each is fixed by a zero mean. A multiplier takes up what the data then have too much of, which may
be no more than the error of quadrature.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from spdefenics.blocks.block import Array, in_turn
from spdefenics.fem.space import Space
from spdefenics.fem.terms.carried import Carried
from spdefenics.fem.terms.general import General
from spdefenics.fem.terms.term import Term
from spdefenics.model.equation import Summand
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.team import cannot_share
from spdefenics.solvers.solver import Rows
from spdefenics.stepping.algebra import Part, State, Sum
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

    @property
    def marks(self) -> sparse.csr_array:
        """For each constant, the rows of its line."""
        return sparse.csr_array((self.sources != 0).astype(float))

    def within(self, rows: Rows) -> Self | None:
        """Return the constants that belong to some rows, if any do."""
        if not len(own := np.unique(self.means[:, rows].nonzero()[0])):
            return None
        names = [self.names[index] for index in own]
        return replace(self, means=self.means[own], sources=self.sources[own], names=names)

    def conditions(self) -> sparse.csr_array:
        """Return rows that give each unknown's value at its first node, and then its mean."""
        (count, size), tied = self.means.shape, self.means.indices[self.means.indptr[:-1]]
        at_tied = sparse.csr_array((np.ones(count), (np.arange(count), tied)), (count, size))
        return sparse.csr_array(sparse.vstack([at_tied, self.means]))

    def require_solvable(self, excess: Array, data: Array) -> None:
        """Refuse an `excess[constant, sample]` that neither rounding nor the quadrature of
        `data[constant]` explains."""
        unexplained = abs(excess) - self.most_excess * data[:, None]
        if (unexplained > 0).any():
            sizes = abs(self.marks @ self.gross()[:, : excess.shape[1]])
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


def free_constants(
    loads: Loads, u: State, space: Space, dirichlet: Dirichlet
) -> FreeConstants | None:
    """Return the free constants of all connected parts of the mesh, if there are any."""
    problem = loads.symbols.problem
    names, dofs = problem.unknowns, space.dofs
    static = np.array([not each.evolves for each in problem.equations.values()])
    if not static.any():
        return None
    parts = connected_components(space.neighbours, directed=False)[1]
    parts *= space.team.size == 1  # a rank cannot tell how the shares are connected
    responses = problem.statement.response_to_constants()
    weights, found, kept = space.mass.sum(axis=1), [], set()
    for part in np.unique(parts):
        inside = np.flatnonzero(parts == part)

        def without(rows: Rows, part: int = part) -> Array:
            touched = np.unique(rows[parts[rows % dofs] == part] // dofs)
            return np.setdiff1d(np.flatnonzero(static), np.hstack(space.team.everyones(touched)))

        columns, lines = without(dirichlet.fixed), without(dirichlet.dropped)
        response = responses[np.ix_(lines, columns)]
        own = responses.diagonal() == 0
        loose = zip(_loose(response, columns, own), _loose(response.T, lines, own), strict=False)
        for column, line in loose:
            if not _level_is_idle(loads, name := names[column], inside, dirichlet):
                if not problem.statement.only_moves(names[line]):
                    continue
                if not problem.is_steady:
                    raise not_unique(name, ", or give its line a dt")
                if all(piece.u0.is_zero for piece in problem.equations[name].pieces):
                    raise not_unique(name, ", or give it a u0, whose total it then keeps")
                kept.add(name)
            found.append((column, line, inside))
    if not found:
        return None
    if space.team.size > 1:
        raise cannot_share(f"equation.pde's {names[found[0][0]]}, which only a zero mean fixes")

    def rows(place: int) -> sparse.csr_array:
        columns = [each[place] * dofs + each[2] for each in found]
        values = np.concatenate([weights[each[2]] for each in found])
        start = np.cumsum([0, *map(len, columns)])
        return sparse.csr_array(
            (values, np.concatenate(columns), start), (len(found), len(names) * dofs)
        )

    # Nodal quadrature errs like h², and so does a polygon that stands for a curved boundary.
    error = (space.domain.h / np.linalg.norm(np.ptp(space.mesh.geometry.x, axis=0))) ** 2
    pairs = [(names[column], names[line]) for column, line, _ in found]
    gross = functools.cache(functools.partial(_gross_loads, loads, u, [line for _, line in pairs]))
    most_excess = float(np.clip(error, 1e-3, 0.05))
    return FreeConstants(rows(0), rows(1), pairs, most_excess, lambda: gross()(), frozenset(kept))


def _level_is_idle(
    loads: Loads, unknown: str, nodes: NDArray[np.intp], dirichlet: Dirichlet
) -> bool:
    """Say whether a constant that is added to an unknown on some nodes changes no flux's balance.

    A pressure's does not in a closed vessel, but does at an open outlet.
    """
    problem = loads.symbols.problem
    if problem.statement.scales_a_flux(unknown):
        return False
    terms: list[Term] = [
        term
        for term in loads.terms
        if isinstance(term, General) and term.unknown in problem.static_unknowns
        if term.summand.of == unknown and term.summand.along is None
        if term.summand.under is not None
    ]
    walls = [t for t in loads.terms if isinstance(t, Carried) and t.unknown == unknown]
    if any(wall.role == "drift" and not wall.form(loads.symbols).empty() for wall in walls):
        return False
    terms += [wall for wall in walls if wall.role != "drift"]
    if not terms:
        return True
    matrix = loads.at_medians(terms).matrix
    dofs = matrix.shape[0] // len(problem.unknowns)
    level = np.zeros(matrix.shape[0])
    level[problem.unknowns.index(unknown) * dofs + nodes] = 1
    response, size = abs(matrix @ level), abs(matrix) @ level
    response[dirichlet.dropped] = 0
    by_line = (values.reshape(-1, dofs).max(axis=1) for values in (response, 1e-6 * size))
    return loads.symbols.space.team.all(np.less_equal(*by_line).all())


def _gross_loads(loads: Loads, u: State, lines: list[str]) -> Callable[[], Array]:
    """Bind the loads of some lines at `u`, with each of their terms counted as positive."""
    problem = loads.symbols.problem
    terms = [
        General(line, piece, Summand("drift", problem.statement.gross_source(line)))
        for line in set(lines)
        for piece in problem.equations[line].pieces
    ]
    out = State(problem.unknowns, len(u.block) // len(problem.unknowns), u.block.shape[1])
    load = in_turn(loads.of_terms(terms, loads.clock).bind(Sum([(1.0, Part("drift", u))]), out))

    def gross() -> Array:
        load()
        return out.block

    return gross


def _loose(matrix: Array, labels: Array, preferred: Array) -> list[int]:
    """Return labels of columns that, once they are fixed, leave a matrix no null space."""
    if not matrix.size:
        return []
    sizes = abs(matrix).max(axis=1, keepdims=True)
    matrix = matrix / np.where(sizes > 0, sizes, 1)
    null = linalg.null_space(matrix / np.maximum(abs(matrix).max(axis=0), 1e-300), rcond=1e-13)
    if not null.size:
        return []
    order = linalg.qr(null.T * np.where(preferred[labels], 1e6, 1), mode="r", pivoting=True)[1]
    return [int(each) for each in labels[order[: null.shape[1]]]]
