"""Puts the lines in a form that depends neither on their order nor on the side a term stands on.

Boundary conditions refer to a line by its unknown, and to the sign of its flux. So both follow
from what the line says, and not from how it is written.

A balance and a flux law, du = -div(J)*dt with J = -grad(u), are one equation of second order.
The law is put into the balance, so that u diffuses and takes the boundary's conditions. J keeps its
line. Solved apart, on one element, the two would leave a zigzag from node to node undamped.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from spdefenics.model.expressions.arithmetic import ZERO, minus, plus, substituted, times
from spdefenics.model.pde.boundaries import Named
from spdefenics.model.pde.calculus import operands_in, slopes_in, values_in
from spdefenics.model.pde.expansion import Factors, Shape, collapsed
from spdefenics.model.pde.headings import best_pairs
from spdefenics.model.pde.line import Line, Splitter
from spdefenics.model.pde.trial_values import TrialValues
from spdefenics.model.placeholders import Expression
from spdefenics.runtime.errors import InputError

type Laws = Mapping[str, Expression]  # what each of some unknowns is equal to


def arranged(
    lines: Sequence[Line], splitter: Splitter, trial: TrialValues, walls: Sequence[Named]
) -> list[Line]:
    """Return the lines in the order of their unknowns, each with its own and with its sign."""
    lines = _assigned(lines, trial, walls)
    try:
        trial.definitions = _resolved(_definitions(lines))
        lines = _with_flux_laws(lines, splitter, [wall.held for wall in walls])
    except ArithmeticError:  # UFL folds numbers as the definitions are written out
        raise InputError(
            "equation.pde: with the values that its lines without dt define, a line divides by "
            "zero or is not a real number. Check those lines."
        ) from None
    lines = _assigned(lines, trial, walls)  # a balance now shows what it diffuses
    return [_negated(line) if _sign(line, trial) < 0 else line for line in lines]


def _assigned(lines: Sequence[Line], trial: TrialValues, walls: Sequence[Named]) -> list[Line]:
    """Give out the unknowns again, now that the lines' terms are known."""
    static = [line.unknown for line in lines if not line.mass]
    is_sound = _is_sound_as_typed(lines, trial)
    with_flux = {name for wall in walls for name in wall.fluxes}
    # The flux of w = laplace(u), on a wall that holds u, is a clamp.
    clamps = {name for wall in walls if wall.held - wall.fluxes for name in wall.fluxes}
    scores = []
    for line in lines:
        held, orders = line.unknowns, line.orders
        # A balance of fluxes, such as div(J) = f, does not mention the unknown that it decides.
        is_balance = line.slopes and 2 not in orders.values()
        names = line.mass or [n for n in static if is_balance or n in held or n == line.unknown]
        is_named = line.heading.names_it and (line.mass or line.heading.unknown in clamps)
        is_fixed = bool(is_named) or (is_sound and 2 in orders.values())
        given = _given_by(line)
        # Each part outweighs all those after it. The logarithms pick the largest product of
        # diffusivities, which no change of units affects.
        scores.append(
            {
                name: 1e11
                + 1e8 * (is_fixed and name == line.heading.unknown)
                + 1e7 * (line.has_divergence and name in with_flux)
                + (1e5 + math.log(abs(a)) if (a := trial.diffusivity(line, name)) else 0)
                + 10 * (name in given) * (1 + any(s.value_of == name for s in line.implicit))
                + (name in held)
                + 0.1 * (name == line.unknown)
                for name in names
            }
        )
    by_unknown = {
        name: replace(line, unknown=str(name))
        for line, name in zip(lines, best_pairs(scores), strict=True)
    }
    return [by_unknown[line.unknown] for line in lines]


def _is_sound_as_typed(lines: Sequence[Line], trial: TrialValues) -> bool:
    """Say whether each diffusion starts with its own unknown, -div(grad(u) + ...), and their matrix
    bears that out. With a skew coupling, as in Hall's effect, nothing else tells whose they are."""
    diffusing = [line for line in lines if 2 in line.orders.values()]
    if len(diffusing) < 2 or not all(line.heading.leads_with_it for line in diffusing):
        return False
    names = [line.heading.unknown for line in diffusing]
    matrix = np.array([[trial.diffusivity(line, name) for name in names] for line in diffusing])
    return bool(matrix.diagonal().min() > 0 and np.linalg.slogdet(matrix).sign > 0)


def _sign(line: Line, trial: TrialValues) -> float:
    """Return a number that is positive if the line has the usual sign: m du = …, or without dt
    -div(a grad u) = …, or else u = …, or else the diffusion of another unknown on the left."""
    if line.mass:
        return trial.size(line.mass[line.unknown])
    if not line.slopes:
        return 1.0
    linear = [f for s, f in line.implicit.items() if s.under is None and s.value_of == line.unknown]
    others = (trial.diffusivity(line, name) for name in sorted(line.orders))
    sign = trial.diffusivity(line, line.unknown) or -trial.size(plus(*linear))
    return sign or next(filter(None, others), 1.0)


