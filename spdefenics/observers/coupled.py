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
            (observer, stride)
            for observer, stride in zip(self.by_level, paths.strides, strict=True)
            if observer.tracks
        ]
        self.state = {
            name: array
            for index, observer in enumerate(self.by_level)
            for name, array in observer.state(index).items()
        }

    def record(self, n: int) -> None:
        """Follow what needs every step, after n steps of the finest level."""
        for observer, stride in self._tracking:
            if n == 0:
                observer.start()
            elif n % stride == 0:
                observer.track(n // stride * observer.level.k)

    def read(self) -> Array:
        """Return the values at T, [level, observable, sample in use]."""
        paths = self._paths
        return np.array([each.read(paths.T)[:, : paths.count] for each in self.by_level])
