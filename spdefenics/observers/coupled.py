"""The same observables on every level of coupled paths."""

from collections.abc import Mapping

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.model.problem import Problem
from spdefenics.observers.observable import Observable
from spdefenics.observers.observer import Observer
from spdefenics.stepping.paths import Paths


class CoupledObservers:
    """`by_level` has an observer for each level, and `state` all that a checkpoint must hold."""

    def __init__(
        self, problem: Problem, observables: Mapping[str, Observable], paths: Paths
    ) -> None:
        self._paths = paths
        self.by_level = [Observer(problem, observables, paths, level) for level in paths.levels]
        self._tracking = [
            (observer, ends)
            for observer, ends in zip(self.by_level, paths.ends, strict=True)
            if observer.tracks
        ]
        self.state = {
            name: array
            for index, observer in enumerate(self.by_level)
            for name, array in observer.state(index).items()
        }

    def record(self, n: int) -> None:
        """Follow what needs every step, after n steps of the finest level."""
        for observer, ends in self._tracking:
            if n == 0:
                observer.start()
            elif n in ends:
                observer.track(observer.level.grid.time(ends.index(n)))

    def read(self) -> Array:
        """Return the values at T, [level, observable, sample in use]."""
        paths = self._paths
        return np.array([each.read(paths.T)[:, : paths.count] for each in self.by_level])
