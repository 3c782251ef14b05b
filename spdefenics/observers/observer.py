"""Follow the observables along the paths of one level, or of several coupled ones."""

import graphlib
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray

from spdefenics.blocks.block import Array
from spdefenics.fem.probes import fused_integrals
from spdefenics.model.problem import Problem
from spdefenics.observers.kinds import names_of, scalar_names
from spdefenics.observers.observable import Observable
from spdefenics.observers.probe import Probe, Readings, Reduction
from spdefenics.runtime.errors import InputError
from spdefenics.stepping.level import Level
from spdefenics.stepping.paths import Paths


class Observer:
    """Holds `values[observable, sample]` of the observables that are numbers, which are `names`.

    If it `tracks`, some need `track` after every step of the level. The rest wait for `read`.
    """

    def __init__(
        self, problem: Problem, observables: Mapping[str, Observable], paths: Paths, level: Level
    ) -> None:
        self.names, self._maps = scalar_names(observables), names_of(observables, "map")
        self._readings = Readings(problem, self.names, paths, level)
        self.level, self.values, self._before = level, self._readings.values, self._readings.before
        self._observables, self._censor = observables, level.censor
        self._passages = [i for i, name in enumerate(self.names) if observables[name].is_passage]
        self._probes = {name: Probe(self._readings, name) for name in observables}
        self._measures = {n: observables[n].bind(probe) for n, probe in self._probes.items()}
        self._latest: dict[str, Array] = {}  # of those that are not numbers

        order = _watched_first(self._probes)
        tracked = {name for name in order if self._probes[name].every_step}
        for name in reversed(order):
            if name in tracked:
                tracked |= self._probes[name].watches
        self.tracks = bool(tracked)
        rest = [name for name in order if name not in tracked]
        self._measure_tracked = self._together([name for name in order if name in tracked])
        self._measure_numbers = self._together([name for name in rest if name in self.names])
        self._measure_others = self._together([name for name in rest if name not in self.names])

    def state(self, suffix: object = "") -> dict[str, Array]:
        """Return the live arrays that a checkpoint must hold, under names with a suffix."""
        return {f"values{suffix}": self.values} | {
            f"observer{suffix}_{i}_{j}": array
            for i, probe in enumerate(self._probes.values())
            for j, array in enumerate(probe.states)
        }

    def start(self) -> None:
        """Forget the last block, and look at t = 0."""
        for array in self.state().values():
            array.fill(0)
        self.track(0.0)

    def track(self, t: float) -> None:
        """Measure those that need every step."""
        self._before[:] = self.values
        self._measure_tracked(t)
        if self._censor and self._censor.failed.any():
            np.copyto(self.values, self._before, where=~self._censor.alive)

    def read(self, t: float) -> Array:
        """Return values[observable, sample], with min(passage time, t) for a passage."""
        self._measure_numbers(t)
        values = self.values.copy()
        for row in self._passages:
            np.minimum(values[row], t, out=values[row])
        return values

    def exceedances(self, t: float) -> list[NDArray[np.bool_]]:
        """Return, for each map of probabilities, whether its event holds: [dof, sample in use]."""
        self._measure_others(t)
        return [self._latest[name][:, : self._readings.paths.count] != 0 for name in self._maps]

    def outcomes(self) -> Array:
        """Return the values that `read` found at T, with NaN where a sample's failure left none."""
        if not self._censor:
            return self.values
        outcomes, by_name = self.values.copy(), dict(zip(self.names, self.values, strict=True))
        for row, (name, value) in zip(outcomes, by_name.items(), strict=True):
            row[~(self._censor.alive | self._observables[name].settled(value, by_name))] = np.nan
        return outcomes

    def reductions(self) -> dict[str, Reduction]:
        """Return, by observable, what else it wants kept of a finished block."""
        return {name: probe.reduction for name, probe in self._probes.items() if probe.reduction}

    def _together(self, names: list[str]) -> Callable[[float], None]:
        """Bind a function that measures some observables in turn, with one kernel for integrals."""
        if not names:
            return lambda t: None
        integrals = [integral for name in names for integral in self._probes[name].integrals]
        readings, latest = self._readings, self._latest  # not self: a cycle would keep the blocks
        operations = fused_integrals(readings.symbols.space, readings.blocks, integrals)
        rows = [self.names.index(name) for name in names if name in self.names]
        numbers = [(self.values[row], self._measures[self.names[row]]) for row in rows]
        others = {name: self._measures[name] for name in names if name not in self.names}
        checked = np.array([row for row in rows if row not in self._passages], int)
        time = readings.symbols.t.value

        @np.errstate(all="ignore")  # lanes that are not in use may hold anything
        def measure(t: float) -> None:
            time[()] = t
            for operation in operations:
                operation()
            for row, number in numbers:
                row[:] = number(t)
            readings.require_finite(
                readings.values[checked], lambda i: readings.names[checked[i]], t
            )
            for name, other in others.items():
                latest[name] = other(t)

        return measure


def _watched_first(probes: Mapping[str, Probe]) -> list[str]:
    watches = {name: sorted(probe.watches) for name, probe in probes.items()}
    try:
        return list(graphlib.TopologicalSorter(watches).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(error.args[1])
        raise InputError(f"observe: these read each other in a circle: {circle}.") from None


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
        self.tracks = bool(self._tracking)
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
        return np.array([observer.read(paths.T)[:, : paths.count] for observer in self.by_level])
