"""What the unknowns store as they move: the mass term, as an integral between two states.

With a capacity m(u) that is θ(new) − θ(old), for θ = ∫ m du. A step that balances it loses nothing.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import ufl

from spdefenics.blocks.block import Array, Operation, in_turn
from spdefenics.blocks.kernel import Sampled
from spdefenics.fem.landmarks import GAUSS_POINTS, breakpoints
from spdefenics.model.placeholders import Expression, Placeholders, Reads, reads
from spdefenics.model.terms import Term
from spdefenics.stepping.algebra import Part, State, Sum
from spdefenics.stepping.loads import Loads

_NUDGE = 1e-13  # past a breakpoint, so that m is that of the panel ahead


class Storage:
    """Loads `out` with what it takes to move from `x − move` to `x`, at a time in the step."""

    def __init__(self, loads: Loads, x: State, move: State, out: State) -> None:
        self._loads, self._x, self._move, self._out = loads, x, move, out
        problem = loads.symbols.problem
        self.is_curved = loads.varying.read_unknowns("mass")
        found = {name: breakpoints(problem, name) for name in x.layout.names if self.is_curved}
        self._stops = {name: _stops(values) for name, values in found.items() if len(values)}

    def bind(self, after: float) -> Operation:
        """Bind the load. No node may pass more than one breakpoint: see `shorten`."""
        loads, x = self._loads, self._x
        if not self.is_curved:
            mass = Part("mass", self._move, after, at=x, inwards=0)
            return in_turn(loads.bind(Sum([(1.0, mass)]), self._out))
        symbols, moves, operations = copy.copy(loads.symbols), {}, []
        symbols.random, placeholders = dict(symbols.random), symbols.problem.placeholders
        for name, block in self._move.by_unknown.items():  # kernels read it like a random input
            key = f"move of {name}"
            symbols.random[key] = function = Sampled(symbols.layout.spaces[name].V)
            function.block, prolonging = loads.prolongation.prolonged(name, block)
            needs = Reads(random=frozenset([key]))
            moves[name] = placeholders.new("random", key, needs, uniform=False)
            operations += prolonging
        terms = [*_integrated(loads.terms, placeholders, moves)]
        own = Loads(terms, symbols, {}, loads.prolongation, loads.clock)
        return in_turn([*operations, *own.bind(Sum([(1.0, Part("drift", x, after))]), self._out)])

    def shorten(self) -> Array:
        """Cut each node's `move` from `x` at its next breakpoint. Count the cuts, by sample.

        The quadrature is then exact, and Newton's method does not leap over a peak of m.
        """
        cuts = np.zeros(self._x.block.shape[1])
        for name, (values, below, above) in self._stops.items():
            u, move = self._x[name], self._move[name]
            panel = np.searchsorted(values, u)
            short = np.clip(move, below[panel] - u, above[panel] - u)
            cuts += (short != move).sum(axis=0)
            move[:] = short
        return np.asarray(self._x.layout.sum(cuts)) if self._stops else cuts


def _stops(values: Array) -> tuple[Array, Array, Array]:
    """Return breakpoints, and for each panel where a node stops that leaves it down or up."""
    nudges = _NUDGE * np.where(values, abs(values), min(abs(values[values != 0]), default=1e-30))
    return values, np.append(-np.inf, values - nudges), np.append(values + nudges, np.inf)


def _integrated(
    terms: list[Term], symbols: Placeholders, moves: dict[str, Expression]
) -> Iterator[Term]:
    """Yield the mass terms, integrated along the straight line from u − move to u."""
    roots, weights = np.polynomial.legendre.leggauss(GAUSS_POINTS)
    along = {symbols.w[name]: move for name, move in moves.items()}

    def mean(part: Expression) -> Expression:
        total = 0
        for share, weight in zip((0.5 + roots / 2).tolist(), (weights / 2).tolist(), strict=True):
            there = {symbols.u[name]: symbols.u[name] - share * x for name, x in moves.items()}
            total += weight * ufl.replace(part, along | there)
        # m may be infinite where nothing moves, as an isotherm's slope is at 0.
        is_still = ufl.lt(sum(abs(move) for move in moves.values()), 1e-200)
        return ufl.conditional(is_still, ufl.zero(*part.ufl_shape), total)

    for term in (term for term in terms if term.role == "mass"):
        parts = (term.value, term.flux)
        value, flux = (mean(x) if reads(x).unknowns else ufl.replace(x, along) for x in parts)
        yield replace(term, role="drift", value=value, flux=flux, factor=None, label=None)
