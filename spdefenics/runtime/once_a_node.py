"""Objects that the ranks on a node make once and hold once, though each asks in its own time.

The first rank to ask writes the object into a file that lies in memory and in no folder. The others
find that among its open files, in /proc. Linux frees the file when the last rank lets go of the
object, and a rank's lock when it dies. So a kill leaves nothing behind, and no rank waiting.
"""

import ctypes
import fcntl
import hashlib
import mmap
import os
import pickle
import struct
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, cast

from mpi4py import MPI

from spdefenics.runtime import signals
from spdefenics.runtime.errors import Error
from spdefenics.runtime.parallel import WORLD, is_alone, meet, node, wait_for_all

_LINE = 64  # bytes, to which each array is aligned
_HEAD = struct.Struct("q")  # where the contents are listed; it is written last


@dataclass
class _Node:
    """The node's processes, and the file whose bytes they lock. With none, nothing is shared."""

    processes: list[int]
    locks: BinaryIO | None = None


_node = _Node([])


def meet_neighbours() -> None:
    """Collective on first use. Until then, each rank makes its own objects."""
    if not (_node.processes or is_alone()):
        meet()
        local = node()[0]
        processes, name = local.allgather(os.getpid()), local.bcast(uuid.uuid4().hex)
        own = _new_file(name) if local.rank == 0 else None
        wait_for_all()
        locks = own or _open_file(name, processes[:1])
        reached = WORLD.allreduce(locks is not None, MPI.LAND)
        _node.processes, _node.locks = processes, locks if reached else None


def shares_objects() -> bool:
    """Say whether every node's ranks have met, and can read each other's files. In containers of
    their own, and outside Linux, they cannot."""
    return _node.locks is not None


def once_a_node[T](key: bytes, make: Callable[[], T]) -> T:
    """Return `make()`, or raise its `Error`. Equal keys must mean equal outcomes.

    A rank waits only for one that is inside `make`. The outcome's arrays are read-only.
    """
    if _node.locks is None or len(_node.processes) == 1:
        return make()
    name = hashlib.sha256(key).hexdigest()
    with _locked(_node.locks, int(name[:15], 16)):
        if (memory := _mapped(name)) is None:
            outcome = _outcome(make)
            with suppress(OSError):  # a limit on the size of files holds in memory too
                memory = _written(name, outcome)
    if memory is not None:
        view, (table,) = memoryview(memory), _HEAD.unpack_from(memory)
        recipe, places = pickle.loads(view[table:])
        outcome = pickle.loads(recipe, buffers=[view[place] for place in places])
    if isinstance(outcome, Error):
        raise outcome  # whose traceback keeps `memory`, or each rank would wait its turn to fail
    return cast(T, outcome)


def _outcome[T](make: Callable[[], T]) -> T | Error:
    try:
        return make()
    except Error as error:
        return error


@contextmanager
def _locked(file: BinaryIO, byte: int) -> Iterator[None]:
    while True:
        with suppress(BlockingIOError):
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, byte)
            break
        signals.raise_pending()
        time.sleep(0.01)
    try:
        yield
    finally:
        fcntl.lockf(file, fcntl.LOCK_UN, 1, byte)


def _written(name: str, outcome: Any) -> mmap.mmap:
    arrays: list[pickle.PickleBuffer] = []
    recipe, places = pickle.dumps(outcome, 5, buffer_callback=arrays.append), []
    if (file := _new_file(name)) is None:
        raise OSError(ctypes.get_errno(), "Cannot make a file in memory")
    with file:
        end = _HEAD.size
        for array in arrays:
            start = file.seek(end + -end % _LINE)
            places.append(slice(start, end := start + file.write(array.raw())))
        file.seek(end)
        pickle.dump((recipe, places), file)
        file.seek(0)
        file.write(_HEAD.pack(end))
        file.flush()
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)  # which keeps the file open


def _mapped(name: str) -> mmap.mmap | None:
    if (file := _open_file(name, _node.processes)) is None:
        return None
    with file:
        is_whole = any(os.pread(file.fileno(), _HEAD.size, 0))
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if is_whole else None


def _new_file(name: str) -> BinaryIO | None:
    """Call the C library, since conda's Python is built without `os.memfd_create`."""
    create = getattr(ctypes.CDLL(None, use_errno=True), "memfd_create", None)
    close_on_exec = 1
    number = create(f"spdefenics-{name}".encode(), close_on_exec) if create else -1
    return open(number, "r+b") if number >= 0 else None


def _open_file(name: str, processes: list[int]) -> BinaryIO | None:
    """Open what `_new_file(name)` has made, if one of these processes has it open."""

    def is_it(link: Path) -> bool:
        return link.readlink().name.startswith(f"memfd:spdefenics-{name}")

    for process in processes:
        with suppress(OSError):
            for link in Path(f"/proc/{process}/fd").iterdir():
                with suppress(OSError):
                    if is_it(link):
                        file = link.open("r+b")
                        # The process may just have given that number to another file.
                        if is_it(Path(f"/proc/self/fd/{file.fileno()}")):
                            return file
                        file.close()
    return None
