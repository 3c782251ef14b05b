"""An uncaught exception or an early exit on one rank ends the job, which would otherwise hang."""

import atexit
import sys
import threading
import time
from types import TracebackType

from spdefenics.runtime.errors import Interrupted
from spdefenics.runtime.parallel import IS_ROOT, WORLD, abort, meet, take_leave
from spdefenics.runtime.signals import honour_nohup

_SLEPC = "slepc4py.SLEPc"


def end_all_ranks_on_failure() -> None:
    """Install the hooks, for the rest of the process's life."""
    report = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        reporting = getattr(error, "reporting_rank", 0 if WORLD.size == 1 else None)
        if reporting is None:
            if not IS_ROOT:
                time.sleep(2)  # if rank 0 failed too, its message is the only one
            report(kind, error, trace)
            abort(getattr(error, "exit_code", 130 if kind is KeyboardInterrupt else 1))
        at_prompt = hasattr(sys, "ps1") or sys.flags.interactive
        if isinstance(error, Interrupted) and not at_prompt:
            if reporting == WORLD.rank:
                print(error, file=sys.stderr)
            sys.exit(error.exit_code)
        if reporting == WORLD.rank:
            report(kind, error, trace)

    sys.excepthook = hook
    honour_nohup()
    if WORLD.size > 1:
        # petsc4py's exit handler waits for every rank, and may be registered after ours. Only this
        # private hook runs on the main thread, as MPI may require, before all of `atexit`'s.
        threading._register_atexit(_leave, _SLEPC in sys.modules)  # type: ignore[attr-defined]


def _leave(had_slepc: bool) -> None:
    is_everywhere = take_leave()
    # petsc4py registers a collective exit handler, and again when SLEPc is imported. If only one
    # rank has imported SLEPc, its second call would wait for ever. The handler has no public name.
    end = getattr(sys.modules.get("petsc4py.PETSc"), "_pre_finalize", None)
    if end and (is_everywhere or (_SLEPC in sys.modules and not had_slepc)):
        atexit.unregister(end)
        atexit.register(end)


def meet_before_petsc_starts() -> None:
    """Collective the first time. PETSc's start would wait for ever for a rank that has exited."""
    if "petsc4py.PETSc" not in sys.modules:
        meet()
