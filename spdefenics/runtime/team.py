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
    """All methods are collective over the team, and are named as in MPI.

    Each begins with a check for failures, which a rank that has failed joins with its exception.
    So no rank waits for ever, and all raise the same. Call `meet` before any other use of `comm`.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm, self.size, self.rank = comm, comm.size, comm.rank
        self.is_leader, self._objects = self.rank == 0, pkl5.Intracomm(comm)
        self._checks = 0

    def meet(self) -> None:
        """Raise the exception of any rank of the team that has failed."""
        if (failure := self.share_failure(None)) is not None:
            raise failure

    def share_failure(self, failure: BaseException | None) -> BaseException | None:
        """Pass this rank's failure, if any, and return the one that the whole team is to raise."""
        if self.size == 1 or self._was_just_shared(failure):
            return failure
        self._checks += 1
        first = np.array([self.size if failure is None else self.rank])
        completes(self.comm.Iallreduce(MPI.IN_PLACE, first, MPI.MIN))
        if (source := int(first[0])) == self.size:
            return None
        shared = self._objects.bcast(portable(failure) if self.rank == source else None, source)
        shared = failure if self.rank == source else shared
        vars(shared)["shared_at_check"] = self._checks
        return cast(BaseException, shared)

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the body raises on any rank of the team, all of them raise."""
        try:
            yield
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            if (shared := self.share_failure(error)) is error or shared is None:
                raise
            raise shared from None
        self.meet()

    def allreduce(self, array: NDArray[Any], operation: MPI.Op = MPI.SUM) -> None:
        """Replace an array by the sum of all ranks' arrays, or by their `MPI.MAX` or the like."""
        if self.size > 1:
            self.meet()
            completes(self.comm.Iallreduce(MPI.IN_PLACE, array, operation))

    def sum[T](self, local: T, operation: MPI.Op = MPI.SUM) -> T:
        """Return the sum of the ranks' numbers or arrays, or another reduction of them."""
        if self.size == 1:
            return local
        self.allreduce(array := np.array(local, order="C"), operation)
        return cast(T, array[()])

    def max[T](self, local: T) -> T:
        """Return the largest of the ranks' numbers, or of their arrays' entries."""
        return self.sum(local, MPI.MAX)

    def min[T](self, local: T) -> T:
        """Return the least of the ranks' numbers, or of their arrays' entries."""
        return self.sum(local, MPI.MIN)

    def any(self, local: object) -> bool:
        """Say whether something is true on some rank."""
        return bool(self.sum(int(bool(local))))

    def all(self, local: object) -> bool:
        """Say whether something is true on every rank."""
        return not self.any(not local)

    def bcast[T](self, local: T) -> T:
        """Return the leader's object."""
        self.meet()
        return local if self.size == 1 else cast(T, self._objects.bcast(local))

    def allgather[T](self, local: T) -> list[T]:
        """Return all ranks' objects."""
        self.meet()
        return [local] if self.size == 1 else self._objects.allgather(local)

    def gather[T](self, local: T) -> Iterator[T]:
        """Yield all ranks' objects on the leader, one at a time, and nothing on the others."""
        self.meet()
        if not self.is_leader:
            self._objects.ssend(local, 0)
            return
        yield local
        for source in range(1, self.size):
            yield self._objects.recv(source=source)

    def alltoall[T](self, by_rank: Sequence[T]) -> list[T]:
        """Send each rank its object, and return what each has sent to this one."""
        self.meet()
        return self._objects.alltoall(by_rank)

    def _was_just_shared(self, error: BaseException | None) -> bool:
        """Say whether an error is the last check's failure, or was raised while handling it."""
        return error is not None and (
            getattr(error, "shared_at_check", None) == self._checks
            or self._was_just_shared(error.__context__)
        )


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
