"""Follow the observables along one level's paths."""

import graphlib
import weakref
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray

from spdefenics.blocks.block import Array, new_block
from spdefenics.fem.probes import fused_integrals
from spdefenics.fem.symbols import Symbols
from spdefenics.model.problem import Problem
from spdefenics.observers.kinds import names_of, scalar_names
from spdefenics.observers.observable import Observable
from spdefenics.observers.probe import Probe
from spdefenics.observers.totals import Keepsake
from spdefenics.runtime.errors import InputError, SampleFailed
from spdefenics.stepping.level import Level
from spdefenics.stepping.paths import Paths

_MODEST = 1e30


class Observer:
    """Holds `values[observable, sample]` of the observables that are numbers, which are `names`.

    If it `tracks`, some need `track` after every step of the level. The rest wait for `read`.
    """

    def __init__(
        self, problem: Problem, observables: Mapping[str, Observable], paths: Paths, level: Level
    ) -> None:
        self.level = level
        self.symbols = Symbols(problem, level.resolution.space, level.system.random)
        self.blocks = {self.symbols.u[name]: block for name, block in level.u.items()}
        self.names, self._maps = scalar_names(observables), names_of(observables, "map")
        self.values, self.before = (new_block(len(self.names), paths.width) for _ in range(2))
        self._observables, self._censor = observables, level.censor
        self._paths, self._time = paths, self.symbols.t.value
        self._passages = [i for i, name in enumerate(self.names) if observables[name].is_passage]
        self._probes = {name: Probe(self, name) for name in observables}
        self._measures = {n: each.bind(self._probes[n]) for n, each in observables.items()}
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
        self.before[:] = self.values
        self._measure_tracked(t)
        if self._censor and self._censor.failed.any():
            np.copyto(self.values, self.before, where=~self._censor.alive)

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
        return [self._latest[name][:, : self._paths.count] != 0 for name in self._maps]

    def outcomes(self) -> Array:
        """Return the values that `read` found at T, with NaN where a sample's failure left none."""
        if not self._censor:
            return self.values
        found, by_name = self.values.copy(), dict(zip(self.names, self.values, strict=True))
        for row, (name, own) in zip(found, by_name.items(), strict=True):
            row[~(self._censor.alive | self._observables[name].settled(own, by_name))] = np.nan
        return found

    def keepsakes(self) -> dict[str, Keepsake]:
        """Return, by observable, what else it wants kept of a finished block."""
        return {name: probe.keepsake for name, probe in self._probes.items() if probe.keepsake}

    def require_finite(self, found: Array, name_of: Callable[[int], str], t: float) -> None:
        """Stop if found[row, sample] is not finite for a sample in use, unless it blows up."""
        if self._censor and t and len(found):
            # A NaN from a modest state is a fault of the observable, and no blow-up.
            undefined = np.isnan(found).any(axis=0) & self._censor.alive
            for lane in np.flatnonzero(undefined):
                undefined[lane] = (
                    max(abs(u[:, lane]).max() for u in self.level.u.values()) < _MODEST
                )
            self._censor.inspect(np.where(undefined, 0, found))
            found = np.where(self._censor.alive, found, 0)
        finite = np.isfinite(found[:, : self._paths.count])
        if not finite.all():
            row, lane = np.argwhere(~finite)[0]
            raise SampleFailed(
                f"The observable {name_of(row)!r} is not finite for sample "
                f"{self._paths.first + lane} at t = {t:.6g}. Check that it is defined for every "
                "value of the solution, and that the solution does not blow up."
            )

    def _together(self, names: list[str]) -> Callable[[float], None]:
        """Bind a function that measures some observables in turn, with one kernel for integrals."""
        if not names:
            return lambda t: None
        integrals = [each for name in names for each in self._probes[name].integrals]
        operations = fused_integrals(self.symbols.space, self.blocks, integrals)
        rows = [self.names.index(name) for name in names if name in self.names]
        numbers = [(self.values[row], self._measures[self.names[row]]) for row in rows]
        others = {name: self._measures[name] for name in names if name not in self.names}
        checked = np.array([row for row in rows if row not in self._passages], int)

        this = weakref.proxy(self)  # a cycle would keep the blocks alive

        @np.errstate(all="ignore")  # lanes that are not in use may hold anything
        def measure(t: float) -> None:
            this._time[()] = t
            for operation in operations:
                operation()
            for row, number in numbers:
                row[:] = number(t)
            this.require_finite(this.values[checked], lambda i: this.names[checked[i]], t)
            for name, other in others.items():
                this._latest[name] = other(t)

        return measure


def _watched_first(probes: Mapping[str, Probe]) -> list[str]:
    watches = {name: sorted(probe.watches) for name, probe in probes.items()}
    try:
        return list(graphlib.TopologicalSorter(watches).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(error.args[1])
        raise InputError(f"observe: these read each other in a circle: {circle}.") from None
