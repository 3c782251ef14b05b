"""The levels of a multilevel estimate: their scheme, steps and modes, and how their bias falls."""

import math
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from spdefenics.blocks.block import LANES
from spdefenics.model.noise import Modes
from spdefenics.model.noises.pointwise import PointwiseNoise
from spdefenics.model.problem import Problem
from spdefenics.model.time_grid import TimeGrid
from spdefenics.observers.kinds import scalar_names
from spdefenics.observers.observable import Observable
from spdefenics.planning import orders
from spdefenics.planning.advice.theorem import irregularities
from spdefenics.planning.cost import sample_work
from spdefenics.planning.memory import Needs
from spdefenics.planning.method import chosen_method, gains_by_degree, is_left_out, stored_method
from spdefenics.planning.plan import Plan
from spdefenics.planning.setup import Setup
from spdefenics.planning.step_choice import chosen_grid
from spdefenics.results.record import Record
from spdefenics.runtime.parallel import WORLD, together
from spdefenics.schemes.registry import traits_by_name
from spdefenics.stepping.kept import has_bare_root
from spdefenics.stepping.resolution import Resolution
from spdefenics.studies.methods.multilevel import LEAST_LEVELS, Decay

PILOT = 32  # samples on a new level

_BLOCK_WORK = 3e8  # multiply-adds that a level's first block may take, however few samples it needs
_MOST_MODES = 2048
_MOST_WORK, _MOST_STEPS = 1e11, 2**20  # of a level's first samples, if no tolerance asks for it
_FIRST_ERROR, _UNSTABLE = 0.1, 10.0  # of the first level's steps: under the default, and any scheme
_NEARLY = 0.75  # the step's error keeps pace with the mesh's if it falls this share as fast


@dataclass(frozen=True)
class Method:
    """With `auto`, an estimate may also extrapolate, and leave coarse levels out of the sum."""

    settings: Mapping[str, Any]
    auto: bool


def method_for(
    problem: Problem, stated: Mapping[str, Any], stored: Record | None, *, has_degree: bool
) -> Method:
    """Return the method, given the settings. A `stored` run keeps its own."""
    auto = is_left_out(stated["scheme"])
    if stored and (kept := stored_method(stated, stored["settings"])):
        auto = auto and stored["options"]["auto"]
        degree = {"degree": stored["settings"]["degree"]} if auto and not has_degree else {}
        return Method(kept | degree, auto)
    degree = {"degree": 2} if auto and not has_degree and gains_by_degree(problem, stated) else {}
    return Method(chosen_method([problem], {**stated, **degree}) | degree, auto)


