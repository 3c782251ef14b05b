"""A study's output folder: one run at a time, one study only, and a checkpoint to resume from."""

import fcntl
import json
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spdefenics.blocks.block import Array
from spdefenics.domain.domain import Domain
from spdefenics.results import netcdf, storage
from spdefenics.results.schema import record_of, strict_json
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.files import DRAFT_PREFIX
from spdefenics.sampling import checkpoint

CHECKPOINT = "checkpoint"
_LOCK = ".spdefenics-run.lock"


@dataclass(frozen=True)
class Header:
    """All that turns a study's tallies into a result."""

    study: str
    record: dict[str, Any]
    domain: Domain
    coordinates: Array


def read_header(folder: Path) -> Header | None:
    """Return the header of a folder's checkpoint, if it is there and whole."""
    arrays = checkpoint.read(folder / CHECKPOINT / checkpoint.HEADER)
    if arrays is None:
        return None
    mesh = {k.removeprefix("mesh."): v for k, v in arrays.items() if k.startswith("mesh.")}
    record = json.loads(arrays["record"].tobytes())
    return Header(str(arrays["study"]), record, Domain.from_arrays(mesh), arrays["coordinates"])


def require_writable(folder: Path) -> None:
    """Refuse an output folder in which this rank cannot keep its work."""
    with _writing(folder):
        for place in (folder, folder / CHECKPOINT):
            with tempfile.TemporaryFile(dir=place, prefix=DRAFT_PREFIX, buffering=0) as probe:
                probe.write(b"?")


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write in the output folder {folder}: {error.strerror}. Choose one that has "
            "space, and that every rank can write."
        ) from None


class Folder:
    """Rank 0's hold on an output folder. Nothing in it changes before `write_header`."""

    def __init__(self, path: Path, identity: str, *, overwrite: bool) -> None:
        self._path, self._identity, self._overwrite = path, identity, overwrite
        self._checkpoints = path / CHECKPOINT
        with _writing(path):
            if not path.exists():
                path.mkdir(parents=True, exist_ok=True)
            storage.check_free(path)
            self._checkpoints.mkdir(exist_ok=True)
            self._lock = os.open(self._checkpoints / _LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            self._acquire()
            self.earlier = None if overwrite else self._same_study()
        except BaseException:
            self.release()
            raise

    def _acquire(self) -> None:
        for _ in range(20):  # the ranks of a killed job take a moment to go
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(0.05)
                continue
            except OSError:
                pass  # a file system without locks
            return
        raise InputError(
            f"Another run is using {self._path}. Wait for it, or choose another folder."
        )

    def release(self) -> None:
        """Let another run in."""
        os.close(self._lock)

    def _same_study(self) -> Header | None:
        """Refuse another study's work. A header with no samples beside it is no work."""
        whole = (checkpoint.read(path) for path in checkpoint.sample_files(self._checkpoints))
        stored = next((str(arrays["identity"]) for arrays in whole if arrays), None)
        header = read_header(self._path)
        if {stored, storage.stored_identity(self._path)} - {None, self._identity}:
            made_by = f" (made by {header.study})" if header else ""
            raise self.refusal(f"a different study{made_by}: another command, problem or setting")
        return header if header and header.record["identity"] == self._identity else None

    def samples_in_result(self) -> int:
        """Return how many samples the result has that this run would replace."""
        if self._overwrite or storage.stored_identity(self._path) is None:
            return 0
        with netcdf.opened(self._path / storage.RESULT) as data:
            return int(record_of(data)["samples"])

    def refusal(self, held: str) -> InputError:
        """Return the error for a folder that holds something else."""
        return InputError(
            f"{self._path} holds {held}. Choose another folder with --out, or discard that work "
            "with --overwrite (in Python, out= and overwrite=True)."
        )

    def write_header(self, header: Header) -> None:
        """Begin or go on with the study, first clearing what `overwrite` discards."""
        if self.earlier is not None and not _same_discretisation(self.earlier, header):
            raise self.refusal("samples whose noise or order of dofs differ from this run's")
        if self._overwrite:
            storage.remove(self._path)
        stale = checkpoint.sample_files(self._checkpoints) if self._overwrite else []
        for path in (*stale, *self._checkpoints.glob(f"{DRAFT_PREFIX}*")):
            path.unlink(missing_ok=True)
        self._overwrite, self.earlier = False, None
        arrays = {
            "study": header.study,
            "record": np.frombuffer(json.dumps(strict_json(header.record)).encode(), np.uint8),
            "coordinates": header.coordinates,
            **{f"mesh.{name}": array for name, array in header.domain.to_arrays().items()},
        }
        checkpoint.write(self._checkpoints / checkpoint.HEADER, self._identity, arrays)


def _same_discretisation(earlier: Header, now: Header) -> bool:
    """Guard against libraries that number dofs, or defaults that choose modes, differently."""
    if earlier.coordinates.shape != now.coordinates.shape:
        return False
    extent = np.ptp(now.coordinates)
    # A kernel in Python is known by its values at a few points only; this tells on the rest.
    noises = [
        [(each["modes"], each["truncated_variance"] or 0) for each in h.record["noises"].values()]
        for h in (earlier, now)
    ]
    moved = abs(earlier.coordinates - now.coordinates).max()
    return np.allclose(noises[0], noises[1], rtol=0, atol=1e-6) and bool(moved < 1e-9 * extent)
