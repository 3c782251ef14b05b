"""Evaluate a scheme's sums for a whole block: by sparse products, and one fused kernel."""

import functools
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import ufl

from spdefenics.blocks.block import (
    Array,
    Operation,
    combination,
    difference_product,
    in_turn,
    new_block,
    product,
)
from spdefenics.blocks.kernel import Assembler, Blocks
from spdefenics.fem.layout import Prolongation
from spdefenics.fem.matrices import Assembled, assemble
from spdefenics.fem.probes import integrator
from spdefenics.fem.symbols import Placeholder, Symbols
from spdefenics.model.coefficient import Coefficient
from spdefenics.model.groups import WHOLE_DOMAIN
from spdefenics.model.scope import Parameter
from spdefenics.model.terms import LINEAR, Term, stated
from spdefenics.runtime.errors import InputError
from spdefenics.stepping.algebra import Part, State, Sum
from spdefenics.stepping.varying import Linear, VaryingTerms


class _Slot(NamedTuple):
    """What a part of a sum adds to its forms. Parts with one state and time share a stage."""

    role: str
    stage: int
    share_of_step: float
    is_weighted: bool
    has_own_increments: bool


class _Formed(NamedTuple):
    """The forms of a sum by unknown, with each stage's symbols, and each part's weight and dW."""

    stages: list[Symbols]
    weights: list[Any]
    increments: list[Any]
    forms: dict[str, ufl.Form]
    assemblers: dict[tuple[str, int], Assembler]


