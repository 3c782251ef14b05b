"""Which terms carry their own unknown along, at what velocity, and where it may leave.

All is read off the terms, so β.grad u, div(β u) and div F(u) count in any spelling.
"""

import functools
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from spdefenics.model.coefficient import Coefficient
from spdefenics.model.entries import Entry
from spdefenics.model.equation import Condition, Equation
from spdefenics.model.expressions.arithmetic import substituted
from spdefenics.model.expressions.vocabulary import Vocabulary
from spdefenics.model.groups import Subset, group_name
from spdefenics.model.placeholders import Expression, Placeholders, Reads, is_zero, reads
from spdefenics.model.terms import LINEAR, Term

MOVING = ("stiffness", "transport", "drift")  # the roles in which a flow may stand


class Carrier(NamedTuple):
    """A term that moves its unknown like  outside.grad u + div(inside u)  on the left side."""

    term: Term
    outside: Expression
    inside: Expression

    @property
    def velocity(self) -> Expression:
        return self.outside + self.inside

    @property
    def is_linear(self) -> bool:
        """Whether the velocity is free of the unknown that it carries."""
        return self.term.unknown not in reads(self.velocity).unknowns


def on_left(term: Term, symbols: Placeholders) -> tuple[Expression, Expression]:
    """Return a term's value and flux at the present state, as they stand on the left side."""
    if term.role not in LINEAR:
        return -term.value, -term.flux
    states = {w: symbols.u[name] for name, w in symbols.w.items()}
    return ufl.replace(term.value, states), ufl.replace(term.flux, states)


def derivative(expression: Expression, by: Expression) -> Expression:
    """Differentiate by an unknown or by its gradient, and hold the other of the two."""
    variable = ufl.variable(by)
    marked = substituted(expand_derivatives(expression), {by: variable})
    return ufl.replace(expand_derivatives(ufl.diff(marked, variable)), {variable: by})


def sloped(*expressions: Expression) -> frozenset[str]:
    """Return the unknowns whose gradients some expressions hold."""
    slopes = (extract_type(expand_derivatives(part), classes.Grad) for part in expressions)
    needs = reads(*(slope for some in slopes for slope in some))
    return needs.unknowns | needs.arguments


def diffuses(term: Term) -> bool:
    """Say whether a term has its own unknown's gradient under a divergence."""
    return term.role in MOVING and not is_zero(term.flux) and term.unknown in sloped(term.flux)


def diffusivity(terms: Iterable[Term], symbols: Placeholders) -> Expression:
    """Return the matrix by which some terms in one place diffuse their unknown."""
    total = ufl.zero(len(symbols.x), len(symbols.x))
    for term in filter(diffuses, terms):
        if term.role in LINEAR:
            total += derivative(term.flux, ufl.grad(symbols.w[term.unknown]))
        else:
            total -= derivative(term.flux, ufl.grad(symbols.u[term.unknown]))
    return total


def carriers(terms: Iterable[Term], symbols: Placeholders) -> Iterator[Carrier]:
    """Yield those terms over cells that have a velocity."""
    for term in terms:
        is_read = term.unknown in term.reads.unknowns | term.reads.arguments
        if term.role not in MOVING or term.on_boundary or term.label in ("a", "c") or not is_read:
            continue
        u, none = symbols.u[term.unknown], ufl.zero(len(symbols.x))
        value, flux = on_left(term, symbols)
        outside = derivative(value, ufl.grad(u)) if term.unknown in sloped(value) else none
        inside = none if is_zero(flux) or diffuses(term) else -derivative(flux, u)
        if not (is_zero(outside) and is_zero(inside)):
            yield Carrier(term, outside, inside)


