"""The search of `estimate`: which levels to use, and how many samples on each."""

import math
import time
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from spdefenics.model.noise import Modes
from spdefenics.model.problem import Problem
from spdefenics.observers.kinds import names_of, scalar_names
from spdefenics.observers.observable import Observable
from spdefenics.planning import advice
from spdefenics.planning.advice.samples import flaw_of
from spdefenics.planning.advice.theorem import irregularities
from spdefenics.planning.advice.unseen import about_steps
from spdefenics.planning.orders import better_methods, regularity
from spdefenics.planning.plan import OutOfMemory, factor_entries, make_plan
from spdefenics.planning.varying_cost import Varying
from spdefenics.results.header import Header
from spdefenics.results.record import Record
from spdefenics.runtime.parallel import WORLD, on_root, together
from spdefenics.sampling.sampler import Sampler
from spdefenics.sampling.tally import Tally
from spdefenics.stepping.level import Resolution
from spdefenics.stepping.paths import Paths
from spdefenics.studies.estimate import multilevel
from spdefenics.studies.estimate.method import Decay, Method, decays, step_ratio
from spdefenics.studies.estimate.multilevel import LEAST_LEVELS
from spdefenics.studies.pairs import Pair, evidence
from spdefenics.studies.run import Run
from spdefenics.studies.simulate.recording import require_finite

_PILOT = 32  # samples on a new level; half as many on the later ones, which vary least
_BLOCK_WORK = 3e8  # multiply-adds that a level's first block may take, however few samples it needs
_MOST_MODES = 2048
_MOST_WORK, _MOST_STEPS = 1e11, 2**20  # of a level's first samples, if only a doubt asks for it
_MOST_IN_VAIN = 100_000  # samples, to tell a mean's sign or the shape of its tail


