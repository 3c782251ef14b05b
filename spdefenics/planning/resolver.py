"""From a problem to resolutions: spaces, checked coefficients and noise fields."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from spdefenics.domain.domain import Domain
from spdefenics.fem.forms import Forms, forms_by_unknown
from spdefenics.fem.space import Space
from spdefenics.fem.survey import Survey, survey
from spdefenics.model.noise import Modes, Noise
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings
from spdefenics.noise.build import build_field, capacity
from spdefenics.noise.fields import Field
from spdefenics.planning.plan import Plan, is_damped, noises
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.parallel import together
from spdefenics.schemes.registry import find_scheme
from spdefenics.stepping.level import INITIAL, Resolution


def require_problem(problem: Any) -> None:
    """Refuse a study's first argument if it is no `Problem`."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"A study takes a Problem, not a {type(problem).__name__}. Write "
            "Problem(domain, ...); for a problem file, use the spdefenics command."
        )


class Resolver:
    """Builds a problem's resolutions. Those on one mesh share its space and its forms."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        name, self.scheme = find_scheme("run.scheme", settings.scheme, problem)
        if problem.bounds and (settings.lumped is False or settings.supg):
            raise InputError(
                f"run.{'supg' if settings.supg else 'lumped'}: equation.lower and equation.upper "
                "need a diagonal mass matrix, so lumping and no SUPG. Leave this setting out."
            )
        self.problem, lumped = problem, settings.lumped or bool(problem.bounds)
        self.settings = replace(settings, scheme=name, lumped=lumped or None)
        self.noises = noises(problem)
        self.modes: dict[str, Modes] = {
            name: getattr(each, "modes", 1) for name, each in self.noises.items()
        }
        self._meshes: dict[Domain, tuple[Space, Mapping[str, Forms], dict[str, Survey]]] = {}

    def resolve(
        self,
        refine: int,
        steps: int,
        plan: Plan,
        *,
        nested: bool = False,
        modes: Mapping[str, Modes] | None = None,
        host: Resolution | None = None,
    ) -> Resolution:
        """Collective. Return a resolution that uses the noise of `host`, or else has its own.

        `modes` replaces the stated truncations, and is lowered to what the mesh holds.
        """
        with together():
            space, forms, surveys = self._mesh(self.problem.domain.refined(refine, nested=nested))
        fields = (
            host.fields if host else {n: self._field(n, forms, plan, modes) for n in self.noises}
        )
        return Resolution(
            space,
            host.space if host else space,
            steps,
            fields,
            {
                name: each.tau
                for name, each in surveys.items()
                if self.settings.supg and each.speed.any()
            },
            None if plan.direct else self.settings.petsc_options,
            self.scheme,
        )

    def _mesh(self, domain: Domain) -> tuple[Space, Mapping[str, Forms], dict[str, Survey]]:
        if domain not in self._meshes:
            space = Space(domain, self.settings.degree, bool(self.settings.lumped))
            forms = forms_by_unknown(self.problem, space)
            self._meshes[domain] = (
                space,
                forms,
                {name: survey(each) for name, each in forms.items()},
            )
        return self._meshes[domain]

    def _field(
        self, name: str, forms: Mapping[str, Forms], plan: Plan, modes: Mapping[str, Modes] | None
    ) -> Field:
        noise: Noise = self.noises[name]
        # The initial noise takes its operator and boundary from the first unknown that diffuses.
        diffusing = [each for each in forms.values() if each.equation.diffusive]
        own = [*diffusing, *forms.values()][0]
        if name != INITIAL:
            operator = self.problem.drivers[name].operator
            own = forms[operator.name]
            own = own if own.equation is operator else Forms(operator, own.symbols)
        count = (modes or self.modes)[name]
        if modes is not None and isinstance(count, int):
            count = min(count, capacity(noise, own))
        return build_field(
            noise,
            own,
            modes=count,
            damped=is_damped(self.problem, name),
            direct=plan.direct,
            direct_eigenproblem=plan.direct_eigenproblem,
        )
