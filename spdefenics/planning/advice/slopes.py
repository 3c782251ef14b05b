"""Bounds on the explicit terms' slopes. Where they are small, no trial is needed."""

import math
from typing import Any

import numpy as np

from spdefenics.fem.intervals import bounds
from spdefenics.model.expressions.formula import Input
from spdefenics.model.expressions.slope import slope
from spdefenics.model.terms import LINEAR
from spdefenics.noise.fields import BasisField
from spdefenics.planning.advice.case import Case, Integrand
from spdefenics.stepping.scheme import traits_of

_MILD = 0.2  # the most by which the drift or the noise changes a disturbance in one step
_EDGES = np.sinh(np.linspace(-35, 35, 1401))  # of ranges of u, up to 1e15


def is_mild(case: Case) -> bool:
    """Say whether the steps are certainly short enough for f and g, wherever the paths go."""
    mesh, settings, fields = case.mesh, case.settings, case.resolution.fields
    if settings.taming or not traits_of(case.resolution.scheme).implicit:
        return False
    rate = kick = 0.0
    for term in mesh.of_role(*LINEAR, "drift", "noise"):
        if not mesh.unknowns_in(term.formula):
            continue
        has_gradient = any(i.is_gradient for i in term.formula.inputs)
        if has_gradient or term.sites.on_boundary or term.role in LINEAR:
            return False
        steepest = _steepest(case, term) / mesh.capacity(term.unknown, mesh.some_cells).min()
        if term.role == "drift":
            rate += steepest
            continue
        for name in (name for name, dW in mesh.symbols.dW.items() if dW in term.formula.sources):
            if not isinstance(field := fields.get(name), BasisField):
                return False
            kick += steepest * math.sqrt(case.k * field.nodal_variance.max())
    # A growth at this rate would be wrong by the factor exp(k rate² T / 2).
    return max(case.k * rate, kick) < _MILD and case.k * rate * rate * case.problem.T < 2 * _MILD


def _steepest(case: Case, term: Integrand) -> float:
    """Return a bound on the sum of a term's slopes by each unknown."""
    s, points, total = case.mesh.symbols, case.mesh.space.coordinates, 0.0
    for name in case.mesh.unknowns_in(term.formula):

        def range_of(read: Input, u: Any = s.u[name]) -> tuple[Any, Any]:
            if read.source is u:
                return _EDGES[:-1], _EDGES[1:]
            if read.source == "x":  # a periodic mesh has no dofs on its far sides
                along = points[:, read.component[0]]
                return along.min() - s.space.domain.h, along.max() + s.space.domain.h
            if read.source == "t":
                return 0.0, case.problem.T
            factors = map(Input, (*s.tests.values(), *s.dW.values()))
            return (1.0, 1.0) if read in factors else (-np.inf, np.inf)

        low, high = bounds(case.mesh.translate(slope(term.expression, s.u[name])), range_of)
        total += float(np.max(np.maximum(-low, high)))
    return total