def _negated(line: Line) -> Line:
    def negated[K](terms: Mapping[K, Expression]) -> dict[K, Expression]:
        return {key: minus(factor) for key, factor in terms.items()}

    return replace(
        line,
        mass=negated(line.mass),
        implicit=negated(line.implicit),
        explicit=negated(line.explicit),
        noise=negated(line.noise),
        fluxes=negated(line.fluxes),
    )


def _given_by(line: Line) -> set[str]:
    """Return the unknowns that a line without dt could give point by point: it has no slope of
    theirs, and no divergence."""
    return set() if line.mass or line.has_divergence else line.unknowns - line.slopes


def _definitions(lines: Sequence[Line]) -> Laws:
    """Return each such line, solved for its own unknown's linear term."""
    solved = {}
    for line in (line for line in lines if line.unknown in _given_by(line)):
        if linear := [factor for shape, factor in line.terms if shape.value_of == line.unknown]:
            rest = [collapsed(*term)[1] for term in line.terms if term[0].value_of != line.unknown]
            solved[line.unknown] = minus(plus(*rest)) / plus(*linear)
    return solved


def _resolved(defined: Laws) -> Laws:
    """Return definitions with those that they use written out. Any in a circle are left out."""
    pending, done = dict(defined), dict[str, Expression]()
    while ready := [n for n, law in pending.items() if values_in(law) & pending.keys() <= {n}]:
        done |= {name: _written_out(pending.pop(name), done) for name in ready}
    return done


def _with_flux_laws(
    lines: Sequence[Line], splitter: Splitter, held: Sequence[Collection[str]]
) -> list[Line]:
    """Return the lines, with each flux law put into those that take its divergence.

    `held` has, for each boundary, the unknowns that it holds by name.
    """
    typed = _definitions(lines)
    whole = _resolved(typed)
    # Beside a line that diffuses h, q = -grad(h) is a velocity, and no flux law of its own.
    diffused = {name for line in lines for name, order in line.orders.items() if order == 2}
    potentials = (
        {*splitter.vocabulary.unknowns} - diffused - {n for n in whole if slopes_in(whole[n])}
    )
    laws = {name: law for name, law in whole.items() if slopes_in(law) & potentials}
    # A flux that is held together with its potential starts a problem of first order.
    for names in held:
        laws = {
            n: law for n, law in laws.items() if n not in names or not slopes_in(law) & {*names}
        }

    balances = [
        line for line in lines if line.unknown not in whole and line.orders.get(line.unknown) != 2
    ]
    fluxes = {name for line in balances for name in line.orders}
    for line in lines:
        is_law = line.unknown in _given_by(line) and line.slopes & potentials
        if is_law and line.unknown in fluxes - typed.keys():
            line.source.refuse(
                f"A flux law needs a term that is linear in {line.unknown}. Multiply out, as in "
                f"{line.unknown} + {line.unknown}*abs({line.unknown}) = -grad(u)."
            )
    # What a flux comes to, in the names that some boundary holds.
    named = {name for names in held for name in names}
    of_named = [_resolved({n: law for n, law in typed.items() if n != name}) for name in named]
    return [
        _with_laws(line, laws, of_named, splitter) if line in balances else line for line in lines
    ]


def _with_laws(line: Line, laws: Laws, of_named: Sequence[Laws], splitter: Splitter) -> Line:
    symbols = splitter.vocabulary.placeholders

    def divergence(axis: int, flux: Expression) -> Expression:
        parts = [_written_out(flux, laws) if i == axis else ZERO for i in range(len(symbols.x))]
        return splitter.notation.divergence(parts)

    taken: Factors = {}
    fluxes: Factors = {}
    for shape, factor in line.terms:
        flux, linear = collapsed(shape, factor)[1], shape.linear
        if shape.under is not None:
            if values_in(flux) & laws.keys():
                taken[shape], fluxes[shape] = divergence(shape.under, flux), factor
        elif linear and linear.axis is not None and linear.unknown in laws:  # as grad(J)[0] is
            value = linear._replace(axis=None, expression=symbols.u[linear.unknown])
            taken[shape] = times(factor, divergence(linear.axis, value.expression))
            fluxes[shape._replace(under=linear.axis, linear=value)] = factor
    if not taken:
        return line
    for shape, factor in [*fluxes.items()]:
        flux = collapsed(shape, factor)[1]
        for inner in (_written_out(flux, others) for others in of_named):
            if strains := values_in(inner) & laws.keys() - values_in(flux):  # as e is in s = 2*e
                fluxes[Shape(under=shape.under, needs=frozenset([shape.linear, *strains]))] = inner
    implicit, explicit = (
        {shape: factor for shape, factor in terms.items() if shape not in taken}
        for terms in (line.implicit, line.explicit)
    )
    rest = replace(line, implicit=implicit, explicit=explicit, fluxes=fluxes)
    return splitter.extended(rest, plus(*taken.values()))


def _written_out(expression: Expression, laws: Laws) -> Expression:
    values = (operand for operand in operands_in(expression) if operand.axis is None)
    return substituted(
        expression, {v.expression: laws[v.unknown] for v in values if v.unknown in laws}
    )
