"""Algebraic flux correction of one unknown's transport, for a block of samples.

Galerkin's terms stay as they are. Each edge whose Péclet number is too large gets the diffusion
that makes them keep the range, and a monolithic convex limiter takes back as much of it as it can.
"""

import functools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray

from spdefenics.blocks.block import LANES, Array, Operation, Watch, bind, in_turn, new_block
from spdefenics.blocks.compiler import c_library
from spdefenics.blocks.kernel import own_blocks
from spdefenics.fem.admissible import Lanes
from spdefenics.fem.edges import Edges
from spdefenics.fem.layout import Prolongation
from spdefenics.fem.matrices import bilinear_forms
from spdefenics.fem.probes import integrator
from spdefenics.fem.symbols import Symbols
from spdefenics.fem.terms.transport import FlowTerms
from spdefenics.model.terms import Term
from spdefenics.stepping.algebra import Part, State
from spdefenics.stepping.loads import Loads

_UNBOUNDED = 1e290
_LINEAR, _NONLINEAR, _WAVES = range(3)  # the kinds of flow in `edge_fluxes.c`
_LOOSE = 8.0  # times its bend, by which a smooth extremum may pass a range that is not kept anyway
# The shares of the limits that are used. With all, an edge could stop the flow into an empty node.
_ROOM, _STEADY_ROOM = 0.9, 0.75


class Inputs:
    """What a form reads of a state, for the kernels: its `blocks`, and what `prepare`s them."""

    def __init__(
        self,
        form: ufl.Form,
        s: Symbols,
        prolongation: Prolongation | None,
        state: Mapping[str, Array],
    ) -> None:
        read, integrands = {*form.coefficients(), *form.constants()}, {}
        for name in reversed(s.integrals):  # an outer one may need an inner one
            if s.integrals[name] in read:
                integrands[name] = part = s.integral_form(name)
                read |= {*part.coefficients(), *part.constants()}
        self.blocks = {
            f: x for part in (form, *integrands.values()) for f, x in own_blocks(part).items()
        }
        self.watched, self.prepare = [*self.blocks.values()], list[Operation]()
        for name in (name for name, u in s.u.items() if u in read):
            assert prolongation is not None
            self.blocks[s.u[name]], prolonging = prolongation.prolonged(name, state[name])
            self.watched.append(state[name])
            self.prepare += prolonging
        arrays = [*self.blocks.values(), *(state.values() if integrands else ())]
        self.width = arrays[0].shape[1] if arrays else LANES
        for name, part in reversed(integrands.items()):
            self.blocks[s.integrals[name]] = total = new_block(1, self.width)
            self.prepare += integrator(s.space, part, self.blocks, total)
        self.watched += [s.t.value] if s.t in read else []


class _Entries:
    """The matrices of some linear terms at a state, as values[entry, sample]."""

    def __init__(self, terms: Iterable[Term], owner: "EdgeFluxes", state: State) -> None:
        name, s, pattern, self._edges = owner.name, owner.symbols, owner.pattern, owner.edges
        forms = bilinear_forms(terms, s)
        own = [part for key, (f, _) in forms.items() if key[1] == name for part in f.integrals()]
        self.values, self._operations = new_block(pattern.places.nnz, LANES), list[Operation]()
        self._inputs = Watch([])
        if own:
            inputs = Inputs(form := ufl.Form(own), s, owner.loads.prolongation, state.by_unknown)
            matrices, filling = pattern.assembler(form, inputs.blocks, inputs.width, False)
            self.values, self._operations = matrices.entries, inputs.prepare + filling
            self._inputs = Watch(inputs.watched)
        self._any, self._is_known = state.layout.any, False
        self._varies = bool(own and inputs.watched)

    def refresh(self) -> bool:
        """Assemble them, unless they are still right. Say whether they have changed."""
        if self._is_known and not (self._varies and self._any(self._inputs.changed())):
            return False
        if not self._is_known:
            self._inputs.changed()
        for operation in self._operations:
            operation()
        self._edges.entries.combine(self.values)
        self._is_known = True
        return True


