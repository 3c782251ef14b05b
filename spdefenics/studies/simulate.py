"""`simulate`: Monte Carlo statistics at one resolution."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import xarray as xr

from spdefenics.blocks.block import Array
from spdefenics.model import values
from spdefenics.model.problem import Problem
from spdefenics.observers.kinds import scalar_names
from spdefenics.planning.memory import Needs
from spdefenics.results.folder import CHECKPOINT
from spdefenics.results.header import Header
from spdefenics.results.record import Record
from spdefenics.results.simulation import Simulation
from spdefenics.runtime.files import Location
from spdefenics.sampling.tally import Tally
from spdefenics.stepping.paths import Paths
from spdefenics.studies.budget import budget_of
from spdefenics.studies.driver import Request, Round, Rounds, Run, Study, drive
from spdefenics.studies.keywords import takes_settings
from spdefenics.studies.methods import recording, reductions
from spdefenics.studies.methods.carrying import Carrying, require_continuation

_LEAST_FOR_TARGET = 32  # samples from which a standard error is trusted


@takes_settings("keep_final", "times")
def simulate(
    problem: Problem,
    *,
    observe: Mapping[str, Any] | None = None,
    target_stderr: Mapping[str, float] | None = None,
    budget: bool = True,
    out: Location | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **stated: Any,
) -> Simulation:
    """Sample the solution, and return its statistics with their errors.

    Collective: under `mpirun` every rank makes the same call and gets the same result. Sample i
    depends on `seed` and i alone.

    Args:
        problem: The equation.
        steps: The number of time steps, each of size k = T / steps. If left out, a time grid is
            chosen that moves the fields' means and variances by about 0.3% or less.
        samples: The number of paths; with `target_stderr`, the number to begin with.
        seed: Any whole number from 0 up.
        observe: By name, an integrand such as "u**2", or a dict such as {"at": [0, 0]}.
        times: When to keep the mean and variance fields, besides T.
        target_stderr: By observable, a standard error at T to keep sampling for.
        budget: Measure each observable's error from the steps, the mesh and the truncation too.
        failures: "stop" at a sample that is not finite, or "censor" it and leave it out.
        keep_final: Keep each sample's last state, so that `out` can be carried on to a later T.
        refine: How often to halve the mesh.
        degree: 1 or 2, of the Lagrange elements.
        scheme: "euler", "imex-euler", "crank-nicolson", "milstein", "exponential", "midpoint", or
            an object of your own. Chosen if left out.
        lumped: Take nodal quadrature for the mass, f, g and the noise. Chosen if left out.
        plain: Take the scheme's bare recursion, and choose nothing. Stating Euler's implies it.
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
        >>> result = spde.simulate(problem, observe={"energy": "u**2"})
        >>> result.samples("energy").shape
        (256,)
    """
    options = {"target_stderr": target_stderr, "budget": budget}
    request = Request(problem, stated, observe, options, out, overwrite, progress)
    return drive(SimulateStudy, request)


class SimulateStudy(Study[Simulation]):
    """Records samples until the standard errors meet their targets, and then runs the budget."""

    name, function, result_class, replays = "simulate", staticmethod(simulate), Simulation, True
    features = ()

    def __init__(self, request: Request, stored: Record | None = None) -> None:
        super().__init__(request, stored)
        setup = self.setup
        names = scalar_names(setup.observables)
        self._targets = _parse_targets(request.options["target_stderr"], names)
        least = _LEAST_FOR_TARGET if self._targets and setup.noises else 1
        self._samples = max(setup.samples, least)
        self._carrying: Carrying | None = None
        self._budget = xr.Dataset()
        self._spread: Array | None = None
        if stored and "layout" in stored and (setup.settings.steps or stored.get("time_grid")):
            if not setup.settings.steps:
                super().choose_steps()
            require_continuation(stored, setup, request.out)

    @functools.cached_property
    def _suffix(self) -> str:
        """Runs that differ only in T share a folder, so each names its jobs by its steps."""
        return f"_{self.setup.grid.steps}" if self.setup.settings.keep_final else ""

    @functools.cached_property
    def _layout(self) -> dict[str, Any]:
        return recording.layout(self.setup, self.job_name + self._suffix)

    def choose(self, checked: Mapping[str, Any]) -> Mapping[str, Any]:
        """A run that has kept its final states goes on keeping them."""
        stored = self.stored
        has_kept = stored and "layout" in stored and stored["settings"]["keep_final"]
        return {**super().choose(checked), "keep_final": bool(has_kept or checked["keep_final"])}

    def needs(self) -> Needs:
        return recording.needs(self.setup, self._layout, self._samples)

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

        if self.has_budget:
            budget = budget_of(run, self.setup, levels[0], run.tallies[name], self._suffix)
            self._budget, self._spread = (yield from budget.rounds()), budget.spread

    @staticmethod
    def dataset(header: Header, tallies: Mapping[str, Tally]) -> xr.Dataset:
        # Only the run itself can tell that its targets are met.
        is_unfinished = header.checkpoints is not None and header.record["target_stderr"]
        return recording.dataset(header, tallies, **({"partial": True} if is_unfinished else {}))

    def result(self, header: Header, tallies: Mapping[str, Tally]) -> Simulation:
        data = self.dataset(header, tallies).merge(self._budget)
        if self._spread is not None:
            reductions.check_averages(data, self._spread)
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
