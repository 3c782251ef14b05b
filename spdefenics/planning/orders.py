"""How fast errors are expected to fall with the mesh and the step: a mean's bias, and a path's."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from spdefenics.fem.terms.ito import can_expand, commutes
from spdefenics.model.noise import Modes
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings
from spdefenics.model.stratonovich import lacks_ito_form
from spdefenics.model.terms import LINEAR
from spdefenics.noise.fields import BasisField, Field
from spdefenics.observers.observable import Observable
from spdefenics.planning.plan import noises
from spdefenics.schemes.registry import SCHEMES
from spdefenics.stepping.kept import has_bare_root, kept_bounds
from spdefenics.stepping.resolution import Resolution
from spdefenics.stepping.scheme import Roughness, Scheme, orders_of, traits_of

_LEAST = 0.25
_QUICK = 30  # the step times a mode's eigenvalue, above which the steps do not resolve the mode


class WeakOrders(NamedTuple):
    """The bias falls like h^space + k^time."""

    space: float
    time: float


def regularity(problem: Problem, fields: Iterable[tuple[str, Field]]) -> float:
    """Return the least β* of those among some noises that drive the equation, or else infinity."""
    betas = (field.report.regularity for name, field in fields if name in problem.drivers)
    return min((beta for beta in betas if beta is not None), default=math.inf)


def regularities(problem: Problem, resolution: Resolution) -> tuple[float, float]:
    """Return the regularity that decides the orders in space, and that in time.

    A noise that only the mesh truncates gains modes on a finer mesh, so its own roughness sets the
    order in space. In time, so does that of one with modes quicker than the steps.
    """
    fields, whole = resolution.fields.items(), whole_noises(problem, resolution)
    quick = [
        name
        for name, field in fields
        if field.report.eigenvalues is not None
        and resolution.grid.longest * field.report.eigenvalues[-1] > _QUICK
    ]
    in_space = regularity(problem, (pair for pair in fields if pair[0] in whole))
    return in_space, min(in_space, regularity(problem, (x for x in fields if x[0] in quick)))


def whole_noises(problem: Problem, resolution: Resolution) -> list[str]:
    """Return the noises that only the mesh truncates."""
    stated = noises(problem)
    return [
        name
        for name, field in resolution.fields.items()
        if field.report.truncated_variance < 1e-9 and not isinstance(stated[name].modes, int)
    ]


def finer_modes(problem: Problem, resolution: Resolution, halvings: int) -> dict[str, Modes]:
    """Return the noises' modes on another mesh. One that only the mesh truncates stays so."""
    modes: dict[str, Modes] = {name: x.report.modes for name, x in resolution.fields.items()}
    for name in whole_noises(problem, resolution) * max(halvings, 1):
        modes[name] = noises(problem)[name].more_modes(modes[name])
    return modes


def roughness(problem: Problem, beta: float) -> Roughness:
    """Return what a scheme's orders depend on."""
    noises = (term.reads for term in problem.terms if term.role == "noise")
    multiplicative = any(reads.unknowns or reads.integrals for reads in noises)
    return Roughness(beta, multiplicative, bool(problem.drivers))


def strong_order(problem: Problem, scheme: Scheme, beta: float) -> float:
    """Return the order of a path's error in the step, for a noise of this regularity."""
    return orders_of(scheme, roughness(problem, beta)).strong


def needs_midpoint(problem: Problem) -> bool:
    """Say whether the equation has no Itô form that the other schemes could take."""
    return lacks_ito_form(problem.calculus, problem.equations)


@dataclass(frozen=True)
class Bias:
    """What decides how fast the bias of a mean falls. `beta` is the noises' `regularity`."""

    problem: Problem
    settings: Settings
    resolution: Resolution
    beta: float

    def orders(self, observable: Observable) -> WeakOrders:
        """Return an observable's orders."""
        return self._orders(observable, self.resolution.scheme, bool(self.settings.lumped))

    def remedies(self, observable: Observable) -> dict[str, str]:
        """Say where the chosen method has a higher order, for the "steps" or the "mesh"."""
        problem, now, remedies = self.problem, self.orders(observable), {}
        centred = self._orders(observable, SCHEMES["crank-nicolson"], bool(self.settings.lumped))
        can_centre = not (problem.is_steady or needs_midpoint(problem))
        if can_centre and centred.time > now.time:
            remedies["steps"] = _gain("k", now.time, centred.time)
        lumped = self._orders(observable, self.resolution.scheme, True)
        if self.settings.plain and not problem.switches.x and lumped.space > now.space:
            remedies["mesh"] = _gain("h", now.space, lumped.space)
        return remedies

    def _orders(self, observable: Observable, scheme: Scheme, lumped: bool) -> WeakOrders:
        problem, beta, smooth = self.problem, self.beta, min(2 * self.beta, 2.0)
        order = observable.weak_order if self.settings.plain else observable.corrected_order
        space = order(min(beta, 2.0), self.settings.degree)
        # No scheme raises the orders of a rough observable.
        if space < smooth or observable.jumps or observable.latches:
            return WeakOrders(max(space, _LEAST), max(space, _LEAST) / 2)
        # With white noise on a line, the nodes have the right law, and lumping reads them alone.
        is_nodal = lumped and problem.domain.dim == 1 and beta == 0.5
        space = 2.0 if is_nodal else max(smooth, _LEAST)
        return WeakOrders(space, self.time_order(scheme))

    def time_order(self, scheme: Scheme) -> float:
        """Return the order in the step of a smooth observable's bias."""
        time = orders_of(scheme, roughness(self.problem, self.beta)).weak
        if not self.settings.plain and self.problem.drivers:
            time = self._with_noise(scheme, time)
        if self.settings.taming or self.problem.switches.varies:
            time = min(time, 1.0)
        return max(time, _LEAST / 2)

    def _with_noise(self, scheme: Scheme, declared: float) -> float:
        """Return the weak order in the step, by what the terms and the measures make of it."""
        problem, resolution = self.problem, self.resolution
        # A term that is taken at the step's middle feels half of the noise's variance too little.
        midway = LINEAR if traits_of(scheme).keeps_variances else (*LINEAR, "drift")
        if any(term.reads.unknowns for term in problem.terms if term.role in midway):
            return min(declared, 1.0)
        fields = [resolution.fields[name] for name in problem.drivers]
        kept = kept_bounds(problem, self.settings, resolution)
        is_expanded = (
            traits_of(scheme).keeps_variances
            and self.beta >= 2
            and resolution.grid.longest * resolution.rates.of_noise <= 2
            and not has_bare_root(problem, {})
            and not any(unknown.is_matched for unknown in kept.values())
            and all(isinstance(field, BasisField) for field in fields)
            and can_expand(problem)
            and (commutes(problem) or all(field.size == 1 for field in fields))
        )
        return 2.0 if is_expanded else declared


def _gain(size: str, order: float, better: float) -> str:
    falls = f"falls like {size}^{better:g}, not {size}^{order:g}"
    return f"Leave out run.scheme, and that error {falls}."
