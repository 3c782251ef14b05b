"""What leaves through a part of the boundary, counted as the scheme itself moves it.

Every state gets one more number for each sample: how much has left. It goes through the scheme's
own sums and solves like a further unknown, whose rate is the loss through that part. A step is
linear in its terms, so storage, sources and losses then add up to rounding, whatever the scheme.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import sparse

from spdefenics.blocks.block import Array, Operation, in_turn, new_block, product
from spdefenics.domain.domain import Domain
from spdefenics.fem.space import Indices, Space
from spdefenics.fem.terms.flows import carried, discharge
from spdefenics.model.groups import Kind, Place
from spdefenics.model.terms import Term
from spdefenics.stepping.algebra import Part, State, Sum
from spdefenics.stepping.binding import Binding
from spdefenics.stepping.system import System


@dataclass(frozen=True)
class Wall:
    """The facets of some groups, and if there is one, only those that lie in `part` too."""

    groups: tuple[Place, ...]
    part: Place | None = None
    kind: Kind = "boundary"

    def indices(self, domain: Domain) -> Indices:
        """Return its facets in a domain, or in any refinement of it."""
        facets = np.unique(np.concatenate([each.indices(domain) for each in self.groups]))
        return facets if self.part is None else np.intersect1d(facets, self.part.indices(domain))


class Accounts:
    """The two ways out of one unknown's line: the terms on the wall, and the rows that Dirichlet
    data replace there, whose residual is what it takes to hold them."""

    def __init__(self, s: System, unknown: str, wall: Wall, clock: Array) -> None:
        self._s, space = s, s.layout.spaces[unknown]
        self._spare = s.u.like()
        symbols, terms = s.problem.placeholders, s.problem.equations[unknown].terms
        flowing = [through for term in terms for through in carried(term, wall, symbols)]
        self._wall = s.loads.of_terms([*_wall_terms(s, unknown, wall), *flowing], clock)
        jumping = [part for t in terms if t.role == "drift" for part in discharge(t, symbols)]
        self._discharge, self._unknown = s.loads.of_terms(jumping, clock), unknown
        self._shares = _shares(space, space.domain.exterior_facets, wall)
        rows = s.layout.rows(unknown)
        shares = _held_shares(s, unknown, wall) * np.isin(rows, s.dirichlet.dropped)
        self._held = sparse.csr_array((shares, (0 * rows, rows)), (1, len(s.u.block)))
        self._held.eliminate_zeros()
        self._whole = sparse.csr_array((np.ones(space.dofs), (0 * rows, rows)), self._held.shape)

    def on_wall(self, total: Sum, out: Array) -> list[Operation]:
        """Bind `out += ` the wall's share of a sum of parts at states."""
        roles = {term.role for term in self._wall.terms}
        parts = [(x, p) for x, p in total.summands if isinstance(p, Part) and p.role in roles]
        if not parts:
            return []
        summing = product(self._whole, self._spare.block, out, add=True)
        operations = [*self._wall.bind(Sum(parts), self._spare), summing]
        for factor, part in parts:
            if part.role == "drift" and self._discharge.terms:
                operations += self._discharge.bind(Sum([(factor, part)]), self._spare)
                operations.append(self._discharged(cast(State, part.state), out))
        return operations

    def _discharged(self, state: State, out: Array) -> Operation:
        """Bind `out += ` the wall's share of what the nodes' discharges carry."""
        nodes = np.flatnonzero(self._shares)
        shares, u, rates = self._shares[nodes], state[self._unknown], self._spare[self._unknown]
        return lambda: np.add(out, np.einsum("i,is,is->s", shares, u[nodes], rates[nodes]), out=out)

    def held(self, block: Array, out: Array, sign: float = 1) -> Operation:
        """Bind `out += sign *` the sum of a load over the rows that are held on the wall."""
        return product(sign * self._held, block, out, add=True)

    def of_matrix(self, left: Sum, state: State, out: Array) -> tuple[list[Operation], ...]:
        """Bind `out += ` the wall's share of `left state`, less that of the held rows.

        The first operations come before the solve, while the coefficients see the old state.
        """
        parts = [(factor, each) for factor, each in left.summands if isinstance(each, Part)]
        before: list[Operation] = []
        after: list[Operation] = []
        for loads, weights in ((self._wall, self._whole), (self._s.loads, -self._held)):
            if not (loads.terms and weights.nnz):
                continue
            linear = loads.linear(parts)
            after.append(product(weights @ linear.constant.matrix, state.block, out, add=True))
            if linear.varying:
                before += [frozen.refresh for frozen in linear.varying]
                after.append(lambda: self._spare.block.fill(0))
                for frozen, factor in linear.varying.items():
                    after += frozen.products(factor, state, self._spare)
                after.append(product(weights, self._spare.block, out, add=True))
            loads.forget_matrices()
        return before, after


