"""A residual that is a sum of parts, and the terms of its derivative."""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from spdefenics.blocks.block import Array, Operation, in_turn, new_block
from spdefenics.blocks.kernel import Sampled
from spdefenics.fem.matrices import Assembled
from spdefenics.fem.terms.jacobian import Substitutes, linearised, slopes
from spdefenics.model.expressions.arithmetic import ZERO
from spdefenics.model.groups import WHOLE_DOMAIN
from spdefenics.model.placeholders import Expression, Reads, symbols_in
from spdefenics.model.scope import Parameter
from spdefenics.model.terms import LINEAR, Rule, Term
from spdefenics.solvers.solver import Rows
from spdefenics.stepping.algebra import Part, State, Sum
from spdefenics.stepping.loads import Loads
from spdefenics.stepping.varying import FrozenTerms, Linear


class Residual(NamedTuple):
    """total + factors[sample] scaled − links x, as a function of `x[rows]`.

    Each of the rows holds the equation of its row in `sources`.
    """

    loads: Loads
    x: State
    total: Sum
    scaled: Sum
    factors: Array
    rows: Rows
    sources: Rows
    links: sparse.csr_array | None = None

    @classmethod
    def of(cls, loads: Loads, x: State, total: Sum, rows: Rows, sources: Rows) -> Self:
        """Return one in which all samples have the same factors."""
        return cls(loads, x, total, Sum(), np.zeros(x.block.shape[1]), rows, sources)


class Integral(NamedTuple):
    """The derivatives that concern one integral of the unknowns."""

    response: Callable[[], Array]  # the residual's, by it: [row, sample]
    weights: Callable[[], Array]  # its own, by the unknowns: [row, sample]
    by_others: Callable[[], Array]  # its own, by each integral: [integral, sample]


class _Moving(NamedTuple):
    """A term, the `directions` of those of its symbols that stand for x, and what all stand for."""

    term: Term
    directions: Substitutes
    values: Substitutes


