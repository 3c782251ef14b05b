"""While rank 0 works for all, the ranks that wait on its node take shares of that work.

Inside `parallel.found_once`, rank 0 runs the method and hands out calls. Elsewhere it makes them
all itself. The calls must not depend on the number of ranks; then no bit of the outcome does.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Self, cast

from mpi4py.util import pkl5

from spdefenics.runtime import signals
from spdefenics.runtime.team import portable

type _Calls = list[tuple[Callable[..., Any], int | None, tuple[Any, ...]]]

_ranks: ContextVar[pkl5.Intracomm | None] = ContextVar("ranks", default=None)
_kept: dict[int, Any] = {}  # this rank's members of the crew, by number
_known: list[Callable[..., Any]] = []


@contextmanager
def leading(ranks: pkl5.Intracomm) -> Iterator[None]:
    """Let the first of `ranks` give work to the others, which `serve` until it leaves."""
    token = _ranks.set(ranks)
    try:
        yield
    finally:
        _ranks.reset(token)
        for rank in range(1, ranks.size):
            ranks.send(None, rank)


def serve(ranks: pkl5.Intracomm) -> None:
    """Make the calls that the first of `ranks` hands out. A failure is raised there."""
    with signals.caught(at_once=False):  # it counts on an answer
        while (calls := _received(ranks, 0)) is not None:
            try:
                answer: object = _made(calls)
            except Exception as error:
                answer = portable(error)
            ranks.send(answer, 0)
            del calls, answer


def shared_out[T](calls: Sequence[Callable[[], T]]) -> Iterator[T]:
    """Yield the calls' values in order, from as many ranks at once as there are.

    Rank 0 makes the first call itself. The others must survive pickling.
    """
    size = _size()
    for first in range(0, len(calls), size):
        some = calls[first : first + size]
        yield from (value for (value,) in _run([[(call, None, ())] for call in some]))


class Crew[M]:
    """Objects that stay on the ranks among which they are dealt. One crew exists at a time."""

    def __init__(self, members: Sequence[M]) -> None:
        self._members = members

    def __enter__(self) -> Self:
        self._deal([(_kept_as, None, each) for each in enumerate(self._members)])
        self._count, self._members = len(self._members), ()
        return self

    def __exit__(self, *failure: object) -> None:
        _run([[(_disband, None, ())]] * _size())

    def each[T](self, method: Callable[..., T], *arguments: Iterable[Any]) -> list[T]:
        """Return `map(method, members, *arguments)`."""
        numbered = zip(range(self._count), *arguments, strict=False)
        return self._deal([(method, number, tuple(own)) for number, *own in numbered])

    @staticmethod
    def _deal(calls: _Calls) -> list[Any]:
        size = min(_size(), len(calls))
        values = _run([calls[rank::size] for rank in range(size)])
        return [values[number % size][number // size] for number in range(len(calls))]


@contextmanager
def known_to_all[F: Callable[..., Any]](function: F) -> Iterator[F]:
    """Yield a stand-in that pickles, for a function that every rank gives, such as a user's."""
    _known.append(function)
    try:
        yield cast(F, _StandIn(len(_known) - 1))
    finally:
        _known.pop()


@dataclass(frozen=True)
class _StandIn:
    number: int

    def __call__(self, *arguments: Any) -> Any:
        return _known[self.number](*arguments)


def _kept_as(number: int, member: object) -> None:
    _kept[number] = member


def _disband() -> None:
    _kept.clear()


def _size() -> int:
    return 1 if (ranks := _ranks.get()) is None else ranks.size


def _run(by_rank: Sequence[_Calls]) -> list[list[Any]]:
    """Have each rank make its calls. Every answer is awaited, whatever fails."""
    if (ranks := _ranks.get()) is None or len(by_rank) == 1:
        return [_made(by_rank[0])]
    asked = []
    with signals.caught(at_once=False):
        try:
            for rank in range(1, len(by_rank)):
                ranks.send(by_rank[rank], rank)
                asked.append(rank)
            own = _made(by_rank[0])
        finally:
            answers = [_received(ranks, rank) for rank in asked]
    for answer in answers:
        if isinstance(answer, BaseException):
            raise answer
    return [own, *answers]


def _made(calls: _Calls) -> list[Any]:
    return [
        function(*arguments) if number is None else function(_kept[number], *arguments)
        for function, number, arguments in calls
    ]


def _received(ranks: pkl5.Intracomm, source: int) -> Any:
    """Wait for a message without spinning."""
    pause = 2e-5
    while not ranks.Iprobe(source):
        time.sleep(pause)
        pause = min(2 * pause, 1e-3)
    return ranks.recv(source=source)
