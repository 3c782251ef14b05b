"""What surrounds every study: signals, threads, the output folder and the samplers."""

import os
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from spdefenics.domain.deferred import Deferred, can_be_built
from spdefenics.model import values
from spdefenics.planning.plan import Plan, available_memory
from spdefenics.results.folder import (
    CHECKPOINT,
    BetterResultError,
    Hold,
    identity_in,
    require_writable,
)
from spdefenics.results.header import Header
from spdefenics.results.identity import Call
from spdefenics.results.migrations.corrections import REVISION
from spdefenics.results.record import Record, digest, extended
from spdefenics.results.result import Result
from spdefenics.runtime import signals
from spdefenics.runtime.errors import ComputationError, Interrupted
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
        call: Call,
        setup: Setup,
        identity: str,
        out: Path | None,
        *,
        overwrite: bool,
        progress: bool,
    ) -> None:
        self.call, self.setup, self.out, self.identity = call, setup, out, identity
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
        if resolution.space.layout.is_shared and not can_be_built(whole):
            self.setup.warn(
                "run.ranks_per_sample: no rank has room for the whole mesh, so there will be no "
                "ParaView files or pictures of fields. The fields are in the result's data."
            )
        record = extended(
            self.setup.describe(resolution),
            identity=self.identity,
            problem_identity=digest(self.setup.problem.identity()),
            revision=REVISION,
            observe=self.call.observe,
            options=self.call.options,
            token=self._token,
            solver=plan.describe(self.setup.settings, width),
            **more,
        )
        space = resolution.space
        if not space.layout.is_shared:
            return Header(self.call.study, record, space.domain, space.coordinates)
        with together():
            coordinates = space.whole_coordinates()
        return Header(self.call.study, record, whole, share(coordinates if IS_ROOT else None))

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
    observe: Mapping[str, Any],
    options: Mapping[str, Any],
    *,
    out: Location | None,
    overwrite: bool,
    progress: bool,
) -> Iterator[Run]:
    """Run a study. `observe` and `options` are those of `Call`."""
    with ExitStack() as stack:
        stack.enter_context(signals.caught(at_once=WORLD.size == 1))
        stack.enter_context(in_teams(setup.settings.ranks_per_sample))
        stack.enter_context(no_rank_left_behind())
        stack.enter_context(one_blas_thread())
        call = Call(study, setup.problem, setup.settings, observe, options)
        require_same_call(call.label())
        # Rank 0's folder is everyone's: a script may well make a temporary one on each rank.
        path, overwrite = on_root(lambda: (folder_path(out), values.flag("overwrite", overwrite)))
        identity = on_root(lambda: identity_in(None if overwrite else path, call))
        run = Run(call, setup, identity, path, overwrite=overwrite, progress=progress)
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


def require_same_call(identity: Any) -> None:
    """Collective. Refuse ranks that were given different things, each fit for JSON."""
    first = on_root(lambda: digest(identity))
    with together():
        if digest(identity) != first:
            raise ComputationError(
                f"Rank {WORLD.rank} was given another problem, mesh or seed than rank 0. Every "
                "rank must make the same call; seed any random data that you build."
            )


def folder_path(out: Any) -> Path | None:
    if out is not None and not isinstance(out, str | os.PathLike):
        raise values.wrong("out", out, "a folder's path")
    return None if out is None else Path(out).expanduser().absolute()
