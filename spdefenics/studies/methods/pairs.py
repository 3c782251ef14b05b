"""A job that compares two coupled levels at T, for a multilevel sum or an error budget."""

from collections.abc import Mapping

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.fem.transfer import prolongation
from spdefenics.model.problem import Problem
from spdefenics.observers.observable import Observable
from spdefenics.observers.observer import CoupledObservers
from spdefenics.sampling.reliability import effective_count
from spdefenics.sampling.tally import Tally, early, early_samples, moments
from spdefenics.stepping.paths import Paths

DIFFERENCE, FINE, COARSE = range(3)


class LevelPair:
    """A job on a fine level and a coarse one. With one level, the coarse side is 0.

    It keeps four moments of `observables[DIFFERENCE | FINE | COARSE, observable]`, and two of the
    difference in `fields[unknown or event, fine dof]`. With `fine_fields`, it keeps those of the
    fine side too.
    """

    def __init__(
        self,
        problem: Problem,
        observables: Mapping[str, Observable],
        paths: Paths,
        *,
        fine_fields: bool = False,
    ) -> None:
        self.paths, self._keeps_fine = paths, fine_fields and len(paths.levels) > 1
        observables = {
            name: stated for name, stated in observables.items() if stated.shape != "curve"
        }
        self._observers = CoupledObservers(problem, observables, paths)
        self.state = self._observers.state
        spaces = [level.resolution.space for level in paths.levels]
        self._prolong = prolongation(spaces[-1], spaces[0])

    def record(self, n: int) -> None:
        """Follow what needs every step."""
        self._observers.record(n)

    def finish(self) -> Tally:
        """Return the finished block's statistics."""
        paths, count = self.paths, self.paths.count
        fine, *coarser = self._observers.read()
        coarse = coarser[0] if coarser else np.zeros_like(fine)
        fields = [
            [*(u[:, :count] for u in observer.level.u.values()), *observer.exceedances(paths.T)]
            for observer in self._observers.by_level
        ]
        gaps = [
            field - sum(self._prolong @ other for other in rest)
            for field, *rest in zip(*fields, strict=True)
        ]
        reduced = {
            "observables": moments(np.array([fine - coarse, fine, coarse]), order=4),
            "fields": moments(np.array(gaps, float)),
        }
        if self._keeps_fine:
            reduced["fine_fields"] = moments(np.array(fields[0], float))
        kept = early(fine, paths.first) if len(paths.levels) == 1 else {}
        return Tally.of_block(paths.first, count, reduced, kept)


def evidence(tally: Tally, row: int) -> tuple[Array, int, float]:
    """Return what tells whether an observable's standard error on a single level can be trusted.

    That is its first samples, the count of all, and their `effective_count`.
    """
    _, second, third, _ = tally.moments["observables"][:, FINE, row]
    return early_samples(tally, row), tally.count, effective_count(second, third)
