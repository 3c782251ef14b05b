"""Runs the checks of `advice` on a problem's resolutions and samples, and keeps the warnings."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

from spdefenics.blocks.block import Array
from spdefenics.domain.domain import Domain
from spdefenics.observers.observable import Observable
from spdefenics.planning import advice
from spdefenics.planning.advice.case import Case, Mesh, Shortfall, Values, of_all_ranks
from spdefenics.planning.advice.moved import about_moved_mass
from spdefenics.planning.advice.samples import about_samples, flaw_of
from spdefenics.planning.resolver import Resolver
from spdefenics.planning.scales import Scales
from spdefenics.runtime.errors import warn
from spdefenics.runtime.parallel import IS_ROOT, together
from spdefenics.stepping.resolution import Resolution


class Review:
    """One problem's warnings.

    Attributes:
        warnings: Those given so far.
        unsure: By observable, why its standard error is too small.
        announce: Is called with each new warning. By default rank 0 issues it.
        offers_choice: Whether leaving out the steps is a remedy.
    """

    def __init__(self, resolver: Resolver) -> None:
        self._resolver, self._problem = resolver, resolver.problem
        self.warnings: list[str] = []
        self.unsure: dict[str, str] = {}
        self.announce: Callable[[str], None] = warn if IS_ROOT else lambda message: None
        self.offers_choice = resolver.settings.steps is not None
        self._meshes: dict[Domain, Mesh] = {}

    def warn(self, *messages: str) -> None:
        """Give each warning once."""
        for message in messages:
            if message not in self.warnings:
                self.warnings.append(message)
                self.announce(message)

    def case(self, resolution: Resolution, observables: Mapping[str, Observable]) -> Case:
        """Return what the checks need to know of a resolution."""
        domain, settings = resolution.space.domain, self._resolver.settings
        if domain not in self._meshes:
            self._meshes[domain] = Mesh(*self._resolver.on_mesh(domain)[1:])
        mesh = self._meshes[domain]
        return Case(self._problem, settings, resolution, mesh, observables)

    def scales(
        self,
        resolution: Resolution,
        observables: Mapping[str, Observable],
        states: Sequence[Values] = (),
    ) -> Scales:
        """Return the problem's own scales, as a resolution and some states on it show them."""
        return Scales(self.case(resolution, observables), states)

    def statement(self, resolution: Resolution, observables: Mapping[str, Observable]) -> None:
        """Collective. Warn of what is stated, on a study's finest resolution."""
        grid, times = resolution.grid, self._resolver.settings.times or ()
        kept, slack = {time: grid.time(grid.nearest(time)) for time in times}, 1e-6 * grid.longest
        if moved := [f"{t:g} is kept at {at:g}" for t, at in kept.items() if abs(t - at) > slack]:
            self.warn(f"run.times: fields are kept after whole steps, so {', '.join(moved[:3])}.")
        with together():
            case = self.case(resolution, observables)
            found = [warning for about in advice.CHECKS for warning in about(case)]
            self.warn(*of_all_ranks(found, resolution.space.layout))
            if not self._problem.is_steady and Scales(case).is_ill_posed:
                self.warn(
                    "equation.pde: its linear terms make short waves grow, the shorter the faster, "
                    "so the problem is ill posed and the result depends on the mesh. Check the "
                    "signs of div and laplace."
                )

    def finest(self, resolution: Resolution, observables: Mapping[str, Observable]) -> None:
        """Collective. Warn of what is stated, and of a resolution that misses a scale. That is
        for a run whose error bars will not say so."""
        self.statement(resolution, observables)
        with together():
            scales = self.scales(resolution, observables)
            shortfalls = {"mesh": scales.of_mesh, "steps": scales.of_steps(resolution.grid)}
        for source, shortfall in shortfalls.items():
            if shortfall.factor > 1 and not scales.is_ill_posed:
                self.warn(f"The results may be far off: {self.about(source, shortfall)}")

    def about(self, source: str, shortfall: Shortfall) -> str:
        """Say why the "mesh" or the "steps" are too coarse, and what to change."""
        factor, why, remedy = shortfall
        if source == "mesh":
            by = f" by {math.ceil(math.log2(factor))} or more" if 1 < factor < math.inf else ""
            return f"{why}. {remedy or f'Raise run.refine{by}.'}"
        times = f"{math.ceil(factor):,} times " if 1 < factor < math.inf else ""
        other = ", or leave out run.steps" * self.offers_choice
        return f"{why}. {remedy or f'Take {times}more steps{other}.'}"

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
