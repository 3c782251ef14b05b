"""The one time loop: a block of samples on one or more levels, driven by the same noise."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.model.inputs.random import INITIAL
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings
from spdefenics.model.time_grid import TimeGrid
from spdefenics.noise.coupling import coupling
from spdefenics.noise.processes.process import Process, View
from spdefenics.noise.streams import Philox, Source
from spdefenics.runtime.errors import SampleFailed
from spdefenics.runtime.shared_memory import pooling
from spdefenics.solvers.solver import SolveFailed
from spdefenics.stepping.inner_steps import like_its_own
from spdefenics.stepping.level import Level
from spdefenics.stepping.resolution import Resolution
from spdefenics.stepping.scheme import is_guarded

MOVED = "moved"  # begins the names of what the bounds' limiters have recorded
_ONCE = TimeGrid.even(1.0, 1)  # a random input is drawn as step 0 of this grid


class Paths:
    """Samples `first` to `first + count − 1`, after `step` of the finest `grid`'s `steps`.

    Construction is collective. The first resolution is the finest in every respect. Paths with
    different numbers `stream` are independent. `source` gives all noises and random inputs their
    normals.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        resolutions: Sequence[Resolution],
        *,
        width: int,
        stream: int = 0,
        source: Source = Philox,
    ) -> None:
        finest = resolutions[0]
        self.T, self.steps, self.width = problem.T, finest.steps, width
        self.grid = finest.grid
        # For each level, the finest steps at which its own steps end.
        self.ends = [self.grid.ends_of(resolution.grid) for resolution in resolutions]
        self.first = self.count = self.step = 0
        self._streams = source, (settings.seed, stream)
        # Whether `record(n)` reads unknowns with no time derivative, which may cost a solve.
        self.reads_static: Callable[[int], bool] = lambda n: True
        views = {
            name: [
                View(
                    resolution.fields[name],
                    _ONCE if name in problem.random else resolution.grid,
                    coupling(field, resolution.fields[name]),
                )
                for resolution in resolutions
            ]
            for name, field in finest.fields.items()
        }
        with pooling():
            self._processes: dict[str, Process] = {}
            for name, field in finest.fields.items():
                key = (settings.seed, stream, *_stream_of(problem, name))
                self._processes[name] = field.process(source, key, views[name], width)
            self._inputs = {name: self._processes.pop(name) for name in problem.random}
            self._kept_inputs = _kept_inputs(problem)
            self.levels = [
                Level(problem, settings, resolution, self._increments(index), width)
                for index, resolution in enumerate(resolutions)
            ]

    def _increments(self, level: int) -> dict[str, Array]:
        sources = self._processes | self._inputs
        return {name: process.increments[level] for name, process in sources.items()}

    @property
    def state(self) -> dict[str, Array]:
        """The live arrays that, with `step`, say where the block is."""
        blocks = [u for level in self.levels for u in level.u.values()]
        blocks += [total for process in self._processes.values() for total in process.sums]
        blocks += [block for level in self.levels for block in level.memory]
        state = {f"state{index}": block for index, block in enumerate(blocks)}
        # A sample that is given another's state must get its inputs too.
        drawn = {id(x): x for name in self._kept_inputs for x in self._inputs[name].increments}
        state |= {f"random{index}": block for index, block in enumerate(drawn.values())}
        limiters = [level.bounds.limiter for level in self.levels if level.bounds]
        return state | {f"{MOVED}{index}": x.ledger for index, x in enumerate(limiters)}

    def moved(self) -> dict[str, Array]:
        """Return sums for a tally: by bound, the samples' shares of moved mass, and their count.

        The keys tell the finest level's size, since only a study's finest must be sound.
        """
        if not (bounds := (level := self.levels[0]).bounds):
            return {}
        alive = level.censor.alive[: self.count] if level.censor else True
        size, limiter = self.steps * level.resolution.space.whole_cells, bounds.limiter
        return {
            f"{MOVED} {size} {key}": np.array([shares[: self.count].sum(where=alive), self.count])
            for key, shares in zip(limiter.keys, limiter.ledger, strict=False)
        }

    def start(self, first: int, count: int) -> None:
        """Begin a block at t = 0."""
        self.first = first
        self._draw(self._kept_inputs)
        self.resume(first, count, 0)
        self._on_each_level(lambda level: level.start(count))

    def resume(self, first: int, count: int, step: int) -> None:
        """Go on with a block whose `state` has been filled in."""
        self.first, self.count, self.step = first, count, step
        for process in self._processes.values():
            process.seek(first)
        self._draw([name for name in self._inputs if name not in self._kept_inputs])
        self._on_each_level(lambda level: level.system.take_up_inputs(count))
        for level in self.levels:
            level.refresh()
            if level.halving:
                level.halving.origin = *self._streams, first

    def conform(self) -> None:
        """Make a state that was set from outside meet Dirichlet data and lines without dt."""
        self._on_each_level(lambda level: level.conform(self.grid.time(self.step), self.count))

    def _draw(self, inputs: Sequence[str]) -> None:
        try:
            for name in inputs:
                self._inputs[name].seek(self.first)
                self._inputs[name].advance(0)
        except SolveFailed as failure:
            raise self._error(failure, self.levels[0], 0) from None

    def _on_each_level(self, act: Callable[[Level], None]) -> None:
        for level in self.levels:
            try:
                act(level)
            except SolveFailed as failure:
                raise self._error(failure, level, self.step) from None

    def increment(self, name: str, first: int, step: int) -> Array:
        """Draw a noise's increment for some step of the block from `first`, on the finest level."""
        self._processes[name].seek(first)
        self._processes[name].advance(step)
        self._processes[name].seek(self.first)
        return self._processes[name].increments[0]

    def advance(
        self,
        stop: int,
        record: Callable[[int], None] | None = None,
        supplied: Mapping[str, Callable[[int], None]] | None = None,
    ) -> None:
        """Go to the fine step `stop`, calling `record(n)` after each.

        `supplied[name](n)` fills in a noise's increments, in place of its stream.
        """
        streams = {name: process.advance for name, process in self._processes.items()}
        draws = list((streams | dict(supplied or {})).values())
        levels, count = list(zip(self.levels, self.ends, strict=True)), self.count

        def divide(name: str, shares: Sequence[float]) -> Iterator[None]:
            if name in (supplied or {}):
                return like_its_own(level.system.problem, self._processes[name], n, shares)
            return self._processes[name].pieces(self.levels.index(level), n, shares)

        lagging = [(level, ends) for level, ends in levels if level.lags]
        last = self.steps if record else stop  # a pause in a recorded run reads nothing
        level = self.levels[0]  # is blamed if the noise's own solve fails
        try:
            for n in range(self.step + 1, stop + 1):
                for draw in draws:
                    draw(n)
                for level, ends in levels:
                    if n in ends:
                        level.advance(ends.index(n), count, divide)
                if lagging and (n == last or (record and self.reads_static(n))):
                    for level in (level for level, ends in lagging if n in ends):
                        level.catch_up()
                if record:
                    record(n)
        except SolveFailed as failure:
            raise self._error(failure, level, n) from None
        self.step = stop

    def _error(self, failure: SolveFailed, level: Level, n: int) -> SampleFailed:
        sample, resolution = self.first + failure.lane, level.resolution
        t = self.grid.time(n)
        where = (
            f"at t = {t:.6g} (step {level.grid.first_reaching(t)} of "
            f"{resolution.steps}, on {resolution.space.whole_cells} cells)"
        )
        if failure.advice is not None:
            return SampleFailed(f"Sample {sample} failed {where}. {failure.advice}")
        if failure.reason is not None:
            return SampleFailed(
                f"The KSP did not converge ({failure.reason}) for sample {sample} {where}. "
                "Choose another solver in run.petsc_options, or allow the memory for a direct one."
            )
        if failure.row is not None:
            unknown, point = level.system.layout.locate(failure.row)
            where += f", first in {unknown} near ({', '.join(f'{x:.3g}' for x in point)})"
        is_safe = is_guarded(level.system.settings, resolution.scheme)
        remedy = "" if is_safe else " If f is stiff, take more steps or leave out run.scheme."
        return SampleFailed(
            f"Sample {sample} is not finite {where}. Check that f, g and u0 are defined for every "
            f"value that they meet, and that the solution does not blow up.{remedy}"
        )


def _stream_of(problem: Problem, name: str) -> tuple[int, ...]:
    """Name a stream. A random input's follows from its name, so adding another moves none."""
    if name in problem.drivers:
        return (problem.drivers[name].stream,)
    return (0,) if name == INITIAL else (0, *name.encode())


def _kept_inputs(problem: Problem) -> list[str]:
    """Return the random inputs in `state`: all but an initial noise that only u0 reads."""
    walls = (wall for equation in problem.equations.values() for wall in equation.conditions)
    stated = [*problem.terms, *problem.integrals.values(), *(wall.dirichlet for wall in walls)]
    lasts = any(part and INITIAL in part.reads.random for part in stated)
    return sorted(n for n, x in problem.random.items() if lasts or x is not problem.initial_noise)
