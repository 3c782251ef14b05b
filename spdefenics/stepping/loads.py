"""Evaluate a scheme's sums for a whole block: by sparse products, and one fused kernel."""

import functools
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from scipy import sparse

from spdefenics.blocks.block import (
    Array,
    Operation,
    combination,
    difference_product,
    in_turn,
    new_block,
    product,
)
from spdefenics.blocks.kernel import Blocks, assembler
from spdefenics.fem.matrices import Assembled, assemble
from spdefenics.fem.probes import integrator
from spdefenics.fem.symbols import Placeholder, Symbols
from spdefenics.fem.terms.general import integral_form
from spdefenics.fem.terms.term import LINEAR, Term
from spdefenics.model.coefficient import Parameter
from spdefenics.runtime.errors import InputError
from spdefenics.solvers.solver import own_and_cross
from spdefenics.stepping.algebra import Part, State, Sum
from spdefenics.stepping.varying import Linear, VaryingTerms


class BoundIntegrals:
    """The integrals that some loads read, by name. Each is computed again, unless they are held."""

    def __init__(self) -> None:
        self.totals: dict[str, Array] = {}
        self._is_held = False

    def bound(self, name: str, operations: Sequence[Operation], total: Array) -> Operation:
        """Return what brings a `total` up to date."""
        self.totals[name], integrate = total, in_turn(operations)
        return lambda: self._is_held or integrate()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Leave the totals as they are for a while."""
        self._is_held = True
        try:
            yield
        finally:
            self._is_held = False


class Loads:
    """The terms on one mesh. With `prolong`, they are integrated on the finer mesh of `symbols`.

    `clock` holds the time at which the present step began.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        symbols: Symbols,
        increments: Mapping[str, Array],
        prolong: sparse.csr_array | None,
        clock: Array | None = None,
    ) -> None:
        self.terms, self.symbols, self.clock = (
            terms,
            symbols,
            np.zeros(()) if clock is None else clock,
        )
        self._increments, self._prolong = increments, prolong
        self.integrals = BoundIntegrals()
        self._matrices: dict[str, Assembled] = {}
        self.on_host = functools.partial(_on_host, prolong)
        self.varying = VaryingTerms(terms, symbols, prolong, self.clock, self.on_host)
        self._others = [term for term in terms if all(term is not v for v in self.varying.terms)]

    def of_rows(self, unknowns: Collection[str]) -> "Loads":
        """Return the terms of some unknowns' equations, with a clock of their own."""
        return self.of_terms([term for term in self.terms if term.unknown in unknowns])

    def of_terms(self, terms: Sequence[Term], clock: Array | None = None) -> "Loads":
        """Return other terms on the same mesh, by default with a clock of their own."""
        return Loads(terms, self.symbols, self._increments, self._prolong, clock)

    def matrix(self, factors: Mapping[str, float]) -> Assembled:
        """Return the sum of some linear roles' matrices, each times its factor.

        It has only the terms that do not vary: see `linear`.
        """
        for role in factors.keys() - self._matrices.keys():
            self._matrices[role] = self.at_medians([t for t in self._others if t.role == role])
        first, *rest = (factor * self._matrices[role] for role, factor in factors.items())
        return sum(rest, first)

    def at_medians(self, terms: Sequence[Term]) -> Assembled:
        """Return some linear terms' matrix, at t = 0 and the random inputs' medians."""
        found = assemble(terms, self.symbols)
        if self._prolong is None:
            return found
        return found.restricted(sparse.block_diag([self._prolong] * len(self.symbols.u), "csr"))

    def linear(self, parts: Sequence[tuple[float, Part]]) -> Linear:
        """Return a sum of matrices, with the terms that vary."""
        factors: defaultdict[str, float] = defaultdict(float)
        for factor, part in parts:
            factors[part.role] += factor
        return Linear(self.matrix(factors), self.varying.factors(parts))

    def forget_matrices(self) -> None:
        """Free what only binding needs."""
        self._matrices.clear()

    def bind(self, total: Sum, out: State) -> list[Operation]:
        """Bind `out = total`."""
        states: list[tuple[float, Array]] = []
        others: list[tuple[float, Part]] = []
        varying: list[Operation] = []
        linear: defaultdict[State, defaultdict[str, float]] = defaultdict(
            lambda: defaultdict(float)
        )
        for factor, each in total.summands:
            if isinstance(each, State):
                states.append((factor, each.block))
            elif each.state is None or out in (each.state, self.varying.state_read(each)):
                raise InputError(
                    "run.scheme: in s.load(total, out), give each term a state other than out, "
                    "as in s.mass(s.u). Make more with s.scratch()."
                )
            elif each.role in LINEAR:
                linear[each.state][each.role] += factor
                varying += self.varying.adders(factor, each, out)
            else:
                others.append((factor, each))

        operations = [combination(states, out.block)] if states else []
        for state, factors in linear.items():
            # A kernel that reads the state in every cell adds the mass for next to nothing.
            beside = [p for _, p in others if p.state is state and self._walks_cells(p.role)]
            if beside and factors.keys() == {"mass"}:
                others.append((factors["mass"], Part("mass", state, beside[0].after)))
                continue
            found, add = self.matrix(factors), bool(operations)
            arrays = state.block, out.block
            if "stiffness" in factors:
                # A difference of two unknowns would lose the smaller one.
                own, cross = own_and_cross(found.matrix, len(out.block) // len(out.by_unknown))
                operations.append(difference_product(own, found.row_sums, *arrays, add=add))
                if cross.nnz:
                    operations.append(product(cross, *arrays, add=True))
            elif found.matrix.nnz:
                operations.append(product(found.matrix, *arrays, add=add))
        if varying and not operations:
            operations.append(functools.partial(out.block.fill, 0))
        return operations + varying + self._kernels(others, out, add=bool(operations))

    def _walks_cells(self, role: str) -> bool:
        forms = (term.form(self.symbols) for term in self.terms if term.role == role)
        return any(form.integrals_by_type("cell") for form in forms)

    def _kernels(
        self, parts: Sequence[tuple[float, Part]], out: State, *, add: bool
    ) -> list[Operation]:
        """Bind `out = parts` or `out += parts`, with one form for each unknown."""
        blocks = self._increment_blocks(self.symbols, self._increments)
        stages: dict[tuple[State, float], Symbols] = {}
        integrals: defaultdict[str, list[ufl.Integral]] = defaultdict(list)
        for factor, part in parts:
            assert part.state is not None
            if (part.state, part.after) not in stages:
                stages[part.state, part.after] = self.symbols.for_stage()
            s = stages[part.state, part.after]
            s.corrected, s.dW = part.corrected, self.symbols.dW
            if part.increments is not None:
                s.dW = {name: Placeholder(each.function_space) for name, each in s.dW.items()}
                blocks |= self._increment_blocks(s, part.increments)
            # A constant, not a number, so that another step size compiles nothing.
            weight = 1 if factor == 1 else Parameter(s.space.mesh, factor)
            for term in self._others:
                if term.role == part.role:
                    own = term.form(s).integrals()
                    integrals[term.unknown] += [i.reconstruct(weight * i.integrand()) for i in own]

        forms = {name: ufl.Form(own) for name, own in integrals.items() if own}
        used = {
            each for form in forms.values() for each in (*form.coefficients(), *form.constants())
        }
        operations: list[Operation] = []
        for (state, after), s in stages.items():
            integrands = {}
            for name in reversed(s.integrals):  # an outer one may need an inner one
                if s.integrals[name] in used:
                    integrands[name] = integral_form(s, name)
                    used |= {*integrands[name].coefficients(), *integrands[name].constants()}
            if s.t in used:
                operations.append(functools.partial(np.add, self.clock, after, out=s.t.value))
            for name, u in s.u.items():
                if u in used:
                    blocks[u], prolonging = self.on_host(state[name])
                    operations += prolonging
            for name, form in reversed(integrands.items()):
                blocks[s.integrals[name]] = total = new_block(1, out.block.shape[1])
                operations.append(
                    self.integrals.bound(name, integrator(s.space, form, blocks, total), total)
                )
        for name, block in out.by_unknown.items():
            if name in forms:
                operations += self.adder(forms[name], blocks, block, add=add)
            elif not add:
                operations.append(functools.partial(block.fill, 0))
        return operations

    def _increment_blocks(self, s: Symbols, increments: Mapping[str, Array]) -> dict[Any, Array]:
        blocks: dict[Any, Array] = {}
        for name, driver in s.problem.drivers.items():
            if name in increments:
                parts = driver.components(name, s.space.domain.ambient_dim)
                blocks |= dict(
                    zip(map(s.dW.get, parts), np.split(increments[name], len(parts)), strict=True)
                )
        return blocks

    def restricted(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Return one unknown's matrix on the level's own mesh."""
        P = self._prolong
        return matrix if P is None else sparse.csr_array(P.T @ matrix @ P)

    def vector(self, form: ufl.Form) -> Array:
        """Return a form that all samples share, assembled once, on the level's own mesh."""
        P = self._prolong
        column = np.zeros((self.symbols.space.dofs, 1))
        in_turn(assembler(form, {}, column))()
        return column[:, 0] if P is None else P.T @ column[:, 0]

    def adder(
        self, form: ufl.Form, blocks: Blocks, out: Array, *, add: bool = True
    ) -> list[Operation]:
        """Bind `out += form`, or else `out = form`, for a form in the symbols."""
        if self._prolong is None:
            return assembler(form, blocks, out, add=add)
        fine = new_block(self._prolong.shape[0], out.shape[1])
        restrict = product(self._prolong.T.tocsr(), fine, out, add=add)
        return [*assembler(form, blocks, fine), restrict]


def _on_host(prolong: sparse.csr_array | None, block: Array) -> tuple[Array, list[Operation]]:
    """Return a block in the basis of the symbols' mesh, and what brings that up to date."""
    if prolong is None:
        return block, []
    fine = new_block(prolong.shape[0], block.shape[1])
    return fine, [product(prolong, block, fine)]
