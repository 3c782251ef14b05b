"""`simulate`: Monte Carlo statistics at one resolution."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spdefenics.model import values
from spdefenics.model.problem import Problem
from spdefenics.model.settings import Settings, takes_settings
from spdefenics.observers.kinds import (
    describe_observables,
    parse_observables,
    scalar_names,
)
from spdefenics.observers.observable import Observable
from spdefenics.planning.plan import Plan, make_plan
from spdefenics.planning.sharing import require_sharing
from spdefenics.results.folder import CHECKPOINT
from spdefenics.results.inputs import data_arrays
from spdefenics.results.simulation import Simulation
from spdefenics.results.statistics import known
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.files import Location
from spdefenics.runtime.parallel import on_root, together
from spdefenics.sampling.tally import Tally
from spdefenics.stepping.paths import Paths
from spdefenics.studies.run import folder_path, running
from spdefenics.studies.setup import Setup
from spdefenics.studies.simulate import keepsakes, recording
from spdefenics.studies.simulate.budget import error_budget, plan_budget
from spdefenics.studies.simulate.carrying import Carrying, goes_on
from spdefenics.studies.table import Study

_LEAST_FOR_TARGET = 32  # samples from which a standard error is trusted


@takes_settings("keep_final", "times")
def simulate(
    problem: Problem,
    *,
    observe: Mapping[str, Any] | None = None,
    target_stderr: Mapping[str, float] | None = None,
    budget: bool = False,
    out: Location | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **stated: Any,
) -> Simulation:
    """Sample the solution, and return its statistics with their standard errors.

    Collective: under `mpirun` every rank makes the same call and gets the same result. Sample i
    depends on `seed` and i alone.

    Args:
        problem: The equation.
        steps: The number of time steps, each of size k = T / steps.
        samples: The number of paths; with `target_stderr`, the number to begin with.
        seed: Any whole number from 0 up.
        observe: By name, an integrand such as "u**2", or a dict such as {"at": [0, 0]}.
        times: When to keep the mean and variance fields, besides T.
        target_stderr: By observable, a standard error at T to keep sampling for.
        budget: Also estimate each observable's time-step, mesh and truncation error.
        failures: "stop" at a sample that is not finite, or "censor" it and leave it out.
        keep_final: Keep each sample's last state, so that `out` can be carried on to a later T.
        refine: How often to halve the mesh.
        degree: 1 or 2, of the Lagrange elements.
        scheme: "euler", "imex-euler", "crank-nicolson", "milstein", "exponential", "midpoint", or
            an object of your own. "auto" is "euler", except in `estimate`.
        lumped: Take nodal quadrature for the mass, f, g and the noise. Bounds imply it.
        taming: Use f / (1 + k|f| / max(1, |u|)), so that a superlinear drift cannot blow up.
        supg: Stabilise strong convection by streamline upwinding.
        petsc_options: Options for each step's KSP, such as {"ksp_type": "cg", "pc_type": "gamg"}.
        block_width: How many samples advance together: 8, 16, … 256. Chosen if left out.
        memory_gb: The memory that each rank may use. Found out if left out.
        ranks_per_sample: How many ranks share one mesh, for meshes that are too large for one.
        out: A folder for checkpoints and the result. The same call resumes or extends it.
        overwrite: Discard what `out` holds of ours, and start afresh.
        progress: Show a progress bar, if on a terminal.

    Example:
        >>> import spdefenics as spde
        >>> problem = spde.Problem(spde.Domain.interval(32), noise=spde.SpectralNoise(r=0))
        >>> result = spde.simulate(problem, steps=64, observe={"energy": "u**2"})
        >>> result.samples("energy").shape
        (256,)
    """
    with together():
        setup = Setup.checked("simulate", problem, stated)
        settings, observables = setup.settings, parse_observables(problem, observe)
        targets, budget = parse_requests(target_stderr, budget, observables, settings)
        require_sharing(problem, settings, observables, *["run.budget"] * budget)
        field_steps = setup.kept_steps()
    if on_root(lambda: not overwrite and goes_on(problem, settings, field_steps, folder_path(out))):
        setup.settings = settings = replace(settings, keep_final=True)
    kept = recording.layout(observables, settings.steps, field_steps, settings.keep_final)

    described = describe_observables(observables)
    with running(
        "simulate", setup, described, {}, out=out, overwrite=overwrite, progress=progress
    ) as run:
        wanted = (
            max(setup.samples, _LEAST_FOR_TARGET) if targets and setup.noises else setup.samples
        )
        with together():
            plan = plan_simulation(setup, run.memory, kept, wanted, observables)
            budget_plan = plan_budget(run) if budget else None
        resolution = setup.resolve(settings.refine, settings.steps, plan)
        too_coarse = setup.review(resolution, observables)

        kept["job"], carrying = run.job_name(recording.JOB), None
        if settings.keep_final and run.out:
            carrying = Carrying(run.out / CHECKPOINT, kept["job"], run.identity, kept)

        def job(width: int) -> recording.Recording:
            paths = Paths(problem, settings, [resolution], width=width)
            with together():
                setup.review_start(observables, paths)
                return recording.Recording(problem, observables, paths, kept, carrying)

        sampler = run.sampler(recording.JOB, job, plan, carrying)
        if not targets:
            run.require_at_most(sampler, wanted)
        assert isinstance(sampler.job, recording.Recording)
        own = {"layout": sampler.job.layout, "target_stderr": targets or None}
        while True:
            header = run.header(resolution, plan, sampler.width, samples_requested=wanted, **own)
            if settings.ranks_per_sample == 1:  # they serve to replay a sample
                header = replace(header, data=data_arrays(problem, header.domain))
            run.commit(header)
            tally = sampler.extend(wanted, label=run.label(f"{wanted} samples"))
            needed = _samples_for(targets, tally, kept["observables"], wanted, problem.T)
            if needed == wanted:
                break
            wanted = needed
            with together():
                plan_simulation(setup, run.memory, kept, wanted, observables)
        with together():
            setup.warn(*keepsakes.doubts(header, tally))
            setup.warn(*_about_failures(tally, problem.T / settings.steps))
        del sampler
        for name, found in zip(kept["observables"], tally.per_sample("observables"), strict=True):
            found = known(np.where(np.isinf(found), problem.T, found))
            setup.review_samples(name, observables[name], found)

        extra: Any = {}
        if budget_plan is not None:
            extra = error_budget(run, resolution, observables, budget_plan, too_coarse)
        result = run.finish(
            lambda: Simulation(
                recording.dataset(header, {kept["job"]: tally}).merge(extra),
                domain=header.domain,
                problem=problem,
                scheme=stated.get("scheme"),
            )
        )
        if carrying:
            on_root(carrying.forget_shorter_runs)
        return result


def plan_simulation(
    setup: Setup,
    memory: float,
    kept: Mapping[str, Any],
    samples: int,
    observables: Mapping[str, Observable] | None = None,
) -> Plan:
    """Plan a simulation, or refuse it."""
    fields = len(kept["field_steps"]) * (2 * len(setup.problem.unknowns) + len(kept["events"]))
    settings, unknowns = setup.settings, len(setup.problem.unknowns)
    # The plan allows two arrays for a field, its mean and its variance; a final state is one.
    fields += settings.keep_final * (samples * unknowns + 1) // 2
    held_apart = (settings.failures == "censor") * unknowns * (3 * len(kept["field_steps"]) + 1)
    series = len(kept["observables"]) * len(kept["series_steps"])

    def observing(dofs: float) -> float:
        own = sum(each.cost(dofs) for each in (observables or {}).values())
        return own + series + held_apart * dofs

    return make_plan(
        setup.problem,
        setup.settings,
        memory,
        refines=[setup.settings.refine],
        modes=setup.modes,
        samples=samples,
        fields=fields,
        numbers=samples * (1 + len(kept["observables"])),
        observing=observing,
    )


def parse_requests(
    target_stderr: Any, budget: Any, observables: Mapping[str, Observable], settings: Settings
) -> tuple[dict[str, float], bool]:
    """Return the standard errors to reach, and whether an error budget is wanted."""
    key, names = "run.target_stderr", scalar_names(observables)
    if (budget := values.flag("run.budget", budget)) and not names:
        raise InputError("run.budget: it is a budget for each observable. Add one to observe.")
    if budget and settings.failures == "censor":
        raise InputError(
            'run.budget: it does not go with run.failures = "censor", since other samples would '
            "fail on each finer level. Leave one of them out."
        )
    if target_stderr is not None and not isinstance(target_stderr, Mapping):
        raise values.wrong(key, target_stderr, "a table by observable, such as {energy = 1e-4}")
    table = values.table(key, target_stderr or {}, names)
    return {name: values.positive(f"{key}.{name}", each) for name, each in table.items()}, budget


def _about_failures(tally: Tally, k: float) -> Iterator[str]:
    steps = tally.per_sample("failed") if "failed" in tally.values else np.zeros(0)
    if len(failed := np.flatnonzero(steps)):
        yield (
            f"{len(failed):,} of {tally.count:,} samples failed, such as sample {failed[0]} at t = "
            f"{k * steps[failed[0]]:.6g}. The statistics leave them out, and so are conditional on "
            "lasting until T. If the solution itself does not blow up, take more steps."
        )


def _samples_for(
    targets: Mapping[str, float], tally: Tally, names: list[str], count: int, T: float
) -> int:
    """Return how many samples the targets ask for. Judging by the first `count` alone, a resumed
    run decides as the uninterrupted one did."""
    needed = count
    for name, target in targets.items() if count > 1 else ():
        found = tally.per_sample("observables")[names.index(name), :count]
        found = known(np.where(np.isinf(found), T, found))
        shortfall = found.var(ddof=1) / len(found) / target**2 if len(found) > 1 else 0
        if shortfall > 1:
            needed = max(needed, math.ceil(count * min(1.1 * shortfall, 16)))
    return needed if needed > count else max(count, int(tally.done.max()))


STUDY = Study(simulate, Simulation, recording.dataset)
