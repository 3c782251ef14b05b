"""Large objects that the ranks on a node hold once between them, in MPI's shared windows."""

import functools
import hashlib
import math
import pickle
import resource
import shutil
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, cast

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from numpy.typing import NDArray

from spdefenics.runtime.errors import Error, warn
from spdefenics.runtime.parallel import IS_ROOT, WORLD, is_alone, meet, node, own_team, together
from spdefenics.runtime.team import completes

type Array = NDArray[np.float64]

_LINE = 64  # bytes, to which each array is aligned
_DONE = bytes(hashlib.sha256().digest_size)  # the request of a rank that will make no more
_is_pooling = ContextVar("is_pooling", default=False)


class _Window:
    """Collective over the node. Holds a pickled object of its first rank, with `arrays` apart."""

    def __init__(self, recipe: bytes, arrays: list[memoryview]) -> None:
        local = node()[0]
        self._recipe, sizes = local.bcast((recipe, [array.nbytes for array in arrays]))
        starts = np.cumsum([0, *(size + -size % _LINE for size in sizes)]).tolist()
        self._places = [slice(at, at + size) for at, size in zip(starts, sizes, strict=False)]
        self.window = MPI.Win.Allocate_shared(starts[-1] if local.rank == 0 else 0, comm=local)
        self.users: list[weakref.ref[Any]] = []
        for place, array in zip(self._places, arrays, strict=False):
            memoryview(self.window.Shared_query(0)[0])[place] = array
        completes(local.Ibarrier())

    def load(self) -> Any:
        """Return the object, whose arrays are views of the window."""
        memory = np.frombuffer(self.window.Shared_query(0)[0], np.uint8)
        self.users.append(weakref.ref(memory))
        return pickle.loads(self._recipe, buffers=[memory[place] for place in self._places])


_windows: dict[object, _Window] = {}  # alike on all the ranks of a node


def share(array: Array | None) -> Array:
    """Collective. Return rank 0's array on every rank."""
    if is_alone():
        assert array is not None
        return array
    free_unused_windows()
    (local, leaders), key = node(), object()
    if local.rank == 0:
        array = pkl5.Intracomm(leaders).bcast(np.ascontiguousarray(array) if IS_ROOT else None)
    shared: Array = _from_first_rank(key, array)
    if IS_ROOT and shared.size and key not in _windows:
        warn(
            f"/dev/shm has no room for the noise's basis of {shared.nbytes / 1e6:.0f} MB, so each "
            "rank holds a copy. Raise `ulimit -f` if it is set, or in a container --shm-size."
        )
    return shared


def found_and_shared[T](compute: Callable[[], tuple[Array, T]]) -> tuple[Array, T]:
    """Collective. Like `found_once`, for a large array and some details. Each node holds the array
    once, unless teams share the mesh: then each rank keeps the rows that it has found."""
    with together():
        if is_alone() or own_team().size > 1:
            return compute()
        array, details = compute() if IS_ROOT else (None, None)
    return share(array), WORLD.bcast(details)


@contextmanager
def pooling() -> Iterator[None]:
    """Collective. Like `together`, for a body in which all ranks build the same things: those that
    go through `once_a_node` are then made and held once on each node."""
    if is_alone() or own_team().size > 1:
        with together():
            yield
        return
    meet()
    node()
    token = _is_pooling.set(True)
    with together():
        try:
            yield
        finally:
            _is_pooling.reset(token)
            while _requests(_DONE) != {_DONE}:  # so that no rank waits for one that has failed
                pass


def once_a_node[T](key: bytes, make: Callable[[], T]) -> T:
    """Return `make()`. Equal keys must mean equal outcomes.

    Inside `pooling`, if all the node's ranks ask for one key, only the first of them makes it.
    """
    key = hashlib.sha256(key).digest()
    if not _is_pooling.get() or node()[0].size == 1 or _requests(key) != {key}:
        return make()
    if key in _windows:
        return cast(T, _windows[key].load())
    _free_on_this_node()
    outcome: T | Error | None = None
    try:
        outcome = make() if node()[0].rank == 0 else None
    except Error as error:
        outcome = error
    finally:
        outcome = _from_first_rank(key, outcome)
    if isinstance(outcome, Error):
        raise outcome
    return make() if outcome is None else outcome  # None if the first rank met another exception


def _requests(key: bytes) -> set[bytes]:
    """Collective over the node. Return the keys that its ranks ask for."""
    local = node()[0]
    keys = np.empty((local.size, len(key)), np.uint8)
    completes(local.Iallgather([key, MPI.BYTE], [keys, MPI.BYTE]))
    return set(map(bytes, keys))


def _from_first_rank(key: object, value: Any) -> Any:
    """Collective over the node. Return its first rank's value, in a window if there is room."""
    local, buffers = node()[0], list[pickle.PickleBuffer]()
    recipe = pickle.dumps(value, 5, buffer_callback=buffers.append)
    arrays = [buffer.raw() for buffer in buffers]
    completes(local.Ibarrier())  # waits asleep, which a broadcast would not
    if not local.bcast(0 < sum(array.nbytes for array in arrays) < _room_here()):
        return pkl5.Intracomm(local).bcast(value)
    _windows[key] = _Window(recipe, arrays)
    return _windows[key].load()


@functools.cache
def room_to_share() -> float:
    """Collective on first use. Return the bytes that every node's windows may take."""
    meet()
    return float(WORLD.allreduce(_room_here(), MPI.MIN))


def _room_here() -> float:
    # MPI maps more than there is without complaint, and the first write then ends in SIGBUS.
    largest_file = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    room = math.inf if largest_file == resource.RLIM_INFINITY else largest_file
    with suppress(OSError):
        room = min(room, shutil.disk_usage("/dev/shm").free)
    return 0.9 * room


def free_unused_windows() -> None:
    """Collective, and so not to be left to each rank's garbage collector."""
    meet()
    _free_on_this_node()


def _free_on_this_node() -> None:
    used = [any(user() is not None for user in held.users) for held in _windows.values()]
    for key, is_used in zip(list(_windows), np.any(node()[0].allgather(used), axis=0), strict=True):
        if not is_used:
            _windows.pop(key).window.Free()
