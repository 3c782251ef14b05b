"""MPI manners: ranks fail together, wait without spinning, and share large arrays per node."""

import functools
import os
import sys
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import TracebackType
from typing import Any, cast

import numpy as np
import threadpoolctl
from mpi4py import MPI
from mpi4py.util import pkl5
from numpy.typing import NDArray

from spdefenics import signals
from spdefenics.errors import ComputationError, Error, Interrupted

WORLD = pkl5.Intracomm(MPI.COMM_WORLD)  # sends objects larger than 2 GB too
IS_ROOT = WORLD.rank == 0

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_alone = ContextVar("alone", default=False)
_shared_windows: list[tuple[MPI.Win, "weakref.ref[Any]"]] = []


@contextmanager
def alone() -> Iterator[None]:
    """Let this rank act as if it were the only one in `together`, `on_root` and `share`."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def _is_alone() -> bool:
    return WORLD.size == 1 or _alone.get()


def wait_for_all() -> None:
    """Barrier that sleeps, so a waiting rank leaves its core to the working ones."""
    request, pause = WORLD.Ibarrier(), 2e-5
    while not request.Test():
        time.sleep(pause)
        pause = min(2 * pause, 2e-3)


@contextmanager
def together() -> Iterator[None]:
    """Collective. If the body raises on any rank, every rank raises the same exception.

    The body itself must not hold a collective call that a failing rank would skip.
    """
    if _is_alone():
        yield
        return
    failure: BaseException | None = None
    try:
        yield
        signals.raise_pending()
    except (Exception, KeyboardInterrupt) as error:
        failure = error
    wait_for_all()
    # A real fault outranks an interruption, and a low rank a high one.
    urgency = 2 if failure is None else int(isinstance(failure, KeyboardInterrupt))
    urgency, source = divmod(
        WORLD.allreduce(urgency * WORLD.size + WORLD.rank, MPI.MIN), WORLD.size
    )
    if urgency == 2:
        return
    shared = WORLD.bcast(_portable(failure) if WORLD.rank == source else None, root=source)
    shared.on_every_rank = True
    raise shared from (None if isinstance(failure, Error | KeyboardInterrupt) else failure)


def _portable(error: BaseException | None) -> BaseException:
    if isinstance(error, Error | Interrupted):
        return error
    if isinstance(error, KeyboardInterrupt):
        return Interrupted("Interrupted.")
    return ComputationError(f"Rank {WORLD.rank} failed: {type(error).__name__}: {error}")


def on_root[T](compute: Callable[[], T]) -> T:
    """Collective. Run `compute` on rank 0 and give its value, or its exception, to every rank."""
    value = None
    with together():
        if IS_ROOT or _is_alone():
            value = compute()
    return cast(T, value if _is_alone() else WORLD.bcast(value))


@functools.cache
def node() -> tuple[MPI.Intracomm, MPI.Intracomm]:
    """Collective on first use. Return this node's ranks, and the first ranks of all nodes."""
    local = cast(MPI.Intracomm, MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED))
    leaders = MPI.COMM_WORLD.Split(0 if local.rank == 0 else MPI.UNDEFINED)
    return local, cast(MPI.Intracomm, leaders)


def share(array: NDArray[np.float64] | None) -> NDArray[np.float64]:
    """Collective. Return rank 0's matrix on every rank, held once per node in shared memory."""
    if _is_alone():
        assert array is not None
        return array
    _free_unused_windows()
    local, leaders = node()
    shape = WORLD.bcast(None if array is None else array.shape)
    size = int(np.prod(shape))
    window = MPI.Win.Allocate_shared(8 * size if local.rank == 0 else 0, 8, comm=local)
    flat = np.frombuffer(window.Shared_query(0)[0], np.float64, size)
    if array is not None:
        flat[:] = array.ravel()
    if local.rank == 0:
        for start in range(0, size, 2**27):
            leaders.Bcast(flat[start : start + 2**27])
    wait_for_all()
    _shared_windows.append((window, weakref.ref(flat)))
    return flat.reshape(shape)


def _free_unused_windows() -> None:
    # Freeing is collective, so it cannot be left to each rank's garbage collector.
    used = np.array([array() is not None for _, array in _shared_windows], dtype=np.int8)
    MPI.COMM_WORLD.Allreduce(MPI.IN_PLACE, used, MPI.MAX)
    for index in np.flatnonzero(used == 0)[::-1]:
        _shared_windows.pop(index)[0].Free()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Use one BLAS thread a rank, unless the environment states a count."""
    stated = any(os.environ.get(name) for name in _THREAD_VARIABLES)
    with threadpoolctl.threadpool_limits(None if stated else 1):
        yield


def end_all_ranks_on_failure() -> None:
    """Make an uncaught exception end the whole job, which would otherwise hang."""
    report = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        if isinstance(error, Interrupted):
            if IS_ROOT:
                print(error, file=sys.stderr)
            sys.exit(error.exit_code)
        if getattr(error, "on_every_rank", False):
            if IS_ROOT:
                report(kind, error, trace)
            return
        if WORLD.size > 1 and not IS_ROOT:
            time.sleep(2)  # if rank 0 failed too, its message is the only one
        report(kind, error, trace)
        if WORLD.size > 1:
            sys.stderr.flush()
            time.sleep(0.3)  # lets mpirun forward the message
            WORLD.Abort(getattr(error, "exit_code", 1))

    sys.excepthook = hook
