"""What a study says of its problem: the warnings, and the description in its record."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

from spdefenics.blocks.block import Array
from spdefenics.domain.domain import Domain
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings, parse_settings
from spdefenics.observers.observable import Observable
from spdefenics.planning import advice
from spdefenics.planning.advice.case import Case, Doubt, Mesh, of_all_ranks
from spdefenics.planning.advice.noise import require_meaning
from spdefenics.planning.advice.overshoot import about_start
from spdefenics.planning.advice.samples import about_samples, flaw_of
from spdefenics.planning.orders import strong_order
from spdefenics.planning.resolver import Resolver, require_problem
from spdefenics.results.record import Description
from spdefenics.runtime.errors import InputError, warn
from spdefenics.runtime.parallel import IS_ROOT, together
from spdefenics.stepping.level import Resolution
from spdefenics.stepping.paths import Paths


def require_suited(study: str, settings: Settings) -> None:
    """Refuse a setting that only other studies can follow."""
    if settings.failures == "censor" and study != "simulate":
        raise InputError(
            f'run.failures: only simulate can "censor"; {study} needs every sample. Set it '
            'to "stop", and take more steps or set run.taming = true if samples blow up.'
        )
    if settings.ranks_per_sample > 1 and study not in ("simulate", "sample"):
        raise InputError(
            "run.ranks_per_sample: only simulate and sample can share a mesh between ranks. "
            f"Leave it out for {study}."
        )


class Setup(Resolver):
    """A study's resolver, which gathers the warnings that its resolutions earn."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self.warnings: list[str] = []
        self.unsure: dict[str, str] = {}
        self._checked_meshes: dict[Domain, Mesh] = {}
        self._doubts: dict[Any, list[Doubt]] = {}
        for noise in self.noises.values():
            require_meaning(problem, noise)

    @classmethod
    def checked(cls, study: str, problem: Problem, stated: Mapping[str, Any]) -> Self:
        """Check the problem and the settings that a study was given."""
        require_problem(problem)
        settings = parse_settings(problem, **stated)
        require_suited(study, settings)
        return cls(problem, settings)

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

    def case(
        self,
        resolution: Resolution,
        observables: Mapping[str, Observable],
        accuracy: float = 1.0,
    ) -> Case:
        """Return what the checks need to know of a resolution."""
        domain = resolution.space.domain
        if domain not in self._checked_meshes:
            self._checked_meshes[domain] = Mesh(*self._mesh(domain)[1:])
        mesh = self._checked_meshes[domain]
        return Case(self.problem, self.settings, resolution, mesh, observables, accuracy)

    def doubts(
        self,
        resolution: Resolution,
        observables: Mapping[str, Observable],
        checks: Sequence[advice.Check] = advice.CHECKS,
        accuracy: float = 1.0,
    ) -> list[Doubt]:
        """Collective. Return what some checks find at a resolution, without warning of it.

        `accuracy` is the relative error that the study promises, if any.
        """
        found = []
        for check in checks:
            case = self.case(resolution, observables, accuracy if check in advice.OF_DATA else 1.0)
            key = check, resolution.space, resolution.steps, id(resolution.scheme), case.accuracy
            if key not in self._doubts:
                with together():
                    self._doubts[key] = of_all_ranks(list(check(case)), resolution.space.team)
            found += self._doubts[key]
        return found

    def review(
        self, finest: Resolution, observables: Mapping[str, Observable], accuracy: float = 1.0
    ) -> set[str]:
        """Collective. Warn about the problem on a study's finest resolution.

        Return which of "steps" and "mesh" are so coarse that their error cannot be estimated.
        """
        found = self.doubts(finest, observables, accuracy=accuracy)
        self.warn(*(each.text for each in found))
        return {each.cure for each in found if each.cure and not each.gradual}

    def review_coarse(self, resolution: Resolution, label: str) -> None:
        """Collective. Warn if a study's coarse level is unstable. That it is coarse is no fault."""
        found = self.doubts(resolution, {}, advice.OF_STEPS)
        new = (each.text for each in found if not each.gradual and each.text not in self.warnings)
        self.warn(*(f"{label}: {text}" for text in new))

    def review_start(self, observables: Mapping[str, Observable], paths: Paths) -> None:
        """Pass on the scheme's warnings, and warn of observables that U⁰ would mislead."""
        level = paths.levels[0]
        self.warn(*level.system.notes, *about_start(self.problem, observables, level))

    def review_samples(
        self,
        name: str,
        observable: Observable,
        samples: Array,
        count: int | None = None,
        carriers: float | None = None,
    ) -> None:
        """Warn if an observable's samples cannot give its standard error, and note it as unsure."""
        if self.noises and (flaw := flaw_of(self.problem, observable, samples, count, carriers)):
            self.unsure[name] = flaw
            self.warn(about_samples(name, flaw, count or len(samples)))

    def describe(self, resolution: Resolution) -> Description:
        """Return what a result records of the problem, the settings and a resolution."""
        domain = resolution.space.domain
        order = partial(strong_order, self.problem, resolution.scheme)
        reports = {name: field.report.summary(order) for name, field in resolution.fields.items()}
        description: Description = {
            "problem": self.problem.describe(),
            "settings": self.settings.describe(),
            "unknowns": list(self.problem.unknowns),
            "dim": domain.dim,
            "cells": resolution.space.whole_cells,
            "dofs": resolution.space.layout.total * len(self.problem.unknowns),
            "volume": domain.volume,
            "h": domain.h,
            "T": self.problem.T,
            "random": bool(self.noises),
            "noise": next((reports[name] for name in self.problem.drivers), None),
            "noises": reports,
            "warnings": self.warnings,
            "unsure": self.unsure,
        }
        if domain.ambient_dim > domain.dim:
            description["ambient_dim"] = domain.ambient_dim
        if len(domain.periods):
            description["periods"] = domain.periods.tolist()
        return description
