"""What surrounds every study: signals, threads, the output folder and the samplers."""

import os
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from spdefenics.domain.deferred import Deferred, can_be_built
from spdefenics.domain.subdomain import Subdomain
from spdefenics.model import values
from spdefenics.model.problem import Problem
from spdefenics.planning.plan import Plan, available_memory
from spdefenics.results.corrections import REVISION, stored_fault, was_read_otherwise
from spdefenics.results.folder import (
    CHECKPOINT,
    BetterResultError,
    Hold,
    read_header,
    require_writable,
    stored_record,
)
from spdefenics.results.header import Header
from spdefenics.results.record import Record, digest, extended
from spdefenics.results.result import Result
from spdefenics.runtime import signals
from spdefenics.runtime.errors import ComputationError, InputError, Interrupted
from spdefenics.runtime.files import Location
from spdefenics.runtime.parallel import (
    IS_ROOT,
    WORLD,
    in_teams,
    no_rank_left_behind,
    on_root,
    together,
)
from spdefenics.runtime.shared_memory import share
from spdefenics.runtime.threads import one_blas_thread
from spdefenics.sampling.checkpoint import Checkpoint
from spdefenics.sampling.sampler import Job, Sampler
from spdefenics.stepping.level import Resolution
from spdefenics.studies.setup import Setup


class Run:
    """One run of a study. All methods are collective."""

    def __init__(
        self,
        study: str,
        setup: Setup,
        identity: str,
        out: Path | None,
        *,
        overwrite: bool,
        progress: bool,
    ) -> None:
        self.study, self.setup, self.out, self.identity = study, setup, out, identity
        self.memory = available_memory(setup.settings)
        self.folder: Hold | None = None  # on rank 0
        self._overwrite = overwrite
        self._discarding = overwrite  # old work goes only once the new study is known to be valid
        self._progress, self._token = progress, on_root(lambda: uuid.uuid4().hex)

    def prospects(self) -> str:
        """Say what becomes of the work if the run stops now."""
        if self.out is None:
            return "Nothing was kept; a study resumes only from an `out` folder."
        if self._discarding:
            return f"Nothing in {self.out} has changed."
        again = "without overwrite, the" if self._overwrite else "the"
        return f"The work is saved in {self.out}; {again} same command resumes it."

    def label(self, text: str) -> str | None:
        """Return a progress bar's label, or None if there is to be no bar."""
        return text if self._progress else None

    def header(self, resolution: Resolution, plan: Plan, width: int, **more: Any) -> Header:
        """Return the study's header, with `more` keys added to its record."""
        stated, refine = self.setup.problem.domain, self.setup.settings.refine
        whole = Deferred(stated, refine) if refine else stated
        if isinstance(resolution.space.domain, Subdomain) and not can_be_built(whole):
            self.setup.warn(
                "run.ranks_per_sample: no rank has room for the whole mesh, so there will be no "
                "ParaView files or pictures of fields. The fields are in the result's data."
            )
        record = extended(
            self.setup.describe(resolution),
            identity=self.identity,
            problem_identity=digest(self.setup.problem.identity()),
            revision=REVISION,
            token=self._token,
            solver=plan.describe(self.setup.settings, width),
            **more,
        )
        space = resolution.space
        if not isinstance(space.domain, Subdomain):
            return Header(self.study, record, space.domain, space.coordinates)
        with together():
            coordinates = space.domain.whole_coordinates(space.coordinates, space.numbering)
        return Header(self.study, record, whole, share(coordinates if IS_ROOT else None))

    def commit(self, header: Header) -> None:
        """Write the header, so that the folder's samples can be loaded whatever happens."""
        with together():
            if self.folder is not None:
                self.folder.write_header(header)
        self._discarding = False

    def earlier_record(self) -> Record | None:
        """Return the record that an earlier run of this study left in the folder."""
        earlier = self.folder and self.folder.earlier
        return on_root(lambda: earlier.record if earlier else None)

    def require_at_most(self, sampler: Sampler, samples: int) -> None:
        """Refuse to report fewer samples than the folder holds: statistics cannot be unmerged."""

        def refuse() -> None:
            if self.folder is None:
                return
            held = max(int(sampler.done.max(initial=0)), self.folder.samples_in_result())
            if held > samples:
                raise self.folder.refusal(f"{held} samples, more than run.samples = {samples}")

        on_root(refuse)

    def job_name(self, name: str) -> str:
        """Return the name of a job's files, which runs to different T must not share."""
        return f"{name}_{self.setup.settings.steps}" if self.setup.settings.keep_final else name

    def sampler(
        self,
        name: str,
        make_job: Callable[[int], Job],
        plan: Plan,
        checkpoint: Checkpoint | None = None,
    ) -> Sampler:
        """Return a job's sampler, with whatever the folder holds of it."""
        if self.out and checkpoint is None:
            checkpoint = Checkpoint(self.out / CHECKPOINT, self.job_name(name), self.identity)
        return Sampler(make_job, plan.widths, checkpoint, resume=not self._discarding)

    def finish[R: Result](self, make: Callable[[], R]) -> R:
        """Make the result on every rank, and save it unless the folder holds a better one."""
        with together():
            result = make()
        try:
            on_root(lambda: self.out and result.save(self.out))
        except BetterResultError as refusal:
            self.setup.warn(str(refusal))
            with together():
                result = make()  # with that warning
        return result


