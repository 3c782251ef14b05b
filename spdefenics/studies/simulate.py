"""`simulate`: Monte Carlo statistics at one resolution."""

import math
from collections.abc import Mapping
from typing import Any

import xarray as xr

from spdefenics.model import values
from spdefenics.model.problem import Problem
from spdefenics.observers.kinds import scalar_names
from spdefenics.planning.conflicts import Feature
from spdefenics.planning.memory import Needs
from spdefenics.planning.plan import Plan
from spdefenics.results.folder import CHECKPOINT
from spdefenics.results.header import Header
from spdefenics.results.record import Record
from spdefenics.results.simulation import Simulation
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.files import Location
from spdefenics.sampling.tally import Tally
from spdefenics.stepping.paths import Paths
from spdefenics.stepping.resolution import Resolution
from spdefenics.studies.driver import Request, Round, Rounds, Run, Study, drive
from spdefenics.studies.keywords import takes_settings
from spdefenics.studies.methods import recording
from spdefenics.studies.methods.budget import Budget
from spdefenics.studies.methods.carrying import Carrying, require_continuation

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
    options = {"target_stderr": target_stderr, "budget": budget}
    request = Request(problem, stated, observe, options, out, overwrite, progress)
    return drive(SimulateStudy, request)


class SimulateStudy(Study[Simulation]):
    """Records samples until the standard errors meet their targets, and then runs the budget."""

    name, function, result_class, replays = "simulate", staticmethod(simulate), Simulation, True

    def __init__(self, request: Request, stored: Record | None = None) -> None:
        super().__init__(request, stored)
        setup, settings = self.setup, self.setup.settings
        names = scalar_names(setup.observables)
        self._wants_budget = values.flag("run.budget", request.options["budget"])
        if self._wants_budget and not names:
            raise InputError("run.budget: it is a budget for each observable. Add one to observe.")
        self.features = (Feature.BUDGET,) if self._wants_budget else ()
        self._targets = _parse_targets(request.options["target_stderr"], names)
        least = _LEAST_FOR_TARGET if self._targets and setup.noises else 1
        self._samples = max(setup.samples, least)

        # Runs that differ only in T share a folder, so each names its jobs by its steps.
        self._suffix = f"_{settings.steps}" if settings.keep_final else ""
        self._layout = recording.layout(setup, self.job_name + self._suffix)
        self._carrying: Carrying | None = None
        self._budget: Budget | None = None
        if stored and "layout" in stored:
            require_continuation(stored, setup.problem.T, settings, setup.kept_steps, request.out)

    def choose(self, checked: Mapping[str, Any]) -> Mapping[str, Any]:
        """A run that has kept its final states goes on keeping them."""
        stored = self.stored
        has_kept = stored and "layout" in stored and stored["settings"]["keep_final"]
        return {"keep_final": True} if has_kept else {}

    def needs(self) -> Needs:
        return recording.needs(self.setup, self._layout, self._samples)

    def levels(self) -> tuple[Plan, list[Resolution]]:
        setup = self.setup
        if self._wants_budget:
            setup.plan(self.needs())  # if neither fits, the run itself is the one to be refused
            self._budget = Budget(setup)
        plan, finest = setup.finest(self.needs())
        self._too_coarse = setup.review.finest(finest, setup.observables)
        return plan, [finest]

    def job(self, paths: Paths) -> recording.Recording:
        return recording.Recording(self.setup, paths, self._layout, self._carrying)

    def rounds(self, run: Run) -> Rounds:
        name, (plan, levels) = self._layout["job"], self.levels()
        if self.setup.settings.keep_final and run.out:
            self._carrying = Carrying(run.out / CHECKPOINT, name, run.identity, self._layout)
        at_most = None if self._targets else self._samples
        sampler = run.sampler(
            name, self.job, plan, levels, at_most=at_most, checkpoint=self._carrying
        )
        self.record = {"layout": sampler.job.layout, "target_stderr": self._targets or None}
        while True:
            self.record["samples_requested"] = self._samples
            yield Round({sampler: self._samples}, f"{self._samples} samples")
            if (needed := self._samples_needed(run.tallies[name])) == self._samples:
                break
            self._samples = needed
            self.setup.plan(self.needs())
        del sampler
        recording.review(self.setup, run.header(), run.tallies[name])

        if budget := self._budget:
            for source, stream, pair in budget.comparisons(levels[0], self._too_coarse):
                name = f"budget_{source}{self._suffix}"
                coupled = run.sampler(name, budget.job, budget.plan, pair, stream=stream)
                yield Round({coupled: budget.samples}, f"error budget: {source}")
                budget.measure(source, run.tallies[name])

    @staticmethod
    def dataset(header: Header, tallies: Mapping[str, Tally]) -> xr.Dataset:
        # Only the run itself can tell that its targets are met.
        is_unfinished = header.checkpoints is not None and header.record["target_stderr"]
        return recording.dataset(header, tallies, **({"partial": True} if is_unfinished else {}))

    @staticmethod
    def finished_samples(tallies: Mapping[str, Tally]) -> int:
        return sum(tally.count for job, tally in tallies.items() if not job.startswith("budget"))

    def result(self, header: Header, tallies: Mapping[str, Tally]) -> Simulation:
        data = self.dataset(header, tallies).merge(self._budget.dataset() if self._budget else {})
        problem, scheme = self.setup.problem, self.request.settings.get("scheme")
        return Simulation(data, domain=header.domain, problem=problem, scheme=scheme)

    def tidy_up(self) -> None:
        if self._carrying:
            self._carrying.forget_shorter_runs()

    def _samples_needed(self, tally: Tally) -> int:
        """Return how many samples the targets ask for. Judging only by those that were wanted so
        far, a resumed run decides as the uninterrupted one did."""
        needed = count = self._samples
        for name, target in self._targets.items():
            row = self._layout["observables"].index(name)
            samples = recording.usable(tally.per_sample("observables")[row, :count], self.setup)
            shortfall = samples.var(ddof=1) / len(samples) / target**2 if len(samples) > 1 else 0
            if shortfall > 1:
                needed = max(needed, math.ceil(count * min(1.1 * shortfall, 16)))
        return needed if needed > count else max(count, int(tally.done.max()))


def _parse_targets(stated: Any, names: list[str]) -> dict[str, float]:
    key = "run.target_stderr"
    if stated is not None and not isinstance(stated, Mapping):
        raise values.wrong(key, stated, "a table by observable, such as {energy = 1e-4}")
    targets = values.table(key, stated or {}, names)
    return {name: values.positive(f"{key}.{name}", target) for name, target in targets.items()}
