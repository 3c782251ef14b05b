"""From a problem to resolutions: spaces, checked coefficients and noise fields."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from spdefenics.domain.domain import Domain
from spdefenics.domain.subdomain import refined_here
from spdefenics.fem.forms import Forms, forms_by_unknown
from spdefenics.fem.space import Space
from spdefenics.fem.survey import Survey, survey
from spdefenics.model.noise import Modes
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings
from spdefenics.model.time_grid import TimeGrid
from spdefenics.noise.fields import Field
from spdefenics.noise.site import Site
from spdefenics.planning.plan import Plan, noises, smoothing
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.parallel import found_once, together
from spdefenics.schemes.registry import find_scheme
from spdefenics.stepping.level import Resolution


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
        self.modes: dict[str, Modes] = {name: each.modes for name, each in self.noises.items()}
        self._recalled: dict[tuple[int, str], int] = {}  # modes, by the mesh's cells and the noise
        self._recalled_T = problem.T
        self.spaces: dict[Domain, Space] = {}  # problems with equal settings may share these
        self._meshes: dict[Domain, tuple[Space, Mapping[str, Forms], dict[str, Survey]]] = {}

    def recall(self, record: Mapping[str, Any]) -> None:
        """Where modes are left out, keep those that a stored run of this problem recorded."""
        self._recalled_T = record["T"]
        for name, summary in record["noises"].items():
            self._recalled[record["cells"], name] = summary["modes"]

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
            domain = refined_here(self.problem.domain, refine, nested=nested)
            space, forms, surveys = self._mesh(domain)
        fields = (
            host.fields if host else {n: self._field(n, forms, plan, modes) for n in self.noises}
        )
        return Resolution(
            space,
            host.space if host else space,
            TimeGrid.even(self.problem.T, steps),
            fields,
            {
                name: each.tau
                for name, each in surveys.items()
                if self.settings.supg and space.layout.any(each.speed.any())
            },
            None if plan.direct else self.settings.petsc_options,
            self.scheme,
        )

    def _mesh(self, domain: Domain) -> tuple[Space, Mapping[str, Forms], dict[str, Survey]]:
        if domain not in self._meshes:
            if domain not in self.spaces:
                self.spaces[domain] = Space(
                    domain, self.settings.degree, bool(self.settings.lumped)
                )
            space = self.spaces[domain]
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
        noise = self.noises[name]
        driver = self.problem.drivers.get(name)
        operator = driver.operator if driver else self.problem.operator
        own = forms[operator.name]
        own = own if own.equation is operator else Forms(operator, own.symbols)
        duration = 0.0 if name in self.problem.random else self.problem.T
        site = Site(
            own, smoothing(self.problem, name), duration, plan.direct, plan.direct_eigenproblem
        )
        count = (modes or self.modes)[name]
        if count is None:
            count = self._default_modes(name, site)
            with together():
                plan.settle(name, count)
            site = replace(site, direct=plan.direct, direct_eigenproblem=plan.direct_eigenproblem)
        elif modes is not None and isinstance(count, int):
            count = min(count, noise.capacity(site))
        field = noise.build(site, count)
        field.drawn_once = name in self.problem.random
        return field

    def _default_modes(self, name: str, site: Site) -> Modes:
        noise = self.noises[name]
        if (count := self._recalled.get((site.space.whole_cells, name))) is None:
            return found_once(lambda: noise.choose_modes(site))
        if self._recalled_T != self.problem.T:  # a run that is carried on
            afresh = found_once(lambda: noise.choose_modes(site))
            # Whole clusters of equal eigenvalues are kept, so only a built field has the count.
            if noise.build(site, afresh).report.modes != count:
                raise InputError(
                    f"{noise.key}.modes: it is left out, and one long run to T = "
                    f"{self.problem.T:g} would not choose the {count} modes of the run to T = "
                    f"{self._recalled_T:g}. So that cannot be carried on. State the modes, and "
                    "start afresh with --overwrite (in Python, overwrite=True)."
                )
        return "all" if noise.needs_no_basis and count == noise.capacity(site) else count
