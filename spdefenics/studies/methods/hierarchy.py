"""The levels of a multilevel estimate: their scheme, steps and modes, and how their bias falls."""

import itertools
import math
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spdefenics.model.noise import Modes
from spdefenics.model.noises.pointwise import PointwiseNoise
from spdefenics.model.problem import Problem
from spdefenics.model.time_grid import TimeGrid
from spdefenics.observers.kinds import scalar_names
from spdefenics.observers.observable import Observable
from spdefenics.planning import advice, orders
from spdefenics.planning.advice.theorem import irregularities
from spdefenics.planning.cost import sample_work
from spdefenics.planning.memory import Needs
from spdefenics.planning.method import chosen_method, is_left_out, stored_method
from spdefenics.planning.plan import Plan
from spdefenics.planning.setup import Setup
from spdefenics.results.record import Record
from spdefenics.runtime.errors import Error
from spdefenics.runtime.parallel import WORLD, together
from spdefenics.schemes.registry import traits_by_name
from spdefenics.stepping.kept import has_bare_root
from spdefenics.stepping.paths import Paths
from spdefenics.stepping.resolution import Resolution
from spdefenics.stepping.scheme import is_guarded
from spdefenics.studies.methods.multilevel import LEAST_LEVELS, Decay

PILOT = 32  # samples on a new level

_BLOCK_WORK = 3e8  # multiply-adds that a level's first block may take, however few samples it needs
_MOST_MODES = 2048
_MOST_WORK, _MOST_STEPS = 1e11, 2**20  # of a level's first samples, if only a warning asks for it
_MOST_DOUBLINGS = 5  # of the steps, beyond which a reaction counts as stiff at any step
_TRIED, _UNSOUND = 16, 0.002  # paths, and the share of their steps that the guard may reject
_NEARLY = 0.75  # the step's error keeps pace with the mesh's if it falls this share as fast


@dataclass(frozen=True)
class Method:
    """With `auto`, an estimate may also extrapolate, and leave coarse levels out of the sum."""

    settings: Mapping[str, Any]
    auto: bool


def method_for(problem: Problem, stated: Mapping[str, Any], stored: Record | None) -> Method:
    """Return the method, given the settings. A `stored` run keeps its own."""
    auto = is_left_out(stated["scheme"])
    if stored and (kept := stored_method(stated, stored["settings"])):
        return Method(kept, auto and stored["options"]["auto"])
    return Method(chosen_method([problem], stated), auto)


