"""A NetCDF-4 file sealed with its own checksum.

HDF5 can crash or hang on a full disk or a damaged file. So the file is built in memory, and its
SHA-256 is checked before HDF5 sees it. The seal lies past HDF5's end mark, where readers ignore it.
It may list holes, which it does not cover: arrays of plain numbers, too large to read at each use.
Once those are filled, a second seal follows, which covers everything.
"""

import hashlib
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np
import xarray as xr

from spdefenics.results.migrations.records import upgraded
from spdefenics.results.schema import FORMAT
from spdefenics.runtime.errors import InputError

type Span = tuple[int, int]  # bytes, from the first to one past the last

_SEAL_START = b"\nspdefenics sha256 "
_HOLED_SEAL_START = b"\nspdefenics partly "
_SEAL_SIZE = len(_SEAL_START) + 64
_CHUNK = 2**20
_CHECKED_AT_EACH_USE = 2**28  # bytes


def write(data: xr.Dataset, path: Path) -> None:
    """Write `data` and its seal."""
    content = data.drop_encoding().to_netcdf(engine="h5netcdf")
    with path.open("wb") as file:
        file.write(content)
        file.write(_SEAL_START + hashlib.sha256(content).hexdigest().encode())


@contextmanager
def opened(path: Path) -> Iterator[xr.Dataset]:
    """Yield the lazily loaded dataset of a file that is whole, ours and of a known format."""
    try:
        with path.open("rb") as file:
            sealed = _check_seal(file, path)
            with _open(file, path) as stored:
                data = _up_to_date(stored, path)
                if not sealed:
                    raise _damaged(path, "it was cut short, or rewritten by another program")
                yield data
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None


def lazily(path: Path) -> xr.Dataset:
    """Return a checked file's dataset, whose numbers are read only when they are asked for."""
    with path.open("rb") as file:
        if not _check_seal(file, path):
            raise _damaged(path, "it was cut short, or rewritten by another program")
    if path.stat().st_size <= _CHECKED_AT_EACH_USE and has_damaged_holes(path):
        raise _damaged(path, "the checksum of its samples does not match")
    return _up_to_date(_open(path.absolute(), path), path)


def holes(path: Path) -> list[Span]:
    """Return where the arrays lie that a file's seal leaves out. Most files have none."""
    with path.open("rb") as file:
        return _holes(file)


def mark_holes(file: BinaryIO, spans: Sequence[Span]) -> None:
    """End a file with the list of its holes and a blank seal, in a single write."""
    numbers = np.array([*np.ravel(spans), len(spans)], "<i8")
    file.write(numbers.tobytes() + _HOLED_SEAL_START.ljust(_SEAL_SIZE))
    file.flush()


def seal_around_holes(file: BinaryIO) -> None:
    """Fill in the seal that `mark_holes` left blank."""
    checksum = _checksum(file)
    file.seek(-len(checksum), 2)
    file.write(checksum)


def seal_filled_holes(path: Path) -> None:
    """End a finished file with the second seal."""
    with path.open("r+b") as file:
        checksum = _digest(file, [], file.seek(0, 2))
        file.write(_SEAL_START + checksum)
        file.flush()
        os.fsync(file.fileno())


def has_damaged_holes(path: Path) -> bool:
    """Read a whole file, and say whether it has a second seal that does not match."""
    with path.open("rb") as file:
        file.seek(end := _end(file))
        second = file.read()
        return bool(second) and second != _SEAL_START + _digest(file, [], end)


def _end(file: BinaryIO) -> int:
    """Return where the first seal ends."""
    size = file.seek(0, 2)
    file.seek(max(size - 2 * _SEAL_SIZE, 0))
    has_second = size >= 2 * _SEAL_SIZE and file.read().startswith(_HOLED_SEAL_START)
    return size - _SEAL_SIZE * has_second


def _seal(file: BinaryIO) -> bytes:
    file.seek(max(_end(file) - _SEAL_SIZE, 0))
    return file.read(_SEAL_SIZE)


def _holes(file: BinaryIO) -> list[Span]:
    if not _seal(file).startswith(_HOLED_SEAL_START):
        return []
    size = _end(file) - _SEAL_SIZE - 8
    file.seek(max(size, 0))
    count = int.from_bytes(file.read(8), "little")
    if 16 * count > min(size, _CHUNK):
        return []
    file.seek(size - 16 * count)
    found = np.frombuffer(file.read(16 * count), "<i8").reshape(-1, 2)
    is_sound = (np.diff([0, *found.ravel(), size]) >= 0).all()
    return [(start, stop) for start, stop in found.tolist()] if is_sound else []


def outside(spans: Sequence[Span], size: int) -> Iterator[Span]:
    """Yield, in pieces fit for memory, the first `size` bytes without these ascending spans."""
    edges = [0, *(edge for span in spans for edge in span), size]
    for begin, end in zip(edges[::2], edges[1::2], strict=True):
        yield from ((start, min(start + _CHUNK, end)) for start in range(begin, end, _CHUNK))


def _checksum(file: BinaryIO) -> bytes:
    return _digest(file, _holes(file), _end(file) - _SEAL_SIZE)


def _digest(file: BinaryIO, left_out: Sequence[Span], size: int) -> bytes:
    digest = hashlib.sha256()
    for start, stop in outside(left_out, size):
        file.seek(start)
        digest.update(file.read(stop - start))
    return digest.hexdigest().encode()


def _check_seal(file: BinaryIO, path: Path) -> bool:
    seal = _seal(file)
    sealed = seal.startswith((_SEAL_START, _HOLED_SEAL_START))
    if sealed and seal[len(_SEAL_START) :] != _checksum(file):
        raise _damaged(path, "its checksum does not match")
    file.seek(0)
    return sealed


def _open(file: BinaryIO | Path, path: Path) -> xr.Dataset:
    # NFS may have no locks, and we need none. They are tried first all the same: while a file is
    # open without them, HDF5 refuses it to a script that opens it in the usual way.
    for options in ({}, {"locking": False}):
        with suppress(Exception):  # HDF5 reports a bad file through almost every kind
            return xr.open_dataset(
                file,
                engine="h5netcdf",
                cache=False,
                decode_times=False,
                decode_timedelta=False,
                driver_kwds=options,
            )
    raise _damaged(path, "it is cut short, or is not a NetCDF-4 file")


def _up_to_date(data: xr.Dataset, path: Path) -> xr.Dataset:
    version = str(data.attrs.get("format_version"))
    if version.isdecimal() and int(version) > 0 and "study" in data.attrs:
        data = FORMAT.migrated(data, int(version), path)
        if "record" in data.attrs:
            record = upgraded(data.attrs["study"], json.loads(data.attrs["record"]), lambda: data)
            return data.assign_attrs(format_version=FORMAT.version, record=json.dumps(record))
    raise InputError(f"{path} is not a spdefenics result. Give the folder that a study wrote.")


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path} is damaged: {cause}. Restore a copy, or run the study again in the same folder."
    )
