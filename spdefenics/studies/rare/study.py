"""`rare`: the probability of a passage, from independent runs of splitting."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from spdefenics.blocks.block import LANES
from spdefenics.model import values
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings, takes_settings
from spdefenics.observers.events import FirstPassage
from spdefenics.observers.kinds import (
    describe_observables,
    parse_observables,
    scalar_names,
)
from spdefenics.observers.observable import Observable
from spdefenics.planning.plan import OutOfMemory, Plan, estimated_size, make_plan
from spdefenics.results.rare import RareEvent
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.files import Location
from spdefenics.runtime.parallel import on_root, together
from spdefenics.stepping.paths import Paths
from spdefenics.studies.rare.runs import (
    JOB,
    LEAST_RUNS,
    dataset,
    doubts,
    finished_runs,
    runs_needed,
)
from spdefenics.studies.rare.splitting import Splitting, Target
from spdefenics.studies.rare.typical import typical_path
from spdefenics.studies.run import Run, running
from spdefenics.studies.setup import Setup
from spdefenics.studies.table import Study

_MOST_PARTICLES = 2**16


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
    out: Location | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **stated: Any,
) -> RareEvent:
    """Estimate the probability that a passage happens by T, however small, and find a path to it.

    Collective. Each run splits the paths that climb and drops others, and is unbiased for the event
    as the steps see it. The error bar comes from the spread of independent runs. Other arguments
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
        >>> observe = {"mass": "u", "hit": {"first_passage": "mass", "above": 0.7}}
        >>> spde.rare(problem, event="hit", steps=20, observe=observe).value < 1e-3
        True
    """
    began = time.monotonic()
    with together():
        setup = Setup.checked("rare", problem, stated)
        settings, every = setup.settings, parse_observables(problem, observe)
        observables = {name: every[name] for name in scalar_names(every)}
        target = _parse_target(problem, observables, event, score)
        for name in (name for name in every if name not in observables):
            setup.warn(f"observe.{name}: rare leaves out what is no number. simulate reports it.")
        width = _particles(problem, settings, particles)
        tolerance, most, seconds = _parse_limits(tolerance, max_runs, max_seconds)

    described = describe_observables(observables)
    options = {"event": target.event, "score": target.score, "particles": width}
    with running(
        "rare", setup, described, options, out=out, overwrite=overwrite, progress=progress
    ) as run:
        with together():
            plan = _plan(run, observables, width)
        resolution = setup.resolve(settings.refine, settings.steps, plan)
        setup.review(resolution, observables)
        paths = Paths(problem, settings, [resolution], width=width)
        with together():
            setup.review_start(observables, paths)
            job = Splitting(problem, observables, target, paths, settings.seed)
        sampler = run.sampler(JOB, lambda width: job, replace(plan, widths=[width]))
        own: dict[str, Any] = {
            "quantity": target.event,
            "tolerance": tolerance,
            "layout": {"score": target.score},
        }

        wanted, stopped_by = min(max(LEAST_RUNS, -(-settings.samples // width)), most), None
        while True:
            header = run.header(resolution, plan, width, samples_requested=wanted * width, **own)
            run.commit(header)
            label = run.label(f"{wanted} runs of {width} paths")
            tally = sampler.extend(wanted * width, label=label, deadline=began + seconds)
            runs, _, series = finished_runs(tally, settings.steps)
            if np.count_nonzero(runs < wanted) < wanted:
                stopped_by = "max_seconds"
                break
            # Judging by the first runs alone, a resumed study decides as an unbroken one did.
            needed = runs_needed(series[:wanted, -1], tolerance)
            needed = needed if needed > wanted else int(runs[-1]) + 1
            if needed == wanted or wanted >= most:
                break
            wanted = min(needed, most)

        estimates = series[:, -1]
        if stopped_by is None and not estimates.any():
            stopped_by = "unreached"
        elif stopped_by is None and runs_needed(estimates, tolerance) > len(runs):
            stopped_by = "max_runs"
        path = xr.Dataset()
        if estimates.any():
            path = on_root(lambda: typical_path(job, runs, estimates, settings.seed))
        setup.warn(*doubts(target, tally, settings.steps, tolerance, stopped_by))
        return run.finish(
            lambda: RareEvent(
                dataset(header, {JOB: tally}, stopped_by).merge(path), domain=header.domain
            )
        )


def _check(setup: Setup, observe: Any, stated: Mapping[str, Any]) -> None:
    problem = setup.problem
    _parse_target(problem, parse_observables(problem, observe), stated["event"], stated["score"])
    _particles(problem, setup.settings, stated["particles"])
    _parse_limits(stated["tolerance"], stated["max_runs"], stated["max_seconds"])


def _parse_limits(tolerance: Any, runs: Any, seconds: Any) -> tuple[float, int, float]:
    if not 0 < (tolerance := values.number("rare.tolerance", tolerance)) < 1:
        raise values.wrong("rare.tolerance", tolerance, "a share between 0 and 1, such as 0.1")
    return (
        tolerance,
        values.count("rare.max_runs", runs, minimum=2),
        math.inf if seconds is None else values.positive("rare.max_seconds", seconds),
    )


def _parse_target(
    problem: Problem, observables: Mapping[str, Observable], event: Any, score: Any
) -> Target:
    """Read which passage is wanted, and what is to be climbed."""
    passages = {name: each for name, each in observables.items() if isinstance(each, FirstPassage)}
    if event is None and len(passages) == 1:
        event = next(iter(passages))
    if event is not None:
        event = values.choice("rare.event", event, observables)
    if event not in passages:
        fault = "it is missing" if event is None else f"{event!r} is no first passage"
        such = f"Name one of: {', '.join(passages)}."
        add = 'Add one to observe, such as hit = {first_passage = "NAME", above = 1}, and name it.'
        raise InputError(f"rare.event: {fault}. {such if passages else add}")
    if not problem.drivers:
        raise InputError(
            "rare: copies of a path part only through noise, and this problem has none that acts "
            "over time. Use simulate, whose first_passage gives the probability too."
        )
    watched, threshold = passages[event].watched, passages[event].threshold
    score = watched if score is None else values.choice("rare.score", score, observables)
    if observables[score].is_passage or observables[score].shape != "number":
        raise values.wrong("rare.score", score, "an observable that rises towards the event")
    return Target(event, watched, threshold, score, threshold.sign if score == watched else 1)


def _particles(problem: Problem, settings: Settings, stated: Any) -> int:
    """Larger runs have lighter tails. They change the numbers, so memory has no say in this."""
    if stated is None:
        size = estimated_size(problem, settings.refine, settings.degree)[1] * len(problem.unknowns)
        return 2000 if size <= 300 else 1000 if size <= 3000 else 400
    if (count := values.count("rare.particles", stated, LANES, _MOST_PARTICLES)) % LANES:
        raise values.wrong("rare.particles", stated, f"a multiple of {LANES}, such as 1000")
    return count


def _plan(run: Run, observables: Mapping[str, Observable], width: int) -> Plan:
    setup = run.setup
    try:
        return make_plan(
            setup.problem,
            replace(setup.settings, block_width=width),
            run.memory,
            refines=[setup.settings.refine],
            modes=setup.modes,
            samples=width,
            # A copy of the state while it is resampled, and the family tree of one run.
            observing=lambda dofs: (
                dofs + setup.settings.steps + sum(x.cost(dofs) for x in observables.values())
            ),
        )
    except OutOfMemory as refusal:
        raise OutOfMemory(f"{refusal} Or lower rare.particles, which is {width}.") from None


STUDY = Study(rare, RareEvent, dataset, check=_check)