class Linearisation:
    """Minus a residual's derivative by some unknowns, at a `point`.

    Attributes:
        linear: Its sparse part. `prepare` brings what those terms read up to date.
        integrals: The rest, which is of low rank.
    """

    def __init__(self, residual: Residual, names: Sequence[str], point: State) -> None:
        self._x, self._point, self._names = residual.x, point, names
        self._loads = loads = residual.loads
        self._placeholders, self._symbols = (
            loads.symbols.problem.placeholders,
            copy.copy(loads.symbols),
        )
        self._symbols.random = dict(loads.symbols.random)
        self._operations: list[Operation] = []
        self._states: dict[tuple[State | None, str], Expression] = {}

        matrices = [(0.0, Part("mass", at=point))]
        self._by_time = defaultdict[float, list[_Moving]](list)
        factor = self._number(residual.factors[None])
        for total, scale in (residual.total, 1), (residual.scaled, factor):
            for weight, part in total.summands:
                if isinstance(part, State):
                    continue
                # The loads have a matrix's own derivative, unless its factor differs by sample.
                is_kept = part.role in LINEAR and part.state is self._x and total is residual.total
                if is_kept:
                    at = point if part.at is self._x else part.at
                    matrices.append((-weight, replace(part, state=None, at=at)))
                size = Parameter(self._symbols.space.mesh, -weight)
                for moving in self._moving(part, size * scale, is_kept):
                    self._by_time[part.after if moving.term.reads.t else 0.0].append(moving)

        own = loads.of_terms(loads.terms, loads.clock)
        constant, varying = own.linear(matrices[1:] or matrices)
        varying = {terms: weight for terms, weight in varying.items() if weight}
        if residual.links is not None:
            constant += Assembled(residual.links, residual.links.sum(axis=1))
        numbers, owner = self._integrals_as_numbers(), copy.copy(own.varying)
        owner.symbols = self._symbols
        for after, movings in self._by_time.items():
            if terms := [
                derived
                for term, directions, values in movings
                for derived in linearised(term, directions, {**values, **numbers})
            ]:
                part = Part("stiffness", after=after, at=point, inwards=0)
                varying[FrozenTerms(owner, terms, part)] = 1.0
        self.linear, self.prepare = Linear(constant, varying), in_turn(self._operations)
        self.integrals = [self._of_integral(symbol, [*numbers]) for symbol in numbers]

    def _moving(self, part: Part, weight: Expression, is_kept: bool) -> Iterator[_Moving]:
        """Yield those of a part's terms that move with x, times a weight."""
        u, w, x = self._placeholders.u, self._placeholders.w, self._x
        at, directions = (
            part.at if part.role in LINEAR else part.state,
            dict[Expression, Expression](),
        )
        if at is x:
            directions |= {u[name]: w[name] for name in self._names}
        if part.role in LINEAR and part.state is x and not is_kept:
            directions |= {w[name]: w[name] for name in self._names}
        for term in self._loads.terms if directions else ():
            needs = term.reads
            if term.role != part.role or not (needs.unknowns or needs.integrals or needs.arguments):
                continue
            values = {w[name]: self._state(part.state, name) for name in sorted(needs.arguments)}
            values |= {u[name]: self._state(at, name) for name in sorted(needs.unknowns)}
            for name in sorted(needs.noises):
                dW = self._symbols.dW[name]
                blocks = self._loads._increment_blocks(
                    self._symbols.dW, part.increments or self._loads._increments
                )
                values[self._placeholders.increment(name)] = self._sampled(
                    dW.function_space, blocks[dW]
                )
            weighted = replace(term, value=weight * term.value, flux=weight * term.flux)
            yield _Moving(weighted, directions, values)

    def _state(self, state: State | None, name: str) -> Expression:
        """Return the symbol of an unknown in a state."""
        assert state is not None
        if state is self._x:
            return self._placeholders.u[name]
        if (state, name) not in self._states:
            block, prolonging = self._loads.prolongation.prolonged(name, state[name])
            self._operations += prolonging
            self._states[state, name] = self._sampled(self._symbols.layout.spaces[name].V, block)
        return self._states[state, name]

    def _number(self, block: Array) -> Expression:
        return self._sampled(fem.functionspace(self._symbols.space.mesh, ("DG", 0)), block)

    def _sampled(self, V: fem.FunctionSpace, block: Array) -> Expression:
        """Return a symbol that kernels read from a block, as they do a random input."""
        name = f"input {len(self._symbols.random)}"
        self._symbols.random[name] = function = Sampled(V)
        function.block, needs = block, Reads(random=frozenset([name]))
        return self._placeholders.new("random", name, needs, uniform=len(block) == 1)

    def _integrals_as_numbers(self) -> dict[Expression, Expression]:
        """Return a symbol for the value of each integral that the terms read, however deeply."""
        terms = (moving.term for movings in self._by_time.values() for moving in movings)
        pending = [part for term in terms for part in (term.value, term.flux)]
        numbers: dict[Expression, Expression] = {}
        while pending:
            for symbol in symbols_in(pending.pop(), "integral"):
                if symbol not in numbers:
                    numbers[symbol] = self._value_of(symbol)
                    pending.append(symbol.meaning.expression)
        return numbers

    def _value_of(self, integral: Expression) -> Expression:
        total, summed = new_block(1, self._x.block.shape[1]), self._summed([self._source(integral)])
        self._operations.append(lambda: np.copyto(total, summed()))
        return self._number(total)

    def _source(self, integral: Expression) -> Term:
        """Return a term whose load adds up to an integral."""
        f, line = integral.meaning, self._loads.layout.names[0]
        return Term(line, "drift", WHOLE_DOMAIN, f.key, f.expression, ZERO, Rule(not f.reads.grad))

    def _of_integral(self, integral: Expression, others: Sequence[Expression]) -> Integral:
        source, weights, responses = self._source(integral), [], []
        for after, movings in self._by_time.items():
            terms = [
                x for term, _, values in movings for x in linearised(term, {integral: -1}, values)
            ]
            responses.append(self._loaded(terms, after))
        for name in self._names:
            if by := slopes(source.value, [u := self._placeholders.u[name]]):
                flux = ufl.as_vector([by.get(entry, ZERO) for entry in ufl.grad(u)])
                weights.append(replace(source, unknown=name, value=by.get(u, ZERO), flux=flux))
        nested = [self._summed([*linearised(source, {other: 1}, {})]) for other in others]
        return Integral(
            lambda: np.asarray(sum(load() for load in responses)),
            self._loaded(weights),
            lambda: np.array([summed() for summed in nested]),
        )

    def _loaded(self, terms: Sequence[Term], after: float = 0.0) -> Callable[[], Array]:
        """Bind what returns the load of some terms at the point."""
        sources, out = [replace(term, role="drift") for term in terms], self._point.like()
        loads = Loads(sources, self._symbols, {}, self._loads.prolongation, self._loads.clock)
        load = in_turn(loads.bind(Sum([(1.0, Part("drift", self._point, after))]), out))

        def loaded() -> Array:
            load()
            return out.block

        return loaded

    def _summed(self, terms: Sequence[Term]) -> Callable[[], Array]:
        loaded, layout = self._loaded(terms), self._loads.layout
        return lambda: layout.sum(loaded().sum(axis=0))
