"""The error budget: what the steps, the mesh and the noise's truncation add to each mean's error.

Each is measured on a ladder: a few paths with the same noise, on two or three levels that differ
in that one thing. Levels are counted in halvings from the run's own, and are coarser where such
ones exist and still resolve the equation's scales.
"""

import functools
import math
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spdefenics.blocks.block import LANES, Array
from spdefenics.model.noise import Modes
from spdefenics.model.time_grid import TimeGrid
from spdefenics.observers.observable import Observable
from spdefenics.observers.observer import CoupledObservers
from spdefenics.planning.advice.case import Shortfall, Values
from spdefenics.planning.advice.noise import has_no_limit
from spdefenics.planning.cost import sample_work
from spdefenics.planning.infinite import why_infinite
from spdefenics.planning.memory import Needs
from spdefenics.planning.orders import Bias, finer_modes, regularities
from spdefenics.planning.plan import OutOfMemory, Plan
from spdefenics.planning.setup import Setup
from spdefenics.results.whole_error import SOURCES
from spdefenics.runtime.parallel import together
from spdefenics.sampling.richardson import mean_and_stderr, tail
from spdefenics.sampling.tally import Tally
from spdefenics.stepping.paths import Paths
from spdefenics.stepping.resolution import Resolution
from spdefenics.studies.driver import BUDGET, Round, Run

_SHARE = 0.05  # of the run's work, for each ladder
_FEWEST_STEPS, _FEWEST_ACROSS = 8, {1: 8, 2: 8, 3: 5}  # of a level that is coarser than the run
_STEP_OVERHEAD = 3e5  # multiply-adds that take as long as Python does for a step
_FREE, _WORTHWHILE = 5e8, 2e10  # multiply-adds: for a third level, and to avoid a "?"

type Measuring[T] = Generator[Round, None, T]


class Rung(NamedTuple):
    """A level of a ladder: halvings of the run's mesh and of its steps, and whether it has more
    modes."""

    mesh: int = 0
    steps: int = 0
    modes: int = 0


class Part(NamedTuple):
    """One source's signed errors by observable, their standard errors, and what to say of them."""

    error: Array
    stderr: Array
    notes: list[str]


class Coupled:
    """A job that keeps each sample's observables at T, on every level."""

    def __init__(self, observables: Mapping[str, Observable], paths: Paths) -> None:
        observers = CoupledObservers(paths.levels[0].system.problem, observables, paths)
        tracks = observers.tracks  # to hold the observers would keep the paths alive
        self.paths, paths.reads_static = paths, lambda n: tracks
        self._observers, self.state, self.record = observers, observers.state, observers.record

    def finish(self) -> Tally:
        """Return the finished block's values."""
        values = {"observables": self._observers.read()}
        return Tally.of_block(self.paths.first, self.paths.count, {}, values=values)