class Hierarchy:
    """Levels that each halve the mesh and multiply the steps by `ratio`. Collective.

    The first mesh and its steps are the coarsest that resolve the problem's scales, from the stated
    ones on, or are those of an `earlier` run.

    Attributes:
        levels: Those added so far, coarsest first.
        decays: How the bias falls, for each observable that is a number.
        skipped: How many meshes were too coarse to be a level.
        unresolved: Why no level that can be afforded is to be trusted, if that is so.
    """

    def __init__(
        self, setup: Setup, method: Method, quantity: Observable, earlier: Record | None
    ) -> None:
        self._setup, self._method, self._quantity = setup, method, quantity
        self.levels: list[Resolution] = []
        self.skipped: int = earlier["method"].get("skipped", 0) if earlier else 0
        self.unresolved: str | None = earlier["layout"]["unresolved"] if earlier else None
        grid = TimeGrid.of_runs(earlier["layout"]["grid"], setup.problem.T) if earlier else None
        self._plan, self._coarsest = self._resolve(grid or self._first_grid())
        first = self._coarsest
        if setup.settings.steps is None:
            setup.grid = first.grid
        fields = first.fields.items()
        growing = ((n, f) for n, f in fields if not isinstance(setup.noises[n].modes, int))
        beta = orders.regularity(setup.problem, growing)
        self._bias = orders.Bias(setup.problem, setup.settings, first, beta)
        space, time = self._bias.orders(quantity)
        ratio = 1 if setup.problem.is_steady else 2 if time >= _NEARLY * space else 4
        self.ratio: int = earlier["method"]["step_ratio"] if earlier else ratio
        with together():
            case = setup.review.case(first, setup.observables)
            is_regular = method.auto and not irregularities(case)
        names = scalar_names(setup.observables)
        self.decays = [self._decay(setup.observables[name], is_regular) for name in names]

    def _first_grid(self) -> TimeGrid:
        """Skip the meshes that miss the problem's lengths, and return the steps for the next."""
        setup, observed = self._setup, {"": self._quantity}
        tolerance = _FIRST_ERROR if self._method.auto else _UNSTABLE
        start = setup.grid if setup.settings.steps else None
        while True:
            setup.resolver.coarsest = refine = setup.settings.refine + self.skipped
            modes = {name: self._modes(name) for name in setup.noises}
            grid, states = chosen_grid(
                setup, start, tolerance=tolerance, refine=refine, observables=observed, modes=modes
            )
            _, level = self._resolve(grid)
            with together():
                scales = setup.review.scales(level, observed, states)
                of_mesh, of_steps = scales.of_mesh, scales.of_steps(grid)
            # The first level may be twice too coarse, since the bias is judged by later ones.
            more = (
                1
                if of_mesh.factor == math.inf
                else math.ceil(math.log2(max(of_mesh.factor, 2))) - 1
            )
            if more and not self._can_afford(level, more + LEAST_LEVELS - 1, 1):
                self.unresolved = setup.review.about("mesh", of_mesh)
            elif not more and of_steps.factor > 2:
                self.unresolved = setup.review.about("steps", of_steps)
            if self.unresolved or not more:
                return grid
            self.skipped += more

    def add_level(self) -> tuple[Plan, list[Resolution]]:
        """Return the plan for one more level, and that level with the one below it, if any."""
        fine = self._coarsest
        if self.levels:
            self._plan, fine = self._resolve(self.levels[-1].grid.divided(self.ratio))
        self.levels.append(fine)
        return self._plan, self.levels[:-3:-1]

    def can_afford_next(self) -> bool:
        """Say whether one more level is cheap enough to try unasked."""
        return self._can_afford(self.levels[-1], 1, self.ratio)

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
        setup.resolver.coarsest = first = setup.settings.refine + self.skipped
        refines = [first + level for level in range(len(self.levels) + 1)]
        needs = Needs(
            samples=self._samples_at_once() if setup.noises else 1,
            refines=refines + refines[:-1],
            observables=[o for o in setup.observables.values() if o.shape != "curve"],
            fields=len(setup.problem.unknowns) + len(setup.observables),
        )
        plan, level = setup.finest(
            needs, grid=grid, modes={n: self._modes(n) for n in setup.noises}
        )
        return plan, replace(level, is_compared=True, stretch=2.0 ** (1 - len(self.levels)))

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

    def _can_afford(self, level: Resolution, further: int, ratio: int) -> bool:
        """Say whether a level that lies so many `further` on is cheap enough to try unasked."""
        problem = self._setup.problem
        growth = float(ratio * 2**problem.domain.dim) ** further
        work = sample_work(problem, level) * growth * (PILOT / 2 if self._setup.noises else LANES)
        return work <= _MOST_WORK and level.steps * ratio**further <= _MOST_STEPS

    def _decay(self, observable: Observable, is_regular: bool) -> Decay:
        problem, method = self._setup.problem, self._method
        space, time = self._bias.orders(observable)
        time = math.inf if problem.is_steady else time * math.log2(self.ratio)
        if method.auto and self._setup.settings.degree > 1 and time == math.inf and space == 2:
            return Decay(3.0)  # it may be 4, which is too unsure to extrapolate
        # With rough noise, Euler's error changes sign on its way to 0. A jump's falls erratically.
        is_orderly = not (problem.bounds or problem.switches or has_bare_root(problem, {}))
        is_smooth = self._bias.beta >= 2 or problem.is_steady
        is_orderly &= is_smooth or traits_by_name(self._setup.settings.scheme).keeps_variances
        if method.auto and is_orderly and observable.expands and time >= _NEARLY * space:
            return Decay(space, time if time < space else space + 1, is_regular)
        return Decay(min(space, time))