class Ledger:
    """Follows a scheme's operations. `lost[0]` is what has left by the state `s.u`, [sample].

    The other rows of `lost` belong to the scheme's scratch states.
    """

    def __init__(self, s: System, unknown: str, wall: Wall, lost: Array) -> None:
        self._accounts, self._sum = Accounts(s, unknown, wall, s.loads.clock), new_block(1, s.width)
        self._of = dict(zip([s.u, *s.scratches], lost, strict=True))
        for binding in s.bindings:
            if binding.rhs is None:
                self._follow_load(binding)
            else:
                self._follow_solve(binding, binding.rhs)

    def _follow_load(self, binding: Binding) -> None:
        total = binding.total
        passed_on = [
            (factor, self._of[each if isinstance(each, State) else cast(State, each.state)])
            for factor, each in total.summands
            if isinstance(each, State) or each.role == "mass"
        ]
        found, out = self._sum, self._of[binding.out]

        def book() -> None:
            out[:] = sum((factor * each for factor, each in passed_on), -found[0])

        on_wall = self._accounts.on_wall(total, found)
        binding.operations[:0] = [lambda: found.fill(0), *on_wall, book]

    def _follow_solve(self, binding: Binding, rhs: State) -> None:
        left = binding.total
        found, given, out = self._sum, self._of[rhs], self._of[binding.out]
        mass = sum(x for x, each in left.summands if isinstance(each, Part) and each.role == "mass")
        before, after = self._accounts.of_matrix(left, binding.out, found)

        def book() -> None:
            out[:] = (given + found[0]) / mass

        start = [lambda: found.fill(0), self._accounts.held(rhs.block, found), *before]
        binding.operations[:] = [*start, *binding.operations, *after, book]


def steady_loss(s: System, unknown: str, wall: Wall, out: Array) -> tuple[Array, Operation]:
    """Bind `out` = the rate of loss of a line without dt. Also return the clock that it reads."""
    loads = s.loads.of_rows([unknown])
    accounts, residual = (
        Accounts(s, unknown, wall, loads.clock),
        s.operator(s.u) - s.drift(s.u, corrected=False),
    )
    found = s.u.like()
    operations = [lambda: out.fill(0), *accounts.on_wall(residual, out)]
    operations += [*loads.bind(residual, found), accounts.held(found.block, out, -1)]
    return loads.clock, in_turn(operations)


def _wall_terms(s: System, unknown: str, wall: Wall) -> Iterator[Term]:
    domain = s.resolution.space.domain
    for term in s.loads.terms:
        if term.unknown == unknown and term.on_boundary:
            within = replace(wall, part=term.place)
            if len(within.indices(domain)):
                yield replace(term, place=within)


def _held_shares(s: System, unknown: str, wall: Wall) -> Array:
    """Return each node's share of the wall. Where held boundaries meet, they divide the node."""
    space = s.layout.spaces[unknown]
    held = [
        each.facets(space.domain)
        for name, equation in s.problem.equations.items()
        for each in equation.conditions
        if each.dirichlet is not None and (each.gives_way or name) == unknown
    ]
    return _shares(space, np.unique(np.concatenate([np.zeros(0, np.int32), *held])), wall)


def _shares(space: Space, facets: Indices, wall: Wall) -> Array:
    """Return the share of some facets round each node that belongs to the wall."""
    own = np.intersect1d(facets, wall.indices(space.domain))
    return _facets_around(space, own) / np.maximum(_facets_around(space, facets), 1)


def _facets_around(space: Space, facets: Indices) -> Array:
    cells, sides = space.sides_of(facets)
    nodes = np.array(space.element.entity_closure_dofs[space.domain.dim - 1])[sides]
    return np.bincount(space.dofmap[cells[:, None], nodes].ravel(), minlength=space.dofs).astype(
        float
    )