class _Couplings:
    """The edges' artificial diffusion at one state.

    Attributes:
        values: [3 edge + which, sample]: that diffusion, and how strongly each end then follows
            the other.
        rates: [node, sample]: the inverse of the longest explicit step that surely keeps the range.
        fastest, needed: By sample, the largest of the `rates`, and whether any edge has diffusion.
    """

    def __init__(self, owner: "EdgeFluxes", state: State) -> None:
        terms, self._space, self._held = owner.terms, owner.space, owner.held
        self._edges = edges = owner.edges
        self._c, self._k, self._m = (
            _Entries(some, owner, state)
            for some in (terms.convection(), terms.diffusion(), owner.mass)
        )
        self._diagonal, self._free = owner.pattern.places.diagonal() - 1, owner.free[:, None]
        c, k, self._evolves = self._c.values, self._k.values, bool(owner.mass)
        (nodes, axes), count, width = (
            edges.reach.shape,
            len(edges.ends),
            max(c.shape[1], k.shape[1]),
        )
        self._sums, self.values = new_block(2 * axes * nodes, width), new_block(3 * count, width)
        self._through, matrices = new_block(nodes, width), (c, c.shape[1], k, k.shape[1])
        sizes, spacing = (width, nodes, count, edges.ends), edges.reach / owner.space.degree
        self._weigh = bind(owner.library.weigh, *sizes, edges.vectors, *matrices, self._sums)
        outputs = self._sums, new_block(nodes, width), self.values, self._through
        kind = _WAVES if not terms.flows else _LINEAR if terms.is_linear else _NONLINEAR
        # Other elements have many weak couplings, whose mean says nothing of one edge.
        is_linear = len(owner.space.nodes) == owner.space.domain.dim + 1
        nodal = spacing, self._diagonal.astype(np.int32), 1 / (is_linear * edges.counts).clip(1)
        self._upwind = bind(owner.library.upwind, *sizes, *nodal, *matrices, kind, *outputs)

    @np.errstate(all="ignore")
    def refresh(self) -> None:
        layout = self._space.layout
        flows, is_heavier = self._c.refresh() | self._k.refresh(), self._m.refresh()
        if flows:
            self._weigh()
            sums = layout.combine(self._sums.reshape(layout.size, -1))
            sums[self._held] = 0  # terms of the boundary spoil them, and the neighbours have theirs
            if self._space.degree > 1:  # a vertex may have no weight, and so no sums of its own
                sums += layout.combine(self._edges.adjacency @ sums)
            self._upwind()
            layout.combine(self._through)
            self.needed = layout.max(self.values[::3].max(axis=0, initial=0)) > 0
        if is_heavier:
            # A consistent mass is lightest in its roughest mode, at about half its diagonal.
            share = 1 if self._space.lumped else 2 if self._space.degree == 1 else 3
            self.per_mass = share * self._free / abs(self._m.values[self._diagonal])
        if self._evolves and (flows or is_heavier):
            self.rates = _alike(self._through, self.per_mass) * _alike(self.per_mass, self._through)
            self.fastest = layout.max(np.fmax.reduce(self.rates))


def _alike(block: Array, other: Array) -> Array:
    """Return a block so that it broadcasts with another, if all samples share it."""
    return block[:, :1] if block.shape[1] < other.shape[1] else block


