"""Choose a run's time grid, from its problem, its mesh, its kept times and its seed alone.

The grid starts with steps that resolve the equation's own times. Pilots then say how far it moves
the fields, and it is refined where that error arises, until little more is needed.
"""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from spdefenics.blocks.block import LANES, Array
from spdefenics.blocks.factor import factor_entries
from spdefenics.model.noise import Modes
from spdefenics.model.time_grid import TimeGrid
from spdefenics.observers.observable import Observable
from spdefenics.planning.advice.case import Values
from spdefenics.planning.cost import sample_work
from spdefenics.planning.memory import Needs
from spdefenics.planning.orders import Bias, finer_modes, regularities, roughness
from spdefenics.planning.pilots import Antithetic, Findings, Pilots, windows_of
from spdefenics.planning.scales import Scales
from spdefenics.planning.setup import Setup
from spdefenics.runtime.errors import SampleFailed
from spdefenics.runtime.parallel import together
from spdefenics.sampling.sampler import Sampler
from spdefenics.solvers.direct import sharing_factors
from spdefenics.stepping.inner_steps import takes_inner_steps
from spdefenics.stepping.paths import Paths
from spdefenics.stepping.resolution import Resolution
from spdefenics.stepping.scheme import is_guarded

TOLERANCE = 3e-3  # of the fields' means and variances
_LEAST_STEPS = {False: 16, True: 32}  # without noise and with it, so that series can be read
_PER_LIFETIME, _MOST_FOR_PATHS = 4, 8192  # steps that follow a noisy path, and their limit
_MOST_STEPS, _MOST_WORK = 2**18, 2e10  # and the multiply-adds of a sample
_PILOT_WORK = 48  # samples on the final grid, which more pilots may cost
_MOST_HALVINGS = 3  # on the word of one pass
_TRUSTED = 5  # times the tolerance, from which a refinement needs no check
_LARGE = 1000  # dofs, from which pilots take a coarser mesh if they can
_STREAM = 7


class Choice(NamedTuple):
    """A time grid, and some states that a path takes on it."""

    grid: TimeGrid
    states: Sequence[Values] = ()


def chosen_grid(
    setup: Setup,
    start: TimeGrid | None = None,
    *,
    tolerance: float = TOLERANCE,
    refine: int | None = None,
    observables: Mapping[str, Observable] | None = None,
    modes: Mapping[str, Modes] | None = None,
    label: str | None = None,
) -> Choice:
    """Collective. Return a grid that meets a tolerance, and has at least the steps of `start`.

    A run that may be carried on gets equal steps. Only an estimate gives `observables`: its
    levels begin with this grid, and measure its error. `label` is that of a progress bar.
    """
    problem, times = setup.problem, setup.settings.times or ()
    if problem.is_steady:
        return Choice(start or _roots(problem.T, times, 32 if problem.static_reads.t else 1))
    with sharing_factors():
        return _Search(setup, tolerance, refine, observables, modes, label).run(start)


def _roots(T: float, times: Sequence[float], least: int, *, even: bool = False) -> TimeGrid:
    """Return so many steps or more, with ends at the kept times. Their sizes are few."""
    shares = [Fraction(time / T).limit_denominator(10**6) for time in times]
    unit = math.lcm(*(share.denominator for share in shares))
    is_exact = np.allclose(np.array(shares, float) * T, times, 0, 1e-12 * T)
    if is_exact and unit <= max(least, 4 * len(times), 4096 if even else 100):
        return TimeGrid.even(T, unit * math.ceil(least / unit))
    spans = np.diff(np.unique([0, *times, T]))
    if even or len(np.unique(spans.round(12 - int(math.log10(T))))) > 64:
        return TimeGrid.even(T, max(least, 4 * len(times)))
    counts = np.ceil(spans / T * least - 1e-9).clip(1).astype(int)
    sizes: list[float] = []
    for size in spans / counts:  # sizes that differ by rounding share a factor
        sizes.append(next((k for k in sizes if math.isclose(k, size, rel_tol=1e-12)), size))
    return TimeGrid.of_sizes(np.repeat(sizes, counts), T)


