"""The terms of a line whose transport is limited, and those by which the limiter judges it."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import ufl
from ufl.algorithms import expand_derivatives, expand_indices

from spdefenics.fem.terms.openings import finite
from spdefenics.model.expressions.arithmetic import (
    FREE,
    NONLINEAR,
    ONE,
    ZERO,
    components,
    linear_parts,
    plus,
)
from spdefenics.model.groups import Place
from spdefenics.model.placeholders import Expression, Placeholders, absolute, is_zero, reads
from spdefenics.model.problem import Problem
from spdefenics.model.terms import LINEAR, Rule, Term
from spdefenics.model.transport import (
    carriers,
    derivative,
    diffuses,
    diffusivity,
    moving_terms,
    on_left,
    sloped,
)


def potentials(velocity: Expression, problem: Problem) -> list[str]:
    """Return the unknowns without dt that diffuse, and whose slopes a velocity reads."""
    static = sorted(sloped(velocity) & {*problem.static_unknowns})
    return [name for name in static if any(map(diffuses, problem.equations[name].terms))]


def with_exact_flows(terms: Iterable[Term], problem: Problem) -> Iterator[Term]:
    """Yield the terms, with rules under which a flow keeps the total and a shock has its speed.

    Nodal quadrature does neither, so a flow is taken out of a drift that is lumped.
    """
    symbols = problem.placeholders
    for term in terms:
        u, flow = symbols.u[term.unknown], next(carriers([term], symbols), None)
        if flow is None:
            yield term
            continue
        rule = term.rule._replace(lumpable=False)
        if not flow.is_linear and term.unknown in reads(derivative(flow.velocity, u)).unknowns:
            is_smoothed = any(map(diffuses, problem.equations[term.unknown].terms))
            rule = rule if is_smoothed and not is_zero(term.flux) else Rule(False, (flow.velocity,))
        for name in potentials(flow.velocity, problem)[:1]:  # by whose own rule the flow balances
            rule = next(t.rule for t in problem.equations[name].terms if diffuses(t))
        if term.role in LINEAR or not is_zero(term.flux):
            yield replace(term, rule=rule)
            continue
        value = expand_indices(expand_derivatives(term.value))
        parts = linear_parts(value, {*components(ufl.grad(u))})
        if NONLINEAR in parts:
            yield term
            continue
        if not is_zero(rest := parts.pop(FREE, ZERO)):
            yield replace(term, value=rest)
        value = plus(*(factor * slope for slope, factor in parts.items()))
        yield replace(term, value=value, rule=rule, factor=None)


class FlowTerms:
    """Sorts the `terms` of one unknown's line.

    Attributes:
        terms: The line as it is stepped. With dt its flows are in the drift, since only an explicit
            stage keeps the range.
        flows: Those of its terms that have a velocity. `moving` are the bare terms.
        diffusing: Those that diffuse the unknown.
        reads: What its Péclet number depends on.
    """

    def __init__(self, terms: Sequence[Term], problem: Problem) -> None:
        self._problem, self._symbols = problem, (symbols := problem.placeholders)
        self.name, self.diffusing = terms[0].unknown, [*filter(diffuses, terms)]
        flows = {flow.term for flow in carriers(terms, symbols)}
        self.terms = [explicit(t, symbols) if self._is_moved(t, t in flows) else t for t in terms]
        self.flows = list(carriers(self.terms, symbols))
        self.moving = {flow.term for flow in self.flows}
        self.reads = reads(*(x.velocity for x in self.flows), *(t.flux for t in self.diffusing))

    @property
    def follows_state(self) -> bool:
        """Whether only the path can tell its Péclet number."""
        return bool(self.reads.unknowns or self.reads.integrals)

    @property
    def is_linear(self) -> bool:
        """Whether the velocity is free of the unknown that it carries."""
        return all(flow.is_linear for flow in self.flows)

    def convection(self) -> Iterator[Term]:
        """Yield the linear terms of the flows at the present velocity, walls included."""
        u, w = self._symbols.u[self.name], self._symbols.w[self.name]
        for flow in self.flows:
            outside, inside = (x if flow.is_linear else finite(x) for x in flow[1:])
            yield _linear(flow.term, ufl.dot(outside, ufl.grad(w)), -inside * w)
        for term in (term for term in self.terms if term.label == "total_flux"):
            speed = derivative(on_left(term, self._symbols)[0], u)
            if not is_zero(speed):
                yield _linear(term, finite(speed) * w, ZERO)

    def diffusion(self) -> Iterator[Term]:
        """Yield the linear terms of the diffusion, at its present strength."""
        for term in self.diffusing:
            slope = ufl.grad(self._symbols.w[self.name])
            yield _linear(term, ZERO, diffusivity([term], self._symbols) * slope)

    def lack(self, size: Expression, peclet: float) -> Iterator[tuple[Place, Expression]]:
        """Yield, by region, the diffusivity that would bring the Péclet number down to `peclet`."""
        for place in dict.fromkeys(flow.term.place for flow in self.flows):
            velocity = sum(flow.velocity for flow in self.flows if flow.term.place == place)
            velocity = velocity if self.is_linear else finite(velocity)
            a = diffusivity([t for t in self.diffusing if t.place == place], self._symbols)
            most = ZERO
            for axis, speed in enumerate(components(velocity)):
                most = ufl.max_value(most, absolute(speed) * (size / (2 * peclet)) - a[axis, axis])
            yield place, most

    def upwinding(self, size: Expression) -> Iterator[Term]:
        """Yield a diffusion that is about that of the edges before the limiter takes any back."""
        slope, key = ufl.grad(self._symbols.w[self.name]), self.flows[0].term.key
        for place, lack in self.lack(size, 1.0):
            yield Term(self.name, "stiffness", place, key, ZERO, lack * slope, Rule(False))

    def _is_moved(self, term: Term, is_flow: bool) -> bool:
        """A flow in the unknown's own potential, as a charge's is, would be stiff if explicit."""
        problem = self._problem
        potentials = term.reads.arguments & {*problem.static_unknowns}
        is_own = self.name in problem.reads_of([*potentials]).arguments
        is_implicit = term.role in LINEAR and (is_flow or term.label == "total_flux")
        return is_implicit and problem.equations[self.name].evolves and not is_own


class ShockTerms(FlowTerms):
    """A line of a system of conservation laws. Its waves run both ways, so it has no upwind side,
    and takes Rusanov's diffusion: half a cell's `size` times the fastest wave's speed."""

    def __init__(self, terms: Sequence[Term], problem: Problem, size: Expression) -> None:
        self._problem, self._symbols, self._size = problem, problem.placeholders, size
        self.name, self.terms, self.flows, self.diffusing = terms[0].unknown, [*terms], [], []
        self.moving = {*moving_terms(terms)}
        self._speeds = {term.place: self._fastest(term.place) for term in moving_terms(terms)}
        self.reads = reads(*self._speeds.values())

    @property
    def is_linear(self) -> bool:
        return False

    def convection(self) -> Iterator[Term]:
        """Yield minus that diffusion."""
        slope, key = ufl.grad(self._symbols.w[self.name]), self.terms[0].key
        for place, speeds in self._speeds.items():
            flux = -self._size / 2 * self._capacity(self.name, place) * ufl.elem_mult(speeds, slope)
            yield Term(self.name, "transport", place, key, ZERO, flux, Rule(False))

    def _capacity(self, name: str, place: Place) -> Expression:
        m = self._problem.equations[name].capacity(place)
        return m.expression if m else ONE

    def _fastest(self, place: Place) -> Expression:
        """Return about the largest eigenvalue of the flux's Jacobian A, along each axis.

        That is max |Aᵢᵢ| + √Σ|Aᵢⱼ Aⱼᵢ|, which no unknown's unit changes.
        """
        names, symbols = self._problem.shocking, self._symbols
        jacobian = defaultdict[tuple[str, str], Expression](lambda: ufl.zero(len(symbols.x)))
        for line, (name, u) in itertools.product(names, symbols.u.items()):
            for term in moving_terms(self._problem.equations[line].terms):
                value, flux = on_left(term, symbols)
                if term.place == place and name in sloped(value):
                    jacobian[line, name] += derivative(value, ufl.grad(u))
                if term.place == place and name in reads(flux).unknowns:
                    jacobian[line, name] -= derivative(flux, u)

        def along(axis: int) -> Expression:
            def entry(line: str, name: str) -> Expression:
                return absolute(jacobian[line, name][axis] / self._capacity(line, place))

            own = functools.reduce(ufl.max_value, (entry(name, name) for name in names))
            pairs = itertools.combinations(names, 2)
            return own + ufl.sqrt(sum(entry(p, q) * entry(q, p) for p, q in pairs))

        return finite(ufl.as_vector([*map(along, range(len(symbols.x)))]))


def explicit(term: Term, symbols: Placeholders) -> Term:
    """Return a term as a part of the drift."""
    value, flux = on_left(term, symbols)
    moved = replace(term, role="drift", value=-value, flux=-flux)
    return moved if term.label == "total_flux" else replace(moved, factor=None, label=None)


def _linear(term: Term, value: Expression, flux: Expression) -> Term:
    return replace(term, role="transport", value=value, flux=flux, factor=None, label=None)