class Loads:
    """The terms on one mesh, which are integrated on the fine mesh of `prolongation`.

    Attributes:
        symbols: Those of the fine mesh.
        layout: That of the coarse mesh, and so of the states.
        clock: Holds the time at which the present step began.
        integrals: The values[1, sample] of the integrals that the bound loads read, by name.
        correction: Binds what the drift has besides its terms, given its factor and the output.
        integrating: Those of the loads' operations that bring these values up to date.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        symbols: Symbols,
        increments: Mapping[str, Array],
        prolongation: Prolongation,
        clock: Array | None = None,
    ) -> None:
        self.terms, self.symbols, self._increments = list(terms), symbols, increments
        self.prolongation, self.layout = prolongation, prolongation.coarse
        self.clock = np.zeros(()) if clock is None else clock
        self.integrals, self.integrating = dict[str, Array](), list[Operation]()
        self._matrices: dict[str, Assembled] = {}
        self._formed: dict[tuple[_Slot, ...], _Formed] = {}
        self.correction: Callable[[Loads, float, Part, State], list[Operation]] | None = None
        self.varying = VaryingTerms(terms, symbols, prolongation, self.clock)
        self._others = [term for term in terms if term not in self.varying.terms]

    @property
    def unknowns(self) -> set[str]:
        """Those in whose lines its terms are."""
        return {term.unknown for term in self.terms}

    def add(self, terms: Sequence[Term]) -> None:
        """Take in more terms, of a role that is not linear."""
        self.terms += terms
        self._others += terms
        self._formed.clear()

    def of_rows(self, unknowns: Collection[str]) -> "Loads":
        """Return the terms of some unknowns' equations, with a clock of their own."""
        loads = self.of_terms([term for term in self.terms if term.unknown in unknowns])
        loads.correction = self.correction
        return loads

    def of_terms(self, terms: Sequence[Term], clock: Array | None = None) -> "Loads":
        """Return other terms on the same mesh, by default with a clock of their own."""
        return Loads(terms, self.symbols, self._increments, self.prolongation, clock)

    def sources(self, by_line: Mapping[str, Coefficient], u: State) -> Callable[[], Array]:
        """Bind what returns the loads of expressions at `u`, in their lines' rows."""
        terms = [t for line, f in by_line.items() for t in stated(line, "drift", WHOLE_DOMAIN, f)]
        loads, out = self.of_terms(terms, self.clock), u.like()
        load = in_turn(loads.bind(Sum([(1.0, Part("drift", u))]), out))

        def loaded() -> Array:
            load()
            return out.block

        return loaded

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
        fine, restricted = assemble(terms, self.symbols), self.prolongation.restricted
        return Assembled(restricted(fine.matrix), restricted(fine.row_sums))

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
        linear: dict[State, defaultdict[str, float]] = {}
        for factor, part in total.summands:
            if isinstance(part, State):
                states.append((factor, part.block))
            elif part.state in (None, out) or (
                part.at is out and self.varying.read_unknowns(part.role)
            ):
                raise InputError(
                    "run.scheme: in s.load(total, out), give each term a state other than out, "
                    "as in s.mass(s.u). Make more with s.scratch()."
                )
            elif part.state and part.role in LINEAR:
                linear.setdefault(part.state, defaultdict(float))[part.role] += factor
                for frozen in self.varying.frozen(part):
                    varying += [frozen.refresh, *frozen.products(factor, part.state, out)]
            else:
                others.append((factor, part))

        operations = [combination(states, out.block)] if states else []
        for state, factors in linear.items():
            # A kernel that reads the state in every cell adds the mass for next to nothing.
            beside = [p for _, p in others if p.state is state and self._walks_cells(p.role)]
            if beside and factors.keys() == {"mass"}:
                others.append((factors["mass"], Part("mass", state, beside[0].after)))
                continue
            assembled, add = self.matrix(factors), bool(operations)
            arrays = state.block, out.block
            if "stiffness" in factors:
                # Multiplying uⱼ − uᵢ avoids cancellation, but only within one unknown.
                within, between = self.layout.within_and_between(assembled.matrix)
                operations.append(difference_product(within, assembled.row_sums, *arrays, add=add))
                if between.nnz:
                    operations.append(product(between, *arrays, add=True))
            elif assembled.matrix.nnz:
                operations.append(product(assembled.matrix, *arrays, add=add))
        if varying and not operations:
            operations.append(functools.partial(out.block.fill, 0))
        operations += varying + self._kernels(others, out, add=bool(operations))
        for factor, part in others:
            if self.correction and part.role == "drift":
                operations += self.correction(self, factor, part, out)
        return operations

    def _walks_cells(self, role: str) -> bool:
        return any(term.role == role and not term.on_boundary for term in self.terms)

    def _kernels(
        self, parts: Sequence[tuple[float, Part]], out: State, *, add: bool
    ) -> list[Operation]:
        """Bind `out = parts` or `out += parts`, with one form for each unknown."""
        stages = list(dict.fromkeys((cast(State, part.state), part.after) for _, part in parts))
        # Steps of all sizes share the forms. Data remember their last time, so a stage's place in
        # the step is part of the key.
        k = float(self.symbols.k.value) or 1.0
        shape = tuple(
            _Slot(
                p.role,
                stages.index((cast(State, p.state), p.after)),
                round(p.after / k, 9),
                x != 1,
                p.increments is not None,
            )
            for x, p in parts
        )
        if shape not in self._formed:
            self._formed[shape] = self._form(shape)
        symbols, weights, increments, forms, assemblers = self._formed[shape]
        blocks = self._increment_blocks(self.symbols.dW, self._increments)
        for (factor, part), weight, dW in zip(parts, weights, increments, strict=True):
            blocks |= {} if weight is None else {weight: np.array(float(factor))}
            blocks |= {} if part.increments is None else self._increment_blocks(dW, part.increments)

        used = {x for form in forms.values() for x in (*form.coefficients(), *form.constants())}
        operations: list[Operation] = []
        for (state, after), s in zip(stages, symbols, strict=True):
            integrands = {}
            for name in reversed(s.integrals):  # an outer one may need an inner one
                if s.integrals[name] in used:
                    integrands[name] = s.integral_form(name)
                    used |= {*integrands[name].coefficients(), *integrands[name].constants()}
            if s.t in used:
                operations.append(functools.partial(np.add, self.clock, after, out=s.t.value))
            for name, u in s.u.items():
                if u in used:
                    blocks[u], prolonging = self.prolongation.prolonged(name, state[name])
                    operations += prolonging
            for name, form in reversed(integrands.items()):
                total = new_block(1, out.block.shape[1])
                blocks[s.integrals[name]] = self.integrals[name] = total
                self.integrating.append(in_turn(integrator(s.space, form, blocks, total)))
                operations.append(self.integrating[-1])
        for name, block in out.by_unknown.items():
            if name in forms:
                operations += self.assembler(
                    name, forms[name], blocks, block, add=add, kept=assemblers
                )
            elif not add:
                operations.append(functools.partial(block.fill, 0))
        return operations

    def _form(self, shape: tuple[_Slot, ...]) -> _Formed:
        stages = [self.symbols.for_stage() for _ in {slot.stage for slot in shape}]
        integrals: defaultdict[str, list[ufl.Integral]] = defaultdict(list)
        weights, increments = list[Any](), list[Any]()
        for slot in shape:
            s = stages[slot.stage]
            s.dW = self.symbols.dW
            if slot.has_own_increments:
                s.dW = {name: Placeholder(dW.function_space) for name, dW in s.dW.items()}
            # A constant, not a number, so that another step size compiles nothing.
            weights.append(Parameter(s.space.mesh, np.nan) if slot.is_weighted else None)
            increments.append(s.dW)
            for term in (term for term in self._others if term.role == slot.role):
                for plain in s.form(term).integrals():
                    integrand = (weights[-1] if slot.is_weighted else 1) * plain.integrand()
                    integrals[term.unknown].append(plain.reconstruct(integrand))
        forms = {name: ufl.Form(parts) for name, parts in integrals.items()}
        return _Formed(stages, weights, increments, forms, {})

    def _increment_blocks(
        self, dW: Mapping[str, Any], increments: Mapping[str, Array]
    ) -> dict[Any, Array]:
        blocks: dict[Any, Array] = {}
        for name, driver in self.symbols.problem.drivers.items():
            if name in increments:
                components = driver.noise.components(name, self.symbols.space.domain.ambient_dim)
                parts = np.split(increments[name], len(components))
                blocks.update(zip(map(dW.get, components), parts, strict=True))
        return blocks

    def assembler(
        self,
        unknown: str,
        form: ufl.Form,
        blocks: Blocks,
        out: Array,
        *,
        add: bool = False,
        kept: dict[tuple[str, int], Assembler] | None = None,
    ) -> list[Operation]:
        """Bind `out = form` or `out += form`, for a form in the symbols and an unknown's rows.

        The kernels are `kept` there, for the next call with this form.
        """
        P, kept = self.prolongation.matrices.get(unknown), {} if kept is None else kept
        fine = out if P is None else new_block(P.shape[0], out.shape[1])
        if (key := (unknown, out.shape[1])) not in kept:
            kept[key] = Assembler(form, blocks, fine)
        if P is None:
            return kept[key].bind(blocks, out, add=add)
        return [*kept[key].bind(blocks, fine), product(P.T.tocsr(), fine, out, add=add)]
