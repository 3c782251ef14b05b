"""The one driver of all studies: the checks, the signals, the output folder and the rounds."""

import math
import os
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, Self

import xarray as xr

from spdefenics.domain.deferred import Deferred, can_be_built
from spdefenics.model import values
from spdefenics.model.problem import Problem
from spdefenics.model.time_grid import TimeGrid
from spdefenics.observers.kinds import describe_observables, parse_observables, scalar_names
from spdefenics.planning.conflicts import Feature, Words, refuse_conflicts
from spdefenics.planning.memory import Needs
from spdefenics.planning.method import stored_method
from spdefenics.planning.plan import Plan
from spdefenics.planning.setup import Setup, require_problem
from spdefenics.planning.step_choice import chosen_grid
from spdefenics.results import folder
from spdefenics.results.header import Header
from spdefenics.results.identity import StudyCall
from spdefenics.results.migrations.corrections import REVISION
from spdefenics.results.record import Record, digest, time_grid
from spdefenics.results.replay import data_arrays
from spdefenics.results.result import Result
from spdefenics.runtime import signals
from spdefenics.runtime.errors import ComputationError, Interrupted
from spdefenics.runtime.files import Location
from spdefenics.runtime.parallel import IS_ROOT, WORLD, on_root, together
from spdefenics.runtime.shared_memory import share
from spdefenics.sampling.checkpoint import Checkpoint
from spdefenics.sampling.sampler import Job, Sampler
from spdefenics.sampling.tally import Tally
from spdefenics.stepping.paths import Paths
from spdefenics.stepping.resolution import Resolution

BUDGET = "budget_"  # begins the names of the jobs that measure a run's error


@dataclass(frozen=True)
class Request:
    """A call of a study's function, not yet checked. `options` are the study's own keywords."""

    problem: Problem
    settings: Mapping[str, Any]
    observe: Mapping[str, Any] | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    out: Location | None = None
    overwrite: bool = False
    progress: bool = True


@dataclass(frozen=True)
class Round:
    """The samples that some samplers are to have next, unless a `time.monotonic` deadline comes."""

    wanted: Mapping[Sampler[Any], int]
    label: str = ""
    deadline: float = math.inf


type Rounds = Generator[Round]


def deadline_after(key: str, seconds: Any) -> float:
    """Return the deadline for rounds that a stated limit sets, from now. None is no limit."""
    return math.inf if seconds is None else time.monotonic() + values.positive(key, seconds)


