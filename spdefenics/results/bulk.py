"""A NetCDF-4 file whose large arrays are written sample by sample, by any rank, without HDF5.

HDF5 only lays the file out, in memory, since it can crash when a write fails. It leaves a hole for
each array [sample, ...], so a sample's numbers have a fixed place, and a rank that is killed while
it writes there cannot damage anything else.
"""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from spdefenics.results import netcdf
from spdefenics.results.sparse_file import SparseFile

_PIECE = 2**24  # bytes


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


def frame(path: Path, rest: xr.Dataset, arrays: Mapping[str, Bulk]) -> dict[str, int]:
    """Write `rest` round holes for `arrays`, and return where each begins.

    The holes depend on `arrays` and the number of samples alone. If the file has them already, what
    they hold stays, even if this is killed.
    """
    skeleton = SparseFile()
    spans = _lay_out(skeleton, rest, arrays)
    path.touch()
    assert netcdf.holes(path) in ([], spans)
    with path.open("r+b") as file:
        file.seek(max(skeleton.size, file.seek(0, 2)))
        netcdf.mark_holes(file, spans)
        for start, stop in netcdf.outside(spans, skeleton.size):
            file.seek(skeleton.seek(start))
            file.write(skeleton.read(stop - start))
        netcdf.seal_around_holes(file)
        file.flush()
        os.fsync(file.fileno())
    return {name: start for name, (start, _) in zip(arrays, spans, strict=True)}


def places(rest: xr.Dataset, arrays: Mapping[str, Bulk]) -> list[netcdf.Span]:
    """Return the holes that `frame` would leave."""
    return _lay_out(SparseFile(), rest[["sample"]], arrays)


def write(data: xr.Dataset, arrays: Mapping[str, Bulk], path: Path) -> None:
    """Write a dataset, holding only a few samples of `arrays` in memory at a time."""
    starts = frame(path, data.drop_vars(arrays), arrays)
    with path.open("r+b") as file:
        for name, each in arrays.items():
            file.seek(starts[name])
            step = max(1, _PIECE // each.bytes)
            for first in range(0, data.sizes["sample"], step):
                file.write(np.ascontiguousarray(data[name][first : first + step], each.dtype).data)
    netcdf.seal_filled_holes(path)


def copy_samples(source: Path, target: Path) -> None:
    """Fill the start of each hole of `target` from `source`, which has the same arrays."""
    with source.open("rb") as old, target.open("r+b") as new:
        for (start, stop), (to, end) in zip(*map(netcdf.holes, (source, target)), strict=True):
            old.seek(start)
            new.seek(to)
            for left in range(min(stop - start, end - to), 0, -_PIECE):
                new.write(old.read(min(left, _PIECE)))


def _lay_out(
    skeleton: SparseFile, rest: xr.Dataset, arrays: Mapping[str, Bulk]
) -> list[netcdf.Span]:
    """The holes come first, so that nothing in `rest` can move them. They take no room."""
    samples = rest.sizes["sample"]
    with h5netcdf.File(skeleton, "w", alignment_interval=8) as file:
        file.dimensions = {"sample": samples} | {
            dim: size for each in arrays.values() for dim, size in each.sizes.items()
        }
        for name, each in arrays.items():
            variable = file.create_variable(name, ("sample", *each.sizes), each.dtype)
            variable[(0,) * variable.ndim] = 0  # this makes HDF5 choose its place
    skeleton.seek(0)
    rest.drop_encoding().to_netcdf(skeleton, mode="a", engine="h5netcdf")
    with h5py.File(skeleton, "r") as file:
        starts = {name: file[name].id.get_offset() for name in arrays}
    return [(starts[name], starts[name] + samples * each.bytes) for name, each in arrays.items()]
