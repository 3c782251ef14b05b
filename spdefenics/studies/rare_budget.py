"""The error budget of a rare event. Splitting parts coupled paths, so each level has its own runs.

What is compared is the probability's logarithm, so the errors are relative ones.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.planning.advice.case import Values
from spdefenics.planning.memory import Needs
from spdefenics.planning.setup import Setup
from spdefenics.runtime.errors import ComputationError
from spdefenics.stepping.resolution import Resolution
from spdefenics.studies.budget import Budget, Measuring, Rung
from spdefenics.studies.driver import Round, Run
from spdefenics.studies.methods.splitting import Splitting, Target, finished_runs

_LEAST_RUNS = 8


class RareBudget(Budget):
    """Its ladders have two levels. `estimates` are those of the study's own runs."""

    _takes_longer_steps = False  # so that the study's own runs are a level

    def __init__(
        self,
        run: Run,
        setup: Setup,
        base: Resolution,
        estimates: Array,
        states: Sequence[Values],
        target: Target,
        needs: Needs,
    ) -> None:
        super().__init__(run, setup, base, estimates[None] / estimates.mean(), states)
        self._numbers = {target.event: setup.observables[target.event]}
        self._job, self._needs = functools.partial(Splitting, setup, target), needs
        self._estimates, self._most_paths = {Rung(): estimates}, len(estimates) // 3

    def _ladder(self, rung: Callable[[int], Rung], lowest: int) -> list[int]:
        return [0, -1] if lowest < 0 else [1, 0] if lowest < 2 else []

    def _paths(self, rungs: Sequence[Rung]) -> int:
        return min(self._count, max(_LEAST_RUNS, self._count // (3 if max(rungs[0]) <= 0 else 6)))

    def _sampling(self, rungs: Sequence[Rung], stream: int) -> Callable[[int], Measuring[Array]]:
        def sample(count: int) -> Measuring[Array]:
            for rung in rungs:
                if len(self._estimates.get(rung, ())) < count:
                    self._estimates[rung] = yield from self._runs(rung, count)
            estimates = np.array([self._estimates[rung][None, :count] for rung in rungs])
            if not (means := estimates.mean(axis=-1, keepdims=True)).all():
                raise ComputationError("None of its paths reached the event. Raise rare.particles.")
            return np.asarray(np.log(means) + estimates / means - 1)

        return sample

    def _runs(self, rung: Rung, count: int) -> Measuring[Array]:
        """The study's own stream makes equal runs on a level that changes nothing."""
        name, (plan, levels) = self._name([rung]), self._resolved([rung], self._needs)
        sampler = self._run.sampler(name, self._job, plan, levels)
        yield Round({sampler: count * sampler.width}, "measuring the error")
        return finished_runs(self._run.tallies[name], levels[0].steps)[2][:count, -1]