class Study[R: Result](ABC):
    """What is particular to one study. Making one checks its options, and does no work.

    The least that a study gives is its `job` and its `dataset`: it then runs `run.samples` samples
    at the stated resolution. `stored` is the record of this study of this problem, at any T, if
    the output folder holds one.

    Attributes:
        function: The public function. From a file it gets the keys of [run] that it takes.
        features: What the table of conflicts must know of it, with `words` for the messages.
        replays: Whether its result computes samples again, for which it keeps `[data]`.
        varies_problem: Whether its record has another problem than the one that it was given.
        options: Its options that decide the samples, fit for JSON. Only equal ones resume a run.
        has_budget: Whether it is to measure the errors of its steps, its mesh and its modes.
        record: Its own keys of the record. "layout" is for `dataset`, and is left out of results.
    """

    name: ClassVar[str]
    function: ClassVar[Callable[..., Result]]
    result_class: type[R]
    job_name: str = "samples"
    features: tuple[Feature, ...] = (Feature.NEEDS_EVERY_SAMPLE, Feature.NEEDS_WHOLE_MESH)
    words: Words | None = None
    replays: bool = False
    varies_problem: ClassVar[bool] = False

    def __init__(self, request: Request, stored: Record | None = None) -> None:
        self.request, self.stored = request, stored
        observables = parse_observables(request.problem, request.observe)
        self.setup = Setup(request.problem, request.settings, observables, self.choose)
        self.options: dict[str, Any] = {}
        self.record: dict[str, Any] = {"layout": {}}
        is_wanted = values.flag("run.budget", request.options.get("budget", False))
        self.has_budget = is_wanted and bool(scalar_names(observables))

    @classmethod
    def checked(cls, request: Request, stored: Record | None = None) -> Self:
        """Return the study, or refuse features that do not go together."""
        study = cls(request, stored)
        refuse_conflicts(study.setup, cls.name, study.features, study.words)
        return study

    @staticmethod
    def read_section(section: dict[str, Any]) -> dict[str, Any]:
        """Turn the study's section of a problem file into keywords of its function."""
        return section

    def choose(self, checked: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the settings that the study decides, given the stated ones and the defaults.

        A stored run keeps its method.
        """
        return stored_method(checked, self.stored["settings"]) if self.stored else {}

    def choose_steps(self) -> None:
        """Collective. Give the setup its time grid, where the steps are left out.

        A stored run keeps its own. One that is carried on keeps the size of its steps.
        """
        setup, stored = self.setup, self.stored
        if setup.settings.steps is None and stored:
            steps = round(stored["settings"]["steps"] * setup.problem.T / stored["T"]) or 1
            is_carried = setup.settings.keep_final
            setup.grid = TimeGrid.even(setup.problem.T, steps) if is_carried else time_grid(stored)
        elif setup.settings.steps is None:
            setup.grid = chosen_grid(setup, label=self.label("choosing the steps")).grid

    def label(self, text: str) -> str | None:
        """Return a progress bar's label, or None if none is wanted."""
        return text if self.request.progress else None

    def needs(self) -> Needs:
        """Return what the study adds to the memory of its paths."""
        return Needs(samples=self.setup.samples, observables=self.setup.observables.values())

    def levels(self) -> tuple[Plan, list[Resolution]]:
        """Collective. Return the plan and the coupled levels, finest first, and warn about them."""
        plan, finest = self.setup.finest(self.needs())
        self.review(self.setup, finest)
        return plan, [finest]

    def review(self, setup: Setup, finest: Resolution) -> None:
        """Collective. Warn of what is stated, and of a coarse resolution if no budget will."""
        will_measure = self.has_budget and not setup.why_no_budget
        warn = setup.review.statement if will_measure else setup.review.finest
        warn(finest, setup.observables)

    @abstractmethod
    def job(self, paths: Paths) -> Job:
        """Return what observes a block of paths."""

    def rounds(self, run: "Run") -> Rounds:
        """Collective. Yield what is wanted next, judging by `run.tallies`, until nothing is.

        An exception in a round is raised here, at its `yield`.
        """
        samples = self.setup.samples
        sampler = run.sampler(self.job_name, self.job, *self.levels(), at_most=samples)
        yield Round({sampler: samples}, f"{samples} samples")

    @staticmethod
    @abstractmethod
    def dataset(header: Header, tallies: Mapping[str, Tally]) -> xr.Dataset:
        """Return the dataset of however many samples are finished, with the tallies by job."""

    @staticmethod
    def finished_samples(tallies: Mapping[str, Tally]) -> int:
        """Return a count that exceeds a saved result's samples only if the tallies hold more."""
        return sum(tally.count for job, tally in tallies.items() if not job.startswith(BUDGET))

    def result(self, header: Header, tallies: Mapping[str, Tally]) -> R:
        """Return the result, once the rounds are over."""
        return self.result_class(self.dataset(header, tallies), domain=header.domain)

    def tidy_up(self) -> None:
        """Remove the files that the saved result makes needless. Called on rank 0."""
        return


def drive[R: Result](kind: type[Study[R]], request: Request) -> R:
    """Collective. Check a request, run its study, and save the result if there is a folder."""
    with together():
        require_problem(request.problem)
    # Rank 0's folder is everyone's: a script may well make a temporary one on each rank.
    out, overwrite = on_root(lambda: _folder_of(request))
    stored = on_root(lambda: None if overwrite else _stored_record(kind, request.problem, out))
    with together():
        study = kind.checked(replace(request, out=out), stored)
    return _carry_out(study, out, overwrite)


def _folder_of(request: Request) -> tuple[Path | None, bool]:
    if not isinstance(request.out, str | os.PathLike | None):
        raise values.wrong("out", request.out, "a folder's path")
    out = None if request.out is None else Path(request.out).expanduser().absolute()
    return out, values.flag("overwrite", request.overwrite)


def _stored_record(kind: type[Study[Any]], problem: Problem, out: Path | None) -> Record | None:
    if (stored := folder.stored_run(out)) is None or stored.study != kind.name:
        return None
    is_other = not kind.varies_problem and stored.problem_difference(problem, but="equation.T")
    return None if is_other else stored.record


def _carry_out[R: Result](study: Study[R], out: Path | None, overwrite: bool) -> R:
    with signals.caught(at_once=WORLD.size == 1), study.setup.working(), ExitStack() as stack:
        run = Run(study, out, overwrite, stack)
        try:
            study.choose_steps()
            with closing(study.rounds(run)) as rounds, suppress(StopIteration):
                round_ = next(rounds)
                while True:
                    try:
                        run.sample(round_)
                    except Exception as error:
                        round_ = rounds.throw(error)
                    else:
                        del round_  # its jobs may have to make room for the next ones
                        round_ = next(rounds)
            result = _saved(study, run)
            with together():
                signals.raise_pending()
        except Interrupted as stop:
            stop.args = (f"{stop} {run.prospects()}", stop.exit_code)
            raise
    return result


def _saved[R: Result](study: Study[R], run: "Run") -> R:
    """Make the result on every rank, and save it unless the folder holds a better one."""
    own = (tally for job, tally in run.tallies.items() if not job.startswith(BUDGET))
    study.setup.review.limiters(tally.sums for tally in own)
    with together():
        result = study.result(run.header(), run.tallies)
    try:
        on_root(lambda: run.out and result.save(run.out))
    except folder.BetterResultError as refusal:
        study.setup.review.warn(str(refusal))
        with together():
            result = study.result(run.header(), run.tallies)  # with that warning
    on_root(study.tidy_up)
    return result


class Run:
    """A study's samplers and its output folder, which is held until `stack` closes.

    Attributes:
        tallies: The finished samples, by job.
        identity: The label of the run's files.
        earlier: The record in the header that an earlier run of this study left.
    """

    def __init__(
        self, study: Study[Any], out: Path | None, overwrite: bool, stack: ExitStack
    ) -> None:
        setup, observe = study.setup, describe_observables(study.setup.observables)
        self._study, self.out, self.overwrite = study, out, overwrite
        self._call = call = StudyCall(
            study.name, setup.problem, setup.settings, observe, study.options
        )
        require_same_call(label := call.label())
        self.tallies: dict[str, Tally] = {}
        self._header: Header | None = None
        self._discarding = overwrite  # old work goes only once the new study is known to be valid
        self._hold: folder.Hold | None = None  # on rank 0
        if out is not None:
            with together():
                if IS_ROOT:
                    names = study.result_class.FILE_NAMES
                    self._hold = folder.Hold(out, call, names, overwrite, stack)
            with together():
                folder.require_writable(out)
        self.identity = on_root(lambda: self._hold.identity if self._hold else label)
        header = self._hold and self._hold.earlier
        self.earlier = on_root(lambda: header.record if header else None)
        if self.earlier:
            setup.resolver.recall(self.earlier)

    def sampler[J: Job](
        self,
        name: str,
        job: Callable[[Paths], J],
        plan: Plan,
        levels: Sequence[Resolution],
        *,
        stream: int = 0,
        at_most: int | None = None,
        setup: Setup | None = None,
        checkpoint: Checkpoint | None = None,
    ) -> Sampler[J]:
        """Collective. Return a job's sampler, with whatever the folder holds of it.

        The header describes the first sampler's finest level. Statistics cannot be unmerged, so a
        folder that has more samples than `at_most` is refused.
        """

        def job_of_width(width: int) -> J:
            paths = (setup or self._study.setup).paths(levels, width, stream)
            with together():
                return job(paths)

        if self.out and checkpoint is None:
            checkpoint = Checkpoint(self.out / folder.CHECKPOINT, name, self.identity)
        sampler = Sampler(name, job_of_width, plan.widths, checkpoint, resume=not self._discarding)
        if at_most is not None:
            held = max(sampler.reach, self.samples_in_result())
            with together():
                if self._hold and held > at_most:
                    raise self._hold.refusal(f"{held} samples, more than run.samples = {at_most}")
        if self._header is None:
            self._header = self._first_header(levels[0], plan, sampler.width)
        return sampler

    def sample(self, round_: Round) -> None:
        """Collective. Write the header, so that the folder loads whatever happens, and sample."""
        with together():
            if self._hold is not None:
                self._hold.write_header(self.header())
        self._discarding = False
        if round_.wanted:
            label = self._study.label(round_.label)
            self.tallies |= Sampler.extend(round_.wanted, label, round_.deadline)

    def header(self) -> Header:
        """Return the header, with the study's record as it now stands."""
        assert self._header is not None, "A study's first round needs a sampler."
        return replace(self._header, record=self._header.record | self._study.record)

    def samples_in_result(self) -> int:
        """Collective. Return how many samples the result has that this run would replace."""
        return on_root(lambda: self._hold.samples_in_result() if self._hold else 0)

    def prospects(self) -> str:
        """Say what becomes of the work if the run stops now."""
        if self.out is None:
            return "Nothing was kept; a study resumes only from an `out` folder."
        if self._discarding:
            return f"Nothing in {self.out} has changed."
        again = "without overwrite, the" if self.overwrite else "the"
        return f"The work is saved in {self.out}; {again} same command resumes it."

    def _first_header(self, finest: Resolution, plan: Plan, width: int) -> Header:
        study, setup, space = self._study, self._study.setup, finest.space
        record = setup.describe(finest) | {
            "identity": self.identity,
            "problem_identity": digest(setup.problem.identity()),
            "revision": REVISION,
            "observe": self._call.observe,
            "options": study.options,
            "token": on_root(lambda: uuid.uuid4().hex),
            "solver": plan.describe(setup.settings, width),
            "samples_requested": setup.samples,
        }
        if not space.layout.is_shared:
            data = data_arrays(setup.problem, space.domain) if study.replays else {}
            return Header(study.name, record, space.domain, space.coordinates, data)
        stated, refine = setup.problem.domain, setup.settings.refine
        whole = Deferred(stated, refine) if refine else stated
        if not can_be_built(whole):
            setup.review.warn(
                "run.ranks_per_sample: no rank has room for the whole mesh, so there will be no "
                "ParaView files or pictures of fields. The fields are in the result's data."
            )
        with together():
            coordinates = space.whole_coordinates()
        return Header(study.name, record, whole, share(coordinates if IS_ROOT else None))


def require_same_call(identity: Any) -> None:
    """Collective. Refuse ranks that were given different things, each fit for JSON."""
    first = on_root(lambda: digest(identity))
    with together():
        if digest(identity) != first:
            raise ComputationError(
                f"Rank {WORLD.rank} was given another problem, mesh or seed than rank 0. Every "
                "rank must make the same call; seed any random data that you build."
            )
