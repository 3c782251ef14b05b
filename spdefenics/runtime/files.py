"""Writes that leave a file whole or untouched, locks between processes, and the cache folder."""

import atexit
import functools
import os
import shutil
import tempfile
import uuid
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import numpy as np
from platformdirs import user_cache_dir

from spdefenics.runtime.errors import ComputationError, InputError, warn

type Location = str | os.PathLike[str]
type Writer = Callable[[Path], object]

FORMAT_VERSION = 1  # of results and checkpoints. Raise it if older releases would misread them
DRAFT_PREFIX = ".spdefenics-draft-"
_COUNT = "array_count"  # a zip file's own list of members has no checksum


class NewerFormatError(InputError):
    """A later release wrote the file."""


def require_known_format(kind: str, version: int, path: Path) -> None:
    """Refuse a result or a checkpoint that a later release wrote."""
    if version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{path} has {kind} format {version}, newer than this release's {FORMAT_VERSION}. "
            "Upgrade spdefenics to read it."
        )


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failed write into an error that names the file."""
    try:
        yield
    except OSError as error:
        raise ComputationError(
            f"Cannot write {path}: {error.strerror or error}. Earlier files are whole. "
            "Free some space or fix the folder's permissions, then run the same command again."
        ) from None


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a draft's path with the same suffix; on success the draft replaces `path`."""
    draft = path.with_name(f"{DRAFT_PREFIX}{uuid.uuid4().hex}{path.suffix}")
    try:
        with writing(path):
            yield draft
            with draft.open("rb") as written:
                os.fsync(written.fileno())
            draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def delete_drafts(folder: Path) -> None:
    """Delete the drafts that killed processes have left in a folder."""
    for draft in folder.glob(f"{DRAFT_PREFIX}*"):
        draft.unlink(missing_ok=True)


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write named arrays as an `.npz` file, which holds a checksum of each and no pickle."""
    with atomic(path) as draft:
        np.savez(draft, allow_pickle=False, **arrays, **{_COUNT: np.array(len(arrays))})


def read_arrays(path: Path) -> dict[str, Any] | None:
    """Return what `write_arrays` wrote, or None if the file is missing or damaged."""
    try:
        arrays = {}
        with zipfile.ZipFile(path) as archive:
            for name in archive.namelist():
                with archive.open(name) as member:
                    arrays[name.removesuffix(".npy")] = np.lib.format.read_array(member)
                    if member.read(1):  # the checksum is compared only at a member's very end
                        return None
        count = arrays.pop(_COUNT)
        return arrays if count == len(arrays) else None
    except Exception:  # zipfile and numpy raise a dozen kinds for damage
        return None


@contextmanager
def locked(path: Path, patience: float = -1) -> Iterator[bool]:
    """Hold a lock file, which the system frees if the process dies, and yield whether it is held.

    Some cluster file systems have no locks, so the body must be safe without one. If another
    process holds the lock for `patience` seconds, this raises `TimeoutError`.
    """
    # A soft lock would outlive a job that was killed on another node, and block every later one.
    lock = filelock.FileLock(path, timeout=patience, fallback_to_soft=False)
    try:
        lock.acquire()
    except TimeoutError:
        raise
    except OSError:
        pass
    try:
        yield lock.is_locked
    finally:
        lock.release()


def cache_folder(kind: str) -> Path:
    """Return the folder for one kind of cached data, all of which is safe to delete."""
    folder = Path(os.environ.get("SPDEFENICS_CACHE") or user_cache_dir("spdefenics"), kind)
    folder = folder.absolute()  # the compiler would read a leading - or @ as syntax
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK | os.X_OK) else _temporary_cache(folder.parent)


@functools.cache
def _temporary_cache(refused: Path) -> Path:
    warn(f"Cannot write the cache {refused}, so nothing is kept. Set SPDEFENICS_CACHE to a folder.")
    folder = Path(tempfile.mkdtemp(prefix="spdefenics-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
