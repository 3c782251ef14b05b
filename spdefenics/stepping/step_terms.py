"""The terms that one resolution steps with: the stated ones, as its settings change them."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from spdefenics.blocks.block import LANES, Array, in_turn, new_block
from spdefenics.blocks.kernel import assembler
from spdefenics.fem.means import Means
from spdefenics.fem.survey import cell_sizes
from spdefenics.fem.symbols import Placeholder, Symbols
from spdefenics.fem.terms.decay import with_implicit_decay
from spdefenics.fem.terms.exchange import integrated_alike, with_agreeing_exchanges
from spdefenics.fem.terms.flows import terms_of
from spdefenics.fem.terms.integration import integrated
from spdefenics.fem.terms.ito import (
    can_expand,
    growths_by_region,
    iterated_noise,
    ito_correction,
    storage_correction,
    weak_expansion,
)
from spdefenics.fem.terms.openings import direction
from spdefenics.fem.terms.roots import with_real_roots
from spdefenics.fem.terms.taming import tamed
from spdefenics.fem.terms.transport import with_exact_flows
from spdefenics.fem.terms.upwinding import streamlined, upwinded
from spdefenics.fem.transfer import ancestors
from spdefenics.model.placeholders import Expression
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings
from spdefenics.model.stratonovich import obstacle
from spdefenics.model.terms import Term
from spdefenics.model.transport import is_of_first_order
from spdefenics.runtime.errors import InputError
from spdefenics.stepping.resolution import Resolution
from spdefenics.stepping.scheme import is_guarded

_OTHER_SCHEMES = 'Use scheme = "euler" or "crank-nicolson".'


class StepTerms:
    """`symbols` are those of the resolution's host, and read the random inputs from `drawn`."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        resolution: Resolution,
        drawn: Mapping[str, Array],
        means: Means | None,
    ) -> None:
        self._problem, self._settings, self.resolution = problem, settings, resolution
        self.symbols = Symbols(problem, resolution.host, drawn, means)
        self.symbols.k.value[...] = resolution.grid.size(1)
        self._fields = {
            component: field
            for name, field in resolution.fields.items()
            if name in problem.drivers
            for component in problem.drivers[name].noise.components(name, field.copies)
        }
        self.symbols.dW |= {name: Placeholder(f.space.V) for name, f in self._fields.items()}

    def of_equation(self) -> list[Term]:
        """Return the terms of the equation, with Itô's correction if it has one."""
        problem, k, terms = self._problem, self.symbols.k, terms_of(self._problem)
        if problem.calculus == "stratonovich" and not obstacle(problem.equations):
            terms += ito_correction(problem, self._known_variances(), k)
        if is_guarded(self._settings, self.resolution.scheme):
            terms += storage_correction(problem, self._known_variances(), k)
        if not self._settings.plain:
            terms = [*with_real_roots(with_agreeing_exchanges(terms, problem), problem)]
            if is_guarded(self._settings, self.resolution.scheme):
                terms = [*with_implicit_decay(terms, problem)]
            terms = [*with_exact_flows(terms, problem)]
            terms = self._streamlined(integrated_alike(terms, self.symbols))
        return self._upwinded(tamed(terms, problem, k) if self._settings.taming else terms)

    def of_milstein(self) -> list[Term]:
        """Return Milstein's terms. Noise that does not commute is refused."""
        squared, variances = _require_commuting(self.symbols), self._known_variances()
        for name, field in self._fields.items():
            # In Stratonovich's calculus ΔW²/k stands in, and cancels with the Itô correction's.
            is_needed = self._problem.calculus == "ito" and name.partition("[")[0] in squared
            if is_needed and name not in variances:
                variances[name] = fem.Function(field.space.V)
                variances[name].x.array[:] = field.nodal_variance
        terms = [*iterated_noise(self._problem, variances, self.symbols.k)]
        if not self._settings.plain:
            terms = integrated(with_real_roots(terms, self._problem), self.symbols)
        return self._upwinded(terms)

    def of_order_2(self) -> list[Term]:
        """Return the noise's terms of weak order 2, or none where they are unsound or unknown."""
        if self._settings.taming or not can_expand(self._problem):
            return []
        if len(variances := self._known_variances()) < len(self._fields):
            return []
        terms = weak_expansion(self._problem, variances, self.symbols.k)
        return self._upwinded(integrated(terms, self.symbols))

    def _known_variances(self) -> dict[str, fem.Function]:
        variances = {name: field.variance for name, field in self._fields.items()}
        return {name: variance for name, variance in variances.items() if variance is not None}

    @cached_property
    def limitable(self) -> list[str]:
        """The unknowns whose transport is limited where the mesh needs that."""
        problem, settings = self._problem, self._settings
        if settings.plain or settings.supg is False:
            return []
        return [
            name
            for name in (*problem.carried, *problem.shocking)
            if (problem.is_steady or problem.equations[name].evolves) and name not in self._tilted
            if not (settings.supg and problem.equations[name].letters("b"))
        ]

    @cached_property
    def cell_sizes(self) -> fem.Function:
        """Each cell's h, on the host."""
        return self._on_host(cell_sizes(self.resolution.space))

    @cached_property
    def _tilted(self) -> dict[str, int]:
        """The direction of each line without dt that gets SUPG in place of a limiter.

        That is linear, so it costs a step no iteration. Without diffusion a line needs one of them.
        """
        problem, supg, tilted = self._problem, self._settings.supg, {}
        for name in () if self._settings.plain else {*problem.carried} & {*problem.static_unknowns}:
            sign = direction(problem, equation := problem.equations[name])
            is_bare = is_of_first_order(equation, problem.placeholders)
            if (is_bare and (supg is not None or sign < 0)) or not (
                problem.is_steady or supg is not None
            ):
                tilted[name] = sign
        return tilted

    def _streamlined(self, terms: list[Term]) -> list[Term]:
        for name, sign in sorted(self._tilted.items()):
            line = [term for term in terms if term.unknown == name]
            terms = [term for term in terms if term.unknown != name]
            terms += streamlined(line, self._problem, self.cell_sizes, sign)
        return terms

    def _upwinded(self, terms: Iterable[Term]) -> list[Term]:
        resolution = self.resolution
        if not self._settings.supg:
            return list(terms)
        weights = {name: self._on_host(tau) for name, tau in resolution.tau.items()}
        terms = list(terms)
        others = (term for term in terms if term.unknown not in self._tilted)
        tilted = upwinded(others, self._problem, resolution.host, weights, self.cell_sizes)
        return [*tilted, *(term for term in terms if term.unknown in self._tilted)]

    def _on_host(self, by_cell: Array) -> fem.Function:
        space, host = self.resolution.space, self.resolution.host
        function = fem.Function(fem.functionspace(host.mesh, ("DG", 0)))
        parents = ancestors(host.domain, space.domain)
        function.x.array[function.function_space.dofmap.list[:, 0]] = by_cell[parents]
        return function


