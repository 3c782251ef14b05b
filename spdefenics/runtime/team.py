"""The ranks that share one mesh. Without `ranks_per_sample`, each rank is a team of its own."""

import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from numpy.typing import NDArray

from spdefenics.runtime.errors import ComputationError, InputError, Interrupted

_EAGER = 1e-4  # seconds for which a waiting rank stays awake


class Team:
    """All methods are collective over the team.

    Each begins with a roll call, at which a rank that has failed turns up instead with its
    exception. So no rank waits for ever, and all raise the same. Call `meet` before any other
    use of `comm`.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm, self.size, self.rank = comm, comm.size, comm.rank
        self.is_leader, self._objects = self.rank == 0, pkl5.Intracomm(comm)
        self._roll_calls = 0

    def meet(self) -> None:
        """Raise what another rank of the team has met with."""
        if (failure := self.settle(None)) is not None:
            raise failure

    def settle(self, failure: BaseException | None) -> BaseException | None:
        """Tell how this rank fares, and return the failure that the whole team is to raise."""
        if self.size == 1 or self._was_just_shared(failure):
            return failure
        self._roll_calls += 1
        first = np.array([self.size if failure is None else self.rank])
        completes(self.comm.Iallreduce(MPI.IN_PLACE, first, MPI.MIN))
        if (source := int(first[0])) == self.size:
            return None
        shared = self._objects.bcast(portable(failure) if self.rank == source else None, source)
        shared = failure if self.rank == source else shared
        vars(shared)["roll_call"] = self._roll_calls
        return cast(BaseException, shared)

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the body raises on any rank of the team, all of them raise."""
        try:
            yield
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            if (shared := self.settle(error)) is error or shared is None:
                raise
            raise shared from None
        self.meet()

    def combine(self, array: NDArray[Any], operation: MPI.Op = MPI.SUM) -> None:
        """Replace an array by the sum of all ranks' arrays, or by their `MPI.MAX` or the like."""
        if self.size > 1:
            self.meet()
            completes(self.comm.Iallreduce(MPI.IN_PLACE, array, operation))

    def sum[T](self, own: T) -> T:
        """Return the sum of the ranks' numbers, or arrays."""
        return self._combined(own, MPI.SUM)

    def max[T](self, own: T) -> T:
        """Return the largest of them."""
        return self._combined(own, MPI.MAX)

    def min[T](self, own: T) -> T:
        """Return the least of them."""
        return self._combined(own, MPI.MIN)

    def any(self, own: object) -> bool:
        """Say whether something is true on some rank."""
        return bool(self.sum(int(bool(own))))

    def all(self, own: object) -> bool:
        """Say whether it is on every rank."""
        return not self.any(not own)

    def led[T](self, own: T) -> T:
        """Return the leader's object."""
        self.meet()
        return own if self.size == 1 else cast(T, self._objects.bcast(own))

    def everyones[T](self, own: T) -> list[T]:
        """Return all ranks' objects."""
        self.meet()
        return [own] if self.size == 1 else self._objects.allgather(own)

    def collected[T](self, own: T) -> Iterator[T]:
        """Yield all ranks' objects on the leader, one at a time, and nothing on the others."""
        self.meet()
        if not self.is_leader:
            self._objects.ssend(own, 0)
            return
        yield own
        for source in range(1, self.size):
            yield self._objects.recv(source=source)

    def exchanged[T](self, for_each: Sequence[T]) -> list[T]:
        """Send each rank its object, and return what each has sent to this one."""
        self.meet()
        return self._objects.alltoall(for_each)

    def _was_just_shared(self, error: BaseException | None) -> bool:
        """A handler may have put the last roll call's failure into other words."""
        return error is not None and (
            getattr(error, "roll_call", None) == self._roll_calls
            or self._was_just_shared(error.__context__)
        )

    def _combined[T](self, own: T, operation: MPI.Op) -> T:
        if self.size == 1:
            return own
        array = np.array(own, order="C")
        self.combine(array, operation)
        return cast(T, array[()])


SOLO = Team(MPI.COMM_SELF)


@functools.cache
def team_of(size: int) -> Team:
    """Collective over all ranks on first use. Neighbours make a team, so as to share a node."""
    world = MPI.COMM_WORLD
    return SOLO if size == 1 else Team(cast(MPI.Intracomm, world.Split(world.rank // size)))


def cannot_share(feature: str) -> InputError:
    """Return the error for what a team cannot do."""
    return InputError(
        f"run.ranks_per_sample: ranks that share a mesh do not go with {feature}. Leave one of "
        "the two out."
    )


def too_few_cells(team: Team) -> InputError:
    """Return the error for a mesh on which some rank would have nothing to solve for."""
    return InputError(
        f"run.ranks_per_sample: the mesh is too coarse to be divided between {team.size} ranks. "
        "Lower it, or raise run.refine."
    )


def completes(
    *requests: MPI.Request, seconds: float = math.inf, meanwhile: Callable[[], object] = tuple
) -> bool:
    """Say whether requests complete in time. MPI's own wait would spin, and so keep the core from
    the very rank that it waits for."""
    began = time.monotonic()
    while not MPI.Request.Testall(requests):
        if (waited := time.monotonic() - began) > seconds:
            return False
        meanwhile()
        if waited > _EAGER:
            time.sleep(min(waited / 10, 2e-3))
    return True


def portable(error: BaseException | None) -> BaseException:
    """Return an exception as other ranks are to raise it. Only our own surely survive pickling."""
    if error is not None and type(error).__module__.startswith("spdefenics."):
        return error
    if isinstance(error, KeyboardInterrupt):
        return Interrupted("Interrupted.")
    return ComputationError(f"Rank {MPI.COMM_WORLD.rank} failed: {type(error).__name__}: {error}")
