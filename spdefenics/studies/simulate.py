"""`simulate`: Monte Carlo statistics at one resolution."""

import functools
import math
from collections.abc import Container, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from spdefenics.model import values
from spdefenics.model.noise import Modes
from spdefenics.model.problem import Problem
from spdefenics.observers.kinds import scalar_names
from spdefenics.planning.conflicts import Feature
from spdefenics.planning.memory import Needs
from spdefenics.planning.orders import Bias, regularity
from spdefenics.planning.plan import Plan
from spdefenics.planning.setup import Setup
from spdefenics.results.folder import CHECKPOINT
from spdefenics.results.header import Header
from spdefenics.results.record import Record
from spdefenics.results.simulation import Simulation
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.files import Location
from spdefenics.sampling.tally import Tally, variance
from spdefenics.stepping.paths import Paths
from spdefenics.stepping.resolution import Resolution
from spdefenics.studies.driver import Request, Round, Rounds, Run, Study, drive
from spdefenics.studies.keywords import takes_settings
from spdefenics.studies.methods import recording
from spdefenics.studies.methods.carrying import Carrying, require_continuation
from spdefenics.studies.methods.pairs import DIFFERENCE, LevelPair

_LEAST_FOR_TARGET = 32  # samples from which a standard error is trusted
_BUDGET_SAMPLES = 64
_QUICK = 30  # the step times a mode's eigenvalue, above which the steps do not resolve the mode
_SOURCES = ("steps", "mesh", "modes")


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
        self._budget: _Budget | None = None
        if stored and "layout" in stored:
            require_continuation(stored, setup.problem.T, settings, setup.kept_steps, request.out)

    def choose(self, checked: Mapping[str, Any]) -> Mapping[str, Any]:
        """A run that has kept its final states goes on keeping them."""
        stored = self.stored
        has_kept = stored and "layout" in stored and stored["settings"]["keep_final"]
        return {**super().choose(checked), "keep_final": bool(has_kept or checked["keep_final"])}

    def needs(self) -> Needs:
        return recording.needs(self.setup, self._layout, self._samples)

    def levels(self) -> tuple[Plan, list[Resolution]]:
        setup = self.setup
        if self._wants_budget:
            setup.plan(self.needs())  # if neither fits, the run itself is the one to be refused
            self._budget = _Budget(setup)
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

        if self._budget:
            yield from self._budget.rounds(run, levels[0], self._too_coarse, self._suffix)

    @staticmethod
    def dataset(header: Header, tallies: Mapping[str, Tally]) -> xr.Dataset:
        # Only the run itself can tell that its targets are met.
        is_unfinished = header.checkpoints is not None and header.record["target_stderr"]
        return recording.dataset(header, tallies, **({"partial": True} if is_unfinished else {}))

    @staticmethod
    def finished_samples(tallies: Mapping[str, Tally]) -> int:
        return sum(tally.count for job, tally in tallies.items() if not job.startswith("budget"))

    def result(self, header: Header, tallies: Mapping[str, Tally]) -> Simulation:
        data = self.dataset(header, tallies).merge(self._budget.data if self._budget else {})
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


class _Budget:
    """The error budget: a resolution against one thing refined at a time, on the same noise.

    Making one is collective: it plans for the largest comparison, or refuses.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._numbers = {name: setup.observables[name] for name in scalar_names(setup.observables)}
        refine = setup.settings.refine
        modes = {name: noise.more_modes(noise.modes) for name, noise in setup.noises.items()}
        self._plan = setup.plan(Needs(samples=_BUDGET_SAMPLES, refines=[refine + 1, refine]), modes)
        self.data = xr.Dataset(coords={"source": list(_SOURCES)})

    def rounds(self, run: Run, base: Resolution, too_coarse: set[str], suffix: str) -> Rounds:
        """Collective. Put each source's error in `data`, with the settings that would lower it.

        Richardson's rule turns the difference to a halved step or mesh into the whole error. It
        cannot for a source that is `too_coarse`, whose error is then NaN.
        """
        setup, samples = self._setup, _BUDGET_SAMPLES if self._setup.noises else 1
        # A noise that only the mesh truncates gains modes on a finer mesh, so its own roughness
        # sets the order in space. In time, so does that of one with modes quicker than the steps.
        whole = {
            name: field
            for name, field in base.fields.items()
            if field.report.truncated_variance < 1e-9
            and not isinstance(setup.noises[name].modes, int)
        }
        quick = {
            name: field
            for name, field in base.fields.items()
            if field.report.eigenvalues is not None
            and base.grid.longest * field.report.eigenvalues[-1] > _QUICK
        }
        betas = (regularity(setup.problem, rough.items()) for rough in (whole, whole | quick))
        in_space, in_time = (Bias(setup.problem, setup.settings, base, b) for b in betas)
        orders = {
            "steps": [in_time.orders(observable).time for observable in self._numbers.values()],
            "mesh": [in_space.orders(observable).space for observable in self._numbers.values()],
        }

        job = functools.partial(LevelPair, setup.problem, self._numbers)
        error, stderr = np.zeros((2, len(self._numbers), len(_SOURCES)))
        for column, source in enumerate(_SOURCES):
            if source in too_coarse:
                error[:, column] = stderr[:, column] = np.nan
            elif finer := self._finer(source, base, whole):
                name = f"budget_{source}{suffix}"
                sampler = run.sampler(name, job, self._plan, [finer, base], stream=column + 1)
                yield Round({sampler: samples}, f"error budget: {source}")
                gap = run.tallies[name].moments["observables"][:, DIFFERENCE]
                spread = variance(gap, samples, random=samples > 1)
                share = 1 - 2 ** -np.array(orders.get(source, math.inf))  # of the whole error
                error[:, column] -= gap[0] / share
                stderr[:, column] = np.sqrt(spread / samples) / share

        remedies = map(in_time.remedies, self._numbers.values())
        advice = [[remedy.get(source, "") for source in _SOURCES] for remedy in remedies]
        for key, array in {"error": error, "stderr": stderr, "advice": np.array(advice)}.items():
            self.data[f"budget_{key}"] = ("observable", "source"), array

    def _finer(self, source: str, base: Resolution, whole: Container[str]) -> Resolution | None:
        """Collective. Refine a source of error, if it is one. Noises that are `whole` on the mesh
        gain their modes with it."""
        if source == "steps":
            return replace(base, grid=base.grid.divided(2))
        setup, on_mesh = self._setup, source == "mesh"
        kept: dict[str, Modes] = {name: field.report.modes for name, field in base.fields.items()}
        growing = [name for name in kept if (name in whole) == on_mesh]
        modes = kept | {name: setup.noises[name].more_modes(kept[name]) for name in growing}
        if not on_mesh and modes == kept:
            return None
        refine = setup.settings.refine + 1 if on_mesh else setup.settings.refine
        return setup.resolver.resolve(refine, base.grid, self._plan, modes=modes)
