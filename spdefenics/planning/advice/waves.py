"""What coupled linear terms do to plane waves: growth, growth without bound, and oscillation.

An implicit step is stable with all of them, and so gives no sign of its own that it is too long.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.fem.sites import Sites
from spdefenics.model.expressions.formula import Input
from spdefenics.model.terms import LINEAR
from spdefenics.planning.advice.case import Case, RunWarning
from spdefenics.planning.advice.growth import NOTABLE_GROWTH
from spdefenics.stepping.scheme import traits_of

_PLACES, _WAVENUMBERS = 8, 48
_NOTABLE_DAMPING = 0.1  # of a wave's amplitude, by T


def about_waves(case: Case) -> Iterator[RunWarning]:
    """Warn of equations that are ill posed, and steps too long for their modes."""
    problem, space = case.problem, case.mesh.space
    if problem.is_steady or not any(t.role in LINEAR and not t.label for t in problem.terms):
        return
    longest = math.pi / np.ptp(space.coordinates, axis=0).max()
    shortest = max(math.pi * space.degree / space.domain.h, longest)
    wavenumbers = np.geomspace(longest, shortest, _WAVENUMBERS)
    rates = _rates(case, np.append(wavenumbers, [1e2 * shortest, 1e3 * shortest]))
    real = np.where(abs(rates.real) > 1e-7 * abs(rates).max(axis=-1, keepdims=True), rates.real, 0)
    *growth, beyond, far_beyond = real.reshape(len(real), -1).max(axis=1)
    if far_beyond > 3 * beyond > 0:
        yield RunWarning(
            "equation.pde: its linear terms make short waves grow, the shorter the faster, so the "
            "problem is ill posed and the result depends on the mesh. Check the signs of div and "
            "laplace.",
            "mesh",
        )
    elif case.k * max(growth) > NOTABLE_GROWTH:
        yield RunWarning(
            f"equation.pde: its linear terms make some waves grow like exp({max(growth):.3g} t), "
            f"and a step of {case.k:.3g} cannot follow that growth. Take more steps.",
            "steps",
        )
    elif _is_backward_euler(case) and (lost := _damping(case, rates[0])) > _NOTABLE_DAMPING:
        remedy = 'Set run.scheme = "midpoint", which keeps its energy, or take more steps.'
        yield RunWarning(
            f"Euler's steps damp even the longest wave of this equation, by {lost:.0%} until T. "
            + ("Take more steps." if case.has_bounds else remedy),
            "steps",
            gradual=True,
        )


def _is_backward_euler(case: Case) -> bool:
    traits = traits_of(case.resolution.scheme)
    return traits.damps and traits.implicit


def _damping(case: Case, rates: Array) -> float:
    """Return the share of an oscillation's amplitude that Euler loses, over its lifetime."""
    rates = rates[abs(rates.imag) > 3 * abs(rates.real)]
    lifetime = np.minimum(case.problem.T, 1 / np.maximum(-rates.real, 1e-300))
    loss = (np.log(abs(1 - case.k * rates)) / case.k + rates.real) * lifetime
    return float(-np.expm1(-loss.min())) if len(loss) else 0.0


@np.errstate(all="ignore")
def _rates(case: Case, wavenumbers: Array) -> Any:
    """Return the complex rates of waves along each axis, [wavenumber, axis, place, mode]."""
    mass, operator = (_symbol(case, wavenumbers, *roles) for roles in (LINEAR[:1], LINEAR[1:]))
    evolves = np.array([equation.evolves for equation in case.problem.equations.values()])

    def block(matrix: Array, rows: Array, columns: Array) -> Array:
        return matrix[..., rows, :][..., columns]

    try:
        static = np.linalg.solve(
            block(operator, ~evolves, ~evolves), block(operator, ~evolves, evolves)
        )
        reduced = block(operator, evolves, evolves) - block(operator, evolves, ~evolves) @ static
        return np.linalg.eigvals(-np.linalg.solve(block(mass, evolves, evolves), reduced))
    except np.linalg.LinAlgError:  # the linear terms alone do not determine the unknowns
        return np.zeros((len(wavenumbers), 1), complex)


def _symbol(case: Case, wavenumbers: Array, *roles: str) -> Array:
    """Return the matrices by which some terms multiply a wave, with frozen coefficients."""
    mesh, s, names = case.mesh, case.mesh.symbols, case.problem.unknowns
    sites = Sites(mesh.space, mesh.space.dx()).thinned(_PLACES)
    axes = mesh.space.domain.ambient_dim
    symbol = np.zeros((len(wavenumbers), axes, len(sites.cells), len(names), len(names)), complex)
    for term in mesh.in_cells(*roles):
        row = names.index(term.unknown)
        for axis, (column, name), tested, tried in itertools.product(
            range(axes), enumerate(names), (0, 1), (0, 1)
        ):
            given = {
                Input(function, (axis,), is_gradient=True) if order else Input(function): 1.0
                for function, order in ((s.tests[term.unknown], tested), (s.w[name], tried))
            }
            if given.keys() <= term.formula.inputs:
                factor = mesh.value(term, given=given, sites=sites)
                derivatives = (-1j * wavenumbers) ** tested * (1j * wavenumbers) ** tried
                symbol[:, axis, :, row, column] += derivatives[:, None] * factor
    return symbol
