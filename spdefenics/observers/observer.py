"""Follow the observables along one level's paths."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from spdefenics.blocks.block import Array, new_block
from spdefenics.fem.forms import Symbols
from spdefenics.fem.probes import Probes, Scalar
from spdefenics.model.observables import Exceedance, Extremum, FirstPassage, Observable
from spdefenics.model.problem import Problem
from spdefenics.runtime.errors import ComputationError
from spdefenics.stepping.level import Level
from spdefenics.stepping.paths import Paths


def scalar_names(observables: Mapping[str, Observable]) -> list[str]:
    """Return the names of the observables that are numbers, not fields."""
    return [name for name, each in observables.items() if not isinstance(each, Exceedance)]


class _Gauges:
    """Observables that are evaluated together."""

    def __init__(
        self, probes: Probes, scalars: Mapping[str, Scalar], names: list[str], width: int
    ) -> None:
        self.names, self.rows = list(scalars), [names.index(name) for name in scalars]
        self.values = new_block(len(scalars), width)
        self.operations = probes.scalars(list(scalars.values()), self.values)


class Observer:
    """`values[observable, sample]` holds running extrema and passage times (inf until then).

    Those need `track` at every step of the level; the others are found only by `read`.
    """

    def __init__(
        self, problem: Problem, observables: Mapping[str, Observable], paths: Paths, level: Level
    ) -> None:
        symbols = Symbols(problem, level.resolution.space)
        probes, names = Probes(symbols, level.u), scalar_names(observables)
        self._paths, self._time, self._step = paths, symbols.t.value, level.k
        self.values = new_block(len(names), paths.width)
        self._passages = [
            (names.index(name), names.index(each.watched), each)
            for name, each in observables.items()
            if isinstance(each, FirstPassage)
        ]
        self._running = [
            (names.index(name), each.sign)
            for name, each in observables.items()
            if isinstance(each, Extremum) and each.running
        ]
        tracked = {row for _, row, _ in self._passages} | {row for row, _ in self._running}
        self.tracks = bool(tracked)
        scalars = {
            name: each
            for name, each in observables.items()
            if not isinstance(each, FirstPassage | Exceedance)
        }
        self._always, self._on_request = (
            _Gauges(
                probes,
                {n: each for n, each in scalars.items() if (names.index(n) in tracked) == always},
                names,
                paths.width,
            )
            for always in (True, False)
        )
        self._events = {
            name: (probes.nodal(each.of), each)
            for name, each in observables.items()
            if isinstance(each, Exceedance)
        }

    def start(self) -> None:
        """Forget the last block, and look at t = 0."""
        for row, _, _ in self._passages:
            self.values[row] = np.inf
        for row, sign in self._running:
            self.values[row] = -sign * np.inf
        self.track(0.0)

    def track(self, t: float) -> None:
        """Update running extrema and passage times."""
        before = self.values.copy()
        self._measure(self._always, t)
        for row, sign in self._running:
            (np.maximum if sign > 0 else np.minimum)(
                self.values[row], before[row], out=self.values[row]
            )
        for row, watched, passage in self._passages:
            beyond = self.values[watched] - passage.threshold
            first = (passage.sign * beyond >= 0) & (self.values[row] == np.inf)
            first[self._paths.count :] = False
            if first.any():
                # Rounding up to a whole step would bias the time, alike on neighbouring levels.
                change = self.values[watched, first] - before[watched, first]
                self.values[row, first] = t - self._step * beyond[first] / change if t else 0

    def read(self, t: float) -> Array:
        """Return values[observable, sample], with min(passage time, t) for a passage."""
        self._measure(self._on_request, t)
        values = self.values.copy()
        for row, _, _ in self._passages:
            np.minimum(values[row], t, out=values[row])
        return values

    def exceedances(self, t: float) -> list[NDArray[np.bool_]]:
        """Return, for each probability field, whether its event holds: [dof, sample in use]."""
        self._time[()] = t
        found = []
        for name, (nodal, event) in self._events.items():
            values = nodal()[:, : self._paths.count]
            self._require_finite([name] * len(values), values, t)
            found.append(event.sign * values > event.sign * event.threshold)
        return found

    def _measure(self, gauges: _Gauges, t: float) -> None:
        if gauges.rows:
            self._time[()] = t
            for operation in gauges.operations:
                operation()
            self._require_finite(gauges.names, gauges.values[:, : self._paths.count], t)
            self.values[gauges.rows] = gauges.values

    def _require_finite(self, names: list[str], values: Array, t: float) -> None:
        if not np.isfinite(values).all():
            row, lane = np.argwhere(~np.isfinite(values))[0]
            raise ComputationError(
                f"The observable {names[row]!r} is not finite for sample "
                f"{self._paths.first + lane} at t = {t:.6g}. Check that it is defined for every "
                "value of the solution, and that the solution does not blow up."
            )
