"""The terms on a boundary that lets a flow without diffusion in and out."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
import ufl
from dolfinx import fem

from spdefenics.blocks.compiler import compile_form
from spdefenics.fem.space import Space, integrate
from spdefenics.fem.symbols import Symbols
from spdefenics.model.equation import Condition, Equation
from spdefenics.model.expressions.arithmetic import ZERO, substituted
from spdefenics.model.groups import Place, Rim, Subset, Without
from spdefenics.model.placeholders import Expression, is_zero, reads
from spdefenics.model.problem import Problem
from spdefenics.model.terms import LINEAR, Term
from spdefenics.model.transport import (
    MOVING,
    Carrier,
    carriers,
    derivative,
    is_of_first_order,
    sloped,
)

_ROOTS, _GAUSS = np.polynomial.legendre.leggauss(8)


def direction(problem: Problem, equation: Equation) -> int:
    """Return -1 for a line that runs against its velocity, and else 1.

    With neither dt nor diffusion a line says the same as its negative, so its data show where the
    flow enters: grad(F) = -n runs from wherever F is held.
    """
    symbols, held = problem.placeholders, [wall for wall in equation.conditions if wall.dirichlet]
    if equation.evolves or not held or not is_of_first_order(equation, symbols):
        return 1
    leaving, entering = discharges(problem, equation, held)
    return -1 if leaving > 3 * entering else 1


def may_let_in(problem: Problem, equation: Equation) -> bool:
    """Say whether an open wall has any term: a flux crosses it, or the flow may enter there."""
    if not (walls := [wall for wall in equation.conditions if wall.inflow]):
        return False
    flows = list(carriers(equation.terms, problem.placeholders))
    if any(not is_zero(flow.inside) or reads(flow.outside).unknowns for flow in flows):
        return True
    against = discharges(problem, equation, walls)[direction(problem, equation) > 0]
    return against > 1e-9 * sum(discharges(problem, equation, equation.conditions))


def discharges(
    problem: Problem, equation: Equation, walls: Iterable[Condition]
) -> tuple[float, float]:
    """Return how much flow leaves through some walls and how much enters, added up over some times.

    A velocity that reads other unknowns is left out, and its own is taken at the wall's data.
    """
    symbols, s, parts = problem.placeholders, Symbols(problem, Space(problem.domain, 1)), []
    for wall, flow in itertools.product(walls, carriers(equation.terms, symbols)):
        data = {symbols.u[equation.name]: wall.dirichlet.expression} if wall.dirichlet else {}
        speed = finite(ufl.dot(substituted(flow.velocity, data), symbols.normal))
        facets = Rim(wall.part, flow.term.place).indices(problem.domain)
        if len(facets) and not (reads(speed).unknowns or reads(speed).integrals):
            ways = [ufl.max_value(way * s(speed), 0) for way in (1, -1)]
            parts.append((ufl.as_vector(ways), s.space.ds(facets)))
    test = ufl.TestFunction(fem.functionspace(s.space.mesh, ("DG", 0, (2,))))
    form = integrate(*((ufl.dot(speeds, test), ds) for speeds, ds in parts))
    if form.empty():
        return 0.0, 0.0
    compiled, totals = compile_form(form), np.zeros(2)
    for t in np.linspace(0.01, 0.99, 16 if equation.reads.t else 1) * problem.T:
        s.t.value[...] = t
        for table in (constant for constant in form.constants() if hasattr(constant, "refresh")):
            table.refresh()
        totals += fem.assemble_vector(compiled).array.reshape(-1, 2).sum(axis=0)
    return totals[0], totals[1]


def openings(problem: Problem, equation: Equation) -> Iterator[Term]:
    """Yield the line's whole flux F(u).n, less what enters beyond the data g: ∫ (β.n)⁻ from g to u.

    That is Engquist and Osher's flux.
    """
    symbols, name = problem.placeholders, equation.name
    wall = next((wall for wall in equation.conditions if wall.inflow), None)
    if wall is None or wall.inflow is None:
        return
    u, g, normal = symbols.u[name], wall.inflow.expression, symbols.normal
    sign = direction(problem, equation)
    for region in equation.regions:
        terms = [t for t in equation.terms if t.role in MOVING and t.place == region.part]
        flows = list(carriers(terms, symbols))
        place = Rim(_unsealed(problem, wall.part, flows), region.part)
        if not len(place.indices(problem.domain)):
            continue
        # One rule serves the cells and the wall, or a constant would not pass unchanged.
        for term in (term for term in terms if not is_zero(term.flux)):
            value = -ufl.dot(term.flux, normal)
            yield Term(name, term.role, place, term.key, value, ZERO, term.rule, label="total_flux")
        if not flows:
            continue
        first, speed = flows[0].term, sign * ufl.dot(sum(x.velocity for x in flows), normal)
        rule = first.rule._replace(lumpable=False)
        if all(flow.is_linear for flow in flows):
            entering = -sign * ufl.min_value(speed, 0)
        else:
            states = (g + share * (u - g) for share in ((1 + _ROOTS) / 2).tolist())
            speeds = (ufl.min_value(finite(substituted(speed, {u: x})), 0) for x in states)
            entering = -sign * sum(w / 2 * x for w, x in zip(_GAUSS.tolist(), speeds, strict=True))
        if first.role in LINEAR and not reads(entering).unknowns | reads(entering).integrals:
            parts = {first.role: entering * symbols.w[name], "drift": entering * g}
        else:
            parts = {"drift": entering * (g - u)}
        for role, value in parts.items():
            if not is_zero(value):
                yield Term(
                    name, role, place, first.key, value, ZERO, rule, wall.inflow, "total_flux"
                )


def finite(speed: Expression) -> Expression:
    """Return a speed, or 0 where it has no value, as that of |grad u| on a plateau."""
    return ufl.conditional(ufl.lt(ufl.inner(speed, speed), 1e300), speed, 0 * speed)


def _unsealed(problem: Problem, wall: Subset, flows: list[Carrier]) -> Place:
    """Return a wall but for the parts that seal a potential down whose slope the flow runs.

    Nothing crosses those, although the slope in the cells beside them is not quite along them.
    """
    velocity = sum((flow.velocity for flow in flows), ufl.zero(len(problem.placeholders.x)))
    sealed = [
        condition.part
        for name in sorted(sloped(velocity))
        if not is_zero(derivative(velocity[0], ufl.grad(problem.placeholders.u[name]))[0])
        for condition in problem.equations[name].conditions
        if not condition.dirichlet and all(data.is_zero for data in condition.data.values())
    ]
    return Without(wall, tuple(sealed)) if sealed else wall
