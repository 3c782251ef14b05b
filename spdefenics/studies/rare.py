"""`rare`: the probability of a passage, from independent runs of splitting."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from spdefenics.blocks.block import LANES, Array
from spdefenics.model import values
from spdefenics.model.problem import Problem
from spdefenics.observers.events import FirstPassage
from spdefenics.observers.kinds import scalar_names
from spdefenics.observers.observable import Observable
from spdefenics.planning.conflicts import Feature
from spdefenics.planning.cost import estimated_size
from spdefenics.planning.memory import Needs
from spdefenics.planning.setup import Setup
from spdefenics.results.header import Header
from spdefenics.results.rare import RareEvent
from spdefenics.results.record import Record, time_grid
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.files import Location
from spdefenics.runtime.parallel import on_root
from spdefenics.sampling import reliability
from spdefenics.sampling.tally import Tally
from spdefenics.stepping.paths import Paths
from spdefenics.studies.driver import Request, Round, Rounds, Run, Study, deadline_after, drive
from spdefenics.studies.keywords import takes_settings
from spdefenics.studies.methods.datasets import begin_dataset
from spdefenics.studies.methods.splitting import Splitting, Target, finished_runs, series_steps
from spdefenics.studies.methods.typical_path import typical_path
from spdefenics.studies.rare_budget import RareBudget

_MOST_PARTICLES = 2**16
_LEAST_RUNS = 32  # from which a standard error is trusted
_LEAST_EFFECTIVE = 10  # runs over their squared skewness, likewise


@takes_settings()
def rare(
    problem: Problem,
    *,
    observe: Mapping[str, Any] | None = None,
    event: str | None = None,
    tolerance: float = 0.1,
    score: str | None = None,
    particles: int | None = None,
    max_runs: int = 4096,
    max_seconds: float | None = None,
    budget: bool = True,
    out: Location | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **stated: Any,
) -> RareEvent:
    """Estimate the probability that a passage happens by T, however small, and find a path to it.

    Collective. Each run splits the paths that climb and drops others, and is unbiased for the event
    as `simulate` sees it. The error bar comes from the spread of independent runs. Other arguments
    are those of `simulate`; `samples` is the least number of paths in all.

    Args:
        problem: The equation.
        observe: As for `simulate`.
        event: The name of a `first_passage` among them. It may be left out if there is only one.
        tolerance: The standard error to reach, relative to the probability.
        score: The name of an observable that rises as the event grows likely. By default it is the
            one that the passage watches, which is followed downwards if the passage is `below`.
        particles: The paths in a run, a multiple of 8. Chosen from the mesh if left out.
        max_runs: When to give up.
        max_seconds: Likewise. With `out`, the same call goes on from there.
        out: A folder for checkpoints and the result. The same call resumes or extends it.
        overwrite: Discard what `out` holds of ours, and start afresh.
        progress: Show a progress bar, if on a terminal.

    Example:
        >>> import spdefenics as spde
        >>> problem = spde.Problem(spde.Domain.interval(4), noise=spde.ScalarNoise())
        >>> observe = {"mass": "u", "hit": {"first_passage": "mass", "above": 0.9}}
        >>> spde.rare(problem, event="hit", observe=observe).value < 1e-3
        True
    """
    options = {"event": event, "tolerance": tolerance, "score": score, "particles": particles}
    options |= {"max_runs": max_runs, "max_seconds": max_seconds, "budget": budget}
    return drive(RareStudy, Request(problem, stated, observe, options, out, overwrite, progress))


class RareStudy(Study[RareEvent]):
    """Adds runs of splitting, each one block, until their spread meets the tolerance."""

    name, function, result_class, job_name = "rare", staticmethod(rare), RareEvent, "runs"
    features = (*Study.features, Feature.COPIES_PATHS)

    def __init__(self, request: Request, stored: Record | None = None) -> None:
        super().__init__(request, stored)
        setup, stated = self.setup, request.options
        numbers = {name: setup.observables[name] for name in scalar_names(setup.observables)}
        self._left_out = [name for name in setup.observables if name not in numbers]
        setup.observables = numbers
        self._target = target = _parse_target(numbers, stated["event"], stated["score"])
        self._width = _parse_particles(setup, stated["particles"])
        if not 0 < (tolerance := values.number("rare.tolerance", stated["tolerance"])) < 1:
            raise values.wrong("rare.tolerance", tolerance, "a share between 0 and 1, such as 0.1")
        self._tolerance = tolerance
        self._most_runs = values.count("rare.max_runs", stated["max_runs"], minimum=2)
        self._deadline = deadline_after("rare.max_seconds", stated["max_seconds"])
        self._more = xr.Dataset()  # the typical path and the budget
        self.options = {"event": target.event, "score": target.score, "particles": self._width}
        self.record = {"quantity": target.event, "tolerance": tolerance}
        self.record["layout"] = {"score": target.score}

    def needs(self) -> Needs:
        return replace(
            super().needs(),
            width=self._width,
            sample_fields=1,  # a copy of the state while it is resampled
            sample_numbers=self.setup.grid.steps,  # the ancestry of one run
            remedy=f"Or lower rare.particles, which is {self._width}.",
        )

    def job(self, paths: Paths) -> Splitting:
        return Splitting(self.setup, self._target, paths)

    def rounds(self, run: Run) -> Rounds:
        settings, review, width = self.setup.settings, self.setup.review, self._width
        for name in self._left_out:
            review.warn(f"observe.{name}: rare leaves out what is no number. simulate reports it.")
        plan, levels = self.levels()
        sampler = run.sampler(self.job_name, self.job, plan, levels)
        wanted = min(max(_LEAST_RUNS, -(-settings.samples // width)), self._most_runs)
        while True:
            self.record["samples_requested"] = paths = wanted * width
            yield Round({sampler: paths}, f"{wanted} runs of {width} paths", self._deadline)
            runs, farthest, series = finished_runs(run.tallies[self.job_name], levels[0].steps)
            estimates = series[:, -1]
            if is_late := np.count_nonzero(runs < wanted) < wanted:
                break
            # Judging by the first runs alone, a resumed study decides as an unbroken one did.
            needed = _runs_needed(estimates[:wanted], self._tolerance)
            needed = needed if needed > wanted else int(runs[-1]) + 1
            if needed == wanted or wanted >= self._most_runs:
                break
            wanted = min(needed, self._most_runs)

        stopped_by = None
        if is_late or not estimates.any():
            stopped_by = "max_seconds" if is_late else "unreached"
        elif _runs_needed(estimates, self._tolerance) > len(runs):
            stopped_by = "max_runs"
        self.record["stopped_by"] = stopped_by
        if estimates.any():
            self._more = on_root(partial(typical_path, sampler.job, runs, estimates, settings.seed))
        review.warn(*self._shortfall(estimates, farthest, stopped_by))
        del sampler
        if self.has_budget and estimates.any() and not is_late:
            last = self._more["path"].values[None, :, -1] if self._more else ()
            states = [dict(zip(self.setup.problem.unknowns, x, strict=True)) for x in last]
            budget = RareBudget(
                run, self.setup, levels[0], estimates, states, self._target, self.needs()
            )
            self._more = self._more.merge((yield from budget.rounds()).isel(observable=0))
        elif self.has_budget:
            review.finest(levels[0], self.setup.observables)

    @staticmethod
    def dataset(header: Header, tallies: Mapping[str, Tally]) -> xr.Dataset:
        record, tally = header.record, tallies.get(RareStudy.job_name, Tally())
        steps, stopped_by = record["settings"]["steps"], record.get("stopped_by", "interruption")
        runs, _, series = finished_runs(tally, steps)
        mean, stderr = np.full((2, series.shape[1]), np.nan)
        if len(runs):
            mean = series.mean(axis=0)
        if len(runs) > 1:  # scaled, since the square of a small probability underflows
            seen = mean > 0
            stderr[seen] = mean[seen] * (series[:, seen] / mean[seen]).std(axis=0, ddof=1)
            stderr /= math.sqrt(len(runs))
        outcome = {"value": mean[-1], "stderr": stderr[-1], "converged": stopped_by is None}
        outcome |= {"partial": stopped_by == "interruption", "stopped_by": stopped_by}
        times = time_grid(record).reported_times(series_steps(steps))
        data = begin_dataset(header, tally.count, **outcome)
        return data.assign_coords(run=runs, time=times, unknown=record["unknowns"]).assign(
            dof_coordinates=(("dof", "axis"), header.coordinates),
            probability=("time", mean),
            probability_stderr=("time", stderr),
            run_estimate=("run", series[:, -1]),
            score=record["layout"]["score"],
        )

    def result(self, header: Header, tallies: Mapping[str, Tally]) -> RareEvent:
        return RareEvent(self.dataset(header, tallies).merge(self._more), domain=header.domain)

    def _shortfall(self, estimates: Array, farthest: Array, limit: str | None) -> Iterator[str]:
        """Yield a warning if the study fell short."""
        target, runs = self._target, len(estimates)
        better = (
            "take more steps, raise rare.particles, or give a rare.score that foretells it better"
        )
        if runs < 2:
            yield f"rare.{limit}: it ended the study before two runs were finished. Raise it."
        elif not estimates.any():
            nearest = target.threshold.sign * farthest.max()
            yield (
                f"rare: no path of {runs:,} runs reached {target.event}, so its probability is not "
                f"known. {target.watched} got as far as {nearest:.4g}, and the threshold is "
                f"{target.threshold.level:g}. The event may be impossible. If it is not, {better}."
            )
        elif limit:
            unsure = ""
            if _is_skewed(estimates) or runs < _LEAST_RUNS:
                unsure = " Too few runs carry it, so the truth may lie far above its error bar."
            yield (
                f"rare.{limit}: it ended the study at a relative error of "
                f"{_relative_error(estimates):.2g}, with {self._tolerance:g} asked for.{unsure} "
                f"Raise rare.{limit}. To reach the event more surely, {better}."
            )


def _relative_error(estimates: Array) -> float:
    return float((estimates / estimates.mean()).std(ddof=1) / math.sqrt(len(estimates)))


def _is_skewed(estimates: Array) -> bool:
    """Say whether so few runs carry the estimate that its standard error is likely too small."""
    deviations = estimates / estimates.mean() - 1
    if np.ptp(deviations) < 1e-9:  # the event is certain
        return False
    effective = reliability.effective_count(np.sum(deviations**2), np.sum(deviations**3))
    return effective < _LEAST_EFFECTIVE


def _runs_needed(estimates: Array, tolerance: float) -> int:
    """Return how many runs are needed, judging by these. More are no use if none has arrived."""
    count = len(estimates)
    if not estimates.any():
        return count
    shortfall = (_relative_error(estimates) / tolerance) ** 2
    if shortfall > 1:
        return math.ceil(count * min(max(1.1 * shortfall, 1.25), 4))
    return max(_LEAST_RUNS, math.ceil(1.5 * count) if _is_skewed(estimates) else count)


def _parse_target(observables: Mapping[str, Observable], event: Any, score: Any) -> Target:
    """Read which passage is wanted, and what is to be climbed."""
    passages = {name: o for name, o in observables.items() if isinstance(o, FirstPassage)}
    if event is None and len(passages) == 1:
        event = next(iter(passages))
    if event is not None:
        event = values.choice("rare.event", event, observables)
    if event not in passages:
        fault = "it is missing" if event is None else f"{event!r} is no first passage"
        such = f"Name one of: {', '.join(passages)}."
        add = 'Add one to observe, such as hit = {first_passage = "NAME", above = 1}, and name it.'
        raise InputError(f"rare.event: {fault}. {such if passages else add}")
    watched, threshold = passages[event].watched, passages[event].threshold
    score = watched if score is None else values.choice("rare.score", score, observables)
    if observables[score].is_passage:
        raise values.wrong("rare.score", score, "an observable that rises towards the event")
    return Target(event, watched, threshold, score, threshold.sign if score == watched else 1)


def _parse_particles(setup: Setup, stated: Any) -> int:
    """Larger runs have lighter tails. They change the numbers, so memory has no say in this."""
    if stated is None:
        _, dofs = estimated_size(setup.problem, setup.settings.refine, setup.settings.degree)
        size = dofs * len(setup.problem.unknowns)
        return 2000 if size <= 300 else 1000 if size <= 3000 else 400
    if (count := values.count("rare.particles", stated, LANES, _MOST_PARTICLES)) % LANES:
        raise values.wrong("rare.particles", stated, f"a multiple of {LANES}, such as 1000")
    return count