class Search:
    """Adds levels and samples in rounds. Each round's counts are saved before it runs, and depend
    on the samples alone, so every run of a seed makes the same choices."""

    def __init__(
        self,
        run: Run,
        method: Method,
        observables: Mapping[str, Observable],
        goal: dict[str, Any],
        deadline: float,
    ) -> None:
        self._run, self._setup, self._observables = run, run.setup, observables
        self._method, self._goal, self._deadline = method, goal, deadline
        self._row = scalar_names(observables).index(goal["quantity"])
        self._jumps = observables[goal["quantity"]].jumps
        self.resolutions: list[Resolution] = []
        self.tallies: list[Tally] = []
        self._samplers: list[Sampler] = []
        self._levels: list[dict[str, Any]] = []
        self._targets: list[int] = []
        self._steps = run.setup.settings.steps  # of the coarsest level
        self._ratio, self._base, self._decays = 4, 0, list[Decay]()

    def run(self, most_levels: int) -> str | None:
        """Search until the tolerance is met, or return the limit that came first."""
        earlier = self._run.earlier_record()
        resumed = earlier["layout"]["targets"] if earlier else []
        self._choose_steps(earlier)
        self._add_level()
        fits, late = True, False
        while fits and len(self._targets) < min(max(LEAST_LEVELS, len(resumed)), most_levels):
            if late := len(self._targets) >= len(resumed) and self._is_late():
                break
            fits = self._try_level()
        for level, target in enumerate(resumed[: len(self._targets)]):
            self._targets[level] = max(self._targets[level], target)

        while self._sample() and not late:
            terms = self.terms()
            tolerance = multilevel.absolute_tolerance(self._goal, terms.value)
            bias = terms.bias()
            shrinks = not terms.grows(tolerance)
            share = terms.variance_share(tolerance)
            unbiased = shrinks and share > 0
            can_grow = fits and len(self._targets) < most_levels
            if too_coarse := self._is_too_coarse():
                # The levels may agree only because all of them miss the same thing.
                unbiased, can_grow = False, can_grow and self._can_afford(self.resolutions[-1], 1)
            # Where the bias cannot be lowered, sampling far below it would gain nothing.
            aim = tolerance if unbiased or can_grow else max(tolerance, np.nan_to_num(bias))
            aim *= math.sqrt(share / multilevel.VARIANCE_SHARE) if unbiased else 1
            costs = np.array([level["cost"] for level in self._levels])
            self._base = terms.best_base(aim, costs)
            terms = self.terms()
            wanted = terms.samples_for(aim, costs)
            if self._method.auto and wanted == self._targets:
                # More samples settle a level's variance, and are worth a share of the whole work.
                unsure = terms.dominated(tolerance) & (
                    terms.counts * costs < terms.counts @ costs / 2
                )
                wanted = (terms.counts * (1 + unsure)).tolist()
            if (flaw := self._flaw()) and terms.counts[0] < _MOST_IN_VAIN:
                wanted[0] = max(wanted[0], multilevel.GROWTH * int(terms.counts[0]))
            if wanted != self._targets:
                lost_in_noise = self._goal["relative"] and abs(terms.value) < 3 * terms.stderr
                if lost_in_noise and terms.counts.max() >= _MOST_IN_VAIN:
                    return "zero_mean"
                self._targets = wanted
            elif flaw and not (flaw == "rare event" and terms.is_safe_from_events(tolerance)):
                return "heavy_tail" if flaw == "heavy tail" else "rare_event"
            elif unbiased:
                return None
            elif too_coarse and not can_grow:
                return "resolution"
            elif not can_grow:
                met = shrinks and math.hypot(bias, terms.stderr) <= tolerance
                return None if met else "max_levels" if fits else "memory"
            elif self._is_late():
                break
            else:
                fits = self._try_level()
        return "max_seconds"

    def terms(self) -> multilevel.Terms:
        """Return the quantity's terms, on the levels that have samples."""
        sampled = next((i for i, each in enumerate(self.tallies) if not each.count), None)
        random = bool(self._setup.noises)
        base, decay = self._base, self._decays[self._row]
        return multilevel.Terms(
            self.tallies[:sampled], self._row, decay, base, random=random, jumps=self._jumps
        )

    def accuracy(self) -> float:
        """Return the tolerance as a share of the value, rounded so that checks need not rerun."""
        value = abs(self.terms().value)
        share = multilevel.absolute_tolerance(self._goal, value) / value if value else 1.0
        return min(2.0 ** round(math.log2(max(share, 1e-300))), 1.0)

    def header(self) -> Header:
        """Return the header, with the present round's counts."""
        layout = {
            "goal": self._goal,
            "observables": (names := scalar_names(self._observables)),
            "events": names_of(self._observables, "map"),
            "orders": [each.order for each in self._decays],
            "extrapolations": [each[1:] for each in self._decays],
            "base": self._base,
            "jumps": [self._observables[name].jumps for name in names],
            "levels": self._levels,
            "targets": self._targets,
        }
        return self._run.header(
            self.resolutions[0],
            self._plan,
            self._samplers[-1].width,
            layout=layout,
            method={
                "auto": self._method.auto,
                "scheme": self._setup.settings.scheme,
                "lumped": bool(self._setup.settings.lumped),
                "step_ratio": self._ratio,
            },
            samples_requested=sum(self._targets),
        )

    def doubts(self, stopped_by: str | None) -> Iterator[str]:
        """Yield warnings about the outcome."""
        terms = self.terms()
        found = terms.diagnostics()
        if stopped_by == "zero_mean":
            yield "The mean cannot be told from 0, so give an absolute tolerance."
        elif stopped_by == "resolution":
            yield (
                "The tolerance is not known to be met: even the finest level is too coarse, as "
                "said above. Start from more steps, or from a mesh that is finer in that place."
            )
        elif stopped_by in ("heavy_tail", "rare_event"):
            yield "The tolerance is not known to be met, since the standard error is unsure."
        elif stopped_by:
            remedy = (
                "Allow more memory" if stopped_by == "memory" else f"Raise estimate.{stopped_by}"
            )
            yield f"The tolerance was not met within {stopped_by}. {remedy}, or the tolerance."
            if not self._method.auto and self._better():
                yield 'Leave out run.scheme: "auto" would converge faster here.'
        below = self.resolutions[-2].fields if len(self.resolutions) > 1 else {}
        if any(
            self._modes(n, len(self.resolutions)) == _MOST_MODES <= below[n].report.modes
            for n in below
        ):
            yield f"The noise stopped growing at {_MOST_MODES} modes; the bias leaves out the rest."
        tolerance = multilevel.absolute_tolerance(self._goal, terms.value)
        if terms.dominated(tolerance).any():
            yield "A few samples dominate a level (see kurtosis), so the standard error is unsure."
        if np.any(found["consistency"] > 1):
            yield "A level's mean differs between its two pairs (see consistency). Raise samples."
        if terms.grows(tolerance):
            yield "The levels' differences do not shrink yet, so the bias is unsure. Start finer."

    def _better(self) -> dict[str, str]:
        setup, quantity = self._setup, self._observables[self._goal["quantity"]]
        return better_methods(quantity, setup.problem, setup.settings, setup.scheme, self._beta)

    def _choose_steps(self, earlier: Record | None) -> None:
        """Settle the steps of all levels, or take those of an earlier run."""
        setup, first = self._setup, self._resolve(0)
        growing = (
            each for each in first.fields.items() if not isinstance(setup.modes[each[0]], int)
        )
        self._beta = beta = regularity(setup.problem, growing)
        if earlier:
            self._steps, self._base = (
                earlier["layout"]["levels"][0]["steps"],
                earlier["layout"]["base"],
            )
            self._ratio = earlier["method"]["step_ratio"]
        else:
            self._ratio = step_ratio(setup, self._observables[self._goal["quantity"]], beta)
            self._steps = self._method.caution * self._first_steps(first)
        scalars = {name: self._observables[name] for name in scalar_names(self._observables)}
        with together():
            case, method = setup.case(first, self._observables), self._method
            is_regular = method.auto and not irregularities(case)
        self._decays = decays(setup, method, scalars, beta, self._ratio, is_regular=is_regular)
        self._first = first

    def _first_steps(self, level: Resolution) -> int:
        """Return the stated steps, or more if these are unstable or miss a pulse in the data."""
        setup, stated = self._setup, self._setup.settings.steps

        def faults(steps: int, checks: tuple[advice.Check, ...]) -> bool:
            found = setup.doubts(level.with_even_steps(steps), self._observables, checks)
            return any(each.cure == "steps" and not each.gradual for each in found)

        # Data that the first three levels see are no reason to start finer.
        pulses = (
            (about_steps,)
            if faults(stated * self._ratio ** (LEAST_LEVELS - 1), (about_steps,))
            else ()
        )
        steps = stated
        while faults(steps, pulses) or faults(steps, advice.OF_STEPS):
            steps *= 2
            if not self._can_afford(level.with_even_steps(steps), LEAST_LEVELS - 1):
                return stated
        return steps

    def _is_too_coarse(self) -> bool:
        checks = (*advice.OF_DATA, *advice.OF_STEPS)
        found = self._setup.doubts(self.resolutions[-1], self._observables, checks, self.accuracy())
        return any(each.cure for each in found)

    def _can_afford(self, resolution: Resolution, further: int) -> bool:
        """Say whether a level that lies so many `further` on is cheap enough to try unasked."""
        problem = self._setup.problem
        growth = (self._ratio * 2**problem.domain.dim) ** further
        work = _cost(problem, resolution) * growth * _PILOT / 2
        return work <= _MOST_WORK and resolution.steps * self._ratio**further <= _MOST_STEPS

    def _flaw(self) -> str | None:
        """Say why the coarsest level's samples cannot yet give the quantity's standard error."""
        if not self._setup.noises:
            return None
        quantity = self._observables[self._goal["quantity"]]
        return flaw_of(self._setup.problem, quantity, *evidence(self.tallies[0], self._row))

    def _sample(self) -> bool:
        """Run a round, and say whether it ended before the deadline."""
        self._run.commit(self.header())
        if not len(self._samplers[0].done):  # however late it is, there is to be an answer
            self._extend([0], math.inf)
        # The finest blocks take longest, so the others fill the gaps that they leave. But a level
        # counts only once those below it have samples, which matters if time runs out.
        finest_first = WORLD.size > 1 and self._deadline == math.inf
        self._extend(sorted(range(len(self._samplers)), reverse=finest_first), self._deadline)
        return all(tally.count == n for tally, n in zip(self.tallies, self._targets, strict=True))

    def _extend(self, levels: list[int], deadline: float) -> None:
        """Bring levels to their targets, all in one go and in this order."""
        if not (short := [n for n in levels if self.tallies[n].count < self._targets[n]]):
            return
        wanted = {self._samplers[n]: self._targets[n] for n in short}
        label = self._run.label(
            f"levels 0 to {len(self._targets) - 1}: {sum(self._targets)} samples"
        )
        found = Sampler.extend_all(wanted, label=label, deadline=deadline)
        for level, tally in zip(short, found, strict=True):
            require_finite(tally)  # a path that blows up in its last steps may still be finite
            self.tallies[level] = tally

    def _is_late(self) -> bool:
        return on_root(lambda: time.monotonic() >= self._deadline)

    def _try_level(self) -> bool:
        try:
            self._add_level()
        except OutOfMemory:
            return False
        return True

    def _resolve(self, level: int) -> Resolution:
        setup = self._setup
        problem, settings = setup.problem, setup.settings
        modes = {name: self._modes(name, level) for name in setup.noises}
        refines = [settings.refine + each for each in range(level + 1)]
        observed = [each for each in self._observables.values() if each.shape != "curve"]
        with together():
            self._plan = make_plan(
                problem,
                settings,
                self._run.memory,
                refines=refines + refines[:-1],
                modes=modes,
                samples=self._samples_at_once(level),
                fields=len(problem.unknowns) + len(self._observables),
                observing=lambda dofs: sum(each.cost(dofs) for each in observed),
            )
        return setup.resolve(refines[-1], self._steps * self._ratio**level, self._plan, modes=modes)

    def _samples_at_once(self, level: int) -> int:
        """Return the samples to size a level's blocks for. Wide ones are quick on a small mesh, but
        a costly level should compute none in vain, and should feed every rank."""
        if not self._setup.noises:
            return 1
        work = (
            self._levels[-1]["cost"] * self._ratio * 2**self._setup.problem.domain.dim
            if level
            else 1
        )
        return max(_PILOT // 2, int(_BLOCK_WORK / work) * WORLD.size)

    def _add_level(self) -> None:
        setup, level = self._setup, len(self.resolutions)
        problem, settings = setup.problem, setup.settings
        fine = self._resolve(level) if level else self._first.with_even_steps(self._steps)
        pair = [fine, *self.resolutions[-1:]]

        def job(width: int) -> Pair:
            paths = Paths(problem, settings, pair, width=width, stream=16 + level)
            with together():
                if level == 0:
                    setup.review_start(self._observables, paths)
                return Pair(problem, self._observables, paths, fine_fields=self._method.auto)

        sampler = self._run.sampler(multilevel.job_name(level), job, self._plan)
        least = _PILOT if level < LEAST_LEVELS else _PILOT // 2
        pilot = max(least, settings.samples // 4**level) if setup.noises else 1
        self._targets.append(max(pilot, int(sampler.done.max(initial=0))))
        self._samplers.append(sampler)
        self.resolutions.append(fine)
        self.tallies.append(Tally())
        description: Mapping[str, Any] = setup.describe(fine)
        counts = [field.report.modes for field in fine.fields.values() if not field.drawn_once]
        self._levels.append(
            {
                "cells": description["cells"],
                "dofs": description["dofs"],
                "steps": fine.steps,
                "modes": max(counts, default=0),
                "cost": sum(_cost(problem, each) for each in pair),
                "single_cost": _cost(problem, fine),
                "description": {
                    k: description[k] for k in ("cells", "dofs", "volume", "h", "noise", "noises")
                },
            }
        )

    def _modes(self, name: str, level: int) -> Modes:
        noise, stated = self._setup.noises[name], self._setup.modes[name]
        if isinstance(stated, int):
            return stated
        if noise.needs_no_basis:
            return "all"
        if level == 0:
            return None
        return min(_MOST_MODES, self.resolutions[0].fields[name].report.modes * 2**level)


def _cost(problem: Problem, resolution: Resolution) -> float:
    """Model one sample's cost in multiply-adds. The clock would differ from run to run."""
    space = resolution.space
    step = 30 * space.dofmap.size + 4 * factor_entries(space.dofs, space.domain.dim) + 1000
    noise = sum(field.work for field in resolution.fields.values() if not field.drawn_once)
    entries = space.dofmap.size * space.dofmap.shape[1] / 2  # about those of a matrix
    factor = factor_entries(space.dofs, space.domain.dim)
    changes = Varying.of(problem).work(entries, factor, space.dofs, resolution.steps)
    return (resolution.steps + 4) * (len(problem.unknowns) * step + noise) + changes
