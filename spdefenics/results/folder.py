"""An output folder: one study only, one run at a time, its result and its checkpoint.

Nothing else knows where things lie in the folder, or decides what may be replaced.
"""

import errno
import os
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import xarray as xr

from spdefenics.results import netcdf
from spdefenics.results.header import Header
from spdefenics.results.identity import StoredRun, StudyCall
from spdefenics.results.manifest import MANIFEST, Manifest
from spdefenics.results.migrations.corrections import other_cause, stored_fault
from spdefenics.results.migrations.records import upgraded
from spdefenics.results.record import Record, first_refine, record_of
from spdefenics.runtime import files
from spdefenics.runtime.errors import ComputationError, InputError
from spdefenics.runtime.files import DRAFT_PREFIX, Location, NewerFormatError, Writer
from spdefenics.sampling import checkpoint

RESULT = "result.nc"
SUMMARY = "summary.json"
CHECKPOINT = "checkpoint"
GROWING = "growing.nc.part"  # in the checkpoint: a result that is written as its samples finish

_HEADER = f"{CHECKPOINT}/study.npz"
_SAVE_LOCK = ".spdefenics-save.lock"
_RUN_LOCK = f"{CHECKPOINT}/.spdefenics-run.lock"
_ELSEWHERE = (
    "Choose another folder with --out, or discard that work with --overwrite (in Python, out= and "
    "overwrite=True)."
)


class BetterResultError(InputError):
    """Saving a result would have replaced a better one."""


def read(folder_or_file: Location) -> xr.Dataset:
    """Return a saved result's dataset, fully loaded unless it holds every sample's fields."""
    path = Path(folder_or_file).expanduser()
    if os.path.isdir(path):
        path /= RESULT
    if not os.path.isfile(path):
        raise InputError(f"There is no result at {path}. Give the folder that a study wrote.")
    if os.access(path, os.R_OK) and netcdf.holes(path):
        return netcdf.lazily(path)
    with netcdf.opened(path) as data:
        data.load()
    text = {name: v.astype(str) for name, v in data.variables.items() if v.dtype.kind in "OT"}
    return data.assign(text)


def _peek[T](file: Path, look: Callable[[xr.Dataset], T]) -> T | None:
    """Return what `look` finds in a result's file, or None if that is missing or damaged."""
    try:
        with netcdf.opened(file) as data:
            return look(data)
    except NewerFormatError:
        raise
    except InputError:
        return None


def stored_record(folder: Location) -> Record | None:
    """Return the record of the folder's result, or None if it holds no readable one."""
    return _peek(Path(folder).expanduser() / RESULT, record_of)


def stored_identity(folder: Location) -> str | None:
    """Return the identity of the folder's result, or None if it holds no readable one."""
    return record["identity"] if (record := stored_record(folder)) else None


def read_header(folder: Path) -> Header | None:
    """Return the header of a folder's checkpoint, if it is there and whole."""
    if (arrays := checkpoint.read(folder / _HEADER)) is None:
        return None

    def dataset() -> xr.Dataset | None:
        growing = _peek(folder / CHECKPOINT / GROWING, xr.Dataset.copy)
        return growing or _peek(folder / RESULT, xr.Dataset.copy)

    header = Header.from_arrays(arrays)
    record = upgraded(header.study, header.record, dataset)
    return replace(header, record=record, checkpoints=folder / CHECKPOINT)


def stored_run(folder: Path | None) -> StoredRun | None:
    """Return the run whose work a folder holds. A header with no samples beside it is no work."""
    if folder is None:
        return None
    if checkpoint.sample_files(folder / CHECKPOINT) and (header := read_header(folder)):
        return StoredRun(header.study, header.record, header.domain, first_refine(header.record))
    return _peek(folder / RESULT, StoredRun.of_result)


def check_free(folder: Location, patterns: Collection[str]) -> None:
    """Raise `InputError` if a result with files of such names could meet one that is not ours."""
    folder = Path(folder).expanduser()
    if os.path.lexists(folder) and not os.path.isdir(folder):
        raise InputError(f"{folder} is a file, not a folder. Choose another output folder.")
    # Listed before the manifest is read: a save in progress records each name before using it.
    names = [path.relative_to(folder).as_posix() for x in patterns for path in folder.glob(x)]
    _manifest(folder).refuse_foreign(folder, [RESULT, SUMMARY, *patterns, *names])


def save(
    folder: Location,
    data: xr.Dataset,
    others: Mapping[str, Writer],
    advantage: Callable[[xr.Dataset], str | None] | None,
    written: Path | None = None,
) -> None:
    """Replace the folder's result by `data` and the files derived from it. Not collective.

    Args:
        advantage: Says what a stored result of the same study has that `data` lacks, if anything.
            Without it, any result is replaced.
        written: A file that holds `data` already. It is moved.
    """
    record = record_of(data)
    writers = {RESULT: lambda path: netcdf.write(data, path), **others}
    kept = set(writers)
    with _locked(folder) as (folder, manifest):
        is_whole = all((folder / name).exists() for name in kept)
        if is_whole and (manifest.token, manifest.stamp) == (record["token"], _stamp(folder)):
            return
        if advantage:
            _refuse_other_result(folder, record["identity"])
        if advantage and (better := _peek(folder / RESULT, advantage)):
            raise BetterResultError(
                f"{folder} holds a better result of this study, with {better}, so this one was not "
                "saved. Choose another folder, or replace that result with --overwrite (in Python, "
                "overwrite=True)."
            )
        if written:
            del writers[RESULT]
        manifest.write_together(folder, writers, kept)
        if written:
            written.replace(folder / RESULT)
        if manifest.drawn == record["token"]:
            kept |= {name for name in manifest.files if name.endswith(".png")}
        manifest.delete_all_but(folder, kept)
        Manifest(sorted(kept), record["token"], _stamp(folder), manifest.drawn).write(folder)