class Budget:
    """Measures the errors of a finished run, at the resolution `base`.

    `samples[observable, sample]` are the run's own, and `states` some that one of its paths took.
    The jobs' names end in `suffix`.

    Attributes:
        spread: The standard deviation of each observable between the ladders' own paths.
    """

    _takes_longer_steps = True  # on the ladders of the mesh and the modes, which halves their cost
    _most_paths = 4096

    def __init__(
        self,
        run: Run,
        setup: Setup,
        base: Resolution,
        samples: Array,
        states: Sequence[Values],
        suffix: str = "",
    ) -> None:
        self._run, self._setup, self._base, self._suffix = run, setup, base, suffix
        self._numbers = {n: o for n, o in setup.observables.items() if o.shape == "number"}
        self._states, self._count = states, samples.shape[1]
        self._sizes = np.sqrt((samples**2).mean(axis=1))
        self._spreads = samples.std(axis=1)
        self._rounding = 1e-12 * max((abs(u).max() for x in states for u in x.values()), default=0)
        self._seen: list[Array] = []

    @property
    def spread(self) -> Array | None:
        seen = np.concatenate(self._seen, axis=-1) if self._seen else np.zeros((0, 0))
        return seen.std(axis=-1, ddof=1) if seen.shape[-1] > 1 else None

    def rounds(self) -> Measuring[xr.Dataset]:
        """Collective. Return the budget's variables. Nothing that fails here stops the study."""
        setup, base, settings = self._setup, self._base, self._setup.settings
        if why := setup.why_no_budget:
            return self._dataset(dict.fromkeys(SOURCES, self._unknown(f"{why}.")))
        with together():
            scales = setup.review.scales(base, self._numbers, self._states)
            of_mesh, of_steps = scales.of_mesh, scales.of_steps(base.grid)
        in_space, in_time = (
            Bias(setup.problem, settings, base, beta) for beta in regularities(setup.problem, base)
        )
        measures, parts = list(setup.measures), dict.fromkeys(SOURCES, self._nothing())
        is_model = setup.mesh_is_model(base)
        coarsest = 0 if is_model else self._coarsest_mesh(of_mesh)
        coarser, longer = -int(coarsest < 0), 0
        if not setup.problem.is_steady or setup.problem.static_reads.t:
            orders = [in_time.orders(o).time for o in self._numbers.values()]
            lowest = self._coarsest_steps(of_steps)
            rung = functools.partial(Rung, coarser)
            parts["steps"] = yield from self._part("steps", rung, lowest, of_steps, orders, 2)
            is_small = abs(parts["steps"].error) < 0.01 * self._sizes + 3 * parts["steps"].stderr
            longer = -int(lowest < 0 and is_small.all() and self._takes_longer_steps)
        if not is_model:
            orders = [in_space.orders(o).space for o in self._numbers.values()]
            rung = functools.partial(Rung, steps=longer)
            highest = 2 * settings.degree
            parts["mesh"] = yield from self._part("mesh", rung, coarsest, of_mesh, orders, highest)
        if self._modes(Rung(modes=1)) != self._modes(Rung()):
            rung = functools.partial(Rung, 0, longer)
            orders = [math.inf] * len(self._numbers)
            parts["modes"] = yield from self._part("modes", rung, 0, Shortfall(), orders, 0)
        setup.measures[:] = measures

        for row, observable in enumerate(self._numbers.values()):
            if not is_model and (cause := why_infinite(setup.problem, observable)):
                parts["mesh"] = _without(
                    parts["mesh"], row, f"{cause}. Observe something smoother."
                )
            for source, remedy in in_time.remedies(observable).items():
                parts[source].notes[row] = parts[source].notes[row] or remedy
        return self._dataset(parts)

    def _part(
        self,
        source: str,
        rung: Callable[[int], Rung],
        lowest: int,
        shortfall: Shortfall,
        orders: Sequence[float],
        highest: float,
    ) -> Measuring[Part]:
        """Measure one source from the level `lowest` up. If levels fail or do not settle,
        try finer ones."""
        part = self._unknown(self._setup.review.about(source, shortfall))
        for first in dict.fromkeys([lowest, *range(max(lowest, 0), max(lowest, 0) + 5, 2)]):
            if not (levels := [1, 0] if source == "modes" else self._ladder(rung, first)):
                break
            try:
                part, settled = yield from self._climb(source, levels, rung, orders, highest)
            except OutOfMemory:
                return self._unknown("a finer level would not fit. Allow more memory.")
            except Exception as error:  # a user's own observer or scheme may raise any
                part = self._unknown(f"another level failed: {error}")
                if first >= 0:
                    break
            else:
                if settled:
                    break
        return part

    def _ladder(self, rung: Callable[[int], Rung], lowest: int) -> list[int]:
        """Return the levels, finest first. There are none if those that resolve are too dear."""
        allowed = _SHARE * self._count * self._work(Rung())

        def is_cheap(level: int, limit: float) -> bool:
            return level <= 0 or LANES * self._work(rung(level), LANES) <= max(allowed, limit)

        if lowest > 0 and not (lowest < 12 and is_cheap(lowest + 1, _WORTHWHILE)):
            return [1, 0] if lowest == 1 else []
        top = lowest + 1 + is_cheap(lowest + 2, _FREE)
        return list(dict.fromkeys([*range(top, lowest - 1, -1), 0]))

    def _climb(
        self,
        source: str,
        levels: list[int],
        rung: Callable[[int], Rung],
        orders: Sequence[float],
        highest: float,
    ) -> Measuring[tuple[Part, bool]]:
        """Return a ladder's errors, and whether its differences settle."""
        rungs, setup = [rung(level) for level in levels], self._setup
        sample = self._sampling(rungs, 1 + SOURCES.index(source))
        in_a_row = sum(level == levels[0] - index for index, level in enumerate(levels[:3]))
        count = self._paths(rungs)
        while True:
            values = yield from sample(count)
            part, settled, own = self._nothing(), True, levels.index(0)
            for row, observable in enumerate(self._numbers.values()):
                # A few paths may not show that an event happens on one level and not on another.
                least = 2 * self._spreads[row] / count * bool(observable.jumps)
                rest = tail(values[:in_a_row, row], orders[row], highest, least)
                gap, noise = mean_and_stderr(values[own, row] - values[0, row], least * bool(own))
                part.error[row] = gap + rest.error * (source != "modes")
                part.stderr[row] = noise + rest.stderr * (source != "modes")
                slight = max(1e-4 * self._sizes[row], self._rounding, self._stderr(row) / 10)
                if not rest.settles and abs(rest.error) > slight:
                    why = "finer levels do not settle, so it may be infinite or far from resolved"
                    advice = setup.review.about(source, Shortfall(why=why))
                    part, settled = _without(part, row, advice), False
            needed = 1.5 * np.fmax(self._stderr(slice(None)), abs(part.error) / 3)
            is_dear = 8 * count > self._count and count * sum(map(self._work, rungs)) > _FREE
            if (
                not (part.stderr > needed).any()
                or is_dear
                or 2 * count > min(self._most_paths, 4 * self._count)
            ):
                break
            count *= 2
        self._seen += [values[own]] * (values.shape[-1] > 1)
        return part, settled

    def _stderr(self, rows: Any) -> Any:
        return self._spreads[rows] / math.sqrt(self._count)

    def _paths(self, rungs: Sequence[Rung]) -> int:
        """Return how many paths a ladder gets. On a small mesh a block costs no more than one."""
        if not self._setup.noises:
            return 1
        work = sum(map(self._work, rungs))
        free = min(64, sum(_STEP_OVERHEAD * self._grid(r.steps).steps for r in rungs) / work)
        paths = max(_SHARE * self._count * self._work(Rung()) / work, free)
        return LANES * int(np.clip(round(paths / LANES), 1, self._most_paths // LANES))

    def _name(self, rungs: Sequence[Rung]) -> str:
        levels = "_".join("h{}k{}j{}".format(*rung) for rung in rungs)
        return BUDGET + levels.replace("-", "m") + self._suffix

    def _sampling(self, rungs: Sequence[Rung], stream: int) -> Callable[[int], Measuring[Array]]:
        """Collective. Return what gives so many paths' values[level, observable, sample]."""
        needs = Needs(samples=self._paths(rungs), observables=self._numbers.values())
        plan, levels = self._resolved(rungs, needs)
        name, job = self._name(rungs), functools.partial(Coupled, self._numbers)
        sampler = self._run.sampler(name, job, plan, levels, stream=stream, setup=self._setup)

        def sample(count: int) -> Measuring[Array]:
            yield Round({sampler: count}, "measuring the error")
            return self._run.tallies[name].per_sample("observables")[..., :count]

        return sample

    def _resolved(self, rungs: Sequence[Rung], needs: Needs) -> tuple[Plan, list[Resolution]]:
        """Collective. Return the plan for some levels, and those."""
        setup, resolver = self._setup, self._setup.resolver
        refines = [setup.settings.refine + rung.mesh for rung in rungs]
        grids = [self._grid(rung.steps) for rung in rungs]
        needs = replace(needs, refines=refines, grids=grids)
        plan, resolver.coarsest = setup.plan(needs, self._modes(rungs[0])), min(refines)
        levels = []
        for rung, refine, grid in zip(rungs, refines, grids, strict=True):
            modes = self._modes(rung) if rung.mesh or rung.modes else None
            level = resolver.resolve(refine, grid, plan, modes=modes)
            levels.append(replace(level, stretch=2.0**-rung.steps))
        return plan, levels

    def _grid(self, halvings: int) -> TimeGrid:
        grid = self._base.grid.divided(2 ** max(halvings, 0))
        return functools.reduce(lambda finer, _: finer.coarsened(), range(-halvings), grid)

    def _modes(self, rung: Rung) -> dict[str, Modes]:
        modes = finer_modes(self._setup.problem, self._base, rung.mesh)
        for name, field in self._base.fields.items() if rung.modes else ():
            if field.report.truncated_variance >= 1e-9 and not has_no_limit(field):
                modes[name] = self._setup.noises[name].more_modes(modes[name])
        return modes

    def _work(self, rung: Rung, samples: float = math.inf) -> float:
        """Return about the multiply-adds of a sample, in a block of so many."""
        base, dim = self._base, self._base.space.domain.dim
        steps = base.steps * 2.0**rung.steps
        step = sample_work(self._setup.problem, base) / base.steps
        # A factor grows faster than the mesh, and noise without a basis takes several solves.
        growth = 2 ** ((dim + 0.3 * (dim - 1)) * rung.mesh) * (1 + 2 * rung.modes)
        return float(steps * (step * growth + _STEP_OVERHEAD / samples))

    def _coarsest_steps(self, shortfall: Shortfall) -> int:
        """Return the lowest level that resolves the problem's times, and has about half the steps
        of the next. Where the size of step changes often, too many have no partner."""
        level = 0
        while level > max(_lowest(shortfall), -2):
            fewer, more = self._grid(level - 1).steps, self._grid(level).steps
            if not _FEWEST_STEPS <= fewer <= 0.55 * more:
                break
            level -= 1
        return max(level, _lowest(shortfall))

    def _coarsest_mesh(self, shortfall: Shortfall) -> int:
        """Return the lowest level that exists and resolves the problem's lengths."""
        domain, level, degree = self._base.space.domain, 0, self._setup.settings.degree
        while level > max(_lowest(shortfall), -2):
            across = degree * (domain.cells / math.factorial(domain.dim)) ** (1 / domain.dim) / 2
            if across < _FEWEST_ACROSS[domain.dim] - 1e-6 or not (parent := domain.coarsened()):
                break
            domain, level = parent, level - 1
        return max(level, _lowest(shortfall))

    def _nothing(self) -> Part:
        count = len(self._numbers)
        return Part(np.zeros(count), np.zeros(count), [""] * count)

    def _unknown(self, why: str) -> Part:
        count = len(self._numbers)
        return Part(np.full(count, np.nan), np.full(count, np.nan), [why] * count)

    def _dataset(self, parts: Mapping[str, Part]) -> xr.Dataset:
        columns = zip(("error", "stderr", "advice"), zip(*parts.values(), strict=True), strict=True)
        return xr.Dataset(
            {f"budget_{key}": (("observable", "source"), np.transpose(x)) for key, x in columns},
            {"source": list(parts)},
        )


def budget_of(run: Run, setup: Setup, level: Resolution, tally: Tally, suffix: str) -> Budget:
    """Return the error budget of a finished `Recording`."""
    samples = np.nan_to_num(tally.per_sample("observables"), posinf=setup.problem.T)
    kept = np.nan_to_num(tally.sums["path"]).swapaxes(0, 1)
    some = kept[[len(kept) // 2, -1]] if len(kept) > 2 else kept
    states = [dict(zip(setup.problem.unknowns, state, strict=True)) for state in some]
    return Budget(run, setup, level, samples, states, suffix)


def _lowest(shortfall: Shortfall) -> int:
    """Return the coarsest level that resolves a scale."""
    return math.ceil(math.log2(min(max(shortfall.factor, 1e-3), 1e9)) - 1e-9)


def _without(part: Part, row: int, why: str) -> Part:
    """Return a part in which one observable's error is not known."""
    error, stderr, notes = part.error.copy(), part.stderr.copy(), list(part.notes)
    error[row], stderr[row], notes[row] = np.nan, np.nan, why
    return Part(error, stderr, notes)
