"""What a study says of its problem: the warnings, and the description in its record."""

from collections.abc import Mapping
from typing import Any, Self

from spdefenics.blocks.block import Array
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings, parse_settings
from spdefenics.observers.observable import Observable
from spdefenics.planning import advice
from spdefenics.planning.resolver import Resolver, require_problem
from spdefenics.results.record import Description
from spdefenics.runtime.errors import warn
from spdefenics.runtime.parallel import IS_ROOT, together
from spdefenics.stepping.level import INITIAL, Resolution
from spdefenics.stepping.paths import Paths


class Setup(Resolver):
    """A study's resolver, which gathers the warnings that its resolutions earn."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self.warnings: list[str] = []
        self.unsure: dict[str, str] = {}
        for noise in self.noises.values():
            advice.require_meaning(problem, noise)

    @classmethod
    def checked(cls, problem: Problem, stated: Mapping[str, Any]) -> Self:
        """Check the problem and the settings that a study was given."""
        require_problem(problem)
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
                if IS_ROOT:
                    warn(message)

    def kept_steps(self) -> list[int]:
        """Return the steps nearest to `settings.times`, and the last one."""
        steps, k = self.settings.steps, self.problem.T / self.settings.steps
        nearest = {time: round(time / k) for time in self.settings.times or ()}
        if moved := [
            f"{t:g} is kept at {n * k:g}" for t, n in nearest.items() if abs(t / k - n) > 1e-6
        ]:
            self.warn(f"run.times: fields are kept after whole steps, so {', '.join(moved[:3])}.")
        return sorted({*nearest.values(), steps})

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

    def review_samples(
        self,
        name: str,
        observable: Observable,
        samples: Array,
        count: int | None = None,
        carriers: float | None = None,
    ) -> None:
        """Warn if an observable's samples cannot give its standard error, and note it as unsure."""
        if self.noises and (flaw := advice.flaw_of(observable, samples, count, carriers)):
            self.unsure[name] = flaw
            self.warn(advice.about_samples(name, flaw, count or len(samples)))

    def describe(self, resolution: Resolution) -> Description:
        """Return what a result records of the problem, the settings and a resolution."""
        domain = resolution.space.domain
        reports = {name: field.report.summary() for name, field in resolution.fields.items()}
        description: Description = {
            "problem": self.problem.describe(),
            "settings": self.settings.describe(),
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
            "unsure": self.unsure,
        }
        if domain.ambient_dim > domain.dim:
            description["ambient_dim"] = domain.ambient_dim
        if len(domain.periods):
            description["periods"] = domain.periods.tolist()
        return description