def carried_unknowns(equations: Mapping[str, Equation], symbols: Placeholders) -> list[str]:
    """Return the unknowns that a flow carries, but for those that are part of a system of waves.

    Such an unknown acts back on itself through others, with at least one derivative net, as in
    acoustics or dispersion, or a pressure pushes it. It has no range to keep.
    """
    moving = {
        name: {carrier.term for carrier in carriers(equation.terms, symbols)}
        for name, equation in equations.items()
    }
    if not any(moving.values()):
        return []
    names = list(equations)
    orders = np.full((len(names),) * 2, -np.inf)  # of the derivative of an unknown in a line
    pushes = np.zeros_like(orders, bool)  # whether that is one, and no part of a velocity
    for line, equation in enumerate(equations.values()):
        for term in (t for t in equation.terms if t.role in MOVING and not t.on_boundary):
            for depth, part in enumerate((term.value, term.flux)):
                needs, slopes = reads(part), sloped(part)
                for name in needs.unknowns | needs.arguments:
                    order, place = depth + (name in slopes), (line, names.index(name))
                    is_velocity = term in moving[term.unknown] and not diffuses(term)
                    orders[place] = max(orders[place], min(order, 1) if is_velocity else order)
                    pushes[place] |= order == 1 and term not in moving[term.unknown]
    evolves = np.array([equation.evolves for equation in equations.values()])
    # Solving a line smooths by its own order. A potential, as Darcy's pressure, makes no waves.
    smoothing = np.maximum(orders.diagonal(), evolves) + (orders.diagonal() == 2) * ~evolves
    np.fill_diagonal(orders, -np.inf)
    np.fill_diagonal(pushes, False)

    def is_wave(own: int) -> bool:
        gains = orders - np.where(np.arange(len(names)) == own, 1, smoothing)
        for other in set(range(len(names))) - {own}:
            gains = np.maximum(gains, gains[:, [other]] + gains[other])
        return bool(gains[own, own] >= 0 or (pushes[own] & pushes[:, own] & ~evolves).any())

    return [name for own, name in enumerate(names) if moving[name] and not is_wave(own)]


def conservation_laws(equations: Mapping[str, Equation], carried: Collection[str]) -> list[str]:
    """Return the unknowns of a system whose waves steepen into shocks, as shallow water's do.

    Its lines have dt and first derivatives alone, and are not linear in those terms.
    """
    laws = {name: moving_terms(x.terms) for name, x in equations.items() if name not in carried}
    terms = [term for some in laws.values() for term in some]
    needs = Reads.union(term.reads for term in terms)
    names = [name for name in laws if laws[name]]
    is_closed = all(equations[name].evolves for name in {*names} | needs.unknowns | needs.arguments)
    is_smoothed = bool(sloped(*(term.flux for term in terms)))
    return names if needs.unknowns and len(names) > 1 and is_closed and not is_smoothed else []


def moving_terms(line: Iterable[Term]) -> list[Term]:
    """Return a line's terms over cells that hold a derivative of some unknown."""
    terms = (term for term in line if term.role in MOVING and not term.on_boundary)
    return [t for t in terms if sloped(t.value) or reads(t.flux).unknowns | reads(t.flux).arguments]


def is_of_first_order(equation: Equation, symbols: Placeholders) -> bool:
    """Say whether a line has a stream that enters and leaves, and nothing that diffuses.

    A front that moves by its own slope, as under |grad u|, has no such stream.
    """
    flows = list(carriers(equation.terms, symbols))
    others = {term for term in equation.terms if term.role in MOVING} - {x.term for x in flows}
    return not (
        any(map(diffuses, equation.terms))
        or sloped(*(term.flux for term in others))
        or equation.name in sloped(*(flow.velocity for flow in flows))
        or any(condition.gives_way for condition in equation.conditions)
    )


def with_inflow(
    equation: Equation, vocabulary: Vocabulary, boundaries: Mapping[str, Entry]
) -> Equation:
    """Return a line of first order whose default boundary has data only where the flow enters."""
    name, domain = equation.name, vocabulary.domain

    def seals(entry: Entry) -> bool:
        flux = entry.get("flux")
        return isinstance(flux, Coefficient) or name in (flux or ())

    walls = [wall for wall in equation.conditions if wall.part.name is not None]
    rest = next((wall for wall in equation.conditions if wall.part.name is None), None)
    if rest is None or (rest.data and not rest.dirichlet) or seals(boundaries.get("default", {})):
        return equation
    group = functools.partial(group_name, "boundary", domain, "boundary", inner=True)
    sealed = [group(key) for key, entry in boundaries.items() if key != "default" and seals(entry)]
    part = Subset("boundary", None, tuple(dict.fromkeys([*rest.part.claimed, *sealed])))
    if not part.indices(domain).size:
        return equation
    data = rest.dirichlet or vocabulary.coefficient("boundary.default.dirichlet", 0, "dirichlet")
    return replace(equation, conditions=(*walls, Condition(part, {"inflow": data})))
