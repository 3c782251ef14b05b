"""Runs the checks of `advice` on a problem's resolutions and samples, and keeps the warnings."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from spdefenics.blocks.block import Array
from spdefenics.domain.domain import Domain
from spdefenics.observers.observable import Observable
from spdefenics.planning import advice
from spdefenics.planning.advice.case import Case, Mesh, RunWarning, of_all_ranks
from spdefenics.planning.advice.moved import about_moved_mass
from spdefenics.planning.advice.samples import about_samples, flaw_of
from spdefenics.planning.resolver import Resolver
from spdefenics.runtime.errors import warn
from spdefenics.runtime.parallel import IS_ROOT, together
from spdefenics.stepping.resolution import Resolution


class Review:
    """One problem's warnings.

    Attributes:
        warnings: Those given so far.
        unsure: By observable, why its standard error is too small.
        announce: Is called with each new warning. By default rank 0 issues it.
    """

    def __init__(self, resolver: Resolver) -> None:
        self._resolver, self._problem = resolver, resolver.problem
        self.warnings: list[str] = []
        self.unsure: dict[str, str] = {}
        self.announce: Callable[[str], None] = warn if IS_ROOT else lambda message: None
        self._meshes: dict[Domain, Mesh] = {}
        self._checked: dict[Any, list[RunWarning]] = {}

    def warn(self, *messages: str) -> None:
        """Give each warning once."""
        for message in messages:
            if message not in self.warnings:
                self.warnings.append(message)
                self.announce(message)

    def warn_at(self, place: str, *messages: str) -> None:
        """Give those warnings of a coarser level that the finest has not earned too."""
        self.warn(*(f"{place}: {text}" for text in messages if text not in self.warnings))

    def case(self, resolution: Resolution, observables: Mapping[str, Observable]) -> Case:
        """Return what the checks need to know of a resolution."""
        domain, settings = resolution.space.domain, self._resolver.settings
        if domain not in self._meshes:
            self._meshes[domain] = Mesh(*self._resolver.on_mesh(domain)[1:])
        mesh = self._meshes[domain]
        return Case(self._problem, settings, resolution, mesh, observables)

    def check(
        self,
        resolution: Resolution,
        observables: Mapping[str, Observable],
        checks: Sequence[advice.Check] = advice.CHECKS,
    ) -> list[RunWarning]:
        """Collective. Return what some checks find at a resolution, without warning of it."""
        warnings = []
        for about in checks:
            case = self.case(resolution, observables)
            key = about, resolution.space, resolution.grid, id(resolution.scheme)
            if key not in self._checked:
                with together():
                    self._checked[key] = of_all_ranks(list(about(case)), resolution.space.layout)
            warnings += self._checked[key]
        return warnings

    def finest(self, resolution: Resolution, observables: Mapping[str, Observable]) -> set[str]:
        """Collective. Warn about the problem on a study's finest resolution.

        Return which of "steps" and "mesh" are so coarse that their error cannot be estimated.
        """
        grid, times = resolution.grid, self._resolver.settings.times or ()
        kept, slack = {time: grid.time(grid.nearest(time)) for time in times}, 1e-6 * grid.longest
        if moved := [f"{t:g} is kept at {at:g}" for t, at in kept.items() if abs(t - at) > slack]:
            self.warn(f"run.times: fields are kept after whole steps, so {', '.join(moved[:3])}.")
        warnings = self.check(resolution, observables)
        self.warn(*(warning.text for warning in warnings))
        return {warning.cure for warning in warnings if warning.cure and not warning.gradual}

    def coarse(self, resolution: Resolution, place: str) -> None:
        """Collective. Warn if a study's coarse level is unstable. That it is coarse is no fault."""
        warnings = self.check(resolution, {}, advice.OF_STEPS)
        self.warn_at(place, *(warning.text for warning in warnings if not warning.gradual))

    def limiters(self, sums: Iterable[Mapping[str, Array]]) -> None:
        """Warn if bounds moved much mass, given some sums that hold `Paths.moved`."""
        self.warn(*about_moved_mass(sums, self._resolver.settings))

    def samples(
        self,
        name: str,
        observable: Observable,
        samples: Array,
        count: int | None = None,
        effective: float | None = None,
    ) -> None:
        """Warn if an observable's samples cannot give its standard error, and note it as unsure."""
        is_random = bool(self._resolver.noises)
        if is_random and (flaw := flaw_of(self._problem, observable, samples, count, effective)):
            self.unsure[name] = flaw
            self.warn(about_samples(name, flaw, count or len(samples)))
