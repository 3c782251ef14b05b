"""From a problem to resolutions: spaces, checked coefficients and noise fields."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, Self

from spdefenics.domain.domain import Domain
from spdefenics.fem.forms import Forms, forms_by_unknown
from spdefenics.fem.space import Space
from spdefenics.fem.survey import Survey, survey
from spdefenics.model.noise import Modes, Noise
from spdefenics.model.observables import Observable
from spdefenics.model.problem import Problem
from spdefenics.model.settings import SETTINGS, Settings, parse_settings
from spdefenics.noise.build import build_field, capacity
from spdefenics.noise.fields import Field
from spdefenics.planning import advice
from spdefenics.planning.plan import Plan, is_damped, noises
from spdefenics.runtime.errors import InputError, warn
from spdefenics.runtime.parallel import IS_ROOT, together
from spdefenics.stepping.level import INITIAL, Resolution
from spdefenics.stepping.paths import Paths


def require_problem(problem: Any) -> None:
    """Refuse a study's first argument if it is no `Problem`."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"A study takes a Problem, not a {type(problem).__name__}. Write "
            "Problem(domain, ...); for a problem file, use the spdefenics command."
        )


class Setup:
    """Builds a problem's resolutions, and gathers the warnings that they earn."""

    def __init__(self, problem: Problem, settings: Settings, *, quiet: bool = False) -> None:
        self.problem, self.settings, self._quiet = problem, settings, quiet
        self.noises = noises(problem)
        self.modes: dict[str, Modes] = {
            n: getattr(each, "modes", 1) for n, each in self.noises.items()
        }
        self.warnings: list[str] = []
        self._meshes: dict[Domain, tuple[Space, Mapping[str, Forms], dict[str, Survey]]] = {}
        for noise in self.noises.values():
            advice.require_meaning(problem, noise)

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """Check the problem and the settings among a study's arguments."""
        require_problem(problem := arguments["problem"])
        stated = {name: arguments[name] for name in SETTINGS if name in arguments}
        return cls(problem, parse_settings(problem, **stated))

    @property
    def samples(self) -> int:
        """How many samples to run: a deterministic problem has only one."""
        return self.settings.samples if self.noises else 1

    def warn(self, *messages: str) -> None:
        """Give each warning once, on rank 0, and keep it for the result."""
        for message in messages:
            if message not in self.warnings:
                self.warnings.append(message)
                if IS_ROOT and not self._quiet:
                    warn(message)

    def kept_steps(self, *, final: bool = True) -> list[int]:
        """Return the steps nearest to `settings.times`, and if `final` the last one."""
        steps, k = self.settings.steps, self.problem.T / self.settings.steps
        nearest = {time: round(time / k) for time in self.settings.times or ()}
        if moved := [
            f"{t:g} is kept at {n * k:g}" for t, n in nearest.items() if abs(t / k - n) > 1e-6
        ]:
            self.warn(f"run.times: fields are kept after whole steps, so {', '.join(moved[:3])}.")
        return sorted({*nearest.values(), *[steps] * final})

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
        )

    def review(
        self,
        finest: Resolution,
        observables: Mapping[str, Observable],
        accuracy: float = advice.NOTABLE_ERROR,
    ) -> None:
        """Collective. Warn about the problem on a study's finest resolution."""
        with together():
            self.warn(*advice.about_statement(self.problem))
            self.review_step(finest)
            forms = self._mesh(finest.space.domain)[1]
            self.warn(*advice.about_profiles(forms, observables, accuracy))
            for name, field in finest.fields.items():
                self.warn(*advice.about_noise(self.problem, self.noises[name], field))

    def review_step(self, resolution: Resolution) -> None:
        """Warn about convection and reaction at a resolution's mesh size and step."""
        k = self.problem.T / resolution.steps
        for each in self._mesh(resolution.space.domain)[2].values():
            self.warn(*advice.about_coefficients(each, self.settings, k))

    def review_start(self, observables: Mapping[str, Observable], paths: Paths) -> None:
        """Warn about observables that the initial value's projection would mislead."""
        self.warn(*advice.about_start(self.problem, observables, paths.levels[0]))

    def describe(self, resolution: Resolution) -> dict[str, Any]:
        """Return what a result records of the problem, the settings and a resolution."""
        domain = resolution.space.domain
        reports = {name: field.report.summary() for name, field in resolution.fields.items()}
        return {
            "problem": self.problem.describe(),
            "settings": asdict(self.settings),
            "unknowns": list(self.problem.unknowns),
            "dim": domain.dim,
            "cells": domain.cells,
            "dofs": resolution.space.dofs * len(self.problem.unknowns),
            "volume": domain.volume,
            "h": domain.h,
            "T": self.problem.T,
            "random": bool(self.noises),
            "noise": next((each for name, each in reports.items() if name != INITIAL), None),
            "noises": reports,
            "warnings": self.warnings,
        }

    def _mesh(self, domain: Domain) -> tuple[Space, Mapping[str, Forms], dict[str, Survey]]:
        if domain not in self._meshes:
            space = Space(domain, self.settings.degree)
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
        own = forms[name] if name != INITIAL else [*diffusing, *forms.values()][0]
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
