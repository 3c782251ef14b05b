"""Writes that leave a file whole or untouched, locks between processes, and the cache folder."""

import atexit
import fcntl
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

import numpy as np

from spdefenics.runtime.errors import ComputationError, warn

type Location = str | os.PathLike[str]
type Writer = Callable[[Path], object]

DRAFT_PREFIX = ".spdefenics-draft-"
_COUNT = "array_count"  # a zip file's own list of members has no checksum


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a draft's path with the same suffix; on success the draft replaces `path`."""
    draft = path.with_name(f"{DRAFT_PREFIX}{uuid.uuid4().hex}{path.suffix}")
    try:
        yield draft
        with draft.open("rb") as written:
            os.fsync(written.fileno())
        draft.replace(path)
    except OSError as error:
        raise ComputationError(
            f"Cannot write {path}: {error.strerror or error}. Earlier files are whole. "
            "Free some space or fix the folder's permissions, then run the same command again."
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()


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
def locked(path: Path) -> Iterator[None]:
    """Hold an exclusive lock on a file or folder. The system frees it if the process dies."""
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR | os.O_CREAT, 0o666)
    try:
        # Some cluster file systems have no locks; atomic writes keep files whole there too.
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def cache_folder(kind: str) -> Path:
    """Return the folder for one kind of cached data, all of which is safe to delete."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("SPDEFENICS_CACHE") or Path(home, "spdefenics"), kind)
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK | os.X_OK) else _temporary_cache(folder.parent)


@functools.cache
def _temporary_cache(refused: Path) -> Path:
    warn(f"Cannot write the cache {refused}, so nothing is kept. Set SPDEFENICS_CACHE to a folder.")
    folder = Path(tempfile.mkdtemp(prefix="spdefenics-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
