"""A NetCDF-4 file sealed with its own checksum.

HDF5 can crash or hang on a full disk or a damaged file. So the file is built in memory, and its
SHA-256 is checked before HDF5 sees it. The seal lies past HDF5's end mark, where readers ignore it.
It may list holes, which it does not cover: arrays of plain numbers, too large to read at each use.
Once those are filled, a second seal follows, which covers everything.
"""

import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import xarray as xr

from spdefenics.results.migrations.records import upgraded_result
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.files import require_known_format

type Span = tuple[int, int]  # bytes, from the first to one past the last

_WHOLE = b"\nspdefenics sha256 "
_HOLED = b"\nspdefenics partly "
_SEAL_SIZE = len(_WHOLE) + 64
_CHUNK = 2**20
_CHECKED_AT_EACH_USE = 2**28  # bytes
_UNSEALED = "it was cut short, or rewritten by another program"


class _Seals(NamedTuple):
    """The end of a file. `start` is where the `first` seal begins; a missing seal is empty."""

    holes: list[Span]
    start: int
    first: bytes
    second: bytes


def write(data: xr.Dataset, path: Path) -> None:
    """Write `data` and its seal."""
    content = data.drop_encoding().to_netcdf(engine="h5netcdf")
    with path.open("wb") as file:
        file.write(content)
        file.write(_WHOLE + hashlib.sha256(content).hexdigest().encode())


def write_around(path: Path, source: Any, holes: Sequence[Span]) -> None:
    """Copy a file in memory to `path`, but for its holes, and seal it.

    If `path` has these holes already, what they hold stays, even if the process is killed.
    """
    path.touch()
    with path.open("r+b") as file:
        size = source.seek(0, os.SEEK_END)
        file.seek(max(size, file.seek(0, os.SEEK_END)))
        # The list of holes comes first, in a single write, so that the file always ends with one.
        table = np.array([*np.ravel(holes), len(holes)], "<i8")
        file.write(table.tobytes() + _HOLED.ljust(_SEAL_SIZE))
        file.flush()
        for start, stop in _pieces(holes, size):
            file.seek(source.seek(start))
            file.write(source.read(stop - start))
        start = _seals(file).start
        _seal(file, start, _HOLED + _checksum(file, holes, start))


def seal_filled_holes(path: Path) -> None:
    """End a finished file with the second seal."""
    with path.open("r+b") as file:
        size = file.seek(0, os.SEEK_END)
        _seal(file, size, _WHOLE + _checksum(file, [], size))


@contextmanager
def opened(path: Path) -> Iterator[xr.Dataset]:
    """Yield the lazily loaded dataset of a file that is whole, ours and of a known format."""
    try:
        with path.open("rb") as file:
            is_sealed = _check(file, path)
            with _open(file, path) as stored:
                data = _up_to_date(stored, path)
                if not is_sealed:
                    raise _damaged(path, _UNSEALED)
                yield data
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None


def lazily(path: Path) -> xr.Dataset:
    """Return a checked file's dataset, whose numbers are read only when they are asked for."""
    with path.open("rb") as file:
        if not _check(file, path):
            raise _damaged(path, _UNSEALED)
    if path.stat().st_size <= _CHECKED_AT_EACH_USE and has_damaged_holes(path):
        raise _damaged(path, "the checksum of its samples does not match")
    return _up_to_date(_open(path.absolute(), path), path)


def holes(path: Path) -> list[Span]:
    """Return where the arrays lie that a file's seal leaves out. Most files have none."""
    with path.open("rb") as file:
        return _seals(file).holes


def has_damaged_holes(path: Path) -> bool:
    """Read a whole file, and say whether it has a second seal that does not match."""
    with path.open("rb") as file:
        _, start, _, second = _seals(file)
        return bool(second) and second != _WHOLE + _checksum(file, [], start + _SEAL_SIZE)


def _seals(file: IO[bytes]) -> _Seals:
    start = file.seek(max(file.seek(0, os.SEEK_END) - _SEAL_SIZE - _CHUNK, 0))
    tail, second = file.read(), b""
    if len(tail) >= 2 * _SEAL_SIZE and tail[-2 * _SEAL_SIZE :].startswith(_HOLED):
        tail, second = tail[:-_SEAL_SIZE], tail[-_SEAL_SIZE:]
    tail, first = tail[:-_SEAL_SIZE], tail[-_SEAL_SIZE:]
    start, spans = start + len(tail), []
    table_size = 16 * int.from_bytes(tail[-8:], "little") + 8
    if first.startswith(_HOLED) and table_size <= len(tail):
        edges = np.frombuffer(tail[-table_size:-8], "<i8").tolist()
        if [0, *edges, start] == sorted([0, *edges, start]):
            spans = list(zip(edges[::2], edges[1::2], strict=True))
    return _Seals(spans, start, first if first.startswith((_WHOLE, _HOLED)) else b"", second)


def _seal(file: IO[bytes], start: int, seal: bytes) -> None:
    file.seek(start)
    file.write(seal)
    file.flush()
    os.fsync(file.fileno())


def _check(file: IO[bytes], path: Path) -> bool:
    """Refuse a file whose first seal does not match, and say whether it has one."""
    spans, start, first, _ = _seals(file)
    if first and first[len(_WHOLE) :] != _checksum(file, spans, start):
        raise _damaged(path, "its checksum does not match")
    file.seek(0)
    return bool(first)


def _pieces(holes: Sequence[Span], size: int) -> Iterator[Span]:
    """Yield, in pieces fit for memory, the first `size` bytes without these ascending holes."""
    edges = [0, *(edge for span in holes for edge in span), size]
    for begin, end in zip(edges[::2], edges[1::2], strict=True):
        yield from ((start, min(start + _CHUNK, end)) for start in range(begin, end, _CHUNK))


def _checksum(file: IO[bytes], holes: Sequence[Span], size: int) -> bytes:
    digest = hashlib.sha256()
    for start, stop in _pieces(holes, size):
        file.seek(start)
        digest.update(file.read(stop - start))
    return digest.hexdigest().encode()


def _open(file: IO[bytes] | Path, path: Path) -> xr.Dataset:
    # Try with locks first: while a file is open without them, HDF5 refuses to open it with them,
    # as a user's script would. NFS may have no locks.
    plain: dict[str, Any] = {"cache": False, "decode_times": False, "decode_timedelta": False}
    for options in ({}, {"locking": False}):
        with suppress(Exception):  # HDF5 reports a bad file by many kinds of exception
            return xr.open_dataset(file, engine="h5netcdf", driver_kwds=options, **plain)
    raise _damaged(path, "it is cut short, or is not a NetCDF-4 file")


def _up_to_date(data: xr.Dataset, path: Path) -> xr.Dataset:
    version = str(data.attrs.get("format_version"))
    if version.isdecimal() and int(version) > 0 and "study" in data.attrs:
        require_known_format("result", int(version), path)
        if "record" in data.attrs:
            return upgraded_result(data)
    raise InputError(f"{path} is not a spdefenics result. Give the folder that a study wrote.")


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path} is damaged: {cause}. Restore a copy, or run the study again in the same folder."
    )
