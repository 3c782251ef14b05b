"""`{ outflow = "left" }`: what leaves through a wall, counted as the scheme itself moves it.

Every state gets one more number for each sample: how much has left. It goes through the scheme's
own sums and solves like a further unknown, whose rate is the loss through that wall. A step is
linear in its terms, so storage, sources and losses then add up to rounding, whatever the scheme.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, cast

import numpy as np
from scipy import sparse

from spdefenics.blocks.block import Array, Operation, in_turn, new_block, product
from spdefenics.domain.domain import Domain
from spdefenics.fem.space import Indices, Space
from spdefenics.fem.terms.flows import carried, discharge
from spdefenics.fem.terms.integration import integrated
from spdefenics.fem.terms.transport import with_exact_flows
from spdefenics.model import values
from spdefenics.model.groups import Kind, Place, Subset, group_name
from spdefenics.model.terms import Term
from spdefenics.observers.observable import Entry, Measure, Observable
from spdefenics.observers.probe import Probe
from spdefenics.runtime.errors import InputError
from spdefenics.stepping.algebra import Part, State, Sum, residual
from spdefenics.stepping.binding import Account, Binding
from spdefenics.stepping.discrete import DiscreteSystem


class Outflow(Observable):
    """The rate at which an unknown's line loses through some boundaries, by diffusion and flow.

    For a line with dt it is the mean over the last step, and 0 at the start. If `cumulative`, it
    is all that has left so far.
    """

    options: ClassVar = {"outflow": ("of", "cumulative")}

    def __init__(self, entry: Entry) -> None:
        self.key, self.unknown, domain = entry.key, entry.unknown(), entry.problem.domain
        self.cumulative = entry.flag("cumulative")
        if self.cumulative and self.unknown in entry.problem.static_unknowns:
            raise InputError(
                f"{self.key}.cumulative: the line of {self.unknown} has no dt, and so only a rate. "
                "Take a time_average of that."
            )
        is_taken = values.find("all", [*domain.boundary_names, *domain.interface_names])
        groups = {
            None  # the whole boundary
            if values.find(str(name), ["all"]) and not is_taken
            else group_name(entry.where, domain, "boundary", name, inner=True)
            for name in values.items(entry.where, entry.value)
        }
        self.wall = Wall(tuple(Subset("boundary", name, ()) for name in sorted(groups, key=str)))
        names = [name or "all" for name in sorted(groups, key=str)]
        self.stated = {"outflow": names, "of": self.unknown, "cumulative": self.cumulative or None}

    def bind(self, probe: Probe) -> Measure:
        s, wall = probe.level.system, self.wall
        if self.unknown in s.problem.static_unknowns:
            return _steady_loss(s, self.unknown, wall)
        if not probe.level.is_accountable:
            raise InputError(
                f"{self.key}: outflow follows the scheme's s.load and s.solver, and run.scheme has "
                "other operations too. If none of those moves values from one state to another, "
                "give it accountable = True."
            )
        lost, before = probe.state(1 + len(s.scratches)), probe.state()
        _follow_losses(s, self.unknown, wall, lost)
        unknown = self.unknown
        s.accounts.append(Account(lost[0], lambda s: _Accounts(s, unknown, wall, s.loads.clock)))

        def rate(t: float) -> Array:
            change, before[:] = lost[0] - before, lost[0]
            return before if self.cumulative else change / probe.k

        return rate

    def weak_order(self, beta: float, degree: int) -> float:
        """By the balance it equals a volume integral, so it has the order of one."""
        return min(2 * beta, 2.0)


@dataclass(frozen=True)
class Wall:
    """The facets of some groups, and if there is one, only those that lie in `part` too."""

    groups: tuple[Place, ...]
    part: Place | None = None
    kind: Kind = "boundary"

    def indices(self, domain: Domain) -> Indices:
        """Return its facets in a domain, or in any refinement of it."""
        facets = np.unique(np.concatenate([group.indices(domain) for group in self.groups]))
        return facets if self.part is None else np.intersect1d(facets, self.part.indices(domain))


class _Accounts:
    """The two ways out of one unknown's line: the terms on the wall, and the residual (the
    reaction) of the rows that Dirichlet data replace there."""

    def __init__(self, s: DiscreteSystem, unknown: str, wall: Wall, clock: Array) -> None:
        self._s, space = s, s.layout.spaces[unknown]
        self._spare = s.u.like()
        symbols, terms = s.problem.placeholders, s.problem.equations[unknown].terms
        self._outlets, self._clock = s.transport and s.transport.outlets.get(unknown), clock
        if s.transport and unknown in s.transport.lines:
            terms = tuple(s.transport.lines[unknown].terms)
        elif not s.settings.plain:
            terms = tuple(with_exact_flows(terms, s.problem))
        flowing = [through for term in terms for through in carried(term, wall, symbols)]
        flowing = integrated(flowing, s.loads.symbols)
        self._wall = s.loads.of_terms([*_wall_terms(s, unknown, wall), *flowing], clock)
        jumping = [part for t in terms if t.role == "drift" for part in discharge(t, symbols)]
        self._discharge, self._unknown = s.loads.of_terms(jumping, clock), unknown
        self._shares = _shares(space, space.domain.exterior_facets, wall)
        self._open_shares = (
            _shares(space, self._outlets.facets, wall) if self._outlets else self._shares
        )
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
            if part.role == "drift" and self._outlets:
                finding, added = self._outlets.bind(factor, part, self._clock, self._spare)
                shares = self._open_shares[self._outlets.nodes]
                operations += [*finding, functools.partial(_add_up, shares, added, out)]
        return operations

    def rate(self, total: Sum) -> Callable[[], Array]:
        """Bind what returns the loss through the wall's terms, in a sum of parts at states."""
        out = new_block(1, self._s.width)
        add_up = in_turn([lambda: out.fill(0), *self.on_wall(total, out)])

        def loss() -> Array:
            add_up()
            return np.negative(out[0])

        return loss

    def withheld(self, load: Array) -> Array:
        """Return the sum of a load over the rows that are held on the wall."""
        return np.asarray((self._held @ load)[0])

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
        parts = [(factor, part) for factor, part in left.summands if isinstance(part, Part)]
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


