"""A NetCDF-4 file sealed with its own checksum.

HDF5 can crash or hang on a full disk or a damaged file. So the file is built in memory, and its
SHA-256 is checked before HDF5 sees it. The seal lies past HDF5's end mark, where readers ignore it.
"""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import xarray as xr

from spdefenics.results.schema import FORMAT
from spdefenics.runtime.errors import InputError

_SEAL_START = b"\nspdefenics sha256 "
_SEAL_SIZE = len(_SEAL_START) + 64
_CHUNK = 2**24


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


def _check_seal(file: BinaryIO, path: Path) -> bool:
    size = file.seek(0, 2) - _SEAL_SIZE
    file.seek(max(size, 0))
    seal = file.read()
    file.seek(0)
    if not seal.startswith(_SEAL_START):
        return False
    digest = hashlib.sha256()
    for start in range(0, size, _CHUNK):
        digest.update(file.read(min(_CHUNK, size - start)))
    if seal != _SEAL_START + digest.hexdigest().encode():
        raise _damaged(path, "its checksum does not match")
    file.seek(0)
    return True


def _open(file: BinaryIO, path: Path) -> xr.Dataset:
    try:
        return xr.open_dataset(file, engine="h5netcdf", decode_times=False, decode_timedelta=False)
    except Exception:  # HDF5 reports a bad file through almost every kind of exception
        raise _damaged(path, "it is cut short, or is not a NetCDF-4 file") from None


def _up_to_date(data: xr.Dataset, path: Path) -> xr.Dataset:
    version = str(data.attrs.get("format_version"))
    if version.isdecimal() and int(version) > 0 and "study" in data.attrs:
        data = FORMAT.migrated(data, int(version), path)
        if "record" in data.attrs:
            return data.assign_attrs(format_version=FORMAT.version)
    raise InputError(f"{path} is not a spdefenics result. Give the folder that a study wrote.")


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path} is damaged: {cause}. Restore a copy, or run the study again in the same folder."
    )