class Hierarchy:
    """Levels that each halve the mesh and multiply the steps by `ratio`. Collective.

    The steps are chosen for the `quantity`, or are those of an `earlier` run.

    Attributes:
        levels: Those added so far, coarsest first.
        decays: How the bias falls, for each observable that is a number.
    """

    def __init__(
        self, setup: Setup, method: Method, quantity: Observable, earlier: Record | None
    ) -> None:
        self._setup, self._method, self._quantity = setup, method, quantity
        self.levels: list[Resolution] = []
        self._plan, first = self._resolve(setup.grid)
        fields = first.fields.items()
        growing = ((n, f) for n, f in fields if not isinstance(setup.noises[n].modes, int))
        beta = orders.regularity(setup.problem, growing)
        self._bias = orders.Bias(setup.problem, setup.settings, first, beta)
        if earlier:
            self.ratio: int = earlier["method"]["step_ratio"]
            parts = earlier["layout"]["levels"][0]["steps"] // first.steps
        else:
            space, time = self._bias.orders(quantity)
            self.ratio = 1 if setup.problem.is_steady else 2 if time >= _NEARLY * space else 4
            parts = self._first_division(first)
        self._coarsest = _divided(first, parts)
        with together():
            case = setup.review.case(first, setup.observables)
            is_regular = method.auto and not irregularities(case)
        names = scalar_names(setup.observables)
        self.decays = [self._decay(setup.observables[name], is_regular) for name in names]

    def add_level(self) -> tuple[Plan, list[Resolution]]:
        """Return the plan for one more level, and that level with the one below it, if any."""
        fine = self._coarsest
        if self.levels:
            self._plan, fine = self._resolve(self.levels[-1].grid.divided(self.ratio))
        self.levels.append(fine)
        return self._plan, self.levels[:-3:-1]

    def can_afford_next(self) -> bool:
        """Say whether one more level is cheap enough to try unasked."""
        return self._can_afford(self.levels[-1], 1)

    def has_better_method(self) -> bool:
        """Say whether another scheme, or lumping, would raise the quantity's order."""
        return bool(self._bias.remedies(self._quantity))

    def about_modes(self) -> Iterator[str]:
        """Yield a warning if the last level could not give a noise more modes."""
        below = self.levels[-2].fields if len(self.levels) > 1 else {}
        if any(self._modes(n) == _MOST_MODES <= f.report.modes for n, f in below.items()):
            yield f"The noise stopped growing at {_MOST_MODES} modes; the bias leaves out the rest."

    def _resolve(self, grid: TimeGrid) -> tuple[Plan, Resolution]:
        setup = self._setup
        refines = [setup.settings.refine + level for level in range(len(self.levels) + 1)]
        needs = Needs(
            samples=self._samples_at_once() if setup.noises else 1,
            refines=refines + refines[:-1],
            observables=[o for o in setup.observables.values() if o.shape != "curve"],
            fields=len(setup.problem.unknowns) + len(setup.observables),
        )
        plan, level = setup.finest(
            needs, grid=grid, modes={n: self._modes(n) for n in setup.noises}
        )
        return plan, replace(level, is_compared=True)

    def _modes(self, name: str) -> Modes:
        """Return a noise's modes on the next level."""
        noise = self._setup.noises[name]
        if isinstance(noise.modes, int):
            return noise.modes
        if noise.needs_no_basis:
            return "all"
        if not self.levels:
            return None
        if isinstance(noise, PointwiseNoise) and not self._setup.settings.plain:
            last = self.levels[-1].fields[name]  # one that is nearly whole stays whole
            return 2 * last.size if 2 * last.size < last.space.dofs else sys.maxsize
        return min(_MOST_MODES, self.levels[0].fields[name].report.modes * 2 ** len(self.levels))

    def _samples_at_once(self) -> int:
        """Return the samples to size the next level's blocks for. Wide ones are quick on a small
        mesh, but a costly level should compute none in vain, and should feed every rank."""
        problem, work = self._setup.problem, 1.0
        if self.levels:
            last_pair = sum(sample_work(problem, level) for level in self.levels[-2:])
            work = last_pair * self.ratio * 2**problem.domain.dim
        return max(PILOT // 2, int(_BLOCK_WORK / work) * WORLD.size)

    def _first_division(self, level: Resolution) -> int:
        """Return into how many parts to cut the stated steps, if they are unstable or too long for
        the longest wave. Levels that all lose its phase or its variance may agree by chance."""
        setup, rates, T = self._setup, level.rates, self._setup.problem.T
        turn = rates.longest_wave * T
        if setup.problem.drivers:
            least = turn / 2 * rates.has_lasting_waves(level.grid.longest / 4)
        else:
            least = math.sqrt(turn**3 / 12) * (T * rates.wave_decay < 3)

        def are_too_few(parts: int) -> bool:
            if parts * level.steps < least:
                return True
            warnings = setup.review.check(
                _divided(level, parts), setup.observables, advice.OF_STEPS
            )
            return any(warning.cure == "steps" and not warning.gradual for warning in warnings)

        parts = 1
        while are_too_few(parts):
            parts *= 2
            if not self._can_afford(_divided(level, parts), LEAST_LEVELS - 1):
                return 1
        # The guard's shorter steps are dear, and their error does not fall with the levels'.
        finer = (_divided(level, parts * 2**more) for more in range(_MOST_DOUBLINGS + 1))
        affordable = itertools.takewhile(lambda x: self._can_afford(x, LEAST_LEVELS - 1), finer)
        return next((x.steps // level.steps for x in affordable if self._is_mild(x)), parts)

    def _is_mild(self, level: Resolution) -> bool:
        """Say whether the guard lets nearly all steps of a few fixed paths stand."""
        problem, settings = self._setup.problem, self._setup.settings
        is_linear = not any(t.reads.unknowns for t in problem.terms if t.role != "noise")
        if is_linear or problem.is_steady or not is_guarded(settings, level.scheme):
            return True
        paths = Paths(problem, replace(settings, seed=0), [level], width=_TRIED)
        unsound, allowed = paths.levels[0].system.was_unsound[0], _UNSOUND * _TRIED * level.steps
        with suppress(Error), np.errstate(all="ignore"):  # the run itself will say why
            paths.start(0, _TRIED)
            while paths.step < paths.steps and allowed >= 0:
                paths.advance(paths.step + 1)
                allowed -= unsound.sum()
        return allowed >= 0

    def _can_afford(self, level: Resolution, further: int) -> bool:
        """Say whether a level that lies so many `further` on is cheap enough to try unasked."""
        problem = self._setup.problem
        growth = (self.ratio * 2**problem.domain.dim) ** further
        work = sample_work(problem, level) * growth * PILOT / 2
        return work <= _MOST_WORK and level.steps * self.ratio**further <= _MOST_STEPS

    def _decay(self, observable: Observable, is_regular: bool) -> Decay:
        problem, method = self._setup.problem, self._method
        space, time = self._bias.orders(observable)
        time = math.inf if problem.is_steady else time * math.log2(self.ratio)
        # With rough noise, Euler's error changes sign on its way to 0. A jump's falls erratically.
        is_orderly = not (problem.bounds or problem.switches or has_bare_root(problem, {}))
        is_smooth = self._bias.beta >= 2 or problem.is_steady
        is_orderly &= is_smooth or traits_by_name(self._setup.settings.scheme).keeps_variances
        if method.auto and is_orderly and observable.expands and time >= _NEARLY * space:
            return Decay(space, time if time < space else space + 1, is_regular)
        return Decay(min(space, time))


def _divided(level: Resolution, parts: int) -> Resolution:
    return replace(level, grid=level.grid.divided(parts))