@contextmanager
def running(
    study: str,
    setup: Setup,
    options: Mapping[str, Any],
    *,
    out: Location | None,
    overwrite: bool,
    progress: bool,
) -> Iterator[Run]:
    """Run a study. `options` is what, besides problem and settings, makes it this study.

    Stored runs resume only while their options stay the same, so leave out a new one that is off.
    """
    with ExitStack() as stack:
        stack.enter_context(signals.caught(at_once=WORLD.size == 1))
        stack.enter_context(in_teams(setup.settings.ranks_per_sample))
        stack.enter_context(no_rank_left_behind())
        stack.enter_context(one_blas_thread())
        identity = identity_of(study, setup, options)
        require_same_call(identity)
        # Rank 0's folder is everyone's: a script may well make a temporary one on each rank.
        path, overwrite = on_root(lambda: (folder_path(out), values.flag("overwrite", overwrite)))
        identity = (
            on_root(lambda: _stored_identity(None if overwrite else path, study, setup, options))
            or identity
        )
        if not overwrite:
            on_root(lambda: _refuse_wrong_method(path, setup.problem, identity))
        run = Run(study, setup, identity, path, overwrite=overwrite, progress=progress)
        if path is not None:
            with together():
                if IS_ROOT:
                    run.folder = Hold(path, identity, overwrite=overwrite)
                    stack.callback(run.folder.release)
            with together():
                require_writable(path)
            if earlier := run.earlier_record():
                setup.recall(earlier)
        try:
            yield run
            with together():
                signals.raise_pending()
        except Interrupted as stop:
            stop.args = (f"{stop} {run.prospects()}", stop.exit_code)
            raise


def identity_of(study: str, setup: Setup, options: Mapping[str, Any]) -> str:
    """Return what is equal for runs whose samples may be mixed."""
    return digest([study, *_decisive(setup), options])


def earlier_run(out: Any) -> Record | None:
    """Return the record of whatever run an output folder holds. Not collective."""
    if (path := folder_path(out)) is None or not path.is_dir():
        return None
    return header.record if (header := read_header(path)) else stored_record(path)


def require_same_call(identity: Any) -> None:
    """Collective. Refuse ranks that were given different things, each fit for JSON."""
    first = on_root(lambda: digest(identity))
    with together():
        if digest(identity) != first:
            raise ComputationError(
                f"Rank {WORLD.rank} was given another problem, mesh or seed than rank 0. Every "
                "rank must make the same call; seed any random data that you build."
            )


def _refuse_wrong_method(path: Path | None, problem: Problem, identity: str) -> None:
    """Refuse to add right samples to wrong ones."""
    if (record := earlier_run(path)) is None:
        return
    if record["identity"] == identity:
        fault = stored_fault(problem, record)
    elif was_read_otherwise(problem, record):
        fault = stored_fault(problem, record) or (
            "its mesh or data have changed since, or version 2.0.0 or earlier misread a file "
            "or a boundary (see CHANGELOG.md)"
        )
    else:
        return
    if fault:
        raise InputError(
            f"The run in {path} cannot be resumed: {fault}. The folder is left as it is. Choose "
            "another with --out, or start afresh with --overwrite (in Python, out= and "
            "overwrite=True)."
        )


def _stored_identity(
    path: Path | None, study: str, setup: Setup, options: Mapping[str, Any]
) -> str | None:
    """Return a stored run's identity, if it is this study on a mesh with fewer groups. The first
    release did not read all of a file's groups."""
    if path is None or not path.is_dir() or (header := read_header(path)) is None:
        return None
    problem, settings = _decisive(setup)
    problem["domain"] = setup.problem.domain.fingerprint_like(header.domain)
    found = digest([study, problem, settings, options])
    return found if found == header.record["identity"] else None


def _decisive(setup: Setup) -> list[Any]:
    """Return what decides the samples. A run that can be carried on is the same for every T."""
    problem, settings = setup.problem.identity(), setup.settings.identity()
    if not setup.settings.keep_final:
        return [problem, settings]
    step = float(f"{setup.problem.T / setup.settings.steps:.12g}")
    return [problem | {"T": None}, settings | {"steps": None, "step": step}]


def folder_path(out: Any) -> Path | None:
    if out is not None and not isinstance(out, str | os.PathLike):
        raise values.wrong("out", out, "a folder's path")
    return None if out is None else Path(out).expanduser().absolute()
