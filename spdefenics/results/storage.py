"""A result's folder: which files in it are ours, and how they are replaced together."""

import errno
import json
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import xarray as xr

from spdefenics.results import netcdf
from spdefenics.results.schema import record_of
from spdefenics.runtime import files
from spdefenics.runtime.errors import ComputationError, InputError

type Location = str | os.PathLike[str]
type Writer = Callable[[Path], object]

RESULT = "result.nc"
FRAMES = "paraview"
MANIFEST = "spdefenics-files.json"

_LOCK = ".spdefenics-save.lock"
_RESERVED = re.compile(
    r"result\.nc|summary\.json|(observables|samples|budget|convergence|history|levels)\.csv"
    r"|(convergence|levels)\.tex|fields\.pvd|paraview/fields_\d+\.vtu"
    r"|(fields|observables|probability|convergence|history|levels)\.png"
)


@dataclass
class _Manifest:
    """Our files; the token and file stamp of the last result saved in full; the pictures' token."""

    files: list[str] = field(default_factory=list)
    token: str | None = None
    stamp: list[int] | None = None
    drawn: str | None = None


def read(folder_or_file: Location) -> xr.Dataset:
    """Return a saved result's dataset, fully loaded."""
    path = Path(folder_or_file).expanduser()
    if os.path.isdir(path):
        path /= RESULT
    if not os.path.isfile(path):
        raise InputError(f"There is no result at {path}. Give the folder that a study wrote.")
    with netcdf.opened(path) as data:
        data.load()
    text = {name: v.astype(str) for name, v in data.variables.items() if v.dtype.kind in "OT"}
    return data.assign(text)


def stored_identity(folder: Location) -> str | None:
    """Return the identity of the folder's result, or None if it holds no readable one."""
    try:
        with netcdf.opened(Path(folder).expanduser() / RESULT) as data:
            return record_of(data)["identity"]
    except netcdf.NewerFormatError:
        raise
    except InputError:
        return None


def check_free(folder: Location) -> None:
    """Raise `InputError` if saving a result there could meet a file that is not ours."""
    folder = Path(folder).expanduser()
    if os.path.lexists(folder) and not os.path.isdir(folder):
        raise InputError(f"{folder} is a file, not a folder. Choose another output folder.")
    # Listed before the manifest is read: a save in progress records each name before using it.
    found = [*folder.glob("*"), *folder.glob(f"{FRAMES}/*")]
    names = [path.relative_to(folder).as_posix() for path in found]
    reserved = [name for name in names if _RESERVED.fullmatch(name)]
    _refuse_foreign(folder, reserved, _manifest(folder))


def save(
    folder: Location, data: xr.Dataset, others: Mapping[str, Writer], *, overwrite: bool
) -> None:
    """Replace the folder's result by `data` and the files derived from it. Not collective."""
    record = record_of(data)
    writers = {RESULT: lambda path: netcdf.write(data, path), **others}
    with _held(folder) as folder:
        manifest = _manifest(folder)
        whole = all((folder / name).exists() for name in writers)
        if whole and (manifest.token, manifest.stamp) == (record["token"], _stamp(folder)):
            return
        if not overwrite:
            _refuse_other_result(folder, record["identity"])
        _write_together(folder, writers, manifest)
        kept = set(writers)
        if manifest.drawn == record["token"]:
            kept |= {name for name in manifest.files if name.endswith(".png")}
        _delete(folder, set(manifest.files) - kept)
        saved = _Manifest(sorted(kept), record["token"], _stamp(folder), manifest.drawn)
        _write_manifest(folder, saved)


def save_pictures(folder: Location, data: xr.Dataset, writers: Mapping[str, Writer]) -> None:
    """Put a result's pictures in a folder, where they stay until another result is saved."""
    record = record_of(data)
    with _held(folder) as folder:
        _refuse_other_result(folder, record["identity"])
        manifest = _manifest(folder)
        _write_together(folder, writers, manifest)
        _write_manifest(folder, replace(manifest, drawn=record["token"]))


def remove(folder: Location) -> None:
    """Delete our result files from the folder, and nothing else."""
    if os.path.isdir(Path(folder).expanduser()):
        with _held(folder) as folder:
            _delete(folder, _manifest(folder).files)
            (folder / MANIFEST).unlink(missing_ok=True)


@contextmanager
def _held(location: Location) -> Iterator[Path]:
    folder = Path(location).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with files.locked(folder / _LOCK):
            yield folder
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        remedy = "Free some space, then try again." if full else "Choose a folder you can write."
        kind = ComputationError if full else InputError
        raise kind(f"Cannot write in {folder}: {error.strerror or error}. {remedy}") from None


def _write_together(folder: Path, writers: Mapping[str, Writer], manifest: _Manifest) -> None:
    """Replace no file until all are drafted, so that a failure leaves the earlier result."""
    assert all(_RESERVED.fullmatch(name) for name in writers)
    _refuse_foreign(folder, writers, manifest)
    for place in (folder, folder / FRAMES):
        for abandoned in place.glob(f"{files.DRAFT_PREFIX}*"):
            abandoned.unlink(missing_ok=True)
    # Names are claimed first, so that files which a killed process leaves are still ours.
    manifest.files = sorted({*manifest.files, *writers})
    _write_manifest(folder, manifest)
    with ExitStack() as drafts:
        for name, write in writers.items():
            (folder / name).parent.mkdir(exist_ok=True)
            write(drafts.enter_context(files.atomic(folder / name)))


def _delete(folder: Path, names: Collection[str]) -> None:
    for name in names:
        (folder / name).unlink(missing_ok=True)
    if any(name.startswith(f"{FRAMES}/") for name in names):
        with suppress(OSError):  # it stays if it still holds anything
            (folder / FRAMES).rmdir()


def _refuse_foreign(folder: Path, names: Iterable[str], manifest: _Manifest) -> None:
    clashes = {name for name in names if os.path.lexists(folder / name)} - set(manifest.files)
    if os.path.lexists(folder / FRAMES) and not os.path.isdir(folder / FRAMES):
        clashes.add(FRAMES)
    if clashes:
        raise InputError(
            f"{folder} holds {', '.join(sorted(clashes)[:5])}, which spdefenics has no record of "
            "writing and will not replace. Move that away, or choose another output folder."
        )


def _refuse_other_result(folder: Path, identity: str) -> None:
    if stored_identity(folder) not in (None, identity):
        raise InputError(
            f"{folder} holds the result of a different study. Choose another folder, or replace "
            "that result with --overwrite (in Python, save with overwrite=True)."
        )


def _manifest(folder: Path) -> _Manifest:
    path = folder / MANIFEST
    try:
        manifest = _Manifest(**json.loads(path.read_bytes()))
        manifest.files = [name for name in manifest.files if _RESERVED.fullmatch(name)]
    except FileNotFoundError:
        # A result file that was copied here alone still proves by its seal that it is ours.
        return _Manifest([RESULT] if stored_identity(folder) else [])
    except (OSError, ValueError, TypeError):
        raise InputError(
            f"{path}, the list of the files that spdefenics wrote, cannot be read. Delete it and "
            "the old result's files, or choose another output folder."
        ) from None
    return manifest


def _write_manifest(folder: Path, manifest: _Manifest) -> None:
    with files.atomic(folder / MANIFEST) as draft:
        draft.write_text(json.dumps(asdict(manifest), indent=1) + "\n")


def _stamp(folder: Path) -> list[int]:
    status = (folder / RESULT).stat()
    return [status.st_size, status.st_mtime_ns]