def _require_commuting(symbols: Symbols) -> set[str]:
    """Refuse noise whose iterated integrals the increments do not tell. Return the noises whose
    squares enter."""
    problem, s, squared = symbols.problem, symbols.for_stage(), set()
    s.t.value[...] = 0.618 * problem.T
    sloped = (term.key for term in problem.terms if term.role == "noise" and term.reads.grad)
    if key := next(sloped, obstacle(problem.equations)):
        raise InputError(
            f"{key}: milstein needs noise that commutes, with a factor that depends on the "
            f"unknowns' values at the same point alone. {_OTHER_SCHEMES}"
        )
    for term, growths in growths_by_region(problem):
        for (a, b), growth in growths.items():
            if a != b and not _are_equal(term, s, growth, growths.get((b, a), ufl.zero())):
                raise InputError(
                    f"{term.key}: the noises {a} and {b} do not commute, since one moves the "
                    f"other's factor, and milstein has no Lévy areas. {_OTHER_SCHEMES}"
                )
            squared |= {a.partition("[")[0]}
    for name in squared:
        noise, dim = problem.drivers[name].noise, problem.domain.dim
        if not (noise.gaussian and (noise.is_trace_class(dim) or isinstance(noise.modes, int))):
            raise InputError(
                f"{noise.key}: milstein needs Gaussian noise of finite variance at each point: "
                f"r > {dim / 2:g} in {dim}D or a fixed number of modes. {_OTHER_SCHEMES}"
            )
    return squared


def _are_equal(term: Term, s: Symbols, one: Expression, other: Expression) -> bool:
    """Compare two expressions in a term's place at random values: UFL does not multiply out."""
    rng, loads = np.random.default_rng(0), []
    forms = [s.form(replace(term, value=value)) for value in (one, other)]
    functions = [f for form in forms if not form.empty() for f in form.coefficients()]
    blocks = {f: f.new_block(LANES) for f in functions if isinstance(f, Placeholder)}
    for block in blocks.values():
        block[:] = rng.uniform(-0.2, 0.2, block.shape) + np.linspace(-2.5, 4.5, LANES)
    for form in forms:
        loads.append(new_block(s.layout.sizes[term.unknown], LANES))
        in_turn(assembler(form, blocks, loads[-1]))()
    first, second = np.nan_to_num(loads)
    return bool(abs(first - second).max() <= 1e-10 * abs(first).max())