def _add_up(shares: Array, loads: Array, out: Array) -> None:
    out += np.einsum("i,is->s", shares, loads)


def _follow_losses(s: DiscreteSystem, unknown: str, wall: Wall, lost: Array) -> None:
    """Have the scheme's loads and solves keep lost[state, sample], for `s.u` and its scratches."""
    accounts, share = _Accounts(s, unknown, wall, s.loads.clock), new_block(1, s.width)
    lost_by = defaultdict(lambda: np.zeros(s.width), zip([s.u, *s.scratches], lost, strict=True))

    def follow_load(binding: Binding) -> None:
        out = lost_by[binding.out]
        passed_on = [
            (factor, lost_by[part if isinstance(part, State) else cast(State, part.state)])
            for factor, part in binding.total.summands
            if isinstance(part, State) or part.role == "mass"
        ]

        def book() -> None:
            out[:] = sum((factor * loss for factor, loss in passed_on), -share[0])

        binding.surround([lambda: share.fill(0), *accounts.on_wall(binding.total, share), book])

    def follow_solve(binding: Binding, rhs: State) -> None:
        left, given, out = binding.total, lost_by[rhs], lost_by[binding.out]
        mass = sum(x for x, part in left.summands if cast(Part, part).role == "mass")
        before, after = accounts.of_matrix(left, binding.out, share)
        binding.surround(
            [lambda: share.fill(0), accounts.held(rhs.block, share), *before],
            [*after, lambda: np.divide(given + share[0], mass, out=out)],
        )

    def follow(binding: Binding) -> None:
        if binding.rhs is None:
            follow_load(binding)
        else:
            follow_solve(binding, binding.rhs)

    for binding in s.bindings:
        follow(binding)
    s.on_binding.append(follow)


def _steady_loss(s: DiscreteSystem, unknown: str, wall: Wall) -> Callable[[float], Array]:
    """Return the function of t that gives the rate of loss of a line without dt, [sample]."""
    loads, load, out = s.loads.of_rows([unknown]), s.u.like(), new_block(1, s.width)
    accounts, total = _Accounts(s, unknown, wall, loads.clock), -residual(s.u)
    operations = [*accounts.on_wall(total, out), *loads.bind(total, load)]
    add_up = in_turn([*operations, accounts.held(load.block, out, -1)])

    def rate(t: float) -> Array:
        loads.clock[()], out[:] = t, 0
        add_up()
        return out[0]

    return rate


def _wall_terms(s: DiscreteSystem, unknown: str, wall: Wall) -> Iterator[Term]:
    domain = s.resolution.space.domain
    for term in s.loads.terms:
        if term.unknown == unknown and term.on_boundary:
            within = replace(wall, part=term.place)
            if len(within.indices(domain)):
                yield replace(term, place=within)


def _held_shares(s: DiscreteSystem, unknown: str, wall: Wall) -> Array:
    """Return each node's share of the wall. Where held boundaries meet, they divide the node."""
    space = s.layout.spaces[unknown]
    held = [
        condition.facets(space.domain)
        for name, equation in s.problem.equations.items()
        for condition in equation.conditions
        if condition.dirichlet is not None and (condition.gives_way or name) == unknown
    ]
    return _shares(space, np.unique(np.concatenate([np.zeros(0, np.int32), *held])), wall)


def _shares(space: Space, facets: Indices, wall: Wall) -> Array:
    """Return the share of some facets round each node that belongs to the wall."""
    on_wall = np.intersect1d(facets, wall.indices(space.domain))
    return _facets_around(space, on_wall) / np.maximum(_facets_around(space, facets), 1)


def _facets_around(space: Space, facets: Indices) -> Array:
    cells, sides = space.sides_of(facets)
    nodes = np.array(space.element.entity_closure_dofs[space.domain.dim - 1])[sides]
    dofs = space.dofmap[cells[:, None], nodes].ravel()
    return np.bincount(dofs, minlength=space.dofs).astype(float)