class EdgeFluxes:
    """The limited fluxes of one unknown, which is `held` at some nodes. Collective.

    Attributes:
        fastest: By sample, the largest rate that any load has met since this was last set to 0.
    """

    def __init__(self, terms: FlowTerms, loads: Loads, held: Lanes, u: State) -> None:
        self.terms, self.loads, self.name = terms, loads, terms.name
        self.space, width = (space := loads.layout.spaces[self.name]), u.block.shape[1]
        self.symbols = loads.symbols.for_stage()
        self.symbols.w = loads.symbols.w
        self.mass = [term for term in terms.terms if term.role == "mass"]
        self._follows_state = terms.follows_state or any(term.reads.unknowns for term in self.mass)
        self.pattern = loads.varying.pattern(self.name, self.name)
        self.edges = edges = Edges(space, places := self.pattern.places)
        axes = edges.vectors.shape[1]
        self.library = c_library(Path(__file__).with_suffix(".c"), f"#define DIM {axes}\n")
        self.held, self.free = np.flatnonzero(held), 1.0 - held
        self._neighbours = places.indptr.astype(np.int32), places.indices.astype(np.int32)
        self._low, self._high = new_block(space.dofs, width), new_block(space.dofs, width)
        self._shape = new_block((axes + 1) * space.dofs, width)
        self.is_noisy = any(term.role == "noise" for term in terms.terms)
        self._slack = new_block(space.dofs, width) if self.is_noisy else None
        # A layer at a held wall would use up any slack.
        self._is_inside = space.layout.combine(places @ (1.0 * held))[:, None] == 0
        self._beyond = np.zeros_like(edges.reach)
        walls = space.facet_dofs(space.domain.exterior_facets)
        self._beyond[walls] = edges.reach[walls] / space.degree
        self._couplings: dict[State | None, _Couplings] = {}
        self.fastest = np.zeros(width)

    def couplings(self, state: State, t: float) -> _Couplings:
        """Return the edges' diffusion at a state and a time."""
        key = state if self._follows_state else None
        if key not in self._couplings:
            self._couplings[key] = _Couplings(self, state)
        self.symbols.t.value[...] = t
        self._couplings[key].refresh()
        return self._couplings[key]

    def by_sample(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return values that are by sample, or that all samples share, for the whole block."""
        return values if len(values) == len(self.fastest) else np.full(len(self.fastest), values[0])

    def bind(
        self, factor: float, part: Part, out: State, clock: Array, extremes: Array
    ) -> Operation:
        """Bind `out += factor * fluxes`, which draw no node beyond the `extremes[side, sample]`."""
        state, after = part.state, part.after
        assert state is not None
        u, layout, edges = state[self.name], self.space.layout, self.edges
        width, bounds = u.shape[1], (self._low, self._high)
        look_around, sizes = self._look_around(u), (width, len(u), *self._neighbours)
        # Under a consistent mass, or with degree 2, a smooth solution's nodes keep no range.
        is_loose = self.space.degree > 1 or (bool(self.mass) and not self.space.lumped)
        loose = _LOOSE * is_loose * self._is_inside[:, 0]
        limits = self._beyond, self._shape, self._slack, extremes, loose
        widen = bind(self.library.widen, *sizes, *limits, *bounds)
        # Leaning upwind makes up for the lag of waves under a lumped mass.
        is_wave, room = not self.terms.flows, _ROOM if self.mass else _STEADY_ROOM
        leans = (self.space.lumped or not self.mass) and not is_wave
        options = np.array([factor, leans, room, is_wave], float)
        inputs = u, *bounds, self._shape, options, out[self.name]

        @functools.cache
        def exchange(couplings: _Couplings) -> Operation:
            values, lists = couplings.values, (len(edges.ends), edges.ends, edges.vectors)
            return bind(self.library.exchange, width, *lists, values, values.shape[1], *inputs)

        def add() -> None:
            couplings = self.couplings(state, float(clock) + after)
            if self.mass:
                np.fmax(self.fastest, self.by_sample(couplings.fastest), out=self.fastest)
            else:
                extremes[:] = layout.min(u.min(axis=0)), layout.max(u.max(axis=0))
            look_around()
            widen()
            if layout.is_shared:
                layout.combine(self._low, np.maximum)
                layout.combine(self._high, np.minimum)
            self._low[self.held], self._high[self.held] = -_UNBOUNDED, _UNBOUNDED
            exchange(couplings)()

        return add

    @np.errstate(all="ignore")
    def allow_for(self, load: Array, couplings: _Couplings, k: float) -> None:
        """Widen the nodes' ranges by the roughness that noise itself builds up, from a step's load.

        Otherwise the limiter would take that for wiggles, and drain its variance.
        """
        assert self._slack is not None
        layout = self.space.layout
        load[:] = layout.combine(load) * _alike(couplings.per_mass, load)
        self._look_around(load)()
        rough = np.maximum(self._high - load, load - self._low) * self._is_inside
        sizes = np.maximum(self._high, -self._low)
        # Where only the noise's factor jumps, as g = u does at a front, the noise is smooth.
        typical = np.nan_to_num(layout.dot(rough, rough) / layout.dot(sizes, sizes)) ** 0.5
        steps = 1 / np.maximum(k * _alike(couplings.rates, load), 1e-3)  # that a wiggle lasts
        self._slack[:] = 1.5 * np.sqrt(steps) * np.minimum(rough, 2 * typical * sizes)

    def _look_around(self, u: Array) -> Operation:
        layout, lists = self.space.layout, (*self._neighbours, self.edges.weights)
        outputs = self._low, self._high, self._shape
        operations = [bind(self.library.look_around, *u.shape[::-1], *lists, u, *outputs)]
        if layout.is_shared:
            for block, how in zip(outputs, (np.minimum, np.maximum, np.add), strict=True):
                operations.append(
                    functools.partial(layout.combine, block.reshape(layout.size, -1), how)
                )
        return in_turn(operations)