class _Search:
    def __init__(
        self,
        setup: Setup,
        tolerance: float,
        refine: int | None,
        observables: Mapping[str, Observable] | None,
        modes: Mapping[str, Modes] | None,
        label: str | None,
    ) -> None:
        self._observables = observables or {}
        self._setup, self._tolerance, self._label = setup, tolerance, label
        self._refine = setup.settings.refine if refine is None else refine
        self._times, self._even = setup.settings.times or (), setup.settings.keep_final
        self._states: Sequence[Values] = ()
        _, level = setup.finest(Needs(samples=LANES, refines=[self._refine]), modes=modes)
        self._level, self._modes = level, modes
        dofs = level.space.layout.total * len(setup.problem.unknowns)
        self._width = LANES if not setup.noises else 64 if dofs < 200 else 32 if dofs < 2000 else 16
        if dofs > _LARGE and not observables and self._may_coarsen():
            self._refine -= 1
            self._modes = finer_modes(setup.problem, level, 0)
        step_work = sample_work(setup.problem, replace(level, grid=TimeGrid.even(1.0, 64))) / 64
        self._most = int(np.clip(_MOST_WORK / step_work, 4096, _MOST_STEPS))
        entries = factor_entries(dofs, level.space.domain.dim)
        self._most_sizes = 1 if self._even else 12 if entries < 1e6 else 4 if entries < 3e7 else 2

    def run(self, start: TimeGrid | None) -> Choice:
        """Refine a grid until its pilots are nearly content, or gain nothing."""
        setup, least = self._setup, self._least(start)
        grid, history = start or self._first(least // 2), list[tuple[float, TimeGrid]]()
        while grid.steps < least // 2 or not self._resolves(grid.divided(2)):
            if 4 * grid.steps > self._most:
                break
            grid = grid.divided(2)
        trusted = _TRUSTED if setup.noises else 1  # one path is soon checked again
        for failures in itertools.count(1):
            try:
                while True:
                    error, finer = self._pass(grid, least)
                    history.append((error, finer))
                    if error <= trusted * self._tolerance or 4 * grid.steps > self._most:
                        return Choice(finer, self._states)
                    if len(history) > 3 and not error < 0.7 * history[-4][0]:
                        return Choice(history[-4][1], self._states)  # steps are not the cause
                    grid = max(finer.coarsened(), grid.divided(2), key=lambda x: x.steps)
                    grid = grid if self._keeps_times(grid) else finer
            except SampleFailed:
                is_safe = is_guarded(setup.settings, self._level.scheme)
                if is_safe or failures > 5 or 8 * grid.steps > self._most:
                    break  # the run itself will say why
                grid = grid.divided(4)
        return Choice(grid.divided(2), self._states)

    def _may_coarsen(self) -> bool:
        """Say whether the pilots can run on a coarser mesh, which has the same errors in time."""
        with together():
            is_resolved = self._scales.of_mesh.factor <= 0.5
        return is_resolved and bool(self._refine or self._setup.problem.domain.coarsened())

    def _least(self, start: TimeGrid | None) -> int:
        """Return the fewest steps. With noise they follow the path, if that is affordable."""
        problem = self._setup.problem
        if self._observables:
            return start.steps if start else 8
        with together():
            needed = _PER_LIFETIME * problem.T * self._scales.pace if problem.drivers else 0
        least = _LEAST_STEPS[bool(problem.drivers)]
        return max(least, 4 * math.ceil(needed / 4)) if needed <= _MOST_FOR_PATHS else least

    @functools.cached_property
    def _scales(self) -> Scales:
        return self._setup.review.scales(self._level, self._observables)

    def _resolves(self, grid: TimeGrid) -> bool:
        with together():
            return self._scales.of_steps(grid).factor <= 1

    def _first(self, steps: int) -> TimeGrid:
        return _roots(self._setup.problem.T, self._times, steps, even=self._even)

    def _keeps_times(self, grid: TimeGrid) -> bool:
        first = self._first(1)
        return grid.refines(first) or first.steps > len(self._times) + 1 >= 64

    def _pass(self, grid: TimeGrid, least: int) -> tuple[float, TimeGrid]:
        """Run pilots. Return the sure error of the halved grid, and the grid that should do."""
        setup, problem = self._setup, self._setup.problem
        grids = [grid.halved(), grid, grid]
        needs = Needs(
            samples=self._width,
            width=self._width,
            refines=3 * [self._refine],
            grids=grids,
            sample_fields=3,
            remedy="Or state run.steps, since choosing them takes more memory than the run.",
        )
        _, fine = setup.finest(needs, grid=grids[0], modes=self._modes)
        fine = replace(fine, is_compared=bool(self._observables))
        levels = [fine, *2 * [replace(fine, grid=grid, stretch=2.0)]]
        kept = [max(grid.nearest(time), 1) for time in (*self._times, problem.T)]
        ends = windows_of(grid.steps, kept)

        def job(width: int) -> Pilots:
            settings = setup.settings
            paths = Paths(problem, settings, levels, width=width, stream=_STREAM, source=Antithetic)
            with together():
                return Pilots(paths, ends)

        sampler = Sampler("pilots", job, [self._width], None, resume=False)
        order, count = self._order(fine), self._width if setup.noises else 1
        # Additive noise then seldom moves a variance, so a doubtful difference is taken for chance.
        keeps_variances = takes_inner_steps(problem, setup.settings, fine.scheme)
        keeps_variances &= bool(problem.drivers) and not roughness(problem, 0).multiplicative
        while True:
            tally = Sampler.extend({sampler: count}, self._label, math.inf)["pilots"]
            found = Findings.of(tally, grid.reported_times(ends), np.isin(ends, kept))
            # The halved grid's errors, by Richardson's rule, as multiples of the tolerance.
            mean, variance, chance = np.array(
                [found.mean, found.variance, found.variance_stderr]
            ) / ((2**order - 1) * self._tolerance)
            sure = max(mean, variance - 2 * chance, 0)
            likely = sure if keeps_variances else max(mean, math.hypot(variance, chance))
            gain = (max(likely, 1) / max(sure, 1)) ** (1 / order)  # of steps, if chance misleads
            if gain < 1.3 or 2 * (2 * count) > _PILOT_WORK * likely ** (1 / order):
                break
            count *= 2
        self._states = sampler.job.states(tally)
        if likely * 2**order <= 1 and grid.steps >= least and self._is_done(grid, found):
            return sure * self._tolerance, grid
        return sure * self._tolerance, self._refined(grid, ends, found, mean, likely, order)

    def _is_done(self, grid: TimeGrid, found: Findings) -> bool:
        return bool(found.parts.max() == 1) and self._resolves(grid)

    def _order(self, level: Resolution) -> float:
        problem, settings = self._setup.problem, self._setup.settings
        bias = Bias(problem, settings, level, regularities(problem, level)[1])
        return max(bias.time_order(level.scheme), 0.5)

    def _refined(
        self, grid: TimeGrid, ends: Array, found: Findings, mean: float, likely: float, order: float
    ) -> TimeGrid:
        """Return the halved grid, refined until its `mean` and `likely` errors should be 1."""
        counts = np.diff(ends, prepend=0).astype(int)
        everywhere = min(max(likely, 1) ** (1 / order), 2**_MOST_HALVINGS, self._most / grid.steps)
        # The guard's halved steps cost a whole block several times what planned ones do.
        guarded = np.ceil(np.log2(found.parts[0]))
        if self._setup.noises:  # other samples need them at other times
            guarded = np.maximum(ndimage.percentile_filter(guarded, 70, 15), guarded * (ends < 3))
        least = math.ceil(math.log2(everywhere) - 0.25) if likely > mean else 0
        depths = guarded + np.maximum(_halvings(found.sources, counts, mean, order), least)
        sizes = np.repeat([size for size, _ in grid.runs], [count for _, count in grid.runs])
        uneven = self._with_few_sizes(sizes, 1 + np.repeat(depths, counts).astype(int))
        everywhere *= 2 ** np.percentile(np.repeat(guarded, counts), 90)
        steps = 2 * grid.steps * everywhere
        if 1.3 * uneven.steps + 4 * len(uneven.sizes) < steps and uneven.steps <= self._most:
            return uneven
        if len(grid.sizes) > 1 or everywhere <= 1:
            return grid.divided(2 * 2 ** max(math.ceil(math.log2(everywhere) - 0.25), 0))
        unit = math.lcm(self._first(1).steps if self._keeps_times(grid) else 1, 4)
        return TimeGrid.even(grid.T, unit * math.ceil(min(steps, self._most) / unit))

    def _with_few_sizes(self, sizes: Array, depths: Array) -> TimeGrid:
        """Halve each step so often, and more where that spares a factor."""
        levels = np.floor(np.log2(sizes.max() / sizes) + 1e-9).astype(int) + depths
        for stride in itertools.count(1):
            more = (levels.min() - levels) % stride
            if len(np.unique(levels + more)) <= self._most_sizes or stride > np.ptp(levels):
                break
        if self._most_sizes == 1:
            more = levels.max() - levels
        parts = 2 ** np.minimum(depths + more, 20)
        pairs = zip((sizes / parts).tolist(), parts.tolist(), strict=True)
        runs = itertools.groupby(pairs, lambda pair: pair[0])
        joined = [(size, sum(count for _, count in row)) for size, row in runs]
        return TimeGrid.of_runs(joined, self._setup.problem.T)


def _halvings(sources: Array, counts: Array, excess: float, order: float) -> Array:
    """Return how often to halve each window's steps, to cut an error by `excess` with few."""
    if excess <= 1:
        return np.zeros(len(counts))
    by_step = np.log2(np.maximum(sources / counts, 1e-300)) / (order + 1)
    for mark in by_step.max() - np.arange(0, 16, 0.125):
        depths = np.ceil(by_step - mark).clip(0, _MOST_HALVINGS)
        left = sources @ 2 ** (-order * depths) / sources.sum()
        if left <= max(1 / excess, 2 * 2 ** (-order * _MOST_HALVINGS)):
            break
    return np.asarray(depths)
