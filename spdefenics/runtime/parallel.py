"""Collective calls in which ranks fail together, and wait without spinning."""

import functools
import math
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NoReturn, cast

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from spdefenics.runtime import signals
from spdefenics.runtime.errors import ComputationError, Error
from spdefenics.runtime.team import SOLO, Team, completes, portable, team_of

WORLD = pkl5.Intracomm(MPI.COMM_WORLD)  # sends objects larger than 2 GB too
IS_ROOT = WORLD.rank == 0

_PATIENCE = 60.0  # seconds that a failed rank waits for the others before it ends the job
_alone = ContextVar("alone", default=False)
_team = ContextVar("team", default=SOLO)


@contextmanager
def alone() -> Iterator[None]:
    """Let this rank act as if it were the only one in `together`, `on_root` and `share`."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def is_alone() -> bool:
    """Say whether there is no other rank to wait for."""
    return WORLD.size == 1 or _alone.get()


@contextmanager
def in_teams(size: int) -> Iterator[None]:
    """Collective. Divide the ranks into teams, so that a `together` may hold a team's calls."""
    if size > 1:
        meet()
    token = _team.set(team_of(size))
    try:
        yield
    finally:
        _team.reset(token)


def own_team() -> Team:
    """Return the ranks with which this one shares a mesh."""
    return SOLO if _alone.get() else _team.get()


def wait_for_all(meanwhile: Callable[[], object] = lambda: None) -> None:
    """Barrier that sleeps, so a waiting rank leaves its core to the working ones."""
    completes(WORLD.Ibarrier(), meanwhile=meanwhile)


class _Meetings:
    """Reductions of the ranks' states, by which all learn the worst. An exiting rank joins one."""

    EXITED, FAILED, INTERRUPTED, WELL = range(4)

    def __init__(self) -> None:
        self.held = False
        self.missed = False  # whether a rank exited before the first meeting
        self._last: tuple[int, int, int] | None = None  # after an exit there can be no other

    def attend(self, state: int, patience: float = math.inf) -> tuple[int, int, int] | None:
        """Return the worst state, the lowest rank in it, and the lowest rank that has not exited;
        or None if not all came in time."""
        if self._last is not None:
            return self._last
        # MPI may still write here after Python has freed its own memory.
        memory = MPI.Alloc_mem(16 * (2 if self.held else 1 + WORLD.size))
        vote, votes = np.split(np.frombuffer(memory, np.int64).reshape(-1, 2), [1])
        vote[:] = state * WORLD.size + WORLD.rank, WORLD.rank if state else WORLD.size
        if self.held:
            request = WORLD.Iallreduce(vote, votes, MPI.MIN)
        else:  # all-to-all, since a rank that has stopped waiting would not relay a reduction
            request = WORLD.Ialltoallv([vote, (2, [0] * WORLD.size)], [votes, 2])
        if not completes(request, seconds=patience):
            return None
        worst, lowest = votes.min(axis=0).tolist()
        outcome = (*divmod(worst, WORLD.size), lowest)
        MPI.Free_mem(memory)
        self.missed = not self.held and state != outcome[0] == self.EXITED
        self.held, self._last = True, outcome if outcome[0] == self.EXITED else None
        return outcome


_meetings = _Meetings()


@contextmanager
def together() -> Iterator[None]:
    """Collective. If the body raises on any rank, every rank raises the same exception.

    The body itself must not hold a collective call that a failing rank would skip, but for those
    of `own_team`.
    """
    if is_alone():
        signals.raise_overdue()
        yield
        return
    try:
        yield
        signals.raise_pending()
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        _agree(error)
    else:
        _agree(None)


def meet() -> None:
    """Collective. Raise another rank's failure, if any. Call this before any plain MPI call."""
    with together():
        pass


@contextmanager
def no_rank_left_behind() -> Iterator[None]:
    """Take a failure that came outside `together` to the other ranks, at their next one."""
    try:
        yield
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        if is_alone() or hasattr(error, "reporting_rank"):
            raise
        _agree(error, _PATIENCE)


def _agree(failure: BaseException | None, patience: float = math.inf) -> None:
    failure = own_team().share_failure(failure)
    fault = _Meetings.INTERRUPTED if isinstance(failure, KeyboardInterrupt) else _Meetings.FAILED
    outcome = _meetings.attend(_Meetings.WELL if failure is None else fault, patience)
    if outcome is None:
        traceback.print_exception(failure, file=sys.__stderr__)
        abort(1)
    state, source, reporting = outcome
    if state == _Meetings.WELL:
        return
    shared: Any
    if state == _Meetings.EXITED:
        shared = ComputationError(
            f"Rank {source} has exited, so the others cannot go on. Every rank must call a study."
        )
    else:
        shared = WORLD.bcast(portable(failure) if WORLD.rank == source else None, root=source)
    shared.reporting_rank = reporting
    raise shared from (None if isinstance(failure, Error | KeyboardInterrupt) else failure)


def on_root[T](compute: Callable[[], T]) -> T:
    """Collective. Run `compute` on rank 0 and give its value, or its exception, to every rank."""
    value = None
    with together():
        if IS_ROOT or is_alone():
            value = compute()
    return cast(T, value if is_alone() else WORLD.bcast(value))


def found_once[T](compute: Callable[[], T]) -> T:
    """Collective. Like `on_root`, for work on a mesh: where teams share it, every rank joins in."""
    if own_team().size == 1:
        return on_root(compute)
    with together():
        return compute()


def reduce[T](value: T, merge: Callable[[T, T], T]) -> T | None:
    """Collective. Merge the ranks' objects in rank order, and return the outcome on rank 0.

    mpi4py's own `reduce` cannot send more than 2 GB. No rank does more than log2(ranks) merges.
    """
    ranks, distance = _private_world(), 1
    while distance < ranks.size:
        if ranks.rank & distance:
            ranks.send(value, ranks.rank - distance)
            return None
        if ranks.rank + distance < ranks.size:
            value = merge(value, ranks.recv(source=ranks.rank + distance))
        distance *= 2
    return value


@functools.cache
def _private_world() -> pkl5.Intracomm:
    """Collective on first use. Messages here cannot be mistaken for a script's own."""
    return pkl5.Intracomm(MPI.COMM_WORLD.Dup())


@functools.cache
def node() -> tuple[MPI.Intracomm, MPI.Intracomm]:
    """Collective on first use. Return this node's ranks, and the first ranks of all nodes."""
    local = cast(MPI.Intracomm, MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED))
    leaders = MPI.COMM_WORLD.Split(0 if local.rank == 0 else MPI.UNDEFINED)
    return local, cast(MPI.Intracomm, leaders)


def take_leave() -> bool:
    """Tell the other ranks, whenever they next meet, that this one is exiting. Say whether all
    are known to use this package."""
    if MPI.Is_finalized():
        return False
    if _meetings.missed:  # the rank that left is no longer waiting, and MPI cannot end in order
        abort(1)
    # Until they have met, the other ranks may not even have imported this package.
    _meetings.attend(_Meetings.EXITED, math.inf if _meetings.held else 2.0)
    return _meetings.held


def abort(code: int) -> NoReturn:
    """End every rank at once."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):  # it may be closed
            stream.flush()
    time.sleep(0.3)  # lets mpirun forward the message
    WORLD.Abort(code)
