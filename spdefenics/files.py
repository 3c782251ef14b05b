"""Writes that leave a file whole or untouched, locks between processes, and the cache folder."""

import atexit
import fcntl
import functools
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from spdefenics.errors import ComputationError, warn

DRAFT_PREFIX = ".spdefenics-draft-"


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
