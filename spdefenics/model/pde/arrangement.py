"""Puts the lines in a form that depends neither on their order nor on the side a term stands on.

Boundary conditions refer to a line by its unknown, and to the sign of its flux. So both follow
from what the line says, and not from how it is written.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from spdefenics.model.expressions.arithmetic import minus, plus
from spdefenics.model.pde.boundaries import Named
from spdefenics.model.pde.flux_laws import definitions, given_by, resolved, with_flux_laws
from spdefenics.model.pde.headings import best_pairs
from spdefenics.model.pde.line import Line, Splitter
from spdefenics.model.pde.trial_values import TrialValues
from spdefenics.model.placeholders import Expression
from spdefenics.runtime.errors import InputError


def arranged(
    lines: Sequence[Line], splitter: Splitter, trial: TrialValues, walls: Sequence[Named]
) -> list[Line]:
    """Return the lines in the order of their unknowns, each with its own and with its sign."""
    lines = _assigned(lines, trial, walls)
    try:
        trial.definitions = resolved(definitions(lines))
        lines = with_flux_laws(lines, splitter, [wall.held for wall in walls])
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
        given = given_by(line)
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