def save_pictures(folder: Location, data: xr.Dataset, writers: Mapping[str, Writer]) -> None:
    """Put a result's pictures in a folder, where they stay until another result is saved."""
    record = record_of(data)
    with _locked(folder) as (folder, manifest):
        _refuse_other_result(folder, record["identity"])
        manifest.write_together(folder, writers)
        replace(manifest, drawn=record["token"]).write(folder)


def remove(folder: Location) -> None:
    """Delete our result files from the folder, and nothing else."""
    with _locked(folder) as (folder, manifest):
        manifest.delete_all_but(folder, ())
        (folder / MANIFEST).unlink(missing_ok=True)


@contextmanager
def _locked(location: Location) -> Iterator[tuple[Path, Manifest]]:
    """Yield a folder and its manifest, while no other process saves there."""
    with _writing(folder := Path(location).expanduser()):
        folder.mkdir(parents=True, exist_ok=True)
        with files.locked(folder / _SAVE_LOCK) as is_locked:
            manifest = _manifest(folder)
            if is_locked:
                manifest.delete_drafts(folder)
            yield folder, manifest


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        failure = f"Cannot write in the output folder {folder}: {error.strerror or error}."
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise ComputationError(f"{failure} Free some space, then try again.") from None
        raise InputError(f"{failure} Choose one that every rank can write.") from None


def _refuse_other_result(folder: Path, identity: str) -> None:
    if stored_identity(folder) not in (None, identity):
        raise InputError(
            f"{folder} holds the result of a different study. Choose another folder, or replace "
            "that result with --overwrite (in Python, save with overwrite=True)."
        )


def _manifest(folder: Path) -> Manifest:
    # A result file that was copied without its manifest is known to be ours by its seal.
    return Manifest.read(folder) or Manifest([RESULT] if stored_identity(folder) else [])


def _stamp(folder: Path) -> list[int]:
    status = (folder / RESULT).stat()
    return [status.st_size, status.st_mtime_ns]


def require_writable(folder: Path) -> None:
    """Refuse an output folder in which this rank cannot keep its work."""
    with _writing(folder):
        for place in (folder, folder / CHECKPOINT):
            with tempfile.TemporaryFile(dir=place, prefix=DRAFT_PREFIX, buffering=0) as probe:
                probe.write(b"?")


class Hold:
    """Rank 0's hold on an output folder, until `stack` closes. It refuses another study's folder,
    and changes no file before `write_header`.

    Attributes:
        identity: The label of the run's files: that of the folder's run, or else a new one.
        earlier: The header that an earlier run of this study left.
    """

    def __init__(
        self,
        path: Path,
        call: StudyCall,
        file_names: Collection[str],
        overwrite: bool,
        stack: ExitStack,
    ) -> None:
        self._path, self._overwrite, self._checkpoints = path, overwrite, path / CHECKPOINT
        with _writing(path):
            if not path.exists():
                path.mkdir(parents=True, exist_ok=True)
            check_free(path, file_names)
            self._checkpoints.mkdir(exist_ok=True)
        try:
            # A killed job's ranks may hold the lock for a moment longer.
            stack.enter_context(files.locked(path / _RUN_LOCK, patience=1))
        except TimeoutError:
            raise InputError(
                f"Another run is using {path}. Wait for it, or choose another folder."
            ) from None
        self.identity = call.label() if overwrite else self._identity_of(call)
        header = None if overwrite else read_header(path)
        self.earlier = header if header and header.record["identity"] == self.identity else None

    def _identity_of(self, call: StudyCall) -> str:
        stored = stored_run(self._path)
        if stored and (key := stored.difference(call)):
            cause = f"{key} differs{other_cause(key, stored.record)}"
            raise self.refusal(f"a different study (made by {stored.study}): {cause}")
        if stored and (fault := stored_fault(call.problem, stored.record)):
            raise InputError(
                f"The run in {self._path} cannot be resumed: {fault}. The folder is left as it is. "
                f"{_ELSEWHERE}"
            )
        identity = stored.record["identity"] if stored else call.label()
        # Compare the labels of the samples and the result too: the header may be damaged, or the
        # result may have been copied from another folder.
        whole = filter(None, map(checkpoint.read, checkpoint.sample_files(self._checkpoints)))
        of_samples = next((str(arrays["identity"]) for arrays in whole), None)
        if {of_samples, stored_identity(self._path)} - {None, identity}:
            raise self.refusal("a different study: another command, problem or setting")
        return str(identity)

    def samples_in_result(self) -> int:
        """Return how many samples the result has that this run would replace."""
        record = None if self._overwrite else stored_record(self._path)
        return record["samples"] if record else 0

    def refusal(self, held: str) -> InputError:
        """Return the error for a folder that holds something else."""
        return InputError(f"{self._path} holds {held}. {_ELSEWHERE}")

    def write_header(self, header: Header) -> None:
        """Begin or go on with the study, first clearing what `overwrite` discards."""
        if self.earlier is not None and not header.continues(self.earlier):
            raise self.refusal("samples whose noise or order of dofs differ from this run's")
        if self._overwrite:
            remove(self._path)
            for path in (*checkpoint.sample_files(self._checkpoints), self._checkpoints / GROWING):
                path.unlink(missing_ok=True)
        files.delete_drafts(self._checkpoints)
        self._overwrite, self.earlier = False, None
        checkpoint.write(self._path / _HEADER, self.identity, header.to_arrays())
