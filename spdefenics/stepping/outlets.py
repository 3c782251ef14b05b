"""Open walls for a flow down a potential's slope, as Darcy's is, that stands under a divergence.

Such a flow balances at each node, but not across each facet. What the facets let out would leave
a node with too much or too little, so each node lets out just the fluid that reaches it.
"""

from dataclasses import replace

import numpy as np

from spdefenics.blocks.block import Array, Operation
from spdefenics.fem.terms.transport import FlowTerms, explicit, potentials
from spdefenics.model.expressions.arithmetic import ZERO
from spdefenics.model.groups import Beside
from spdefenics.model.placeholders import is_zero
from spdefenics.model.terms import Term
from spdefenics.model.transport import MOVING, derivative
from spdefenics.stepping.algebra import Part, State, Sum
from spdefenics.stepping.loads import Loads


class Outlets:
    """Takes from the `nodes` of open walls what a uniform state would gain there."""

    def __init__(self, line: FlowTerms, walls: list[Term], loads: Loads) -> None:
        symbols, space = loads.symbols.problem.placeholders, loads.layout.spaces[line.name]
        self._name, u = line.name, symbols.u[line.name]
        rims = tuple(dict.fromkeys(term.place for term in walls))
        cells = [
            replace(term, value=ZERO, place=Beside(rims, term.place))
            for term in line.terms
            if term.role in MOVING and not is_zero(term.flux)
        ]
        self.facets = np.unique(np.concatenate([rim.indices(space.domain) for rim in rims]))
        self.nodes = space.facet_dofs(self.facets)
        # The flux F is (F − F′u) + F′u, and the second part is taken at the node's own u.
        self._rests, self._speeds = list[Term](), list[Term]()
        for term in (explicit(term, symbols) for term in (*cells, *walls)):
            value, flux = (
                ZERO if is_zero(x) else derivative(x, u) for x in (term.value, term.flux)
            )
            self._speeds.append(replace(term, value=value, flux=flux))
            if not line.is_linear:
                value, flux = term.value - value * u, term.flux - flux * u
                self._rests.append(replace(term, value=value, flux=flux))
        self._loads = loads

    @classmethod
    def of(cls, line: FlowTerms, loads: Loads) -> "Outlets | None":
        """Return those of a line, if it has any."""
        problem = loads.symbols.problem
        is_open = any(wall.inflow for wall in problem.equations[line.name].conditions)
        walls = [t for t in line.terms if t.label == "total_flux" and not t.factor]
        if is_open and walls and any(potentials(flow.inside, problem) for flow in line.flows):
            return cls(line, walls, loads)
        return None

    def bind(
        self, factor: float, part: Part, clock: Array, spare: State
    ) -> tuple[list[Operation], Array]:
        """Bind `factor` times the loads[node, sample] that a drift gains, and return them."""
        assert part.state is not None
        u, load, nodes = part.state[self._name], spare[self._name], self.nodes
        added, total = np.zeros((len(nodes), u.shape[1])), Sum([(-factor, part)])
        operations = self._loads.of_terms(self._speeds, clock).bind(total, spare)
        operations.append(lambda: np.multiply(u[nodes], load[nodes], out=added))
        if self._rests:
            operations += self._loads.of_terms(self._rests, clock).bind(total, spare)
            operations.append(lambda: np.add(added, load[nodes], out=added))
        return operations, added
