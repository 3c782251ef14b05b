"""A NetCDF-4 file whose large arrays are written sample by sample, by any rank, without HDF5.

HDF5 only lays the file out, in memory, since it can crash when a write fails. It leaves a hole for
each array [sample, ...], so a sample's numbers have a fixed place, and a rank that is killed while
it writes there cannot damage anything else.
"""

import io
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from spdefenics.results import netcdf
from spdefenics.runtime import files

_PIECE = 2**24  # bytes
_PAGE = 2**16  # bytes


class Bulk(NamedTuple):
    """A large array's dimensions and their sizes, after `sample`, and its type."""

    sizes: Mapping[str, int]
    dtype: str

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one sample."""
        return tuple(self.sizes.values())

    @property
    def bytes(self) -> int:
        """The size of one sample."""
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize


class SparseFile(io.RawIOBase):
    """A file in memory for h5py, in which what was never written takes no room."""

    def __init__(self) -> None:
        self.size = self._position = 0
        self._pages: dict[int, bytearray] = defaultdict(lambda: bytearray(_PAGE))

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")[: max(self.size - self._position, 0)]
        for stored, span in self._next(len(target)):
            target[span] = stored
        return len(target)

    def write(self, buffer: Any) -> int:
        source = memoryview(buffer).cast("B")
        for stored, span in self._next(len(source)):
            stored[:] = source[span]
        self.size = max(self.size, self._position)
        return len(source)

    def _next(self, count: int) -> Iterator[tuple[memoryview, slice]]:
        """Move past `count` bytes. Yield them page by page, with their place among the `count`."""
        done = 0
        while done < count:
            page, start = divmod(self._position, _PAGE)
            stored = memoryview(self._pages[page])[start : start + count - done]
            yield stored, slice(done, done + len(stored))
            done, self._position = done + len(stored), self._position + len(stored)


def prepare(path: Path, rest: xr.Dataset, arrays: Mapping[str, Bulk], source: Path | None) -> None:
    """Write `rest` round holes for `arrays`, which begin with the samples that `source` holds.

    `source` may be `path`. If its holes then have the right size, its samples stay where they are.
    """
    skeleton, holes = _lay_out(rest, arrays)
    if source == path and netcdf.holes(path) == holes:
        with files.writing(path):
            netcdf.write_around(path, skeleton, holes)
        return
    with files.atomic(path) as draft:
        netcdf.write_around(draft, skeleton, holes)
        if source:
            _copy_samples(source, draft)


def write(data: xr.Dataset, arrays: Mapping[str, Bulk], path: Path) -> None:
    """Write a dataset, holding only a few samples of `arrays` in memory at a time."""
    skeleton, holes = _lay_out(data.drop_vars(arrays), arrays)
    netcdf.write_around(path, skeleton, holes)
    with path.open("r+b") as file:
        for (name, array), (start, _) in zip(arrays.items(), holes, strict=True):
            file.seek(start)
            step = max(1, _PIECE // array.bytes)
            for first in range(0, data.sizes["sample"], step):
                file.write(np.ascontiguousarray(data[name][first : first + step], array.dtype).data)
    netcdf.seal_filled_holes(path)


def _copy_samples(source: Path, target: Path) -> None:
    with source.open("rb") as old, target.open("r+b") as new:
        for (start, stop), (to, end) in zip(*map(netcdf.holes, (source, target)), strict=True):
            old.seek(start)
            new.seek(to)
            for left in range(min(stop - start, end - to), 0, -_PIECE):
                new.write(old.read(min(left, _PIECE)))


def _lay_out(rest: xr.Dataset, arrays: Mapping[str, Bulk]) -> tuple[SparseFile, list[netcdf.Span]]:
    """Return the file in memory and its holes, which come first so that `rest` moves none."""
    skeleton, samples = SparseFile(), rest.sizes["sample"]
    with h5netcdf.File(skeleton, "w", alignment_interval=8) as file:
        file.dimensions = {"sample": samples} | {
            dim: size for array in arrays.values() for dim, size in array.sizes.items()
        }
        for name, array in arrays.items():
            variable = file.create_variable(name, ("sample", *array.sizes), array.dtype)
            variable[(0,) * variable.ndim] = 0  # this makes HDF5 choose its place
    skeleton.seek(0)
    rest.drop_encoding().to_netcdf(skeleton, mode="a", engine="h5netcdf")
    with h5py.File(skeleton, "r") as file:
        starts = {name: file[name].id.get_offset() for name in arrays}
    return skeleton, [(at, at + samples * arrays[name].bytes) for name, at in starts.items()]
